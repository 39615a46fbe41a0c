"""The result of a round, and what later rounds need to know of it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from enum import IntEnum
from typing import NamedTuple

import torch
from torch import Tensor, nn

from ..core.patch import Patch
from ..core.result import Result
from ..errors import listed
from ..evaluation.metrics import Tally
from ..spec.batches import Batch
from .buffers import Sample, group_by_shape, joined_inputs, joined_labels
from .metrics import shares, tally
from .tasks import Task

METRICS = (
    *("status", "efficacy", "generalization", "drawdown", "regressions", "selection_drawdown", "efficacy_autocast"),
    *("generalization_fixed", "generalization_gain"),
    *("failures", "left_out", "left_out_others", "non_finite", "autocast_only", "dropped", "earlier_fixes"),
    *("repair_size", "generalization_size", "drawdown_size", "reference_size", "selection_size"),
    *("objective", "changed_weights", "largest_change"),
    *("drawdown_interval", "loss_before", "loss_after", "loss_interval", "doubtful_labels"),
    *("failing_cases", "unfixed_cases", "regressions_before"),
    *("seconds", "seconds_regions", "seconds_jacobians", "seconds_solver"),
)
"""Every name that a round can log."""

_LISTED = 10  # The number of samples that a message names.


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
    """Where to find a sample that is not fixed: its validation loader, and its index in that loader's data set."""

    loader: int
    index: int  # type: ignore[assignment]


def indices_of(samples: Sequence[Sample]) -> tuple[Dropped, ...]:
    return tuple(dict.fromkeys(Dropped(sample.loader, sample.index) for sample in samples))


def listed_samples(samples: Sequence[Sample]) -> str:
    """The first few samples, for a message."""
    pairs = [f"({loader}, {index})" for loader, index in indices_of(samples)]
    return f"(loader, index) = {listed(pairs, _LISTED)}"


@dataclass(frozen=True, eq=False)
class Measured:
    """One set of samples under the original and the repaired model. Everything is on the CPU."""

    samples: tuple[Sample, ...]
    outputs: tuple[tuple[Tensor, Tensor], ...]
    """For each sample, its output before and after; with a label for each position, only its predictions."""
    right_before: Tensor
    right_after: Tensor
    """One value for each element that counts, through the samples in order."""
    task: Task
    places: tuple[int, ...] = ()
    """The number of those elements in each sample. By default, it is one."""

    def __len__(self) -> int:
        return len(self.samples)

    @property
    def inputs(self) -> Batch | list[Batch]:
        """One batch, or a list of batches of one when the samples differ in shape."""
        has_one_shape = len(group_by_shape(self.samples)) == 1
        return joined_inputs(self.samples) if has_one_shape else [sample.inputs for sample in self.samples]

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
    """The result of one round. `result` is None when there was nothing to solve."""

    outcome: Outcome
    message: str
    result: Result | None = None
    metrics: Mapping[str, float] = field(default_factory=dict)
    dropped: tuple[Dropped, ...] = ()
    sets: Mapping[str, Measured] = field(default_factory=dict)
    """The "repair", "generalization" and "drawdown" sets that are not empty. Only rank 0 has them."""
    warnings: tuple[str, ...] = ()
    """Warnings about harm that the repair may do. Only rank 0 has them."""
    claim: str = ""
    """What is proved, and of which failures."""
    doubtful: tuple[Dropped, ...] = ()
    """The samples whose labels are probably wrong, the most doubtful first."""
    failures: tuple[Sample, ...] = field(default=(), repr=False)
    task: Task | None = None
    """Every captured sample that the unrepaired model fails, and what its label means. Only rank 0 has them."""

    @property
    def model(self) -> nn.Module | None:
        """The model of `result`, if there is one."""
        return None if self.result is None else self.result.model


@dataclass(frozen=True)
class Memory:
    """What later rounds need to know of the repairs that were accepted so far."""

    fixes: tuple[Sample, ...] = ()
    used_keys: frozenset[int] = frozenset()
    """The keys of the samples that those repairs were fitted to or selected on. No later round measures on them."""
    patch: Patch | None = None
    """The patch that holds the fixes; None when they were written into the live weights."""
