import json
from dataclasses import dataclass
from pathlib import Path

import pytest

from lightning_repair.cli import console
from lightning_repair.cli.main import main

from ..files.helpers import save_data, save_mlp


@dataclass
class Run:
    code: int
    out: str
    err: str

    def metrics(self, folder="out"):
        return json.loads(Path(folder, "metrics.json").read_text())


@pytest.fixture
def command(tmp_path, monkeypatch, capfd):
    """Runs the command in an empty working directory."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(console, "_LOG_SECONDS", None)  # or a slow machine would add lines to stderr

    def run(*arguments):
        capfd.readouterr()
        code = main([word for item in arguments for word in (item.split() if isinstance(item, str) else item)])
        return Run(code, *capfd.readouterr())

    return run


@pytest.fixture
def refused(command, tmp_path):
    """Asserts bad input: its exit code, one line that has `cause` in it, and nothing written."""

    def run(cause, *arguments):
        before = set(tmp_path.rglob("*"))
        result = command(*arguments)
        assert (result.code, result.out) == (2, "")
        assert result.err.count("\n") == 1
        assert cause in result.err
        assert set(tmp_path.rglob("*")) == before

    return run


@pytest.fixture
def failures(tmp_path):
    """Writes net.onnx, bad.npz and ok.npz, and gives the inputs and labels of bad.npz."""
    model = save_mlp(tmp_path / "net.onnx")
    save_data(model, tmp_path / "ok.npz", 200, wrong=False, seed=1)
    return save_data(model, tmp_path / "bad.npz", 4, wrong=True)
