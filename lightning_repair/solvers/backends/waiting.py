"""Run a solver in a thread, so that the time limit and Ctrl-C work even if the solver ignores them."""

import threading
from collections.abc import Callable
from typing import TypeVar

from ...deadline import Deadline
from ...errors import OutOfTime
from ..program import SolverFailure

T = TypeVar("T")

_POLL_SECONDS = 0.05
_STOP_POLLS = 10


def wait_for(work: Callable[[], T], deadline: Deadline, stop: Callable[[], None] = lambda: None) -> T:
    """Run `work` in a thread. On the deadline or Ctrl-C, call `stop`, and abandon the thread if it will not end."""
    results: list[T] = []
    errors: list[BaseException] = []
    done = threading.Event()

    def run() -> None:
        try:
            results.append(work())
        except BaseException as error:
            errors.append(error)
        finally:
            done.set()

    deadline.check()
    try:
        threading.Thread(target=run, name="lightning-repair-solver", daemon=True).start()
        while not done.wait(_POLL_SECONDS):
            deadline.check()
    except BaseException:
        for _ in range(_STOP_POLLS):
            stop()
            if done.wait(_POLL_SECONDS):
                break
        raise
    if errors and isinstance(errors[0], KeyboardInterrupt | OutOfTime | SolverFailure):
        raise errors[0]
    if errors:
        raise SolverFailure(f"the solver crashed ({type(errors[0]).__name__}: {errors[0]})") from errors[0]
    return results[0]
