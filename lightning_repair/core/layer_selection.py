"""`layer="auto"`: try the latest layers, and keep the repair that costs least on a selection split."""

import contextlib
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import nn

from ..errors import OutOfTime
from ..evaluation.data import CleanBatch, labelled
from ..evaluation.metrics import tallies
from ..models.copying import working_copy
from ..spec.properties import for_model
from .distillation.reference import Readout
from .distillation.selection import SelectionSplit
from .job import Job
from .result import Result, Status

_CANDIDATES = 8  # With no time limit, this many layers are tried.
_SELECTION_STRIDE = 4  # Without selection data, one reference input in this many is held out.

Cost = Callable[[nn.Module], tuple[float, float]]


def repair_best_layer(job: Job, selection: Any, attempt: Callable[[Job], Result]) -> Result:
    """Call `attempt` for each candidate layer, latest first, and return the repair with the least cost."""
    properties, options = [prop.source for prop in job.user_properties], job.options
    reference, keep = (
        None if data is None else list(job.batches(data, name))
        for data, name in ((options.reference, "reference"), (options.keep, "kept"))
    )
    cost, how = None, "as the latest that could be repaired"
    if selection is not None:
        cost, how = _drawdown(job, selection), "by its drawdown on the selection split"
    elif reference and sum(map(len, reference)) >= _SELECTION_STRIDE:
        reference, held = _split(reference)
        cost, how = _disagreement(job, held), "by how little it changes held-out reference inputs"
    options = replace(options, reference=reference, keep=keep)

    names = job.candidates if options.time_limit is not None else job.candidates[:_CANDIDATES]
    results: list[Result] = []
    costs: dict[str, tuple[float, float]] = {}
    with contextlib.suppress(OutOfTime):
        for name in names:
            results.append(result := attempt(Job(job.model, properties, name, options, job.deadline, job.names)))
            if result.model is not None:
                costs[name] = (0.0, 0.0) if cost is None else cost(result.model)
                if not costs[name][1] and not _keeps_less(result):  # Nothing was broken, so no layer can do better.
                    break
            job.deadline.check()

    if found := [result for result in results if result.model is not None]:
        best = min(found, key=lambda result: (_keeps_less(result), costs.get(result.layer, (torch.inf, torch.inf))))
        return replace(best, message=f"{best.message} The layer was chosen {how}, out of {len(results)} tried.")
    # One layer's proof says nothing about the others.
    proved = len(results) == len(job.candidates) and all(result.status is Status.INFEASIBLE for result in results)
    return replace(
        results[0],
        status=Status.INFEASIBLE if proved else Status.UNKNOWN,
        message=f"None of the {len(results)} layers tried could be repaired. The latest: {results[0].message}",
        timed_out=job.deadline.remaining <= 0 or any(result.timed_out for result in results),
    )


def _keeps_less(result: Result) -> bool:
    """Whether `keep=` fell back to the top class. Any layer that holds the values is better."""
    return result.patch is not None and "kept_top_class_only" in result.patch.proof


def _split(batches: list[CleanBatch]) -> tuple[list[CleanBatch], list[CleanBatch]]:
    rest, held, first = [], [], 1
    for batch in batches:
        chosen = (first + torch.arange(len(batch))) % _SELECTION_STRIDE == 0
        first += len(chosen)
        rest.append(batch.take(~chosen))
        held += [batch.take(chosen)] if chosen.any() else []
    return rest, held


def _drawdown(job: Job, selection: Any) -> Cost:
    properties = list(labelled(for_model(selection, job.model), "selection"))

    def cost(model: nn.Module) -> tuple[float, float]:
        counts = tallies(job.model, model, {"selection": properties}, job.deadline)["selection"]
        return counts.before - counts.after, counts.broken

    return cost


def _disagreement(job: Job, batches: list[CleanBatch]) -> Cost:
    """The cost where there are no labels: how many predictions change, and then how far the outputs move."""
    readout, generator = Readout(job.user_properties), torch.Generator().manual_seed(0)
    held_out = [readout.batch(replace(batch, labels=None), job.runners, generator) for batch in batches]
    selection = SelectionSplit(held_out, readout, job.runners, None)

    def cost(model: nn.Module) -> tuple[float, float]:
        distance = selection.distance(job.runners.with_model(working_copy(model)))
        return distance.changed, distance.changed and distance.cost

    return cost
