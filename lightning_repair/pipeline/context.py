"""The working copy that a round repairs, checked against the scores that validation saw, and its last layer."""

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
from .buffers import Sample, group_by_shape
from .captured import Captured
from .config import RepairConfig
from .evaluator import SampleEvaluator
from .feature_cache import Disagreement, FeatureCache, Head, agree
from .hooks import Hooks, output_of
from .tasks import Task

_RTOL = 1e-2  # A fraction of the largest score. It allows for any device's rounding, TF32 included.
_NOT_REPRODUCED = (
    "A copy of the module gives other outputs than validation saw, so no metric would be true of validation. "
    "If forward reads the Trainer, as current_epoch does, keep that value in a buffer. If another callback swaps "
    "the weights for validation, list the repair callback before it."
)


@dataclass(frozen=True, kw_only=True)
class RunConditions:
    """How a round differs from the validation that captured its samples, and where it reports progress."""

    autocast: torch.dtype | None = None
    """The precision that validation ran in, if it is lower than the weights'."""
    weights_changed: bool = False
    """Whether the weights may have changed since the capture."""
    progress: Callable[[str], None] | bool = False

    @property
    def scores_may_differ(self) -> bool:
        """Whether the captured scores may differ from those of the model that is repaired."""
        return self.weights_changed or self.autocast is not None


@dataclass(frozen=True, eq=False)
class RepairContext:
    evaluator: SampleEvaluator
    original: nn.Module
    model: nn.Module
    """The original's `Head`, where that gives the same outputs from cached features, or else the original."""
    layers: tuple[str, ...] = ()
    """The layers that reach the output, the last one first."""
    parameters: tuple[str, ...] = ()
    """The parameters of the layers that the user chose, or else of the last layer."""

    @classmethod
    def of(
        cls,
        original: nn.Module,
        captured: Captured,
        config: RepairConfig,
        hooks: Hooks,
        conditions: RunConditions,
        *,
        use_head: bool,
    ) -> Self:
        task, hooks = captured.task or Task(), replace(hooks, read_output=None)
        if captured.example is None or captured.example_scores is None:
            return cls(SampleEvaluator(task, hooks, captured.batch_size), original, original)
        (inputs, labels), scores = captured.example, captured.example_scores
        if not conditions.scores_may_differ:
            outputs = output_of(call(original, to_model(original, inputs)), len(scores), hooks)
            if not agree(outputs, scores, _RTOL):
                raise RepairError(_NOT_REPRODUCED)

        layer = None if config.layer == "auto" else config.layer
        job = Job(original, [Points(inputs, task.requirement(labels, hooks))], layer, Options(), Deadline())
        if job.user_properties[0].runner.tail == "softmax":
            task = replace(task, tail=task.tail or "softmax")
        head = None
        if use_head and config.layer != "auto" and not job.layer.several and job.is_affine:
            head = Head.of(original, job.layer.name, inputs, config.max_bytes // max(1, len(captured.every_sample)))
        cache = None if head is None else FeatureCache(original, head)
        is_captured = not conditions.scores_may_differ and captured.head == job.layer.name
        evaluator = SampleEvaluator(task, hooks, captured.batch_size, cache, is_captured)
        return cls(evaluator, original, head or original, tuple(job.candidates), job.layer.parameters)

    def check_scores(self, samples: list[Sample]) -> None:
        """Raise unless `model` gives these samples the scores that validation got."""
        if self.evaluator.task.has_positions:  # For these, the evaluator keeps predictions and no scores.
            return
        for group in group_by_shape(sample for sample in samples if sample.scores is not None):
            ours = torch.stack([result.output for result in self.evaluator.results(self.model, group)])
            theirs = torch.cat([sample.scores for sample in group if sample.scores is not None])
            if not agree(ours, theirs, _RTOL):
                raise Disagreement if isinstance(self.model, Head) else RepairError(_NOT_REPRODUCED)
