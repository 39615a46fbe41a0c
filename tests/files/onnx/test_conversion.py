"""Conversion, write-back and export, each compared with onnxruntime."""

import numpy as np
import onnx
import pytest
import torch
from onnx import TensorProto, numpy_helper
from torch import nn

import lightning_repair as lr
from lightning_repair import files
from lightning_repair.files.onnx.exporting import export_module
from lightning_repair.files.onnx.file import OnnxFile, save_onnx

from ..helpers import changed_tensors, node, run_onnx, save_graph, save_mlp, stored_tensors, weights, wins

W, B, SQUARE, KERNEL = weights(4, 3), weights(3), weights(4, 4), weights(2, 1, 3, 3)


def ints(*values):
    return np.array(values, np.int64)


def constant(name, value):
    return node("Constant", [], [name], value=numpy_helper.from_array(value))


# For each: nodes, initializers, input shape, output shape, options, and the tensors that a repair of `head` changes.
GRAPHS = {
    "gemm, scaled and not transposed": (
        [node("Gemm", ["x", "w", "b"], ["y"], "head", alpha=0.5, beta=2.0)],
        *({"w": W, "b": B[None]}, ["n", 4], ["n", 3], {}, {"w", "b"}),
    ),
    "gemm with a scalar for a bias": (
        [node("Gemm", ["x", "w", "b"], ["y"], "head", transB=1)],
        *({"w": W.T, "b": np.float32(1)}, ["n", 4], ["n", 3], {}, {"w"}),
    ),
    "opset 6": (
        [node("Gemm", ["x", "w", "b"], ["a"], "head", broadcast=1), node("Softmax", ["a"], ["y"])],
        *({"w": W, "b": B}, [1, 4], [1, 3], {"opset": 6}, {"w", "b"}),
    ),
    "constants, with the bias first": (
        [constant("w", W), constant("b", B), node("MatMul", ["x", "w"], ["a"], "head"), node("Add", ["b", "a"], ["y"])],
        *({}, [1, 4], [1, 3], {}, {"w", "b"}),
    ),
    "a transposed weight": (
        [node("Transpose", ["head.weight"], ["w"]), node("MatMul", ["x", "w"], ["y"])],
        *({"head.weight": W.T}, ["n", 4], ["n", 3], {}, {"head.weight"}),
    ),
    "a shared weight in an old file": (
        [node("MatMul", ["x", "w"], ["a"]), node("Relu", ["a"], ["b"]), node("MatMul", ["b", "w"], ["y"], "head")],
        *({"w": SQUARE}, [1, 4], [1, 4], {"opset": 8}, {"w_repaired"}),
    ),
    "a reshape to a batch of 1": (
        [node("Reshape", ["x", "s"], ["a"], allowzero=1), node("Gemm", ["a", "w", "b"], ["y"], "head")],
        *({"s": ints(1, 4), "w": W, "b": B}, [1, 2, 2], [1, 3], {"opset": 20}, {"w", "b"}),
    ),
    "a free batch size that a reshape fixes": (
        [node("Reshape", ["x", "s"], ["a"]), node("MatMul", ["a", "w"], ["y"], "head")],
        *({"s": ints(1, 4), "w": W}, ["n", 2, 2], ["n", 3], {}, {"w"}),
    ),
    "a computed shape": (
        [
            node("Shape", ["x"], ["s"]),
            node("Gather", ["s", "zero"], ["n"]),
            node("Concat", ["n", "rest"], ["t"], axis=0),
            node("Reshape", ["x", "t"], ["a"]),
            node("MatMul", ["a", "w"], ["y"], "head"),
        ],
        *({"zero": ints(0), "rest": ints(-1), "w": W}, ["n", 2, 2], ["n", 3], {}, {"w"}),
    ),
    "uneven padding and a mean": (
        [
            node("Conv", ["x", "k"], ["a"], "head", auto_pad="SAME_UPPER", strides=[2, 2]),
            node("Clip", ["a", "low"], ["b"]),
            node("ReduceMean", ["b", "axes"], ["y"], keepdims=0),
        ],
        *({"k": KERNEL, "low": np.float32(0), "axes": ints(2, 3)}, ["n", 1, 6, 6], ["n", 2], {"opset": 18}, {"k"}),
    ),
    "a graph that mixes the batch": (
        [node("MatMul", ["x", "w"], ["a"], "head"), node("ReduceMax", ["a"], ["m"]), node("Div", ["a", "m"], ["y"])],
        *({"w": W}, [1, 4], [1, 3], {}, {"w"}),
    ),
    "a slice of operator set 9": (
        [node("Slice", ["x"], ["a"], starts=[1], ends=[-1], axes=[1]), node("MatMul", ["a", "w"], ["y"], "head")],
        *({"w": W}, ["n", 6], ["n", 3], {"opset": 9}, {"w"}),
    ),
    "a slice backwards": (
        [node("Slice", ["x", "from", "to", "axes", "by"], ["a"]), node("MatMul", ["a", "w"], ["y"], "head")],
        {"from": ints(-2), "to": ints(-(2**63)), "axes": ints(-1), "by": ints(-2), "w": W},
        *(["n", 9], ["n", 3], {}, {"w"}),
    ),
    "a running sum": (
        [node("CumSum", ["x", "axis"], ["a"]), node("MatMul", ["a", "w"], ["y"], "head")],
        *({"axis": np.int64(1), "w": W}, ["n", 4], ["n", 3], {}, {"w"}),
    ),
    "channels last, with pools that pad one side": (
        [
            node("Transpose", ["x"], ["a"], perm=[0, 3, 1, 2]),
            node("Conv", ["a", "k"], ["b"], "head", auto_pad="VALID"),
            node("MaxPool", ["b"], ["c"], auto_pad="SAME_LOWER", kernel_shape=[2, 2]),
            node("AveragePool", ["c"], ["d"], auto_pad="SAME_UPPER", kernel_shape=[3, 3], strides=[2, 2]),
            node("Flatten", ["d"], ["y"]),
        ],
        *({"k": KERNEL}, ["n", 6, 6, 1], ["n", 8], {}, {"k"}),
    ),
    "half-precision weights, in nodes out of order": (
        [node("MatMul", ["x", "w"], ["y"], "head"), node("Cast", ["half"], ["w"], to=TensorProto.FLOAT)],
        *({"half": W.astype(np.float16)}, ["n", 4], ["n", 3], {}, {"w_repaired"}),
    ),
    "float64": (
        [node("Gemm", ["x", "w"], ["y"], "head")],
        *({"w": W.astype(float)}, ["n", 4], ["n", 3], {"kind": TensorProto.DOUBLE}, {"w"}),
    ),
    "bytes in": (
        [node("Cast", ["x"], ["a"], to=TensorProto.FLOAT), node("MatMul", ["a", "w"], ["y"], "head")],
        *({"w": W}, ["n", 4], ["n", 3], {"input_kind": TensorProto.UINT8}, {"w"}),
    ),
}


