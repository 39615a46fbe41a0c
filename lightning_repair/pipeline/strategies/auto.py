"""A repair that chooses for itself: the nearest failures first, in as few layers as will do, and short of harm."""

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import torch

from ...core.result import Result, Status
from ...deadline import Deadline
from ...decoupling.layers import LayerChoice
from ..buffers import Sample
from ..context import FitSamples, RepairContext
from .layers import stages, width
from .margins import Calibration, Gain, movement
from .solver import Attempt, Solver

GRADUAL: dict[str, Any] = {"gradual": True, "norm": "l2", "plain": True, "holdout": 0.2, "max_failures": 2000}
"""The fields of a `Plan` for such a repair."""

# Chosen on digit classifiers with other seeds than those of docs/results.md. Lengths are in the calibration's scale.
_CREDIBLE = 0.7  # how likely the model, and not the label, must be what is wrong
_SHARES = 0.47, 0.82  # of the failures, the least and the most to ask for at first
_FEWER = (0.7, 0.4, 0.15, 0.05, 0.015)  # of those, to ask for after a repair that did harm or was not found
_MARGIN = 2.0
_BLUR = 0.25
_KEPT = 64, 6  # the nearest passing places that must stay right: at least so many, and so many for each failure
_REFERENCE = 2000
_ENOUGH = 300  # selection places, on which a point of accuracy is three of them
_CALM = 0.04  # the movement of gaps beyond which a narrow head lost a quarter of a point on average
_TOLERATED = 0.002  # accuracy
_SURE = 2.0  # standard errors by which a narrow repair has to rule out harm
_BENEFIT = 0.5  # standard errors of doubt that a repair gets which seldom does harm: a roomy one, or one of all layers
_QUIET = 0.003  # a standard error beyond this means that many predictions change, and a gain has to show
_WARY = 1.5
_CAPACITY = 8  # weights for each failure, at the least
_ROOM = 20  # inputs of the layers for each failure, with which a repair hardly touches other samples
_BLIND_ROOM = 256  # and in all, where harm could not be seen: heads of 64 inputs did some, and heads of 512 none
_TIME_SHARE = 0.5  # of the time that is left, for one attempt


@dataclass(frozen=True)
class _Candidate:
    attempt: Attempt
    gain: Gain | None
    """On the selection split. None if no repair was found."""
    is_calm: bool = False
    """Whether that split is too small to count losses on, but its gaps hardly moved."""

    def passes(self, least: Callable[[float], float]) -> bool:
        """`least` gives the lowest gain, beyond what is tolerated, that will do at a standard error."""
        if self.gain is None:
            return False
        return self.gain.mean + _TOLERATED >= (-self.gain.error if self.is_calm else least(self.gain.error))


def _only_if_calm(error: float) -> float:
    return math.inf


def _narrow(error: float) -> float:
    return _SURE * error


def _roomy(error: float) -> float:
    return -_BENEFIT * error


def _wide(error: float) -> float:
    return _roomy(min(error, _QUIET)) + _WARY * max(0.0, error - _QUIET)


