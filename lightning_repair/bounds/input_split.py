"""With few inputs: bound each piece, cut away what the bound proves, and halve the rest along one axis."""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from ..spec.clauses import Clauses
from .crown import CrownBounds, LinearBound
from .network import BoundedNetwork
from .relaxations import Interval
from .subdomains import BoundResult, Subdomains

_BLEND_STEPS = 6
_NEAREST = 0.3  # The weight of the nearest option in the choice of an axis. From 0.1 to 5, it made no difference.
_SLOPE_BLAME = 0.01  # of an axis's own swing in the bound, so that it is split even where no unit is loose


def look_along_axes(
    network: BoundedNetwork, clauses: Clauses, pieces: Subdomains, check_deadline: Callable[[], None]
) -> BoundResult | None:
    crown = CrownBounds(network, pieces.box, pieces.known, sway=True, check_deadline=check_deadline)
    piece, clause = pieces.open.nonzero().unbind(1)
    normals, limits = clauses.rows(pieces.spec_index[piece], clause)
    options = limits.shape[1]
    flat, own = normals.flatten(0, 1), piece.repeat_interleave(options)
    plane = crown.planes(flat, own)
    tops = plane.top.minimum(crown.interval_top(flat, own))
    keep = ~(tops.view_as(limits) <= limits).any(1)
    planes = [_excesses(plane, limits, keep)]
    piece, clause, normals, limits = piece[keep], clause[keep], normals[keep], limits[keep]
    if not len(piece):
        return None
    flatter = crown.planes(normals.flatten(0, 1), piece.repeat_interleave(options), crown.leaning(0.0))
    planes.append(_excesses(flatter, limits))
    slopes, _, tops = (torch.cat(each, 1) for each in zip(*planes, strict=True))
    weights = _blend(slopes * crown.radius[piece, None], tops).unflatten(1, (-1, options)).sum(1)
    normal = (weights[..., None] * normals).sum(1)
    sizes = (normals.abs().sum(1) * crown.ranges[network.output].size[piece]).sum(1)
    terms = (weights * limits).masked_fill(weights == 0, 0.0)
    limit = terms.sum(1) - network.rounding.own * (sizes + terms.abs().sum(1))
    trail: dict[int, Tensor] = {}
    blend = _excesses(crown.plane(normal, piece, trail=trail), limit[:, None])
    slopes, _, tops = (torch.cat(each, 1) for each in zip(*planes, blend, strict=True))

    box = _clipped(Interval(pieces.lower[piece], pieces.upper[piece]), slopes, tops, network.rounding.own)
    misses = tops.amin(1).nan_to_num(torch.inf)
    rows = (~((misses <= 0) | (box.lower > box.upper).any(1))).nonzero()[:, 0]
    if not len(rows):
        return None
    left, place = piece[rows].unique_consecutive(return_inverse=True)
    worst = rows[_largest(misses[rows], place, len(left))]
    lower, upper = (
        side[: len(left)].scatter_reduce(0, place[:, None].expand_as(side[rows]), side[rows], how, include_self=False)
        for side, how in zip(box, ("amin", "amax"), strict=True)
    )
    still = torch.zeros_like(pieces.open[left]).index_put_((place, clause[rows]), pieces.open.new_ones(()))
    before = pieces.upper[left] - pieces.lower[left]
    kept = ((upper - lower) / before).nan_to_num(1.0)
    known = crown.known
    pieces = replace(
        pieces[left], lower=lower, upper=upper, open=still, floors=known.lower[left], ceilings=known.upper[left]
    )
    pieces = replace(pieces, shares=pieces.shares * kept.prod(1))

    trail = {at: a[worst] for at, a in trail.items()}
    steepest = blend.slopes[worst, 0]
    # Opposite options, such as `y > 1` and `y < -1`, cancel in the combination, which then says nothing about the axes.
    # So the option that is nearest to holding at the centre counts too.
    centres = (tops - (slopes.abs() * crown.radius[piece, None]).sum(2))[worst, :options]
    nearest: dict[int, Tensor] = {}
    nearest_slopes = crown.plane(normals[worst, centres.argmin(1)], left, trail=nearest).slopes
    blame = _blame(crown, {at: a.abs() + _NEAREST * nearest[at].abs() for at, a in trail.items()}, left) * kept
    blame = blame + _SLOPE_BLAME * (steepest.abs() + _NEAREST * nearest_slopes.abs()) * (upper - lower)
    middle = (lower + upper) / 2
    can_split = (lower < middle) & (middle < upper)
    axes = blame.nan_to_num(0.0).where(blame.isfinite().all(1, keepdim=True), upper - lower)
    axes = axes.masked_fill(~can_split, -1).argmax(1)
    suspects = torch.stack([middle, upper.where(steepest > 0, lower)], 1)
    rounded = crown.rounded(trail, left)
    return BoundResult(
        pieces, misses[worst], rounded, suspects, can_split.any(1), lambda some: _halves(pieces, axes, some)
    )


