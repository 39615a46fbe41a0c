"""The steps of a traced program: affine maps and activations. Values are flat, as `(..., width)`."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional as F

from .recorder import AtenNode


@dataclass(frozen=True, eq=False)
class Step(ABC):
    operands: tuple[Any, ...]
    """Positions of earlier steps, and nodes that do not depend on the input."""
    width: int

    @abstractmethod
    def value(self, operands: Sequence[Tensor]) -> Tensor:
        """What the model computes here."""

    @property
    def competitor_count(self) -> int:
        """How many values each unit takes the maximum of."""
        return 1


@dataclass(frozen=True, eq=False)
class Affine(Step):
    function: Callable[..., Tensor]
    """Takes `(batch, width)` for each operand that is a step."""
    node: AtenNode | None = None
    """The recorded operator, unless the step is a part of another's lowering."""

    def value(self, operands: Sequence[Tensor]) -> Tensor:
        pairs = [(operand, isinstance(key, int)) for key, operand in zip(self.operands, operands, strict=True)]
        leading = next(operand.shape[:-1] for operand, is_step in pairs if is_step)
        result = self.function(*(operand.flatten(0, -2) if is_step else operand for operand, is_step in pairs))
        return result.reshape(*leading, self.width)


@dataclass(frozen=True, eq=False)
class SmoothActivation(Step):
    """A sigmoid or tanh, which can be bounded but has no linear regions."""

    name: str

    def value(self, operands: Sequence[Tensor]) -> Tensor:
        return getattr(torch, self.name)(operands[0])


class PiecewiseLinear(Step):
    """A step that is affine once its pattern is fixed. Tolerances have one entry for each neuron."""

    @abstractmethod
    def competitors(self, operands: Sequence[Tensor]) -> Tensor:
        """The `(..., width, k)` values that decide the pattern: by their argmax, or for `k = 1` by their sign."""

    @abstractmethod
    def pattern(self, operands: Sequence[Tensor], tolerance: Tensor | float) -> Tensor:
        """The pattern that forward-mode autodiff takes, with values within `tolerance` counted as equal."""

    def any_pattern(self, operands: Sequence[Tensor], tolerance: Tensor) -> Tensor:
        """A pattern that gives the right value, whichever way it settles ties."""
        return self.pattern(operands, tolerance)

    @abstractmethod
    def ties(self, operands: Sequence[Tensor], tolerance: Tensor) -> Tensor:
        """On how many boundaries each neuron lies."""

    @abstractmethod
    def under(self, operands: Sequence[Tensor], pattern: Tensor) -> Tensor:
        """The value under a given pattern."""

    @abstractmethod
    def size(self, operands: Sequence[Tensor]) -> Tensor:
        """The size of the numbers that each neuron compares."""


@dataclass(frozen=True, eq=False)
class TwoSlope(PiecewiseLinear):
    """`slope·x + (1 - slope)·other`, where the slope is `below`, `on` or `above` as `x` compares with `other`.

    `other` is the second operand, or zero. A pattern is 0 for the slope below, 2 for that above, and 1 for their mean.
    """

    below: float
    on: Callable[[], float]
    """The slope exactly at the breakpoint. It is computed on demand, because loading forward-mode autodiff is slow."""
    above: float
    at_zero: bool = False
    """Compare `x` with zero even though there is a second operand."""

    def value(self, operands: Sequence[Tensor]) -> Tensor:
        x = operands[0]
        if len(operands) == 1:
            return F.leaky_relu(x, self.below) if self.below else x.relu()
        if self.at_zero:
            return torch.where(x > 0, x, operands[1])
        return torch.maximum(x, operands[1]) if self.above else torch.minimum(x, operands[1])

    def competitors(self, operands: Sequence[Tensor]) -> Tensor:
        return self._difference(operands)[..., None]

    def pattern(self, operands: Sequence[Tensor], tolerance: Tensor | float) -> Tensor:
        difference, on = self._difference(operands), round(2 * (self.on() - self.below) / (self.above - self.below))
        if on == 0:
            return (difference > tolerance).view(torch.int8) * 2
        reached = (difference >= -tolerance).view(torch.int8)
        return reached * 2 if on == 2 else reached + (difference > tolerance)

    def any_pattern(self, operands: Sequence[Tensor], tolerance: Tensor) -> Tensor:
        return (self._difference(operands) > tolerance).view(torch.int8) * 2

    def ties(self, operands: Sequence[Tensor], tolerance: Tensor) -> Tensor:
        return self._difference(operands).abs() <= tolerance

    def under(self, operands: Sequence[Tensor], pattern: Tensor) -> Tensor:
        slope = pattern.to(operands[0].dtype) * ((self.above - self.below) / 2)
        slope = slope + self.below if self.below else slope
        return operands[0] * slope if len(operands) == 1 else operands[0] * slope + operands[1] * (1 - slope)

    def size(self, operands: Sequence[Tensor]) -> Tensor:
        if len(operands) == 2 and isinstance(self.operands[1], int):
            return torch.maximum(operands[0].abs(), operands[1].abs())
        return operands[0].abs()

    def _difference(self, operands: Sequence[Tensor]) -> Tensor:
        return operands[0] if len(operands) == 1 or self.at_zero else operands[0] - operands[1]


@dataclass(frozen=True, eq=False)
class WindowMax(PiecewiseLinear):
    """The largest entry of each window. A tie goes to the first, or is `shared` evenly."""

    windows: Tensor
    """`(width, k)` indices into the operand."""
    shared: bool

    def value(self, operands: Sequence[Tensor]) -> Tensor:
        return self.competitors(operands).amax(-1)

    def competitors(self, operands: Sequence[Tensor]) -> Tensor:
        x = operands[0]
        return x.gather(-1, self.windows.flatten().expand(*x.shape[:-1], -1)).unflatten(-1, self.windows.shape)

    def pattern(self, operands: Sequence[Tensor], tolerance: Tensor | float) -> Tensor:
        leading = self._is_maximal(operands, tolerance)
        if self.shared:
            return leading
        return leading.view(torch.uint8).max(-1).indices.to(torch.int8 if self.competitor_count < 128 else torch.int32)

    def ties(self, operands: Sequence[Tensor], tolerance: Tensor) -> Tensor:
        is_padding = self.windows == self.windows[:, :1]
        is_padding[:, 0] = False
        return (self._is_maximal(operands, tolerance) & ~is_padding).sum(-1) - 1

    def under(self, operands: Sequence[Tensor], pattern: Tensor) -> Tensor:
        x = operands[0]
        if self.shared:
            return (self.competitors(operands) * pattern).sum(-1) / pattern.sum(-1)
        chosen = self.windows.take(pattern + torch.arange(self.width, device=x.device) * self.competitor_count)
        return x.gather(-1, chosen.expand(*x.shape[:-1], -1))

    def size(self, operands: Sequence[Tensor]) -> Tensor:
        return self.value(operands).abs()

    @property
    def competitor_count(self) -> int:
        return self.windows.shape[1]

    def _is_maximal(self, operands: Sequence[Tensor], tolerance: Tensor | float) -> Tensor:
        competitors = self.competitors(operands)
        return competitors >= (competitors.amax(-1) - tolerance)[..., None]