class AutoStrategy:
    def __init__(self, bench: RepairContext, solver: Solver, material: FitSamples) -> None:
        self._bench, self._solver, self._material = bench, solver, material
        judge, model = bench.judge, bench.model
        self._clock, self._seconds = Deadline(solver.plan.time_limit), Counter[str]()
        self._open = material.passing + material.failures
        self._gaps = judge.gaps(model, self._open)
        self._calibration = Calibration.fitted(self._gaps)
        self._ranked = _uncontradicted(judge.nearest(model, material.failures, solver.plan.max_failures), self._open)
        self._before = judge.gaps(model, material.selection)
        self._is_blind = len(self._before) < _ENOUGH
        self._solvers: dict[str, Solver] = {}

    def climb(self) -> Attempt:
        """The repair that is chosen, with the timings of all. If there is none, its result says why."""
        rungs: list[_Candidate] = []
        chosen = None
        for layer, count, least in self._plans():
            rungs.append(rung := self._rung(layer, count))
            if rung.passes(least):
                chosen = rung.attempt
            elif rung.gain is None:  # a narrower repair that was only in some doubt is better than a long search
                chosen = next((each.attempt for each in reversed(rungs) if each.passes(_wide)), None)
            if chosen is not None or self._clock.remaining <= 0:
                break
        attempt = chosen or self._none(rungs)
        result = replace(attempt.result, timings=dict(self._seconds))
        fixes = [] if chosen is None else attempt.asked
        return replace(attempt, result=result, fixes=fixes, dropped=self._left(result), notes=self._notes())

    def _plans(self) -> Iterator[tuple[LayerChoice, int, Callable[[float], float]]]:
        """The layers, the number of failures, and what the gain has to be."""
        if not self._ranked:
            return
        original = self._bench.judge.original
        *narrow, widest = stages(original, self._bench.layers)
        gaps = self._bench.judge.gaps(self._bench.model, self._ranked)
        least, most = (share * len(gaps) for share in _SHARES)
        credible = int((self._calibration.credible(gaps) >= _CREDIBLE).sum())
        count = max(1, round(len(gaps) / 2 if self._is_blind else min(max(credible, least), most)))
        count = max(1, min(count, sum(weight.numel() for weight in original.parameters()) // _CAPACITY))
        for layer in narrow:
            if width(original, layer) >= max(_ROOM * count, _BLIND_ROOM * self._is_blind):
                yield layer, count, _roomy
            else:
                yield layer, count, _only_if_calm if self._is_blind else _narrow
        for fewer in dict.fromkeys(max(1, round(share * count)) for share in (1, *_FEWER)):
            yield widest, fewer, _wide

    def _rung(self, layer: LayerChoice, count: int) -> _Candidate:
        judge, asked, solver = self._bench.judge, self._ranked[:count], self._solver_of(layer)
        passing = (self._gaps < 0).nonzero()[:, 0]
        # Of very many failures, as of pixels, the nearest lie so closely among passing places that none can be held.
        held = max(_KEPT[0], _KEPT[1] * count) if len(self._ranked) < solver.plan.max_failures else 0
        near = passing[self._gaps[passing].argsort(descending=True)[:held]]
        kept, margin = judge.places(self._open, near), self._margin(asked)
        # Half of a lead is kept, and no more than the margin. A lead of a rounding error could not be held exactly.
        leads = (-self._gaps[near] / 2).clamp(max=margin).tolist()
        margins = dict(zip(kept, leads, strict=True)) | dict.fromkeys(asked, margin)
        attempt = replace(solver, kept=kept, margins=margins).attempt(asked, self._clock.remaining * _TIME_SHARE)
        self._seconds.update(attempt.result.timings)
        if attempt.result.model is None:
            return _Candidate(attempt, None)
        selection = self._material.selection
        places = torch.tensor([int(seen.judged.sum()) for seen in judge.verdicts(self._bench.model, selection)]).long()
        after = judge.gaps(attempt.result.model, selection)
        gain = Gain.between(self._before, after, places, _BLUR * self._calibration.scale)
        return _Candidate(attempt, gain, self._is_blind and movement(self._before, after) <= _CALM)

    def _solver_of(self, layer: LayerChoice) -> Solver:
        """One for each choice of layers, which remembers the statistics of the reference."""
        if str(layer) not in self._solvers:
            model = self._bench.model if layer == self._bench.layers[0] else self._bench.judge.original
            solver = replace(self._solver, model=model, layer=layer)
            self._solvers[str(layer)] = solver.weighing(self._material.reference[:_REFERENCE])
        return self._solvers[str(layer)]

    def _margin(self, asked: list[Sample]) -> float:
        """It follows the scale of the scores. Where only the very nearest failures are asked for, it follows them."""
        judge = self._bench.judge
        if judge.task.kind == "regression":
            return judge.task.margin
        scale, farthest = self._calibration.scale, float(judge.gaps(self._bench.model, asked[-1:])[0])
        return max(min(_MARGIN * scale, farthest), judge.task.margin * scale)

    def _none(self, rungs: list[_Candidate]) -> Attempt:
        found = [rung.gain.mean for rung in rungs if rung.gain is not None]
        timed_out = not found and any(rung.attempt.result.timed_out for rung in rungs)
        if found:
            why = (
                f"none that was found could be shown harmless. The best changed held-out accuracy by {max(found):+.1%}."
            )
        elif timed_out:
            why = f"none was found within time_limit={self._solver.plan.time_limit:g}. Raise it."
        elif rungs:
            why = f"none was found, even for the nearest failures. {rungs[-1].attempt.result.message}"
        else:
            why = "each failure has a twin with the same input and another label."
        result = Result(status=Status.UNKNOWN, message=f"No repair helps: {why}", timed_out=timed_out)
        return Attempt(result, [], [], self._solver, ())

    def _left(self, result: Result) -> list[Sample]:
        """The samples that still fail, the worst first."""
        judge, model, failures = self._bench.judge, self._bench.model, self._material.failures
        left = judge.failing(result.model or model, failures)
        worst = [float(seen.gaps.max()) for seen in judge.verdicts(model, left)]
        return [left[place] for place in sorted(range(len(left)), key=lambda place: -worst[place])]

    def _notes(self) -> list[str]:
        unit = self._bench.judge.task.unit
        caution = (
            f"Only {len(self._before):,} {unit}s could be set aside to watch for harm, which is too few to tell. "
            "So at most the nearer half of the failures was asked for. Validate on more data to fix more."
        )
        return [caution] * self._is_blind


def _uncontradicted(places: list[Sample], samples: list[Sample]) -> list[Sample]:
    """Without the places whose input also occurs with other labels. No model can get both right."""
    twins: dict[int, list[Sample]] = defaultdict(list)
    for sample in samples:
        twins[sample.key].append(sample)
    disputed = {key for key, own in twins.items() if not all(torch.equal(s.label, own[0].label) for s in own[1:])}
    return [place for place in places if place.key not in disputed]
