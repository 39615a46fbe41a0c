"""What the command tells its caller: text, progress lines and the exit code."""

import shutil
import sys
import threading
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from enum import IntEnum
from typing import TextIO

from ..errors import listed

_REDRAW_SECONDS = 0.5  # between progress lines on a terminal, where one line is rewritten
_LOG_SECONDS = 10.0  # between progress lines elsewhere, where each line stays


class Exit(IntEnum):
    """The command's exit codes."""

    SUCCESS = 0
    ERROR = 1
    BAD_INPUT = 2
    INFEASIBLE = 3
    GAVE_UP = 4
    TOO_MUCH_DRAWDOWN = 5
    VERIFICATION_FAILED = 6


def show(*paragraphs: str) -> None:
    print(_printable("\n\n".join(filter(None, paragraphs)), sys.stdout), flush=True)


def show_understood(understood: Mapping[str, str]) -> None:
    """Print how the files were read. It comes before the long work, so that the user can stop a wrong reading."""
    lines = (f"  {topic}: {fact}".replace("\n", " ") for topic, fact in understood.items())
    show("\n".join(["Understood", *lines]) + "\n")


def failure_message(failing: Sequence[str], count: int) -> str:
    return f"{len(failing):,} of {count:,} are wrong: {listed(failing, 5)}."


def fail(message: str, code: int) -> int:
    """Print `message` as one line on stderr, and return `code`."""
    line = "".join(letter if letter.isprintable() else " " for letter in message)
    print(f"error: {line}", file=sys.stderr)
    return int(code)


def _printable(text: str, stream: TextIO) -> str:
    """`text`, which may be the user's own, without control characters or letters that the stream cannot encode."""
    text = "".join(letter if letter.isprintable() or letter == "\n" else "?" for letter in text)
    encoding = stream.encoding or "utf-8"
    return text.encode(encoding, "replace").decode(encoding)


class Stopwatch:
    """Times the stages of a run, and shows on stderr what the current one is doing."""

    def __init__(self) -> None:
        self.seconds: dict[str, float] = {}
        self._detail = ""

    def say(self, detail: str) -> None:
        """Set the text that follows the stage's name in the progress line."""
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
            line = _printable(line.replace("\n", " "), stream)
            if is_terminal:
                width = shutil.get_terminal_size().columns - 1
                line = f"\r{line[:width]:<{width}}"
            print(line, end="" if is_terminal else "\n", file=stream, flush=True)
        if width:
            print(f"\r{'':<{width}}\r", end="", file=stream, flush=True)