@pytest.mark.parametrize("name", GRAPHS)
def test_graph_converts_and_takes_new_weights(tmp_path, name):
    nodes, tensors, input_shape, output_shape, options, expected_changes = GRAPHS[name]
    path = save_graph(tmp_path / "net.onnx", nodes, tensors, input_shape, output_shape, **options)
    file = OnnxFile(path)
    module = files.load_model(path).requires_grad_(False)
    inputs = torch.from_numpy(3 * np.abs(weights(7, *input_shape[1:]))).to(file.dtype)
    reference = run_onnx if options.get("opset", 13) > 6 else lambda path, x: OnnxFile(path).run(torch.from_numpy(x))
    np.testing.assert_allclose(module(inputs), reference(path, inputs.numpy()), rtol=1e-5, atol=1e-5)
    assert not module.source_file.unconverted
    assert bool(module.unbatched_steps) == (name == "a graph that mixes the batch")

    for parameter in module.head.parameters():
        parameter += torch.from_numpy(weights(*parameter.shape, seed=1))
    written = file.widened().write(tmp_path, dict(module.head.named_parameters("head"))).path
    np.testing.assert_allclose(module(inputs), reference(written, inputs.numpy()), rtol=1e-5, atol=1e-5)
    assert changed_tensors(path, written) == expected_changes
    onnx.checker.check_model(written)
    graph = onnx.load(written).graph
    assert {tensor.name for tensor in graph.initializer} <= {name for each in graph.node for name in each.input}


def test_a_layer_with_quantised_weights_gets_floats(tmp_path):
    nodes = [node("DequantizeLinear", ["q", "scale"], ["w"]), node("MatMul", ["x", "w"], ["y"], "head")]
    tensors = {"q": (20 * W).astype(np.int8), "scale": np.float32(0.05)}
    file = OnnxFile(save_graph(tmp_path / "net.onnx", nodes, tensors, ["n", 4], ["n", 3]))
    np.testing.assert_allclose(file.module().head.weight.detach().T, W, atol=0.05)
    written = file.write(tmp_path, {"head.weight": torch.from_numpy(W.T)}).path
    np.testing.assert_allclose(run_onnx(written, SQUARE), SQUARE @ W, atol=1e-5)


