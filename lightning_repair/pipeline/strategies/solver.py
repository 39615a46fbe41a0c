"""One strict repair of captured samples, on the whole model or on its head alone."""

import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from torch import nn

from ...core.patch import fingerprint, with_change
from ...core.pruning import FILLED_ZEROS
from ...core.repair import repair
from ...core.result import Result
from ...decoupling.kfac import Reference
from ...decoupling.layers import LayerChoice
from ...models.copying import private_copy
from ...verification.verify import verify
from ..buffers import Sample, alike
from ..config import RepairConfig
from ..evaluator import SampleEvaluator
from ..feature_cache import Disagreement, Head, agree


@dataclass(frozen=True)
class Attempt:
    """`conflicts` and `culprits` are those of the result that are captured failures."""

    result: Result
    conflicts: list[Sample]
    culprits: list[Sample]
    solver: "Solver"
    asked: Sequence[Sample]
    """The failures in the specification."""
    dropped: Sequence[Sample] = ()
    """Those that were given up, and still fail."""
    fixes: Sequence[Sample] = ()
    """Those that later rounds must keep."""
    notes: Sequence[str] = ()


@dataclass(frozen=True, kw_only=True, eq=False)
class Solver:
    """`model` is the judge's original or its `Head`. The rest goes to `repair`."""

    judge: SampleEvaluator
    plan: RepairConfig
    model: nn.Module
    layer: LayerChoice
    reference: Any = None
    selection: Any = None
    progress: Callable[[str], None] | bool = False
    kept: Sequence[Sample] = ()
    """Passing places that have to stay right."""
    margins: Mapping[Sample, float] | None = None
    """For each place, in place of the task's."""

    def weighing(self, reference: Sequence[Sample], selection: Sequence[Sample] = ()) -> "Solver":
        """This solver with these samples as reference, or else the plan's own, and as selection for "auto"."""
        own = None if isinstance(self.plan.reference, bool) else self.plan.reference
        parts = self.judge.points(self.model, reference)[1]
        chooser = self.judge.points(self.model, selection)[1] if self.layer == "auto" else None
        return replace(self, reference=Reference(parts) if parts else own, selection=chooser or None)

    def attempt(self, failures: Sequence[Sample], seconds: float) -> Attempt:
        plan = self.plan
        members, parts = self.judge.points(self.model, [*failures, *self.kept], self.margins)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", FILLED_ZEROS)  # a round says so once, of the repair that it accepts
            result = repair(
                self.model,
                [*plan.spec, *parts],
                self.layer,
                **{name: getattr(plan, name) for name in ("norm", "solver", "plain", "max_change", "keep")},
                reference=self.reference,
                selection=self.selection,
                time_limit=max(seconds, 0.0) if seconds < math.inf else None,
                progress=self.progress,
            )
        offset, asked = sum(map(len, plan.spec)), set(failures)

        def named(inputs: Sequence[int]) -> list[Sample]:
            found = (place for at in inputs if at >= offset for place in _involved(members[at - offset], at, result))
            return [place for place in found if place in asked]

        return Attempt(result, named(result.conflicts), named(result.culprits), self, failures)


def as_whole_model(attempt: Attempt, failures: Sequence[Sample], others: Sequence[Sample]) -> Result:
    """The result for the whole model, if the attempt was on its head.

    That is run on the whole specification, on the other failures that count as fixed, and beside its head on `others`.
    """
    result, solver, judge = attempt.result, attempt.solver, attempt.solver.judge
    if not isinstance(result.model, Head) or result.patch is None:
        return result
    whole = with_change(private_copy(judge.original), result.patch.deltas, plain=True)
    places = [*attempt.asked, *solver.kept]
    if not verify(whole, judge.points(whole, places, solver.margins)[1]).holds:
        raise Disagreement
    unasked = list(set(failures) - {place.origin for place in places})
    mended = list(set(unasked) - set(judge.failing(result.model, unasked)))
    if judge.failing(whole, mended):
        raise Disagreement
    for group in alike(others):
        if not agree(judge.outputs(result.model, group), judge.outputs(whole, group)):
            raise Disagreement
    return replace(result, model=whole, patch=replace(result.patch, fingerprint=fingerprint(judge.original)))


def _involved(places: list[Sample], number: int, result: Result) -> list[Sample]:
    """Of the places at the input with this number, those that the result names; all, if it names no position."""
    positions = [at for owner, *at in result.positions if owner == number and at]
    if not positions or places[0].place is None:
        return places
    shape = [size for size in places[0].label.shape[1:] if size > 1 or places[0].label.ndim == len(positions[0]) + 1]
    flat = {int(np.ravel_multi_index(tuple(at), shape)) for at in positions if len(at) == len(shape)}
    return [place for place in places if place.place in flat] or places
