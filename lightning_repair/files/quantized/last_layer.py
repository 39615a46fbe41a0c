"""Finds the last layer of a quantised ONNX graph, in the dynamic, QDQ and QOperator formats."""

import re
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import numpy as np
from onnx import ModelProto, NodeProto, helper, numpy_helper

from ..onnx.graph import RESHAPES, attributes_of, before, depending_on, producers, stored_tensors, use_counts
from ..onnx.signature import Signature
from ..onnx.writing import Origin, with_weights


class _InputIndices(NamedTuple):
    """Which inputs of an operator hold the weight, its scale and zero point, the bias, and the output's scale."""

    weight: int
    scale: int | None = None
    zero_point: int | None = None
    bias: int | None = None
    output_scale: int | None = None


_LAYERS = {
    **dict.fromkeys(("Conv", "Gemm", "MatMul"), _InputIndices(1, bias=2)),
    **dict.fromkeys(("ConvInteger", "MatMulInteger"), _InputIndices(1, zero_point=3)),
    "DynamicQuantizeMatMul": _InputIndices(1, 2, 3, bias=4),
    "MatMulIntegerToFloat": _InputIndices(1, 3, 5, bias=6),
    "QGemm": _InputIndices(3, 4, 5, bias=6, output_scale=7),
    "QLinearConv": _InputIndices(3, 4, 5, bias=8, output_scale=6),
    "QLinearMatMul": _InputIndices(3, 4, 5, output_scale=6),
}
_UNCHANGING = (*RESHAPES, "Cast", "DequantizeLinear", "Dropout")
_FEATURES = "lightning_repair.features"

_Scales = tuple[tuple[Origin, np.ndarray], ...]


class _Unsupported(Exception):
    """The graph does not end in a quantised layer that can be edited."""


@dataclass(frozen=True)
class StoredTensor:
    """A weight or a bias as a float64 matrix with a row for each output, and the values that the file can hold.

    Those are the multiples of `step` from `low` to `high`. A step of zero stands for floating point.
    """

    origin: Origin
    stored: np.ndarray
    values: np.ndarray
    step: np.ndarray
    low: np.ndarray
    high: np.ndarray
    zero_point: np.ndarray
    is_transposed: bool
    scales: _Scales
    """Each input of a node that holds the scale, with its value."""

    def rescaled(self, factors: np.ndarray) -> Self:
        """The tensor with a grid that is coarser and wider by these factors: one in all, or one for each output."""
        grid = {name: getattr(self, name) * factors[:, None] for name in ("step", "low", "high")}
        return replace(
            self,
            scales=tuple((origin, (scale * factors).reshape(scale.shape)) for origin, scale in self.scales),
            **grid,
        )

    def encoded(self, values: np.ndarray) -> np.ndarray:
        """The array to store for these values, which must be ones that the file can hold."""
        if self.stored.dtype.kind in "iu":
            values = np.round(values / self.step) + self.zero_point
        return (values.T if self.is_transposed else values).reshape(self.stored.shape).astype(self.stored.dtype)


