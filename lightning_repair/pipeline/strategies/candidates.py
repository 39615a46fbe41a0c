"""Candidate repairs: Adam on the validation loss with a distillation term, and averages of its iterates.

The distillation term is the KL divergence from the original model where that is right, as in "learning without
forgetting". The constants were tuned on the letter task and on digit classifiers with seed 0.
"""

import math
from collections.abc import Iterator, Sequence
from functools import partial

import torch
from torch import Tensor

from ...core.distillation.descent import Descent
from ...core.distillation.divergence import divergence
from ...deadline import Deadline
from ..captured import MAIN_HEAD
from .minibatches import Minibatch, Student

_STEPS = (10, 15, 22, 33, 50, 75, 110, 170, 250, 380, 570)
"""The number of steps in each stage. A stage's candidate is the average of its iterates."""

_FIRST_RATE, _RATE_GROWTH, _LAST_RATE = 0.003, 1.35, 0.02
"""The learning rate as a fraction of each tensor's root mean square. It grows from stage to stage, since a converged
model needs small steps and an under-trained one large steps."""

_EPOCHS, _LEAST_STEPS = 40, 150  # No stage starts once both this many epochs and this many steps are done.
_ZERO_SCALE = 0.01  # The root mean square that is assumed for a tensor of zeros, such as a new adapter.
_DISTILLATION_WEIGHT = 0.5  # This one was also tried on Banking77 and Adult, with shifted inputs.
_SCALED_ON = 8  # The number of minibatches on which the size of the module's loss is measured.
_CACHED_BYTES = 1 << 20  # The original outputs of a larger minibatch are computed again at each step.


def descend(
    student: Student, names: Sequence[str], batches: Sequence[Minibatch], deadline: Deadline
) -> Iterator[dict[str, Tensor]]:
    """After each stage, the change to the parameters with these names. Raises `OutOfTime` at the deadline."""
    start = {name: student.start[name] for name in names}
    scales = {name: float(weight.float().square().mean().sqrt()) or _ZERO_SCALE for name, weight in start.items()}
    weights, objective = start, _Objective(student, batches)
    generator, order = torch.Generator().manual_seed(0), list[int]()
    for stage, steps in enumerate(_STEPS):
        if sum(_STEPS[:stage]) > max(_LEAST_STEPS, _EPOCHS * len(batches)):
            return
        deadline.say(f"fine-tuning, step {sum(_STEPS[:stage])}")
        rate = min(_FIRST_RATE * _RATE_GROWTH**stage, _LAST_RATE)
        descent = Descent(weights, learning_rate={name: rate * scale for name, scale in scales.items()})
        weights = descent.weights
        means = {name: torch.zeros_like(weight) for name, weight in weights.items()}
        for step in range(steps):
            deadline.check()
            order = order or torch.randperm(len(batches), generator=generator).tolist()
            batch = batches[order.pop()]
            descent.step(partial(objective, batch, *objective.teacher(batch)))
            for name, mean in means.items():
                mean.lerp_(weights[name], 1 / (step + 1))
        yield {name: mean - start[name] for name, mean in means.items()}


class _Objective:
    """The validation loss of a minibatch, plus the distillation term."""

    def __init__(self, student: Student, batches: Sequence[Minibatch]) -> None:
        self._student, self._teachers = student, dict[Minibatch, tuple[Tensor, Tensor]]()
        self._size = max(len(batch.labels) for batch in batches)
        # A summed or weighted loss is brought to the size of the task's usual loss, which the distillation term has.
        own = usual = 0.0
        student.use({})
        for batch in [batch for batch in batches if batch.loss.own is not None][:_SCALED_ON]:
            outputs = student.outputs(batch)
            own += float(student.losses(batch, outputs)[MAIN_HEAD])
            usual += float(student.task.loss(outputs, batch.labels.to(outputs.device)))
        self._scale = usual / own if 0 < own < math.inf and 0 < usual < math.inf else 1.0

    def teacher(self, batch: Minibatch) -> tuple[Tensor, Tensor]:
        """The original model's logits, and a weight for each that is zero where it is wrong."""
        if (known := self._teachers.get(batch)) is None:
            self._student.use({})
            outputs, task = self._student.outputs(batch), self._student.task
            labelled = task.labelled_mask(batch.labels, per_output=True)
            weights = (labelled & (self._student.margins(outputs, batch.labels, per_output=True) > 0)) / labelled.sum()
            known = task.logits(outputs), weights.to(outputs.device)
            if outputs.nbytes <= _CACHED_BYTES:
                self._teachers[batch] = known
        return known

    def __call__(self, batch: Minibatch, teacher: Tensor, weights: Tensor, parameters: dict[str, Tensor]) -> Tensor:
        student, task = self._student, self._student.task
        student.use(parameters)
        outputs = student.outputs(batch)
        loss = sum(student.losses(batch, outputs).values()) * (1.0 if batch.loss.own is None else self._scale)
        logits = task.logits(outputs)
        change = (logits - teacher).square().mean(-1) if task.kind == "regression" else divergence(logits, teacher)
        # Samples of a rare shape make small minibatches, and count no more for that.
        return (loss + _DISTILLATION_WEIGHT * (weights * change).sum()) * (len(batch.labels) / self._size)
