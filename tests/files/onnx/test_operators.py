"""Every operator and attribute value that a proof may pass through converts to what onnxruntime computes.

The inputs have both signs, and all their sizes are 3, so that a mix-up of axes gives wrong numbers and no error.
"""

from itertools import product

import numpy as np
import onnx
import onnxruntime
import pytest
import torch
from onnx import TensorProto, helper, numpy_helper

from lightning_repair import files
from lightning_repair.files.onnx.graph import attributes_of
from lightning_repair.files.onnx.source import TESTED_OPERATORS

from ..helpers import node, weights

CUBE, ROW = (3, 3, 3), (3,)
KERNEL, VECTOR, SQUARE = weights(3, 3, 3, 3), weights(3), weights(3, 3)
PADDINGS = [{"auto_pad": mode} for mode in ("VALID", "SAME_UPPER", "SAME_LOWER")]
PADDINGS += [{"auto_pad": "NOTSET", "pads": [1, 1, 1, 1]}, {"pads": [0, 1, 1, 0]}]
COORDINATES = ["half_pixel", "half_pixel_symmetric", "pytorch_half_pixel", "align_corners", "asymmetric"]


def ints(*values):
    return np.array(values, np.int64)


def floats(*values):
    return np.array(values, np.float32)


def case(operator, *inputs, shape=CUBE, opset=19, first=None, outputs=("y",), batch=3, **attributes):
    """One node, whose inputs are `x` and these arrays or names. `t` is `x` transposed, and `first` may compute `x`."""
    names = [each if isinstance(each, str) else f"c{number}" for number, each in enumerate(inputs)]
    tensors = {name: each for name, each in zip(names, inputs, strict=True) if not isinstance(each, str)}
    names = names if "x" in names else ["x", *names]
    nodes = [first or node("Identity", ["input"], ["x"]), node("Transpose", ["x"], ["t"], perm=_rotated(shape))]
    return [*nodes, node(operator, names, outputs, **attributes)], tensors, (batch, *shape), opset


def _rotated(shape):
    return [0, len(shape), *range(1, len(shape))]


def classical(operator, *inputs, **options):
    return case(operator, *inputs, shape=ROW, domain="ai.onnx.ml", **options)


def resize(*, scales=(1, 1, 2, 1.7), **attributes):
    return case("Resize", floats(), floats(*scales), **attributes)


