"""Run working copies of a model on captured samples. No model is run on a sample twice."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple
from weakref import WeakKeyDictionary

import torch
from torch import Tensor, nn

from ..models.calling import call, to_model
from ..spec.batches import Batch
from ..spec.points import Points
from .buffers import Sample, alike, joined_inputs, joined_labels
from .feature_cache import Head, features_and_outputs
from .hooks import Hooks, output_of
from .outcome import Measured
from .tasks import Task


class SampleResult(NamedTuple):
    """One model on one sample. All but the output have a value for each place."""

    output: Tensor
    judged: Tensor
    right: Tensor
    failed: Tensor
    gaps: Tensor


@dataclass(frozen=True, eq=False)
class SampleEvaluator:
    """`hooks` has no `read_output`: the models given here have that built in. A `Head` is run on features."""

    task: Task
    hooks: Hooks
    batch_size: int
    """That of validation, which is known to fit in memory."""
    original: nn.Module
    """The whole model, which computes the features that were not kept."""
    kept_layer: str | None = None
    """The layer whose inputs the samples' features are, if they still hold."""
    _features: dict[Sample, Tensor] = field(default_factory=dict, init=False)
    _known: WeakKeyDictionary[nn.Module, dict[Sample, SampleResult]] = field(
        default_factory=WeakKeyDictionary, init=False
    )

    def verdicts(self, model: nn.Module, samples: Sequence[Sample]) -> list[SampleResult]:
        known = self._known.setdefault(model, {})
        for group in self._batches([s for s in dict.fromkeys(s.origin for s in samples) if s not in known]):
            known.update(zip(group, self._assess(self.outputs(model, group), joined_labels(group)), strict=True))
        return [known[sample.origin] for sample in samples]

    def outputs(self, model: nn.Module, group: Sequence[Sample]) -> Tensor:
        return output_of(call(model, to_model(model, self._inputs(model, group))), len(group), self.hooks)

    def wrong(self, model: nn.Module, samples: Sequence[Sample]) -> list[int]:
        """At how many of its places each sample fails."""
        pairs = zip(samples, self.verdicts(model, samples), strict=True)
        return [int(seen.failed.sum() if s.place is None else seen.failed[s.place]) for s, seen in pairs]

    def failing(self, model: nn.Module, samples: Sequence[Sample]) -> list[Sample]:
        return [sample for sample, count in zip(samples, self.wrong(model, samples), strict=True) if count]

    def gaps(self, model: nn.Module, samples: Sequence[Sample]) -> Tensor:
        """The gap at each place that is judged, through the samples in order."""
        pairs = zip(samples, self.verdicts(model, samples), strict=True)
        found = [seen.gaps[seen.judged] if s.place is None else seen.gaps[s.place, None] for s, seen in pairs]
        return torch.cat(found) if found else torch.zeros(0)

    def places(self, samples: Sequence[Sample], chosen: Tensor | None = None) -> list[Sample]:
        """The samples, or their positions one by one. `chosen` picks among them, counting as `gaps` does."""
        if not self.task.has_positions or not samples:
            return list(samples) if chosen is None else [samples[number] for number in chosen.tolist()]
        judged = [self.task.judged(sample.label)[0].nonzero()[:, 0] for sample in samples]
        owners, places = torch.repeat_interleave(torch.tensor(list(map(len, judged)))), torch.cat(judged)
        picked = torch.stack([owners, places], 1)[slice(None) if chosen is None else chosen]
        return [samples[owner].at(place) for owner, place in picked.tolist()]

    def nearest(self, model: nn.Module, samples: Sequence[Sample], count: int) -> list[Sample]:
        """Up to `count` of the places that fail, the least wrong first."""
        if not samples:
            return []
        failed = torch.cat([seen.failed[seen.judged] for seen in self.verdicts(model, samples)]).nonzero()[:, 0]
        return self.places(samples, failed[self.gaps(model, samples)[failed].argsort(stable=True)[:count]])

    def joined(self, places: Sequence[Sample]) -> dict[Sample, list[Sample]]:
        """Positions as whole samples that ask nothing elsewhere, each with the positions that it stands for."""
        if not self.task.has_positions:
            return {sample: [sample] for sample in places}
        members: dict[Sample, list[Sample]] = defaultdict(list)
        for place in places:
            members[place.origin].append(place)
        found = {}
        for whole, own in members.items():
            mask = torch.zeros(whole.label.numel(), dtype=torch.bool)
            for place in own:
                mask[slice(None) if place.place is None else place.place] = True
            found[replace(whole, label=self.task.only(whole.label, mask), whole=whole)] = own
        return found

    def points(
        self, model: nn.Module, places: Sequence[Sample], margins: Mapping[Sample, float] | None = None
    ) -> tuple[list[list[Sample]], list[Points]]:
        """A specification of `model` for these places, and the places at each of its inputs."""
        joined, parts = self.joined(places), []
        groups = alike(joined)
        for group in groups:
            labels, own = joined_labels(group), None
            if margins is not None:
                own = torch.zeros(self.task.judged(labels).shape, dtype=torch.float64)
                spots = [(row, place) for row, sample in enumerate(group) for place in joined[sample]]
                rows, columns = [row for row, _ in spots], [place.place or 0 for _, place in spots]
                own[rows, columns] = own.new_tensor([margins[place] for _, place in spots])
            parts.append(Points(self._inputs(model, group), self.task.requirement(labels, self.hooks, own)))
        return [joined[sample] for group in groups for sample in group], parts

    def measure(
        self, original: nn.Module, repaired: nn.Module, samples: Sequence[Sample], *, failures: bool
    ) -> Measured:
        """A failure is mended when the rule that caught it lets it pass. Elsewhere accuracy is what counts."""
        before, after = self.verdicts(original, samples), self.verdicts(repaired, samples)
        counted = [seen.failed if failures else seen.judged for seen in before]
        old, new = (
            torch.cat([(~seen.failed if failures else seen.right)[at] for seen, at in zip(side, counted, strict=True)])
            for side in (before, after)
        )
        outputs = tuple((first.output, second.output) for first, second in zip(before, after, strict=True))
        return Measured(tuple(samples), outputs, old, new, self.task, tuple(int(at.sum()) for at in counted))

    def _assess(self, outputs: Tensor, labels: Tensor) -> Iterator[SampleResult]:
        task, labels = self.task, labels.to(outputs.device)
        right, gaps = task.assess(outputs, labels, self.hooks)
        failed = ~right if self.hooks.is_failure is None else task.failing(outputs, labels, self.hooks)
        kept = task.predictions(outputs) if task.has_positions else outputs
        return map(SampleResult, kept.cpu(), task.judged(labels).cpu(), right, failed, gaps)

    def _batches(self, samples: Sequence[Sample]) -> Iterator[list[Sample]]:
        for group in alike(samples):
            for start in range(0, len(group), self.batch_size):
                yield group[start : start + self.batch_size]

    def _inputs(self, model: nn.Module, group: Sequence[Sample]) -> Batch:
        if not isinstance(model, Head):
            return joined_inputs(group)
        origins, known = [sample.origin for sample in group], self._features
        if self.kept_layer == model.layer_name:
            known.update({sample: sample.features for sample in origins if sample.features is not None})
        for some in self._batches([sample for sample in origins if sample not in known]):
            features, _ = features_and_outputs(self.original, model.layer_name, joined_inputs(some))
            known.update(zip(some, features.cpu().split(1), strict=True))
        return torch.cat([known[sample] for sample in origins])
