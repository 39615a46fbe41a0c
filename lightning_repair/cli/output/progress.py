"""The stages of a run: how long each took, and on stderr what it is doing now."""

import shutil
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

from .printing import printable

_REDRAW_SECONDS = 0.5  # on a terminal, where one line is rewritten
_LOG_SECONDS = 10.0  # elsewhere, where each line stays


class Stopwatch:
    def __init__(self) -> None:
        self.seconds: dict[str, float] = {}
        self._detail = ""

    def say(self, detail: str) -> None:
        """What the current stage has come to."""
        self._detail = detail

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        """A thread shows the progress, so that a long step inside a library does not look like a hang."""
        self._detail, start, done = "", time.perf_counter(), threading.Event()
        reporter = threading.Thread(target=self._report, args=(name, start, done), daemon=True)
        reporter.start()
        try:
            yield
        finally:
            done.set()
            reporter.join()
        self.seconds[name] = self.seconds.get(name, 0.0) + time.perf_counter() - start

    def _report(self, name: str, start: float, done: threading.Event) -> None:
        stream, width = sys.stderr, 0
        is_terminal = stream.isatty()
        while not done.wait(_REDRAW_SECONDS if is_terminal else _LOG_SECONDS):
            line = f"{name.capitalize()} [{time.perf_counter() - start:.0f} s] {self._detail}".strip()
            line = printable(line.replace("\n", " "), stream)
            if is_terminal:
                width = shutil.get_terminal_size().columns - 1
                line = f"\r{line[:width]:<{width}}"
            print(line, end="" if is_terminal else "\n", file=stream, flush=True)
        if width:
            print(f"\r{'':<{width}}\r", end="", file=stream, flush=True)
