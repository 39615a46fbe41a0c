"""Partition polytopes into linear regions, one activation at a time, as in SyReNN and ExactLine.

A frame is the two or three points that span a polytope's line or plane. Each cell stores the network's values at them,
extrapolated under the cell's own pattern, so two or three rows describe it however many corners it has. The work goes
depth first, a chunk of cells at a time.
"""

from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from ..errors import RepairError
from ..spec.batches import spans
from ..tracing.program import Values
from .cells import Cells, weights_at
from .faces import Faces
from .restriction import MOST_NUMBERS, Restriction
from .splitting import split

_Work = tuple[Cells, Values, int]
"""Some cells, the network's values at their frames, and the position in the program to go on from."""


class RegionBudget:
    """Counts the cells that exist, each of which holds at least one region."""

    def __init__(self, restriction: Restriction, max_regions: int, cells: int) -> None:
        self._check_deadline, self._most, self.cells = restriction.check_deadline, max_regions, cells

    def __call__(self, more: int, numbers: int) -> None:
        self._check_deadline()
        if self.cells + more > self._most:
            raise RepairError(
                f"The polytopes have more than {self._most:,} linear regions. "
                "Raise max_regions, or use fewer or smaller polytopes, or sampled Points."
            )
        if numbers > MOST_NUMBERS:
            raise RepairError(
                f"So many units change on these polytopes that finding their regions needs over {MOST_NUMBERS >> 27} "
                "GiB at once. Use smaller polytopes, or sampled Points."
            )


def linear_regions(restriction: Restriction, outlines: list[Tensor], max_regions: int) -> Faces:
    """The regions of the polytopes with these corners, in the order of their polytopes."""
    device = restriction.program.device
    counts = torch.tensor([len(outline) for outline in outlines], device=device)
    budget = RegionBudget(restriction, max_regions, len(outlines))
    budget(0, 0)
    start, frames = restriction.entry(len(restriction.program) - 1)

    def whole() -> Iterator[_Work]:
        for span in spans(len(outlines), _chunk(restriction, start)):
            spec_index = torch.arange(span.start, span.stop, device=device)
            cells = Cells.from_rows(torch.cat(outlines[span]).to(device), counts[span], spec_index)
            yield cells, {key: value[:, span] for key, value in frames.items()}, start

    found: list[Faces] = []
    stack = [whole()]
    while stack:
        if (work := next(stack[-1], None)) is None:
            stack.pop()
        elif work[2] > max(restriction.program.activations, default=0):
            found.append(Faces.of(work[0]))
        else:
            stack.append(_split_at_next_activation(restriction, work, budget))
    regions = Faces.join(found)
    return regions.take(regions.spec_index.argsort(stable=True))


def _split_at_next_activation(restriction: Restriction, work: _Work, budget: RegionBudget) -> Iterator[_Work]:
    program, (cells, values, start) = restriction.program, work
    position = min(at for at in program.activations if at >= start)
    activation = program.activations[position]
    tolerance = restriction.tolerances[position].index_select(0, cells.parents)
    values = program.advance(values, start, position)
    competitors = activation.competitors(program.operands(position, values, program.weights))
    children = split(cells, competitors, tolerance, budget)
    del competitors  # This generator stays suspended while its children are split further.
    budget.cells += len(children) - len(cells)
    if position == max(program.activations):
        yield replace(children, parents=cells.parents[children.parents]), {}, position + 1
        return
    for span in spans(len(children), _chunk(restriction, position)):
        some = children.take(span)
        inherited = {key: _select(value, some.parents) for key, value in values.items()}
        fractions = weights_at(some.centres()).T[..., None]
        centres = {key: _mix(inherited[key], fractions) for key in activation.operands if isinstance(key, int)}
        pattern = activation.any_pattern(program.operands(position, centres, program.weights), tolerance[some.parents])
        value = activation.under(program.operands(position, inherited, program.weights), pattern)
        after = program.needed(inherited | {position: value}, position + 1)
        yield replace(some, parents=cells.parents[some.parents]), after, position + 1


def _chunk(restriction: Restriction, position: int) -> int:
    return max(1, restriction.program.chunk(position) // len(restriction.frames))


def _select(value: Tensor, index: Tensor) -> Tensor:
    """`value[:, index]`, as whole rows, which is several times faster."""
    rows = torch.arange(len(value), device=index.device)[:, None] * value.shape[1] + index
    return value.flatten(0, 1).index_select(0, rows.flatten()).unflatten(0, rows.shape)


def _mix(value: Tensor, fractions: Tensor) -> Tensor:
    mixed = value[0] * fractions[0]
    for row, fraction in zip(value[1:], fractions[1:], strict=True):
        mixed.addcmul_(row, fraction)
    return mixed
