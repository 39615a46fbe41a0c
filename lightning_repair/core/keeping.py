"""Inputs whose predictions must not change, as more parts of the specification."""

from collections.abc import Callable, Iterable, Sequence
from itertools import groupby

import torch
from torch import Tensor

from ..errors import RepairError
from ..models.running import Runner
from ..spec.batches import Batch, concatenate, spans, take
from ..spec.grid import Grid
from ..spec.points import Points
from ..spec.requirements import IGNORE_INDEX, Bounds, Labels, MultiLabel, Requirement
from .ordinary import grid_of, real_positions
from .parts import BoundPart, Runners
from .streams import Ordinary


def kept_points(
    batches: Iterable[Ordinary | Batch], stated: Sequence[BoundPart], runners: Runners, tick: Callable[[], None]
) -> list[Points]:
    found = []
    for runner, group in groupby(
        (b if isinstance(b, Ordinary) else Ordinary(b) for b in batches), lambda data: runners(data.inputs)
    ):
        alike = list(group)
        batch = concatenate([data.inputs for data in alike])
        if (grid := grid_of(runner, stated)) is not None:
            real = torch.cat([real_positions(data, runner.model, grid) for data in alike])
            found.append(Points(batch, _unchanged_positions(runner, batch, grid, real, _margin(stated), tick)))
            continue
        scores = runner.outputs(batch, scores=any(part.on_scores for part in stated), tick=tick)
        found.append(Points(batch, _unchanged(scores.cpu().double(), stated)))
    return found


def _unchanged(scores: Tensor, stated: Sequence[BoundPart]) -> Requirement:
    """Each prediction stands by the specification's margin or, where it has less than that now, by any amount."""
    _check_defined(scores)
    labelled = [part.constraints for part in stated if part.on_scores]
    margin = _margin(stated)
    if labelled and (scores.shape[1] == 1 or not any(each.ranks_classes for each in labelled)):
        return MultiLabel(scores > 0, (scores.abs().amin(1) >= margin).double() * margin)
    if scores.shape[1] == 1:
        return Bounds(scores, scores)
    best, second = scores.topk(2, 1).values.T
    return Labels(scores.argmax(1), (best - second >= margin).double() * margin)


def _unchanged_positions(
    runner: Runner, batch: Batch, grid: Grid, real: Tensor, margin: float, tick: Callable[[], None]
) -> Labels:
    """As `_unchanged`, at each real position."""
    labels, leads = [], []
    for span in spans(len(real), runner.chunk):
        tick()
        top = grid.scores(runner.both(take(batch, span))[0]).topk(2)
        best = top.values.cpu().double()
        _check_defined(best[real[span]])
        labels.append(top.indices[..., 0].cpu().masked_fill(~real[span], IGNORE_INDEX))
        leads.append(best[..., 0] - best[..., 1] >= margin)
    shape = (len(real), *grid.positions)
    margins = torch.cat(leads).view(shape).double() * margin
    return Labels(torch.cat(labels).view(shape), margins, class_axis=grid.axis + 1)


def _margin(stated: Sequence[BoundPart]) -> float:
    margins = [part.constraints.margin for part in stated if part.on_scores]
    return max((float(margin.max()) for margin in margins if margin is not None), default=0.0)


def _check_defined(scores: Tensor) -> None:
    if scores.isnan().any():
        raise RepairError("The model gives NaN for a kept input, so it has no prediction to keep. Remove that input.")