def test_matmul_and_add_make_a_plain_last_layer_that_segments_can_cross(tmp_path):
    module = files.load_model(save_mlp(tmp_path / "net.onnx", batch=1, tail="Softmax"))
    assert lr.layers(module) == {"hidden": 120, "head": 75}
    assert isinstance(module.head, nn.Linear)
    result = lr.repair(module, lr.Segments(torch.zeros(1, 4), torch.ones(1, 4), lr.Labels(0)), norm="l2")
    assert result.patch.is_plain
    assert (result.model(torch.linspace(0, 1, 50)[:, None].expand(-1, 4)).argmax(1) == 0).all()


def test_the_last_layer_stays_plain_when_earlier_steps_need_a_batch_of_1(tmp_path):
    mixing = [node("ReduceMax", ["x"], ["m"]), node("Sub", ["x", "m"], ["a"])]
    nodes = [*mixing, node("Gemm", ["a", "w", "b"], ["c"]), node("Softmax", ["c"], ["y"])]
    module = files.load_model(save_graph(tmp_path / "net.onnx", nodes, {"w": W, "b": B}, [1, 4], [1, 3]))
    assert lr.repair(module, lr.Points(SQUARE, lr.Labels([0, 1, 2, 0])), norm="l2").patch.is_plain


def test_a_vector_with_no_batch_axis_and_the_matrix_on_the_left(tmp_path):
    nodes = [node("MatMul", ["w", "x"], ["a"]), node("Add", ["a", "b"], ["y"])]
    module = files.load_model(save_graph(tmp_path / "net.onnx", nodes, {"w": W.T, "b": B}, [4], [3]))
    np.testing.assert_allclose(module(torch.from_numpy(SQUARE)).detach(), SQUARE @ W + B, atol=1e-5)


def test_awkward_node_names_become_usable_layer_names(tmp_path):
    names = ["forward", "source", 'a"b', "/net/fc.1/MatMul", "", "", "net/fc.1.deeper"]
    values = ["x", *map(str, range(len(names) - 1)), "y"]
    nodes = [node("MatMul", [values[n], "w"], [values[n + 1]], name) for n, name in enumerate(names)]
    module = files.load_model(save_graph(tmp_path / "net.onnx", nodes, {"w": SQUARE}, [1, 4], [1, 4]))
    assert set(lr.layers(module)) == {
        "forward_2",
        "source",
        "a_b",
        "net/fc.1",
        "MatMul",
        "MatMul_2",
        "net/fc.1_.deeper",
    }


def test_a_file_with_an_empty_constant_can_be_repaired(tmp_path):
    """PyTorch gives every Resize of operator set 11 an empty region of interest."""
    nodes = [node("Resize", ["x", "roi", "scales"], ["a"]), node("MatMul", ["a", "w"], ["y"])]
    tensors = {"roi": np.float32([]), "scales": np.float32([1, 2]), "w": W}
    module = files.load_model(save_graph(tmp_path / "net.onnx", nodes, tensors, ["n", 2], ["n", 3], opset=11))
    assert lr.repair(module, lr.Points(SQUARE[:2, :2], lr.Labels([0, 1])), norm="l2").patch.fits(module)


@pytest.mark.parametrize(
    ("first", "is_general"),
    [
        (node("Conv", ["x", "k"], ["a"], auto_pad="SAME_UPPER"), True),
        (node("Conv", ["x", "k"], ["a"], auto_pad="SAME_UPPER", strides=[2, 2]), False),
        (node("Reshape", ["x", "rows"], ["a"]), False),
    ],
    ids=["even padding", "padding that depends on the size", "a reshape"],
)
def test_a_module_refuses_a_size_that_it_was_not_converted_for(tmp_path, first, is_general):
    nodes = [first, node("GlobalAveragePool", ["a"], ["p"]), node("Reshape", ["p", "flat"], ["y"])]
    tensors = {"k": KERNEL, "rows": ints(0, 1, -1), "flat": ints(0, -1)}
    path = save_graph(tmp_path / "net.onnx", nodes, tensors, ["n", 1, "h", "w"], ["n", None])
    module, x = files.load_model(path, input_shape=[1, 6, 6]), weights(4, 1, 9, 9)
    if not is_general:
        with pytest.raises(lr.RepairError, match="input_shape"):
            module(torch.from_numpy(x))
        module = files.load_model(path, input_shape=[1, 9, 9])
    np.testing.assert_allclose(module(torch.from_numpy(x)).detach(), run_onnx(path, x), atol=1e-5)


