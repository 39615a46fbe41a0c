"""The nodes of a bounded network, with their interval arithmetic and the linear relaxations of activations."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from .linear_maps import LinearMap
from .rounding import Rounding

_NARROW = 1e-9  # Below this width, the slope of a chord would be mostly rounding error.


class Interval(NamedTuple):
    """Lower and upper bounds, each of shape `(subdomains, width)`."""

    lower: Tensor
    upper: Tensor

    @property
    def size(self) -> Tensor:
        return torch.maximum(-self.lower, self.upper)

    def within(self, other: "Interval") -> "Interval":
        return Interval(self.lower.maximum(other.lower), self.upper.minimum(other.upper))


class LinearRelaxation(NamedTuple):
    """Two lines, `slope·x + shift`, that lie under and over an activation within its pre-activation bounds."""

    under_slope: Tensor
    under_shift: Tensor
    over_slope: Tensor
    over_shift: Tensor


@dataclass(frozen=True, eq=False, kw_only=True)
class Sum:
    """An affine node: `Σ map(source) + bias`."""

    terms: tuple[tuple[int, LinearMap], ...]
    bias: Tensor
    rounds: bool = True
    """False where the model only copies numbers, or never computes this value."""
    cancelled: Tensor | float = 0.0
    """The size of further constants that cancel in the model's own sum."""
    weight_error: float = 0.0
    """The relative error of coefficients that the model computes."""
    interpolates: bool = False
    """Whether the model computes its coefficients from coordinates, so that even one near zero has a whole error."""

    def range(self, ranges: Sequence[Interval], rounding: Rounding) -> tuple[Interval, Tensor]:
        """The interval that the sources' intervals give, and how much of it on each side is rounding."""
        centre, radius, size = self.bias, torch.zeros_like(self.bias), self.bias.abs() + self.cancelled
        count: Tensor | int = 0
        for source, linear in self.terms:
            (lower, upper), magnitude = ranges[source], ranges[source].size
            centre = centre + linear.apply((lower + upper) / 2)
            radii, sizes = linear.absolute(torch.cat([(upper - lower).clamp(min=0) / 2, magnitude])).chunk(2)
            radius, size, count = radius + radii, size + sizes, count + linear.terms(magnitude)
            if self.interpolates:
                gain = linear.absolute(torch.ones_like(magnitude[:1]))
                size, count = size + magnitude.amax(1, keepdim=True) * (1 + gain), count + 4 * magnitude.shape[1]
        roundoff = rounding.of_sum(size, count, self.weight_error) if self.rounds else size * rounding.float64
        radius = radius + roundoff
        return Interval(centre - radius, centre + radius), roundoff


@dataclass(frozen=True, eq=False, kw_only=True)
class Rearrangement(Sum):
    """Entries of one source, rearranged and perhaps negated, which no precision rounds."""

    def range(self, ranges: Sequence[Interval], rounding: Rounding) -> tuple[Interval, Tensor]:
        ((source, linear),) = self.terms
        first, second = (linear.apply(side) + self.bias for side in ranges[source])
        found = Interval(first.minimum(second), first.maximum(second))
        return found, found.size * rounding.float64


@dataclass(frozen=True, eq=False, kw_only=True)
class MinMax(Sum):
    """The larger of `x` and `y` as `y + relu(x - y)`, or the smaller as `x - relu(x - y)`."""

    competitors: tuple[tuple[int, LinearMap], tuple[int, LinearMap]]
    larger: bool

    def range(self, ranges: Sequence[Interval], rounding: Rounding) -> tuple[Interval, Tensor]:
        x, y = (Interval(*map(linear.apply, ranges[source])) for source, linear in self.competitors)
        choose = torch.maximum if self.larger else torch.minimum
        return Interval(*map(choose, x, y)), 2 * (x.size + y.size) * rounding.float64


@dataclass(frozen=True, eq=False)
class Activation(ABC):
    """A function of each value of the node `source`."""

    source: int

    @abstractmethod
    def range(self, inputs: Interval, rounding: Rounding) -> Interval: ...

    @abstractmethod
    def relaxations(
        self, inputs: Interval, rounding: Rounding, alpha: Tensor | float | None = None
    ) -> LinearRelaxation:
        """For an unstable neuron, `alpha` moves the tangent from the left slope, at 0, to the right slope, at 1."""

    @abstractmethod
    def is_unstable(self, inputs: Interval) -> Tensor:
        """Which neurons are not linear within their bounds."""

    @abstractmethod
    def split_point(self, inputs: Interval) -> Tensor:
        """Where to split each neuron's bounds."""


