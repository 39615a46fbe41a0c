"""One iterate of a repair that linearises repeatedly, and the backtracking line search that leads to the next.

Sequential programming, its Levenberg-Marquardt steps and the repair of boxes differ only in how they find a step, and
in when they accept it.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from ...rows import size_of
from ...solvers.constraint_generation import ConstraintGeneration
from ...verification.properties import CompiledProperty
from ..job import Job

OVERSHOOT = 0.1
"""A step falls short where activations switch, so a linearised constraint asks for this fraction more."""
HALVED_STEPS = 3
"""This many first steps may start at half size, since the linearisation is then at its worst."""


@dataclass(frozen=True)
class Update:
    """A change to the weights, and the same in the `coordinates` of which the norm is taken."""

    coordinates: Tensor
    change: Tensor

    @classmethod
    def zero(cls, job: Job) -> "Update":
        return cls(*[torch.zeros(size_of(job.layer.shapes), dtype=torch.float64)] * 2)

    @classmethod
    def found_by(cls, search: ConstraintGeneration) -> "Update":
        return cls(search.coordinates, search.change(search.coordinates))


class Iterate:
    """The real network after the `total` change, checked on every property but the boxes, which need a search."""

    def __init__(self, job: Job, total: Update, tolerances: list[float] | None = None) -> None:
        self._job, self.total, has_boxes = job, total, any(prop.is_box for prop in job.properties)
        deltas = job.deltas(total.change)
        self.properties: list[CompiledProperty] = job.properties if has_boxes and job.is_affine else job.rebound(deltas)
        """The properties, compiled for the model at which the next step is linearised."""
        model, checked = job.repaired_model(deltas, plain=True), [prop for prop in self.properties if not prop.is_box]
        self.violation, self.passes = job.check(checked, model, tolerances) if checked else (torch.zeros(0), True)
        self.total_violation = float(self.violation.clamp(min=0).sum())
        self.model: nn.Module | None = model if self.passes or has_boxes else None
        """The changed model. To save memory, it is dropped if it has failed and no box has to be attacked on it."""

    @property
    def origin(self) -> Tensor | None:
        """The change so far, if any, which counts towards `max_change`."""
        return self.total.change if self.total.change.any() else None

    def backtrack(
        self,
        step: Update,
        sizes: Sequence[float],
        accepts: Callable[["Iterate", float], bool],
        tolerances: list[float] | None = None,
    ) -> tuple["Iterate", float]:
        """Move along `step` by the first of the `sizes` that is accepted, or else by the last."""
        for size in sizes:
            total = Update(self.total.coordinates + size * step.coordinates, self.total.change + size * step.change)
            if accepts(moved := Iterate(self._job, total, tolerances), size):
                break
        return moved, size


def decreases_enough(before: float, after: float, size: float) -> bool:
    """Armijo's condition: the violation falls by at least a quarter of what the linearisation promised."""
    return after <= before * (1 - size / 4)
