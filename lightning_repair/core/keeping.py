"""Inputs whose predictions must not change, as more parts of the specification."""

from collections.abc import Callable, Iterable, Sequence
from itertools import groupby

from torch import Tensor

from ..errors import RepairError
from ..spec.batches import Batch, concatenate
from ..spec.points import Points
from ..spec.requirements import Bounds, Labels, MultiLabel, Requirement
from .parts import BoundPart, Runners


def kept_points(
    batches: Iterable[Batch], stated: Sequence[BoundPart], runners: Runners, tick: Callable[[], None]
) -> list[Points]:
    found = []
    for runner, group in groupby(batches, runners):
        batch = concatenate(list(group))
        scores = runner.outputs(batch, scores=any(part.on_scores for part in stated), tick=tick)
        found.append(Points(batch, _unchanged(scores.cpu().double(), stated)))
    return found


def _unchanged(scores: Tensor, stated: Sequence[BoundPart]) -> Requirement:
    """Each prediction stands by the specification's margin or, where it has less than that now, by any amount."""
    if scores.isnan().any():
        raise RepairError("The model gives NaN for a kept input, so it has no prediction to keep. Remove that input.")
    labelled = [part.constraints for part in stated if part.on_scores]
    margin = max((float(each.margin.max()) for each in labelled if each.margin is not None), default=0.0)
    if labelled and not any(each.ranks_classes for each in labelled):
        return MultiLabel(scores > 0, (scores.abs().amin(1) >= margin).double() * margin)
    if scores.shape[1] == 1:
        return Bounds(scores, scores)
    best, second = scores.topk(2, 1).values.T
    return Labels(scores.argmax(1), (best - second >= margin).double() * margin)
