"""Cut a batch of pieces along every border of one kink.

A `contest` is `(frame points, pieces, units, k)`: the affine functions that each unit compares, extended from each
piece to the points of its frame. A `tolerance` is `(pieces, units)`. Each part is labelled with its piece.
"""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from .cells import Cells, distinct, weights_at

Guard = Callable[[int, int], None]
"""Is told how many more pieces there are by now, and how many numbers the next step holds. It may raise."""

_SAME_CUT = 2.0**-43
_ROUNDING = 2.0**-48
_USUAL_CORNERS = 5  # few polygons have more, and the others are spared their padding
_ROUND_VALUES = {"cpu": 1 << 17}  # functions that one round tests; more wait their turn
_DEVICE_ROUND_VALUES = 1 << 22


def split(pieces: Cells, contest: Tensor, tolerance: Tensor, guard: Guard) -> Cells:
    pieces = replace(pieces, labels=torch.arange(len(pieces), device=contest.device))
    units, k = contest.shape[2:]
    guard(0, pieces.corners.shape[1] * len(pieces) * units * k)
    if k == 1:
        least, most = _extremes(pieces, contest[..., 0].transpose(0, 1))
        crossed = (most > tolerance) & (least < -tolerance)
    else:
        values = (weights_at(pieces.corners) @ contest.transpose(0, 1).flatten(2)).unflatten(2, (units, k))
        crossed = (values.amax(3, keepdim=True) - values).amax(1).amin(2) > tolerance
    piece, unit = crossed.nonzero().T
    if not len(piece):
        return pieces
    functions = contest.flatten(1, 2).index_select(1, piece * units + unit).transpose(0, 1).contiguous()
    if pieces.corners.shape[2] == 1:
        return _split_segments(
            pieces, piece, weights_at(pieces.corners)[piece] @ functions, tolerance[piece, unit], guard
        )
    return _split_polygons(pieces, piece, functions, tolerance[piece, unit], guard)


def split_by_leader(pieces: Cells, first: int, tolerance: Tensor, guard: Guard) -> tuple[Cells, Tensor]:
    """Cut until one of the columns from `first` on is the largest on the whole of each part, and say which.

    `tolerance` has an entry for each label.
    """
    done: list[Cells] = []
    while True:
        guard(sum(map(len, done)) + len(pieces) - len(tolerance), 4 * pieces.corners.numel())
        border, crossed = _border(pieces.corners[..., first:], tolerance[pieces.labels])
        done.append(pieces.take((~crossed).nonzero()[:, 0]))
        if not crossed.any():
            parts = Cells.join(done)
            return parts, parts.centres()[:, first:].argmax(1)
        pieces = pieces.take(crossed.nonzero()[:, 0])
        pieces = pieces.halves(border[crossed, : pieces.corners.shape[1]], tolerance[pieces.labels])


def _extremes(pieces: Cells, functions: Tensor) -> tuple[Tensor, Tensor]:
    """The least and the largest value on each piece of its `(pieces, frame points, units)` functions."""
    values = weights_at(pieces.corners[:, :_USUAL_CORNERS]) @ functions
    least, most = values.amin(1), values.amax(1)
    if len(rest := (pieces.counts > _USUAL_CORNERS).nonzero()[:, 0]):
        values = weights_at(pieces.corners[rest, _USUAL_CORNERS:]) @ functions.index_select(0, rest)
        least[rest], most[rest] = least[rest].minimum(values.amin(1)), most[rest].maximum(values.amax(1))
    return least, most


def _split_segments(pieces: Cells, piece: Tensor, values: Tensor, tolerance: Tensor, guard: Guard) -> Cells:
    """Find all the crossings at once, and sort them. `values` is `(crossed units, 2, k)`."""
    if values.shape[2] == 1:
        share = values[:, 0, 0] / (values[:, 0, 0] - values[:, 1, 0])
    else:
        row, share = _changes_of_leader(values[:, 0], values[:, 1], tolerance)
        piece = piece[row]
    starts, ends = pieces.corners[..., 0].T
    places = torch.cat([starts, torch.lerp(starts[piece], ends[piece], share)])
    piece = torch.cat([pieces.labels, piece])
    order = distinct(piece, places)[0]
    piece, places = piece[order], places[order]
    is_new = torch.ones_like(piece, dtype=torch.bool)
    is_new[1:] = (piece.diff() != 0) | (places.diff() > _SAME_CUT)
    piece, places = piece[is_new], places[is_new]
    guard(len(piece) - len(pieces), 0)
    is_last = torch.cat([piece.diff() != 0, is_new[:1]])
    corners = torch.stack([places, torch.where(is_last, ends[piece], places.roll(-1))], 1)
    return Cells(corners[..., None], torch.full_like(piece, 2), piece)


