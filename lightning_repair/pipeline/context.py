"""What a round works on: a working copy that is known to give validation's scores, and its head if that will do."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import nn

from ..core.job import Job, Options
from ..deadline import Deadline
from ..errors import RepairError
from ..models.calling import call, to_model
from ..spec.points import Points
from .buffers import Sample, alike
from .captured import Captured
from .config import RepairConfig
from .evaluator import SampleEvaluator
from .feature_cache import Disagreement, Head, agree
from .hooks import Hooks, output_of
from .messages import NOT_REPRODUCED
from .tasks import Task

_REPRODUCED = 1e-2  # of the largest score: room for any device's rounding, TF32 included


@dataclass(frozen=True, kw_only=True)
class RunConditions:
    autocast: torch.dtype | None = None
    """The precision that validation ran in, if lower than the weights'."""
    moved_on: bool = False
    """Whether the weights may have changed since the capture."""
    progress: Callable[[str], None] | bool = False

    @property
    def stale(self) -> bool:
        """Whether the model that is repaired may judge the samples otherwise than validation did."""
        return self.moved_on or self.autocast is not None


@dataclass(frozen=True, kw_only=True, eq=False)
class RepairContext:
    judge: SampleEvaluator
    model: nn.Module
    """The judge's original, or its `Head` where that stands for it."""
    layers: tuple[str, ...] = ()
    """Those that reach the output, latest first. Only a gradual round can count on them."""
    classes: int = 2

    @classmethod
    def of(
        cls,
        original: nn.Module,
        captured: Captured,
        plan: RepairConfig,
        hooks: Hooks,
        given: RunConditions,
        *,
        shortcut: bool,
    ) -> Self:
        task, hooks = captured.task or Task(), replace(hooks, read_output=None)
        judge = SampleEvaluator(task, hooks, captured.batch_size, original, None if given.stale else captured.head)
        if captured.example is None or captured.witness is None:
            return cls(judge=judge, model=original)
        (inputs, labels), scores = captured.example, captured.witness[1]
        if not given.stale:
            outputs = output_of(call(original, to_model(original, inputs)), len(scores), hooks)
            if not agree(outputs, scores, _REPRODUCED):
                raise RepairError(NOT_REPRODUCED)

        # Inputs that did not come from validation have no features.
        shortcut &= not plan.spec and plan.keep is None and isinstance(plan.reference, bool)
        if not plan.gradual and not (shortcut and isinstance(plan.layer, str | None) and plan.layer != "auto"):
            return cls(judge=judge, model=original)
        job = Job(original, [Points(inputs, task.requirement(labels, hooks))], plan.layer, Options(), Deadline())
        if (tail := job.user_properties[0].runner.tail) == "softmax":
            judge = replace(judge, task=replace(task, tail=task.tail or tail))
        room = plan.max_bytes // max(1, len({sample for pool in captured.pools.values() for sample in pool.samples}))
        head = Head.of(original, job.layer.name, inputs, room) if shortcut and job.is_affine else None
        classes = max(2, scores.shape[task.class_axis or -1]) if task.kind == "multiclass" else 2
        return cls(judge=judge, model=head or original, layers=tuple(job.candidates), classes=classes)

    def check_scores(self, samples: list[Sample]) -> None:
        """Compare the scores that validation got for these samples with the ones that the round goes by."""
        if self.judge.task.has_positions:  # a verdict on them holds no scores
            return
        for group in alike(sample for sample in samples if sample.scores is not None):
            ours = torch.stack([verdict.output for verdict in self.judge.verdicts(self.model, group)])
            theirs = torch.cat([sample.scores for sample in group if sample.scores is not None])
            if not agree(ours, theirs, _REPRODUCED):
                raise Disagreement if isinstance(self.model, Head) else RepairError(NOT_REPRODUCED)


@dataclass(frozen=True, kw_only=True)
class FitSamples:
    """The samples that may shape a repair."""

    failures: list[Sample]
    marginal: list[Sample]
    """They fail only under autocast."""
    passing: list[Sample]
    reference: list[Sample]
    selection: list[Sample]
