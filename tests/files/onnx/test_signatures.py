"""Which inputs, output and classes an ONNX file has, and what stays in onnxruntime."""

import numpy as np
import onnx
import onnxruntime
import pytest
import torch
from onnx import TensorProto, helper, numpy_helper

import lightning_repair as lr
from lightning_repair import files
from lightning_repair.files.onnx.file import OnnxFile

from ..helpers import node, run_onnx, save_graph, weights

X, W, B, SQUARE = weights(5, 4), weights(4, 3), weights(3), weights(4, 4)
HEAD = node("Gemm", ["a", "w", "b"], ["y"], "head")


def value(name, *shape, kind=TensorProto.FLOAT):
    return helper.make_tensor_value_info(name, kind, ["n", *shape])


def save(path, nodes, tensors, inputs, outputs, producer=""):
    stored = [numpy_helper.from_array(np.asarray(array), name) for name, array in tensors.items()]
    opsets = [helper.make_opsetid("", 17), helper.make_opsetid("ai.onnx.ml", 1)]
    graph = helper.make_graph(nodes, "g", inputs, outputs, stored)
    onnx.save(helper.make_model(graph, opset_imports=opsets, ir_version=8, producer_name=producer), path)
    return path


def classical(operator, inputs, outputs, **attributes):
    return node(operator, inputs, outputs, domain="ai.onnx.ml", **attributes)


def outputs_of(path, **feed):
    session = onnxruntime.InferenceSession(str(path))
    return dict(zip([output.name for output in session.get_outputs()], session.run(None, feed), strict=True))


def repaired(file, inputs, labels):
    """The path of a file in which the last layer gives these labels."""
    result = lr.repair(file.module(inputs), lr.Points(inputs, lr.Labels(labels, margin=0.05)), norm="l2")
    assert result.patch.is_plain
    return file.write(file.path.parent, {name: result.model.get_parameter(name) for name in result.patch.deltas}).path


def save_with_outputs(path, *names):
    """`hidden` leads to `head` and `other`, and `soft` is the softmax of `head`. A name may be `value:name`."""
    nodes = [
        node("MatMul", ["x", "square"], ["hidden"]),
        node("Gemm", ["hidden", "w", "b"], ["head"]),
        node("MatMul", ["hidden", "square"], ["other"]),
        node("Softmax", ["head"], ["soft"]),
        *(node("Identity", [name.split(":")[0]], [name.split(":")[1]]) for name in names),
    ]
    outputs = [value(name.split(":")[1], None) for name in names]
    return save(path, nodes, {"square": SQUARE, "w": W, "b": B}, [value("x", 4)], outputs)


@pytest.mark.parametrize(
    ("names", "chosen"),
    [(("hidden:features", "head:logits"), "logits"), (("soft:one", "head:two"), "one")],
)
def test_the_scores_are_found_where_no_other_output_could_be_meant(tmp_path, names, chosen):
    file = OnnxFile(save_with_outputs(tmp_path / "net.onnx", *names))
    assert file.understood()["Output"] == chosen
    labels = [0, 1, 2]
    assert outputs_of(repaired(file, torch.from_numpy(X[:3]), labels), x=X[:3])[chosen].argmax(1).tolist() == labels


@pytest.mark.parametrize("names", [("hidden:first", "head:second"), ("other:first", "head:logits")])
def test_several_outputs_stop_with_the_choice(tmp_path, names):
    path, wanted = save_with_outputs(tmp_path / "net.onnx", *names), names[1].split(":")[1]
    with pytest.raises(lr.RepairError, match=f"several outputs: first, {wanted}.*model.output="):
        files.load_model(path)
    with pytest.raises(lr.RepairError, match="no scores called 'third'"):
        files.load_model(path, output="third")
    scores = files.load_model(path, output=wanted)(torch.from_numpy(X)).detach()
    np.testing.assert_allclose(scores, outputs_of(path, x=X)[wanted], atol=1e-5)


