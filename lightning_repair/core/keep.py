"""Inputs whose predictions must not change, as more properties of the specification."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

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
    """Every output keeps its value. In half precision, where any change to the weights moves it, that is to within
    two roundings.
    """

    may_be_logits: bool = False
    """Whether the outputs could as well be a classifier's, of which only the top class has to stay."""

    def bind(self, count: int, shape: Sequence[int]) -> Constraints:
        return _RoundedValues(**vars(super().bind(count, shape)))


class _RoundedValues(Intervals):
    def _allowance(self, outputs: Tensor, dtype: torch.dtype) -> Tensor:
        rounding = relative_tolerance(dtype) * outputs.abs().maximum(self.floor.clamp(max=1.0))
        return super()._allowance(outputs, dtype).maximum(rounding.repeat(1, 2))


def kept_points(
    batches: Iterable[CleanBatch],
    user_properties: Sequence[CompiledProperty],
    runners: Runners,
    check_deadline: Callable[[], None],
) -> Iterator[Property]:
    """Properties that hold the model to what it gives now: its class, its completion, or every output's value."""
    on_scores, margin = any(prop.on_scores for prop in user_properties), _margin(user_properties)
    for (runner, are_prompts), group in groupby(batches, lambda b: (runners(b.inputs), b.continued is not None)):
        alike = list(group)
        if are_prompts:
            yield from (_unchanged_completions(runner, data, user_properties, check_deadline) for data in alike)
            continue
        batch = concatenate([data.inputs for data in alike])
        if (grid := grid_of(runner, user_properties)) is not None:
            real = torch.cat([real_positions(data, runner.model, grid) for data in alike])
            yield Points(batch, _unchanged_positions(runner, batch, grid, real, margin, check_deadline))
            continue
        outputs = runner.outputs(batch, scores=on_scores, check_deadline=check_deadline).cpu().double()
        _check_defined(outputs)
        if not on_scores and not _are_classes(runner, outputs, alike):
            yield Points(batch, KeptValues(outputs, outputs, _may_be_logits(runner, user_properties, alike)))
        elif has_positions(runner.output_shape) and not is_multilabel(user_properties):
            raise RepairError(
                f"keep= cannot tell which axis has the classes in an output of shape {runner.output_shape}. Add "
                "those inputs to the specification as Points, with Labels or Bounds."
            )
        else:
            yield Points(batch, _unchanged(outputs, user_properties))


def top_class_only(kept: Any) -> Property:
    """The weaker reading of a kept property whose outputs may be logits. Any other is returned as it is."""
    if isinstance(values := kept.requirement, KeptValues) and values.may_be_logits:
        return Points(kept.inputs, Labels(values.lower.argmax(1), 0.0))
    return kept


def _are_classes(runner: Runner, outputs: Tensor, kept: Sequence[CleanBatch]) -> bool:
    """Whether kept labels, a softmax or a masked logit show that the model is a classifier."""
    labelled = all(d.labels is not None and d.labels.ndim == 1 and not d.labels.is_floating_point() for d in kept)
    is_softmax = runner.tail in ("softmax", "log_softmax")
    return outputs.shape[1] > 1 and (labelled or is_softmax or bool(outputs.isneginf().any()))


def _may_be_logits(runner: Runner, user_properties: Sequence[CompiledProperty], kept: Sequence[CleanBatch]) -> bool:
    """Whether the output is a vector that nothing shows to be a regression's, as intervals or real targets would."""
    bounds = [prop.constraints for prop in user_properties if isinstance(prop.constraints, Intervals)]
    has_intervals = any((each.upper - each.lower).isfinite().any() for each in bounds)
    has_targets = any(d.labels is not None and not ((d.labels == 0) | (d.labels == 1)).all() for d in kept)
    is_vector = math.prod(runner.output_shape) > 1 and not has_positions(runner.output_shape)
    return is_vector and not (has_intervals or has_targets or runner.has_output_activation)


def _unchanged(scores: Tensor, user_properties: Sequence[CompiledProperty]) -> Requirement:
    """Each prediction keeps the specification's margin if it has that much now, and otherwise only has to win."""
    margin, threshold = _margin(user_properties), threshold_of(user_properties)
    cut = logit_of(threshold).flatten()
    if is_multilabel(user_properties) or scores.shape[1] == 1:
        return MultiLabel(scores > cut, ((scores - cut).abs().amin(1) >= margin).double() * margin, threshold)
    if cut.any():
        scores = scores - functional.pad(cut, (1, 0))
    best, second = scores.topk(2, 1).values.T
    return Labels(scores.argmax(1), (best - second >= margin).double() * margin, threshold=threshold)


def is_multilabel(user_properties: Sequence[CompiledProperty]) -> bool:
    """Whether the specification's labels are a yes or a no for each output."""
    labelled = [prop.constraints for prop in user_properties if prop.on_scores]
    return bool(labelled) and not any(each.ranks_classes for each in labelled)


def _unchanged_positions(
    runner: Runner, batch: Batch, grid: Grid, real: Tensor, margin: float, check_deadline: Callable[[], None]
) -> Labels:
    """As `_unchanged`, at each position that is not padding."""
    labels, has_margin = [], []
    for span in spans(len(real), runner.chunk):
        check_deadline()
        top = grid.scores(runner.both(take(batch, span))[0]).topk(2)
        best = top.values.cpu().double()
        _check_defined(best[real[span]])
        labels.append(top.indices[..., 0].cpu().masked_fill(~real[span], IGNORE_INDEX))
        has_margin.append(best[..., 0] - best[..., 1] >= margin)
    shape = (len(real), *grid.positions)
    margins = torch.cat(has_margin).view(shape).double() * margin
    return Labels(torch.cat(labels).view(shape), margins, class_axis=grid.axis + 1)


def _unchanged_completions(
    runner: Runner, data: CleanBatch, user_properties: Sequence[CompiledProperty], check_deadline: Callable[[], None]
) -> Completions:
    """Where no length is given, a completion is kept for as many tokens as the longest target has."""
    assert data.continued is not None
    edits = [prop.source for prop in user_properties if prop.is_generated]
    longest = max(len(target) for prop in edits for target in prop.target_tokens)
    counts = [count or longest for count in data.continued.tolist()]
    return own_completions(
        runner, edits[0], token_rows(data.inputs, edits[0], "kept"), counts, _margin(user_properties), check_deadline
    )


def _margin(user_properties: Sequence[CompiledProperty]) -> float:
    margins = [prop.constraints.margin for prop in user_properties if prop.on_scores]
    return max((float(margin.max()) for margin in margins if margin is not None), default=0.0)


def _check_defined(scores: Tensor) -> None:
    if scores.isnan().any():
        raise RepairError("The model gives NaN for a kept input, so it has no prediction to keep. Remove that input.")
