"""Inputs whose predictions must not change, as more properties of the specification."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from ..deadline import Deadline
from ..errors import RepairError
from ..evaluation.data import CleanBatch
from ..language.texts import token_rows
from ..models.runner import Runner
from ..spec.batches import Batch, concatenate, spans, take
from ..spec.completions import Completions
from ..spec.constraints import Constraints, Intervals, relative_tolerance
from ..spec.grid import Grid, has_positions
from ..spec.points import Points
from ..spec.properties import Property
from ..spec.requirements import IGNORE_INDEX, Bounds, Labels, MultiLabel, Requirement, logit_of
from ..verification.completions import own_completions
from ..verification.properties import CompiledProperty, Runners
from .reference_inputs import grid_of, real_positions, threshold_of

KEPT_TOP_CLASS = (
    "No repair was found that holds every output of the kept inputs, so keep= took the outputs for logits and held "
    "only the top class. Their values may have moved. For a classifier, say so with keep=(inputs, labels). For a "
    "regression model, pass keep=(inputs, targets), and keep fewer inputs or repair more layers."
)


@dataclass(frozen=True, eq=False)
class KeptValues(Bounds):
    """Every output keeps its value: in half precision, where any change moves it, to within two roundings."""

    may_be_logits: bool = False
    """Whether the outputs could as well be a classifier's, of which only the top class has to stay."""

    def bind(self, count: int, shape: Sequence[int]) -> Constraints:
        return _RoundedValues(**vars(super().bind(count, shape)))


class _RoundedValues(Intervals):
    def _allowance(self, outputs: Tensor, dtype: torch.dtype) -> Tensor:
        rounding = relative_tolerance(dtype) * outputs.abs().maximum(self.floor.clamp(max=1.0))
        return super()._allowance(outputs, dtype).maximum(rounding.repeat(1, 2))


def top_class_only(kept: Any) -> Property:
    """The weaker reading of a kept property whose outputs may be logits. Any other is returned as it is."""
    if isinstance(values := kept.requirement, KeptValues) and values.may_be_logits:
        return Points(kept.inputs, Labels(values.lower.argmax(1), 0.0))
    return kept


def is_multilabel(properties: Sequence[CompiledProperty]) -> bool:
    """Whether the specification's labels are a yes or a no for each output."""
    labelled = [prop.constraints for prop in properties if prop.on_scores]
    return bool(labelled) and not any(each.ranks_classes for each in labelled)


class KeptPredictions:
    """Makes the properties that hold a model to what it gives now: its class, its completion, or every output's value.

    A prediction keeps the specification's margin if it has that much now, and otherwise only has to win.
    """

    def __init__(self, specification: Sequence[CompiledProperty], runners: Runners, deadline: Deadline) -> None:
        self._specification, self._runners, self._deadline = specification, runners, deadline
        margins = [prop.constraints.margin for prop in specification if prop.on_scores]
        self._margin = max((float(margin.max()) for margin in margins if margin is not None), default=0.0)
        self._on_scores = bool(margins)

    def properties(self, batches: Iterable[CleanBatch]) -> Iterator[Property]:
        for runner, group in groupby(batches, lambda data: self._runners(data.inputs)):
            alike = list(group)
            if kept := [data for data in alike if data.continued is None]:
                batch = concatenate([data.inputs for data in kept])
                yield Points(batch, self._requirement(runner, batch, kept))
            yield from (self._completions(runner, data) for data in alike if data.continued is not None)

    def _requirement(self, runner: Runner, batch: Batch, kept: Sequence[CleanBatch]) -> Requirement:
        if (grid := grid_of(runner, self._specification)) is not None:
            real = torch.cat([real_positions(data, runner.model, grid) for data in kept])
            return self._positions(runner, batch, grid, real)
        outputs = runner.outputs(batch, scores=self._on_scores, check_deadline=self._deadline.check).cpu().double()
        _check_defined(outputs)
        if not self._on_scores and not _are_classes(runner, outputs, kept):
            return KeptValues(outputs, outputs, self._may_be_logits(runner, kept))
        threshold = threshold_of(self._specification)
        cut = logit_of(threshold).flatten()
        if is_multilabel(self._specification) or outputs.shape[1] == 1:
            return MultiLabel(outputs > cut, self._margins((outputs - cut).abs().amin(1)), threshold)
        if has_positions(runner.output_shape):
            raise RepairError(
                f"keep= cannot tell which axis has the classes in an output of shape {runner.output_shape}. Add "
                "those inputs to the specification as Points, with Labels or Bounds."
            )
        scores = outputs - functional.pad(cut, (1, 0)) if cut.any() else outputs
        best, second = scores.topk(2, 1).values.T
        return Labels(scores.argmax(1), self._margins(best - second), threshold=threshold)

    def _margins(self, present: Tensor) -> Tensor:
        return (present >= self._margin).double() * self._margin

    def _positions(self, runner: Runner, batch: Batch, grid: Grid, real: Tensor) -> Labels:
        """The top class at each position that is not padding."""
        labels, margins, shape = [], [], (len(real), *grid.positions)
        for span in spans(len(real), runner.chunk):
            self._deadline.check()
            top = grid.scores(runner.both(take(batch, span))[0]).topk(2)
            best = top.values.cpu().double()
            _check_defined(best[real[span]])
            labels.append(top.indices[..., 0].cpu().masked_fill(~real[span], IGNORE_INDEX))
            margins.append(self._margins(best[..., 0] - best[..., 1]))
        return Labels(torch.cat(labels).view(shape), torch.cat(margins).view(shape), class_axis=grid.axis + 1)

    def _completions(self, runner: Runner, data: CleanBatch) -> Completions:
        """Where no length is given, a completion is kept for as many tokens as the longest target has."""
        assert data.continued is not None
        edits = [prop.source for prop in self._specification if prop.is_generated]
        longest = max(len(target) for prop in edits for target in prop.target_tokens)
        prompts, counts = token_rows(data.inputs, edits[0], "kept"), [n or longest for n in data.continued.tolist()]
        return own_completions(runner, edits[0], prompts, counts, self._margin, self._deadline.check)

    def _may_be_logits(self, runner: Runner, kept: Sequence[CleanBatch]) -> bool:
        """Whether the output is a vector that nothing shows to be a regression's, as intervals or targets would."""
        bounds = [prop.constraints for prop in self._specification if isinstance(prop.constraints, Intervals)]
        has_intervals = any((each.upper - each.lower).isfinite().any() for each in bounds)
        has_targets = any(d.labels is not None and not ((d.labels == 0) | (d.labels == 1)).all() for d in kept)
        is_vector = math.prod(runner.output_shape) > 1 and not has_positions(runner.output_shape)
        return is_vector and not (has_intervals or has_targets or runner.has_output_activation)


def _are_classes(runner: Runner, outputs: Tensor, kept: Sequence[CleanBatch]) -> bool:
    """Whether kept labels, a softmax or a masked logit show that the model is a classifier."""
    labelled = all(d.labels is not None and d.labels[0].numel() == 1 and not d.labels.is_floating_point() for d in kept)
    is_softmax = runner.output_activation in ("softmax", "log_softmax")
    return outputs.shape[1] > 1 and (labelled or is_softmax or bool(outputs.isneginf().any()))


def _check_defined(scores: Tensor) -> None:
    if scores.isnan().any():
        raise RepairError("The model gives NaN for a kept input, so it has no prediction to keep. Remove that input.")
