"""One step of branch and bound with neuron splitting (β-CROWN; Wang et al., 2021), for boxes with many free inputs.

A subdomain here has one open clause and keeps its whole box. It consists of the inputs whose pre-activations lie within
its bounds, and a split divides the bounds of one neuron.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace

import torch
from torch import Tensor

from ..spec.clauses import Clauses
from .crown import CrownBounds
from .leaf_lp import MOST_ENTRIES, lp_bound
from .network import BoundedNetwork
from .relaxations import LinearRelaxation
from .subdomains import BoundResult, Subdomains

# Adam's steps, learning rate and decay of that rate, when a subdomain's multipliers are optimised.
_STEPS = 16
_RATE = 0.25
_DECAY = 0.85
_SMALL = 256  # Up to this many neurons, each subdomain's pre-activation bounds are worth computing again.


def bound_and_split_neurons(
    network: BoundedNetwork, clauses: Clauses, domains: Subdomains, check_deadline: Callable[[], None]
) -> BoundResult | None:
    """The subdomains that are not proved, or None if all are."""
    is_root, neurons = not domains.multipliers.shape[1], domains.preactivation_lower.shape[1]
    crown = CrownBounds(
        network, domains.box, domains.known, tighten=is_root or neurons <= _SMALL, check_deadline=check_deadline
    )
    known = crown.known
    domain, clause = (domains.open & ~(known.lower > known.upper).any(1, keepdim=True)).nonzero().unbind(1)
    if is_root and len(domain):
        keep = ~(crown_violation_bounds(crown, clauses, domains.spec_index[domain], clause, domain).amin(1) <= 0)
        domain, clause = domain[keep], clause[keep]
    if not len(domain):
        return None
    normals, limits = clauses.rows(domains.spec_index[domain], clause)
    only = torch.zeros_like(domains.open[domain]).scatter_(1, clause[:, None], True)
    volumes = (domains.volumes / domains.open.sum(1))[domain]
    domains = replace(domains.with_known(known, domain), volumes=volumes, open=only)
    if is_root:
        alpha = (domains.preactivation_upper > -domains.preactivation_lower).to(limits)
        domains = replace(domains, multipliers=torch.cat([alpha, 0 * alpha, 0 * alpha, torch.zeros_like(limits)], 1))
    crown = CrownBounds(network, domains.box, domains.known, tighten=False)
    bound = _DualBound(crown, normals, limits)
    best = bound.optimised(domains.multipliers, check_deadline)
    coefficients: dict[int, Tensor] = {}
    violation_bounds, slopes = bound(best, coefficients)
    candidates, is_linear = domains.upper.where(slopes > 0, domains.lower), ~(violation_bounds <= 0)
    for at, node in network.activations.items():
        is_linear &= ~node.is_unstable(crown.inputs[at]).any(1)
    for index in is_linear.nonzero()[:, 0].tolist() if neurons * slopes.shape[1] <= MOST_ENTRIES else ():
        check_deadline()
        if (found := lp_bound(crown, index, normals[index], limits[index])) is not None:
            violation_bounds[index], candidates[index] = violation_bounds[index].fmin(found[0]), found[1]
    remaining = (~(violation_bounds <= 0)).nonzero()[:, 0]
    if not len(remaining):
        return None

    coefficients, activations = {at: a[remaining] for at, a in coefficients.items()}, network.activations
    domains, none = replace(domains, multipliers=best)[remaining], violation_bounds.new_zeros(len(remaining), 1)
    slack, inputs = crown.slack(coefficients, remaining), crown.inputs
    # Optimising the multipliers cannot close the gap of a neuron whose upper line is in use, so split one of those.
    scores = [
        (slack[at] * (1e-3 + (coefficients.get(at, none) > 0)))
        .nan_to_num(0.0)
        .where(node.is_unstable(inputs[at])[remaining], -1)
        for at, node in activations.items()
    ]
    best_score, neuron = torch.cat([*scores, none - 1], 1).max(1)
    cuts = [node.split_point(inputs[at]).expand_as(inputs[at].lower)[remaining] for at, node in activations.items()]
    cut = torch.cat([*cuts, none], 1).gather(1, neuron[:, None])[:, 0]

    def split(rows: Tensor) -> Subdomains:
        halves = domains.halves(rows, neuron[rows], cut[rows], of_neurons=True)
        is_split = halves.multipliers[:, 2 * neurons : 3 * neurons]
        is_split.scatter_(1, neuron[rows].repeat_interleave(2)[:, None], 1.0)
        return halves

    bounds, error = violation_bounds[remaining].nan_to_num(torch.inf), crown.rounding_error(coefficients, remaining)
    return BoundResult(domains, bounds, error, candidates[remaining, None], best_score >= 0, split)


def crown_violation_bounds(
    crown: CrownBounds,
    clauses: Clauses,
    spec_index: Tensor,
    clause: Tensor,
    domains: Tensor,
    relaxations: Mapping[int, LinearRelaxation] | None = None,
) -> Tensor:
    """An upper bound on the violation of each option of these clauses, by CROWN with no optimisation."""
    normals, limits = clauses.rows(spec_index, clause)
    flat, row_domains = normals.flatten(0, 1), domains.repeat_interleave(limits.shape[1])
    upper_bounds = crown.linear_bounds(flat, row_domains, relaxations).upper_bound
    return upper_bounds.minimum(crown.interval_bound(flat, row_domains)).view_as(limits) - limits


class _DualBound:
    """A bound on a convex combination of each subdomain's options, which is valid for any multipliers.

    The multipliers lie side by side: each neuron's relaxation slope α, its Lagrange multiplier β, a mask of the neurons
    that have been split, and the log-weights of the options.
    """

    def __init__(self, crown: CrownBounds, normals: Tensor, limits: Tensor) -> None:
        self._crown, self._normals, self._limits = crown, normals, limits
        self._each = torch.arange(len(limits), device=limits.device)
        self._neurons = crown.known.lower.shape[1]
        network, coefficients = crown.network, dict[int, Tensor]()
        sizes = (normals.abs().sum(1) * crown.ranges[network.output].size).sum(1)
        self._slack = network.rounding.float64 * (sizes + limits.nan_to_num(neginf=0.0).abs().sum(1))
        # Each β is scaled by the coefficients of its activation, so that one learning rate suits them all.
        crown.linear_bound(normals.mean(1), self._each, coefficients=coefficients)
        self._scales = {at: 2 * a.square().mean(1, keepdim=True).sqrt() for at, a in coefficients.items()}

    def __call__(self, multipliers: Tensor, coefficients: dict[int, Tensor] | None = None) -> tuple[Tensor, Tensor]:
        crown, network = self._crown, self._crown.network
        alpha, beta, is_split, log_weights = multipliers.split([self._neurons] * 3 + [self._limits.shape[1]], 1)
        relaxations, betas = {}, {}
        alphas, raw_betas = crown.split_by_activation(alpha), crown.split_by_activation(beta * is_split.detach())
        for (at, node), own_alpha, own_beta in zip(network.activations.items(), alphas, raw_betas, strict=True):
            relaxations[at] = node.relaxations(crown.inputs[at], network.rounding, own_alpha)
            betas[at] = own_beta * self._scales.get(at, 0.0)
        weights = (4 * log_weights).masked_fill(self._limits == -torch.inf, -torch.inf).softmax(1)
        normal = (weights[..., None] * self._normals).sum(1)
        bound = crown.linear_bound(normal, self._each, relaxations=relaxations, betas=betas, coefficients=coefficients)
        limit = (weights * self._limits.nan_to_num(neginf=0.0)).sum(1)
        return bound.upper_bound - limit + self._slack, bound.slopes

    def optimised(self, start: Tensor, check_deadline: Callable[[], None]) -> Tensor:
        """The best multipliers found in a few steps of Adam."""
        best, lowest, current = start, torch.full_like(self._slack, torch.inf), start
        mean, square = torch.zeros_like(start), torch.zeros_like(start)
        for step in range(1, _STEPS + 1):
            check_deadline()
            with torch.enable_grad():
                violation_bounds = self(current := current.detach().requires_grad_())[0]
                gradient = torch.autograd.grad(violation_bounds.sum(), current)[0].nan_to_num(0.0, 0.0, 0.0)
            best = current.detach().where((violation_bounds < lowest)[:, None], best)
            lowest = lowest.fmin(violation_bounds.detach())
            if (lowest <= 0).all():
                break
            mean, square = mean.lerp(gradient, 0.4), square.lerp(gradient.square(), 0.1)
            direction = mean / (1 - 0.6**step) / (square / (1 - 0.9**step)).sqrt().clamp(min=1e-300)
            current = current.detach() - _RATE * _DECAY ** (step - 1) * direction
            current[:, : self._neurons].clamp_(0, 1)
        return best
