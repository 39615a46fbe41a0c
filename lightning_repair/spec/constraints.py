"""Constraints: a requirement bound to an output size, as linear inequalities `a·y ≤ b` on the flattened outputs.

Every field has the inputs on its first axis, which has length 1 when they all share the value. All are on the CPU.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, fields, replace
from typing import ClassVar, Self

import torch
from torch import Tensor

from .batches import Index
from .grid import Position

ALL = slice(None)
_MOST_NARROWED = 0.95  # Tightening removes at most this fraction of an interval.


def relative_tolerance(dtype: torch.dtype) -> float:
    """The error that running a model in `dtype` may put in an output, as a fraction of the output's size."""
    return {torch.float64: 1e-8, torch.float32: 1e-5}.get(dtype) or 2 * torch.finfo(dtype).eps


def relative_allowance(dtype: torch.dtype) -> float:
    """The fraction of an output's size by which it may miss an inequality and still pass.

    Half precision gets no more than float32. Its rounding error is over 1%, which would pass 103 ≤ 100.
    """
    return min(relative_tolerance(dtype), relative_tolerance(torch.float32))


def _select(values: Tensor, index: Index) -> Tensor:
    return values if len(values) == 1 else values[index]


def _exact(outputs: Tensor) -> Tensor:
    return outputs.detach().cpu().double()


@dataclass(frozen=True, eq=False)
class Constraints(ABC):
    """Every input has equally many inequalities, which are numbered. An unused one has a residual of -inf.

    Methods take `(k, outputs)` values and the `index` of the `k` inputs that gave them.
    """

    margin: Tensor | None
    """`(n, 1)` for label requirements, which must also hold strictly with the margin left out."""
    ranks_classes: ClassVar[bool] = False
    """Whether only the differences between outputs matter."""

    @abstractmethod
    def _residual(self, outputs: Tensor) -> Tensor:
        """`a·y - b` for every inequality, with the margin left out."""

    @abstractmethod
    def _size(self, outputs: Tensor) -> Tensor:
        """The magnitude of the values that each inequality compares, which sets its tolerance."""

    @abstractmethod
    def normals(self, index: Tensor, numbers: Tensor) -> Tensor:
        """The vectors `a` of these inputs' inequalities with these numbers."""

    @property
    def allowed(self) -> Tensor | None:
        """The `(n, outputs)` mask of acceptable classes when some input has a choice of them."""
        return None

    @property
    def has_choice(self) -> bool:
        return self.allowed is not None

    def chosen(self, index: Tensor, numbers: Tensor) -> Tensor:
        """Which of these inequalities depend on a choice that was made among allowed classes."""
        return torch.zeros(len(index), dtype=torch.bool)

    def positions(self, index: Tensor, numbers: Tensor) -> list[Position]:
        """The position in the output that each of these inequalities is about, where labels have positions."""
        return [()] * len(index)

    def choosing(self, winners: Tensor) -> Self:
        """The stronger, linear requirement that each input's given class is the one that wins."""
        return self

    def without_margin(self) -> Self:
        return self if self.margin is None else replace(self, margin=self.margin.new_zeros(1, 1))

    def take(self, index: Index) -> Self:
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        return replace(self, **{name: _select(v, index) for name, v in values.items() if isinstance(v, Tensor)})

    def tightened(self, by: Tensor, least: float) -> Self:
        """These constraints, made stricter by `(n, 1)` amounts. A label's margin also becomes at least `least`."""
        assert self.margin is not None
        return replace(self, margin=(self.margin + by).clamp(min=least))

    def residuals(self, outputs: Tensor) -> Tensor:
        """`a·y - b` for every inequality, margin included, as a differentiable function of the outputs."""
        residual = self._residual(outputs.cpu().double())
        return residual if self.margin is None else residual + self._each_margin(self.margin)

    def violation(self, outputs: Tensor, index: Index = ALL) -> Tensor:
        """The residuals: positive where violated, and inf for a NaN."""
        residuals = self.take(index).residuals(outputs.detach())
        return residuals.nan_to_num(nan=torch.inf, posinf=torch.inf, neginf=-torch.inf)

    def _each_margin(self, margin: Tensor) -> Tensor:
        return margin

    def tolerance(self, outputs: Tensor, index: Index = ALL, dtype: torch.dtype | None = None) -> Tensor:
        """The rounding error to expect in each inequality. `dtype` is the model's, when `outputs` are in another."""
        size = self.take(index)._size(_exact(outputs)).nan_to_num(nan=0.0, posinf=0.0)
        return relative_tolerance(dtype or outputs.dtype) * size

    def compare(self, outputs: Tensor, dtype: torch.dtype | None = None) -> tuple[Tensor, Tensor, Tensor]:
        """For every inequality: its residual, whether it is violated without the margin, and whether with it."""
        exact = _exact(outputs)
        violation = self.violation(exact)
        missed = violation > self._allowance(exact, dtype or outputs.dtype).nan_to_num(nan=0.0, posinf=0.0)
        wrong = missed if self.margin is None else ~(self._residual(exact) < 0)
        return violation, wrong, missed | wrong

    def right(self, outputs: Tensor, index: Index = ALL, dtype: torch.dtype | None = None) -> Tensor:
        """Which inputs meet the requirement when the margin is ignored."""
        return ~self.take(index).compare(outputs, dtype)[1].any(1)

    def broken(self, outputs: Tensor, index: Index = ALL, dtype: torch.dtype | None = None) -> Tensor:
        """Which inputs miss the requirement by more than is allowed, or fail to win strictly."""
        return self.take(index).compare(outputs, dtype)[2].any(1)

    def _allowance(self, outputs: Tensor, dtype: torch.dtype) -> Tensor:
        """By how much each inequality may be violated and still pass."""
        return relative_allowance(dtype) * self._size(outputs)


