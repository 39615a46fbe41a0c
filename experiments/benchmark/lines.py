"""One line of the benchmark's table."""

from collections.abc import Callable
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
