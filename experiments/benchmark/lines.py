"""One line of the benchmark's table."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

from experiments.benchmark import jobs
from experiments.benchmark.measuring import Measurement

Run = Callable[[Callable[[jobs.Options], Any]], Any]
"""Runs a job in a process of its own, once however many rows ask for it."""

MEMORY_LIMIT_MIB = 4 * 1024


@dataclass(frozen=True, kw_only=True)
class Line:
    work: str
    ours: Measurement
    ratio: str = ""
    target: str = ""
    holds: bool = True

    @property
    def met(self) -> bool:
        return self.holds and (self.ours.peak_mib or 0) < MEMORY_LIMIT_MIB


def tenfold(work: str, count: str, small: Measurement, large: Measurement, status: str) -> Iterator[Line]:
    """A job at its usual size and at ten times that. `work` has a place for the entry of its counts called `count`."""
    yield Line(work=work.format(small.counts[count]), ours=small, holds=small.status == status)
    time = large.seconds / small.seconds
    memory = large.peak_mib / small.peak_mib if large.peak_mib and small.peak_mib else math.nan
    yield Line(
        work=work.format(large.counts[count]),
        ours=large,
        ratio=f"{memory:.1f}× the memory; {time:.1f}× the time",
        target="≤ 10× each",
        holds=large.status == status and max(memory, time) <= 10,
    )