def save_logistic(path, classes):
    """As skl2onnx writes a scaler and a logistic regression."""
    rows, bias = (W.T, B) if len(classes) == 3 else (W.T[:1] * [[-1], [1]], B[:1] * [-1, 1])
    is_text = isinstance(classes[0], str)
    key = TensorProto.STRING if is_text else TensorProto.INT64
    model = {"coefficients": rows.ravel().tolist(), "intercepts": bias.tolist()}
    model |= {"post_transform": "SOFTMAX" if len(classes) == 3 else "LOGISTIC"}
    model |= {"classlabels_strings" if is_text else "classlabels_ints": classes}
    nodes = [
        classical("Scaler", ["x"], ["a"], offset=[1.0, 0.0, -1.0, 0.5], scale=[2.0, 1.0, 0.5, 1.0]),
        classical("LinearClassifier", ["a"], ["label", "p"], **model),
        classical("Normalizer", ["p"], ["q"], norm="L1"),
        classical("ZipMap", ["q"], ["maps"], **{"classlabels_strings" if is_text else "classlabels_int64s": classes}),
    ]
    maps = helper.make_sequence_type_proto(helper.make_map_type_proto(key, helper.make_tensor_type_proto(1, [])))
    return save(path, nodes, {}, [value("x", 4)], [value("label", kind=key), helper.make_value_info("maps", maps)])


@pytest.mark.parametrize("classes", [[1, 2, 3], [-1, 1], ["no", "yes"], ["wren", "crow", "heron"]], ids=str)
def test_a_linear_classifier_is_repaired_in_its_own_classes(tmp_path, classes):
    file = OnnxFile(save_logistic(tmp_path / "net.onnx", classes))
    before = outputs_of(file.path, x=X[:4])["label"]
    wanted = [classes[classes.index(label) - 1] for label in before]
    labels = [file.classes.index(str(label), "") for label in wanted]
    after = outputs_of(repaired(file, torch.from_numpy(X[:4]), labels), x=X[:4])
    assert after["label"].tolist() == wanted == [max(scores, key=scores.get) for scores in after["maps"]]


def test_a_binary_network_with_a_list_of_classes(tmp_path):
    nodes = [
        node("MatMul", ["x", "w"], ["a"]),
        node("Sigmoid", ["a"], ["p"]),
        node("Sub", ["one", "p"], ["q"]),
        node("Concat", ["q", "p"], ["both"], axis=1),
        node("ArgMax", ["both"], ["index"], axis=1),
        classical("ArrayFeatureExtractor", ["classes", "index"], ["found"]),
        node("Reshape", ["found", "flat"], ["label"]),
    ]
    tensors = {"w": 20 * W[:, :1], "one": np.float32(1), "classes": np.int64([4, 9]), "flat": np.int64([-1])}
    outputs = [value("label", kind=TensorProto.INT64), value("both", 2)]
    file = OnnxFile(save(tmp_path / "net.onnx", nodes, tensors, [value("x", 4)], outputs))
    assert file.signature.classes == ("4", "9")
    path = repaired(file, torch.from_numpy(X[:4]), [1, 0, 0, 1])
    assert outputs_of(path, x=X[:4])["label"].tolist() == [9, 4, 4, 9]


def test_a_label_that_the_scores_do_not_decide_is_refused(tmp_path):
    nodes = [node("MatMul", ["x", "w"], ["y"]), node("Neg", ["y"], ["z"]), node("ArgMax", ["z"], ["label"], axis=1)]
    outputs = [value("label", 1, kind=TensorProto.INT64), value("y", 3)]
    file = OnnxFile(save(tmp_path / "net.onnx", nodes, {"w": W}, [value("x", 4)], outputs))
    with pytest.raises(lr.RepairError, match="not the class with the largest score"):
        file.run(torch.from_numpy(X))


def test_several_inputs_of_any_length(tmp_path):
    nodes = [
        node("Gather", ["table", "tokens"], ["vectors"]),
        node("Mul", ["vectors", "shares"], ["weighted"]),
        node("ReduceSum", ["weighted", "axis"], ["a"], keepdims=0),
        HEAD,
    ]
    tensors = {"table": weights(9, 4), "axis": np.int64([1]), "w": W, "b": B}
    inputs = [value("tokens", "length", kind=TensorProto.INT64), value("shares", "length", 1)]
    file = OnnxFile(save(tmp_path / "net.onnx", nodes, tensors, inputs, [value("y", 3)]))
    file.module({"tokens": torch.zeros(2, 4, dtype=torch.int64), "shares": torch.ones(2, 4, 1)})
    batch = {"shares": torch.rand(3, 7, 1), "tokens": torch.randint(9, (3, 7))}
    path = repaired(file, batch, [2, 0, 1])
    assert outputs_of(path, **{name: each.numpy() for name, each in batch.items()})["y"].argmax(1).tolist() == [2, 0, 1]