@dataclass
class LastLayer:
    """The logits are `gain * pool(weight @ features + bias) + offset`, rounded and clipped to `[low, high]`."""

    proto: ModelProto
    node: NodeProto
    weight: StoredTensor
    bias: StoredTensor | None = None
    gain: np.ndarray = field(default_factory=lambda: np.ones(1))
    offset: np.ndarray = field(default_factory=lambda: np.zeros(1))
    low: np.ndarray = field(default_factory=lambda: np.full(1, -np.inf))
    high: np.ndarray = field(default_factory=lambda: np.full(1, np.inf))
    step: float = 0.0
    """The sum of the steps of all roundings on the way to the logits. A smaller logit margin can become a tie."""
    pooled_range: tuple[float, float] | None = None
    """If a convolution's positions are averaged, what each is clipped to first."""

    @property
    def names(self) -> list[str]:
        """What the user may call the layer. The first is the one that is shown."""
        weight = producers(self.proto.graph)[self.weight.origin.node].input[int(self.weight.origin.key)]
        own = re.match(r"(.+)\.weight(_|$)", weight)
        short = re.sub(r"([/_](Gemm|MatMul|Conv))*(_quant)?$", "", self.node.name).strip("/")
        return [name for name in (own and own[1], short, self.node.name, self.node.op_type) if name]

    @property
    def tensors(self) -> list[StoredTensor]:
        return [self.weight, *filter(None, [self.bias])]

    def with_features(self) -> tuple[ModelProto, str]:
        """A graph in which the layer's inputs are a floating-point value, and the name of that value."""
        source = producers(self.proto.graph).get(self.node.input[0])
        if source is not None and source.op_type == "DynamicQuantizeLinear":
            return self.proto, source.input[0]
        if _LAYERS[self.node.op_type].output_scale is None:
            return self.proto, self.node.input[0]
        proto = ModelProto()
        proto.CopyFrom(self.proto)
        proto.graph.node.append(helper.make_node("DequantizeLinear", self.node.input[:3], [_FEATURES]))
        return proto, _FEATURES

    def widened_for(self, matrix: np.ndarray) -> Self:
        """The layer with weight scales that are large enough for this matrix not to be clipped."""
        weight, values = self.weight, matrix[:, : self.weight.values.shape[1]]
        ends = np.where(values > 0, weight.high, weight.low)
        factors = np.divide(values, ends, out=np.ones_like(values), where=ends != 0).max(1).clip(min=1)
        if weight.scales[0][1].size == 1 or (weight.step != weight.step[:, :1]).any():
            factors = factors.max(keepdims=True)
        # The scale of an int32 bias has to stay the product of the input's and the weight's.
        bias = self.bias.rescaled(factors) if self.bias and self.bias.stored.dtype == np.int32 else self.bias
        return replace(self, weight=weight.rescaled(factors), bias=bias)

    def with_matrix(self, matrix: np.ndarray) -> ModelProto:
        """The graph with this weight, whose last column is the bias if the layer has one."""
        blocks = zip(self.tensors, np.hsplit(matrix, [self.weight.values.shape[1]]), strict=False)
        new = [pair for tensor, values in blocks for pair in ((tensor.origin, tensor.encoded(values)), *tensor.scales)]
        return with_weights(self.proto, new)


def find_last_layer(proto: ModelProto, signature: Signature) -> LastLayer | None:
    """The layer that gives the scores, if its weights are quantised and only simple steps follow it."""
    try:
        return _Parser(proto, signature).last_layer(signature.scores)
    except (_Unsupported, IndexError, ValueError):  # The last two come from nodes with too few or misshapen inputs.
        return None