@dataclass(frozen=True, eq=False)
class Ranking(Constraints):
    """The best of the `winners` beats each of the `competitors`. Inequality `j` is the logit margin over class `j`."""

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

    def normals(self, index: Tensor, numbers: Tensor) -> Tensor:
        normals = -_select(self.winners, index).expand(len(index), -1).double()
        normals[torch.arange(len(index)), numbers] = 1.0
        return normals

    def _residual(self, outputs: Tensor) -> Tensor:
        best = torch.where(self.winners, outputs, -torch.inf).amax(1, keepdim=True)
        return torch.where(self.competitors, outputs - best, -torch.inf)

    def _size(self, outputs: Tensor) -> Tensor:
        # Only the two scores that are compared count, so that a class masked to -1e9 widens no other tolerance.
        best = torch.where(self.winners, outputs, -torch.inf).amax(1, keepdim=True)
        return torch.maximum(outputs.abs(), best.abs())


@dataclass(frozen=True, eq=False)
class Intervals(Constraints):
    """`lower ≤ y ≤ upper`. The first half of the inequalities are the upper bounds."""

    lower: Tensor
    upper: Tensor
    floor: Tensor
    """For an output that is pinned to one value, the least size that its tolerance is taken of. Otherwise zero."""

    def tightened(self, by: Tensor, least: float) -> Self:
        if self.margin is not None:
            return super().tightened(by, least)
        by = by.minimum((self.upper - self.lower) * _MOST_NARROWED / 2)
        return replace(self, lower=self.lower + by, upper=self.upper - by)

    def normals(self, index: Tensor, numbers: Tensor) -> Tensor:
        width = self.lower.shape[1]
        normals = torch.zeros(len(index), width, dtype=torch.float64)
        normals[torch.arange(len(index)), numbers % width] = 1.0 - 2.0 * (numbers >= width).double()
        return normals

    def _residual(self, outputs: Tensor) -> Tensor:
        above = torch.where(self.upper.isfinite(), outputs - self.upper, -torch.inf)
        below = torch.where(self.lower.isfinite(), self.lower - outputs, -torch.inf)
        return torch.cat([above, below], 1)

    def _size(self, outputs: Tensor) -> Tensor:
        return torch.maximum(outputs.abs(), self.floor).repeat(1, 2)

    def _allowance(self, outputs: Tensor, dtype: torch.dtype) -> Tensor:
        # The format may have no number equal to a pinned value. The nearest one is within half of its spacing there.
        numbers, size = torch.finfo(dtype), outputs.abs().minimum(self.lower.abs())
        spacing = numbers.eps * 2.0 ** size.clamp(min=numbers.tiny).log2().floor()
        return super()._allowance(outputs, dtype).maximum(((self.floor > 0) * spacing / 2).repeat(1, 2))


@dataclass(frozen=True, eq=False)
class Inequalities(Constraints):
    """`a @ y ≤ b`, with `a` of shape `(n, numbers, outputs)`."""

    a: Tensor
    b: Tensor

    def tightened(self, by: Tensor, least: float) -> Self:
        return replace(self, b=self.b - by) if self.margin is None else super().tightened(by, least)

    def normals(self, index: Tensor, numbers: Tensor) -> Tensor:
        return self.a[0, numbers] if len(self.a) == 1 else self.a[index, numbers]

    def _residual(self, outputs: Tensor) -> Tensor:
        return (outputs[:, None] @ self.a.mT)[:, 0] - self.b

    def _size(self, outputs: Tensor) -> Tensor:
        return (outputs.abs()[:, None] @ self.a.abs().mT)[:, 0]


@dataclass(frozen=True, eq=False)
class LogOdds(Inequalities):
    """The difference between the scores of two classes is on one side of a threshold."""

    ranks_classes = True
