"""Repair as many failures as can be repaired together. The standing specification is never given up."""

from collections import Counter, defaultdict
from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Any

import torch

from ...deadline import Deadline
from ...spec.batches import tensors
from ..buffers import Sample
from ..evaluator import SampleEvaluator
from .solver import Attempt, Solver

_CAREFUL_ATTEMPTS = 20
"""After this many attempts each drops twice as many as the last, so that the loop ends."""

_MOST_RETRIED = 128
_RETRY_SECONDS = 3.0
"""Up to so many dropped samples are tried again one by one, for this long or as long as the dropping took."""


class DropConflicts:
    """The `earlier` fixes are asked for too, and go only if nothing else can."""

    def __init__(self, solver: Solver, *, earlier: Sequence[Sample] = (), time_limit: float | None) -> None:
        self._solver, self._judge, self._fixes = solver, solver.judge, earlier
        self._earlier = {fix.claim for fix in earlier}
        self._clock = Deadline(time_limit)
        self._seconds: Counter[str] = Counter()

    def repair_most(self, samples: Sequence[Sample]) -> Attempt:
        """The best attempt, with the timings of all."""
        claims = {sample.claim for sample in samples} if self._fixes else set()
        samples = [*samples, *(fix for fix in self._fixes if fix.claim not in claims)]
        outvoted = _outvoted(samples, self._judge, self._earlier)
        candidates = _without(samples, outvoted)
        best, kept = self._drop_until_feasible(candidates)
        blamed = _without(candidates, kept)
        if len(blamed) > 1:
            best = self._take_back(best, kept, blamed)
        model = best.result.model
        # A sample that the repair mends was in no conflict, whatever it was blamed for.
        dropped = [] if model is None else self._judge.failing(model, outvoted + blamed)
        dropped.sort(key=lambda sample: (sample.loader, sample.index))
        result = replace(best.result, timings=dict(self._seconds))
        return replace(best, result=result, dropped=dropped, fixes=_without(samples, dropped))

    def _drop_until_feasible(self, samples: list[Sample]) -> tuple[Attempt, list[Sample]]:
        first = latest = self._attempt(samples)
        kept, count = samples, 0
        while latest.result.model is None and latest.conflicts and not latest.result.timed_out:
            count += 1
            kept = _without(kept, _blamed(latest, self._earlier, at_least=2 ** max(0, count - _CAREFUL_ATTEMPTS)))
            if not kept and not self._solver.plan.spec:
                return first, []
            latest = self._attempt(kept)
        return latest, samples if latest.result.model is None else kept

    def _take_back(self, best: Attempt, kept: list[Sample], blamed: list[Sample]) -> Attempt:
        """Culprits are enough to end a conflict, but not each of them need go."""
        deadline = self._clock.elapsed + max(_RETRY_SECONDS, self._clock.elapsed)
        if best.result.model is not None:
            failing = self._judge.failing(best.result.model, blamed)
            kept, blamed = kept + _without(blamed, failing), failing
        if len(blamed) > _MOST_RETRIED:
            return best
        for sample in sorted(blamed, key=lambda sample: sample.claim not in self._earlier):
            if self._clock.elapsed > deadline or self._clock.remaining <= 0:
                break
            if (attempt := self._attempt([*kept, sample])).result.model is not None:
                best, kept = attempt, [*kept, sample]
        return best

    def _attempt(self, samples: list[Sample]) -> Attempt:
        attempt = self._solver.attempt(samples, self._clock.remaining)
        self._seconds.update(attempt.result.timings)
        return attempt


def _without(samples: Sequence[Sample], gone: Sequence[Sample]) -> list[Sample]:
    unwanted = set(gone)
    return [sample for sample in samples if sample not in unwanted]


def _blamed(attempt: Attempt, earlier: Collection[Any], *, at_least: int) -> list[Sample]:
    """The culprits; or, if those are earlier fixes or in the standing specification, another of the conflicts."""
    suspects = list(dict.fromkeys(attempt.culprits + attempt.conflicts))
    suspects = [sample for sample in suspects if sample.claim not in earlier] or suspects
    return suspects[: max(at_least, len(set(suspects) & set(attempt.culprits)))]


def _outvoted(samples: Sequence[Sample], judge: SampleEvaluator, earlier: Collection[Any]) -> list[Sample]:
    """Where one input has several classes, all but an earlier fix or else the commonest. That needs no solver."""
    if judge.hooks.requirement or judge.task.has_positions or judge.task.kind not in ("multiclass", "binary"):
        return []
    by_key: dict[int, list[Sample]] = defaultdict(list)
    for sample in samples:
        by_key[sample.key].append(sample)
    outvoted = []
    for group in (group for group in by_key.values() if len(group) > 1):
        twins = {s: judge.task.describe_label(s.label) for s in group if _same_inputs(s, group[0])}
        votes = Counter(twins.values())
        winner = max((sample.claim in earlier, votes[name], name) for sample, name in twins.items())[2]
        outvoted += [sample for sample, name in twins.items() if name != winner]
    return outvoted


def _same_inputs(first: Sample, second: Sample) -> bool:
    ours, theirs = tensors(first.inputs), tensors(second.inputs)
    return len(ours) == len(theirs) and all(map(torch.equal, ours, theirs))
