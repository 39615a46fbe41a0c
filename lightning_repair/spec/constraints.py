"""Requirements bound to a number of inputs and an output size: linear inequalities `a·y ≤ b` on flat outputs.

Every field has the inputs on its first axis, of length 1 when they all share the value. All are on the CPU.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, fields, replace
from typing import ClassVar, Self

import torch
from torch import Tensor

from .batches import Index
from .grid import Position

ALL = slice(None)


def relative_tolerance(dtype: torch.dtype) -> float:
    """The share of an output's size by which a constraint may be missed when the model runs in `dtype`."""
    return {torch.float64: 1e-8, torch.float32: 1e-5}.get(dtype) or 2 * torch.finfo(dtype).eps


def _pick(values: Tensor, index: Index) -> Tensor:
    return values if len(values) == 1 else values[index]


def _exact(outputs: Tensor) -> Tensor:
    return outputs.detach().cpu().double()


@dataclass(frozen=True, eq=False)
class Constraints(ABC):
    """Each input has the same number of slots for constraints; an unused slot has an excess of -inf.

    Methods take `(k, outputs)` values and the `index` of the `k` inputs that gave them.
    """

    margin: Tensor | None
    """`(n, 1)` for label requirements, which must also hold strictly with the margin left out."""
    ranks_classes: ClassVar[bool] = False
    """Whether only the differences between outputs matter."""

    @abstractmethod
    def _gap(self, outputs: Tensor) -> Tensor:
        """`a·y - b` for every slot, with the margin left out."""

    @abstractmethod
    def _size(self, outputs: Tensor) -> Tensor:
        """The size of the numbers that each slot compares."""

    @abstractmethod
    def normals(self, index: Tensor, slots: Tensor) -> Tensor:
        """The vectors `a`, one for each pair of an input and a slot."""

    @property
    def allowed(self) -> Tensor | None:
        """The `(n, outputs)` mask of acceptable classes when some input has a choice of them."""
        return None

    @property
    def has_choice(self) -> bool:
        return self.allowed is not None

    def chosen(self, index: Tensor, slots: Tensor) -> Tensor:
        """Which of these slots already rest on a choice among allowed classes."""
        return torch.zeros(len(index), dtype=torch.bool)

    def positions(self, index: Tensor, slots: Tensor) -> list[Position]:
        """The position in its input's output that each of these slots is about, where there are positions."""
        return [()] * len(index)

    def choosing(self, winners: Tensor) -> Self:
        """The stronger, linear requirement that each input's given class is the one that wins."""
        return self

    def take(self, index: Index) -> Self:
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        return replace(self, **{name: _pick(v, index) for name, v in values.items() if isinstance(v, Tensor)})

    def violation(self, outputs: Tensor, index: Index = ALL) -> Tensor:
        """`a·y - b` for every slot, margin included: positive where violated, and inf for a NaN."""
        own, exact = self.take(index), _exact(outputs)
        violation = own._gap(exact) if own.margin is None else own._gap(exact) + own.margin
        return violation.nan_to_num(nan=torch.inf, posinf=torch.inf, neginf=-torch.inf)

    def tolerance(self, outputs: Tensor, index: Index = ALL, dtype: torch.dtype | None = None) -> Tensor:
        """How far each slot may be missed. `dtype` is the served model's, when `outputs` are in another."""
        size = self.take(index)._size(_exact(outputs)).nan_to_num(nan=0.0, posinf=0.0)
        return relative_tolerance(dtype or outputs.dtype) * size

    def right(self, outputs: Tensor, index: Index = ALL, dtype: torch.dtype | None = None) -> Tensor:
        """Which inputs meet the requirement when the margin is ignored."""
        if self.margin is None:
            return ~self.broken(outputs, index, dtype)
        return (self.take(index)._gap(_exact(outputs)) < 0).all(1)

    def broken(self, outputs: Tensor, index: Index = ALL, dtype: torch.dtype | None = None) -> Tensor:
        """Which inputs miss the requirement by more than the tolerance, or fail to win strictly."""
        missed = (self.violation(outputs, index) > self.tolerance(outputs, index, dtype)).any(1)
        return missed if self.margin is None else missed | ~self.right(outputs, index)


@dataclass(frozen=True, eq=False)
class Ranking(Constraints):
    """The best of the `winners` beats each of the `competitors`. Slot `j` is the contest with class `j`."""

    winners: Tensor
    competitors: Tensor
    count: int
    ranks_classes = True

    @property
    def allowed(self) -> Tensor | None:
        return self.winners.expand(self.count, -1) if bool((self.winners.sum(1) > 1).any()) else None

    def take(self, index: Index) -> Self:
        return replace(super().take(index), count=len(torch.empty(self.count, 0)[index]))

    def choosing(self, winners: Tensor) -> Self:
        return replace(self, winners=winners.cpu()[:, None] == torch.arange(self.competitors.shape[1]))

    def normals(self, index: Tensor, slots: Tensor) -> Tensor:
        normals = -_pick(self.winners, index).expand(len(index), -1).double()
        normals[torch.arange(len(index)), slots] = 1.0
        return normals

    def _gap(self, outputs: Tensor) -> Tensor:
        best = torch.where(self.winners, outputs, -torch.inf).amax(1, keepdim=True)
        return torch.where(self.competitors, outputs - best, -torch.inf)

    def _size(self, outputs: Tensor) -> Tensor:
        # Only the two scores in a contest count, so that a masked class at -1e9 widens nothing else.
        best = torch.where(self.winners, outputs, -torch.inf).amax(1, keepdim=True)
        return torch.maximum(outputs.abs(), best.abs())


@dataclass(frozen=True, eq=False)
class Intervals(Constraints):
    """`lower ≤ y ≤ upper`. The first half of the slots are the upper bounds."""

    lower: Tensor
    upper: Tensor
    floor: Tensor
    """The least size of each output, for those pinned to one value, which rounding can never hit exactly."""

    def normals(self, index: Tensor, slots: Tensor) -> Tensor:
        width = self.lower.shape[1]
        normals = torch.zeros(len(index), width, dtype=torch.float64)
        normals[torch.arange(len(index)), slots % width] = 1.0 - 2.0 * (slots >= width).double()
        return normals

    def _gap(self, outputs: Tensor) -> Tensor:
        above = torch.where(self.upper.isfinite(), outputs - self.upper, -torch.inf)
        below = torch.where(self.lower.isfinite(), self.lower - outputs, -torch.inf)
        return torch.cat([above, below], 1)

    def _size(self, outputs: Tensor) -> Tensor:
        return torch.maximum(outputs.abs(), self.floor).repeat(1, 2)


@dataclass(frozen=True, eq=False)
class Inequalities(Constraints):
    """`a @ y ≤ b`, with `a` of shape `(n, slots, outputs)`."""

    a: Tensor
    b: Tensor

    def normals(self, index: Tensor, slots: Tensor) -> Tensor:
        return self.a[0, slots] if len(self.a) == 1 else self.a[index, slots]

    def _gap(self, outputs: Tensor) -> Tensor:
        return (outputs[:, None] @ self.a.mT)[:, 0] - self.b

    def _size(self, outputs: Tensor) -> Tensor:
        return (outputs.abs()[:, None] @ self.a.abs().mT)[:, 0]