def test_a_module_takes_every_size_that_is_padded_alike(tmp_path):
    nodes = [node("Conv", ["x", "k"], ["a"], auto_pad="SAME_UPPER", strides=[2, 1]), node("Flatten", ["a"], ["y"])]
    path = save_graph(tmp_path / "net.onnx", nodes, {"k": KERNEL}, ["n", 1, "h", "w"], ["n", None])
    module, x = files.load_model(path, input_shape=[1, 6, 6]), weights(4, 1, 10, 9)
    np.testing.assert_allclose(module(torch.from_numpy(x)).detach(), run_onnx(path, x), atol=1e-5)


def save_with_prelu(path):
    """Release 088c94a could not convert this PRelu. It ran it in onnxruntime, and called the second layer `MatMul`."""
    nodes = [node("MatMul", ["x", "v"], ["a"]), node("PRelu", ["a", "slopes"], ["p"]), node("Flatten", ["p"], ["f"])]
    tensors = {"v": np.float32([[1, -2], [3, 1]]), "slopes": np.float32([0.5, 2]), "w": np.eye(8, 3, dtype="f")}
    return save_graph(path, [*nodes, node("MatMul", ["f", "w"], ["y"])], tensors, ["n", 2, 2, 2], ["n", 3])


EARLIER_FINGERPRINT = "f65888aaf2df72a681df3500bbe583a2a6d91cfd42a2b866ece5d59f629cd7a2"


def test_the_layers_of_an_earlier_conversion_are_found_by_its_fingerprint(tmp_path):
    module = files.load_model(save_with_prelu(tmp_path / "net.onnx"))
    assert module.earlier_names(EARLIER_FINGERPRINT) == {"MatMul.weight": "MatMul_2.weight"}
    assert not module.earlier_names("0" * 64)
    module.MatMul.weight.data += 1
    assert not module.earlier_names(EARLIER_FINGERPRINT)


def test_a_patch_from_an_earlier_conversion_changes_the_same_layer(tmp_path):
    module, deltas = files.load_model(save_with_prelu(tmp_path / "net.onnx")), {"MatMul.weight": torch.ones(3, 8)}
    repaired = lr.Patch(deltas=deltas, is_plain=True, layer="MatMul", fingerprint=EARLIER_FINGERPRINT).apply(module)
    assert torch.equal(repaired.MatMul.weight, module.MatMul.weight)
    assert torch.equal(repaired.MatMul_2.weight, module.MatMul_2.weight + 1)


def save_with_external_data(folder, location="weights.bin"):
    folder.mkdir()
    model = onnx.load(save_mlp(folder / "net.onnx"))
    onnx.save(model, folder / "net.onnx", save_as_external_data=True, location="weights.bin", size_threshold=0)
    for tensor in model.graph.initializer:
        next(entry for entry in tensor.external_data if entry.key == "location").value = location
    (folder / "net.onnx").write_bytes(model.SerializeToString())
    return folder / "net.onnx"


def test_external_data_is_read_and_the_result_is_one_file(tmp_path):
    path = save_with_external_data(tmp_path / "model")
    written = OnnxFile(path).write(tmp_path, {}).path
    np.testing.assert_array_equal(run_onnx(written, SQUARE), run_onnx(path, SQUARE))


@pytest.mark.parametrize("how", ["relative", "absolute", "link"])
def test_external_data_outside_the_folder_is_refused(tmp_path, how):
    outside = tmp_path / "weights.bin"
    location = {"relative": "../weights.bin", "absolute": str(outside), "link": "weights.bin"}[how]
    path = save_with_external_data(tmp_path / "model", location)
    (path.parent / "weights.bin").rename(outside)
    (path.parent / "weights.bin").symlink_to(outside)
    with pytest.raises(lr.RepairError, match="outside its own folder"):
        files.load_model(path)


def test_an_unsupported_operator_is_named(tmp_path):
    nodes = [node("MatMul", ["x", "w"], ["a"]), node("Hardmax", ["a"], ["y"])]
    with pytest.raises(lr.RepairError, match="operator Hardmax"):
        files.load_model(save_graph(tmp_path / "net.onnx", nodes, {"w": W}, [1, 4], [1, 3]))


