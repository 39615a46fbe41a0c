"""One iterate of sequential programming, and the backtracking line search that leads to the next."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from ...rows import size_of
from ...verification.properties import CompiledProperty
from ..job import Job


@dataclass(frozen=True)
class Iterate:
    """The real network with one change to its weights, checked on the whole specification."""

    coordinates: Tensor
    """The change, in the variables of which the norm is taken."""
    change: Tensor
    properties: list[CompiledProperty]
    """The properties, compiled for the changed model."""
    violation: Tensor
    """Each input's worst violation, through the properties in order."""
    repaired_model: nn.Module | None
    """The model to return, if it has passed."""

    @classmethod
    def unchanged(cls, job: Job) -> "Iterate":
        zero = torch.zeros(size_of(job.layer.shapes), dtype=torch.float64)
        return cls._of(job, zero, zero, None)

    def backtrack(
        self,
        job: Job,
        step: tuple[Tensor, Tensor],
        sizes: Sequence[float],
        tolerances: list[float],
        accepts: Callable[["Iterate", float], bool],
    ) -> tuple["Iterate", float]:
        """Move along `step`, as coordinates and change, by the first size that passes or is accepted, or the last."""
        for size in sizes:
            moved = self._of(job, self.coordinates + size * step[0], self.change + size * step[1], tolerances)
            if moved.repaired_model is not None or accepts(moved, size):
                break
        return moved, size

    @classmethod
    def _of(cls, job: Job, coordinates: Tensor, change: Tensor, tolerances: list[float] | None) -> "Iterate":
        deltas = job.deltas(change)
        properties, repaired_model = job.rebound(deltas), job.repaired_model(deltas, plain=True)
        check_results = job.check_results(properties, repaired_model)
        violation = torch.cat([check_result.violation for check_result in check_results])
        return cls(
            coordinates,
            change,
            properties,
            violation,
            repaired_model if job.passes(check_results, tolerances) else None,
        )

    @property
    def total_violation(self) -> float:
        return float(self.violation.clamp(min=0).sum())

    def by_property(self, values: Tensor) -> list[Tensor]:
        return list(values.split([len(prop.source) for prop in self.properties]))
