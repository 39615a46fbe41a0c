"""Converts one ONNX node to one module: by onnx2torch, or here where that has no converter or a wrong one."""

import math
from collections.abc import Mapping, Sequence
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
    "Pad": (2, ("pads", "constant_value")),
    "Split": (11, ("split",)),
    "Squeeze": (11, ("axes",)),
    "Unsqueeze": (11, ("axes",)),
    **{f"Reduce{kind}": (11, ("axes",)) for kind in ("L1", "L2", "LogSumExp", "Max", "Mean", "Min", "Prod", "Sum")},
}


class Reshape(nn.Module):
    """A reshape to a fixed shape, which may hold a -1."""

    def __init__(self, shape: Sequence[int]) -> None:
        super().__init__()
        self.shape = tuple(shape)

    def forward(self, x: Tensor) -> Tensor:
        return x.reshape(self.shape)


class ToFloat(nn.Module):
    """A cast that follows the module's own precision, so that a float64 copy stays float64."""

    like: Tensor

    def __init__(self, dtype: torch.dtype) -> None:
        super().__init__()
        self.register_buffer("like", torch.zeros((), dtype=dtype), persistent=False)

    def forward(self, x: Tensor) -> Tensor:
        return x.to(self.like.dtype)


class PRelu(nn.Module):
    """A PReLU whose slopes broadcast from the last axis, as in ONNX. PyTorch's own run along the channels."""

    def forward(self, x: Tensor, slope: Tensor) -> Tensor:
        axes = next((slope.dim() - axis for axis, size in enumerate(slope.shape) if size > 1), 0)
        shape = x.shape[x.dim() - axes :]
        slopes = slope.reshape(slope.shape[slope.dim() - axes :]).expand(shape).flatten()
        return nn.functional.prelu(x.reshape(-1, len(slopes)), slopes).reshape(x.shape)


class Resize(nn.Module):
    """Interpolation as a matrix product along each axis, in every coordinate mode. onnxruntime gives the matrices."""

    def __init__(self, attributes: dict[str, Any], version: int) -> None:
        super().__init__()
        if attributes.get("coordinate_transformation_mode") == b"tf_crop_and_resize":
            raise NotImplementedError("it crops")
        if attributes.get("keep_aspect_ratio_policy", b"stretch") != b"stretch":
            raise NotImplementedError("it keeps the aspect ratio")
        self.axes = attributes.pop("axes", None)
        self.attributes, self.version = tuple(attributes.items()), version

    def forward(
        self, x: Tensor, roi: Tensor | None = None, scales: Tensor | None = None, sizes: Tensor | None = None
    ) -> Tensor:
        given = next(each for each in (sizes, scales, roi) if each is not None and each.numel())  # roi: in version 10
        for axis, target in zip(self.axes or range(x.dim()), given.tolist(), strict=True):
            is_batch = axis == 0 and given is sizes  # A size for the batch may be fixed in the file.
            if not is_batch and target != (x.shape[axis] if given is sizes else 1):
                matrix = _interpolation_matrix(self.attributes, self.version, x.shape[axis], target)
                x = (x.movedim(axis, -1) @ torch.from_numpy(matrix).to(x)).movedim(-1, axis)
        return x


@lru_cache(maxsize=64, typed=True)
def _interpolation_matrix(
    attributes: tuple[tuple[str, Any], ...], version: int, length: int, target: float
) -> np.ndarray:
    """The rows of the identity matrix, resized. An integer `target` is the new length, and a float is a scale."""
    values = {"x": np.eye(length, dtype=np.float32), "none": np.zeros(0, np.float32)}
    if isinstance(target, int):
        values["to"], inputs = np.array([length, target], np.int64), ["x", "none", "none", "to"]
    else:
        values["to"], inputs = np.array([1, target], np.float32), ["x", "none", "to"] if version > 10 else ["x", "to"]
    return run_node(helper.make_node("Resize", inputs, ["y"], **dict(attributes)), values, version)["y"]


