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


@dataclass(frozen=True)
class CheckResult:
    """The result of checking one property, for each of its inputs or regions."""

    violation: Tensor
    """The largest `a·y - b` for each input."""
    broken: Tensor
    counterexamples: list[Any] = field(default_factory=list)
    positions: Tensor | None = None
    """With a label for each position: `(inputs, positions)`, True where one is broken."""
    undecided: Tensor | None = None
    """The boxes that are neither proved nor refuted. They count as `broken`."""
    reasons: dict[int, str] = field(default_factory=dict)
    """For each undecided index, why it is undecided. For a black box, how each failing input was run."""
    timed_out: bool = False
    outputs: dict[int, Tensor] = field(default_factory=dict)
    """For a black box, the output of each failing input."""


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
        found = Evaluator(runner.tail).check(own, outputs, scores)
        violation.append(found.violation.amax(1))
        broken.append(~found.holds.all(1))
    return torch.cat(violation), torch.cat(broken)
