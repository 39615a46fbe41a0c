"""Write a plain repair into the live module, and into the checkpoints that were saved a moment too early."""

import os
from typing import Any

from torch import nn

from ...core.patch import Patch
from ...models.copying import ordinary_mode, plain_name, uncompiled
from .flavours import is_a


def write_in_place(model: nn.Module, repaired: nn.Module, patch: Patch) -> None:
    """Copy the weights that were checked. The parameters stay the objects that the optimizer holds."""
    live = {plain_name(name): parameter for name, parameter in uncompiled(model).named_parameters()}
    with ordinary_mode():
        for name in patch.deltas:
            live[name].copy_(repaired.get_parameter(name))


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


def _savers(trainer: Any) -> list[Any]:
    return [saver for saver in trainer.checkpoint_callbacks if is_a(saver, "ModelCheckpoint")]
