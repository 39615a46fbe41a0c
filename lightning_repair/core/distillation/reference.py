"""The reference inputs of a distillation: a sample of the user's data, split into a fit set and a held-out set."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from ...deadline import Deadline
from ...evaluation.data import CleanBatch
from ...language.generation import NextTokenRunner
from ...samples import Samples
from ...spec.batches import Batch, concatenate, map_tensors, tensors
from ...spec.grid import Grid
from ...spec.requirements import logit_of
from ...verification.properties import CompiledProperty, Runners
from ..conflicts import row_hashes
from ..keep import is_multilabel
from ..reference_inputs import grid_of, real_positions, threshold_of
from .divergence import as_classes

_COUNTS = (64, 100_000)  # At least and at most this many samples of a large data set are kept.
_MOST_BYTES = 768 << 20  # The samples' inputs and the teacher's outputs may take this much memory.
_LEAST_KEPT = 1 / 16  # A loader is read until this fraction of what it has given is enough.
_READING_TIME = 0.25  # With a time limit, it is read for at most this fraction of that.
_HELD_OUT, _MOST_HELD_OUT = 0.2, 2000
_POSITIONS, _TOKENS = 256, 4  # This many of an input's positions are compared; the second is for a language model.


@dataclass(frozen=True)
class ReferenceBatch:
    """Inputs of one shape. Each has some elements at which outputs are compared: positions, or else outputs."""

    clean: CleanBatch
    positions: Tensor
    """`(inputs, elements)`: where the model has positions, those that are compared."""
    real: Tensor
    """`(inputs, elements)`: False at padding."""
    labels: Tensor | None
    """`(inputs, elements)`, negative where there is none."""


class Readout:
    """Reads a model's outputs as `(inputs, elements, classes)` logits. A yes or no is two classes.

    The specification says what the outputs are. Where it has no labels they are values, and there is one "class".
    """

    def __init__(self, properties: Sequence[CompiledProperty]) -> None:
        self._properties, self._is_language = properties, properties[0].is_generated
        self.is_regression = not any(each.on_scores for each in properties)
        self.is_multilabel = is_multilabel(properties)
        self._threshold = logit_of(threshold_of(properties)).flatten()

    def batch(self, clean: CleanBatch, runners: Runners, generator: torch.Generator) -> ReferenceBatch:
        """Draw the positions to compare, and line the labels up with them."""
        count, runner = len(clean), runners(clean.inputs)
        width, labels, grid = math.prod(runner.output_shape), clean.labels, self._grid(runners, clean.inputs)
        if grid is None:
            elements = width if self.is_regression or self.is_multilabel else 1
            if labels is not None and elements == 1 < width == labels[0].numel():
                labels = labels.reshape(count, -1).double()
                labels = labels.argmax(1) if (labels.sum(1) == 1).all() else None
            positions, real = torch.zeros(count, 1, dtype=torch.long), torch.ones(count, elements, dtype=torch.bool)
            return ReferenceBatch(clean, positions, real, self._labels(labels, elements))
        real = real_positions(clean, runner.model, grid)
        draws = torch.rand(real.shape, generator=generator) + real
        positions = draws.topk(min(grid.size, _TOKENS if self._is_language else _POSITIONS)).indices
        labels = None if hasattr(runner.model, "generate") else self._labels(labels, grid.size)  # It may shift them.
        labels = None if labels is None else labels.gather(1, positions)
        return ReferenceBatch(clean, positions, real.gather(1, positions), labels)

    def samples(self, batch: ReferenceBatch, runners: Runners, names: tuple[str, ...] = ()) -> Samples:
        """The logits of the model in `runners`, as a function of the named parameters."""
        given: Any = batch.clean.inputs
        runner, grid = runners(given), self._grid(runners, given)
        if self._is_language:
            given = unmasked(given)
            runner = NextTokenRunner(runner, (given, batch.positions))
        whole = runner.samples((given, batch.positions), names, scores=not self.is_regression)

        def run(parameters: Mapping[str, Tensor], chunk: Any) -> Tensor:
            scores = whole.run(parameters, chunk if self._is_language else chunk[0])
            scores = scores.to(torch.promote_types(scores.dtype, torch.float32))
            if self._is_language:
                return scores.unflatten(1, runner.output_shape)
            if self.is_regression:
                return scores[..., None]
            if grid is not None:
                return grid.scores(scores, chunk[1])
            if self.is_multilabel or scores.shape[1] == 1:
                return as_classes(scores - self._threshold.to(scores))
            return (scores - as_classes(self._threshold).to(scores) if self._threshold.any() else scores)[:, None]

        return replace(whole, run=run)

    def _grid(self, runners: Runners, inputs: Batch) -> Grid | None:
        runner = runners(inputs)
        return Grid(runner.output_shape, 1) if self._is_language else grid_of(runner, self._properties)

    def _labels(self, labels: Tensor | None, elements: int) -> Tensor | None:
        if labels is None or self.is_regression or labels[0].numel() != elements:
            return None
        labels = labels.reshape(len(labels), -1).double()
        ignored = [getattr(each.source.requirement, "ignore_index", -1) for each in self._properties]
        return labels.long().masked_fill(labels == ignored[0], -1) if labels.equal(labels.round()) else None


def outputs_of(samples: Samples, deadline: Deadline | None = None) -> Tensor:
    found = []
    for _, batch in samples.chunks():
        if deadline is not None:
            deadline.check()
        found.append(samples.run({}, batch))
    return torch.cat(found)


def unmasked(batch: Any) -> Any:
    """Token batches with their padding unmasked, so that every subset runs at the same length.

    The padding is on the right, where a causal model's real positions do not see it.
    """
    if isinstance(batch, Mapping):
        return {**batch, "attention_mask": torch.ones_like(batch["attention_mask"])}
    return tuple(map(unmasked, batch)) if isinstance(batch, tuple) else batch


def split_reference(
    batches: Iterable[CleanBatch],
    properties: Sequence[CompiledProperty],
    most_values: float,
    deadline: Deadline,
) -> tuple[list[CleanBatch], list[CleanBatch]]:
    """The fit set and the held-out set, in one batch for each shape. Copies of the cases are left out.

    Data with more than `most_values` input values, or too large for memory, is thinned at random as it is read.
    """
    cases = [row_hashes(each.inputs) for each in properties if each.is_finite and not each.is_generated]
    shape = properties[0].runner.output_shape
    output_bytes = 4 * (_TOKENS * shape[-1] if properties[0].is_generated else math.prod(shape))
    generator = torch.Generator().manual_seed(0)
    kept: list[tuple[CleanBatch, Tensor, float]] = []
    fraction, load, time_to_stop = 1.0, 0.0, (1 - _READING_TIME) * deadline.remaining
    for batch in batches:
        deadline.check()
        first = [values[0] for values in tensors(batch.inputs)]
        size = sum(values.nbytes for values in first) + output_bytes
        each = max(sum(values.numel() for values in first) / most_values, size / _MOST_BYTES, 1 / _COUNTS[1])
        each, draws = min(each, 1 / _COUNTS[0]), torch.rand(len(batch), generator=generator)
        if (load := load + each * int((draws < fraction).sum())) > 1:
            fraction *= 0.9 / load
            kept = [(some.take(own < fraction), own[own < fraction], cost) for some, own, cost in kept]
            load = sum(len(own) * cost for _, own, cost in kept) + each * int((draws < fraction).sum())
        if (draws < fraction).any():
            batch, draws = batch.take(draws < fraction), draws[draws < fraction]
            new = ~torch.isin(row_hashes(batch.inputs), torch.cat(cases)) if cases else draws >= 0
            kept.append((batch if new.all() else batch.take(new), draws[new], each))
        if fraction < _LEAST_KEPT or deadline.remaining < time_to_stop:
            break
    order = torch.cat([torch.ones(1), *(draws for _, draws, _ in kept)]).sort().values
    cut = order[min(int(_HELD_OUT * (len(order) - 1)), _MOST_HELD_OUT)]
    return (
        _merged(batch.take(draws >= cut) for batch, draws, _ in kept),
        _merged(batch.take(draws < cut) for batch, draws, _ in kept),
    )


def _merged(batches: Iterable[CleanBatch]) -> list[CleanBatch]:
    groups: dict[str, list[tuple[Any, ...]]] = {}
    for batch in filter(len, batches):
        fields = (batch.inputs, batch.real, None, batch.labels)
        groups.setdefault(repr(map_tensors(lambda t: (t.shape[1:], t.dtype, t.device), fields)), []).append(fields)
    return [CleanBatch(*concatenate(group)) for group in groups.values()]
