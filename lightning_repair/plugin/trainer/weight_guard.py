"""Write a repair into the module and its checkpoints, and detect when something else in the run overwrites it."""

from typing import Any

from ...pipeline.config import RepairConfig
from ...pipeline.outcome import Outcome
from ..capture.target import RepairTarget
from .checkpoints import SavedFiles, saves_other_weights
from .distributed import from_all
from .logging import Reporter
from .state import Round
from .weights import Checksum, checksums, known_averager, write_in_place

_POSTPONED = (
    "{averager} replaces the weights, as averaging does, which loses an applied repair. So there are no repair metrics "
    "until fit ends, and then the final weights are repaired."
)
_OVERWRITTEN = (
    "Something replaced the repaired weights, as averaging (EMA, SWA) does, so {where} lacks the repair and its "
    "metrics are withdrawn. Validate the final weights with no averaging, then call trainer.save_checkpoint."
)
_OUT_OF_DATE = (
    "the weights changed after the last repair, by training or by averaging, so {consequence}. "
    "Pass when='fit_end' to repair the final weights."
)


class WeightGuard:
    """Follows the weights through one run. Each `check_` method returns why the latest round no longer holds, if so."""

    def __init__(self, trainer: Any, target: RepairTarget, settings: RepairConfig, reporter: Reporter) -> None:
        self._trainer, self._target, self._applies, self._reporter = trainer, target, settings.apply, reporter
        self.averager = known_averager(trainer)
        self.repairs_at_end = settings.when == "fit_end" and trainer.state.fn == "fit"
        self.files = SavedFiles()
        self._weights: Checksum | None = None
        self._step = -1
        """The weights and the global step at the end of the latest round."""
        self._has_claim = False
        """Whether that round claims something of those weights."""
        self._unsaved = self._unchecked = False

    def postpones(self) -> bool:
        """Whether a repair that is due must wait for the final weights."""
        if waits := self._applies and self.averager is not None:
            self.repairs_at_end = True
            self._target.warn_once(_POSTPONED, averager=self.averager)
        return waits

    def wants_final_repair(self) -> bool:
        if self.repairs_at_end:
            return self.weights_differ_from(self._weights)
        return self._applies and self._were_replaced()

    def weights_differ_from(self, weights: Checksum | None) -> bool:
        """Whether the live weights do so in any process."""
        return any(from_all(self._trainer, checksums(self._target.model.state_dict()) != weights))

    def receive(self, latest: Round) -> None:
        """Note a round, and apply its repair if the callback is to."""
        result, self._has_claim = latest.result, self._applies and latest.outcome is Outcome.NO_FAILURES
        if result is not None and result.model is not None and result.patch is not None:
            if self._applies and latest.outcome is Outcome.REPAIRED:
                write_in_place(self._trainer, self._target.model, result.model, result.patch)
                self._unsaved = True
            result.model.cpu()  # Training needs the device's memory.
            self._target.give_patch(None if self._applies else result.patch)
            self._has_claim = True
        if self._has_claim or self._applies or self.repairs_at_end:
            self._weights, self._step = checksums(self._target.model.state_dict()), self._trainer.global_step
        self._unchecked = self._applies

    def release(self) -> None:
        """Stop following the latest round, which was about a checkpoint and not about this step's weights."""
        self._has_claim = self._unsaved = False

    def end_validation(self) -> None:
        if self._unsaved and self._trainer.state.fn == "fit":
            self.files.save_again(self._trainer, training_is_over=False)
        elif self._unsaved and (path := self._trainer.ckpt_path):
            self._reporter.warn(f"the module holds the repair, but the file '{path}' does not. Save a checkpoint.")
        elif self._unsaved:
            self._reporter.say("no checkpoint file holds the repair yet. Call trainer.save_checkpoint to write one.")
        self._unsaved = False

    def check_before_training(self) -> str | None:
        """Detect the user's own averaging, which swaps other weights in before training goes on."""
        unchecked, self._unchecked = self._unchecked, False
        if not unchecked or not self._were_replaced():
            return None
        self.averager, self.repairs_at_end, self._has_claim = "A hook", True, False
        return _POSTPONED.format(averager=self.averager)

    def check_checkpoints(self) -> str | None:
        if self._applies and self._has_claim and saves_other_weights(self._trainer):
            self._has_claim = False
            return _OVERWRITTEN.format(where="each checkpoint")
        if self._unsaved and not self.files.save_again(self._trainer, training_is_over=True):
            self._reporter.warn("no checkpoint holds the repair of the last weights. Call trainer.save_checkpoint.")
        return None

    def check_final_weights(self) -> str | None:
        if not self._has_claim or not self.weights_differ_from(self._weights):
            return None
        if self._applies and self._step == self._trainer.global_step:
            return _OVERWRITTEN.format(where="the module")
        lost = "its fixes may be undone" if self._applies else "its patch does not fit them"
        self._reporter.warn(_OUT_OF_DATE.format(consequence=lost))
        return None

    def _were_replaced(self) -> bool:
        """Whether the weights have changed since the round, though no training step was taken."""
        return self._step == self._trainer.global_step and self.weights_differ_from(self._weights)
