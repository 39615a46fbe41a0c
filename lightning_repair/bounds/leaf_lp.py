"""Bound a subdomain in which every neuron is stable, by linear programming.

The program's duals give the best bound, and its optimum gives the worst input. The solver is not trusted: it only
suggests multipliers, and the bound is computed from them as it would be from any others.
"""

import numpy as np
import torch
from scipy.optimize import linprog
from torch import Tensor

from .crown import CrownBounds

MOST_ENTRIES = 1 << 18  # The largest program that is tried, as neurons times inputs.
_PENALTY = 1e3  # The cost of leaving the subdomain, so that an empty subdomain has multipliers too.


def lp_bound(crown: CrownBounds, domain: int, normals: Tensor, limits: Tensor) -> tuple[Tensor, Tensor] | None:
    """A bound on the least violation of the options `normals · output ≤ limits`, and the input that attains it."""
    network, used = crown.network, limits > -torch.inf
    normals, limits = normals[used], limits[used]

    def linear_bounds(rows: Tensor, start: int) -> tuple[np.ndarray, np.ndarray]:
        linear_bound = crown.linear_bound(rows, torch.full((len(rows),), domain, device=rows.device), start=start)
        return linear_bound.slopes.cpu().numpy(), linear_bound.shift.cpu().numpy()

    units = [
        linear_bounds(torch.eye(network.widths[at]).to(normals), node.source)
        for at, node in network.activations.items()
    ]
    slopes, shifts = linear_bounds(normals, network.output)
    preactivations = (
        np.concatenate([slopes[:0], *(each[0] for each in units)]),
        np.concatenate([[], *(each[1] for each in units)]),
    )
    lowest, highest = (side[domain].cpu().numpy() for side in crown.known)
    # The variables are the input, the least violation, and a slack on the pre-activation bounds.
    rows = np.concatenate([-slopes, -preactivations[0], preactivations[0]])
    is_option = (np.arange(len(rows)) < len(slopes))[:, None]
    rhs = np.concatenate([shifts - limits.cpu().numpy(), preactivations[1] - lowest, highest - preactivations[1]])
    if not (np.isfinite(rows).all() and np.isfinite(rhs).all()):
        return None
    box = [*zip(*(side[domain].tolist() for side in crown.ranges[0]), strict=True), (None, None), (0, None)]
    cost = np.append(np.zeros(rows.shape[1]), [-1.0, _PENALTY])
    found = linprog(cost, np.hstack([rows, is_option, is_option - 1.0]), rhs, bounds=box)
    if found.status:
        return None
    duals = torch.from_numpy(-found.ineqlin.marginals).to(normals).clamp(min=0)
    weights, below, above = duals.split([len(limits), len(lowest), len(lowest)])
    if not weights.any():
        return None
    betas = dict(zip(network.activations, crown.split_by_activation((below - above)[None]), strict=True))
    linear_bound = crown.linear_bound(
        (weights @ normals)[None], torch.tensor([domain], device=normals.device), betas=betas
    )
    sizes = (normals.abs() @ crown.ranges[network.output].size[domain] + limits.abs()) @ weights
    return linear_bound.upper_bound[0] - weights @ limits + network.rounding.float64 * sizes, torch.from_numpy(
        found.x[:-2]
    ).to(normals)
