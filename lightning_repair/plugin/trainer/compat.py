"""Base classes that the Trainers of both `pytorch_lightning` and, when it is installed, `lightning` accept."""

import importlib
import inspect
from typing import TYPE_CHECKING, Any

import pytorch_lightning as pl


def is_a(value: object, *class_names: str) -> bool:
    """`isinstance` for Lightning's classes, whichever package they come from."""
    return any(base.__name__ in class_names for base in type(value).__mro__)


def sigterm_exception(trainer: Any) -> type[SystemExit]:
    """The exception with which this Trainer's package stops on SIGTERM."""
    package = "pytorch_lightning" if isinstance(trainer, pl.Trainer) else "lightning.pytorch"
    return importlib.import_module(f"{package}.utilities.exceptions").SIGTERMException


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

__all__ = ["Callback", "LightningModule", "is_a", "sigterm_exception"]
