"""The nodes of a network under bounds: sums of linear maps, and activations that two lines enclose."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from .linear_maps import LinearMap
from .rounding import Rounding

_NARROW = 1e-9  # below this width a chord's slope would be mostly rounding


class Interval(NamedTuple):
    """`(pieces, width)` each."""

    lower: Tensor
    upper: Tensor

    @property
    def size(self) -> Tensor:
        return torch.maximum(-self.lower, self.upper)

    def within(self, other: "Interval") -> "Interval":
        return Interval(self.lower.maximum(other.lower), self.upper.minimum(other.upper))


class LinearRelaxation(NamedTuple):
    """`slope·x + shift`, under and over an activation on its input's range."""

    under_slope: Tensor
    under_shift: Tensor
    over_slope: Tensor
    over_shift: Tensor


@dataclass(frozen=True, eq=False, kw_only=True)
class Sum:
    """`Σ map(source) + bias`."""

    terms: tuple[tuple[int, LinearMap], ...]
    bias: Tensor
    rounds: bool = True
    """False where the model only moves numbers about, or computes no such value at all."""
    hidden: Tensor | float = 0.0
    """The size of further constants that cancel in the model's own sum."""
    drift: float = 0.0
    """The relative error of coefficients that the model computes."""
    interpolates: bool = False
    """Whether the model computes its coefficients from coordinates, so that even one near zero has a whole error."""

    def range(self, ranges: Sequence[Interval], rounding: Rounding) -> tuple[Interval, Tensor]:
        """The interval that the sources' intervals give, and how much of it on each side is rounding."""
        centre, radius, size = self.bias, torch.zeros_like(self.bias), self.bias.abs() + self.hidden
        count: Tensor | int = 0
        for source, linear in self.terms:
            (lower, upper), own = ranges[source], ranges[source].size
            centre = centre + linear.apply((lower + upper) / 2)
            radii, sizes = linear.absolute(torch.cat([(upper - lower).clamp(min=0) / 2, own])).chunk(2)
            radius, size, count = radius + radii, size + sizes, count + linear.terms(own)
            if self.interpolates:
                gain = linear.absolute(torch.ones_like(own[:1]))
                size, count = size + own.amax(1, keepdim=True) * (1 + gain), count + 4 * own.shape[1]
        noise = rounding.of_sum(size, count, self.drift) if self.rounds else size * rounding.own
        radius = radius + noise
        return Interval(centre - radius, centre + radius), noise


@dataclass(frozen=True, eq=False, kw_only=True)
class Rearrangement(Sum):
    """Entries of one source, rearranged and perhaps negated, which no precision rounds."""

    def range(self, ranges: Sequence[Interval], rounding: Rounding) -> tuple[Interval, Tensor]:
        ((source, linear),) = self.terms
        first, second = (linear.apply(side) + self.bias for side in ranges[source])
        found = Interval(first.minimum(second), first.maximum(second))
        return found, found.size * rounding.own


@dataclass(frozen=True, eq=False, kw_only=True)
class MinMax(Sum):
    """The larger of `x` and `y` as `y + relu(x - y)`, or the smaller as `x - relu(x - y)`."""

    competitors: tuple[tuple[int, LinearMap], tuple[int, LinearMap]]
    larger: bool

    def range(self, ranges: Sequence[Interval], rounding: Rounding) -> tuple[Interval, Tensor]:
        x, y = (Interval(*map(linear.apply, ranges[source])) for source, linear in self.competitors)
        choose = torch.maximum if self.larger else torch.minimum
        return Interval(*map(choose, x, y)), 2 * (x.size + y.size) * rounding.own


@dataclass(frozen=True, eq=False)
class Activation(ABC):
    source: int

    @abstractmethod
    def range(self, inputs: Interval, rounding: Rounding) -> Interval: ...

    @abstractmethod
    def lines(self, inputs: Interval, rounding: Rounding, lean: Tensor | float | None = None) -> LinearRelaxation:
        """Where a line touches a kink, `lean` turns it from the slope below (0) to the slope above (1)."""

    @abstractmethod
    def is_loose(self, inputs: Interval) -> Tensor:
        """Which units are not linear on their range."""

    @abstractmethod
    def cut(self, inputs: Interval) -> Tensor:
        """Where to split each unit's range."""


