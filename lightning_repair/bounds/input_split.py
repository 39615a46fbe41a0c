"""One step of branch and bound with input splitting, for boxes with few free inputs.

Each subdomain is bounded with CROWN and clipped to the part that the bounds do not prove. What remains is halved along
the axis that contributes most to the relaxation's gap.
"""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from ..spec.clauses import Clauses
from .crown import CrownBounds, LinearBound
from .network import BoundedNetwork
from .relaxations import Interval
from .subdomains import BoundResult, Subdomains

_FRANK_WOLFE_STEPS = 6
# The weight of the nearest option in the choice of an axis. Values from 0.1 to 5 did equally well.
_NEAREST_WEIGHT = 0.3
_SLOPE_WEIGHT = 0.01  # The weight of the bound's own slope in that choice, which decides when no neuron is unstable.


def bound_and_split_inputs(
    network: BoundedNetwork, clauses: Clauses, domains: Subdomains, check_deadline: Callable[[], None]
) -> BoundResult | None:
    """The subdomains that are not proved, or None if all are. A clause holds if any one of its options does."""
    crown = CrownBounds(network, domains.box, domains.known, sensitivity=True, check_deadline=check_deadline)
    domain, clause = domains.open.nonzero().unbind(1)
    normals, limits = clauses.rows(domains.spec_index[domain], clause)
    options = limits.shape[1]
    flat, row_domains = normals.flatten(0, 1), domain.repeat_interleave(options)
    linear_bound = crown.linear_bounds(flat, row_domains)
    upper_bounds = linear_bound.upper_bound.minimum(crown.interval_bound(flat, row_domains))
    # A clause is proved if one of its options holds on the whole subdomain.
    keep = ~(upper_bounds.view_as(limits) <= limits).any(1)
    linear_bounds = [_minus_limits(linear_bound, limits, keep)]
    domain, clause, normals, limits = domain[keep], clause[keep], normals[keep], limits[keep]
    if not len(domain):
        return None
    flatter = crown.linear_bounds(normals.flatten(0, 1), domain.repeat_interleave(options), crown.relaxations_with(0.0))
    linear_bounds.append(_minus_limits(flatter, limits))
    slopes, _, upper_bounds = (torch.cat(each, 1) for each in zip(*linear_bounds, strict=True))
    # It is also proved if a convex combination of its options holds, even where no single one does everywhere.
    weights = _convex_weights(slopes * crown.radius[domain, None], upper_bounds).unflatten(1, (-1, options)).sum(1)
    normal = (weights[..., None] * normals).sum(1)
    sizes = (normals.abs().sum(1) * crown.ranges[network.output].size[domain]).sum(1)
    terms = (weights * limits).masked_fill(weights == 0, 0.0)
    limit = terms.sum(1) - network.rounding.float64 * (sizes + terms.abs().sum(1))
    coefficients: dict[int, Tensor] = {}
    combined = _minus_limits(crown.linear_bound(normal, domain, coefficients=coefficients), limit[:, None])
    slopes, _, upper_bounds = (torch.cat(each, 1) for each in zip(*linear_bounds, combined, strict=True))

    box = Interval(domains.lower[domain], domains.upper[domain])
    box = _clipped(box, slopes, upper_bounds, network.rounding.float64)
    violation_bounds = upper_bounds.amin(1).nan_to_num(torch.inf)
    rows = (~((violation_bounds <= 0) | (box.lower > box.upper).any(1))).nonzero()[:, 0]
    if not len(rows):
        return None
    remaining, group = domain[rows].unique_consecutive(return_inverse=True)
    worst = rows[_argmax_by_group(violation_bounds[rows], group, len(remaining))]
    # What remains of a subdomain is the smallest box around what remains of it for each clause.
    lower, upper = domains.lower[remaining], domains.upper[remaining]
    before, index = upper - lower, group[:, None].expand(-1, lower.shape[1])
    lower.scatter_reduce_(0, index, box.lower[rows], "amin", include_self=False)
    upper.scatter_reduce_(0, index, box.upper[rows], "amax", include_self=False)
    still_open = torch.zeros_like(domains.open[remaining]).index_put_((group, clause[rows]), domains.open.new_ones(()))
    kept = ((upper - lower) / before).nan_to_num(1.0)
    domains = domains.with_known(crown.known, remaining)
    domains = replace(domains, lower=lower, upper=upper, open=still_open, volumes=domains.volumes * kept.prod(1))

    coefficients = {at: a[worst] for at, a in coefficients.items()}
    steepest = combined.slopes[worst, 0]
    sizes_by_node, input_sizes = coefficients, steepest.abs()
    if _has_opposite_options(normals[worst]):
        # Options such as `y > 1` and `y < -1` cancel in the combination, which then says nothing about the axes. So the
        # option that is nearest to holding at the centre counts too.
        centres = (upper_bounds - (slopes.abs() * crown.radius[domain, None]).sum(2))[worst, :options]
        nearest: dict[int, Tensor] = {}
        nearest_slopes = crown.linear_bound(normals[worst, centres.argmin(1)], remaining, coefficients=nearest).slopes
        sizes_by_node = {at: a.abs() + _NEAREST_WEIGHT * nearest[at].abs() for at, a in coefficients.items()}
        input_sizes = input_sizes + _NEAREST_WEIGHT * nearest_slopes.abs()
    scores = _axis_scores(crown, sizes_by_node, remaining) * kept + _SLOPE_WEIGHT * input_sizes * (upper - lower)
    middle = (lower + upper) / 2
    can_split = (lower < middle) & (middle < upper)
    axes = scores.nan_to_num(0.0).where(scores.isfinite().all(1, keepdim=True), upper - lower)
    axes = axes.masked_fill(~can_split, -1).argmax(1)
    candidates = torch.stack([middle, upper.where(steepest > 0, lower)], 1)
    rounding_error = crown.rounding_error(coefficients, remaining)

    def split(rows: Tensor) -> Subdomains:
        return domains.halves(rows, axes[rows], middle[rows, axes[rows]])

    return BoundResult(domains, violation_bounds[worst], rounding_error, candidates, can_split.any(1), split)


