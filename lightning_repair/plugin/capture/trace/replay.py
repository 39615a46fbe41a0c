"""Backward program slicing of a trace: the calls that lead to some of its values, as a program that runs on a copy."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor, nn
from torch.utils import _pytree as pytree

from ....errors import RepairError
from .dataflow import KeyPath, Node, Value, named_tensors
from .tracer import Scope

_RESHAPING = ("view", "reshape", "split")
_SIZED = ("expand", "repeat", "arange", "zeros", "ones", "full", "empty", "new_zeros", "new_ones", "new_full")


@dataclass(frozen=True)
class _ResultRef:
    """A result of an earlier instruction. The inputs count as the result of number 0."""

    instruction: int
    path: KeyPath


@dataclass(frozen=True)
class _WeightRef:
    """A parameter or buffer of the model that the program runs on."""

    name: str


@dataclass(frozen=True)
class _BatchSize:
    """A size that grows with the batch."""

    per_sample: int


class _Instruction(NamedTuple):
    function: Callable[..., Any] | str
    """A torch function, or the name of a module."""
    leaves: list[Any]
    structure: pytree.TreeSpec
    writes_first: bool

    @property
    def name(self) -> object:
        return getattr(self.function, "__name__", self.function)


@dataclass(frozen=True, eq=False)
class Replay:
    """A straight-line program of torch functions and module calls, which names modules and weights by their paths."""

    instructions: tuple[_Instruction, ...]
    outputs: tuple[_ResultRef, ...]

    @classmethod
    def cut(
        cls,
        outputs: Sequence[Value],
        count: int | None,
        scope: Scope,
        is_input: Callable[[Value], bool] = lambda value: False,
        *,
        given: Sequence[Value] = (),
        is_constant: Callable[[Value], bool] = lambda value: False,
        labels: Value | None = None,
    ) -> tuple[Self, list[Value]]:
        """The program that computes `outputs` for a batch of `count` samples, and the inputs that it was cut at.

        The program takes the `given` values first, and then those inputs. With `labels`, modules are called whole,
        with None in place of the labels. Otherwise the calls that were traced inside them are repeated. Without a
        `count`, sizes stay as they were traced.
        """
        omitted = set() if labels is None else set(labels.lineage()).difference(*(each.lineage() for each in outputs))
        refs: dict[Value, Any] = dict.fromkeys([*given, *omitted])
        inputs: list[Value] = []
        makers: dict[Value, tuple[Node, KeyPath]] = {}
        waiting = list(outputs)
        while waiting:
            value = waiting.pop(0)
            if value in refs:
                continue
            refs[value] = None
            if is_input(value):
                inputs.append(value)
            elif value.node is not None and not is_constant(value):
                makers[value] = (labels and value.returned_by) or (value.node, value.path)
                waiting += [leaf for leaf in makers[value][0].leaves if isinstance(leaf, Value)]
            elif id(value.live) in scope.tensor_names and not is_constant(value):
                refs[value] = _WeightRef(scope.tensor_names[id(value.live)])
            else:
                with torch.inference_mode(False):
                    refs[value] = value.tensor.detach().clone()
        inputs.sort(key=lambda value: value.lineage()[0].time)
        order = sorted({node for node, _ in makers.values()}, key=lambda node: node.time)
        refs |= {value: _ResultRef(order.index(node) + 1, path) for value, (node, path) in makers.items()}
        refs |= {value: _ResultRef(0, (position,)) for position, value in enumerate([*given, *inputs])}
        instructions = tuple(_instruction(node, refs, count, scope) for node in order)
        return cls(instructions, tuple(refs[output] for output in outputs)), inputs

    @property
    def signature(self) -> str:
        """Its calls and their arguments, without the tensors and the devices."""
        kept = _ResultRef | _WeightRef | _BatchSize | int | float | slice
        return repr([(step.name, [x for x in step.leaves if isinstance(x, kept)]) for step in self.instructions])

    @property
    def call_sequence(self) -> tuple[Any, ...]:
        """The modules and functions that it calls."""
        return *(instruction.function for instruction in self.instructions), self.outputs

    @property
    def modules(self) -> list[str]:
        return [instruction.function for instruction in self.instructions if isinstance(instruction.function, str)]

    @property
    def only_regroups(self) -> bool:
        """Whether it does no more than call `forward` on the batch, or on chunks of it."""
        return all(step.name in ("", "cat", "split", "chunk", "__getitem__") for step in self.instructions)

    def makes_same_calls(self, other: Self, count: int) -> bool:
        """Whether both make the same calls for a batch of this size."""
        ours, theirs = (
            [_sized(leaf, count) for step in program.instructions for leaf in step.leaves] for program in (self, other)
        )
        return self.call_sequence == other.call_sequence and len(ours) == len(theirs) and all(map(_equal, ours, theirs))

    def run(self, model: nn.Module, inputs: Sequence[Tensor]) -> list[Tensor]:
        """The outputs. If an `OutputAdapter` has wrapped `model`, this calls the user's own `forward`."""
        forward = vars(type(model)).get("_unwrapped", type(model)).forward
        results = [named_tensors(tuple(inputs))]

        def given(leaf: Any) -> Any:
            if isinstance(leaf, _ResultRef):
                return results[leaf.instruction][leaf.path]
            if isinstance(leaf, _WeightRef):
                path, _, name = leaf.name.rpartition(".")
                return getattr(model.get_submodule(path), name)
            if isinstance(leaf, Tensor):  # This is a copy, since an instruction may write to it.
                return leaf.to(inputs[0].device, copy=True)
            return inputs[0].device if isinstance(leaf, torch.device) else _sized(leaf, len(inputs[0]))

        for function, leaves, structure, writes_first in self.instructions:
            args, kwargs = pytree.tree_unflatten(map(given, leaves), structure)
            if function == "":
                result = forward(model, *args, **kwargs)
            else:
                result = (model.get_submodule(function) if isinstance(function, str) else function)(*args, **kwargs)
            results.append(named_tensors(args[0] if writes_first else result))
        return [given(output) for output in self.outputs]


def _instruction(node: Node, refs: dict[Value, Any], count: int | None, scope: Scope) -> _Instruction:
    function, structure = node.function, node.structure
    leaves = [refs[leaf] if isinstance(leaf, Value) else leaf for leaf in node.leaves]
    if node.name == "module":
        if function not in scope.module_names:
            raise RepairError(
                f"validation_step passes the output of RepairCallback's submodule= through a {type(function).__name__}"
                " outside it, and evaluates that. Leave submodule out, and name a layer."
            )
        function = scope.module_names[function]
    elif node.name in ("detach", "data"):  # A replay must pass gradients on.
        function = Tensor.clone
    elif count and (node.name in _SIZED or (node.name in _RESHAPING and node.sources[0].from_data)):
        arguments = pytree.tree_map_only(torch.Size, tuple, pytree.tree_unflatten(leaves, structure))
        leaves, structure = pytree.tree_flatten(arguments)
        first = next((position for position, leaf in enumerate(leaves) if type(leaf) is int and leaf), None)
        if first is not None and leaves[first] > 0 and leaves[first] % count == 0:
            leaves[first] = _BatchSize(leaves[first] // count)
    return _Instruction(function, leaves, structure, node.name == "setitem")


def _sized(leaf: Any, count: int) -> Any:
    return leaf.per_sample * count if isinstance(leaf, _BatchSize) else leaf


def _equal(first: Any, second: Any) -> bool:
    if isinstance(first, Tensor) and isinstance(second, Tensor):
        return torch.equal(first, second)
    return first is second or repr(first) == repr(second)
