"""What differs on other machines."""

import gc
import os
import weakref
from pathlib import Path

import pulp
import pytest
import torch

import lightning_repair as lr


@pytest.mark.skipif(os.name == "nt", reason="needs a file mode")
def test_highs_takes_over_where_cbc_cannot_start(tmp_path, monkeypatch):
    (foreign := tmp_path / "cbc").write_bytes(b"\xcf\xfa\xed\xfe for another processor")
    foreign.chmod(0o755)
    monkeypatch.setattr(pulp.PULP_CBC_CMD, "pulp_cbc_path", str(foreign))
    result = lr.repair(torch.nn.Linear(4, 3), lr.Points(torch.randn(2, 4), lr.Labels([0, 1], margin=2.0)))
    assert (result.status, result.solver) == (lr.Status.OPTIMAL, "highs")


def test_a_sweep_exits_with_its_largest_code(command, failures):
    assert command("--multirun model=net.onnx failures=bad.npz repair.max_change=0,100 output=sweep").code == 3
    assert [path.parent.name for path in Path("sweep").glob("*/repaired.onnx")] == ["1"]


def test_a_patched_copy_does_not_stay_on_the_device_that_its_module_left():
    model, inputs = torch.nn.Linear(4, 3), torch.randn(2, 4)
    patch = lr.repair(model, lr.Points(inputs, lr.Labels([0, 1], margin=2.0))).patch
    module = lr.RepairableModule(model, patch=patch, serve="repaired")
    assert module(inputs).argmax(1).tolist() == [0, 1]
    served = weakref.ref(module.repaired)
    module.to("meta")
    gc.collect()
    assert served() is None
