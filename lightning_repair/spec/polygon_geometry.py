"""Find a polygon's plane and convex hull (Andrew's monotone chain), and refuse one that is not planar and convex."""

import math

import numpy as np
import torch
from torch import Tensor

from ..errors import RepairError

_ULPS = 32
"""By how many units in the last place a coordinate may differ from that of an exactly planar, convex polygon."""
_HALF_PRECISION_ULPS = 4


def outline(polygon: Tensor, name: str) -> tuple[list[int], Tensor]:
    """Three vertices `a, b, c`, and the `(s, t)` of each corner `a + s(b - a) + t(c - a)`, anticlockwise.

    A polygon that collapses has two corners, or one.
    """
    points = polygon.reshape(len(polygon), -1).cpu().double().numpy()
    epsilon = torch.finfo(polygon.dtype).eps
    # Each coordinate is measured against its own size, so that one in metres does not hide one in radians.
    sizes = np.maximum(np.abs(points).max(0), np.finfo(np.float64).tiny)
    spanning = _spanning(points / sizes)
    rank = len(set(spanning)) - 1
    if rank < 2:
        return spanning, torch.tensor([[0.0, 0.0], [1.0, 0.0]][: rank + 1], dtype=torch.float64)

    # A small coordinate may be the difference of larger numbers, and then carries their rounding.
    offsets = (points - points[spanning[0]]) / np.maximum(sizes, min(sizes.max(), 1.0))
    slack = (_ULPS if polygon.dtype.itemsize > 2 else _HALF_PRECISION_ULPS) * epsilon
    if polygon.dtype == torch.float64:  # Such vertices are often float32 values that were converted.
        slack += min(_ULPS * torch.finfo(torch.float32).eps, 1e-4 * np.abs(offsets).max())
    axes, skew = np.linalg.qr(offsets[spanning[1:]].T)
    flat = offsets @ axes
    off_plane = np.abs(offsets - flat @ axes.T).max(1)
    if off_plane.max() > slack:
        raise RepairError(
            f"{name} is not planar: vertex {off_plane.argmax()} is off the plane through vertices "
            f"{', '.join(map(str, sorted(spanning)))}. Split it into triangles."
        )
    coordinates = np.linalg.lstsq(skew, flat.T, rcond=0.0)[0].T
    coordinates[spanning] = [[0.0, 0.0], [1.0, 0.0], [0.0, 1.0]]
    hull = _hull(coordinates)
    _check_convex(flat, hull, slack * math.sqrt(points.shape[1]), name)
    return spanning, torch.from_numpy(coordinates[hull])


def _spanning(points: np.ndarray) -> list[int]:
    """Three vertices that lie far apart. The first is repeated where the polygon has no such extent."""
    first = int(np.linalg.norm(points - points[0], axis=1).argmax())
    offsets = points - points[first]
    second = int(np.linalg.norm(offsets, axis=1).argmax())
    length = np.linalg.norm(offsets[second])
    if not length:
        return [first] * 3
    direction = offsets[second] / length
    across = offsets - np.outer(offsets @ direction, direction)
    if np.abs(across).max() <= 2 * np.finfo(np.float64).eps:  # Any wider polygon may hold inputs that are off the line.
        return [first, second, first]
    return [first, second, int(np.linalg.norm(across, axis=1).argmax())]


def _hull(points: np.ndarray) -> list[int]:
    """The corners of the convex hull, anticlockwise. Unlike Qhull, the monotone chain takes any sliver."""
    xy = points.tolist()
    order = sorted(range(len(xy)), key=xy.__getitem__)
    hull: list[int] = []
    for half in (order, order[::-1]):
        chain: list[int] = []
        for index in half:
            while len(chain) > 1 and not _turns_left(xy[chain[-2]], xy[chain[-1]], xy[index]):
                chain.pop()
            chain.append(index)
        hull += chain[:-1]
    # The ends of the chains are never tested, and rounding can put one in the middle of an edge.
    for index in list(hull):
        at = hull.index(index)
        if len(hull) > 3 and not _turns_left(xy[hull[at - 1]], xy[index], xy[hull[(at + 1) % len(hull)]], 1e-14):
            hull.remove(index)
    return hull


def _turns_left(a: list[float], b: list[float], c: list[float], least: float = 0.0) -> bool:
    return (b[0] - a[0]) * (c[1] - a[1]) - (b[1] - a[1]) * (c[0] - a[0]) > least * math.dist(a, c)


def _check_convex(flat: np.ndarray, hull: list[int], slack: float, name: str) -> None:
    """Every vertex lies on the hull, and the path through them is no longer than the way round it."""
    edges = np.roll(flat[hull], -1, 0) - flat[hull]
    lengths = np.maximum(np.linalg.norm(edges, axis=1), np.finfo(np.float64).tiny)
    offsets = flat[:, None] - flat[hull]
    depths = (np.abs(edges[:, 0] * offsets[..., 1] - edges[:, 1] * offsets[..., 0]) / lengths).min(1)
    if depths.max() > slack:
        raise RepairError(
            f"{name} is not convex: vertex {depths.argmax()} lies inside the others. Split it into convex polygons."
        )
    path = np.linalg.norm(np.roll(flat, -1, 0) - flat, axis=1).sum()
    is_a_line = np.ptp(flat[:, 1]) <= slack
    if path > lengths.sum() + 2 * len(flat) * slack and not is_a_line:
        raise RepairError(
            f"{name} is not convex: its edges cross or double back. List its vertices in order round the boundary."
        )
