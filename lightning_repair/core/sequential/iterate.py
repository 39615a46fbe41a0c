"""The real network with one change to its weights, judged on the whole specification."""

from dataclasses import dataclass

import torch
from torch import Tensor, nn

from ...rows import size_of
from ...verification.properties import CompiledProperty
from ..job import Job


@dataclass(frozen=True)
class Iterate:
    coordinates: Tensor
    """The change, in the variables of which the norm is taken."""
    change: Tensor
    parts: list[CompiledProperty]
    """Bound to the changed model."""
    violation: Tensor
    """Each input's worst violation, counted through the parts."""
    repaired_model: nn.Module | None
    """The model to return, if it has passed."""

    @classmethod
    def unchanged(cls, job: Job) -> "Iterate":
        zero = torch.zeros(size_of(job.layer.shapes), dtype=torch.float64)
        return cls._of(job, zero, zero, None)

    def moved(self, job: Job, coordinates: Tensor, change: Tensor, tolerances: list[float]) -> "Iterate":
        return self._of(job, self.coordinates + coordinates, self.change + change, tolerances)

    @classmethod
    def _of(cls, job: Job, coordinates: Tensor, change: Tensor, tolerances: list[float] | None) -> "Iterate":
        deltas = job.deltas(change)
        parts, repaired_model = job.rebound(deltas), job.repaired_model(deltas, plain=True)
        check_results = job.check_results(parts, repaired_model)
        violation = torch.cat([check_result.violation for check_result in check_results])
        return cls(
            coordinates, change, parts, violation, repaired_model if job.passes(check_results, tolerances) else None
        )

    @property
    def shortfall(self) -> float:
        return float(self.violation.clamp(min=0).sum())

    def by_part(self, values: Tensor) -> list[Tensor]:
        return list(values.split([len(part.part) for part in self.parts]))
