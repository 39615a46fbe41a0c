"""A proof about a module that was read from an ONNX file holds for that file, or is refused."""

import pickle
from contextlib import nullcontext

import numpy as np
import onnx
import pytest
import torch
from onnx import TensorProto, helper
from torch import nn

import lightning_repair as lr
from lightning_repair import files

from ..helpers import node, run_onnx, save_graph, save_mlp, weights

W, HALF = weights(4, 3), TensorProto.FLOAT16
HEAD = node("MatMul", ["a", "w"], ["y"], "head")
LOW, HIGH, ANY = torch.full((1, 4), -1.0), torch.ones(1, 4), lr.Bounds(upper=1e3)
REGIONS = [
    lr.Boxes(LOW, HIGH, ANY),
    lr.Segments(LOW, HIGH, ANY),
    lr.Polygons(torch.stack([LOW, HIGH, HIGH * torch.arange(4)], 1), ANY),
]


def load(folder, nodes, tensors, shape=(4,), **options):
    return files.load_model(save_graph(folder / "net.onnx", nodes, tensors, ["n", *shape], ["n", None], **options))


def cast(source, target, kind=TensorProto.FLOAT):
    return node("Cast", [source], [target], to=kind)


@pytest.mark.parametrize("region", REGIONS, ids=type)
@pytest.mark.parametrize(
    ("nodes", "tensors", "options"),
    [
        ([node("Relu", ["x"], ["a"]), HEAD], {"w": W.astype(np.float16)}, {"kind": HALF}),
        ([cast("x", "h", HALF), cast("h", "a"), HEAD], {"w": W}, {}),
        ([cast("x", "f"), cast("f", "a", TensorProto.DOUBLE), HEAD], {"w": W.astype(float)}, {"kind": 11}),
    ],
    ids=["float16", "a cast to float16", "a cast from float64"],
)
def test_coarser_rounding_is_refused(tmp_path, nodes, tensors, options, region):
    module = load(tmp_path, nodes, tensors, **options)
    for attempt in (lr.verify, lr.repair):
        with pytest.raises(lr.RepairError, match="precision"):
            attempt(module, region)


def test_weights_that_are_only_stored_in_float16_are_exact(tmp_path):
    module = load(tmp_path, [node("Relu", ["x"], ["a"]), cast("half", "w"), HEAD], {"half": W.astype(np.float16)})
    assert lr.verify(module, REGIONS).holds


def test_points_of_a_float16_file_are_checked_with_its_rounding(tmp_path):
    module = load(tmp_path, [node("MatMul", ["x", "w"], ["y"])], {"w": np.float16([[1, 1], [1, 0]])}, (2,), kind=HALF)
    inputs = torch.tensor([[1.0, 1e-4], [1.0, 0.5]])  # The first wins by less than a step of float16.
    assert lr.verify(module, lr.Points(inputs, lr.Labels(0, margin=0.0))).failing == (0,)


@pytest.mark.parametrize("region", REGIONS, ids=type)
def test_a_conversion_that_is_wrong_only_inside_the_region_is_named(tmp_path, monkeypatch, region):
    monkeypatch.setattr(nn.LeakyReLU, "forward", lambda self, x: x.maximum(x / 100).clamp(min=-0.5))  # below -50
    nodes = [node("Mul", ["x", "scale"], ["s"]), node("LeakyRelu", ["s"], ["a"], "slope"), HEAD]
    module = load(tmp_path, nodes, {"w": W / 100, "scale": np.float32(200)})
    with pytest.raises(lr.RepairError, match="LeakyRelu in 'slope'"):
        lr.verify(module, region)
    assert lr.verify(module, lr.Boxes(HIGH / 2, HIGH, ANY)).holds


