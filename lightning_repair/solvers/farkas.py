"""Infeasibility certificates, by Farkas' lemma.

A certificate is a ray `y ≥ 0` for which no allowed Δ has `(Aᵀy) · Δ ≥ yᵀr`. The solver only suggests one. It is
accepted after `Aᵀy` has been computed here, over every column of the layer.
"""

import math
from dataclasses import dataclass

import numpy as np
import torch
from scipy import linalg, sparse
from torch import Tensor

from ..deadline import Deadline
from ..rows import Rows
from .columns import Columns
from .lp import checked_solution, elastic_program
from .program import Backend, Vector

# An entry of Aᵀy counts as zero when it is this small beside the terms that were added to make it.
_CANCELLED = 1e-11


@dataclass(frozen=True)
class Limits:
    """`|origin + Δ| ≤ size` for every weight."""

    size: float = math.inf
    origin: Tensor | None = None

    def reach(self, row: Tensor) -> float:
        """The largest `row · Δ`."""
        if self.size == math.inf:
            return math.inf
        return self.size * float(row.abs().sum()) - (0.0 if self.origin is None else float(row @ self.origin))

    def distance(self, weights: Tensor, signs: Tensor) -> Tensor:
        """How far each of these weights can move in its direction."""
        used = torch.zeros_like(signs) if self.origin is None else signs * self.origin[weights]
        return (self.size - used).clamp(min=0)


@dataclass(frozen=True)
class InfeasibilityCertificate:
    ray: Tensor
    unmet: Tensor
    """Rows without which the others can be met."""
    proved: bool


def refutes(ray: Tensor, rows: Rows, rhs: Tensor, limits: Limits) -> bool:
    """Whether the ray proves that no allowed Δ has `AΔ ≥ rhs`."""
    needed = float(ray @ rhs) - _CANCELLED * float(ray @ rhs.abs())
    if not ray.any() or (ray < 0).any():
        return False
    row, rounding = rows.combined(ray), _CANCELLED * rows.combined(ray, magnitudes=True)
    if needed > 0 and (row.abs() <= rounding).all():
        return True
    return limits.size < math.inf and needed > limits.reach(row) + limits.size * float(rounding.sum())


def find_certificate(
    rows: Rows, targets: Tensor, loosest: Tensor, limits: Limits, backend: Backend, deadline: Deadline
) -> InfeasibilityCertificate | None:
    """A certificate that `AΔ ≥ targets` cannot hold, or None if it can. It is `proved` if it refutes `loosest` too."""
    columns = Columns(drop_noise=False)
    columns.extend(rows)
    rhs = (targets / columns.lengths).numpy()
    unit = np.abs(rhs).max()
    sizes = rows.combined(1 / columns.lengths, magnitudes=True)
    while True:
        # Each column is scaled to a largest entry of 1, so that the solver does not take a small one for zero.
        scales = abs(columns.matrix).max(axis=0).toarray()
        scales[scales == 0] = 1.0
        matrix = columns.matrix @ sparse.diags_array(1 / scales, format="csc")
        distance = limits.distance(columns.weights, columns.signs).numpy() * scales / unit
        program = elastic_program(
            matrix, columns.keys, rhs / unit, 0.0, np.where(distance < 1e15, distance, math.inf), 1.0
        )
        values, duals = checked_solution(backend, program, deadline)
        unmet = torch.from_numpy(values[: len(rhs)] > 1e-9)
        if not unmet.any():
            return None
        rays = [torch.from_numpy(y) / columns.lengths for y in (duals * (duals > 1e-9), _cancelling(matrix, duals))]
        for ray in rays:
            if refutes(ray, rows, loosest, limits):
                return InfeasibilityCertificate(ray, unmet, True)
        for ray, noise in zip(rays, (1e-6, _CANCELLED), strict=True):
            prices = rows.combined(ray)
            wanted = columns.missing(prices, noise * rows.combined(ray, magnitudes=True))
            if len(wanted):
                break
        else:
            return InfeasibilityCertificate(rays[0], unmet, False)
        capacity = max(100, len(rows), len(columns.keys) // 2)
        order = (prices[wanted // 2].abs() / sizes[wanted // 2]).topk(min(capacity, len(wanted))).indices
        columns.add(rows, wanted[order])


def _cancelling(matrix: sparse.csc_array, duals: Vector) -> Vector:
    """The nearest multipliers under which the columns that nearly cancel do so to the last digit."""
    ray = duals * (duals > 1e-9)
    for _ in range(3):
        support = ray > 0
        block = matrix.tocsr()[support]
        terms = abs(block).T @ ray[support]
        near = (terms > 0) & (np.abs(block.T @ ray[support]) <= 1e-5 * terms)
        if not near.any() or support.sum() * near.sum() > 1 << 26:
            break
        # Scale by each multiplier and by each column's terms, so that the correction is relative.
        relative = block[:, near].toarray().T * ray[support] / terms[near, None]
        correction = linalg.lstsq(relative, relative.sum(1), cond=1e-12, lapack_driver="gelsy")[0]
        ray[support] *= np.where(correction < 1 - 1e-6, 1 - correction, 0.0)
    return ray
