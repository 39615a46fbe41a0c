"""Batches of convex pieces: polygons, segments (two corners) and points (one)."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True)
class Pieces:
    corners: Tensor
    """`(n, most corners, columns)`, in order round each piece and padded with its first corner."""
    counts: Tensor
    labels: Tensor
    """What each piece is a part of. Cutting hands it on to both halves."""

    @classmethod
    def from_rows(cls, rows: Tensor, counts: Tensor, labels: Tensor) -> "Pieces":
        """From the corners of all pieces, one after the other."""
        slots = torch.arange(int(counts.max()), device=rows.device)
        return cls(rows[(counts.cumsum(0) - counts)[:, None] + slots * (slots < counts[:, None])], counts, labels)

    @classmethod
    def join(cls, batches: Sequence["Pieces"]) -> "Pieces":
        most = max(batch.corners.shape[1] for batch in batches)
        corners = [
            torch.cat([b.corners, b.corners[:, :1].expand(-1, most - b.corners.shape[1], -1)], 1) for b in batches
        ]
        return cls(torch.cat(corners), torch.cat([b.counts for b in batches]), torch.cat([b.labels for b in batches]))

    def __len__(self) -> int:
        return len(self.counts)

    def take(self, index: Tensor | slice) -> "Pieces":
        counts = self.counts[index]
        return Pieces(self.corners[index, : int(counts.max()) if len(counts) else 1], counts, self.labels[index])

    @property
    def is_corner(self) -> Tensor:
        """Which slots are not padding."""
        return torch.arange(self.corners.shape[1], device=self.counts.device) < self.counts[:, None]

    def rows(self) -> Tensor:
        return self.corners[self.is_corner]

    def centres(self) -> Tensor:
        """A point inside each piece."""
        return (self.corners * self.is_corner[..., None]).sum(1) / self.counts[:, None]

    def halves(self, values: Tensor, tolerance: Tensor) -> "Pieces":
        """Cut each piece where an affine function, given at its corners, is zero: all upper halves, then all lower.

        A corner within `tolerance` of zero goes to both. Every column is interpolated.
        """
        above, below = values > tolerance[:, None], values < -tolerance[:, None]
        is_corner = self.is_corner
        crosses = ((above & below.roll(-1, 1)) | (below & above.roll(-1, 1))) & is_corner
        crosses[:, 1] &= self.counts > 2  # a segment's second edge is its first
        share = torch.where(crosses, values / (values - values.roll(-1, 1)), 0.0)
        crossings = torch.lerp(self.corners, self.corners.roll(-1, 1), share[..., None])
        candidates = torch.stack([self.corners, crossings], 2).flatten(0, 2)
        kept = torch.stack([torch.stack([is_corner & ~other, crosses], 2) for other in (below, above)])
        rows = candidates.index_select(0, kept.flatten(1).nonzero()[:, 1])
        return Pieces.from_rows(rows, kept.flatten(2).sum(2).flatten(), self.labels.repeat(2))


def weights_at(points: Tensor) -> Tensor:
    """The share of each frame point in the points with these coordinates."""
    return torch.cat([1 - points.sum(-1, keepdim=True), points], -1)


def rank_within(counts: Tensor) -> Tensor:
    """`0, ..., count - 1` for each count, one after the other."""
    return torch.arange(int(counts.sum()), device=counts.device) - (counts.cumsum(0) - counts).repeat_interleave(counts)


def distinct(*columns: Tensor) -> tuple[Tensor, Tensor]:
    """The first of each set of equal rows, in the order of the columns' values, and for each row its set."""
    order = torch.arange(len(columns[0]), device=columns[0].device)
    for column in reversed(columns):
        order = order[column[order].argsort(stable=True)]
    is_first = torch.zeros_like(order, dtype=torch.bool)
    is_first[:1] = True
    for column in columns:
        is_first[1:] |= column[order].diff() != 0
    return order[is_first], torch.empty_like(order).scatter_(0, order, is_first.cumsum(0) - 1)
