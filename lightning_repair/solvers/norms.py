"""The norms of a change, and the lower bound that any multipliers prove for each."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..errors import RepairError

NORMS = ("l1", "linf", "l1+linf", "l2")


@dataclass(frozen=True)
class Norm:
    """Either `l2`, or `total · Σ|Δ| + largest · max|Δ|`."""

    name: str
    total: float
    largest: float

    @classmethod
    def named(cls, name: str, size: int) -> "Norm":
        if name not in NORMS:
            raise RepairError(f"No norm {name!r}. Choose from: {', '.join(NORMS)}.")
        return cls(name, {"l1": 1.0, "l1+linf": 1 / size}.get(name, 0.0), float("linf" in name))

    def __call__(self, change: Tensor) -> float:
        if self.name == "l2":
            return float(change.norm())
        return float(self.total * change.abs().sum() + self.largest * change.abs().max())

    def lower_bound(self, row: Tensor, needed: float, limit: float = math.inf) -> float:
        """The least norm with `row · Δ ≥ needed` and, for the linear norms, `|Δ| ≤ limit`.

        For any `y ≥ 0`, every valid change meets the one inequality `(Aᵀy) · Δ ≥ yᵀr`. So this bounds the whole
        problem from below whatever the solver did, and with optimal duals the bound is tight.
        """
        sizes = row.abs()
        if needed <= 0:
            return 0.0
        if not sizes.any():
            return math.inf
        if self.name == "l2":
            return needed / float(sizes.norm())
        if self.name == "l1" and needed <= limit * float(sizes.max()):
            return needed / float(sizes.max())
        return self.least_norm(row, needed, limit)[0]

    def least_norm(self, row: Tensor, needed: float, limit: float) -> tuple[float, float]:
        """For a linear norm and `needed > 0`: that least norm, and the smallest entry of `row` whose weight moves."""
        # The best change moves the k weights with the largest entries by one amount, or the last by less at the limit.
        sizes = torch.from_numpy(np.sort(row[row != 0].abs().numpy())).flip(0)
        sums = sizes.cumsum(0)
        costs = needed / sums * (self.total * torch.arange(1, len(sums) + 1, dtype=torch.float64) + self.largest)
        first = int((needed / sums > limit).sum())
        if first == len(sums):
            return math.inf, 0.0
        last = first + int(costs[first:].argmin())
        best = float(costs[last]), float(sizes[last]) if self.total else 0.0
        if first == 0:
            return best
        moved = first + (needed / limit - float(sums[first - 1])) / float(sizes[first])
        return min(best, (limit * (self.total * moved + self.largest), float(sizes[first]) if self.total else 0.0))
