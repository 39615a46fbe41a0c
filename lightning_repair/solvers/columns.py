"""The columns of the restricted master problem in column generation."""

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from ..rows import Rows
from .program import SolverFailure

_SLAB = 1 << 23  # How many entries are made dense at a time.
_MOST_NONZEROS = 50_000_000
_NOISE = 1e-13  # An entry below this, in a row of length 1, is a rounding error.
_MANY_ROWS = 200  # From this many rows, a narrow layer gets all its columns at once.


class Columns:
    """Signed columns of `A`, with each row scaled to length 1. Column `(j, ±)` moves weight `j` up or down.

    Key `2j` is `(j, +)` and key `2j + 1` is `(j, -)`.
    """

    def __init__(self, *, drop_noise: bool) -> None:
        self.keys = torch.zeros(0, dtype=torch.long)
        self.matrix = sparse.csc_array((0, 0))
        self.lengths = torch.zeros(0, dtype=torch.float64)
        self._noise = _NOISE if drop_noise else 0.0

    @property
    def counts(self) -> np.ndarray:
        """How many weights each column moves."""
        return np.ones(len(self.keys))

    @property
    def weights(self) -> Tensor:
        return self.keys // 2

    @property
    def signs(self) -> Tensor:
        return 1.0 - 2.0 * (self.keys % 2).double()

    def extend(self, rows: Rows) -> bool:
        """Add the rows that are new, each with the column of its largest entry, and say whether there were any."""
        old = len(self.lengths)
        if old == len(rows):
            return False
        new = rows.select(torch.arange(len(rows)) >= old)
        lengths, strongest, values = new.profile()
        lengths = torch.where(lengths > 0, lengths, 1.0)
        self.lengths = torch.cat([self.lengths, lengths])
        self.matrix = sparse.vstack([self.matrix, self._entries(new, lengths, self.keys)], format="csc")
        self.add(rows, (2 * strongest + (values < 0)).unique())
        if len(rows) >= max(_MANY_ROWS, rows.size / 2):  # Most columns of so narrow a layer would join in the end.
            self.add(rows, torch.arange(2 * rows.size))
        return True

    def add(self, rows: Rows, keys: Tensor) -> None:
        keys = keys[~torch.isin(keys, self.keys)]
        self.matrix = sparse.hstack([self.matrix, self._entries(rows, self.lengths, keys)], format="csc")
        self.keys = torch.cat([self.keys, keys])

    def missing(self, prices: Tensor, threshold: Tensor | float) -> Tensor:
        """The keys not yet here whose price in `Aᵀy` is above the threshold."""
        weights = (prices.abs() > threshold).nonzero()[:, 0]
        keys = 2 * weights + (prices[weights] < 0)
        return keys[~torch.isin(keys, self.keys)]

    def change(self, values: np.ndarray, size: int) -> Tensor:
        change = torch.zeros(size, dtype=torch.float64)
        return change.index_add_(0, self.weights, self.signs * torch.from_numpy(values))

    def _entries(self, rows: Rows, lengths: Tensor, keys: Tensor) -> sparse.csc_array:
        blocks, nonzeros = [sparse.csc_array((len(rows), 0))], self.matrix.nnz
        for some in keys.split(max(1, _SLAB // len(rows))) if len(keys) else ():
            dense = (rows.columns(some // 2) * (1.0 - 2.0 * (some % 2)) / lengths[:, None]).T.contiguous()
            column, row = (dense.abs() > self._noise).nonzero(as_tuple=True)
            starts = torch.searchsorted(column.contiguous(), torch.arange(len(some) + 1))
            arrays = dense[column, row].numpy(), row.int().numpy(), starts.int().numpy()
            blocks.append(sparse.csc_array(arrays, shape=(len(rows), len(some))))
            check_entries(nonzeros := nonzeros + len(row))
        return sparse.hstack(blocks, format="csc")


def check_entries(count: int) -> None:
    if count > _MOST_NONZEROS:
        raise SolverFailure(
            f"the linear program outgrew {_MOST_NONZEROS:,} entries; norm='l2' suits a problem this large"
        )
