"""Linear bounds by back-substitution (CROWN; Zhang et al., 2018), on a batch of pieces of the input space."""

from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from .network import BoundedNetwork
from .relaxations import Interval, LinearRelaxation, Sum

_ROW_VALUES = {"cpu": 1 << 17}  # in the widest node of a chunk of rows; small enough to stay in the cache
_DEVICE_ROW_VALUES = 1 << 24
_FEWEST_ROWS = 32
_KEPT_VALUES = 1 << 24  # beyond this, a gradient computes each chunk again


class LinearBound(NamedTuple):
    """For each row, `slopes · x + shift` lies over the bounded value on the row's piece, and is at most `top` there."""

    slopes: Tensor
    shift: Tensor
    top: Tensor


class CrownBounds:
    """The range of every node on each piece, and the lines around every activation.

    `known` holds ranges of the activations' inputs, side by side, that hold on these pieces already. With `tighten`,
    the range of each loose unit is then bounded from the input. With `sway`, that also shows which axes move it.
    """

    def __init__(
        self,
        network: BoundedNetwork,
        box: Interval,
        known: Interval | None = None,
        *,
        tighten: bool = True,
        sway: bool = False,
        check_deadline: Callable[[], None] = lambda: None,
    ) -> None:
        self.network, self._check_deadline, rounding = network, check_deadline, network.rounding
        self.centre = (box.lower + box.upper) / 2
        self.radius = (box.upper - box.lower) / 2 + box.size * rounding.own
        self.ranges = [box]
        self.inputs: dict[int, Interval] = {}
        """The range of each activation's input."""
        self.lines: dict[int, LinearRelaxation] = {}
        self.sway: dict[int, tuple[Tensor, Tensor, Tensor]] = {}
        """For each activation: the pieces and the units that were tightened, and each axis's share in their range."""
        self.noise: dict[int, Tensor] = {}
        earlier = (
            {} if known is None else dict(zip(network.activations, map(Interval, *map(self.apart, known)), strict=True))
        )
        for at, node in enumerate(network.nodes[1:], 1):
            if isinstance(node, Sum):
                found, self.noise[at] = node.range(self.ranges, rounding)
            else:
                inputs = self.ranges[node.source].within(earlier[at]) if earlier else self.ranges[node.source]
                if tighten and (sway or not network.is_shallow(node.source)):
                    inputs = self._tightened(at, inputs, sway)
                self.inputs[at] = self.ranges[node.source] = inputs
                self.lines[at], found = node.lines(inputs, rounding), node.range(inputs, rounding)
            self.ranges.append(found)

    @property
    def known(self) -> Interval:
        none = self.centre[:, :0]
        return Interval(*(torch.cat([none, *(each[side] for each in self.inputs.values())], 1) for side in (0, 1)))

    def apart(self, units: Tensor) -> tuple[Tensor, ...]:
        """Values for the units of all activations, side by side, as one tensor for each activation."""
        widths = [self.network.widths[at] for at in self.network.activations]
        return units.split(widths, 1) if widths else ()

    def leaning(self, lean: float) -> dict[int, LinearRelaxation]:
        """Other lines, which are as valid."""
        nodes, rounding = self.network.activations, self.network.rounding
        return {at: nodes[at].lines(inputs, rounding, lean) for at, inputs in self.inputs.items()}

    def interval_top(self, normals: Tensor, pieces: Tensor) -> Tensor:
        """The most that `normals · output` can be, by the output's interval alone."""
        lower, upper = (side[pieces] for side in self.ranges[self.network.output])
        terms = normals * upper.where(normals > 0, lower)
        return terms.sum(1) + terms.abs().sum(1) * self.network.rounding.own

    def plane(
        self,
        normals: Tensor,
        pieces: Tensor,
        *,
        start: int | None = None,
        lines: Mapping[int, LinearRelaxation] | None = None,
        pulls: Mapping[int, Tensor] | None = None,
        trail: dict[int, Tensor] | None = None,
    ) -> LinearBound:
        """Bound `normals · value` from above, where `value` is the output or node `start`, on each row's piece.

        `pulls` are Lagrange multipliers, one for each row and unit, for the ends of the activations' input ranges.
        `trail` receives the coefficients of each node.
        """
        found = self._bundles(normals[:, None], pieces, start, lines, pulls, trail)
        return LinearBound(*(each[:, 0] for each in found))

    def _bundles(
        self,
        normals: Tensor,
        pieces: Tensor,
        start: int | None,
        lines: Mapping[int, LinearRelaxation] | None = None,
        pulls: Mapping[int, Tensor] | None = None,
        trail: dict[int, Tensor] | None = None,
    ) -> LinearBound:
        """`plane` for `(pieces, rows, width)`. Rows that share a piece share its lines, which halves the time."""
        start, lines = self.network.output if start is None else start, lines or self.lines
        pending, shift = {start: normals}, normals.new_zeros(normals.shape[:2])
        for at in range(start, 0, -1):
            if (a := pending.pop(at, None)) is None:
                continue
            node, sizes = self.network.nodes[at], a.abs()
            if trail is not None:
                trail[at] = a[:, 0]
            if isinstance(node, Sum):
                shift = shift + a @ node.bias + _each(sizes, self.noise[at].index_select(0, pieces))
                flat = a.flatten(0, 1)
                steps = [(source, linear.transposed(flat).unflatten(0, a.shape[:2])) for source, linear in node.terms]
            else:
                # The line over a unit where its coefficient is positive, and else the one under it.
                under_slope, under_shift, over_slope, over_shift = (t.index_select(0, pieces) / 2 for t in lines[at])
                shift = shift + _each(a, over_shift + under_shift) + _each(sizes, over_shift - under_shift)
                a = torch.addcmul(a * (over_slope + under_slope)[:, None], sizes, (over_slope - under_slope)[:, None])
                if pulls is not None:
                    pull, inputs = pulls[at], Interval(*(side[pieces] for side in self.inputs[at]))
                    slack = pull.abs() * inputs.size * self.network.rounding.own
                    gained = (slack - pull * inputs.lower.where(pull > 0, inputs.upper)).sum(1, keepdim=True)
                    a, shift = a + pull[:, None], shift + gained
                steps = [(node.source, a)]
            for source, step in steps:
                pending[source] = pending[source] + step if source in pending else step
        slopes = pending[0]
        top = shift + _each(slopes, self.centre[pieces]) + _each(slopes.abs(), self.radius[pieces])
        return LinearBound(slopes, shift, top)

    def planes(
        self, normals: Tensor, pieces: Tensor, lines: Mapping[int, LinearRelaxation] | None = None
    ) -> LinearBound:
        """`plane` for any number of rows."""
        chunks = zip(normals.split(self._rows), pieces.split(self._rows), strict=True)
        found = [self._check_deadline() or self.plane(some, own, lines=lines) for some, own in chunks]
        return LinearBound(*map(torch.cat, zip(*found, strict=True)))

    def slack(self, trail: Mapping[int, Tensor], pieces: Tensor) -> dict[int, Tensor]:
        """For each activation, row and unit: how much the gap between the unit's lines can add to the row's bound."""
        found = {}
        for at, (under_slope, under_shift, over_slope, over_shift) in self.lines.items():
            cut = self.network.activations[at].cut(self.inputs[at])
            gap = ((over_slope - under_slope) * cut + over_shift - under_shift)[pieces]
            found[at] = trail[at].abs() * gap if at in trail else torch.zeros_like(gap)
        return found

    def rounded(self, trail: Mapping[int, Tensor], pieces: Tensor) -> Tensor:
        """How much of each row's bound is for rounding."""
        terms = [_dots(a.abs(), self.noise[at][pieces]) for at, a in trail.items() if at in self.noise]
        return sum(terms, self.centre.new_zeros(len(pieces)))

    @property
    def _rows(self) -> int:
        values = _ROW_VALUES.get(self.centre.device.type, _DEVICE_ROW_VALUES)
        return max(_FEWEST_ROWS, values // max(self.network.widths))

    def _tightened(self, at: int, inputs: Interval, sway: bool) -> Interval:
        node, width = self.network.activations[at], self.network.widths[at]
        is_loose = node.is_loose(inputs)
        if not is_loose.any():
            return inputs

        def bound(own: Tensor, some: Tensor) -> tuple[Tensor, Tensor, Tensor]:
            self._check_deadline()
            normals = self.centre.new_zeros(*some.shape, width).scatter_(2, some[..., None], 1.0)
            plane = self._bundles(torch.cat([-normals, normals], 1), own, node.source)
            below, above = (side.flatten() for side in plane.top.chunk(2, 1))
            return -below, above, torch.add(*plane.slopes.abs().chunk(2, 1)).flatten(0, 1) if sway else below[:, None]

        is_large = torch.is_grad_enabled() and int(is_loose.sum()) * sum(self.network.widths[:at]) > _KEPT_VALUES // 8
        chunks = list(_bundled(is_loose, self._rows // 2))
        found = [checkpoint(bound, *chunk, use_reentrant=False) if is_large else bound(*chunk) for chunk in chunks]
        pieces = torch.cat([own.repeat_interleave(some.shape[1]) for own, some in chunks])
        units = torch.cat([some.flatten() for _, some in chunks])
        wanted = is_loose[pieces, units]
        pieces, units, lower, upper, slopes = (
            each[wanted] for each in (pieces, units, *map(torch.cat, zip(*found, strict=True)))
        )
        if sway:
            moves = slopes * self.radius[pieces]
            self.sway[at] = pieces, units, moves / moves.sum(1, keepdim=True).clamp(min=1e-300)
        return inputs.within(
            Interval(inputs.lower.index_put((pieces, units), lower), inputs.upper.index_put((pieces, units), upper))
        )


def _bundled(is_loose: Tensor, rows: int) -> Iterator[tuple[Tensor, Tensor]]:
    """Pieces with about as many loose units each, and those units, filled up with others; at most `rows` at a time."""
    counts, order = is_loose.sum(1).sort(descending=True, stable=True)
    units, sizes, first = (~is_loose).byte().argsort(dim=1, stable=True), counts[counts > 0].tolist(), 0
    while first < len(sizes):
        own = order[first : min(len(sizes), first + max(1, rows // sizes[first]))]
        yield from ((own, some) for some in units[own, : sizes[first]].split(rows, 1))
        first += len(own)


def _each(rows: Tensor, vectors: Tensor) -> Tensor:
    """Each piece's rows times its vector."""
    return (rows * vectors[:, None]).sum(2) if rows.shape[1] == 1 else (vectors[:, None] @ rows.mT)[:, 0]


def _dots(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum(1)
