"""What a repair returns."""

import enum
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from torch import nn

from ..evaluation.metrics import Metrics
from .patch import Patch


class Status(enum.Enum):
    """What is known about a repair."""

    OPTIMAL = "optimal"
    """Holds, and is proved to be the smallest such change."""
    FEASIBLE = "feasible"
    """Holds, but is not proved to be the smallest."""
    INFEASIBLE = "infeasible"
    """Proved: no such change exists."""
    UNKNOWN = "unknown"
    """Gave up; nothing is proved."""


@dataclass(frozen=True, kw_only=True)
class Result:
    """A result with a model has been checked by running that model, in `precision`, on the whole specification."""

    status: Status
    message: str
    """What happened, and what to try next."""
    layer: str = ""
    norm: str = ""
    solver: str = ""
    precision: str = ""
    model: nn.Module | None = field(default=None, repr=False)
    patch: Patch | None = field(default=None, repr=False)
    objective: float | None = None
    """The norm of the change; with reference inputs, the weighted norm."""
    lower_bound: float | None = None
    """No valid repair has a smaller norm."""
    conflicts: tuple[int, ...] = ()
    """Inputs that cannot all be satisfied, numbered through the specification's properties in order."""
    culprits: tuple[int, ...] = ()
    """Some of the conflicts, without which the conflict that was found goes away."""
    positions: tuple[tuple[int, ...], ...] = ()
    """With a label for each position: where the conflicts lie, each as `(input, *position)`."""
    timed_out: bool = False
    timings: dict[str, float] = field(default_factory=dict)
    """Seconds in `regions`, `jacobians`, `solver` and `other`, and their `total`."""
    counts: dict[str, int] = field(default_factory=dict)
    """The problem's `key_points` and `regions`; the solver's `rows`, `columns` and `rounds`; and any `descents`."""
    metrics: Metrics | None = None
    """After distillation: what the repair changed on the reference inputs that were held out."""
    deployed: tuple[Callable[..., Any], ...] = field(default=(), repr=False)
    """With `deploy=`: the model in each of those formats, as it was checked."""
