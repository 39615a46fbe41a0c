"""Where a requirement leaves a choice of classes, cut faces until one of them is the best on the whole of each part."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .cutting import Budget
from .evaluation import Block
from .pieces import Pieces
from .restriction import RESOLUTION
from .splitting import split_by_leader


@dataclass(frozen=True)
class Corners:
    """Key points, with the outputs there."""

    faces: Tensor
    points: Tensor
    outputs: Tensor
    winners: Tensor | None


def corners(block: Block, allowed: Tensor | None, budget: Budget) -> Corners:
    """The key points of a block. `allowed` is the `(owners, classes)` mask of a requirement that has a choice."""
    faces, outputs = block.faces, block.outputs
    face = faces.face_of_corner
    if allowed is None:
        return Corners(block.index[face], faces.corners, outputs, None)
    candidates = torch.where(allowed.to(outputs.device)[faces.owners[face]], outputs, -torch.finfo(torch.float32).max)
    best, winners = candidates.max(1)
    is_contested = (
        torch.zeros_like(faces.counts).index_add_(0, face, (winners != winners[faces.firsts][face]).long()) > 0
    )
    settled = ~is_contested[face]
    found = [(face[settled], faces.corners[settled], outputs[settled], winners[settled])]
    if is_contested.any():
        # The outputs are affine on a face, so they ride along as further coordinates.
        contested, axes, width = is_contested.nonzero()[:, 0], faces.corners.shape[1], outputs.shape[1]
        rows = torch.cat([faces.corners[~settled], outputs[~settled], candidates[~settled]], 1)
        pieces = Pieces.from_rows(rows, faces.counts[contested], torch.arange(len(contested), device=face.device))
        sizes = best.new_zeros(len(faces)).scatter_reduce_(0, face, best.abs(), "amax")
        parts, leaders = split_by_leader(pieces, axes + width, RESOLUTION * sizes[contested], budget)
        rows, part = parts.rows(), torch.repeat_interleave(parts.counts)
        found.append((contested[parts.labels[part]], rows[:, :axes], rows[:, axes : axes + width], leaders[part]))
    face, points, outputs, winners = map(torch.cat, zip(*found, strict=True))
    return Corners(block.index[face], points, outputs, winners)
