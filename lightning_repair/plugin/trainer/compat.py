"""Compatibility with both `pytorch_lightning` and `lightning`, and with the checkpoints of other releases."""

import importlib
import inspect
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import pytorch_lightning as pl

from ...errors import RepairError


def is_a(value: object, *class_names: str) -> bool:
    """`isinstance` for Lightning's classes, whichever package they come from."""
    return any(base.__name__ in class_names for base in type(value).__mro__)


def sigterm_exception(trainer: Any) -> type[SystemExit]:
    """The exception with which this Trainer's package stops on SIGTERM."""
    package = "pytorch_lightning" if isinstance(trainer, pl.Trainer) else "lightning.pytorch"
    return importlib.import_module(f"{package}.utilities.exceptions").SIGTERMException


def check_version(saved: Mapping[str, Any], known: int, name: str) -> None:
    """Refuse a saved part of the plugin that has another format version."""
    if saved.get("version") != known:
        raise RepairError(
            f"{name} in this checkpoint has format version {saved.get('version')!r}, but this release reads "
            f"version {known}. Upgrade lightning-repair, or load the checkpoint without it."
        )


class _EitherMethod:
    """The default of a hook, taken from the package of the attached Trainer.

    A Trainer compares a hook's code with its own package's to tell whether the user overrode it, and would
    otherwise call, say, the other package's `val_dataloader`, which only raises.
    """

    def __init__(self, standalone: Any, unified: Any) -> None:
        self._standalone, self._unified = standalone, unified

    def __get__(self, module: Any, owner: type | None = None) -> Any:
        trainer = None if module is None else vars(module).get("_trainer")
        method = self._standalone if trainer is None or isinstance(trainer, pl.Trainer) else self._unified
        return method.__get__(module, owner)


# Where both packages are installed, our base classes derive from both, so that either Trainer accepts them.
if TYPE_CHECKING:
    from pytorch_lightning import Callback, LightningModule
else:
    try:
        import lightning.pytorch as unified
    except ImportError:
        from pytorch_lightning import Callback, LightningModule
    else:

        class Callback(pl.Callback, unified.Callback):
            pass

        class LightningModule(pl.LightningModule, unified.LightningModule):
            pass

        for _name, _ours in inspect.getmembers_static(pl.LightningModule, inspect.isfunction):
            _theirs = inspect.getattr_static(unified.LightningModule, _name, _ours)
            if not _name.startswith("_") and inspect.unwrap(_ours).__code__ != inspect.unwrap(_theirs).__code__:
                setattr(LightningModule, _name, _EitherMethod(_ours, _theirs))

__all__ = ["Callback", "LightningModule", "check_version", "is_a", "sigterm_exception"]
