"""Errors as values, so that every process meets the same one at the same point, and training can outlive it."""

from dataclasses import dataclass
from typing import Any, Self

from ...errors import RepairError
from .distributed import from_all


@dataclass(frozen=True)
class ErrorRecord:
    text: str
    is_bad_input: bool
    is_fatal: bool

    @classmethod
    def caught(cls, error: Exception, trainer: Any, *, checking: bool = False) -> Self:
        """Raises the error at once if it is fatal and no other process must hear of it.

        During `fit`, only bad input that the first look at the data finds (`checking`) is fatal.
        """
        is_bad_input = isinstance(error, RepairError)
        is_fatal = trainer.state.fn != "fit" or (checking and is_bad_input)
        if is_fatal and trainer.world_size == 1:
            raise error
        where = f" on rank {trainer.global_rank}" if trainer.world_size > 1 else ""
        return cls(f"{type(error).__name__}{where}: {error}", is_bad_input, is_fatal)


def agreed_fault(trainer: Any, own: ErrorRecord | None) -> ErrorRecord | None:
    """The first fault of any process. A fatal one is raised in all of them."""
    faults = [fault for fault in from_all(trainer, own) if fault is not None]
    for fault in faults:
        if fault.is_fatal:
            raise (RepairError if fault.is_bad_input else RuntimeError)(fault.text)
    return next(iter(faults), None)
