"""See a repair into the module and its checkpoints, and notice when something else in the run takes it out again."""

from typing import Any

from ...core.result import Result
from ..capture.target import RepairTarget
from ..outcome import Outcome, Round
from ..settings import CallbackSettings
from .checkpoints import SavedFiles, saves_other_weights
from .distributed import from_all
from .weights import Checksum, known_averager, stamp, write_in_place

_PUT_OFF = (
    "{averager} replaces the weights, as averaging does, which loses an applied repair. So there are no repair figures "
    "until fit ends, and then the final weights are repaired."
)
_OVERWRITTEN = (
    "Something replaced the repaired weights, as averaging (EMA, SWA) does, so {where} lacks the repair and its "
    "figures are withdrawn. Validate the final weights with no averaging, then call trainer.save_checkpoint."
)
_LEFT_BEHIND = (
    "the weights changed after the last repair, by training or by averaging, so {consequence}. "
    "Pass when='fit_end' to repair the final weights."
)


class WeightGuard:
    """For one run. Each `check_` method returns why the latest round no longer holds, if it does not."""

    def __init__(self, trainer: Any, subject: RepairTarget, settings: CallbackSettings) -> None:
        self._trainer, self._subject, self._applies = trainer, subject, settings.apply
        self.averager = known_averager(trainer)
        self.is_owed = settings.when == "fit_end" and trainer.state.fn == "fit"
        """Whether a repair is to be made when `fit` ends."""
        self.files = SavedFiles()
        self._weights: Checksum | None = None
        self._step = -1
        self._vouches = self._unsaved = self._unchecked = False

    def puts_off(self) -> bool:
        """Whether a repair that is due must wait for the final weights."""
        if waits := self._applies and self.averager is not None:
            self.is_owed = True
            self._subject.warn_once(_PUT_OFF, averager=self.averager)
        return waits

    def wants_final_repair(self) -> bool:
        return self.differ_from(self._weights) if self.is_owed else self._applies and self._were_replaced()

    def differ_from(self, weights: Checksum | None) -> bool:
        """Whether the live weights do, in any process."""
        return any(from_all(self._trainer, stamp(self._subject.model.state_dict()) != weights))

    def receive(self, latest: Round) -> None:
        result: Result | None = latest.result
        if result is not None and result.model is not None and result.patch is not None:
            if self._applies:
                write_in_place(self._trainer, self._subject.model, result.model, result.patch)
                self._unsaved = True
            result.model.cpu()  # the device's memory is training's
            self._subject.hand_over(None if self._applies else result.patch)
        self._vouches = latest.outcome is Outcome.REPAIRED or (self._applies and latest.outcome is Outcome.NO_FAILURES)
        self._weights, self._step = stamp(self._subject.model.state_dict()), self._trainer.global_step
        self._unchecked = self._applies

    def end_validation(self) -> None:
        if self._unsaved and self._trainer.state.fn == "fit":
            self.files.save_again(self._trainer, training_is_over=False)
        self._unsaved = False

    def check_before_training(self) -> str | None:
        """An average of the user's own shows when training is about to go on from other weights."""
        unchecked, self._unchecked = self._unchecked, False
        if not unchecked or not self._were_replaced():
            return None
        self.averager, self.is_owed, self._vouches = "A hook", True, False
        return _PUT_OFF.format(averager=self.averager)

    def check_checkpoints(self) -> str | None:
        if self._applies and self._vouches and saves_other_weights(self._trainer):
            self._vouches = False
            return _OVERWRITTEN.format(where="each checkpoint")
        if self._unsaved and not self.files.save_again(self._trainer, training_is_over=True):
            self._subject.warn("no checkpoint holds the repair. Call trainer.save_checkpoint.")
        return None

    def check_final_weights(self) -> str | None:
        if not self._vouches or not self.differ_from(self._weights):
            return None
        if self._applies and self._step == self._trainer.global_step:
            return _OVERWRITTEN.format(where="the module")
        lost = "its fixes may be undone" if self._applies else "its patch does not fit them"
        self._subject.warn(_LEFT_BEHIND.format(consequence=lost))
        return None

    def _were_replaced(self) -> bool:
        """Whether the weights have changed since the round, though no training step was taken."""
        return self._step == self._trainer.global_step and self.differ_from(self._weights)