class GlobalMaxPool(nn.Module):
    def forward(self, x: Tensor) -> Tensor:
        pool = getattr(nn.functional, f"max_pool{x.dim() - 2}d")
        return pool(x, x.shape[2:])


class AddScaled(nn.Module):
    """The sum at the end of a Gemm."""

    def __init__(self, scale: float) -> None:
        super().__init__()
        self.scale = scale

    def forward(self, x: Tensor, y: Tensor) -> Tensor:
        return x + self.scale * y


class Slice(nn.Module):
    """A slice along some axes. Constant bounds are kept as numbers, so that a trace sees no control flow."""

    def __init__(self, known: Sequence[Sequence[int] | None] = ()) -> None:
        super().__init__()
        self.known = known

    def forward(
        self,
        x: Tensor,
        starts: Tensor | None = None,
        ends: Tensor | None = None,
        axes: Tensor | None = None,
        steps: Tensor | None = None,
    ) -> Tensor:
        given = self.known or [None if each is None else list(map(int, each)) for each in (starts, ends, axes, steps)]
        firsts, lasts, dims, strides = given
        for number, span in enumerate(zip(firsts or (), lasts or (), strict=True)):
            axis = (dims[number] if dims else number) % x.dim()
            start, end, step = slice(*span, strides[number] if strides else 1).indices(x.shape[axis])
            if step < 0:  # PyTorch only slices forwards
                x, start, end, step = x.flip(axis), x.shape[axis] - 1 - start, x.shape[axis] - 1 - end, -step
            x = x[(*[slice(None)] * axis, slice(start, end, step))]
        return x


class ScatterND(nn.Module):
    def forward(self, x: Tensor, indices: Tensor, updates: Tensor) -> Tensor:
        return x.index_put(indices.unbind(-1), updates)


class Flatten(nn.Module):
    def __init__(self, axis: int) -> None:
        super().__init__()
        self.axis = axis

    def forward(self, x: Tensor) -> Tensor:
        return x.reshape(math.prod(x.shape[: self.axis]), -1)


class PaddedPool(nn.Module):
    """A pool with any padding on each side. PyTorch's own pad both sides alike, by at most half the window."""

    def __init__(self, node: NodeProto, attributes: Mapping[str, Any]) -> None:
        super().__init__()
        self.is_maximum, self.counts_padding = node.op_type == "MaxPool", bool(attributes.get("count_include_pad"))
        self.kernel, pads = attributes["kernel_shape"], attributes["pads"]
        self.strides = attributes.get("strides", [1] * len(self.kernel))
        self.pads = [pad for axis in reversed(range(len(self.kernel))) for pad in pads[axis :: len(self.kernel)]]

    def forward(self, x: Tensor) -> Tensor:
        pool = getattr(nn.functional, f"{'max' if self.is_maximum else 'avg'}_pool{len(self.kernel)}d")
        # A window's maximum stays the same when its edge is repeated.
        pooled = pool(
            nn.functional.pad(x, self.pads, "replicate" if self.is_maximum else "constant"), self.kernel, self.strides
        )
        if self.is_maximum or self.counts_padding:
            return pooled
        return pooled / pool(nn.functional.pad(x.new_ones(1, 1, *x.shape[2:]), self.pads), self.kernel, self.strides)


