"""The command on what ships: int8 ONNX files, half-precision weights, and deployed thresholds."""

from pathlib import Path

import numpy as np
import onnx
import onnxruntime
import pytest
import safetensors.torch
import torch
from onnxruntime.quantization import quantize_dynamic
from torch import nn

import lightning_repair as lr

from ..files.helpers import node, run_onnx, save_graph, save_mlp, weights, wins

HALF = f"model=net.safetensors model.class={__name__}.network failures=bad.npz output=out"


def network():
    return nn.Sequential(nn.Linear(4, 12), nn.ReLU(), nn.Linear(12, 3))


def one_layer():
    return nn.Linear(2, 2)


def run_as_batch(path, inputs):
    return onnxruntime.InferenceSession(path).run(None, {"x": inputs})[0]


def test_an_int8_file_comes_out_as_int8_and_passes_alone_and_in_a_batch(command, failures):
    inputs, labels = failures
    quantize_dynamic("net.onnx", "int8.onnx")
    assert command("model=int8.onnx failures=bad.npz repair.reference=false output=out").code == 0
    assert onnx.load("out/repaired.onnx").graph.node == onnx.load("int8.onnx").graph.node
    for run in (run_onnx, run_as_batch):
        assert wins(run("out/repaired.onnx", inputs), labels).all()
    assert "not a proof" in command("mode=verify model=out/repaired.onnx keep=out").out


@pytest.mark.parametrize("cases", ["failures=bad.npz", "suite=cases", "suite=margins"])
def test_the_gate_fails_a_case_that_is_right_only_when_it_runs_alone(command, cases):
    save_graph("net.onnx", [node("MatMul", ["x", "w"], ["y"])], {"w": np.eye(2, dtype=np.float32)}, ["n", 2], ["n", 2])
    quantize_dynamic("net.onnx", "int8.onnx")
    inputs, labels = np.float32([[60, 0], [0, 0.1]]), np.array([0, 1])
    assert wins(run_onnx("int8.onnx", inputs), labels).all()
    assert not wins(run_as_batch("int8.onnx", inputs), labels).all()
    np.savez("bad.npz", inputs=inputs, labels=labels)
    lr.Suite("cases").add(inputs, labels)
    lr.Suite("margins").add(inputs, lr.Labels(labels, 0.01))
    assert command("mode=verify model=int8.onnx", cases).code == 6


@pytest.mark.parametrize("expected", [lambda label: label, lambda label: lr.Labels(label, 1e-3)])
def test_one_case_under_dynamic_quantisation_is_not_called_proved(command, failures, expected):
    quantize_dynamic("net.onnx", "int8.onnx")
    inputs = 10 * failures[0][:1]
    lr.Suite("cases").add(inputs, expected(run_onnx("int8.onnx", inputs).argmax(1)))
    run = command("mode=verify model=int8.onnx suite=cases junit=cases.xml ordinary=ok.npz")
    assert run.code == 0
    assert all("not a proof" in text for text in (run.out, Path("cases.xml").read_text()))


def test_a_box_in_the_suite_does_not_spare_its_points_the_half_precision(command):
    safetensors.torch.save_file({"weight": torch.eye(2).bfloat16(), "bias": torch.zeros(2).bfloat16()}, "n.safetensors")
    suite = lr.Suite("cases")
    suite.add(lr.Boxes(torch.tensor([[3.0, 0]]), torch.tensor([[4.0, 1]]), lr.Labels([0])), ids="box")
    suite.add(torch.tensor([[1.001, 1.0]]), lr.Labels([0], 1e-4), ids="close")
    run = command(f"mode=verify model=n.safetensors model.class={__name__}.one_layer suite=cases")
    assert (run.code, "close:" in run.out, "box:" in run.out) == (6, True, False)


def test_half_precision_weights_come_out_in_their_precision(command):
    torch.manual_seed(0)
    model, inputs = network().bfloat16(), torch.randn(4, 4)
    safetensors.torch.save_file(model.state_dict(), "net.safetensors")
    np.savez("bad.npz", inputs=inputs, labels=(labels := model(inputs.bfloat16()).argmin(1)))
    run = command(HALF, "repair.margin=1e-4")
    before, after = (safetensors.torch.load_file(name) for name in ("net.safetensors", "out/repaired.safetensors"))
    assert {tensor.dtype for tensor in after.values()} == {torch.bfloat16}
    model.load_state_dict(after)
    assert wins(model(inputs.bfloat16()).detach().float().numpy(), labels.numpy()).all()
    assert run.metrics()["repair/changed_weights"] == sum(int((before[n] != after[n]).sum()) for n in before)


def test_float32_is_written_where_half_precision_cannot_tell_two_cases_apart(command):
    torch.manual_seed(0)
    model, inputs = network(), torch.tensor([[1.0, 1, 1, 1], [1.003, 1.003, 1.003, 1.003]])
    assert torch.equal(*inputs.bfloat16())
    safetensors.torch.save_file(network().bfloat16().state_dict(), "net.safetensors")
    np.savez("bad.npz", inputs=inputs, labels=[0, 1])
    run = command(HALF)
    assert any(line.startswith("Warning") and "float32" in line for line in run.out.splitlines())
    model.load_state_dict(safetensors.torch.load_file("out/repaired.safetensors"), assign=True)
    assert model(inputs).argmax(1).tolist() == [0, 1]


@pytest.mark.parametrize(("tail", "classes"), [("Sigmoid", 1), (None, 1), ("Softmax", 2), ("Sigmoid", 3)])
def test_cases_pass_at_the_deployed_threshold(command, tail, classes):
    save_mlp("net.onnx", tail=tail, classes=classes)
    inputs, thresholds = weights(4, 4), [0.9, 0.2, 0.7] if classes == 3 else [0.9]
    labels = np.array([[1, 0, 1], [0, 0, 1], [1, 1, 0], [0, 1, 1]])[:, : len(thresholds)]
    np.savez("bad.npz", inputs=inputs, labels=labels.squeeze())
    threshold = f"model.threshold={thresholds}".replace(" ", "")
    assert command("model=net.onnx failures=bad.npz output=out", threshold).code == 0
    outputs = run_onnx("out/repaired.onnx", inputs)[:, -len(thresholds) :]
    np.testing.assert_array_equal((outputs if tail else 1 / (1 + np.exp(-outputs))) > thresholds, labels)
    gate = "mode=verify model=out/repaired.onnx failures=bad.npz"
    assert (command(gate, threshold).code, command(gate, "model.threshold=0.01").code) == (0, 6)


def test_a_probability_with_no_sigmoid_is_not_taken_for_a_logit(refused):
    nodes = [
        node("MatMul", ["x", "w"], ["a"]),
        node("Softmax", ["a"], ["p"]),
        node("Gather", ["p", "i"], ["y"], axis=1),
    ]
    save_graph("net.onnx", nodes, {"w": weights(4, 2), "i": np.array([1])}, ["n", 4], ["n", 1])
    np.savez("bad.npz", inputs=weights(6, 4), labels=np.ones(6, int))
    assert run_onnx("net.onnx", weights(6, 4)).min() < 0.5
    refused("probability", "mode=verify model=net.onnx failures=bad.npz")
    assert not Path("outputs").exists()