def test_a_wrong_conversion_is_caught(tmp_path, monkeypatch):
    monkeypatch.setattr(nn.ReLU, "forward", lambda self, x: x.abs())
    with pytest.raises(lr.RepairError, match="operator Relu"):
        files.load_model(save_mlp(tmp_path / "net.onnx", tail="Relu"))
    module = files.load_model(save_mlp(tmp_path / "net.onnx"))  # onnxruntime takes over before the last layer
    assert list(lr.layers(module)) == ["head"]
    np.testing.assert_allclose(module(torch.from_numpy(SQUARE)).detach(), run_onnx(tmp_path / "net.onnx", SQUARE), 1e-4)


def test_a_decoupled_network_exports_for_any_batch_size(tmp_path):
    torch.manual_seed(0)
    steps = nn.Conv2d(1, 2, 3), nn.SiLU(), nn.MaxPool2d(2), nn.Flatten(), nn.Linear(8, 3), nn.Softmax(1)
    model = lr.DecoupledModel(nn.Sequential(*steps), {"0.weight": torch.randn(2, 1, 3, 3)})
    inputs = torch.randn(5, 1, 6, 6)
    file = save_onnx(export_module(model, inputs), tmp_path)
    np.testing.assert_allclose(file.run(inputs), model(inputs).detach(), atol=1e-5)
    np.testing.assert_allclose(run_onnx(file.path, inputs.numpy()), model(inputs).detach(), atol=1e-5)
    assert {entry.domain for entry in file.proto.graph.node} == {""}


class ReadsSizes(nn.Module):
    """Converted graphs hold their sizes in tensors."""

    def __init__(self):
        super().__init__()
        self.first, self.last = nn.Linear(4, 6), nn.Linear(3, 3)

    def forward(self, x):
        sizes = torch.tensor(x.shape)
        return self.last(self.first(x).tanh().reshape(int(sizes[0]), 2, 3).sum(1) / sizes[1].sqrt())


class Branches(ReadsSizes):
    def forward(self, x):
        return super().forward(x if x.sum() > 0 else -x)


def test_sizes_held_in_tensors_are_exported_and_control_flow_is_refused(tmp_path):
    model, inputs = lr.DecoupledModel(ReadsSizes(), {"first.weight": torch.randn(6, 4)}), torch.randn(5, 4)
    file = save_onnx(export_module(model, inputs), tmp_path)
    np.testing.assert_allclose(file.run(inputs), model(inputs).detach(), atol=1e-5)
    with pytest.raises(lr.RepairError, match="depend on the values in its input"):
        export_module(Branches(), inputs)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["resnet18", "mobilenet_v3_small", "efficientnet_b0", "shufflenet_v2_x0_5"])
def test_what_pytorch_exports_today_loads(tmp_path, name):
    import torchvision

    model, inputs = torchvision.models.get_model(name, num_classes=5).eval(), torch.randn(3, 3, 64, 64)
    torch.onnx.export(model, (inputs[:1],), tmp_path / "net.onnx")
    module = files.load_model(tmp_path / "net.onnx")
    torch.testing.assert_close(module(inputs), model(inputs), atol=1e-4, rtol=1e-3)
    assert not module.unbatched_steps


@pytest.mark.parametrize("computes_in_half", [False, True])
def test_a_float16_file_comes_out_in_float16(command, tmp_path, computes_in_half):
    casts = [] if computes_in_half else [node("Cast", [f"half {n}"], [n], to=TensorProto.FLOAT) for n in "vw"]
    nodes = [*casts, node("MatMul", ["x", "v"], ["a"]), node("Relu", ["a"], ["r"]), node("MatMul", ["r", "w"], ["y"])]
    arrays = {"v": 30 * weights(4, 32), "w": 3 * weights(32, 3)}  # Logits in the hundreds round by more than a margin.
    tensors = {name if computes_in_half else f"half {name}": np.float16(array) for name, array in arrays.items()}
    kind, dtype = (TensorProto.FLOAT16, np.float16) if computes_in_half else (TensorProto.FLOAT, np.float32)
    path, x = save_graph(tmp_path / "net.onnx", nodes, tensors, ["n", 4], ["n", 3], kind=kind), weights(8, 4)
    labels = run_onnx(path, x.astype(dtype)).argsort(1)[:, 1]
    np.savez("bad.npz", inputs=x, labels=labels)
    assert command("model=net.onnx failures=bad.npz output=out").code == 0
    assert wins(run_onnx("out/repaired.onnx", x.astype(dtype)), labels).all()
    assert {array.dtype.name for array in stored_tensors("out/repaired.onnx").values()} == {"float16"}
