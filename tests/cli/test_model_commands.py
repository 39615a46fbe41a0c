"""The command on each format: several layers are written back, and an export takes the data as it was given."""

from pathlib import Path

import numpy as np
import pytest
import safetensors.torch
import torch
from torch import nn

from ..files.helpers import NNET, changed_tensors, run_nnet, run_onnx, wins

RAW = np.float32([[120, -8], [280, 3]])


def network():
    return nn.Sequential(nn.Linear(4, 12), nn.LayerNorm(12), nn.ReLU(), nn.Linear(12, 3))


def test_all_layers_of_an_onnx_file(command, failures):
    assert command("model=net.onnx failures=bad.npz repair.layer=all output=out").code == 0
    assert wins(run_onnx("out/repaired.onnx", failures[0]), failures[1]).all()
    assert changed_tensors("net.onnx", "out/repaired.onnx") == {"w1", "b1", "w2", "b2"}


def test_two_layers_of_a_safetensors_file(command):
    model, inputs = network(), torch.randn(3, 4)
    before, labels = {name: each.clone() for name, each in model.state_dict().items()}, model(inputs).argmin(1)
    safetensors.torch.save_file(before, "net.safetensors")
    np.savez("bad.npz", inputs=inputs, labels=labels)
    options = f"model.class={__name__}.network repair.layer=[0,3]"
    assert command("model=net.safetensors failures=bad.npz output=out", options).code == 0
    model.load_state_dict(after := safetensors.torch.load_file("out/repaired.safetensors"))
    assert torch.equal(model(inputs).argmax(1), labels)
    assert {name[0] for name in before if not torch.equal(before[name], after[name])} == {"0", "3"}


def test_all_layers_of_a_nnet_file_and_an_export_in_its_units(command):
    Path("net.nnet").write_text(NNET)
    labels = run_nnet(NNET, RAW).argmin(1)
    np.savez("bad.npz", inputs=RAW, labels=labels)
    run = command("model=net.nnet failures=bad.npz repair.layer=all model.export_onnx=true output=out")
    assert run.code == 0
    scores = run_nnet(text := Path("out/repaired.nnet").read_text(), RAW)
    assert wins(scores, labels).all()
    outside = RAW * 3  # the header clips
    np.testing.assert_allclose(run_onnx("out/repaired.onnx", outside), run_nnet(text, outside), atol=1e-5)
    assert "units of the header" in run.out


@pytest.mark.parametrize("setting", ["model.key=net", "model.units=raw", "model.class=nets.Net"])
def test_a_setting_for_another_format_is_an_error(refused, failures, setting):
    refused("has no effect", "model=net.onnx failures=bad.npz output=out", setting)


def test_the_example_in_the_manual(command, failures):
    page = (Path(__file__).parents[2] / "docs/model-formats.md").read_text(encoding="utf-8")
    exec(page.split("```python")[1].split("```")[0], names := {})
    np.testing.assert_allclose(names["scores"].detach(), run_onnx("net.onnx", np.zeros((2, 4), np.float32)), atol=1e-5)
