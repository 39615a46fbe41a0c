"""Where a requirement allows several classes, split faces until one of them is the largest on each whole face."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .cells import Cells
from .evaluation import FaceBlock
from .partition import RegionBudget
from .restriction import RESOLUTION
from .splitting import split_by_argmax


@dataclass(frozen=True)
class Corners:
    """Key points, with the outputs there."""

    faces: Tensor
    points: Tensor
    outputs: Tensor
    winners: Tensor | None
    vertices: Tensor
    """The index of the vertex that each key point is, or -1 for one that a split made."""


def corners(block: FaceBlock, allowed: Tensor | None, budget: RegionBudget) -> Corners:
    """The key points of a block. `allowed` masks the classes that each polytope allows, if there is a choice."""
    faces, outputs, (corner, row) = block.faces, block.outputs, block.sharing
    face, points = faces.face_of_corner[corner], faces.corners[corner]
    vertices = torch.full_like(face, -1) if block.vertices is None else block.vertices
    if allowed is None:
        return Corners(block.index[face], points, outputs, None, vertices)
    is_allowed = allowed.to(outputs.device)[faces.spec_index[face]]
    candidates = torch.where(is_allowed, outputs, -torch.finfo(torch.float32).max)
    best, winners = candidates.max(1)
    differs = winners[row] != winners[row[faces.firsts]][faces.face_of_corner]
    has_several = torch.zeros_like(faces.counts, dtype=torch.bool).index_fill_(0, faces.face_of_corner[differs], True)
    in_several = has_several[faces.face_of_corner]
    settled = torch.zeros_like(face, dtype=torch.bool).index_fill_(0, row[~in_several], True).nonzero()[:, 0]
    found = [[column.index_select(0, settled) for column in (face, points, outputs, winners, vertices)]]
    if has_several.any():
        # The outputs are affine on a face, so they are interpolated as further coordinates.
        to_split, axes, width = has_several.nonzero()[:, 0], faces.corners.shape[1], outputs.shape[1]
        own, counts = row[in_several], faces.counts[to_split]
        rows = torch.cat([faces.corners[in_several], outputs[own], candidates[own]], 1)
        cells = Cells.from_rows(rows, counts, torch.arange(len(to_split), device=face.device))
        sizes = best.new_zeros(len(to_split))
        sizes.scatter_reduce_(0, torch.repeat_interleave(counts), best[own].abs(), "amax")
        children, maximal = split_by_argmax(cells, axes + width, RESOLUTION * sizes, budget)
        rows, child = children.rows(), torch.repeat_interleave(children.counts)
        ends = rows[:, :axes], rows[:, axes : axes + width]
        found.append([to_split[children.parents[child]], *ends, maximal[child], torch.full_like(child, -1)])
    face, points, outputs, winners, vertices = map(torch.cat, zip(*found, strict=True))
    return Corners(block.index[face], points, outputs, winners, vertices)
