"""The part of a validation step that leads from its inputs to its scores, in a form that runs on a copy."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor, nn
from torch.utils import _pytree as pytree

from ...errors import RepairError
from .dataflow import Node, Path, Value, named_tensors
from .tracer import Scope

NOT_INDEPENDENT = (
    "The rows of this validation batch are not independent samples, as in a graph batch or one that is not batch "
    "first: the scores depend on a tensor of shape {shape}, which has no row for each of {count} samples. "
    "Only independent samples can be split, repaired and counted."
)

_RESHAPING = ("view", "reshape", "split")
_SIZED = ("expand", "repeat", "arange", "zeros", "ones", "full", "empty", "new_zeros", "new_ones", "new_full")


@dataclass(frozen=True)
class _ResultRef:
    """A result of an earlier instruction. The inputs count as the result of number 0."""

    instruction: int
    path: Path


@dataclass(frozen=True)
class _Weight:
    name: str


@dataclass(frozen=True)
class _Size:
    """A size that grows with the batch."""

    per_sample: int


class _Instruction(NamedTuple):
    function: Callable[..., Any] | str
    """A torch function, or the name of a module."""
    leaves: list[Any]
    structure: pytree.TreeSpec
    writes_first: bool


@dataclass(frozen=True, eq=False)
class Replay:
    instructions: tuple[_Instruction, ...]
    output: _ResultRef

    @classmethod
    def cut(
        cls, scores: Value, count: int, scope: Scope, batch: Collection[int], *, labels: Value | None
    ) -> tuple[Self, list[Value]]:
        """The program, and its inputs: the last values on the way that have a row for each sample and no weights.

        So whatever the step does to prepare a batch counts as done. `batch` has the ids of the batch's tensors.
        Given `labels`, modules are called whole, with None for those; otherwise their insides are repeated.
        """
        lineage = scores.lineage()
        slots: dict[Value, Any] = dict.fromkeys(() if labels is None else set(labels.lineage()) - set(lineage))
        inputs: list[Value] = []
        makers: dict[Value, tuple[Node, Path]] = {}
        waiting, first_use = [scores], min(value.time for value in lineage if value.weights and value.node)
        while waiting:
            value = waiting.pop(0)
            if value in slots:
                continue
            slots[value], is_data = None, value.from_data and not value.weights
            if is_data and value.live.shape[:1] == (count,):
                _check_origin(value, first_use, batch)
                inputs.append(value)
            elif value.node is not None:
                makers[value] = (labels and value.returned_by) or (value.node, value.path)
                waiting += [leaf for leaf in makers[value][0].leaves if isinstance(leaf, Value)]
            elif id(value.live) in batch:
                raise RepairError(NOT_INDEPENDENT.format(shape=tuple(value.live.shape), count=count))
            elif id(value.live) in scope.tensor_names:
                slots[value] = _Weight(scope.tensor_names[id(value.live)])
            else:
                with torch.inference_mode(False):
                    slots[value] = value.tensor.detach().clone()
        inputs.sort(key=lambda value: value.lineage()[0].time)
        order = sorted({node for node, _ in makers.values()}, key=lambda node: node.time)
        slots |= {value: _ResultRef(order.index(node) + 1, path) for value, (node, path) in makers.items()}
        slots |= {value: _ResultRef(0, (place,)) for place, value in enumerate(inputs)}
        return cls(tuple(_instruction(node, slots, count, scope) for node in order), slots[scores]), inputs

    @property
    def outline(self) -> tuple[Any, ...]:
        """The modules and functions that it calls."""
        return *(instruction.function for instruction in self.instructions), self.output

    @property
    def modules(self) -> list[str]:
        return [instruction.function for instruction in self.instructions if isinstance(instruction.function, str)]

    @property
    def only_regroups(self) -> bool:
        """Whether it does no more than run `forward` on the batch, or on pieces of it."""
        names = (getattr(step.function, "__name__", step.function) for step in self.instructions)
        return all(name in ("", "cat", "split", "chunk", "__getitem__") for name in names)

    def does_as(self, other: Self, count: int) -> bool:
        """Whether both make the same calls for a batch of this size."""
        ours, theirs = (
            [_sized(leaf, count) for step in program.instructions for leaf in step.leaves] for program in (self, other)
        )
        return self.outline == other.outline and len(ours) == len(theirs) and all(map(_equal, ours, theirs))

    def run(self, model: nn.Module, forward: Callable[..., Any], inputs: Sequence[Tensor]) -> Tensor:
        """`forward` is the model's own, unbound."""
        results = [named_tensors(tuple(inputs))]

        def given(leaf: Any) -> Any:
            if isinstance(leaf, _ResultRef):
                return results[leaf.instruction][leaf.path]
            if isinstance(leaf, _Weight):
                owner, _, name = leaf.name.rpartition(".")
                return getattr(model.get_submodule(owner), name)
            return leaf.to(inputs[0].device) if isinstance(leaf, Tensor) else _sized(leaf, len(inputs[0]))

        for function, leaves, structure, writes_first in self.instructions:
            args, kwargs = pytree.tree_unflatten(map(given, leaves), structure)
            if function == "":
                result = forward(model, *args, **kwargs)
            else:
                result = (model.get_submodule(function) if isinstance(function, str) else function)(*args, **kwargs)
            results.append(named_tensors(args[0] if writes_first else result))
        return given(self.output)


def _instruction(node: Node, slots: dict[Value, Any], count: int, scope: Scope) -> _Instruction:
    function, structure = node.function, node.structure
    leaves = [slots[leaf] if isinstance(leaf, Value) else leaf for leaf in node.leaves]
    if node.name == "module":
        if function not in scope.module_names:
            raise RepairError(
                f"validation_step passes the output of the part named by submodule= through a {type(function).__name__}"
                " outside it, and judges that. Leave submodule out, and name a layer."
            )
        function = scope.module_names[function]
    elif node.name in _SIZED or (node.name in _RESHAPING and node.sources[0].from_data):
        arguments = pytree.tree_map_only(torch.Size, tuple, pytree.tree_unflatten(leaves, structure))
        leaves, structure = pytree.tree_flatten(arguments)
        first = next((place for place, leaf in enumerate(leaves) if type(leaf) is int and leaf), None)
        if first is not None and leaves[first] > 0 and leaves[first] % count == 0:
            leaves[first] = _Size(leaves[first] // count)
    return _Instruction(function, leaves, structure, node.name == "setitem")


def _check_origin(value: Value, first_use: int, batch: Collection[int]) -> None:
    """A tensor that turns up from nowhere once the model has run may be the model's own, left by a hook."""
    start = value.lineage()[0]
    if start.node is None and start.time > first_use and id(start.live) not in batch:
        raise RepairError(
            f"The scores that validation_step judges depend on a tensor of shape {tuple(start.live.shape)} that is "
            "neither in the batch nor returned by a module. Compute the scores in forward."
        )


def _sized(leaf: Any, count: int) -> Any:
    return leaf.per_sample * count if isinstance(leaf, _Size) else leaf


def _equal(first: Any, second: Any) -> bool:
    if isinstance(first, Tensor) and isinstance(second, Tensor):
        return torch.equal(first, second)
    return first is second or repr(first) == repr(second)
