"""Express a step's scores as a function of the inputs of its last linear layer, one row at a time.

This serves batches that cannot be cut into samples, such as graphs. Each row of the scores then counts as a sample,
and the matching row of the layer's input stands in for the sample's input. A graph convolution, or pooling, mixes the
rows after the layer. Since A(XW) = (AX)W for a linear mixing A, the mixing is then applied to the layer's input.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from ...errors import RepairError
from .output_adapter import is_close, probe_rows
from .trace.dataflow import Node, Value
from .trace.replay import Replay
from .trace.tracer import Scope

_PRODUCTS = ("linear", "matmul", "mm", "addmm")
_CONVOLUTIONS = ("conv1d", "conv2d", "conv3d")
_NO_LAST_LAYER = (
    "The validation batch cannot be cut into independent samples, so only a last linear layer can be repaired. But "
    "{cause}. End the model in a linear layer of its own, after any attention or max pooling."
)


@dataclass(frozen=True, eq=False)
class LastLayerProgram(Replay):
    """Applies the layer to its first input, and then the rest of the step, which treats each row by itself."""

    layer: Replay
    layer_name: str
    """The module whose parameters the program reads, or its weight if that is all that can change."""
    mixes_rows: bool
    """If so, the second input holds what is added to the layer's output, such as a bias or a residual connection."""

    @property
    def call_sequence(self) -> tuple[object, ...]:
        return *super().call_sequence, self.layer.call_sequence, self.layer_name, self.mixes_rows

    def run(self, model: nn.Module, inputs: Sequence[Tensor]) -> list[Tensor]:
        output, others = self.layer.run(model, [inputs[0].clone()])[0], inputs[1:]
        if self.mixes_rows:
            output, others = output.reshape(others[0].shape) + others[0], others[1:]
        return super().run(model, [output, *(tensor.clone() for tensor in others)])

    @classmethod
    def find(cls, scores: Value, scope: Scope, *, mixes_rows: bool = False) -> tuple[Self, tuple[Tensor, ...]]:
        """The program and its inputs for a fully traced step. `mixes_rows` says that an earlier batch did."""
        graph = _ScoreSubgraph(scores, scope, _linear_operands)
        if not mixes_rows and (found := cls._without_mixing(graph)) is not None:
            return found
        for value in reversed(graph.values) if graph.calls[0][0].name in _PRODUCTS else ():
            if (rest := graph.row_wise_from(value)) is not None and (mixed := graph.mixed_features(value)) is not None:
                layer, name = graph.layer(with_bias=False)
                offset = value.tensor - layer.run(scope.model, [mixed])[0].reshape(value.live.shape)
                return cls(rest[0].instructions, rest[0].outputs, layer, name, True), (mixed, offset, *rest[1])
        # Attention makes the scores nonlinear in the weight. A bias that is added after it can still be repaired.
        has_bias = any(value.node and _bias_operands(value.node) for value in graph.values)
        if has_bias and (found := cls._without_mixing(_ScoreSubgraph(scores, scope, _bias_operands))) is not None:
            return found
        cause = f"the rows are combined in a nonlinear way after '{graph.layer(with_bias=True)[1]}'"
        raise RepairError(_NO_LAST_LAYER.format(cause=cause))

    @classmethod
    def _without_mixing(cls, graph: "_ScoreSubgraph") -> tuple[Self, tuple[Tensor, ...]] | None:
        (call, features), *others = graph.calls
        if others or features.live.shape[:1] != call.values[0].live.shape[:1]:
            return None
        if (rest := graph.row_wise_from(call.values[0])) is None:
            return None
        program = cls(rest[0].instructions, rest[0].outputs, *graph.layer(with_bias=True), False)
        return program, (features.tensor, *rest[1])


