"""Provable repair as a method of an experiment, and what every method returns."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from torch import nn

import lightning_repair as lr
from experiments.tasks import Task


@dataclass(frozen=True, kw_only=True)
class Outcome:
    status: str
    message: str
    model: nn.Module | None
    metrics: Mapping[str, float]
    patch: lr.Patch | None = None


def provable_repair(
    task: Task, *, layer: str | int | list[str | int] | None, reference: bool, **options: Any
) -> Outcome:
    """`options` are those of `lr.repair`."""
    inputs = reference_of(task) if reference else None
    names = list(map(str, layer)) if isinstance(layer, list) else None if layer is None else str(layer)
    return outcome_of(lr.repair(task.model, task.spec, names, reference=inputs, **options))


def outcome_of(result: lr.Result) -> Outcome:
    objectives = {"repair/objective": result.objective, "repair/lower_bound": result.lower_bound}
    return Outcome(
        status="timed out" if result.timed_out and result.model is None else result.status.name.lower(),
        message=result.message,
        model=result.model,
        patch=result.patch,
        metrics={
            **{name: value for name, value in objectives.items() if value is not None},
            **{f"time/{name}": seconds for name, seconds in result.timings.items()},
            **{f"count/{name}": count for name, count in result.counts.items()},
        },
    )


def reference_of(task: Task) -> Any:
    if task.reference is None:
        raise lr.RepairError("This method needs reference inputs, but the task has none. Give Task(reference=...).")
    return task.reference
