"""Read the checkpoints of a run, and write a repair into those that were saved without it."""

import copy
import math
import os
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any
from weakref import proxy

from torch import nn

from ...errors import RepairError
from ...models.copying import exact_eval_mode, plain_name, private_copy
from ..module import RepairableModule
from .compat import is_a
from .distributed import from_all, from_first
from .files import temporary_beside
from .logging import warn
from .weights import checksums, restore, snapshot

_HOOKS_INTERFERE = "its hooks replace or leave out weights. Save callback.result.model.state_dict() instead."


class SavedFiles:
    """A record of the files that each `ModelCheckpoint` has written at the current step, which it never saves twice."""

    def __init__(self) -> None:
        self._step = -1
        self._ranked_before: list[dict[str, Any]] = []

    def note_step(self, trainer: Any) -> None:
        """Call this after each training batch: checkpoint callbacks run after all others."""
        if trainer.global_step != self._step:
            self._step = trainer.global_step
            self._ranked_before = [dict(saver.best_k_models) for saver in savers(trainer)]

    def of_this_step(self, trainer: Any, *, training_is_over: bool = False) -> list[tuple[Any, str]]:
        """Each file that holds this step's weights, with the callback that saved it."""
        files = []
        for saver, ranked_before in zip(savers(trainer), self._ranked_before, strict=False):
            paths = [path for path, score in saver.best_k_models.items() if ranked_before.get(path) is not score]
            saved_now = saver._last_global_step_saved == trainer.global_step
            if saved_now and saver.monitor is None:
                paths.append(saver.best_model_path)
            if saved_now or training_is_over:
                paths.append(saver.last_model_path)
            files += [(saver, path) for path in from_first(trainer, [p for p in paths if p and not os.path.islink(p)])]
        return files

    def save_again(self, trainer: Any, *, training_is_over: bool) -> bool:
        """Rewrite this step's files. Returns whether there were any."""
        files = self.of_this_step(trainer, training_is_over=training_is_over)
        for saver, path in files:
            _rewrite(trainer, saver, path, dump(trainer, weights_only=saver.save_weights_only))
        return bool(files)


def savers(trainer: Any) -> list[Any]:
    return [saver for saver in trainer.checkpoint_callbacks if is_a(saver, "ModelCheckpoint")]


def kept_files(trainer: Any) -> set[str]:
    """The best and the last file of each `ModelCheckpoint`."""
    paths = (path for saver in savers(trainer) for path in (saver.best_model_path, saver.last_model_path))
    return {os.path.realpath(path) for path in paths if path}


def best_saver(trainer: Any, *, monitoring: bool) -> Any:
    """The first `ModelCheckpoint` that has a best file, or None. Those that monitor a metric come first."""
    found = [saver for saver in savers(trainer) if saver.best_model_path]
    ranking = [saver for saver in found if saver.monitor is not None]
    return next(iter(ranking if monitoring else ranking + found), None)


def dump(trainer: Any, *, weights_only: bool) -> dict[str, Any]:
    """The checkpoint that Lightning would save now. Every process must call this."""
    return trainer._checkpoint_connector.dump_checkpoint(weights_only)


def load_module(trainer: Any, path: str | os.PathLike[str], *, is_own: bool) -> nn.Module:
    """A copy of the Trainer's module with a checkpoint's weights."""
    with exact_eval_mode():
        if isinstance(module := private_copy(trainer.lightning_module), RepairableModule):
            module.patch, module.serve = None, "original"  # Only the checkpoint's own patch may count.
        load_into(trainer, module, path, is_own=is_own)
    return module


def load_into(trainer: Any, module: nn.Module, path: str | os.PathLike[str], *, is_own: bool = True) -> None:
    """Load as `ckpt_path=` would. Only the run's own files may hold pickled objects, as hyperparameters often are."""
    try:
        _load(module, trainer.strategy.checkpoint_io.load_checkpoint(os.fspath(path), weights_only=not is_own))
    except Exception as error:  # A file can fail to be this module's checkpoint in any number of ways.
        raise RepairError(
            f"The checkpoint '{path}' cannot be loaded into {type(module).__name__}: {error!r}. "
            + ("Check the file." if is_own else "Check the file, or load it yourself and pass the module.")
        ) from error


@contextmanager
def loaded(trainer: Any, path: str) -> Iterator[None]:
    """Inside, the live module has this checkpoint's state, with all that its hooks load. Its own is put back after."""
    module, own = trainer.lightning_module, dump(trainer, weights_only=False)
    own["state_dict"] = copy.deepcopy(own["state_dict"])
    weights = snapshot(module)  # The hooks may have saved other weights than the live ones.
    try:
        load_into(trainer, module, path)
        yield
    finally:
        _load(module, own)
        restore(module, weights)


