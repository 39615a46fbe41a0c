"""Run private copies of a model on captured samples."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from ..models.calling import call, to_model
from ..spec.batches import Batch, map_tensors, take
from ..spec.points import Points
from .hooks import Hooks, output_of
from .outcome import Measured
from .pools import Sample, stacked
from .tasks import Task

Rule = Callable[[Tensor, Tensor], Tensor]


@dataclass(frozen=True)
class Judge:
    """`hooks` has no `read_output`: the models given here have that built in."""

    task: Task
    hooks: Hooks
    batch_size: int
    """That of validation, which is known to fit in memory."""

    def failing(self, model: nn.Module, samples: Sequence[Sample]) -> list[Sample]:
        verdicts = self._run(model, samples, self._passes)
        return [sample for sample in samples if not verdicts[sample][1]]

    def measure(
        self, original: nn.Module, repaired: nn.Module, samples: Sequence[Sample], *, failures: bool
    ) -> Measured:
        """A failure is mended when the rule that caught it lets it pass. Elsewhere accuracy is what counts."""
        rule = self._passes if failures else self._right
        before, after = (self._run(model, samples, rule) for model in (original, repaired))
        return Measured(
            tuple(samples),
            tuple((before[sample][0], after[sample][0]) for sample in samples),
            # The samples were picked as failures; batched differently, rounding could let one pass.
            torch.tensor([before[sample][1] and not failures for sample in samples]),
            torch.tensor([after[sample][1] for sample in samples]),
            self.task,
        )

    def reproduces(self, model: nn.Module, inputs: Batch, expected: Tensor) -> bool:
        """Whether the model gives these outputs, allowing for any device's rounding."""
        own = to_model(model, map_tensors(torch.clone, inputs))
        outputs = output_of(call(model, own), len(expected), self.hooks).to(expected)
        size = float(expected.abs().nan_to_num(posinf=0.0).max())
        slack = size * max(1e-2, 8 * torch.finfo(expected.dtype).eps)
        return torch.allclose(outputs, expected, rtol=0, atol=slack, equal_nan=True)

    def points(self, samples: Sequence[Sample]) -> tuple[list[Sample], list[Points]]:
        """A specification for the samples, and the samples in its order."""
        groups = list(stacked(samples))
        parts = [Points(inputs, self.task.requirement(labels, self.hooks)) for _, inputs, labels in groups]
        return [sample for group, _, _ in groups for sample in group], parts

    def _right(self, outputs: Tensor, labels: Tensor) -> Tensor:
        return self.task.right(outputs, labels, self.hooks)

    def _passes(self, outputs: Tensor, labels: Tensor) -> Tensor:
        return ~self.task.failing(outputs, labels, self.hooks)

    def _run(self, model: nn.Module, samples: Sequence[Sample], rule: Rule) -> dict[Sample, tuple[Tensor, bool]]:
        verdicts: dict[Sample, tuple[Tensor, bool]] = {}
        for group, inputs, labels in stacked(samples):
            for start in range(0, len(group), self.batch_size):
                span = slice(start, start + self.batch_size)
                result = call(model, to_model(model, take(inputs, span)))
                outputs = output_of(result, len(group[span]), self.hooks)
                right = rule(outputs, labels[span].to(outputs.device))
                verdicts.update(zip(group[span], zip(outputs.cpu(), right.tolist(), strict=True), strict=True))
        return verdicts