def test_a_wrong_conversion_is_named_where_a_relu_hides_it_from_all_samples(tmp_path):
    """A scale that keeps an axis's length still interpolates in onnxruntime. The ReLU is on only around the origin."""
    nodes = [
        node("Abs", ["x"], ["sizes"]),
        node("Gemm", ["sizes", "minus", "b"], ["g"]),
        node("Relu", ["g"], ["r"]),
        node("Reshape", ["r", "shape"], ["row"]),
        node("Resize", ["row", "", "scales"], ["p"], mode="linear"),
        node("Flatten", ["p"], ["y"]),
    ]
    tensors = {"minus": -np.ones((30, 2), np.float32), "b": np.float32([1, 0]), "shape": np.int64([-1, 1, 1, 2])}
    module = load(tmp_path, nodes, tensors | {"scales": np.float32([1, 1, 2, 1.4])}, (30,))
    assert run_onnx(tmp_path / "net.onnx", np.zeros((1, 30), np.float32))[0, 1] > 0.2
    with pytest.raises(lr.RepairError, match="Resize"):
        lr.verify(module, lr.Boxes(-torch.ones(1, 30), torch.ones(1, 30), lr.Bounds(upper=torch.tensor([2, 0.2] * 2))))


@pytest.mark.parametrize(("operator", "dtype"), [("Sub", np.uint8), ("Div", np.int64)])
def test_arithmetic_on_integers_is_refused_unless_they_are_cast_first(tmp_path, operator, dtype):
    """Bytes wrap around, and a quotient is truncated."""
    kind, box = helper.np_dtype_to_tensor_dtype(np.dtype(dtype)), lr.Boxes(HIGH, 3 * HIGH, ANY)
    nodes = [node(operator, ["x", "c"], ["i"]), cast("i", "a"), HEAD]
    with pytest.raises(lr.RepairError, match=f"{operator} takes the input's integers"):
        lr.verify(load(tmp_path, nodes, {"w": W, "c": dtype(4)}, opset=14, input_kind=kind), box)
    nodes = [node("Flatten", ["x"], ["i"]), cast("i", "f"), node(operator, ["f", "c"], ["a"]), HEAD]
    assert lr.verify(load(tmp_path, nodes, {"w": W, "c": np.float32(4)}, input_kind=kind), box).holds


def test_dropout_in_training_mode_is_refused(tmp_path):
    nodes, tensors = [node("Dropout", ["x", "ratio", "on"], ["a"]), HEAD], {"w": W, "ratio": np.float32(1e-5)}
    assert lr.verify(load(tmp_path, nodes, tensors | {"on": False}), REGIONS[0]).holds
    with pytest.raises(lr.RepairError, match="Dropout"):
        lr.verify(load(tmp_path, nodes, tensors | {"on": True}), REGIONS[0])


@pytest.mark.parametrize("first", [node("Clip", ["x", "", "c"], ["y"]), node("Pad", ["x", "pads", "c"], ["y"])])
def test_a_float64_constant_keeps_all_its_digits(tmp_path, first):
    module = load(tmp_path, [first], {"c": 0.7, "pads": np.int64([0, 0, 0, 1])}, kind=TensorProto.DOUBLE)
    assert module(HIGH.double())[0, -1].item() == 0.7


def test_an_operator_that_rounds_float64_inputs_to_float32_is_refused(tmp_path):
    scaler = node("Scaler", ["x"], ["y"], domain="ai.onnx.ml", offset=[0.0], scale=[1.0])
    model = onnx.load(path := save_graph(tmp_path / "net.onnx", [scaler], {}, ["n", 4], ["n", 4], input_kind=11))
    model.opset_import.append(helper.make_opsetid("ai.onnx.ml", 1))
    onnx.save(model, path)
    with pytest.raises(lr.RepairError, match="Scaler rounds"):
        lr.verify(files.load_model(path), lr.Boxes(LOW.double(), HIGH.double(), ANY))


def test_a_fusion_that_changes_the_outputs_is_not_proved_away(tmp_path):
    """Some releases of onnxruntime merge zero padding into a max pool, which ignores its own padding."""
    nodes = [node("Pad", ["x", "pads"], ["p"]), node("MaxPool", ["p"], ["m"], kernel_shape=[2])]
    module = load(tmp_path, [*nodes, node("Flatten", ["m"], ["y"])], {"pads": np.int64([0, 0, 1, 0, 0, 0])}, (1, 4))
    box = lr.Boxes(2 * LOW[None], LOW[None], lr.Bounds(lower=torch.tensor([-0.5, -9, -9, -9])))
    if run_onnx(tmp_path / "net.onnx", LOW[None].numpy())[0, 0] == 0:
        assert lr.verify(module, box).holds
    else:
        with pytest.raises(lr.RepairError, match="MaxPool"):
            lr.verify(module, box)


