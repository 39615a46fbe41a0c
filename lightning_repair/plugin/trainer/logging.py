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
    "trainer.test repairs nothing, since data that a repair was fitted to could no longer measure it. It tests the "
    "module as it is. To test a repair, pass result.model; to repair on this data, use trainer.validate."
)

_PROGRESS_SECONDS = 15.0  # The time between two lines of progress.


def say(trainer: Any, text: str) -> None:
    """Print a line above the progress bar, if there is one."""
    bar = trainer.progress_bar_callback
    if bar is None or not getattr(bar, "is_enabled", True):
        rank_zero_info(text)
    elif trainer.is_global_zero:
        bar.print(text)


def progress_lines(trainer: Any, name: str) -> Callable[[str], None]:
    """A `progress` function that prints a line now and then, since a second bar would garble Lightning's."""
    start = last = time.monotonic()

    def report(text: str) -> None:
        nonlocal last
        if (now := time.monotonic()) - last >= _PROGRESS_SECONDS:
            last = now
            say(trainer, f"{name}: {text} ({now - start:.0f} s)")

    return report


class Reporter:
    """Publishes a callback's metrics, pictures and messages in one run."""

    def __init__(self, trainer: Any, name: str) -> None:
        self._trainer, self._name = trainer, name
        self.monitors = Monitors()

    def publish(self, latest: Round) -> None:
        self.log(latest.metrics)
        _log_picture(self._trainer, self._name, latest)
        has_model = latest.result is not None and latest.result.model is not None
        if has_model or latest.outcome in (Outcome.NO_FAILURES, Outcome.TOO_FEW_FAILURES):
            self.say(latest.message)
        else:
            self.warn(latest.message)
        for text in latest.warnings:
            self.warn(text)

    def log(self, metrics: Mapping[str, float]) -> None:
        """Log these in place of all earlier metrics."""
        self.withdraw()
        _log_metrics(self._trainer, {f"{self._name}/{metric}": float(value) for metric, value in metrics.items()})
        if self._trainer.validating:
            self.monitors.pause(self._trainer, missing=self._names(set(METRICS) - metrics.keys()))

    def withdraw(self) -> None:
        """Remove the metrics. Lightning keeps a value until it is replaced, so it would pass for a later one."""
        names = self._names(METRICS)
        for store in (self._trainer.callback_metrics, self._trainer.logged_metrics):
            for name in names:
                store.pop(name, None)
        self.monitors.pause(self._trainer, missing=names)

    def end_training(self) -> None:
        for name in self.monitors.never_resumed():
            warn(self._trainer, f"{name} is monitored, but had no value after any validation.")

    def say(self, text: str) -> None:
        say(self._trainer, f"{self._name}: {text}")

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
        try:
            logger.log_metrics({**metrics, "epoch": trainer.current_epoch}, step=trainer.global_step)
        except OSError as error:
            warn(trainer, f"{type(logger).__name__} did not log the repair's metrics: {error}")


def _log_picture(trainer: Any, name: str, latest: Round) -> None:
    boards = [logger for logger in trainer.loggers if is_a(logger, "TensorBoardLogger")]
    try:
        figure = latest.figure() if boards else None
        for board in boards if figure is not None else ():
            board.experiment.add_figure(f"{name}/before_and_after", figure, trainer.global_step, close=False)
    except Exception as error:  # No picture is worth ending the run for, or leaving the other processes waiting.
        warn(trainer, f"{name}: the picture was not logged: {error!r}")
