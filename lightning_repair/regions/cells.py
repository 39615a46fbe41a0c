"""Batches of convex cells: polygons, segments (with two corners) and points (with one)."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from operator import add

import torch
from torch import Tensor


@dataclass(frozen=True)
class Cells:
    corners: Tensor
    """`(n, most corners, columns)`, in order round each cell and padded with its first corner."""
    counts: Tensor
    parents: Tensor
    """The index of the polytope or the larger cell that each cell was cut from. Both halves inherit it."""

    @classmethod
    def from_rows(cls, rows: Tensor, counts: Tensor, parents: Tensor) -> "Cells":
        """Make cells from the corners of all of them, listed one cell after the other."""
        offsets = torch.arange(int(counts.max()), device=rows.device)
        index = (counts.cumsum(0) - counts)[:, None] + offsets * (offsets < counts[:, None])
        return cls(select_rows(rows, index.flatten()).unflatten(0, index.shape), counts, parents)

    @classmethod
    def join(cls, batches: Sequence["Cells"]) -> "Cells":
        most = max(batch.corners.shape[1] for batch in batches)
        corners = [
            torch.cat([b.corners, b.corners[:, :1].expand(-1, most - b.corners.shape[1], -1)], 1) for b in batches
        ]
        return cls(torch.cat(corners), torch.cat([b.counts for b in batches]), torch.cat([b.parents for b in batches]))

    def __len__(self) -> int:
        return len(self.counts)

    def take(self, index: Tensor | slice) -> "Cells":
        """The cells at a slice, or at a list of indices."""
        corners, counts, parents = (
            t[index] if isinstance(index, slice) else t.index_select(0, index)
            for t in (self.corners, self.counts, self.parents)
        )
        return Cells(corners[:, : int(counts.max()) if len(counts) else 1], counts, parents)

    @cached_property
    def is_corner(self) -> Tensor:
        """Which entries of `corners` are not padding."""
        return torch.arange(self.corners.shape[1], device=self.counts.device) < self.counts[:, None]

    def rows(self) -> Tensor:
        """The corners of all cells, one cell after the other."""
        return select_rows(self.corners.flatten(0, 1), self.is_corner.flatten().nonzero()[:, 0])

    def centres(self) -> Tensor:
        """A point inside each cell."""
        return (self.is_corner[:, None].to(self.corners) @ self.corners)[:, 0] / self.counts[:, None]

    def halves(self, values: Tensor, tolerance: Tensor) -> "Cells":
        """Cut each cell where an affine function, given at its corners, is zero: all upper halves, then all lower.

        A corner within `tolerance` of zero goes to both. Every column is interpolated.
        """
        above, below = values > tolerance[:, None], values < -tolerance[:, None]
        is_corner = self.is_corner
        crosses = ((above & below.roll(-1, 1)) | (below & above.roll(-1, 1))) & is_corner
        crosses[:, 1] &= self.counts > 2  # A segment's second edge is the same as its first.
        # The candidates are each corner, and then the crossing on the edge that leaves it.
        kept = torch.stack([torch.stack([is_corner & ~other, crosses], 2) for other in (below, above)])
        half, candidate = kept.flatten(0, 1).flatten(1).nonzero().T
        width, flat, values = values.shape[1], self.corners.flatten(0, 1), values.flatten()
        first = half % len(self) * width
        start, end = first + (candidate >> 1), first + ((candidate + 1) >> 1) % width
        here, there = values.index_select(0, start), values.index_select(0, end)
        fraction = torch.where(start == end, 0.0, here / (here - there))
        rows = select_rows(flat, start).lerp_(select_rows(flat, end), fraction[:, None])
        return Cells.from_rows(rows, half.bincount(minlength=2 * len(self)), self.parents.repeat(2))


def select_rows(matrix: Tensor, index: Tensor) -> Tensor:
    """`matrix[index]`. A pair of coordinates is moved as one complex number, which is about five times faster."""
    if matrix.shape[1] != 2:
        return matrix.index_select(0, index)
    return torch.view_as_real(torch.view_as_complex(matrix.contiguous()).index_select(0, index))


def weights_at(points: Tensor) -> Tensor:
    """The barycentric weights of the frame's points, for points with these coordinates."""
    axes = points.unbind(-1)
    return torch.stack([1 - reduce(add, axes), *axes], -1)


def rank_within(counts: Tensor) -> Tensor:
    """`0, ..., count - 1` for each count, one after the other."""
    return torch.arange(int(counts.sum()), device=counts.device) - (counts.cumsum(0) - counts).repeat_interleave(counts)


def distinct(*columns: Tensor) -> tuple[Tensor, Tensor]:
    """The first of each set of equal rows, in the order of the columns' values, and for each row its set."""
    order = torch.arange(len(columns[0]), device=columns[0].device)
    for column in reversed(columns):
        order = order.index_select(0, column.index_select(0, order).argsort(stable=True))
    is_first = torch.zeros_like(order, dtype=torch.bool)
    is_first[:1] = True
    for column in columns:
        is_first[1:] |= column.index_select(0, order).diff() != 0
    return order[is_first], torch.empty_like(order).scatter_(0, order, is_first.cumsum(0) - 1)