def convert_node(
    node: NodeProto, version: int, constants: Mapping[str, Tensor], samples: Mapping[str, Tensor], dtype: torch.dtype
) -> tuple[nn.Module, tuple[str, ...]]:
    """The module for `node`, and the values to call it with. `samples` holds an example of each varying value."""
    if node.domain not in ("", "ai.onnx"):
        raise NotImplementedError(f"it comes from the domain {node.domain}")
    first = samples.get(node.input[0], constants.get(node.input[0])) if node.input else None
    if first is not None and (module := _own_module(node, version, first, dtype)) is not None:
        return module, (node.input[0],)

    inputs, attributes = list(node.input), attributes_of(node)
    attributes.pop("allowzero", None)
    while inputs and not inputs[-1]:
        inputs.pop()
    if node.op_type == "Slice":
        return _slice(inputs[1:], attributes, constants), tuple(inputs)
    if node.op_type == "ScatterND" and attributes.get("reduction", b"none") == b"none":
        return ScatterND(), tuple(inputs)
    if node.op_type == "PRelu":
        return PRelu(), tuple(inputs)
    if node.op_type == "Resize":
        return Resize(attributes, version), tuple(inputs)
    if node.op_type == "CumSum":
        attributes.setdefault("reverse", 0)  # onnx2torch assumes 1.
    if node.op_type == "Pad" and "value" in attributes:
        attributes["constant_value"] = attributes.pop("value")
    if node.op_type in _FORMER_ATTRIBUTES:
        former_version, names = _FORMER_ATTRIBUTES[node.op_type]
        if len(inputs) <= len(names) + 1 and all(name in constants for name in inputs[1:] if name):
            attributes |= {key: constants[name].tolist() for key, name in zip(names, inputs[1:], strict=False) if name}
            inputs, version = inputs[:1], min(version, former_version)
    if first is not None and attributes.get("axes"):  # onnx2torch sorts them, which is wrong for negative ones.
        rank = first.dim() + len(attributes["axes"]) * (node.op_type == "Unsqueeze")
        attributes["axes"] = [axis % rank for axis in attributes["axes"]]
    if attributes.get("noop_with_empty_axes") and len(inputs) == 1 and not attributes.get("axes"):
        return nn.Identity(), tuple(inputs)
    if first is not None and "num_outputs" in attributes:  # Of a Split, whose last part may be shorter.
        parts = torch.empty(first.shape[attributes.get("axis", 0)]).chunk(attributes.pop("num_outputs"))
        attributes["split"] = [len(part) for part in parts]
    if first is not None and attributes.get("auto_pad", b"").startswith(b"SAME") and node.op_type != "ConvTranspose":
        kernel = attributes.get("kernel_shape") or constants[inputs[1]].shape[2:]
        attributes["pads"] = _same_padding(attributes.pop("auto_pad"), first.shape[2:], kernel, attributes)
    if node.op_type in ("AveragePool", "MaxPool") and _needs_own_padding(attributes):
        return PaddedPool(node, attributes), (node.input[0],)

    attributes = {key: value for key, value in attributes.items() if value != []}
    alone = helper.make_graph(
        [helper.make_node(node.op_type, inputs, node.output, **attributes)],
        "node",
        [helper.make_tensor_value_info(n, TensorProto.FLOAT, samples[n].shape) for n in inputs if n in samples],
        [],
        [numpy_helper.from_array(constants[name].numpy(), name) for name in inputs if name in constants],
    )
    return _by_onnx2torch(alone, version)


def _own_module(node: NodeProto, version: int, x: Tensor, dtype: torch.dtype) -> nn.Module | None:
    attributes = attributes_of(node)
    match node.op_type:
        case "Identity" | "Dropout":
            return nn.Identity()
        case "Cast" if attributes["to"] in FLOATS:
            return nn.Identity() if x.is_floating_point() else ToFloat(dtype)
        case "Gelu":
            return nn.GELU(attributes.get("approximate", b"none").decode())
        case "Mish":
            return nn.Mish()
        case "GlobalMaxPool":
            return GlobalMaxPool()
        case "Flatten" if attributes.get("axis", 1) != 1:
            return Flatten(attributes["axis"])
        case "Softmax" | "LogSoftmax" if version < 13:
            axis = attributes.get("axis", 1) % x.dim()
            if math.prod(x.shape[axis + 1 :]) == 1:  # nothing to flatten, so it can be recognised as a last step
                return getattr(nn, node.op_type)(axis)
    return None


def _slice(bounds: Sequence[str], attributes: Mapping[str, Any], constants: Mapping[str, Tensor]) -> Slice:
    if not bounds:  # before operator set 10
        return Slice([attributes.get(name) for name in ("starts", "ends", "axes", "steps")])
    if any(name and name not in constants for name in bounds):
        return Slice()
    return Slice([constants[name].tolist() if name else None for name in (*bounds, "", "")[:4]])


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
