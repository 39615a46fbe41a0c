"""Converts one ONNX node to one module: by onnx2torch, or here where that has no converter or a wrong one."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from onnx import GraphProto, NodeProto, TensorProto, defs, helper, numpy_helper
from torch import Tensor, nn

from .graph import attributes_of
from .runtime import run_node
from .signature import FLOATS

# Later operator sets turned these attributes into inputs. Turning constant ones back keeps tensors out of control
# flow, so that the module can be traced. For each operator: the version with attributes, and their names.
_FORMER_ATTRIBUTES: dict[str, tuple[int, tuple[str, ...]]] = {
    "Clip": (6, ("min", "max")),
    "Pad": (2, ("pads", "value")),
    "Split": (11, ("split",)),
    "Squeeze": (11, ("axes",)),
    "Unsqueeze": (11, ("axes",)),
    **{f"Reduce{kind}": (11, ("axes",)) for kind in ("L1", "L2", "LogSumExp", "Max", "Mean", "Min", "Prod", "Sum")},
}


class Stateless(nn.Module):
    """A function of tensors as a module, with fixed keyword arguments."""

    def __init__(self, function: Callable[..., Tensor], **options: Any) -> None:
        super().__init__()
        self.function, self.options = function, options

    def forward(self, *inputs: Tensor | None) -> Tensor:
        return self.function(*inputs, **self.options)


class ToFloat(nn.Module):
    """A cast that follows the module's own precision, so that a float64 copy stays float64."""

    like: Tensor

    def __init__(self, dtype: torch.dtype) -> None:
        super().__init__()
        self.register_buffer("like", torch.zeros((), dtype=dtype), persistent=False)

    def forward(self, x: Tensor) -> Tensor:
        return x.to(self.like.dtype)


def convert_node(
    node: NodeProto, version: int, constants: Mapping[str, Tensor], samples: Mapping[str, Tensor], dtype: torch.dtype
) -> tuple[nn.Module, tuple[str, ...]]:
    """The module for `node`, and the values to call it with. `samples` holds an example of each varying value."""
    if node.domain not in ("", "ai.onnx"):
        raise NotImplementedError(f"it comes from the domain {node.domain}")
    x = samples[node.input[0]] if node.input[0] in samples else constants[node.input[0]]
    inputs, attributes = list(node.input[: 1 if node.op_type == "Dropout" else None]), attributes_of(node)
    while not inputs[-1]:
        inputs.pop()
    has_constant_options = all(name in constants for name in inputs[1:] if name)
    former_version, names = _FORMER_ATTRIBUTES.get(node.op_type, (version, ()))
    if names and has_constant_options and len(inputs) <= len(names) + 1:
        attributes |= {key: constants[name].tolist() for key, name in zip(names, inputs[1:], strict=False) if name}
        inputs, version = inputs[:1], min(version, former_version)
    if node.op_type == "Slice" and has_constant_options:
        bounds = zip(("starts", "ends", "axes", "steps"), inputs[1:], strict=False)
        attributes |= {key: constants[name].tolist() for key, name in bounds if name}
    if attributes.get("auto_pad", b"").startswith(b"SAME") and node.op_type != "ConvTranspose":
        kernel = attributes.get("kernel_shape") or constants[inputs[1]].shape[2:]
        attributes["pads"] = _same_padding(attributes.pop("auto_pad"), x.shape[2:], kernel, attributes)
    if (module := _own_module(node.op_type, attributes, version, x, len(inputs), dtype)) is not None:
        return module, tuple(inputs)

    alone = helper.make_graph(
        [helper.make_node(node.op_type, inputs, node.output, **_for_onnx2torch(node.op_type, attributes, x))],
        "node",
        [helper.make_tensor_value_info(n, TensorProto.FLOAT, samples[n].shape) for n in inputs if n in samples],
        [],
        [numpy_helper.from_array(constants[name].numpy(), name) for name in inputs if name in constants],
    )
    return _by_onnx2torch(alone, version)


