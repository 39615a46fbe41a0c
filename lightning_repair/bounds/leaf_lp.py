"""Bound a subdomain in which every neuron is stable, by linear programming.

The program's duals give the best bound, and its optimum gives the worst input. The solver is not trusted: it only
suggests multipliers, and the bound is computed from them as it would be from any others.
"""

from typing import Any

import numpy as np
import torch
from scipy.optimize import linprog
from torch import Tensor

from .crown import CrownBounds, LinearBound

MOST_ENTRIES = 1 << 18  # The largest program that is tried, as neurons times inputs.
_PENALTY = 1e3  # The cost of leaving the subdomain, so that an empty subdomain has multipliers too.


def lp_bound(crown: CrownBounds, domain: int, normals: Tensor, limits: Tensor) -> tuple[Tensor, Tensor] | None:
    """A bound on the least violation of the options `normals · output ≤ limits`, and the input that attains it."""
    network, used = crown.network, limits > -torch.inf
    normals, limits = normals[used], limits[used]

    def upper_bounds(rows: Tensor, **options: Any) -> LinearBound:
        return crown.linear_bound(rows, torch.full((len(rows),), domain, device=rows.device), **options)

    # With every neuron stable, the options' values and all pre-activations are linear in the input.
    values = [upper_bounds(normals)] + [
        upper_bounds(torch.eye(network.widths[at]).to(normals), start=node.source)
        for at, node in network.activations.items()
    ]
    slopes, shifts, _ = (torch.cat(each) for each in zip(*values, strict=True))
    count, (lowest, highest) = len(limits), (side[domain] for side in crown.known)
    # The variables are the input, the least violation, and a slack on the pre-activation bounds.
    rows = torch.cat([-slopes, slopes[count:]]).cpu().numpy()
    rhs = torch.cat([shifts - torch.cat([limits, lowest]), highest - shifts[count:]]).cpu().numpy()
    is_option = (np.arange(len(rows)) < count)[:, None]
    if not (np.isfinite(rows).all() and np.isfinite(rhs).all()):
        return None
    box = [*zip(*(side[domain].tolist() for side in crown.ranges[0]), strict=True), (None, None), (0, None)]
    cost = np.append(np.zeros(rows.shape[1]), [-1.0, _PENALTY])
    found = linprog(cost, np.hstack([rows, is_option, is_option - 1.0]), rhs, bounds=box)
    if found.status:
        return None
    duals = torch.from_numpy(-found.ineqlin.marginals).to(normals).clamp(min=0)
    weights, below, above = duals.split([count, len(lowest), len(lowest)])
    if not weights.any():
        return None
    betas = dict(zip(network.activations, crown.split_by_activation((below - above)[None]), strict=True))
    bound = upper_bounds((weights @ normals)[None], betas=betas).upper_bound[0]
    sizes = (normals.abs() @ crown.ranges[network.output].size[domain] + limits.abs()) @ weights
    return bound - weights @ limits + network.rounding.float64 * sizes, torch.from_numpy(found.x[:-2]).to(normals)