def _has_opposite_options(normals: Tensor) -> bool:
    directions = torch.nn.functional.normalize(normals, dim=2)
    return bool((directions @ directions.mT < -0.99).any())


def _minus_limits(linear_bound: LinearBound, limits: Tensor, keep: Tensor | slice = slice(None)) -> LinearBound:
    """Linear upper bounds on each option's violation, as `(clauses, options, …)`."""
    slopes, shift, upper_bound = (each.unflatten(0, limits.shape) for each in linear_bound)
    return LinearBound(slopes[keep], (shift - limits)[keep], (upper_bound - limits)[keep])


def _convex_weights(scaled_slopes: Tensor, upper_bounds: Tensor) -> Tensor:
    """Weights for the convex combination of linear bounds that has the lowest maximum, by the Frank-Wolfe method.

    Each bound is `centre + scaled_slopes · t`, for `t` in the unit cube. Where a combination of violations is not
    positive, one of them is not.
    """
    centres = (upper_bounds - scaled_slopes.abs().sum(2)).nan_to_num(1e300, 1e300)
    best = centres.add(scaled_slopes.abs().sum(2)).argmin(1, keepdim=True)
    weights = torch.zeros_like(upper_bounds).scatter_(1, best, 1.0)
    steps = upper_bounds.new_tensor([0, 0.03, 0.1, 0.2, 0.35, 0.5, 0.7])[:, None, None]
    each = torch.arange(len(upper_bounds), device=upper_bounds.device)
    for _ in range(_FRANK_WOLFE_STEPS):
        corner = (weights[..., None] * scaled_slopes).sum(1).sign()
        lowest = (centres + (scaled_slopes * corner[:, None]).sum(2)).argmin(1, keepdim=True)
        tried = weights.lerp(torch.zeros_like(weights).scatter_(1, lowest, 1.0), steps)
        values = (tried * centres).sum(2) + (tried.transpose(0, 1) @ scaled_slopes).abs().sum(2).T
        weights = tried[values.argmin(0), each]
    return weights


def _clipped(box: Interval, slopes: Tensor, upper_bounds: Tensor, rounding: float) -> Interval:
    """The smallest box around the inputs where every bound is positive. Elsewhere, one of them proves the clause."""
    # A linear bound falls by its slope for each unit of distance from the corner where it is largest.
    slack = (slopes.abs() * box.size[:, None]).sum(2) * rounding
    distance = ((upper_bounds + slack)[..., None] * (1 + rounding) / slopes.abs()).nan_to_num(torch.inf, torch.inf)
    distance = distance + box.size[:, None] * rounding
    lower = (box.upper[:, None] - distance).where(slopes > 0, -torch.inf).amax(1)
    upper = (box.lower[:, None] + distance).where(slopes < 0, torch.inf).amin(1)
    return box.within(Interval(lower, upper))


def _axis_scores(crown: CrownBounds, coefficients: dict[int, Tensor], domains: Tensor) -> Tensor:
    """How much of the relaxation gaps in these subdomains' bounds is due to each input axis."""
    scores = torch.zeros_like(crown.centre)
    for at, slack in crown.slack(coefficients, domains).items():
        if at in crown.sensitivity:
            row_domains, neurons, fractions = crown.sensitivity[at]
            every = slack.new_zeros(len(scores), slack.shape[1]).index_copy_(0, domains, slack)
            scores.index_add_(0, row_domains, every[row_domains, neurons, None] * fractions)
    return scores[domains]


def _argmax_by_group(values: Tensor, groups: Tensor, count: int) -> Tensor:
    """The index of each group's largest value."""
    order = values.argsort()
    ranks = torch.arange(len(order), device=order.device)
    return order[ranks.new_zeros(count).scatter_reduce_(0, groups[order], ranks, "amax")]