def _own_module(
    operator: str, attributes: dict[str, Any], version: int, x: Tensor, inputs: int, dtype: torch.dtype
) -> nn.Module | None:
    """The module for a node with this many inputs, of which `x` is the first, unless onnx2torch's will do."""
    match operator:
        case "Identity" | "Dropout":
            return nn.Identity()
        case _ if attributes.get("noop_with_empty_axes") and inputs == 1 and not attributes.get("axes"):
            return nn.Identity()
        case "Cast" if attributes["to"] in FLOATS:
            return nn.Identity() if x.is_floating_point() else ToFloat(dtype)
        case "Gelu":
            return nn.GELU(attributes.get("approximate", b"none").decode())
        case "Mish":
            return nn.Mish()
        case "PRelu":
            return Stateless(_prelu)
        case "Clip" if inputs == 1:  # Through onnx2torch, float64 limits would be rounded to float32.
            limits = {key: np.asarray(attributes[key]).item() for key in ("min", "max") if key in attributes}
            named = {(None, None): nn.Identity(), (0, None): nn.ReLU(), (0, 6): nn.ReLU6()}
            return named.get((limits.get("min"), limits.get("max")), Stateless(torch.clamp, **limits))
        case "Pad" if inputs == 1:  # The same goes for this value.
            from onnx2torch.node_converters.pad import OnnxPadStatic

            mode, value = attributes.get("mode", b"constant").decode(), np.asarray(attributes.get("value", 0.0)).item()
            return OnnxPadStatic.create_from_onnx_params(attributes["pads"], mode, value)
        case "Resize" if attributes.get("coordinate_transformation_mode") == b"tf_crop_and_resize":
            raise NotImplementedError("it crops")
        case "Resize" if attributes.get("keep_aspect_ratio_policy", b"stretch") != b"stretch":
            raise NotImplementedError("it keeps the aspect ratio")
        case "Resize":
            axes = attributes.pop("axes", range(x.dim()))
            return Stateless(_resize, axes=axes, attributes=tuple(attributes.items()), version=version)
        case "Slice":
            return Stateless(_slice, known=attributes)
        case "ScatterND" if attributes.get("reduction", b"none") == b"none":
            return Stateless(_scatter_nd)
        case "GlobalMaxPool":
            return Stateless(_global_max_pool)
        case "AveragePool" | "MaxPool" if _needs_own_padding(attributes):
            return Stateless(_padded_pool, kind="max" if operator == "MaxPool" else "avg", attributes=attributes)
        case "Flatten" if attributes.get("axis", 1) != 1:
            return Stateless(_flatten, axis=attributes["axis"])
        case "Softmax" | "LogSoftmax" if version < 13:
            axis = attributes.get("axis", 1) % x.dim()
            if math.prod(x.shape[axis + 1 :]) == 1:  # With nothing to flatten, it is seen to be an output activation.
                return getattr(nn, operator)(axis)
    return None


def _prelu(x: Tensor, slope: Tensor) -> Tensor:
    """A PReLU whose slopes broadcast from the last axis, as in ONNX. PyTorch's own run along the channels."""
    axes = next((slope.dim() - axis for axis, size in enumerate(slope.shape) if size > 1), 0)
    slopes = slope.reshape(slope.shape[slope.dim() - axes :]).expand(x.shape[x.dim() - axes :]).flatten()
    return nn.functional.prelu(x.reshape(-1, len(slopes)), slopes).reshape(x.shape)


def _resize(
    x: Tensor, *inputs: Tensor | None, axes: Sequence[int], attributes: tuple[tuple[str, Any], ...], version: int
) -> Tensor:
    """Interpolation as a matrix product along each axis. The last input that is not empty has the scales or sizes."""
    given = next(each for each in reversed(inputs) if each is not None and each.numel())
    are_scales = given.is_floating_point()
    for axis, target in zip(axes, given.tolist(), strict=True):
        is_batch = axis == 0 and not are_scales  # A size for the batch may be fixed in the file.
        if not is_batch and target != (1 if are_scales else x.shape[axis]):
            matrix = _interpolation_matrix(attributes, version, x.shape[axis], target)
            x = (x.movedim(axis, -1) @ torch.from_numpy(matrix).to(x)).movedim(-1, axis)
    return x


@lru_cache(maxsize=64, typed=True)
def _interpolation_matrix(
    attributes: tuple[tuple[str, Any], ...], version: int, length: int, target: float
) -> np.ndarray:
    """The identity matrix, resized by onnxruntime. An integer `target` is the new length, and a float is a scale."""
    values = {"x": np.eye(length, dtype=np.float32), "none": np.zeros(0, np.float32)}
    if isinstance(target, int):
        values["to"], inputs = np.array([length, target], np.int64), ["x", "none", "none", "to"]
    else:
        values["to"], inputs = np.array([1, target], np.float32), ["x", "none", "to"] if version > 10 else ["x", "to"]
    return run_node(helper.make_node("Resize", inputs, ["y"], **dict(attributes)), values, version)["y"]


