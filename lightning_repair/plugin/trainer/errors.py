"""Errors as values, so that every process handles the same one at the same point, and training can go on."""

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
        """Raises the error at once if it is fatal and no other process needs to be told.

        During `fit`, only bad input in the first validation batch (`checking`) is fatal.
        """
        is_bad_input = isinstance(error, RepairError)
        is_fatal = trainer.state.fn != "fit" or (checking and is_bad_input)
        if is_fatal and trainer.world_size == 1:
            raise error
        where = f" on rank {trainer.global_rank}" if trainer.world_size > 1 else ""
        return cls(f"{type(error).__name__}{where}: {error}", is_bad_input, is_fatal)


def agreed_fault(trainer: Any, own: ErrorRecord | None) -> ErrorRecord | None:
    """The first error of any process. A fatal one is raised in all of them."""
    errors = [error for error in from_all(trainer, own) if error is not None]
    for error in errors:
        if error.is_fatal:
            raise (RepairError if error.is_bad_input else RuntimeError)(error.text)
    return next(iter(errors), None)
