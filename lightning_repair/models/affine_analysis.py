"""Dataflow analysis of one forward pass: which parameters reach the output, in what order, and whether affinely."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any

from torch import Tensor, nn

from ..spec.batches import tensors
from .operators import AFFINE_IN_WEIGHTS
from .weight_sharing import EagerDispatchMode, storage_key


@dataclass(frozen=True)
class _Call:
    """One ATen call, with the position and storage of each argument, and the storage of each result."""

    affine_in: list[set[int]]
    reads: tuple[tuple[int, int], ...]
    writes: tuple[int, ...]


class AffineTrace(EagerDispatchMode):
    """Records the ATen calls of a forward pass. Run the model inside this context, then call `finish`."""

    def __init__(self) -> None:
        super().__init__()
        self._steps: list[_Call] = []
        self._alive: dict[int, Tensor] = {}  # Keeping each tensor alive stops its storage key from being reused.
        self._escaped: set[int] = set()
        self._sources: dict[str, int] = {}
        self.operators: set[str] = set()
        """The full names of the operators that ran."""
        self.bytes = self.largest_bytes = 0

    def __torch_dispatch__(self, func: Any, types: Any, args: Sequence[Any] = (), kwargs: Any = None) -> Any:
        options = kwargs or {}
        result, name = func(*args, **options), func.overloadpacket.__name__.removesuffix("_")
        self.operators.add(str(func))
        read = [(position, t) for position, value in enumerate([*args, *options.values()]) for t in tensors(value)]
        self._alive.update({storage_key(tensor): tensor for _, tensor in read})
        written = tensors(result)
        if not written:  # A value was read into Python, where it may steer the control flow.
            self._escaped.update(storage_key(tensor) for _, tensor in read)
        sizes = [t.numel() * t.element_size() for t in written if storage_key(t) not in self._alive]
        self.bytes, self.largest_bytes = self.bytes + sum(sizes), max([self.largest_bytes, *sizes])
        self._alive.update({storage_key(tensor): tensor for tensor in written})
        affine_in = AFFINE_IN_WEIGHTS.get(name, [])  # An unknown operator counts as nonlinear.
        if name.endswith("batch_norm") and affine_in and args[5]:
            affine_in = [{1, 2}]  # The statistics are those of the input itself, as in instance norm.
        if options.get("rounding_mode") or options.get("reduce") or not all(t.is_floating_point() for t in written):
            affine_in = []
        reads = tuple((position, storage_key(tensor)) for position, tensor in read)
        self._steps.append(_Call(affine_in, reads, tuple(map(storage_key, written))))
        return result

    def finish(self, model: nn.Module, scores: Tensor, output: Tensor) -> None:
        self._sources = {name: storage_key(parameter) for name, parameter in model.named_parameters()}
        self._ends = {True: storage_key(scores), False: storage_key(output)}
        self._alive.clear()

    def parameters_used(self) -> list[str]:
        """The parameters that the output is computed from, in the order of their last use."""
        needed = {self._ends[False]}
        latest_first: dict[int, None] = {}
        for step in reversed(self._steps):
            if needed.intersection(step.writes):
                for _, storage in step.reads:
                    needed.add(storage)
                    latest_first[storage] = None
        rank = {storage: position for position, storage in enumerate(latest_first)}
        return sorted((n for n, s in self._sources.items() if s in rank), key=lambda n: -rank[self._sources[n]])

    def is_affine_in(self, names: Collection[str], *, scores: bool) -> bool:
        """Whether the scores (or the output) are an affine function of these parameters taken together."""
        affine = {self._sources[name]: True for name in names}
        for step in self._steps:
            dependent = [(position, storage) for position, storage in step.reads if storage in affine]
            if dependent:
                is_affine = all(affine[storage] for _, storage in dependent) and any(
                    all(position in group for position, _ in dependent) for group in step.affine_in
                )
                affine.update({storage: is_affine and affine.get(storage, True) for storage in step.writes})
        return affine.get(self._ends[scores], True) and not self._escaped.intersection(affine)