class _Parser:
    """Walks back from the scores to a layer, and then forwards again to describe what follows it."""

    def __init__(self, proto: ModelProto, signature: Signature) -> None:
        self.proto, self.made_by = proto, producers(proto.graph)
        self.varying = depending_on(proto.graph.node, [entry.name for entry in signature.inputs])
        self.uses, self.stored = use_counts(proto.graph), stored_tensors(proto.graph)

    def last_layer(self, scores: str) -> LastLayer:
        path = [self._producer(scores)]
        while path[0].op_type not in _LAYERS:
            path.insert(0, self._producer(next((name for name in path[0].input if name in self.varying), "")))
        layer, after = self._layer(path), path[3 if path[0].op_type.endswith("Integer") else 1 :]
        for number, node in enumerate(after):
            if node.op_type.removeprefix("QLinear") in ("Softmax", "LogSoftmax", "Sigmoid"):
                if any(later.op_type not in (*_UNCHANGING, "QuantizeLinear") for later in after[number + 1 :]):
                    raise _Unsupported
                break
            self._follow(layer, node)
        return layer

    def _layer(self, path: list[NodeProto]) -> LastLayer:
        node, indices, attributes = path[0], _LAYERS[path[0].op_type], attributes_of(path[0])
        usual = {"alpha": 1, "beta": 1, "group": 1, "transA": 0, "channels_last": 0}
        if any(attributes.get(name, value) != value for name, value in usual.items()):
            raise _Unsupported
        is_transposed = "Conv" not in node.op_type and not attributes.get("transB")
        zero_point = self._input(node, indices.zero_point)
        if node.op_type.endswith("Integer"):  # It is followed by a cast, and a product with both scales.
            if [later.op_type for later in path[1:3]] != ["Cast", "Mul"]:
                raise _Unsupported
            product = self._producer(path[2].input[1])
            scales = self._scale(product, int(product.input[0] in self.varying))
        else:
            scales = () if indices.scale is None else self._scale(node, indices.scale)
        scale = scales[0][1] if scales else None
        weight = self._tensor(node, indices.weight, is_transposed, scale, zero_point, int(is_transposed), scales)
        if not weight.step.all():
            raise _Unsupported
        layer = LastLayer(self.proto, node, weight)
        if indices.bias is not None and any(node.input[indices.bias : indices.bias + 1]):
            bias_scale = None if indices.output_scale is None else self._constant(node.input[1]) * weight.step[:, 0]
            self._add_bias(layer, node, indices.bias, bias_scale)
        if indices.output_scale is not None and any(node.input[indices.output_scale :]):
            self._round(layer, node, indices.output_scale)
        return layer

    def _follow(self, layer: LastLayer, node: NodeProto) -> None:
        """Take account of one node between the layer and its logits."""
        index = int(node.input[0] in self.varying)
        match node.op_type:
            case "QuantizeLinear":
                self._round(layer, node, 1)
            case "Relu":
                layer.low = layer.low.clip(min=0)
            case "GlobalAveragePool" | "QLinearGlobalAveragePool" | "ReduceMean" if "Conv" in layer.node.op_type:
                layer.pooled_range = float(layer.low.max()), float(layer.high.min())
                layer.step = 0.0
                if node.op_type.startswith("QLinear"):
                    self._round(layer, node, 3)
            case "Add":
                self._add_bias(layer, node, index)
            case "QLinearAdd":
                self._add_bias(layer, node, 3 * index, *(self._input(node, 3 * index + each) for each in (1, 2)))
                self._round(layer, node, 6)
            case "Mul" | "Div" if index == 1 or node.op_type == "Mul":
                factor = self._tensor(node, index).values[:, 0] ** (1 if node.op_type == "Mul" else -1)
                ends = layer.low * factor, layer.high * factor
                layer.low, layer.high = np.minimum(*ends), np.maximum(*ends)
                layer.gain, layer.offset = layer.gain * factor, layer.offset * factor
                layer.step *= float(np.abs(factor).max())
            case other if other not in _UNCHANGING:
                raise _Unsupported

    def _add_bias(self, layer: LastLayer, node: NodeProto, index: int, *scale_and_zero_point: Any) -> None:
        bias = self._tensor(node, index, None, *scale_and_zero_point)
        shift = bias.values[:, 0]
        layer.low, layer.high = layer.low + shift, layer.high + shift
        is_own = len(shift) == len(layer.weight.values) and (layer.gain == 1).all() and layer.pooled_range is None
        if layer.bias is None and is_own:
            layer.bias = bias
        else:
            layer.offset = layer.offset + shift

    def _round(self, layer: LastLayer, node: NodeProto, index: int) -> None:
        """Take account of a quantisation, whose scale is this input of the node and whose zero point is the next."""
        scale, given = self._constant(node.input[index]).astype(float).ravel(), self._input(node, index + 1)
        zero_point = np.zeros(1, np.uint8) if given is None else given.ravel()
        limits = np.iinfo(zero_point.dtype)
        low, high = ((end - zero_point.astype(float)) * scale for end in (limits.min, limits.max))
        if not (np.array_equal(low, layer.low) and np.array_equal(high, layer.high)):  # as after a reshape
            layer.step += float(scale.max())
        layer.low, layer.high = np.maximum(layer.low, low), np.minimum(layer.high, high)

    def _tensor(
        self,
        node: NodeProto,
        index: int,
        is_transposed: bool | None = None,
        scale: np.ndarray | None = None,
        zero_point: np.ndarray | None = None,
        axis: int = 0,
        scales: _Scales = (),
    ) -> StoredTensor:
        """The constant behind an input of a node, through any dequantisation. Only a weight has `is_transposed`."""
        name = node.input[index]
        if (source := self.made_by.get(name)) is not None and source.op_type != "Constant":
            attributes = attributes_of(source)
            if self.uses[name] > 1 or attributes.get("block_size") or attributes.get("perm", [1, 0]) != [1, 0]:
                raise _Unsupported
            if source.op_type == "DequantizeLinear":
                scale, zero_point, axis = self._input(source, 1), self._input(source, 2), attributes.get("axis", 1)
            elif source.op_type == "Transpose" and is_transposed is not None:
                is_transposed = not is_transposed
            elif source.op_type not in ("QuantizeLinear", "Identity", *(RESHAPES if is_transposed is None else ())):
                raise _Unsupported
            if source.op_type == "QuantizeLinear" and source.input[1] == node.input[1]:
                scales = ((replace(scales[0][0], readers=2), scales[0][1]),)
            elif source.op_type in ("QuantizeLinear", "DequantizeLinear"):
                scales += self._scale(source, 1)
            return self._tensor(source, 0, is_transposed, scale, zero_point, axis, scales)
        stored = self._constant(name)
        is_weight = is_transposed is not None
        rows = stored.shape[int(is_transposed)] if is_transposed is not None else stored.size

        def as_matrix(array: np.ndarray | float) -> np.ndarray:
            array = np.asarray(array, dtype=float)
            if array.size > 1 and array.shape != stored.shape:
                array = array.reshape([-1 if each == axis % stored.ndim else 1 for each in range(stored.ndim)])
            array = np.broadcast_to(array.item() if array.size == 1 else array, stored.shape)
            return (array.T if is_transposed else array).reshape(rows, -1)

        origin, values = Origin(node.output[0], index), as_matrix(stored)
        zero = as_matrix(0 if zero_point is None else zero_point)
        if scale is None:
            return StoredTensor(
                origin, stored, values, zero, zero - np.inf, zero + np.inf, zero, bool(is_transposed), ()
            )
        step, kind = as_matrix(scale), stored.dtype if zero_point is None else zero_point.dtype
        low, high = np.iinfo(kind).min, np.iinfo(kind).max
        if stored.dtype.kind == "f":  # The graph quantises it, as exports of quantisation-aware training do.
            values = (np.round(values / step) + zero).clip(low, high)
        if kind.itemsize == 1 and is_weight and low // 2 <= values.min() and values.max() <= (high + 1) // 2:
            low, high = low // 2, (high + 1) // 2  # Seven bits keep processors without VNNI from overflowing.
        low, values, high = ((each - zero) * step for each in (low, values, high))
        return StoredTensor(origin, stored, values, step, low, high, zero, bool(is_transposed), scales)

    def _scale(self, node: NodeProto, index: int) -> _Scales:
        return ((Origin(node.output[0], index), self._constant(node.input[index])),)

    def _producer(self, name: str) -> NodeProto:
        if name not in self.made_by:
            raise _Unsupported
        return self.made_by[name]

    def _input(self, node: NodeProto, index: int | None) -> np.ndarray | None:
        """The constant that is an optional input of a node."""
        return self._constant(node.input[index]) if index is not None and any(node.input[index : index + 1]) else None

    def _constant(self, name: str) -> np.ndarray:
        if (tensor := self.stored.get(before(self.made_by, name, ("Identity", "Cast")))) is None:
            raise _Unsupported
        return numpy_helper.to_array(tensor)