class _ScoreSubgraph:
    """The subgraph of a trace from the calls of the last linear layer to the scores."""

    def __init__(self, scores: Value, scope: Scope, operands: Callable[[Node], tuple[Value, Value] | None]) -> None:
        self._scores, self._scope, lineage = scores, scope, scores.lineage()
        self._count = len(scores.live) if scores.live.ndim else 1
        products = [(value.node, *pair) for value in lineage if value.node and (pair := operands(value.node))]
        if not products:
            raise RepairError(_NO_LAST_LAYER.format(cause="the scores come from no linear layer"))
        self._weight = _parameters(products[-1][2])
        self.calls = [(node, features) for node, features, weight in products if _parameters(weight) == self._weight]
        """Each call of the layer, with its input. A step may run the model on a batch in several chunks."""
        self._outputs = [node.values[0] for node, _ in self.calls]
        after = dict.fromkeys(self._outputs)
        self.values = [value for value in lineage if _extends(after, value)]
        """The values that depend on the layer's outputs, the oldest first."""
        self._after = set(after)
        side_inputs = {source for value in self.values if value.node for source in value.node.sources} - self._after
        reaches_input = any(self._weight & _parameters(value) for value in side_inputs if value.from_data)
        if reaches_input or any(features in after for _, features in self.calls):
            name = self.layer(with_bias=False)[1]
            raise RepairError(_NO_LAST_LAYER.format(cause=f"'{name}' is also used earlier in the model"))

    def layer(self, *, with_bias: bool) -> tuple[Replay, str]:
        """The layer as a program, and its name. Without the bias, that is a constant."""
        call, features = self.calls[0]
        operands = [source for source in call.sources if source is not features and not source.from_data]
        free = set().union(*map(_parameters, operands)) if with_bias else self._weight
        program, _ = Replay.cut(
            call.values[:1], None, self._scope, given=[features], is_constant=lambda v: free.isdisjoint(_parameters(v))
        )
        weight = min(self._scope.tensor_names[key] for key in self._weight)
        module = weight.partition(".parametrizations.")[0] if len(self._weight) > 1 else weight.rpartition(".")[0]
        is_whole = {id(parameter) for parameter in self._scope.model.get_submodule(module).parameters()} == free
        return program, module if is_whole and module else weight

    def row_wise_from(self, start: Value) -> tuple[Replay, list[Tensor]] | None:
        """The program from `start` to the scores and its other inputs, if it gives each row from that row alone."""
        scores, count = self._scores, self._count
        if start.live.shape[:1] != (count,) or not self._is_only_path(start):
            return None
        program, others = Replay.cut(
            [scores],
            count,
            self._scope,
            lambda value: value not in self._after and value.from_data and value.live.shape[:1] == (count,),
            given=[start],
            is_constant=lambda value: value not in self._after and bool(value.from_data or value.weights),
        )
        inputs, rows = [value.tensor for value in others], probe_rows(count)
        try:
            output = program.run(self._scope.model, [tensor[rows] for tensor in (start.tensor, *inputs)])[0]
        except (RuntimeError, IndexError, ValueError):
            return None
        return (program, inputs) if is_close(output, torch.atleast_1d(scores.tensor)[rows]) else None

    def mixed_features(self, end: Value) -> Tensor | None:
        """The matrix AX, if `end` is A(XW) plus a term that does not depend on the weight W."""
        outputs, inputs = [value.tensor for value in self._outputs], [value.tensor for _, value in self.calls]
        inputs = [features.to_dense() for features in inputs]
        width, classes = inputs[0].shape[-1], outputs[0].shape[-1]
        if (classes > 1 and end.live.shape[-1] != classes) or not end.live.is_floating_point():
            return None
        program, _ = Replay.cut(
            [end], None, self._scope, given=self._outputs, is_constant=lambda value: value not in self._after
        )

        def mixed(change: Callable[[Tensor], Tensor]) -> Tensor:
            """How `end` changes when the layer's output changes by this function of its input."""
            changed = [output + change(each).to(output) for output, each in zip(outputs, inputs, strict=True)]
            difference = program.run(self._scope.model, changed)[0] - end.tensor
            return difference if difference.ndim > 1 and difference.shape[-1] == classes else difference[..., None]

        # The mixing takes as many columns as the layer has outputs, so the features pass through it in such blocks.
        blocks = [mixed(_columns(start, classes)) for start in range(0, width, classes)]
        features = torch.cat(blocks, -1)[..., :width]
        weight = torch.randn(width, classes, generator=torch.Generator().manual_seed(0), device="cpu").to(features)
        return features if is_close(mixed(lambda each: each.to(weight) @ weight), features @ weight) else None

    def _is_only_path(self, start: Value) -> bool:
        """Whether the layer affects the scores only through this value."""
        reached = dict.fromkeys(output for output in self._outputs if output is not start)
        for value in self.values:
            if value is not start:
                _extends(reached, value)
        return self._scores not in reached


def _extends(reached: dict[Value, None], value: Value) -> bool:
    """Add the value to `reached` if it is computed from one of them, and say whether it is."""
    if value.node is not None and any(source in reached for source in value.node.sources):
        reached[value] = None
    return value in reached


def _bias_operands(node: Node) -> tuple[Value, Value] | None:
    """The input and the bias, if the node adds a parameter to data."""
    if node.name not in ("add", "iadd") or len(node.sources) != 2:
        return None
    features, bias = node.sources
    return (features, bias) if features.from_data and bias.weights and not bias.from_data else None


def _linear_operands(node: Node) -> tuple[Value, Value] | None:
    """The input and the weight, if the node applies a linear layer."""
    if node.name not in _PRODUCTS + _CONVOLUTIONS or len(node.sources) < 2:
        return None
    features, weight = node.sources[1:3] if node.name == "addmm" else node.sources[:2]
    is_weight = weight.weights and not weight.from_data and weight.live.ndim > 1
    return (features, weight) if is_weight and (features.from_data or features.weights) else None


def _parameters(value: Value) -> set[int]:
    """The ids of the parameters that a value is computed from."""
    return {id(source.live) for source in value.lineage() if source.node is None and source.weights}


def _columns(start: int, count: int) -> Callable[[Tensor], Tensor]:
    return lambda matrix: F.pad(block := matrix[..., start : start + count], (0, count - block.shape[-1]))
