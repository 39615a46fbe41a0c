"""Where every unit is linear, a piece is a linear program: its duals give the best bound, its optimum the worst input.

The solver only suggests multipliers. The bound is computed from them as from any others.
"""

import numpy as np
import torch
from scipy.optimize import linprog
from torch import Tensor

from .crown import CrownBounds

MOST_ENTRIES = 1 << 18  # units times inputs
_PENALTY = 1e3  # on leaving the piece, so that an empty one has multipliers too


def solved(crown: CrownBounds, piece: int, normals: Tensor, limits: Tensor) -> tuple[Tensor, Tensor] | None:
    """A bound on by how much the best of some options, `normals · output ≤ limits`, is missed; and where it is."""
    network, used = crown.network, limits > -torch.inf
    normals, limits = normals[used], limits[used]

    def planes(rows: Tensor, start: int) -> tuple[np.ndarray, np.ndarray]:
        plane = crown.plane(rows, torch.full((len(rows),), piece, device=rows.device), start=start)
        return plane.slopes.cpu().numpy(), plane.shift.cpu().numpy()

    units = [planes(torch.eye(network.widths[at]).to(normals), node.source) for at, node in network.activations.items()]
    slopes, shifts = planes(normals, network.output)
    own = np.concatenate([slopes[:0], *(each[0] for each in units)]), np.concatenate([[], *(each[1] for each in units)])
    floors, ceilings = (side[piece].cpu().numpy() for side in crown.known)
    # The variables are the input, the least excess, and by how much the ranges are left.
    rows = np.concatenate([-slopes, -own[0], own[0]])
    is_option = (np.arange(len(rows)) < len(slopes))[:, None]
    ends = np.concatenate([shifts - limits.cpu().numpy(), own[1] - floors, ceilings - own[1]])
    if not (np.isfinite(rows).all() and np.isfinite(ends).all()):
        return None
    box = [*zip(*(side[piece].tolist() for side in crown.ranges[0]), strict=True), (None, None), (0, None)]
    cost = np.append(np.zeros(rows.shape[1]), [-1.0, _PENALTY])
    found = linprog(cost, np.hstack([rows, is_option, is_option - 1.0]), ends, bounds=box)
    if found.status:
        return None
    duals = torch.from_numpy(-found.ineqlin.marginals).to(normals).clamp(min=0)
    weights, below, above = duals.split([len(limits), len(floors), len(floors)])
    if not weights.any():
        return None
    pulls = dict(zip(network.activations, crown.apart((below - above)[None]), strict=True))
    plane = crown.plane((weights @ normals)[None], torch.tensor([piece], device=normals.device), pulls=pulls)
    sizes = (normals.abs() @ crown.ranges[network.output].size[piece] + limits.abs()) @ weights
    return plane.top[0] - weights @ limits + network.rounding.own * sizes, torch.from_numpy(found.x[:-2]).to(normals)
