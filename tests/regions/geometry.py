"""Plain geometry on the faces that the package finds, to judge them by."""

import torch


def outlines(faces):
    return faces.corners.split(faces.counts.tolist())


def area(corners):
    x, y = (corners - corners[0]).T
    return float((x * y.roll(-1) - y * x.roll(-1)).sum() / 2)


def contains(corners, points, slack=1e-9):
    """Which points lie in the convex hull of a region, an edge or a vertex."""
    if len(corners) <= 2:
        start, step = corners[0], corners[-1] - corners[0]
        share = ((points - start) @ step / (step @ step).clamp_min(1e-300)).clamp(0, 1)
        return (start + share[:, None] * step - points).norm(dim=1) <= slack
    edges, offsets = corners.roll(-1, 0) - corners, points[:, None] - corners
    return (edges[:, 0] * offsets[..., 1] - edges[:, 1] * offsets[..., 0] >= -slack * edges.norm(dim=1)).all(1)


def coordinates(part, inputs):
    """Where inputs lie in the frame of a part's first polytope."""
    frame = part.frames[0].flatten(1).double()
    return (inputs.flatten(1).double() - frame[0]) @ torch.linalg.pinv(frame[1:] - frame[0])


def inputs_at(part, points, owner=0):
    frame = part.frames[owner].flatten(1).double()
    return (frame[0] + points @ (frame[1:] - frame[0])).reshape(-1, *part.frames.shape[2:])
