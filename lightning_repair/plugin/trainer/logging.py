"""Tell the user and the loggers about a round."""

import time
import warnings
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import torch
from pytorch_lightning.utilities import rank_zero_info

from ...pipeline.outcome import METRICS, Outcome
from .compat import is_a
from .state import Round

_PROGRESS_SECONDS = 15.0  # The time between two lines of progress.


def say(trainer: Any, text: str) -> None:
    """Print a line above the progress bar, if there is one."""
    bar = trainer.progress_bar_callback
    if bar is None or not getattr(bar, "is_enabled", True):
        rank_zero_info(text)
    elif trainer.is_global_zero:
        bar.print(text)


def warn(trainer: Any, text: str) -> None:
    if trainer.is_global_zero:
        warnings.warn(text, stacklevel=2)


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
    """Publishes a callback's metrics, pictures and messages in one run.

    While a repair metric has no value, the callbacks and schedulers that monitor it are paused. A stale or made-up
    value would mislead them, and a missing one makes them raise.
    """

    def __init__(self, trainer: Any, name: str) -> None:
        self._trainer, self._name = trainer, name
        self._paused: list[tuple[Any, str, Any]] = []
        """Each paused monitor, with the attribute that was changed and its own value."""
        self._had_values: set[str] = set()

    def publish(self, latest: Round) -> None:
        self.log(latest.metrics)
        self._log_picture(latest)
        is_normal = latest.model is not None or latest.outcome in (Outcome.NO_FAILURES, Outcome.TOO_FEW_FAILURES)
        (self.say if is_normal else self.warn)(latest.message)
        for text in latest.warnings:
            self.warn(text)

    def log(self, metrics: Mapping[str, float]) -> None:
        """Log these in place of all earlier metrics."""
        self.withdraw()
        trainer, named = self._trainer, {f"{self._name}/{metric}": float(value) for metric, value in metrics.items()}
        if trainer.validating:
            # Every process has the same values, so the reduction only silences Lightning's advice to ask for one.
            trainer.lightning_module.log_dict(named, batch_size=1, sync_dist=True, reduce_fx="max")
            self._pause_monitors(self._metric_names - named.keys())
            return
        # When training has ended, `log` is no longer allowed.
        trainer.callback_metrics.update({name: torch.tensor(value) for name, value in named.items()})
        for logger in trainer.loggers:
            try:
                logger.log_metrics({**named, "epoch": trainer.current_epoch}, step=trainer.global_step)
            except OSError as error:
                warn(trainer, f"{type(logger).__name__} did not log the repair's metrics: {error}")

    def withdraw(self) -> None:
        """Remove the metrics. Lightning keeps a value until it is replaced, so it would pass for a later one."""
        for store in (self._trainer.callback_metrics, self._trainer.logged_metrics):
            for name in self._metric_names:
                store.pop(name, None)
        self._pause_monitors(self._metric_names)

    def resume_monitors(self) -> None:
        while self._paused:
            setattr(*self._paused.pop())

    def end_training(self) -> None:
        for name in sorted({monitor.monitor for monitor, _, _ in self._paused} - self._had_values):
            warn(self._trainer, f"{name} is monitored, but had no value after any validation.")

    def say(self, text: str) -> None:
        say(self._trainer, f"{self._name}: {text}")

    def warn(self, text: str) -> None:
        warn(self._trainer, f"{self._name}: {text}")

    @property
    def _metric_names(self) -> set[str]:
        return {f"{self._name}/{metric}" for metric in METRICS}

    def _pause_monitors(self, missing: set[str]) -> None:
        """Pause those that monitor one of the `missing` names, and resume the others."""
        self.resume_monitors()
        for monitor, attribute, value in _monitors(self._trainer):
            if monitor.monitor in missing:
                self._paused.append((monitor, attribute, getattr(monitor, attribute)))
                setattr(monitor, attribute, value)
            else:
                self._had_values.add(monitor.monitor)

    def _log_picture(self, latest: Round) -> None:
        boards = [logger for logger in self._trainer.loggers if is_a(logger, "TensorBoardLogger")]
        try:
            figure, step = latest.figure() if boards else None, self._trainer.global_step
            for board in boards if figure is not None else ():
                board.experiment.add_figure(f"{self._name}/before_and_after", figure, step, close=False)
        except Exception as error:  # No picture is worth ending the run for, or leaving the other processes waiting.
            self.warn(f"the picture was not logged: {error!r}")


def _monitors(trainer: Any) -> Iterator[tuple[Any, str, Any]]:
    """Each callback or scheduler that monitors a metric, with the setting under which it skips a missing one."""
    for callback in trainer.callbacks:
        if is_a(callback, "ModelCheckpoint"):
            yield callback, "save_top_k", 0
            if callback.save_last == "link" and callback.best_model_path:
                # With no top k it would write the weights through the link, over the best checkpoint.
                yield callback, "save_last", False
        elif is_a(callback, "EarlyStopping"):
            yield callback, "strict", False
    for scheduler in trainer.lr_scheduler_configs:
        yield scheduler, "strict", False
