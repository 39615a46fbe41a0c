"""What a round of repair came to."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import IntEnum
from typing import NamedTuple

import torch
from torch import Tensor

from ..core.patch import Patch
from ..core.result import Result
from ..evaluation.metrics import Tally
from ..spec.batches import Batch
from .buffers import Sample, alike, joined_inputs, joined_labels
from .metrics import shares, tally
from .tasks import Task

METRICS = (
    *("status", "efficacy", "generalization", "drawdown", "regressions", "selection_drawdown", "efficacy_autocast"),
    *("generalization_fixed", "generalization_gain"),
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
    """A failure that was left out on purpose, and still fails."""

    loader: int
    index: int  # type: ignore[assignment]


@dataclass(frozen=True, eq=False)
class Measured:
    """One set of samples under the original and the repaired model. Everything is on the CPU."""

    samples: tuple[Sample, ...]
    outputs: tuple[tuple[Tensor, Tensor], ...]
    """For each sample, its output before and after; with a label for each position, only its predictions."""
    right_before: Tensor
    right_after: Tensor
    """For each place that counts, through the samples in order."""
    task: Task
    places: tuple[int, ...] = ()
    """How many of those each sample has. By default, one."""

    def __len__(self) -> int:
        return len(self.samples)

    @property
    def inputs(self) -> Batch | list[Batch]:
        """One batch, or a list of batches of one when the samples differ in shape."""
        return joined_inputs(self.samples) if len(alike(self.samples)) == 1 else [s.inputs for s in self.samples]

    @property
    def labels(self) -> Tensor:
        return joined_labels(self.samples)

    @property
    def before(self) -> Tensor:
        return torch.stack([before for before, _ in self.outputs])

    @property
    def after(self) -> Tensor:
        return torch.stack([after for _, after in self.outputs])

    @property
    def tally(self) -> Tally:
        return tally(self.right_before, self.right_after)

    @property
    def accuracy_before(self) -> float:
        return self.tally.before / self.tally.total

    @property
    def accuracy_after(self) -> float:
        return self.tally.after / self.tally.total

    @property
    def lost(self) -> float:
        """The accuracy lost, which is negative for a gain."""
        return shares({"drawdown": self.tally}, generalization="fixed")["drawdown"]

    @property
    def regressions(self) -> float:
        return shares({"drawdown": self.tally}, generalization="fixed")["regressions"]


@dataclass(frozen=True, eq=False)
class RunResult:
    """What came of one occasion on which a repair was due. `result` is None when there was nothing to solve."""

    outcome: Outcome
    message: str
    result: Result | None = None
    metrics: Mapping[str, float] = field(default_factory=dict)
    dropped: tuple[Dropped, ...] = ()
    sets: Mapping[str, Measured] = field(default_factory=dict)
    """The "repair", "generalization" and "drawdown" sets that are not empty. Only rank 0 has them."""
    warnings: tuple[str, ...] = ()
    """Harm that the repair may do. Only rank 0 has them."""
    claim: str = ""
    """What is proved, and of which failures."""


@dataclass(frozen=True)
class Memory:
    """What the accepted repairs so far rest on."""

    fixes: tuple[Sample, ...] = ()
    shaped: frozenset[int] = frozenset()
    """The keys of every sample that has shaped them."""
    patch: Patch | None = None
    """The patch that holds the fixes; None when they were written into the live weights."""
