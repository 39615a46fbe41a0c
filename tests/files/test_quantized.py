"""An int8 ONNX file is repaired as it is. onnxruntime makes the files, and runs the repaired ones."""

import logging
from itertools import product

import numpy as np
import onnx
import onnxruntime
import pytest
import torch
from onnxruntime import quantization
from onnxruntime.quantization import QuantFormat, QuantType

import lightning_repair as lr
from lightning_repair.files.onnx.file import OnnxFile
from lightning_repair.files.quantized import repair_quantized
from lightning_repair.files.quantized.gptq import round_to_grid

from .helpers import changed_tensors, node, run_onnx, save_graph, stored_tensors, weights, wins

WIDTH = 48
OPERATORS, UNSIGNED = {"quant_format": QuantFormat.QOperator}, {"activation_type": QuantType.QUInt8}
FORMATS = {
    "dynamic": None,
    "dynamic, per channel": {"dynamic": True, "per_channel": True},
    "QDQ": {},
    "QDQ, per channel": {"per_channel": True},
    "QDQ, with float weights": {"extra_options": {"AddQDQPairToWeight": True}},
    "QOperator": OPERATORS | UNSIGNED,
    "QOperator, per channel": OPERATORS | UNSIGNED | {"per_channel": True},
}
GEMM = [node("Gemm", ["h", "head.weight", "b"], ["z"], "head", transB=1)]
AS_IMAGE = node("Reshape", ["h", "image"], ["i"])
ENDINGS = {
    "Gemm": GEMM,
    "MatMul and Softmax": [
        node("MatMul", ["h", "columns"], ["m"], "head"),
        node("Add", ["m", "b"], ["s"]),
        node("Softmax", ["s"], ["z"]),
    ],
    "a pooled convolution": [
        AS_IMAGE,
        node("Conv", ["i", "kernel", "b"], ["c"], "head"),
        node("Relu", ["c"], ["r"]),
        node("GlobalAveragePool", ["r"], ["p"]),
        node("Flatten", ["p"], ["z"]),
    ],
}


def inputs(count, seed):
    return weights(count, 6, seed=seed)