@pytest.mark.parametrize(("first", "value", "is_safe"), [("Abs", 0, False), ("Relu", 0, True), ("Abs", -9, True)])
def test_that_fusion_is_refused_even_where_no_sample_shows_it(tmp_path, monkeypatch, first, value, is_safe):
    monkeypatch.setattr("lightning_repair.files.onnx.source.pools_ignore_zero_padding", lambda: True)
    nodes = [node(first, ["x"], ["a"]), node("Pad", ["a", "pads", "value"], ["p"])]
    nodes += [node("MaxPool", ["p"], ["m"], kernel_shape=[2]), node("Flatten", ["m"], ["y"])]
    module = load(tmp_path, nodes, {"pads": np.int64([0, 0, 1, 0, 0, 0]), "value": np.float32(value)}, (1, 4))
    with nullcontext() if is_safe else pytest.raises(lr.RepairError, match="zero padding"):
        assert lr.verify(module, lr.Boxes(2 * LOW[None], LOW[None], ANY)).holds


def test_an_attribute_value_without_a_test_is_refused(tmp_path):
    nodes = [node("AveragePool", ["x"], ["p"], kernel_shape=[1], dilations=[2]), node("Flatten", ["p"], ["a"]), HEAD]
    with pytest.raises(lr.RepairError, match="AveragePool with dilations"):
        lr.verify(load(tmp_path, nodes, {"w": W}, (1, 4), opset=19), lr.Boxes(LOW[None], HIGH[None], ANY))


@pytest.mark.parametrize(
    ("first", "tensors"),
    [
        (node("PRelu", ["x", "slopes"], ["p"]), {"slopes": np.float32([0.1, 0.9])}),
        (node("Resize", ["x", "", "scales"], ["p"], mode="linear"), {"scales": np.float32([1, 1, 1.5, 1.5])}),
    ],
    ids=["PRelu", "Resize"],
)
def test_a_bound_is_proved_exactly_if_onnxruntime_keeps_it(tmp_path, first, tensors):
    module = load(tmp_path, [first, node("Flatten", ["p"], ["y"])], tensors, (2, 2, 2))
    lower, upper = -torch.rand(1, 2, 2, 2), torch.rand(1, 2, 2, 2)
    least = torch.from_numpy(run_onnx(tmp_path / "net.onnx", lower.numpy())[0])  # Both operators are increasing.
    assert lr.verify(module, lr.Boxes(lower, upper, lr.Bounds(lower=least - 1e-3))).holds
    assert lr.verify(module, lr.Boxes(lower, upper, lr.Bounds(lower=least + 1e-3))).failing == (0,)


def test_no_class_is_proved_to_win_where_the_runtime_rounds_every_sigmoid_to_zero(tmp_path):
    nodes = [node("Gemm", ["x", "w", "b"], ["s"]), node("Sigmoid", ["s"], ["y"])]
    for shift, holds in ((0, True), (-2, False)):
        module = load(tmp_path, nodes, {"w": np.full((4, 3), 4, np.float32), "b": np.float32([2, 0, 0])})
        box = lr.Boxes(LOW / 50 + shift, HIGH / 50 + shift, lr.Labels(0))
        assert lr.verify(module, box, time_limit=0.5 + 60 * holds).holds == holds


def test_a_small_probability_is_no_disagreement(tmp_path):
    nodes = [node("Gemm", ["x", "w", "b"], ["s"]), node("Sigmoid", ["s"], ["y"])]
    module = load(tmp_path, nodes, {"w": np.full((4, 1), 3, np.float32), "b": np.float32([-3])})
    assert lr.verify(module, lr.Boxes(1.1 * LOW, LOW, lr.Labels(0))).holds


def test_a_module_can_be_pickled_after_a_proof(tmp_path):
    module = files.load_model(save_mlp(tmp_path / "net.onnx"))
    assert lr.verify(module, REGIONS[0]).holds
    assert lr.verify(pickle.loads(pickle.dumps(module)), REGIONS[0]).holds
