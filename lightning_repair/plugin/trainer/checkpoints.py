"""Write an applied repair into the checkpoints that were saved a moment too early."""

import os
from typing import Any

from .compat import is_a
from .distributed import from_all
from .weights import stamp


class SavedFiles:
    """Knows which files each `ModelCheckpoint` has written at the current step. It never saves a step twice."""

    def __init__(self) -> None:
        self._step = -1
        self._ranked_before: list[dict[str, Any]] = []

    def note_step(self, trainer: Any) -> None:
        """Call this after each training batch: checkpoint callbacks run after all others."""
        if trainer.global_step != self._step:
            self._step = trainer.global_step
            self._ranked_before = [dict(saver.best_k_models) for saver in _savers(trainer)]

    def save_again(self, trainer: Any, *, training_is_over: bool) -> bool:
        """Rewrite this step's files. Returns whether there were any."""
        written = False
        for saver, ranked_before in zip(_savers(trainer), self._ranked_before, strict=False):
            paths = [path for path, score in saver.best_k_models.items() if ranked_before.get(path) is not score]
            saved_now = saver._last_global_step_saved == trainer.global_step
            if saved_now and saver.monitor is None:
                paths.append(saver.best_model_path)
            if saved_now or training_is_over:
                paths.append(saver.last_model_path)
            for path in trainer.strategy.broadcast([path for path in paths if path and not os.path.islink(path)]):
                trainer.save_checkpoint(path, saver.save_weights_only)
                written = True
        return written


def saves_other_weights(trainer: Any) -> bool:
    """Whether some hook puts other weights than the module's into a checkpoint."""
    saved = stamp(trainer._checkpoint_connector.dump_checkpoint(False).get("state_dict", {}))
    live = stamp(trainer.lightning_module.state_dict())
    return any(from_all(trainer, any(live.get(name, value) != value for name, value in saved.items())))


def _savers(trainer: Any) -> list[Any]:
    return [saver for saver in trainer.checkpoint_callbacks if is_a(saver, "ModelCheckpoint")]
