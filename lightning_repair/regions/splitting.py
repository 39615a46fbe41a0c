"""Split a batch of cells along every boundary of one piecewise-linear activation, by repeated polygon clipping.

The `competitors` are `(frame points, cells, neurons, k)`: the affine functions that each neuron compares, extrapolated
from each cell to the points of its frame. A `tolerance` is `(cells, neurons)`.
"""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from ..spec.batches import spans
from .cells import Cells, distinct, weights_at

BudgetCheck = Callable[[int, int], None]
"""Is given the number of new cells so far, and how many numbers the next step holds. It may raise."""

_SAME_CUT = 2.0**-43  # Cuts of a segment that are closer than this fraction of its length count as one.
_ROUNDING = 2.0**-48  # The rounding error of a function at a corner, as a fraction of its size at the frame.
_USUAL_CORNERS = 5  # Few polygons have more corners, so those are handled apart and the rest need no padding.
_STEP_VALUES = {"cpu": 1 << 17}  # How many functions one step tests, which stay in the cache.
_DEVICE_STEP_VALUES = 1 << 22


def split(cells: Cells, competitors: Tensor, tolerance: Tensor, check_budget: BudgetCheck) -> Cells:
    """The cells on each of which the activation has one pattern. Their `parents` are indices into `cells`."""
    cells = replace(cells, parents=torch.arange(len(cells), device=competitors.device))
    units, k = competitors.shape[2:]
    check_budget(0, cells.corners.shape[1] * len(cells) * units * k)
    if k == 1:
        chunks = spans(len(cells), max(1, _STEP_VALUES.get(tolerance.device.type, _DEVICE_STEP_VALUES) // units))
        crossed = torch.cat([_change_sign(cells.take(s), competitors[:, s, :, 0], tolerance[s]) for s in chunks])
    else:
        values = (weights_at(cells.corners) @ competitors.transpose(0, 1).flatten(2)).unflatten(2, (units, k))
        crossed = (values.amax(3, keepdim=True) - values).amax(1).amin(2) > tolerance
    cell, unit = crossed.nonzero().T
    if not len(cell):
        return cells
    functions = competitors.flatten(1, 2).index_select(1, cell * units + unit).transpose(0, 1).contiguous()
    if cells.corners.shape[2] == 1:
        at_ends = weights_at(cells.corners)[cell] @ functions
        return _split_segments(cells, cell, at_ends, tolerance[cell, unit], check_budget)
    return _split_polygons(cells, cell, functions, tolerance[cell, unit], check_budget)


def split_by_argmax(cells: Cells, first: int, tolerance: Tensor, check_budget: BudgetCheck) -> tuple[Cells, Tensor]:
    """Cut until one of the columns from `first` on is the largest on the whole of each cell, and say which.

    `tolerance` has an entry for each parent.
    """
    done: list[Cells] = []
    while True:
        check_budget(sum(map(len, done)) + len(cells) - len(tolerance), 4 * cells.corners.numel())
        boundary, crossed = _boundary(cells.corners[..., first:], tolerance[cells.parents])
        done.append(cells.take((~crossed).nonzero()[:, 0]))
        if not crossed.any():
            parts = Cells.join(done)
            return parts, parts.centres()[:, first:].argmax(1)
        cells = cells.take(crossed.nonzero()[:, 0])
        cells = cells.halves(boundary[crossed, : cells.corners.shape[1]], tolerance[cells.parents])


def _change_sign(cells: Cells, functions: Tensor, tolerance: Tensor) -> Tensor:
    """Which of the `(frame points, cells, units)` affine functions take both signs on their cell."""
    functions = functions.transpose(0, 1)
    values = weights_at(cells.corners[:, :_USUAL_CORNERS]) @ functions
    least, most = values.amin(1), values.amax(1)
    if len(rest := (cells.counts > _USUAL_CORNERS).nonzero()[:, 0]):
        values = weights_at(cells.corners[rest, _USUAL_CORNERS:]) @ functions.index_select(0, rest)
        least[rest], most[rest] = least[rest].minimum(values.amin(1)), most[rest].maximum(values.amax(1))
    return (most > tolerance) & (least < -tolerance)


def _split_segments(cells: Cells, cell: Tensor, values: Tensor, tolerance: Tensor, check_budget: BudgetCheck) -> Cells:
    """Find all the crossings at once, and sort them. `values` is `(crossed units, 2, k)`."""
    if values.shape[2] == 1:
        fraction = values[:, 0, 0] / (values[:, 0, 0] - values[:, 1, 0])
    else:
        row, fraction = _upper_envelope_breakpoints(values[:, 0], values[:, 1], tolerance)
        cell = cell[row]
    starts, ends = cells.corners[..., 0].T
    cuts = torch.cat([starts, torch.lerp(starts[cell], ends[cell], fraction)])
    cell = torch.cat([cells.parents, cell])
    order = distinct(cell, cuts)[0]
    cell, cuts = cell[order], cuts[order]
    is_new = torch.ones_like(cell, dtype=torch.bool)
    is_new[1:] = (cell.diff() != 0) | (cuts.diff() > _SAME_CUT)
    cell, cuts = cell[is_new], cuts[is_new]
    check_budget(len(cell) - len(cells), 0)
    is_last = torch.cat([cell.diff() != 0, is_new[:1]])
    corners = torch.stack([cuts, torch.where(is_last, ends[cell], cuts.roll(-1))], 1)
    return Cells(corners[..., None], torch.full_like(cell, 2), cell)


def _upper_envelope_breakpoints(starts: Tensor, ends: Tensor, tolerance: Tensor) -> tuple[Tensor, Tensor]:
    """The breakpoints of the upper envelope of each row's lines, as rows and fractions of the segment."""
    rows, argmax = torch.arange(len(starts), device=starts.device), starts.argmax(1, keepdim=True)
    found_rows, found_fractions = [], []
    while len(rows):
        behind = (starts[rows].gather(1, argmax) - starts[rows]).clamp_min(0)
        ahead = ends[rows] - ends[rows].gather(1, argmax)
        overtaking = torch.where(ahead > tolerance[rows, None], behind / (behind + ahead), torch.inf)
        fraction, argmax = overtaking.min(1, keepdim=True)
        goes_on = fraction[:, 0].isfinite()
        is_breakpoint = goes_on & (behind.gather(1, argmax)[:, 0] > tolerance[rows])
        found_rows.append(rows[is_breakpoint])
        found_fractions.append(fraction[is_breakpoint, 0])
        rows, argmax = rows[goes_on], argmax[goes_on]
    return torch.cat(found_rows), torch.cat(found_fractions)


def _split_polygons(
    cells: Cells, cell: Tensor, functions: Tensor, tolerance: Tensor, check_budget: BudgetCheck
) -> Cells:
    """Each step cuts every cell along one of the neurons that cross it; the halves inherit the other neurons.

    `functions` is `(pairs, 3, k)`, one for each pair of a cell and a neuron. `cell` stays sorted.
    """
    k, more = functions.shape[2], 0
    most = _STEP_VALUES.get(cell.device.type, _DEVICE_STEP_VALUES) // k
    done: list[Cells] = []
    stack = [(cells, cell, functions, tolerance + _ROUNDING * functions.abs().amax(1).amin(1))]
    while stack:
        cells, cell, functions, tolerance = stack.pop()
        if len(cell) > most and len(cells) > 1:
            half = len(cells) // 2
            at = int(torch.searchsorted(cell, half))
            stack.append((cells.take(slice(half)), cell[:at], functions[:at], tolerance[:at]))
            stack.append((cells.take(slice(half, None)), cell[at:] - half, functions[at:], tolerance[at:]))
            continue
        check_budget(more, len(cell) * (cells.corners.shape[1] + 3) * (k + 3))
        boundary, crossed = _boundary(weights_at(cells.corners).index_select(0, cell) @ functions, tolerance)
        pairs = crossed.nonzero()[:, 0]
        pending = torch.bincount(cell[pairs], minlength=len(cells))
        done.append(cells.take((pending == 0).nonzero()[:, 0]))
        if not len(pairs):
            continue
        active = pending.nonzero()[:, 0]
        cells, pending = cells.take(active), pending[active]
        # Cutting at the middle one of many parallel boundaries keeps the recursion shallow.
        middle = pending.cumsum(0) - 1 - pending // 2
        cells = cells.halves(boundary[pairs[middle], : cells.corners.shape[1]], tolerance[pairs[middle]])
        cell = torch.repeat_interleave(pending)
        if k == 1:  # A neuron with a single boundary cannot cross either half.
            left = torch.ones_like(pairs, dtype=torch.bool).index_fill_(0, middle, False).nonzero()[:, 0]
            cell, pairs = cell[left], pairs[left]
        cell, pairs = torch.cat([cell, cell + len(pending)]), pairs.repeat(2)
        stack.append((cells, cell, functions.index_select(0, pairs), tolerance[pairs]))
        more += len(pending)
    return Cells.join(done)


def _boundary(values: Tensor, tolerance: Tensor) -> tuple[Tensor, Tensor]:
    """From `(n, corners, k)` values: a function at the corners whose zero is a boundary, and whether it crosses."""
    if values.shape[2] == 1:
        value = values[..., 0]
        return value, (value.amax(1) > tolerance) & (value.amin(1) < -tolerance)
    rows = torch.arange(len(values), device=values.device)
    differences = values - values[rows, :, values.sum(1).argmax(1), None]
    advantage, competitor = torch.where(differences.amin(1) < -tolerance[:, None], differences.amax(1), 0.0).max(1)
    return differences[rows, :, competitor], advantage > tolerance