def _changes_of_leader(starts: Tensor, ends: Tensor, tolerance: Tensor) -> tuple[Tensor, Tensor]:
    """Walk along the upper envelope of each row's lines: the rows and the shares of the way at which it bends."""
    rows, leader = torch.arange(len(starts), device=starts.device), starts.argmax(1, keepdim=True)
    found_rows, found_shares = [], []
    while len(rows):
        behind = (starts[rows].gather(1, leader) - starts[rows]).clamp_min(0)
        ahead = ends[rows] - ends[rows].gather(1, leader)
        overtaking = torch.where(ahead > tolerance[rows, None], behind / (behind + ahead), torch.inf)
        share, leader = overtaking.min(1, keepdim=True)
        goes_on = share[:, 0].isfinite()
        bends = goes_on & (behind.gather(1, leader)[:, 0] > tolerance[rows])
        found_rows.append(rows[bends])
        found_shares.append(share[bends, 0])
        rows, leader = rows[goes_on], leader[goes_on]
    return torch.cat(found_rows), torch.cat(found_shares)


def _split_polygons(pieces: Cells, piece: Tensor, functions: Tensor, tolerance: Tensor, guard: Guard) -> Cells:
    """Each round cuts every piece along one of the units that cross it; the halves inherit the other units.

    `functions` is `(pairs, 3, k)`, one for each pair of a piece and a unit. `piece` stays sorted.
    """
    k, more = functions.shape[2], 0
    most = _ROUND_VALUES.get(piece.device.type, _DEVICE_ROUND_VALUES) // k
    done: list[Cells] = []
    stack = [(pieces, piece, functions, tolerance + _ROUNDING * functions.abs().amax(1).amin(1))]
    while stack:
        pieces, piece, functions, tolerance = stack.pop()
        if len(piece) > most and len(pieces) > 1:
            half = len(pieces) // 2
            at = int(torch.searchsorted(piece, half))
            stack.append((pieces.take(slice(half)), piece[:at], functions[:at], tolerance[:at]))
            stack.append((pieces.take(slice(half, None)), piece[at:] - half, functions[at:], tolerance[at:]))
            continue
        guard(more, len(piece) * (pieces.corners.shape[1] + 3) * (k + 3))
        border, crossed = _border(weights_at(pieces.corners).index_select(0, piece) @ functions, tolerance)
        pairs = crossed.nonzero()[:, 0]
        pending = torch.bincount(piece[pairs], minlength=len(pieces))
        done.append(pieces.take((pending == 0).nonzero()[:, 0]))
        if not len(pairs):
            continue
        active = pending.nonzero()[:, 0]
        pieces, pending = pieces.take(active), pending[active]
        middle = pending.cumsum(0) - 1 - pending // 2  # so that a row of parallel borders is halved, not peeled
        pieces = pieces.halves(border[pairs[middle], : pieces.corners.shape[1]], tolerance[pairs[middle]])
        piece = torch.repeat_interleave(pending)
        if k == 1:  # a unit with a single border is done with
            left = torch.ones_like(pairs, dtype=torch.bool).index_fill_(0, middle, False).nonzero()[:, 0]
            piece, pairs = piece[left], pairs[left]
        piece, pairs = torch.cat([piece, piece + len(pending)]), pairs.repeat(2)
        stack.append((pieces, piece, functions.index_select(0, pairs), tolerance[pairs]))
        more += len(pending)
    return Cells.join(done)


def _border(values: Tensor, tolerance: Tensor) -> tuple[Tensor, Tensor]:
    """From `(n, corners, k)` values: a function at the corners whose zero is a border, and whether it crosses."""
    if values.shape[2] == 1:
        gap = values[..., 0]
        return gap, (gap.amax(1) > tolerance) & (gap.amin(1) < -tolerance)
    rows = torch.arange(len(values), device=values.device)
    gaps = values - values[rows, :, values.sum(1).argmax(1), None]
    lead, competitor = torch.where(gaps.amin(1) < -tolerance[:, None], gaps.amax(1), 0.0).max(1)
    return gaps[rows, :, competitor], lead > tolerance
