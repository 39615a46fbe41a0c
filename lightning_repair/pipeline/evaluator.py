"""Run working copies of a model on captured samples, and cache the result for each model and sample."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple
from weakref import WeakKeyDictionary

import torch
from torch import Tensor, nn

from ..models.calling import call, to_model
from ..spec.batches import Batch
from ..spec.points import Points
from .buffers import Sample, group_by_shape, joined_inputs, joined_labels
from .config import Hooks, output_of
from .feature_cache import FeatureCache, Head
from .outcome import Measured
from .tasks import Task


class SampleResult(NamedTuple):
    """One model's result on one sample. Every field but the output has a value for each element (see `Task`)."""

    output: Tensor
    labelled: Tensor
    right: Tensor
    failed: Tensor
    margins: Tensor


@dataclass(frozen=True, eq=False)
class SampleEvaluator:
    """Evaluates whole models on the samples' inputs, and a `Head` on their cached features.

    A `Sample` may also stand for one position of a sample. The methods call either kind an element.
    """

    task: Task
    hooks: Hooks
    batch_size: int
    """The batch size of validation, which is known to fit in memory."""
    cache: FeatureCache | None = None
    has_captured_features: bool = False
    """Whether the features that validation left in the samples are the head's present inputs."""
    _results: WeakKeyDictionary[nn.Module, dict[Sample, SampleResult]] = field(
        default_factory=WeakKeyDictionary, init=False
    )

    def results(self, model: nn.Module, samples: Sequence[Sample]) -> list[SampleResult]:
        known = self._results.setdefault(model, {})
        for group in self._batches([s for s in dict.fromkeys(s.origin for s in samples) if s not in known]):
            known.update(zip(group, self._assess(self.outputs(model, group), joined_labels(group)), strict=True))
        return [known[sample.origin] for sample in samples]

    def outputs(self, model: nn.Module, group: Sequence[Sample]) -> Tensor:
        return output_of(call(model, to_model(model, self.inputs(model, group))), len(group))

    def inputs(self, model: nn.Module, group: Sequence[Sample]) -> Batch:
        """The batch that `model` takes for these samples of one shape."""
        if self.cache is None or not isinstance(model, Head):
            return joined_inputs(group)
        origins, known = [sample.origin for sample in group], self.cache.features
        if self.has_captured_features:
            known.update({sample: sample.features for sample in origins if sample.features is not None})
        for batch in self._batches([sample for sample in origins if sample not in known]):
            known.update(zip(batch, self.cache.run([joined_inputs(batch)])[0].split(1), strict=True))
        return torch.cat([known[sample] for sample in origins])

    def wrong(self, model: nn.Module, samples: Sequence[Sample]) -> list[int]:
        """The number of elements at which each sample fails."""
        pairs = zip(samples, self.results(model, samples), strict=True)
        return [int(seen.failed.sum() if s.position is None else seen.failed[s.position]) for s, seen in pairs]

    def failing(self, model: nn.Module, samples: Sequence[Sample]) -> list[Sample]:
        return [sample for sample, count in zip(samples, self.wrong(model, samples), strict=True) if count]

    def elements(self, samples: Sequence[Sample], chosen: Tensor | slice = slice(None)) -> list[Sample]:
        """The samples, or their labelled positions one by one. `chosen` indexes that list."""
        if not self.task.has_positions or not samples:
            return list(samples)
        labelled = [self.task.labelled_mask(sample.label)[0].nonzero()[:, 0] for sample in samples]
        numbers = torch.repeat_interleave(torch.tensor(list(map(len, labelled))))
        pairs = torch.stack([numbers, torch.cat(labelled)], 1)[chosen]
        return [samples[number].at(position) for number, position in pairs.tolist()]

    def nearest_positions(self, model: nn.Module, samples: Sequence[Sample], count: int) -> list[Sample]:
        """Up to `count` of the positions that fail, those nearest to being right first."""
        if not (results := self.results(model, samples)):
            return []
        failed = torch.cat([seen.failed[seen.labelled] for seen in results]).nonzero()[:, 0]
        margins = torch.cat([seen.margins[seen.labelled] for seen in results])
        return self.elements(samples, failed[margins[failed].argsort(descending=True, stable=True)[:count]])

    def joined(self, elements: Sequence[Sample]) -> dict[Sample, list[Sample]]:
        """Join positions into samples that are labelled only there. Each sample maps to its elements."""
        if not self.task.has_positions:
            return {sample: [sample] for sample in elements}
        members: dict[Sample, list[Sample]] = defaultdict(list)
        for element in elements:
            members[element.origin].append(element)
        joined = {}
        for whole, own in members.items():
            mask = torch.zeros(whole.label.numel(), dtype=torch.bool)
            for element in own:
                mask[slice(None) if element.position is None else element.position] = True
            joined[replace(whole, label=self.task.only(whole.label, mask), whole=whole)] = own
        return joined

    def points(
        self, model: nn.Module, elements: Sequence[Sample], margin: float | None = None
    ) -> tuple[list[list[Sample]], list[Points]]:
        """The elements at each input of a specification for `model`, and that specification."""
        joined = self.joined(elements)
        groups = group_by_shape(joined)
        properties = [
            Points(self.inputs(model, group), self.task.requirement(joined_labels(group), self.hooks, margin))
            for group in groups
        ]
        return [joined[sample] for group in groups for sample in group], properties

    def measure(
        self, original: nn.Module, repaired: nn.Module, samples: Sequence[Sample], *, failures: bool = False
    ) -> Measured:
        """Compare two models by accuracy or, for `failures`, by the rule that found those, which a user may replace."""
        before, after = self.results(original, samples), self.results(repaired, samples)
        counted = [seen.failed if failures else seen.labelled for seen in before]
        old, new = (
            torch.cat([(~seen.failed if failures else seen.right)[at] for seen, at in zip(side, counted, strict=True)])
            for side in (before, after)
        )
        outputs = tuple((first.output, second.output) for first, second in zip(before, after, strict=True))
        return Measured(tuple(samples), outputs, old, new, self.task, tuple(int(at.sum()) for at in counted))

    def _assess(self, outputs: Tensor, labels: Tensor) -> Iterator[SampleResult]:
        task, labels = self.task, labels.to(outputs.device)
        right, margins = task.assess(outputs, labels, self.hooks)
        failed = ~right if self.hooks.is_failure is None else task.failing(outputs, labels, self.hooks)
        kept = task.predictions(outputs) if task.has_positions else outputs
        return map(SampleResult, kept.cpu(), task.labelled_mask(labels).cpu(), right, failed, margins)

    def _batches(self, samples: Sequence[Sample]) -> Iterator[list[Sample]]:
        for group in group_by_shape(samples):
            for start in range(0, len(group), self.batch_size):
                yield group[start : start + self.batch_size]
