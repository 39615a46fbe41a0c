"""Tell the user and the loggers about a round."""

import time
import warnings
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import torch
from pytorch_lightning.utilities import rank_zero_info

from ..outcome import METRICS, Outcome, Round
from .compat import is_a
from .monitors import Monitors

NOT_ON_TEST = (
    "trainer.test repairs nothing, since data that shaped a repair could no longer measure it. It tests the module as "
    "it is. To test a repair, pass result.model; to repair on this data, use trainer.validate."
)

_PROGRESS_SECONDS = 15.0  # seldom enough for a log file, and often enough to show that a round is alive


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


class Reporter:
    """One callback's metrics, pictures and messages in one run."""

    def __init__(self, trainer: Any, name: str) -> None:
        self._trainer, self._name = trainer, name
        self.monitors = Monitors()

    def publish(self, latest: Round) -> None:
        trainer = self._trainer
        self.withdraw()
        _log_metrics(trainer, {f"{self._name}/{metric}": value for metric, value in latest.metrics.items()})
        if trainer.validating:
            self.monitors.pause(trainer, missing=self._names(set(METRICS) - latest.metrics.keys()))
        _log_picture(trainer, self._name, latest)
        if latest.outcome in (Outcome.REPAIRED, Outcome.NO_FAILURES, Outcome.TOO_FEW_FAILURES):
            say(trainer, f"{self._name}: {latest.message}")
        else:
            self.warn(latest.message)
        for text in latest.warnings:
            self.warn(text)

    def withdraw(self) -> None:
        """Lightning keeps a logged value until it is replaced, and would pass it off as this validation's."""
        names = self._names(METRICS)
        for store in (self._trainer.callback_metrics, self._trainer.logged_metrics):
            for name in names:
                store.pop(name, None)
        self.monitors.pause(self._trainer, missing=names)

    def end_training(self) -> None:
        for name in self.monitors.never_fed():
            warn(self._trainer, f"{name} is monitored, but had no value after any validation.")

    def warn(self, text: str) -> None:
        warn(self._trainer, f"{self._name}: {text}")

    def _names(self, metrics: Iterable[str]) -> list[str]:
        return [f"{self._name}/{metric}" for metric in metrics]


def warn(trainer: Any, text: str) -> None:
    if trainer.is_global_zero:
        warnings.warn(text, stacklevel=2)


def _log_metrics(trainer: Any, metrics: Mapping[str, float]) -> None:
    """Every process has the same values, so the reduction only spares the user Lightning's advice to ask for one."""
    if trainer.validating:
        trainer.lightning_module.log_dict(dict(metrics), batch_size=1, sync_dist=True, reduce_fx="max")
        return
    # When training has ended, `log` is no longer allowed.
    trainer.callback_metrics.update({name: torch.tensor(value) for name, value in metrics.items()})
    for logger in trainer.loggers:
        logger.log_metrics({**metrics, "epoch": trainer.current_epoch}, step=trainer.global_step)


def _log_picture(trainer: Any, name: str, latest: Round) -> None:
    boards = [logger for logger in trainer.loggers if is_a(logger, "TensorBoardLogger")]
    try:
        figure = latest.figure() if boards else None
        for board in boards if figure is not None else ():
            board.experiment.add_figure(f"{name}/before_and_after", figure, trainer.global_step, close=False)
    except Exception as error:  # no picture is worth a run, nor one process leaving the others waiting
        warn(trainer, f"{name}: the picture was not logged: {error!r}")
