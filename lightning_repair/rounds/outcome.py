"""What a round of repair came to."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import IntEnum
from typing import NamedTuple

import torch
from torch import Tensor

from ..core.patch import Patch
from ..core.result import Result
from ..spec.batches import Batch, concatenate
from .pools import Sample, stacked
from .tasks import Task

METRICS = (
    *("status", "efficacy", "generalization", "drawdown", "regressions", "selection_drawdown", "efficacy_autocast"),
    *("failures", "left_out", "left_out_others", "non_finite", "autocast_only", "dropped", "earlier_fixes"),
    *("repair_size", "generalization_size", "drawdown_size", "reference_size", "selection_size"),
    *("objective", "changed_weights", "largest_change"),
    *("seconds", "seconds_regions", "seconds_jacobians", "seconds_solver"),
)
"""Every name that a round can log."""


class Outcome(IntEnum):
    """Logged as `repair/status`."""

    REPAIRED = 0
    NO_FAILURES = 1
    TOO_FEW_FAILURES = 2
    INFEASIBLE = 3
    GAVE_UP = 4
    REJECTED = 5
    ERROR = 6


class Dropped(NamedTuple):
    """A failure that was left out because it conflicts with others."""

    loader: int
    index: int  # type: ignore[assignment]


@dataclass(frozen=True, eq=False)
class Measured:
    """One set of samples under the original and the repaired model. Everything is on the CPU."""

    samples: tuple[Sample, ...]
    outputs: tuple[tuple[Tensor, Tensor], ...]
    """For each sample, its output before and after."""
    right_before: Tensor
    right_after: Tensor
    task: Task

    def __len__(self) -> int:
        return len(self.samples)

    @property
    def inputs(self) -> Batch | list[Batch]:
        """One batch, or a list of batches of one when the samples differ in shape."""
        rows = [sample.inputs for sample in self.samples]
        return concatenate(rows) if len(list(stacked(self.samples))) == 1 else rows

    @property
    def labels(self) -> Tensor:
        return torch.cat([sample.label for sample in self.samples])

    @property
    def before(self) -> Tensor:
        return torch.stack([before for before, _ in self.outputs])

    @property
    def after(self) -> Tensor:
        return torch.stack([after for _, after in self.outputs])

    @property
    def accuracy_before(self) -> float:
        return int(self.right_before.sum()) / len(self)

    @property
    def accuracy_after(self) -> float:
        return int(self.right_after.sum()) / len(self)

    @property
    def lost(self) -> float:
        """The accuracy lost, which is negative for a gain."""
        return (int(self.right_before.sum()) - int(self.right_after.sum())) / len(self)

    @property
    def regressions(self) -> float:
        return int((self.right_before & ~self.right_after).sum()) / len(self)


@dataclass(frozen=True, eq=False)
class Account:
    """What came of one occasion on which a repair was due. `result` is None when there was nothing to solve."""

    outcome: Outcome
    message: str
    result: Result | None = None
    metrics: Mapping[str, float] = field(default_factory=dict)
    dropped: tuple[Dropped, ...] = ()
    sets: Mapping[str, Measured] = field(default_factory=dict)
    """The "repair", "generalization" and "drawdown" sets that are not empty. Only rank 0 has them."""


@dataclass(frozen=True)
class Memory:
    """What the accepted repairs so far rest on."""

    fixes: tuple[Sample, ...] = ()
    shaped: frozenset[int] = frozenset()
    """The keys of every sample that has shaped them."""
    patch: Patch | None = None
    """The patch that holds the fixes; None when they were written into the live weights."""