SOFTMAX = node("Softmax", ["input"], ["x"])
LINEAR = {"coefficients": SQUARE.ravel().tolist(), "intercepts": VECTOR.tolist()}
CASES = [
    *(case(name) for name in ("Abs", "Exp", "GlobalAveragePool", "GlobalMaxPool", "Neg", "Relu", "Sigmoid", "Tanh")),
    case("Log", first=SOFTMAX),
    *(case(name, VECTOR) for name in ("Add", "Div", "Mul", "Sub")),
    *(case(name, "t", VECTOR[:, None]) for name in ("Max", "Mean", "Min", "Sum")),
    case("Sub", VECTOR[:, None, None], "x"),
    *(case("PRelu", weights(*shape)) for shape in [(1,), (3,), (3, 1), (3, 1, 1), (1, 3, 1, 1), (3, 1, 3), CUBE]),
    case("PRelu", VECTOR, shape=ROW),
    case("LeakyRelu", alpha=-0.3),
    case("HardSigmoid", alpha=0.7, beta=0.2),
    case("Clip", np.float32(-0.5), np.float32(0.3)),
    case("Clip", "", np.float32(0.3)),
    case("Clip", floats(0), floats(6)),
    case("Clip", opset=9, min=0.0, max=6.0),
    case("Cast", to=TensorProto.FLOAT, saturate=1),
    case("Dropout", opset=10, ratio=0.5),
    case("Dropout", np.float32(0.5), seed=1),
    case("Where", SQUARE > 0, "x", "t"),
    case("MatMul", SQUARE),
    case("MatMul", VECTOR),
    case("MatMul", SQUARE, "x"),
    case("Einsum", SQUARE, equation="nabc,ad->ndcb"),
    *(case("Gemm", SQUARE, VECTOR, shape=ROW, alpha=2.0, beta=-0.5, transA=0, transB=flag) for flag in (0, 1)),
    case("Gemm", SQUARE, shape=ROW, first=node("Transpose", ["input"], ["x"]), transA=1),
    case("BatchNormalization", VECTOR, -VECTOR, VECTOR**3, VECTOR**2, epsilon=0.1, momentum=0.5, training_mode=0),
    case("BatchNormalization", VECTOR, -VECTOR, VECTOR**3, VECTOR**2, opset=7, spatial=1),
    *(case("Conv", KERNEL[..., :2, :2], VECTOR, kernel_shape=[2, 2], strides=[1, 2], **pads) for pads in PADDINGS),
    case("Conv", KERNEL[:, :1], group=3, dilations=[2, 1], pads=[2, 1, 2, 1]),
    case("Conv", KERNEL[0], shape=(3, 3), pads=[1, 0]),
    case("ConvTranspose", KERNEL, VECTOR, auto_pad="NOTSET", strides=[2, 2], pads=[1] * 4, output_padding=[1, 0]),
    case("ConvTranspose", KERNEL[:, :1], auto_pad="VALID", group=3, dilations=[2, 1], kernel_shape=[3, 3]),
    case("ConvTranspose", KERNEL, output_shape=[5, 5]),
    *(case("MaxPool", kernel_shape=[2, 2], strides=[2, 1], ceil_mode=0, storage_order=0, **pads) for pads in PADDINGS),
    case("MaxPool", kernel_shape=[2, 2], strides=[2, 2], ceil_mode=1),
    case("MaxPool", kernel_shape=[2, 2], dilations=[2, 1]),
    *(
        case("AveragePool", kernel_shape=[2, 2], strides=[2, 1], count_include_pad=flag, ceil_mode=0, **pads)
        for pads, flag in product(PADDINGS, (0, 1))
    ),
    case("AveragePool", kernel_shape=[2, 2], strides=[2, 2], ceil_mode=1, dilations=[1, 1]),
    *(
        each
        for name in ("ReduceMax", "ReduceMean", "ReduceMin", "ReduceSum")
        for each in (
            case(name, opset=11, axes=[-1, 1], keepdims=0),
            case(name, ints(2), keepdims=1, noop_with_empty_axes=0),
            case(name, noop_with_empty_axes=1),
        )
    ),
    *(case("CumSum", np.int64(2), exclusive=one, reverse=other) for one, other in product((0, 1), (0, 1))),
    *(case(name, axis=2, opset=opset) for name, opset in product(("Softmax", "LogSoftmax"), (11, 13))),
    case("Concat", "t", axis=-2),
    *(case("Flatten", axis=axis) for axis in (1, 2, -1)),
    *(case("Reshape", ints(-1, 9, 3), allowzero=flag) for flag in (0, 1)),
    case("Reshape", ints(0, 0, -1)),
    case("Squeeze", shape=(1, 3, 1), opset=11, axes=[-1, 1]),
    case("Unsqueeze", opset=11, axes=[-1, -3, 1]),
    case("Expand", ints(1, 3, 3), shape=(3, 1)),
    case("Tile", ints(1, 2, 1, 2)),
    case("Gather", ints(2, -1, 0), axis=2),
    case("GatherElements", np.int64(KERNEL[:1] > 0), axis=2, batch=1),
    case("GatherND", np.stack(np.indices((1, 3)), -1)[:, ::-1], batch_dims=0, batch=1),
    case("ScatterND", np.int64([[0, 2], [0, 0]]), KERNEL[0, :2], reduction="none", batch=1),
    case("Slice", opset=9, starts=[1], ends=[9], axes=[2]),
    case("Slice", ints(-1, 0), ints(-9, 3), ints(1, -1), ints(-1, 2)),
    case("Split", opset=11, outputs=["rest", "y"], axis=2, split=[1, 2]),
    case("Split", outputs=["y", "rest"], axis=-1, num_outputs=2),
    case("DepthToSpace", shape=(8, 2, 2), blocksize=2, mode="CRD"),
    *(case("Pad", ints(0, 0, 1, 2, 0, 0, 0, 1), mode=mode) for mode in ("constant", "edge", "reflect")),
    case("Pad", ints(0, 1, 0, -1, 0, 0, 1, 0), np.float32(-2)),
    case("Pad", ints(0, 0, 1, 0, 0, 0, 0, 1), floats(3)),
    case("Pad", opset=9, pads=[0, 0, 1, 0, 0, 1, 0, 0], value=1.5),
    *(
        resize(mode=mode, coordinate_transformation_mode=coordinates)
        for mode, coordinates in product(("nearest", "linear", "cubic"), COORDINATES)
    ),
    *(resize(nearest_mode=mode) for mode in ("round_prefer_floor", "round_prefer_ceil", "floor", "ceil")),
    resize(opset=11, coordinate_transformation_mode="tf_half_pixel_for_nn", nearest_mode="floor"),
    *(resize(mode="cubic", cubic_coeff_a=-0.5, exclude_outside=flag, extrapolation_value=1.0) for flag in (0, 1)),
    *(resize(scales=(1, 1, 0.7, 0.4), mode="linear", antialias=flag) for flag in (0, 1)),
    case("Resize", "", "", ints(5, 1), mode="linear", axes=[2, 3], keep_aspect_ratio_policy="stretch"),
    case("Resize", floats(1, 1, 2, 1.5), opset=10, mode="linear"),
    classical("Scaler", offset=VECTOR.tolist(), scale=[2.0, -1.0, 0.5]),
    classical("ArrayFeatureExtractor", ints(2, 0)),
    classical("Normalizer", first=SOFTMAX, norm="L1"),
    classical("LinearRegressor", targets=3, post_transform="NONE", **LINEAR),
    *(
        classical("LinearClassifier", outputs=["label", "y"], post_transform=last, **LINEAR, **options)
        for last in ("NONE", "SOFTMAX", "LOGISTIC")
        for options in (
            {"classlabels_ints": [4, 5, 6], "multi_class": 0},
            {"classlabels_strings": ["a", "b", "c"], "multi_class": 1},
        )
    ),
]


