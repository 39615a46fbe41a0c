"""Capture through the validations of one call of `fit` or `validate`, without ever being the end of a training run."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from pytorch_lightning.utilities.seed import isolate_rng

from ...pipeline.captured import Captured
from ..capture.indices import validation_loaders
from ..capture.recorder import Recorder
from ..capture.target import RepairTarget
from ..settings import CallbackSettings
from .errors import ErrorRecord, agreed_fault
from .preflight import check_first_batch
from .weights import Checksum, stamp


class Validations:
    """The first validation, be it the sanity check, always has the first batch of each loader read.

    That is the one point at which bad input stops `fit`.
    """

    def __init__(self, trainer: Any, subject: RepairTarget, settings: CallbackSettings) -> None:
        self.subject = subject
        self.validated: Checksum | None = None
        """The weights that the capture was made with."""
        self.captured: Captured | ErrorRecord | None = None
        """This process's capture of the latest validation, or what went wrong in any process."""
        self._trainer, self._settings = trainer, settings
        self._recorder: Recorder | None = None
        self._fault: ErrorRecord | None = None
        self._wanted = self._checked = False
        self._checking = True

    def start(self, *, wanted: bool) -> None:
        self._wanted, self._checking, self._fault = wanted, not self._checked, None
        self.captured = self.validated = None
        if wanted or not self._checked:
            with self._guarded():
                self._recorder = Recorder(self.subject, validation_loaders(self._trainer), self._settings)

    def begin_batch(self, batch: Any, loader: int) -> None:
        if self._recorder is not None:
            self._checking = not self._checked and not self._recorder.has_begun(loader)
            if self._wanted or self._checking:
                with self._guarded():
                    self._recorder.begin(batch, loader)

    def end_batch(self) -> None:
        if self._recorder is None or not self._recorder.is_recording:
            return
        with self._guarded(), self._trainer.precision_plugin.forward_context():
            had_example = self._recorder.captured.example is not None
            self._recorder.end()
            if self._wanted and self.validated is None:  # only now are the weights surely those validated
                self.validated = stamp(self.subject.model.state_dict())
            # `validate` soon finds out by repairing. `fit` must not find out after days, nor `apply` after solving.
            worth_checking = self._checking and (self._trainer.state.fn == "fit" or self._settings.apply)
            if worth_checking and not had_example and self._recorder.captured.example is not None:
                check_first_batch(self.subject, self._recorder.captured.example, self._settings)

    def finish(self) -> None:
        recorder = self._recorder
        self.stop()
        fault = agreed_fault(self._trainer, self._fault) if self._wanted or not self._checked else None
        self._checked = True
        if self._wanted:
            self.captured = fault if fault is not None or recorder is None else recorder.captured

    def stop(self) -> None:
        """Take everything off the model, and capture no more in this validation."""
        if self._recorder is not None:
            self._recorder.stop()
        self._recorder = None

    @contextmanager
    def _guarded(self) -> Iterator[None]:
        try:
            with same_random_state(self._trainer):
                yield
        except Exception as error:
            self.stop()
            self._fault = ErrorRecord.caught(error, self._trainer, checking=self._checking)


def same_random_state(trainer: Any) -> Any:
    return isolate_rng(include_cuda=trainer.strategy.root_device.type == "cuda")
