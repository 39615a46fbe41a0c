"""Repair as many failures as can be repaired together. The standing specification is never given up."""

import time
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from typing import Any

from ..core.result import Result
from .judging import Judge
from .pools import Sample
from .tapping import same

_CAREFUL_ATTEMPTS = 20
"""After this many attempts each drops twice as many as the last, so that the loop ends."""

Solve = Callable[[list[Any], float | None], Result]


@dataclass(frozen=True)
class Settled:
    result: Result
    dropped: list[Sample]


def repair_most(
    solve: Solve,
    standing: Sequence[Any],
    samples: Sequence[Sample],
    judge: Judge,
    *,
    earlier: Collection[Any],
    time_limit: float | None,
) -> Settled:
    """`solve(spec, seconds)` is strict. Samples whose claims are in `earlier` go only if no other can."""
    start, offset = time.monotonic(), sum(map(len, standing))
    dropped = _outvoted(samples, judge, earlier)
    seconds: Counter[str] = Counter()
    for attempt in range(len(samples) + 1):
        gone = set(dropped)
        ordered, parts = judge.points([sample for sample in samples if sample not in gone])
        left = None if time_limit is None else max(time_limit - (time.monotonic() - start), 1e-3)
        result = solve([*standing, *parts], left)
        seconds.update(result.timings)
        if result.model is not None or result.timed_out or not result.conflicts:
            break
        culprits, conflicts = (
            [ordered[i - offset] for i in found if i >= offset] for found in (result.culprits, result.conflicts)
        )
        blamed = _blamed(culprits, conflicts, earlier, at_least=2 ** max(0, attempt - _CAREFUL_ATTEMPTS))
        if not blamed or (len(blamed) == len(ordered) and not standing):
            break
        dropped += blamed
    result = replace(result, timings=dict(seconds))
    if result.model is None:
        return Settled(result, [])
    # The repair may happen to mend a dropped failure, which then was in no conflict.
    return Settled(result, sorted(judge.failing(result.model, dropped), key=lambda s: (s.loader, s.index)))


def _blamed(
    culprits: list[Sample], conflicts: list[Sample], earlier: Collection[Any], *, at_least: int
) -> list[Sample]:
    """The culprits; or, if those are earlier fixes or in the standing specification, another of the conflicts."""
    suspects = list(dict.fromkeys(culprits + conflicts))
    suspects = [sample for sample in suspects if sample.claim not in earlier] or suspects
    return suspects[: max(at_least, len(set(suspects) & set(culprits)))]


def _outvoted(samples: Sequence[Sample], judge: Judge, earlier: Collection[Any]) -> list[Sample]:
    """Where one input has several classes, all but an earlier fix or else the commonest. That needs no solver."""
    if judge.hooks.requirement is not None or judge.task.kind not in ("multiclass", "binary"):
        return []
    by_key: dict[int, list[Sample]] = defaultdict(list)
    for sample in samples:
        by_key[sample.key].append(sample)
    outvoted = []
    for group in (group for group in by_key.values() if len(group) > 1):
        twins = {s: judge.task.describe_label(s.label) for s in group if same(s.inputs, group[0].inputs)}
        votes = Counter(twins.values())
        winner = max((sample.claim in earlier, votes[name], name) for sample, name in twins.items())[2]
        outvoted += [sample for sample, name in twins.items() if name != winner]
    return outvoted