def save(path, nodes, tensors, shape, opset):
    ends = [[helper.make_tensor_value_info(*end)] for end in (("input", 1, shape), ("y", 1, None))]
    stored = [numpy_helper.from_array(np.asarray(value), name) for name, value in tensors.items()]
    opsets = [helper.make_opsetid("", opset), helper.make_opsetid("ai.onnx.ml", 1)]
    onnx.save(helper.make_model(helper.make_graph(nodes, "g", *ends, stored), opset_imports=opsets, ir_version=9), path)
    return path


@pytest.mark.parametrize("graph", CASES, ids=[nodes[-1].op_type for nodes, *_ in CASES])
def test_the_conversion_agrees_with_onnxruntime(tmp_path, graph):
    path, inputs = save(tmp_path / "net.onnx", *graph), 2 * weights(*graph[2], seed=1)
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads, options.log_severity_level = 1, 3
    (expected,) = onnxruntime.InferenceSession(path, options).run(None, {"input": inputs})
    module = files.load_model(path).requires_grad_(False)
    np.testing.assert_allclose(module(torch.from_numpy(inputs)).ravel(), expected.ravel(), rtol=1e-5, atol=1e-5)
    module.check_conversion(torch.from_numpy(inputs), "Boxes")


def test_all_that_a_proof_accepts_has_a_case():
    seen = set()
    for each in (each for nodes, *_ in CASES for each in nodes):
        seen.add((each.op_type,))
        for name, value in attributes_of(each).items():
            seen |= {(each.op_type, name, item) for item in (..., *(value if isinstance(value, list) else [value]))}
    accepted = {(operator,) for operator in TESTED_OPERATORS} | {
        (operator, name, value)
        for operator, attributes in TESTED_OPERATORS.items()
        for name, values in attributes.items()
        for value in ([...] if values is ... else values)
    }
    assert not accepted - seen
