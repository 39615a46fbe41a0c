"""Run the capture through the validations of one call of `fit` or `validate`, and decide which errors are fatal."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from pytorch_lightning.utilities.seed import isolate_rng

from ...errors import RepairError
from ...pipeline.captured import Captured
from ...pipeline.config import RepairConfig
from ...spec.batches import Batch
from ..capture.indices import OrderRecording, validation_loaders
from ..capture.recorder import Recorder
from ..capture.target import RepairTarget
from .distributed import ErrorRecord, first_error, from_all
from .preflight import check_first_batch
from .weights import Checksum, checksums

_NON_FINITE = (
    "The inputs of every labelled validation sample hold NaN or infinity, so none can be evaluated. Look for missing "
    "values, or for a division by a standard deviation of zero."
)
_NO_LABELS = "Every validation label is NaN or ignored, so no sample is right or wrong. Validate on labelled samples."


class Validations:
    """Captures the validations that are wanted. In the first one it reads a batch of each loader in any case.

    So a module that cannot be repaired is refused in the sanity check, which stops `fit`. Once training has begun, an
    error is only a warning, since raising it would throw that training away.
    """

    def __init__(
        self, trainer: Any, target: RepairTarget, settings: RepairConfig, check_inputs: Callable[[Batch], None]
    ) -> None:
        self.target = target
        self.validated: Checksum | None = None
        """The weights that the capture was made with."""
        self.captured: Captured | ErrorRecord | None = None
        """This process's capture of the latest validation, or what went wrong in any process."""
        self._trainer, self._settings = trainer, settings
        self._check_inputs = check_inputs
        """A further check of the inputs of each validation's first batch, which raises."""
        self._recorder: Recorder | None = None
        self._error: ErrorRecord | None = None
        self._wanted = self._has_checked = False
        self._checking = True
        self._order = OrderRecording()

    def start(self, *, wanted: bool) -> None:
        self._wanted, self._checking, self._error = wanted, not self._has_checked, None
        self.captured = self.validated = None
        with self._guarded():
            loaders = validation_loaders(self._trainer)
            self._order.follow(loaders.values())
            if wanted or not self._has_checked:
                self._recorder = Recorder(self.target, loaders, self._settings)

    def begin_batch(self, batch: Any, loader: int) -> None:
        if self._recorder is not None:
            self._checking = not self._has_checked and not self._recorder.has_begun(loader)
            if self._wanted or self._checking:
                with self._guarded():
                    self._recorder.begin(batch, loader)

    def end_batch(self) -> None:
        if self._recorder is None or not self._recorder.is_recording:
            return
        with self._guarded(), self._trainer.precision_plugin.forward_context():
            had_example = self._recorder.captured.example is not None
            self._recorder.end()
            # Only `fit` repairs later than it captures. Other callbacks may swap the weights until a step has run.
            if self._wanted and self.validated is None and self._trainer.state.fn == "fit":
                self.validated = checksums(self.target.model.state_dict())
            # `validate` soon meets a problem by repairing. `fit` must not meet it after days, nor `apply` late.
            is_costly = self._trainer.state.fn == "fit" or self._settings.apply or self.target.uses_last_layer
            if not had_example and (example := self._recorder.captured.example) is not None:
                self._check_inputs(example[0])
                if self._checking and is_costly:
                    check_first_batch(self.target, example, self._settings)

    def finish(self) -> None:
        captured = None if self._recorder is None else self._recorder.captured
        self._stop_recording()
        if self._wanted:
            self._check_usable(captured)
        error = first_error(self._trainer, self._error) if self._wanted or not self._has_checked else None
        self._has_checked = True
        if self._wanted:
            self.captured = error or captured

    def stop(self) -> None:
        """End the run, and leave the module and the loaders as they were."""
        self._stop_recording()
        self._order.follow([])

    def _stop_recording(self) -> None:
        if self._recorder is not None:
            self._recorder.stop()
        self._recorder = None

    def _check_usable(self, captured: Captured | None) -> None:
        """Having skipped every sample must not pass for having found no failure."""
        own = [1, 0, 0]
        if captured is not None:
            own = [captured.example is not None, captured.count("read"), captured.count("non_finite")]
        has_samples, read, non_finite = map(sum, zip(*from_all(self._trainer, own), strict=True))
        if read and not has_samples and not self._settings.spec:
            with self._guarded():
                raise RepairError(_NON_FINITE if non_finite else _NO_LABELS)

    @contextmanager
    def _guarded(self) -> Iterator[None]:
        try:
            with same_random_state(self._trainer):
                yield
        except Exception as error:
            self._stop_recording()
            self._error = ErrorRecord.caught(error, self._trainer, checking=self._trainer.sanity_checking)
            # A repair at the end of this validation reports the error itself. A later one would do so too late.
            is_reported = self._error.is_fatal or (self._wanted and self._settings.when != "fit_end")
            if self._checking and not is_reported:
                self.target.warn_once("training goes on, but no repair can follow it. {error}", error=error)


def same_random_state(trainer: Any) -> Any:
    return isolate_rng(include_cuda=trainer.strategy.root_device.type == "cuda")
