"""The experiment on must-pass cases, on a tiny task in the layout of the real ones."""

import numpy as np
import pytest

from experiments import cell
from experiments.data import converged
from tests.core.test_distill import short  # noqa: F401


@pytest.mark.usefixtures("short")
@pytest.mark.parametrize("method", ["suite", "adam_replay"])
def test_every_case_passes_and_the_flips_bound_the_loss_of_accuracy(tmp_path, monkeypatch, method):
    inputs = np.random.default_rng(0).normal(size=(3, 200, 16))
    arrays = {"scale": 1.0}
    for split, values in zip(("train", "val", "test"), inputs, strict=True):
        arrays |= {f"x_{split}": values, f"y_{split}": values[:, :3].argmax(1)}
    (tmp_path / "tasks").mkdir()
    np.savez(tmp_path / "tasks" / "letter.npz", **arrays)
    monkeypatch.setenv("LIGHTNING_REPAIR_DATA", str(tmp_path))
    monkeypatch.setenv("LIGHTNING_REPAIR_CACHE", str(tmp_path))
    monkeypatch.setattr(converged, "_MAX_EPOCHS", 5)
    config = cell.compose(tmp_path / "out", "experiment=suites", f"method={method}", "size=2", "logger=none")
    metrics = cell.run_cell(config, in_sweep=False).metrics
    assert (metrics["repair/efficacy"], metrics["test/flips_before"]) == (1, 0)
    assert metrics["test/flips"] >= round(-200 * metrics["test/accuracy_change"])
