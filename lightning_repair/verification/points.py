"""Check a requirement at finitely many inputs, by running the model on them."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from ..models.runner import Runner
from ..spec.batches import Batch, batch_size, spans, take
from ..spec.constraints import Constraints
from .evaluator import Evaluator

TIME_LIMIT = "the time limit passed"
"""The reason for an item that more time might have decided."""


@dataclass(frozen=True)
class CheckResult:
    """The result of checking one property, for each of its inputs or regions."""

    violation: Tensor
    """The largest `a·y - b` for each input."""
    broken: Tensor
    counterexamples: list[Any] = field(default_factory=list)
    positions: Tensor | None = None
    """With a label for each position: `(inputs, positions)`, True where one is broken."""
    undecided: dict[int, str] = field(default_factory=dict)
    """Why each of the items that are neither proved nor refuted is so. They count as `broken`."""
    failed_runs: dict[int, tuple[str, Tensor]] = field(default_factory=dict)
    """For a black box: how each failing input was run, and its output."""


def check_points(
    runner: Runner,
    constraints: Constraints,
    batch: Batch,
    index: Tensor | None = None,
    check_deadline: Callable[[], None] = lambda: None,
) -> tuple[Tensor, Tensor]:
    """The largest violation at each sample, and whether it fails. `index` selects each sample's constraints."""
    violation, broken = [], []
    for span in spans(batch_size(batch), runner.chunk):
        check_deadline()
        own = constraints.take(span if index is None else index.cpu()[span])
        scores, outputs = runner.both(take(batch, span))
        found = Evaluator(runner.output_activation).check(own, outputs, scores)
        violation.append(found.violation.amax(1))
        broken.append(~found.holds.all(1))
    return torch.cat(violation), torch.cat(broken)


def check_alone(runner: Runner, constraints: Constraints, example: Tensor, index: int) -> tuple[float, bool]:
    """`check_points` for one input in a batch of its own, because rounding depends on the size of the batch."""
    try:
        violation, broken = check_points(runner, constraints, example[None], torch.tensor([index]))
    except (RuntimeError, IndexError, ValueError):  # The model does not take a batch of one.
        violation, broken = check_points(runner, constraints, torch.stack([example] * 2), torch.tensor([index] * 2))
    return float(violation[0]), bool(broken[0])
