"""Column aggregation, for the norms with an ℓ∞ term on a large layer.

At such an optimum, all weights but about one for each row are either unchanged or at the largest change. So weights
whose prices are far from the cut-off between those two states share one column, and only those near the cut-off get
their own. The groups are made again after each solve, always so that the last solution can still be expressed. The norm
therefore never rises.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from scipy import sparse
from torch import Tensor
from torch.nn import functional

from ..rows import Rows
from .columns import check_entries
from .norms import Norm

_SMOOTHING = [1.0, 0.5, 0.2]


@dataclass(frozen=True)
class Pricing:
    """Multipliers `y` with `y · targets = 1`, their prices `Aᵀy`, and the bound and cut-off that those give."""

    duals: Tensor
    prices: Tensor
    bound: float
    cutoff: float


class AggregatedColumns:
    """Used in place of `Columns`. A column's key is that of its first weight, which is enough for a warm start."""

    def __init__(self, norm: Norm, limit: float, size: int, check_deadline: Callable[[], None]) -> None:
        self._norm, self._limit, self._check_deadline = norm, limit, check_deadline
        self.keys = torch.zeros(0, dtype=torch.long)
        self.matrix = sparse.csc_array((0, 0))
        self.lengths = torch.zeros(0, dtype=torch.float64)
        self.counts = np.zeros(0)
        """How many weights each column moves."""
        self._squares = torch.zeros(size, dtype=torch.float64)
        self._group = torch.zeros(size, dtype=torch.long)
        self._signs = torch.zeros(size, dtype=torch.float64)
        self._reversible = torch.zeros(1, dtype=torch.bool)
        self._best: Pricing | None = None

    def extend(self, rows: Rows) -> bool:
        """Add the rows that are new, and say whether there were any."""
        old = len(self.lengths)
        if old == len(rows):
            return False
        new = rows.select(torch.arange(len(rows)) >= old)
        lengths = new.profile()[0]
        lengths = torch.where(lengths > 0, lengths, 1.0)
        self.lengths = torch.cat([self.lengths, lengths])
        self._squares += new.column_squares(1 / lengths, self._check_deadline)
        if old:
            self.matrix = sparse.vstack([self.matrix, self._entries(new, lengths)], format="csc")
        return True

    def change(self, values: np.ndarray, size: int) -> Tensor:
        forward, backward = torch.from_numpy(values).clone().tensor_split([len(self._reversible)])
        forward[self._reversible] -= backward
        return self._signs * forward[self._group]

    def stabilised(self, duals: Tensor, prices: Tensor, targets: Tensor) -> Pricing | None:
        """Dual smoothing, since one program's duals oscillate: the best combination of these and the best so far."""
        if (needed := float(duals @ targets)) <= 0:
            return None
        new = duals / needed, prices / needed
        old, smoothing = new, [1.0]
        if self._best is not None:
            earlier = functional.pad(self._best.duals, (0, len(duals) - len(self._best.duals)))
            if (needed := float(earlier @ targets)) > 0:
                old, smoothing = (earlier / needed, self._best.prices / needed), _SMOOTHING
        pairs = ((old[0].lerp(new[0], weight), old[1].lerp(new[1], weight)) for weight in smoothing)
        found = (Pricing(y, row, *self._norm.least_norm(row, 1.0, self._limit)) for y, row in pairs)
        self._best = max(found, key=lambda pricing: pricing.bound)
        return self._best

    def regroup(self, rows: Rows, change: Tensor, prices: Tensor, cutoff: float) -> None:
        """Group the weights that now move alike, that the prices would move alike, and that are as near the cut-off."""
        live = self._squares > 0
        self._signs = torch.where(change != 0, change.sign(), 1.0 - 2.0 * (prices < 0)) * live
        wanted = (self._signs * prices).sign().long() * (prices.abs() > cutoff)
        closeness = torch.where(live, (prices.abs() - cutoff).abs() / self._squares.sqrt(), torch.inf)
        levels, level = change.abs().unique(return_inverse=True)
        at_an_end = (change == 0) | (level == len(levels) - 1)
        bins = _bins(closeness, 2 * max(len(rows), math.isqrt(rows.size))) * at_an_end
        names, self._group = ((bins * len(levels) + level) * 2 + (wanted > 0)).unique(return_inverse=True)

        self._reversible = torch.zeros(len(names), dtype=torch.bool)
        self._reversible[self._group[(wanted < 0) | (self._norm.total == 0)]] = True
        own = 2 * torch.arange(len(change)) + (self._signs < 0)
        keys = torch.zeros_like(names).scatter_reduce_(0, self._group, own, "amin", include_self=False)
        counts = self._group.bincount(self._signs.abs())
        self.keys = torch.cat([keys, keys[self._reversible] ^ 1])
        self.counts = torch.cat([counts, counts[self._reversible]]).numpy()
        self.matrix = self._entries(rows, self.lengths)

    def _entries(self, rows: Rows, lengths: Tensor) -> sparse.csc_array:
        check_entries(len(self.lengths) * len(self.keys))
        sums = (
            rows.column_sums(self._group, self._signs, len(self._reversible), self._check_deadline) / lengths[:, None]
        )
        return sparse.csc_array(torch.cat([sums, -sums[:, self._reversible]], 1).numpy())


def _bins(closeness: Tensor, singles: int) -> Tensor:
    """One bin each for the `singles` weights nearest the cut-off, and as many bins of growing width for the rest."""
    ranks = torch.empty_like(closeness)
    ranks[closeness.argsort()] = torch.arange(len(closeness), dtype=closeness.dtype)
    return torch.where(ranks < singles, ranks, singles * (2 - (singles / ranks).sqrt())).long()
