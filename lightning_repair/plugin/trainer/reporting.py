"""Tell the user and the loggers about a round."""

import time
import warnings
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import torch
from pytorch_lightning.utilities import rank_zero_info

from ..outcome import Outcome, Round
from .flavours import is_a

_PROGRESS_SECONDS = 15.0


def say(trainer: Any, text: str) -> None:
    """Print a line above the progress bar, if there is one."""
    bar = trainer.progress_bar_callback
    if bar is None or not getattr(bar, "is_enabled", True):
        rank_zero_info(text)
    elif trainer.is_global_zero:
        bar.print(text)


def progress_lines(trainer: Any, name: str) -> Callable[[str], None]:
    """For `repair`, whose own bar would fight Lightning's: a line now and then."""
    start = last = time.monotonic()

    def report(text: str) -> None:
        nonlocal last
        if (now := time.monotonic()) - last >= _PROGRESS_SECONDS:
            last = now
            say(trainer, f"{name}: {text} ({now - start:.0f} s)")

    return report


def announce(trainer: Any, name: str, latest: Round) -> None:
    if latest.outcome in (Outcome.REPAIRED, Outcome.NO_FAILURES, Outcome.TOO_FEW_FAILURES):
        say(trainer, f"{name}: {latest.message}")
    else:
        warn(trainer, f"{name}: {latest.message}")


def warn(trainer: Any, text: str) -> None:
    if trainer.is_global_zero:
        warnings.warn(text, stacklevel=2)


def log_metrics(trainer: Any, metrics: Mapping[str, float]) -> None:
    """Every process has the same values, so the reduction only spares the user Lightning's advice to ask for one."""
    if trainer.validating:
        trainer.lightning_module.log_dict(dict(metrics), batch_size=1, sync_dist=True, reduce_fx="max")
        return
    # When training has ended, `log` is no longer allowed.
    trainer.callback_metrics.update({name: torch.tensor(value) for name, value in metrics.items()})
    for logger in trainer.loggers:
        logger.log_metrics({**metrics, "epoch": trainer.current_epoch}, step=trainer.global_step)


def forget_metrics(trainer: Any, names: Iterable[str]) -> None:
    """Lightning keeps a logged value until it is replaced, and would pass it off as this validation's."""
    stores = trainer.callback_metrics, trainer.logged_metrics
    for name in names:
        for store in stores:
            store.pop(name, None)


def log_picture(trainer: Any, name: str, latest: Round) -> None:
    boards = [logger for logger in trainer.loggers if is_a(logger, "TensorBoardLogger")]
    try:
        figure = latest.figure() if boards else None
        for board in boards if figure is not None else ():
            board.experiment.add_figure(f"{name}/before_and_after", figure, trainer.global_step, close=False)
    except Exception as error:  # no picture is worth a run, nor one process leaving the others waiting
        warn(trainer, f"{name}: the picture was not logged: {error!r}")