def dump_of(trainer: Any, module: Any, original: nn.Module, changed: Collection[str]) -> dict[str, Any]:
    """The checkpoint that Lightning would save of `module`, a copy of `original` with `changed` parameters."""
    strategy, live = trainer.strategy, trainer.lightning_module
    strategy._lightning_module, module._trainer = module, trainer
    try:
        checkpoint = dump(trainer, weights_only=True)
    finally:
        strategy._lightning_module, module._trainer = live, None
    if not _loads_as_repaired(module, checkpoint, changed):
        raise RepairError(f"A checkpoint of {type(module).__name__} would not load as repaired: {_HOOKS_INTERFERE}")
    return checkpoint | {"state_dict": _keyed_for(original, checkpoint["state_dict"])}


def _loads_as_repaired(repaired: nn.Module, checkpoint: dict[str, Any], changed: Collection[str]) -> bool:
    """Whether loading this checkpoint gives the repaired weights. It must at least hold the `changed` ones."""
    module = private_copy(repaired)
    wanted = checksums(dict(module.named_parameters()))
    with exact_eval_mode():
        for name, parameter in module.named_parameters():
            if name in changed or name.removeprefix("model.") in changed:
                parameter.fill_(math.nan)
        # A module that cannot load the checkpoint keeps those NaNs, and so fails the comparison.
        with suppress(RuntimeError, KeyError):
            _load(module, checkpoint | {"state_dict": dict(checkpoint.get("state_dict", {}))})
    return checksums(dict(module.named_parameters())) == wanted


def _load(module: Any, checkpoint: dict[str, Any]) -> None:
    module.on_load_checkpoint(checkpoint)
    module.load_state_dict(_keyed_for(module, checkpoint["state_dict"]), strict=module.strict_loading)


def _keyed_for(module: nn.Module, state: Mapping[str, Any]) -> Mapping[str, Any]:
    """A state dict under the keys that this module has, which depend on whether its submodules are compiled."""
    keys = {plain_name(key): key for key in module.state_dict()}
    renamed = {keys.get(plain_name(key), key): value for key, value in state.items()}
    return state if renamed.keys() == state.keys() else renamed  # The original has its modules' versions too.


def write_checkpoint(trainer: Any, checkpoint: dict[str, Any], path: str | os.PathLike[str]) -> None:
    """Write a checkpoint from this process. A local file is replaced only once the new one is whole."""
    store = trainer.strategy.checkpoint_io
    if "://" in str(path) or not is_a(store, "TorchCheckpointIO"):
        store.save_checkpoint(checkpoint, os.fspath(path))
        return
    with temporary_beside(Path(path)) as temporary:
        store.save_checkpoint(checkpoint, str(temporary))
        temporary.replace(path)


def replace_best_weights(trainer: Any, saver: Any, callbacks: Mapping[str, Any], changed: Collection[str]) -> None:
    """Put the module's weights and these callback states into the best checkpoint, and keep all the rest of it."""
    weights, checkpoint, path = dump(trainer, weights_only=True)["state_dict"], {}, saver.best_model_path
    if trainer.is_global_zero:
        checkpoint = trainer.strategy.checkpoint_io.load_checkpoint(path, weights_only=False) | {"state_dict": weights}
        checkpoint.get("callbacks", {}).update(callbacks)
        if not _loads_as_repaired(trainer.lightning_module, checkpoint, changed):
            warn(trainer, f"The checkpoint '{path}' does NOT load as the repaired model: {_HOOKS_INTERFERE}")
    _rewrite(trainer, saver, path, checkpoint)


def saves_other_weights(trainer: Any) -> bool:
    """Whether some hook puts other weights than the module's into a checkpoint."""
    saved = checksums(dump(trainer, weights_only=False).get("state_dict", {}))
    live = checksums(trainer.lightning_module.state_dict())
    return any(from_all(trainer, any(live.get(name, value) != value for name, value in saved.items())))


def _rewrite(trainer: Any, saver: Any, path: str, checkpoint: dict[str, Any]) -> None:
    """Replace one of a `ModelCheckpoint`'s files, and tell the loggers as it does, since some upload the file then."""
    if trainer.is_global_zero:
        try:
            write_checkpoint(trainer, checkpoint, path)
            for logger in trainer.loggers:
                logger.after_save_checkpoint(proxy(saver))
        except (OSError, RuntimeError) as error:  # torch.save reports a full disk as a RuntimeError.
            warn(trainer, f"The checkpoint '{path}' lacks the repair, since it could not be written again: {error}")
    trainer.strategy.barrier()
