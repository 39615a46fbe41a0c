"""Faces: the regions, edges and vertices on each of which the network has one activation pattern."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from .cells import Cells, distinct, rank_within, select_rows

_GRID = 2.0**42


@dataclass(frozen=True)
class Faces:
    """A batch of faces, with no padding."""

    spec_index: Tensor
    """The segment or polygon that each face lies in."""
    counts: Tensor
    """How many corners each face has."""
    corners: Tensor
    """The coordinates of the corners of all faces, one face after the other."""
    anchors: Tensor
    """A point that has the face's pattern."""
    recorded: Tensor
    """The row of the recorded patterns that replaces the anchor's, or -1."""

    @classmethod
    def of(cls, cells: Cells) -> "Faces":
        return cls(cells.parents, cells.counts, cells.rows(), cells.centres(), torch.full_like(cells.parents, -1))

    @classmethod
    def join(cls, batches: Sequence["Faces"]) -> "Faces":
        columns = zip(*((b.spec_index, b.counts, b.corners, b.anchors, b.recorded) for b in batches), strict=True)
        return cls(*map(torch.cat, columns))

    def __len__(self) -> int:
        return len(self.spec_index)

    def take(self, index: Tensor | slice) -> "Faces":
        corners = select_rows(self.corners, self.corners_of(index))
        return Faces(self.spec_index[index], self.counts[index], corners, self.anchors[index], self.recorded[index])

    def corners_of(self, index: Tensor | slice) -> Tensor:
        """The rows of `corners` that belong to these faces."""
        return self.firsts[index].repeat_interleave(self.counts[index]) + rank_within(self.counts[index])

    @cached_property
    def firsts(self) -> Tensor:
        return self.counts.cumsum(0) - self.counts

    @cached_property
    def face_of_corner(self) -> Tensor:
        return torch.repeat_interleave(self.counts)

    @cached_property
    def vertices(self) -> tuple[Tensor, Tensor]:
        """One corner for each distinct vertex, and for each corner its vertex."""
        return same_points(self.spec_index.index_select(0, self.face_of_corner), self.corners)


def same_points(groups: Tensor, points: Tensor) -> tuple[Tensor, Tensor]:
    """`distinct`, counting points of one group as equal if their coordinates differ by rounding alone."""
    return distinct(groups, *(points * _GRID).round().long().T)
