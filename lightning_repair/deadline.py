"""The deadline of one call, with its timings by phase and its progress line."""

import math
import numbers
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager

from tqdm import tqdm

from .errors import OutOfTime, RepairError

Progress = bool | Callable[[str], object]

PHASES = ("regions", "jacobians", "solver", "other")
_QUIET_SECONDS = 2.0


class Deadline:
    """Long loops call `check` or `say` between steps, which is how a time limit stops them."""

    def __init__(self, time_limit: float | None = None, progress: Progress = False) -> None:
        if time_limit is not None and not (isinstance(time_limit, numbers.Real) and float(time_limit) >= 0):
            raise RepairError(f"time_limit is {time_limit!r}. Give a number from 0 up.")
        self._start = self._mark = time.monotonic()
        self._deadline = self._start + (math.inf if time_limit is None else time_limit)
        self._seconds = dict.fromkeys(PHASES, 0.0)
        self._phase, self._text = "other", "starting"
        self.progress = progress
        self._bar: tqdm | None = None

    @property
    def elapsed(self) -> float:
        return time.monotonic() - self._start

    @property
    def remaining(self) -> float:
        return self._deadline - time.monotonic()

    def check(self) -> None:
        """Call this between steps. It raises `OutOfTime` after the deadline."""
        if self.remaining <= 0:
            raise OutOfTime
        if self.progress is True and self.elapsed > _QUIET_SECONDS:
            if self._bar is None:
                self._bar = tqdm(desc=self._line(), bar_format="{desc}", leave=False, mininterval=0.5)
            self._bar.set_description_str(self._line(), refresh=False)
            self._bar.update()

    def say(self, text: str) -> None:
        self._text = text
        if callable(self.progress):
            self.progress(text)
        self.check()

    @contextmanager
    def phase(self, name: str) -> Iterator[None]:
        """Charge the time spent inside to `name`, less that of inner phases."""
        outer = self._switch(name)
        try:
            yield
        finally:
            self._switch(outer)

    @contextmanager
    def reserving(self, seconds: float) -> Iterator[None]:
        """Bring the deadline forward inside, to leave time for what must follow."""
        self._deadline -= seconds
        try:
            yield
        finally:
            self._deadline += seconds

    def leaving(self, fraction: float) -> AbstractContextManager[None]:
        """Reserve this fraction of the time that remains, if there is a limit."""
        return self.reserving(fraction * self.remaining if 0 < self.remaining < math.inf else 0.0)

    def timings(self) -> dict[str, float]:
        self._switch(self._phase)
        return {**self._seconds, "total": sum(self._seconds.values())}

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()

    def _switch(self, name: str) -> str:
        now, outer = time.monotonic(), self._phase
        self._seconds[outer] += now - self._mark
        self._mark, self._phase = now, name
        return outer

    def _line(self) -> str:
        return f"repair: {self._text} [{self._phase}, {self.elapsed:.0f} s]"