@dataclass(frozen=True, eq=False)
class ReluRelaxation(Activation):
    """Two lines that meet at `(knot, knot)`. As it stands, a ReLU."""

    below: Tensor | float = 0.0
    above: float = 1.0
    knot: Tensor | None = None

    @property
    def _is_relu(self) -> bool:
        return self.knot is None and isinstance(self.below, float) and (self.below, self.above) == (0, 1)

    def range(self, inputs: Interval, rounding: Rounding) -> Interval:
        if self._is_relu:
            return Interval(inputs.lower.relu(), inputs.upper.relu())
        if self.knot is None:
            ends = [*inputs, inputs.lower.relu().minimum(inputs.upper)]
            values = torch.stack([x.where(x > 0, x * self.below) for x in ends])
        else:
            values = torch.stack([(torch.maximum if self.above else torch.minimum)(x, self.knot) for x in inputs])
        # Only a product or the knot is rounded, so each error is a share of the value itself.
        lower, upper, share = values.amin(0), values.amax(0), 4 * rounding.unit
        return Interval(lower - share * lower.abs(), upper + share * upper.abs())

    def lines(self, inputs: Interval, rounding: Rounding, lean: Tensor | float | None = None) -> LinearRelaxation:
        lower, upper = inputs if self.knot is None else (side - self.knot for side in inputs)
        is_loose, is_on = (lower < 0) & (upper > 0), (lower >= 0).to(lower)
        chord = torch.where(is_loose, upper / (upper - lower).where(is_loose, 1.0), is_on)
        touching = torch.where(is_loose, (upper > -lower).to(lower) if lean is None else lean, is_on)
        height, slack = chord * (-lower).relu(), inputs.size * rounding.own
        if self._is_relu:
            return LinearRelaxation(touching, -slack, chord, height + slack)
        # The function is `knot + below·z + (above - below)·relu(z)`, for `z = x - knot`.
        turn = torch.as_tensor(self.above - self.below).to(lower)
        slopes, shifts = [self.below + turn * touching, self.below + turn * chord], [0.0 * height, turn * height]
        if self.knot is None:
            slack = slack * (1 + turn.abs()) + 4 * rounding.unit * (self.below * (-lower).relu()).abs()
        else:
            shifts = [shift + self.knot * (1 - slope) for slope, shift in zip(slopes, shifts, strict=True)]
            slack = slack + (2 * rounding.unit + rounding.own) * self.knot.abs().minimum(2 * self._met(inputs))
        under, over = ([pair[0].where(side, pair[1]) for pair in (slopes, shifts)] for side in (turn > 0, turn <= 0))
        return LinearRelaxation(under[0], under[1] - slack, over[0], over[1] + slack)

    def is_loose(self, inputs: Interval) -> Tensor:
        return (inputs.lower < self.cut(inputs)) & (inputs.upper > self.cut(inputs))

    def cut(self, inputs: Interval) -> Tensor:
        return inputs.lower.new_zeros(()) if self.knot is None else self.knot

    def _met(self, inputs: Interval) -> Tensor:
        """The size of the input and of the output, which a knot that is out of reach does not add to."""
        assert self.knot is not None
        reached = inputs.lower < self.knot if self.above else inputs.upper > self.knot
        return torch.where(reached, self.knot.abs(), inputs.size)


@dataclass(frozen=True, eq=False)
class SigmoidRelaxation(Activation):
    """`middle + scale · tanh(scale · x)`: tanh, or with both at ½ the sigmoid."""

    scale: float
    middle: float

    def range(self, inputs: Interval, rounding: Rounding) -> Interval:
        lower, upper = self._value(inputs.lower) - rounding.curve, self._value(inputs.upper) + rounding.curve
        return Interval(lower.clamp(min=self.middle - self.scale), upper.clamp(max=self.middle + self.scale))

    def lines(self, inputs: Interval, rounding: Rounding, lean: Tensor | float | None = None) -> LinearRelaxation:
        """Both are parallel to the chord. The curve is furthest from it at an end, or where it has the same slope."""
        lower, upper = inputs
        slope = (self._value(upper) - self._value(lower)) / (upper - lower).clamp(min=_NARROW)
        level = (self.scale * slope.detach().clamp(1e-300, self.scale**2).rsqrt()).clamp(min=1).acosh() / self.scale
        places = torch.stack([lower, upper, level.clamp(lower, upper), (-level).clamp(lower, upper)])
        heights, slack = self._value(places) - slope * places, rounding.curve + rounding.own * inputs.size
        return LinearRelaxation(slope, heights.amin(0) - slack, slope, heights.amax(0) + slack)

    def is_loose(self, inputs: Interval) -> Tensor:
        return inputs.upper - inputs.lower > _NARROW

    def cut(self, inputs: Interval) -> Tensor:
        return (inputs.lower + inputs.upper) / 2

    def _value(self, x: Tensor) -> Tensor:
        return self.middle + self.scale * (self.scale * x).tanh()