def _excesses(plane: LinearBound, limits: Tensor, keep: Tensor | slice = slice(None)) -> LinearBound:
    """Planes over each option's excess, as `(clauses, options, …)`."""
    slopes, shift, top = (each.unflatten(0, limits.shape) for each in plane)
    return LinearBound(slopes[keep], (shift - limits)[keep], (top - limits)[keep])


def _blend(swings: Tensor, tops: Tensor) -> Tensor:
    """Weights for the planes whose mean has a low top. If any mean of excesses is not positive, one of them is not.

    Each plane is `centre + swings · t`, for `t` in the unit cube. This is Frank and Wolfe's method, with a line search.
    """
    centres = (tops - swings.abs().sum(2)).nan_to_num(1e300, 1e300)
    weights = torch.zeros_like(tops).scatter_(1, centres.add(swings.abs().sum(2)).argmin(1, keepdim=True), 1.0)
    steps = tops.new_tensor([0, 0.03, 0.1, 0.2, 0.35, 0.5, 0.7])[:, None, None]
    each = torch.arange(len(tops), device=tops.device)
    for _ in range(_BLEND_STEPS):
        corner = (weights[..., None] * swings).sum(1).sign()
        lowest = (centres + (swings * corner[:, None]).sum(2)).argmin(1, keepdim=True)
        tried = weights.lerp(torch.zeros_like(weights).scatter_(1, lowest, 1.0), steps)
        values = (tried * centres).sum(2) + (tried.transpose(0, 1) @ swings).abs().sum(2).T
        weights = tried[values.argmin(0), each]
    return weights


def _clipped(box: Interval, slopes: Tensor, tops: Tensor, rounding: float) -> Interval:
    """The box around where every plane is positive. Elsewhere, one of them proves the clause."""
    # A plane falls by its slope for each unit away from the corner at which it has its top.
    slack = (slopes.abs() * box.size[:, None]).sum(2) * rounding
    reach = ((tops + slack)[..., None] * (1 + rounding) / slopes.abs()).nan_to_num(torch.inf, torch.inf)
    reach = reach + box.size[:, None] * rounding
    lower = (box.upper[:, None] - reach).where(slopes > 0, -torch.inf).amax(1)
    upper = (box.lower[:, None] + reach).where(slopes < 0, torch.inf).amin(1)
    return box.within(Interval(lower, upper))


def _blame(crown: CrownBounds, trail: dict[int, Tensor], pieces: Tensor) -> Tensor:
    """How much of the loose units' slack in these pieces' bounds each axis carries."""
    blame = torch.zeros_like(crown.centre)
    for at, slack in crown.slack(trail, pieces).items():
        if at in crown.sway:
            own, units, shares = crown.sway[at]
            every = slack.new_zeros(len(blame), slack.shape[1]).index_copy_(0, pieces, slack)
            blame.index_add_(0, own, every[own, units, None] * shares)
    return blame[pieces]


def _largest(values: Tensor, groups: Tensor, count: int) -> Tensor:
    """The place of each group's largest value."""
    order = values.argsort()
    ranks = torch.arange(len(order), device=order.device)
    return order[ranks.new_zeros(count).scatter_reduce_(0, groups[order], ranks, "amax")]


def _halves(pieces: Subdomains, axes: Tensor, some: Tensor) -> Subdomains:
    halves, axis = pieces[some.repeat_interleave(2)], axes[some]
    middle, first = (pieces.lower[some, axis] + pieces.upper[some, axis]) / 2, 2 * torch.arange(len(some)).to(some)
    halves.upper[first, axis], halves.lower[first + 1, axis] = middle, middle
    return replace(halves, shares=halves.shares / 2)