@dataclass(frozen=True, eq=False)
class ReluRelaxation(Activation):
    """A piecewise-linear activation with two slopes that meet at `(threshold, threshold)`. The defaults are a ReLU."""

    below: Tensor | float = 0.0
    above: float = 1.0
    threshold: Tensor | None = None

    @property
    def _is_relu(self) -> bool:
        return self.threshold is None and isinstance(self.below, float) and (self.below, self.above) == (0, 1)

    def range(self, inputs: Interval, rounding: Rounding) -> Interval:
        if self._is_relu:
            return Interval(inputs.lower.relu(), inputs.upper.relu())
        if self.threshold is None:
            ends = [*inputs, inputs.lower.relu().minimum(inputs.upper)]
            values = torch.stack([x.where(x > 0, x * self.below) for x in ends])
        else:
            values = torch.stack([(torch.maximum if self.above else torch.minimum)(x, self.threshold) for x in inputs])
        # Only a product or the threshold is rounded, so each error is relative to the value itself.
        lower, upper, relative = values.amin(0), values.amax(0), 4 * rounding.unit
        return Interval(lower - relative * lower.abs(), upper + relative * upper.abs())

    def relaxations(
        self, inputs: Interval, rounding: Rounding, alpha: Tensor | float | None = None
    ) -> LinearRelaxation:
        lower, upper = inputs if self.threshold is None else (side - self.threshold for side in inputs)
        is_unstable, is_on = (lower < 0) & (upper > 0), (lower >= 0).to(lower)
        chord = torch.where(is_unstable, upper / (upper - lower).where(is_unstable, 1.0), is_on)
        touching = torch.where(is_unstable, (upper > -lower).to(lower) if alpha is None else alpha, is_on)
        height, slack = chord * (-lower).relu(), inputs.size * rounding.float64
        if self._is_relu:
            return LinearRelaxation(touching, -slack, chord, height + slack)
        # The function is `threshold + below·z + (above - below)·relu(z)`, for `z = x - threshold`.
        slope_change = torch.as_tensor(self.above - self.below).to(lower)
        slopes = [self.below + slope_change * touching, self.below + slope_change * chord]
        shifts = [0.0 * height, slope_change * height]
        if self.threshold is None:
            slack = slack * (1 + slope_change.abs()) + 4 * rounding.unit * (self.below * (-lower).relu()).abs()
        else:
            shifts = [shift + self.threshold * (1 - slope) for slope, shift in zip(slopes, shifts, strict=True)]
            # The model rounds the threshold. One that is never reached, such as the largest float, does no harm.
            is_reached = inputs.lower < self.threshold if self.above else inputs.upper > self.threshold
            size = self.threshold.abs().minimum(2 * torch.where(is_reached, self.threshold.abs(), inputs.size))
            slack = slack + (2 * rounding.unit + rounding.float64) * size
        # The tangent lies under a convex function, and the chord under a concave one.
        under_slope, under_shift = (tangent.where(slope_change > 0, line) for tangent, line in (slopes, shifts))
        over_slope, over_shift = (line.where(slope_change > 0, tangent) for tangent, line in (slopes, shifts))
        return LinearRelaxation(under_slope, under_shift - slack, over_slope, over_shift + slack)

    def is_unstable(self, inputs: Interval) -> Tensor:
        return (inputs.lower < self.split_point(inputs)) & (inputs.upper > self.split_point(inputs))

    def split_point(self, inputs: Interval) -> Tensor:
        return inputs.lower.new_zeros(()) if self.threshold is None else self.threshold


@dataclass(frozen=True, eq=False)
class SigmoidRelaxation(Activation):
    """`middle + scale · tanh(scale · x)`: tanh, or with both at ½ the sigmoid."""

    scale: float
    middle: float

    def range(self, inputs: Interval, rounding: Rounding) -> Interval:
        lower = self._value(inputs.lower) - rounding.sigmoid_error
        upper = self._value(inputs.upper) + rounding.sigmoid_error
        return Interval(lower.clamp(min=self.middle - self.scale), upper.clamp(max=self.middle + self.scale))

    def relaxations(
        self, inputs: Interval, rounding: Rounding, alpha: Tensor | float | None = None
    ) -> LinearRelaxation:
        """Both lines are parallel to the chord. The curve is furthest from it at an end, or at the same slope."""
        lower, upper = inputs
        slope = (self._value(upper) - self._value(lower)) / (upper - lower).clamp(min=_NARROW)
        level = (self.scale * slope.detach().clamp(1e-300, self.scale**2).rsqrt()).clamp(min=1).acosh() / self.scale
        points = torch.stack([lower, upper, level.clamp(lower, upper), (-level).clamp(lower, upper)])
        heights, slack = self._value(points) - slope * points, rounding.sigmoid_error + rounding.float64 * inputs.size
        return LinearRelaxation(slope, heights.amin(0) - slack, slope, heights.amax(0) + slack)

    def is_unstable(self, inputs: Interval) -> Tensor:
        return inputs.upper - inputs.lower > _NARROW

    def split_point(self, inputs: Interval) -> Tensor:
        return (inputs.lower + inputs.upper) / 2

    def _value(self, x: Tensor) -> Tensor:
        return self.middle + self.scale * (self.scale * x).tanh()