FRONTS = {
    "Hardmax": [node("Hardmax", ["first"], ["c"]), node("Add", ["c", "x"], ["a"])],
    "DynamicQuantizeLinear": [  # its scale depends on the whole batch
        node("DynamicQuantizeLinear", ["first"], ["q", "scale", "zero"]),
        node("DequantizeLinear", ["q", "scale", "zero"], ["a"]),
    ],
}


@pytest.mark.parametrize("operator", FRONTS)
def test_any_operator_may_precede_the_repaired_layer(tmp_path, operator):
    nodes = [node("MatMul", ["x", "square"], ["first"], "early"), *FRONTS[operator], HEAD]
    file = OnnxFile(save_graph(tmp_path / "net.onnx", nodes, {"square": SQUARE, "w": W, "b": B}, ["n", 4], ["n", 3]))
    inputs = torch.from_numpy(X[:4])
    np.testing.assert_allclose(file.module()(inputs).detach(), run_onnx(file.path, X[:4]), atol=1e-5)
    assert run_onnx(repaired(file, inputs, [0, 1, 2, 0]), X[:4]).argmax(1).tolist() == [0, 1, 2, 0]
    assert operator in file.understood()["In onnxruntime"]
    with pytest.raises(lr.RepairError, match="Choose a later layer"):
        file.layer_called("early")
    with pytest.raises(lr.RepairError, match="onnxruntime"):  # no proof may take the front for a constant
        lr.verify(file.module(), lr.Segments(inputs[:1], inputs[1:2], lr.Labels(0)))


def test_inputs_that_a_graph_mixes_are_run_one_at_a_time(tmp_path):
    nodes = [node("ReduceMean", ["x"], ["m"]), node("Sub", ["x", "m"], ["a"]), HEAD]
    file = OnnxFile(save_graph(tmp_path / "net.onnx", nodes, {"w": W, "b": B}, ["n", 4], ["n", 3]))
    for scores in (file.run(torch.from_numpy(X)), file.module()(torch.from_numpy(X)).detach()):
        np.testing.assert_allclose(scores, run_onnx(file.path, X), atol=1e-5)


def test_a_graph_that_squeezes_away_a_batch_of_1(tmp_path):
    nodes = [node("Squeeze", ["x"], ["a"]), HEAD]
    file = OnnxFile(save_graph(tmp_path / "net.onnx", nodes, {"w": W, "b": B}, ["n", 4, 1], ["n", 3]))
    np.testing.assert_allclose(file.run(torch.from_numpy(X[:1, :, None])), X[:1] @ W + B, atol=1e-5)


@pytest.mark.parametrize("steps", [6, "steps"])
def test_a_first_axis_of_time_is_not_taken_for_the_batch(tmp_path, steps):
    nodes = [node("ReduceMean", ["x"], ["a"], axes=[0], keepdims=0), HEAD]
    file = OnnxFile(save_graph(tmp_path / "net.onnx", nodes, {"w": W, "b": B}, [steps, "n", 4], ["n", 3]))
    with pytest.raises(lr.RepairError, match="with the batch first"):
        file.run(torch.randn(6, 6, 4))


def test_huge_sizes_are_refused_before_anything_runs(tmp_path, monkeypatch):
    monkeypatch.delattr(onnxruntime, "InferenceSession")
    pool = [node("ReduceMean", ["big"], ["y"], axes=[1])]
    path = save_graph(tmp_path / "a.onnx", [node("Relu", ["x"], ["big"]), *pool], {}, [1, 10**4, 10**4], [1, 1, 10**4])
    with pytest.raises(lr.RepairError, match="100,000,000 numbers"):
        files.load_model(path)
    tile = node("Tile", ["x", "times"], ["big"])
    path = save_graph(tmp_path / "b.onnx", [tile, *pool], {"times": np.int64([1, 10**10])}, [1, 4], [1, 1])
    with pytest.raises(lr.RepairError, match="One step"):
        files.load_model(path)
