"""Decide whether a model meets a specification."""

import math
import numbers
import warnings
from contextlib import closing, suppress
from dataclasses import dataclass, field, replace
from itertools import accumulate
from typing import Any

import torch
from torch import Tensor, nn

from ..deadline import Deadline, Progress
from ..errors import OutOfTime, RepairError
from ..models.calling import call, to_model
from ..models.copying import isolated_eval_mode, working_copy
from ..models.devices import cpu_by_default
from ..spec.batches import take, tensors
from ..spec.boxes import Boxes
from ..spec.properties import Property, Specification, inputs_of, properties_of
from .black_box import NOT_A_PROOF, check_alone_and_batched
from .points import CheckResult
from .polytopes import MAX_REGIONS
from .properties import CompiledProperty, Runners
from .quantized import depends_on_batch


@dataclass(frozen=True, kw_only=True)
class Report:
    holds: bool
    """Whether all is proved: nothing fails, and nothing is undecided."""
    worst: float
    """The largest violation, margin included; 0 if there is none. For a box, that of its counterexample."""
    failing: tuple[int, ...]
    """The inputs, segments, polygons and boxes that fail, counted through the specification's parts in order."""
    counterexamples: Tensor | list[Any] = field(repr=False)
    """Inputs on which the model fails: one batch if the inputs are tensors of one shape, else a list of single ones."""
    undecided: tuple[int, ...] = ()
    """Those that are neither proved nor refuted, counted in the same way."""
    positions: tuple[tuple[int, ...], ...] = field(default=(), repr=False)
    """With a label for each position: those that fail, each as `(input, *position)`."""
    reasons: dict[int, str] = field(default_factory=dict, repr=False)
    """For each number in `undecided`, why it is undecided."""
    timed_out: bool = False
    """Whether the time limit left something undecided."""
    notes: tuple[str, ...] = ()
    """What limits the claim, such as that the outputs depend on the batch and so were only tested."""


@cpu_by_default()
def verify(
    model: nn.Module,
    spec: Specification,
    *,
    time_limit: float | None = None,
    max_regions: int = MAX_REGIONS,
    progress: Progress = True,
) -> Report:
    """Judge `model`, in eval mode and its own precision, at every point that the specification covers.

    Args:
        model: Any module.
        spec: `Points`, `Segments`, `Polygons` or `Boxes`, or a list of them.
        time_limit: Seconds for the whole call. With none, the search of boxes stops after a fixed amount of work.
        max_regions: Refuse segments and polygons with more linear regions than this.
        progress: Whether a long search of boxes shows a line on stderr, or a function to call with that line.
    """
    if time_limit is not None and not (isinstance(time_limit, numbers.Real) and float(time_limit) >= 0):
        raise RepairError(f"time_limit is {time_limit!r}. Give a number from 0 up.")
    parts = properties_of(spec, margin=0.0)
    deadline, found = Deadline(time_limit, progress if any(isinstance(part, Boxes) for part in parts) else False), {}
    with isolated_eval_mode(), closing(deadline):
        runners = Runners(working_copy(model))
        bound = [CompiledProperty(part, runners, deadline, max_regions) for part in parts]
        batch_dependent = depends_on_batch(bound[0].runner, regions=not all(part.is_finite for part in bound))
        if batch_dependent:
            warnings.warn(NOT_A_PROOF, stacklevel=2)
            with suppress(OutOfTime):
                found = _tested(bound, runners.model, deadline)
        boxes = [index for index, part in enumerate(bound) if part.is_box]
        for index in sorted(set(range(len(parts))) - found.keys(), key=lambda index: (index in boxes, index)):
            # Boxes go last, and each property of them leaves the later ones an equal part of the time.
            later = sum(other > index for other in boxes) if index in boxes and deadline.remaining < math.inf else 0
            with deadline.reserving(deadline.remaining * later / (later + 1) if later else 0.0):
                found[index] = _checked(bound[index], runners.model)
    check_results = [found[place] for place in range(len(parts))]
    broken = torch.cat([check_result.broken.cpu() for check_result in check_results])
    undecided = torch.cat(
        [torch.zeros(len(v.broken)).bool() if v.undecided is None else v.undecided for v in check_results]
    )
    firsts = accumulate(map(len, parts), initial=0)
    each = list(zip(firsts, bound, check_results, strict=False))
    return Report(
        positions=tuple(
            (first + i, *at) for first, part, check_result in each for i, *at in part.positions(check_result)
        ),
        reasons={first + i: why for first, _, found in each for i, why in found.reasons.items()},
        timed_out=any(check_result.timed_out for check_result in check_results),
        notes=(NOT_A_PROOF,) * batch_dependent,
        holds=not broken.any(),
        worst=max(0.0, *(float(check_result.violation.max()) for check_result in check_results)),
        failing=tuple((broken & ~undecided).nonzero()[:, 0].tolist()),
        undecided=tuple(undecided.nonzero()[:, 0].tolist()),
        counterexamples=_gathered([found for each in check_results for found in each.counterexamples], parts),
    )


def _tested(compiled: list[CompiledProperty], model: nn.Module, deadline: Deadline) -> dict[int, CheckResult]:
    """The results of running the points alone and in batches, by the index of their property."""
    points = {index: each for index, each in enumerate(compiled) if not each.is_generated}
    found = check_alone_and_batched(lambda x: call(model, to_model(model, x)), list(points.values()), deadline.check)
    return {
        index: replace(result, reasons={}, counterexamples=[take(each.inputs, row) for row in result.reasons])
        for (index, each), result in zip(points.items(), found.results, strict=True)
    }


def _checked(part: CompiledProperty, model: nn.Module) -> CheckResult:
    try:
        return part.check(model, counterexamples=True)
    except OutOfTime:
        every = torch.ones(len(part.part), dtype=torch.bool)
        reasons = dict.fromkeys(range(len(every)), "the time limit passed")
        return CheckResult(torch.zeros(len(every)), every, undecided=every, reasons=reasons, timed_out=True)


def _gathered(found: list[Any], parts: list[Property]) -> Tensor | list[Any]:
    batches = [inputs_of(part) for part in parts]
    if not all(isinstance(batch, Tensor) for batch in batches) or len({t.shape[1:] for t in tensors(batches)}) > 1:
        return found
    return torch.stack([single.to(found[0].device) for single in found]) if found else tensors(batches)[0][:0]
