"""Time a piece of work and find its peak memory, in a process of its own."""

import multiprocessing
import re
import statistics
import time
from collections.abc import Callable, Mapping
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, field
from pathlib import Path
from typing import TypeVar

T = TypeVar("T")

_STATUS = Path("/proc/self/status")
_REPEAT_BELOW = 10.0  # seconds


@dataclass(frozen=True, kw_only=True)
class Measurement:
    seconds: float
    peak_mib: float | None
    baseline_seconds: float | None = None
    status: str = ""
    objective: float | None = None
    split: Mapping[str, float] = field(default_factory=dict)
    counts: Mapping[str, int] = field(default_factory=dict)


class Memory:
    """The most that the process has grown since this was made. Only Linux can restart that count."""

    def __init__(self) -> None:
        try:
            Path("/proc/self/clear_refs").write_text("5")
            self._start: float | None = self._read("VmRSS")
        except OSError:
            self._start = None

    def peak_mib(self) -> float | None:
        return None if self._start is None else self._read("VmHWM") - self._start

    @staticmethod
    def _read(name: str) -> float:
        return int(re.findall(rf"{name}:\s*(\d+) kB", _STATUS.read_text())[0]) / 1024


def timed(work: Callable[[], T], repeats: int, after_each: Callable[[], None] = lambda: None) -> tuple[float, T]:
    """The median run's seconds and result. Work that takes over ten seconds runs once."""
    runs: list[tuple[float, T]] = []
    while not runs or (len(runs) < repeats and runs[-1][0] < _REPEAT_BELOW):
        started = time.perf_counter()
        result = work()
        runs.append((time.perf_counter() - started, result))
        after_each()
    median = statistics.median_high(seconds for seconds, _ in runs)
    return next(run for run in runs if run[0] == median)


def in_new_process(job: Callable[[], T]) -> T:
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
        return pool.submit(job).result()
