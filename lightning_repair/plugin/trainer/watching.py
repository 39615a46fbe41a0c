"""Capture through the validations of one call of `fit` or `validate`, without ever being the end of a training run."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from pytorch_lightning.utilities.seed import isolate_rng

from ...rounds.captured import Captured
from ..capture.batches import Capture
from ..capture.indices import validation_loaders
from ..capture.subject import Subject
from ..settings import Settings
from .faults import Fault, agreed_fault
from .preflight import check_first_batch


class Watcher:
    """The first validation, be it the sanity check, always has the first batch of each loader read.

    That is the one point at which bad input stops `fit`.
    """

    def __init__(self, trainer: Any, subject: Subject, settings: Settings) -> None:
        self.subject = subject
        self._trainer, self._settings = trainer, settings
        self._capture: Capture | None = None
        self._fault: Fault | None = None
        self._wanted = self._checked = False
        self._checking = True

    def start(self, *, wanted: bool) -> None:
        self._wanted, self._checking, self._fault = wanted, not self._checked, None
        if wanted or not self._checked:
            with self._guarded():
                self._capture = Capture(self.subject, validation_loaders(self._trainer), self._settings)

    def begin_batch(self, batch: Any, loader: int) -> None:
        if self._capture is not None:
            self._checking = not self._checked and not self._capture.has_begun(loader)
            if self._wanted or self._checking:
                with self._guarded():
                    self._capture.begin(batch, loader)

    def end_batch(self, loader: int) -> None:
        if self._capture is None or not self._capture.is_watching:
            return
        with self._guarded(), self._trainer.precision_plugin.forward_context():
            had_example = self._capture.captured.example is not None
            self._capture.end(loader)
            # `validate` soon finds out by repairing. `fit` must not find out after days, nor `apply` after solving.
            worth_checking = self._checking and (self._trainer.state.fn == "fit" or self._settings.apply)
            if worth_checking and not had_example and self._capture.captured.example is not None:
                check_first_batch(self.subject, self._capture.captured.example, self._settings)

    def finish(self) -> Captured | Fault | None:
        """This process's capture, or what went wrong in any process; None if no capture was wanted."""
        capture, self._capture = self._capture, None
        fault = agreed_fault(self._trainer, self._fault) if self._wanted or not self._checked else None
        self._checked = True
        if not self._wanted:
            return None
        return fault if fault is not None or capture is None else capture.captured

    def stop(self) -> None:
        """Take everything off the model, and capture no more in this validation."""
        if self._capture is not None:
            self._capture.stop()
        self._capture = None

    @contextmanager
    def _guarded(self) -> Iterator[None]:
        try:
            with same_random_state(self._trainer):
                yield
        except Exception as error:
            self.stop()
            self._fault = Fault.caught(error, self._trainer, checking=self._checking)


def same_random_state(trainer: Any) -> Any:
    return isolate_rng(include_cuda=trainer.strategy.root_device.type == "cuda")