def _slice(x: Tensor, *inputs: Tensor | None, known: Mapping[str, Sequence[int]]) -> Tensor:
    """A slice along some axes. Constant bounds are `known` as numbers, so that a trace sees no control flow."""
    named = zip(("starts", "ends", "axes", "steps"), inputs, strict=False)
    bounds = known or {key: list(map(int, each)) for key, each in named if each is not None}
    count = len(bounds["starts"])
    axes, steps = bounds.get("axes") or range(count), bounds.get("steps") or [1] * count
    for axis, *span in zip(axes, bounds["starts"], bounds["ends"], steps, strict=True):
        start, end, step = slice(*span).indices(x.shape[axis])
        if step < 0:  # PyTorch only slices forwards.
            x, start, end, step = x.flip(axis), x.shape[axis] - 1 - start, x.shape[axis] - 1 - end, -step
        x = x[(*[slice(None)] * (axis % x.dim()), slice(start, end, step))]
    return x


def _scatter_nd(x: Tensor, indices: Tensor, updates: Tensor) -> Tensor:
    return x.index_put(indices.unbind(-1), updates)


def _flatten(x: Tensor, axis: int) -> Tensor:
    return x.reshape(math.prod(x.shape[:axis]), -1)


def _global_max_pool(x: Tensor) -> Tensor:
    return getattr(nn.functional, f"max_pool{x.dim() - 2}d")(x, x.shape[2:])


def _padded_pool(x: Tensor, kind: str, attributes: Mapping[str, Any]) -> Tensor:
    """A pool with any padding on each side. PyTorch's own pad both sides alike, by at most half the window."""
    rank = x.dim() - 2
    pads = [pad for axis in reversed(range(rank)) for pad in attributes["pads"][axis::rank]]

    def pooled(values: Tensor) -> Tensor:
        # A window's maximum stays the same when its edge is repeated.
        padded = nn.functional.pad(values, pads, "replicate" if kind == "max" else "constant")
        pool = getattr(nn.functional, f"{kind}_pool{rank}d")
        return pool(padded, attributes["kernel_shape"], attributes.get("strides", 1))

    if kind == "max" or attributes.get("count_include_pad"):
        return pooled(x)
    return pooled(x) / pooled(x.new_ones(1, 1, *x.shape[2:]))


def _needs_own_padding(attributes: Mapping[str, Any]) -> bool:
    kernel, pads = attributes["kernel_shape"], attributes.get("pads") or []
    is_simple = not attributes.get("ceil_mode") and set(attributes.get("dilations", [1])) == {1}
    is_wide = any(2 * pad > size for pad, size in zip(pads, kernel, strict=False))
    return is_simple and (is_wide or pads[: len(kernel)] != pads[len(kernel) :])


def _same_padding(mode: bytes, sizes: Sequence[int], kernel: Sequence[int], attributes: dict[str, Any]) -> list[int]:
    strides, dilations = (attributes.get(name, [1] * len(sizes)) for name in ("strides", "dilations"))
    totals = [
        max(0, (math.ceil(size / stride) - 1) * stride + (width - 1) * dilation + 1 - size)
        for size, width, stride, dilation in zip(sizes, kernel, strides, dilations, strict=True)
    ]
    less, more = [total // 2 for total in totals], [total - total // 2 for total in totals]
    return less + more if mode == b"SAME_UPPER" else more + less


def _for_onnx2torch(operator: str, attributes: dict[str, Any], x: Tensor) -> dict[str, Any]:
    """The attributes in the forms that onnx2torch reads rightly."""
    attributes = {key: value for key, value in attributes.items() if value != [] and key != "allowzero"}
    if operator == "CumSum":
        attributes.setdefault("reverse", 0)  # It assumes 1.
    if "axes" in attributes:  # It sorts them, which is wrong for negative ones.
        rank = x.dim() + len(attributes["axes"]) * (operator == "Unsqueeze")
        attributes["axes"] = [axis % rank for axis in attributes["axes"]]
    if "num_outputs" in attributes:  # The last output of a Split may be shorter.
        chunks = torch.empty(x.shape[attributes.get("axis", 0)]).chunk(attributes.pop("num_outputs"))
        attributes["split"] = [len(chunk) for chunk in chunks]
    return attributes


def _by_onnx2torch(alone: GraphProto, version: int) -> tuple[nn.Module, tuple[str, ...]]:
    """Convert a graph of one node with the converter for the nearest version of its operator.

    Most revisions of an operator only add types. The comparison with onnxruntime catches the others.
    """
    from onnx2torch.node_converters import get_converter  # This import takes seconds.
    from onnx2torch.onnx_graph import OnnxGraph

    graph = OnnxGraph(alone)
    (node,) = graph.nodes.values()
    for candidate in [*range(version, 0, -1), *range(version + 1, defs.onnx_opset_version() + 1)]:
        try:
            converter = get_converter(operation_type=node.operation_type, version=candidate)
        except NotImplementedError:
            continue
        module, mapping = converter(node, graph)
        return module, tuple(mapping.inputs)
    raise NotImplementedError("onnx2torch has no converter for it")