def save_float(folder, ending=GEMM, outputs=4):
    head = weights(outputs, WIDTH) / 4
    tensors = {"first": weights(6, WIDTH), "head.weight": head, "columns": head.T, "b": weights(outputs) + 1}
    tensors |= {"image": np.int64([-1, WIDTH // 2, 2, 1]), "kernel": head[:, ::2, None, None]}
    nodes = [node("MatMul", ["x", "first"], ["a"]), node("Relu", ["a"], ["h"]), *ending, node("Identity", ["z"], ["y"])]
    used = {name: value for name, value in tensors.items() if any(name in each.input for each in nodes)}
    return save_graph(folder / "float.onnx", nodes, used, ["n", 6], ["n", outputs])


def quantized(source, options):
    class Calibration(quantization.CalibrationDataReader):
        batches = iter([{"x": inputs(200, 1)}])

        def get_next(self):
            return next(self.batches, None)

    path, options = source.with_name("int8.onnx"), {"dynamic": True} if options is None else dict(options)
    logging.disable(logging.WARNING)
    try:
        if options.pop("dynamic", False):
            quantization.quantize_dynamic(source, path, **options)
        else:
            quantization.quantize_static(source, path, Calibration(), **options)
    finally:
        logging.disable(logging.NOTSET)
    return path


def repaired(path, *spec, **options):
    result, file = repair_quantized(OnnxFile(path), spec, progress=False, **options)
    assert file is not None, result.message
    return file.write(path.parent, {}).path


def second_choices(path, count=6):
    x = inputs(count, 2)
    return x, np.argsort(-run_onnx(path, x), axis=1, kind="stable")[:, 1]


def layout(path):
    """The operators, and the type and shape of every stored tensor."""
    tensors = {name: (value.dtype, value.shape) for name, value in stored_tensors(path).items()}
    return [(each.op_type, list(each.input)) for each in onnx.load(path).graph.node], tensors


@pytest.mark.parametrize(
    ("name", "ending"), [*product(FORMATS, ["Gemm"]), *product(list(FORMATS)[::3], list(ENDINGS)[1:])]
)
def test_every_case_holds_in_a_file_of_the_same_layout(tmp_path, name, ending):
    path = quantized(save_float(tmp_path, ENDINGS[ending]), FORMATS[name])
    x, labels = second_choices(path)
    assert OnnxFile(path).repairs_in_runtime("head")
    written = repaired(path, lr.Points(x, lr.Labels(labels)), reference=torch.from_numpy(inputs(200, 3)), distill=False)
    assert wins(run_onnx(written, x), labels).all()
    assert wins(onnxruntime.InferenceSession(written).run(None, {"x": x})[0], labels).all()
    assert layout(written) == layout(path)
    assert not [name for name in changed_tensors(path, written) if "first" in name]


@pytest.mark.parametrize("name", ["dynamic", "QDQ, per channel", "QDQ, with float weights", "QOperator"])
def test_the_scales_grow_for_weights_beyond_the_grid(tmp_path, name):
    path, x = quantized(save_float(tmp_path), FORMATS[name]), inputs(16, 2) / 8  # Small inputs need large weights.
    labels = np.arange(16) % 4
    written = repaired(path, lr.Points(x, lr.Labels(labels, margin=2.0)))
    assert wins(run_onnx(written, x), labels).all()
    assert layout(written) == layout(path)
    assert any("scale" in name for name in changed_tensors(path, written))


def test_a_file_that_onnxruntime_has_optimised_is_repaired_too(tmp_path):
    options = onnxruntime.SessionOptions()
    options.optimized_model_filepath, options.log_severity_level = str(path := tmp_path / "fused.onnx"), 3
    options.graph_optimization_level = onnxruntime.GraphOptimizationLevel.ORT_ENABLE_EXTENDED
    onnxruntime.InferenceSession(quantized(save_float(tmp_path), None), options)
    x, labels = second_choices(path)
    written = repaired(path, lr.Points(x, lr.Labels(labels)), reference=torch.from_numpy(inputs(50, 3)), distill=False)
    assert wins(run_onnx(written, x), labels).all()
    assert layout(written) == layout(path)


def test_a_label_wins_where_the_logits_saturate(tmp_path):
    path, x = quantized(save_float(tmp_path), {}), 4 * inputs(40, 4)
    outputs = run_onnx(path, x)
    is_tied = (outputs == outputs.max()).sum(1) > 1
    x, labels = x[is_tied][:4], outputs[is_tied][:4].argmax(1)
    assert len(x)
    assert wins(run_onnx(repaired(path, lr.Points(x, lr.Labels(labels))), x), labels).all()


@pytest.mark.parametrize("name", ["dynamic", "QDQ, per channel"])
def test_one_output_takes_yes_or_no_labels_and_bounds(tmp_path, name):
    path, x = quantized(save_float(tmp_path, outputs=1), FORMATS[name]), inputs(6, 2)
    before = run_onnx(path, x)
    flipped = before[:, 0] <= 0
    after = run_onnx(repaired(path, lr.Points(x, lr.Labels(flipped.astype(int)))), x)[:, 0]
    assert (np.sign(after) == 2 * flipped - 1).all()
    after = run_onnx(repaired(path, lr.Points(x, lr.Bounds(before / 2 - 0.2, before / 2 + 0.2))), x)
    assert np.abs(after - before / 2).max() <= 0.2 + 1e-4


def test_the_smallest_score_can_be_the_winner(tmp_path):
    path = quantized(save_float(tmp_path), {})
    x, labels = second_choices(path)
    assert wins(-run_onnx(repaired(path, lr.Points(x, lr.Labels(labels)), smallest_wins=True), x), labels).all()


def test_seven_bit_weights_stay_within_seven_bits(tmp_path):
    path = quantized(save_float(tmp_path), {"per_channel": True, "reduce_range": True})
    x, labels = second_choices(path, 12)
    written = repaired(path, lr.Points(x, lr.Labels(labels, margin=2.0)))
    assert np.abs(stored_tensors(written)["head.weight_quantized"].astype(int)).max() == 64


def test_cases_that_cannot_hold_are_named_and_give_no_file(tmp_path):
    file, x = OnnxFile(quantized(save_float(tmp_path), {})), inputs(3, 2)
    x[2] = x[0] + 1e-7  # The first quantisation makes them one input.
    result, written = repair_quantized(file, [lr.Points(x, lr.Labels([0, 1, 2]))], progress=False)
    assert (written, result.status, result.conflicts) == (None, lr.Status.UNKNOWN, (0, 2))
    with pytest.raises(lr.RepairError, match="only on points"):
        repair_quantized(file, [lr.Segments(x[:1], x[1:2], lr.Labels(0))])


def test_a_baseline_draws_the_logits_toward_its_own(tmp_path):
    source = save_float(tmp_path)
    path, unseen = quantized(source, None), inputs(300, 5)
    written = repaired(path, reference=torch.from_numpy(inputs(1000, 3)), baseline=OnnxFile(source))
    before, after = (np.linalg.norm(run_onnx(each, unseen) - run_onnx(source, unseen)) for each in (path, written))
    assert after < 0.9 * before


def test_a_float_layer_after_quantised_ones_is_repaired_for_any_batch(command, tmp_path):
    source = save_float(tmp_path, [*ENDINGS["MatMul and Softmax"][:2], node("Identity", ["s"], ["z"])])
    path = quantized(source, {"dynamic": True, "nodes_to_exclude": ["head"]})
    x, labels = second_choices(path, 12)
    np.savez("bad.npz", inputs=x, labels=labels)
    assert command("model=int8.onnx failures=bad.npz repair.margin=1e-3 output=out").code == 0
    session = onnxruntime.InferenceSession("out/repaired.onnx")
    for batch in (x, np.vstack([x, inputs(12, 6)])):
        assert wins(session.run(None, {"x": batch})[0][:12], labels).all()
    assert layout("out/repaired.onnx") == layout(path)


def test_only_a_file_that_mixes_its_batch_is_run_in_batches(tmp_path):
    x = inputs(20, 2)
    source = save_float(tmp_path)
    assert not OnnxFile(source).batched_runs(x)
    assert not OnnxFile(quantized(source, {})).batched_runs(x)
    file = OnnxFile(path := quantized(source, None))
    np.testing.assert_array_equal(file.run(x), run_onnx(path, x))
    np.testing.assert_array_equal(file.batched_runs(x)[0], onnxruntime.InferenceSession(path).run(None, {"x": x})[0])


def test_gptq_keeps_a_change_that_plain_rounding_erases():
    features = torch.randn(500, 8).double() @ torch.randn(8, 64).double() + 0.1 * torch.randn(500, 64)
    weight, step = torch.randint(-9, 9, (3, 64)) + 0.4 * torch.rand(3, 64).double(), torch.ones(3, 64).double()
    found = round_to_grid(weight, features.T @ features, step, -20 * step, 20 * step)
    assert torch.equal(found, found.round())
    assert (features @ (found - weight).T).norm() < 0.5 * (features @ (weight.round() - weight).T).norm()
    assert torch.equal(round_to_grid(found, features.T @ features, step, -20 * step, 20 * step), found)
