"""Pause the callbacks and schedulers that monitor a repair metric, for the validations that give it no value.

A stale or made-up value would mislead them, and a missing one makes them raise.
"""

from collections.abc import Collection, Iterator
from typing import Any

from .compat import is_a


class Monitors:
    def __init__(self) -> None:
        self._paused: list[tuple[Any, str, Any]] = []
        self._resumed: set[str] = set()

    def pause(self, trainer: Any, *, missing: Collection[str]) -> None:
        """Pause those that monitor one of the `missing` names, and resume the others."""
        self.resume()
        for consumer, attribute, value in _switches(trainer):
            if consumer.monitor in missing:
                self._paused.append((consumer, attribute, getattr(consumer, attribute)))
                setattr(consumer, attribute, value)
            else:
                self._resumed.add(consumer.monitor)

    def never_resumed(self) -> list[str]:
        """The monitored names that have never had a value."""
        return sorted({consumer.monitor for consumer, _, _ in self._paused} - self._resumed)

    def resume(self) -> None:
        while self._paused:
            setattr(*self._paused.pop())


def _switches(trainer: Any) -> Iterator[tuple[Any, str, Any]]:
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
