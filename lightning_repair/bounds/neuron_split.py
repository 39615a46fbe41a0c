"""With many inputs: tune each piece's bound, and split the range of one unit (β-CROWN; Wang et al., 2021).

A piece here has one open clause. Its box stays whole, and it holds those inputs whose units lie in its known ranges.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace

import torch
from torch import Tensor

from ..spec.clauses import Clauses
from .crown import CrownBounds
from .leaf_lp import MOST_ENTRIES, solved
from .network import BoundedNetwork
from .relaxations import LinearRelaxation
from .subdomains import BoundResult, Subdomains

_STEPS = 16
_RATE = 0.25
_DECAY = 0.85
_SMALL = 256  # units up to which each piece's ranges are worth bounding from the input again


def look_at_units(
    network: BoundedNetwork, clauses: Clauses, pieces: Subdomains, check_deadline: Callable[[], None]
) -> BoundResult | None:
    is_root, units = not pieces.multipliers.shape[1], pieces.floors.shape[1]
    crown = CrownBounds(
        network, pieces.box, pieces.known, tighten=is_root or units <= _SMALL, check_deadline=check_deadline
    )
    known = crown.known
    piece, clause = (pieces.open & ~(known.lower > known.upper).any(1, keepdim=True)).nonzero().unbind(1)
    if is_root and len(piece):
        keep = ~(plain_misses(crown, clauses, pieces.spec_index[piece], clause, piece).amin(1) <= 0)
        piece, clause = piece[keep], clause[keep]
    if not len(piece):
        return None
    normals, limits = clauses.rows(pieces.spec_index[piece], clause)
    only = torch.zeros_like(pieces.open[piece]).scatter_(1, clause[:, None], True)
    shares = (pieces.shares / pieces.open.sum(1))[piece]
    pieces = replace(pieces[piece], shares=shares, open=only, floors=known.lower[piece], ceilings=known.upper[piece])
    if is_root:
        lean = (pieces.ceilings > -pieces.floors).to(limits)
        pieces = replace(pieces, multipliers=torch.cat([lean, 0 * lean, 0 * lean, torch.zeros_like(limits)], 1))
    crown = CrownBounds(network, pieces.box, pieces.known, tighten=False)
    bound = _Bound(crown, normals, limits)
    best = bound.tuned(pieces.multipliers, check_deadline)
    trail: dict[int, Tensor] = {}
    misses, slopes = bound(best, trail)
    suspects, is_linear = pieces.upper.where(slopes > 0, pieces.lower), ~(misses <= 0)
    for at, node in network.activations.items():
        is_linear &= ~node.is_loose(crown.inputs[at]).any(1)
    for place in is_linear.nonzero()[:, 0].tolist() if units * slopes.shape[1] <= MOST_ENTRIES else ():
        check_deadline()
        if (found := solved(crown, place, normals[place], limits[place])) is not None:
            misses[place], suspects[place] = misses[place].fmin(found[0]), found[1]
    left = (~(misses <= 0)).nonzero()[:, 0]
    if not len(left):
        return None

    trail, activations = {at: a[left] for at, a in trail.items()}, network.activations
    pieces, none = replace(pieces, multipliers=best)[left], misses.new_zeros(len(left), 1)
    slack, inputs = crown.slack(trail, left), crown.inputs
    # Only a unit whose upper line is in use has slack that no tuning removes.
    blame = [
        (slack[at] * (1e-3 + (trail.get(at, none) > 0))).nan_to_num(0.0).where(node.is_loose(inputs[at])[left], -1)
        for at, node in activations.items()
    ]
    worth, unit = torch.cat([*blame, none - 1], 1).max(1)
    cuts = [node.cut(inputs[at]).expand_as(inputs[at].lower)[left] for at, node in activations.items()]
    cut = torch.cat([*cuts, none], 1).gather(1, unit[:, None])[:, 0]

    def split(some: Tensor) -> Subdomains:
        halves, first = pieces[some.repeat_interleave(2)], 2 * torch.arange(len(some)).to(some)
        halves.ceilings[first, unit[some]], halves.floors[first + 1, unit[some]] = cut[some], cut[some]
        halves.multipliers[first, 2 * units + unit[some]] = halves.multipliers[first + 1, 2 * units + unit[some]] = 1
        return replace(halves, shares=halves.shares / 2)

    return BoundResult(
        pieces,
        misses[left].nan_to_num(torch.inf),
        crown.rounded(trail, left),
        suspects[left, None],
        worth >= 0,
        split,
    )


def plain_misses(
    crown: CrownBounds,
    clauses: Clauses,
    spec_index: Tensor,
    clause: Tensor,
    pieces: Tensor,
    lines: Mapping[int, LinearRelaxation] | None = None,
) -> Tensor:
    """By how much the bound misses each option of these clauses, with nothing tuned."""
    normals, limits = clauses.rows(spec_index, clause)
    flat, own = normals.flatten(0, 1), pieces.repeat_interleave(limits.shape[1])
    return crown.planes(flat, own, lines).top.minimum(crown.interval_top(flat, own)).view_as(limits) - limits


class _Bound:
    """A bound on a mean of each piece's options. It is valid for any multipliers, which are, side by side: the lean
    of each unit's line, the pull on its range, whether that may be used, and the options' log-weights.
    """

    def __init__(self, crown: CrownBounds, normals: Tensor, limits: Tensor) -> None:
        self._crown, self._normals, self._limits = crown, normals, limits
        self._each = torch.arange(len(limits), device=limits.device)
        self._units = crown.known.lower.shape[1]
        network, trail = crown.network, dict[int, Tensor]()
        sizes = (normals.abs().sum(1) * crown.ranges[network.output].size).sum(1)
        self._slack = network.rounding.own * (sizes + limits.nan_to_num(neginf=0.0).abs().sum(1))
        # A pull is measured against the coefficients of its activation, so that one step size suits them all.
        crown.plane(normals.mean(1), self._each, trail=trail)
        self._scales = {at: 2 * a.square().mean(1, keepdim=True).sqrt() for at, a in trail.items()}

    def __call__(self, multipliers: Tensor, trail: dict[int, Tensor] | None = None) -> tuple[Tensor, Tensor]:
        crown, network = self._crown, self._crown.network
        lean, pull, is_split, choice = multipliers.split([self._units] * 3 + [self._limits.shape[1]], 1)
        lines, pulls = {}, {}
        each = zip(network.activations.items(), *map(crown.apart, (lean, pull * is_split.detach())), strict=True)
        for (at, node), own_lean, own_pull in each:
            lines[at] = node.lines(crown.inputs[at], network.rounding, own_lean)
            pulls[at] = own_pull * self._scales.get(at, 0.0)
        weights = (4 * choice).masked_fill(self._limits == -torch.inf, -torch.inf).softmax(1)
        normal = (weights[..., None] * self._normals).sum(1)
        plane = crown.plane(normal, self._each, lines=lines, pulls=pulls, trail=trail)
        return plane.top - (weights * self._limits.nan_to_num(neginf=0.0)).sum(1) + self._slack, plane.slopes

    def tuned(self, start: Tensor, check_deadline: Callable[[], None]) -> Tensor:
        """The best multipliers on a short path of Adam's steps."""
        best, lowest, now = start, torch.full_like(self._slack, torch.inf), start
        mean, square = torch.zeros_like(start), torch.zeros_like(start)
        for step in range(1, _STEPS + 1):
            check_deadline()
            with torch.enable_grad():
                misses = self(now := now.detach().requires_grad_())[0]
                gradient = torch.autograd.grad(misses.sum(), now)[0].nan_to_num(0.0, 0.0, 0.0)
            best, lowest = now.detach().where((misses < lowest)[:, None], best), lowest.fmin(misses.detach())
            if (lowest <= 0).all():
                break
            mean, square = mean.lerp(gradient, 0.4), square.lerp(gradient.square(), 0.1)
            direction = mean / (1 - 0.6**step) / (square / (1 - 0.9**step)).sqrt().clamp(min=1e-300)
            now = now.detach() - _RATE * _DECAY ** (step - 1) * direction
            now[:, : self._units].clamp_(0, 1)
        return best
