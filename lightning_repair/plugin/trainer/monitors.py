"""Let whatever monitors a repair metric sit out the validations that give it no value.

A stale or made-up value would mislead them, and a missing one makes them raise.
"""

from collections.abc import Collection, Iterator
from typing import Any

from .compat import is_a


class Monitors:
    def __init__(self) -> None:
        self._paused: list[tuple[Any, str, Any]] = []
        self._fed: set[str] = set()

    def pause(self, trainer: Any, *, missing: Collection[str]) -> None:
        """Pause those that watch one of the `missing` names, and resume the others."""
        self.resume()
        for watcher, attribute, value in _switches(trainer):
            if watcher.monitor in missing:
                self._paused.append((watcher, attribute, getattr(watcher, attribute)))
                setattr(watcher, attribute, value)
            else:
                self._fed.add(watcher.monitor)

    def never_fed(self) -> list[str]:
        """The names whose watchers have been paused all along."""
        return sorted({watcher.monitor for watcher, _, _ in self._paused} - self._fed)

    def resume(self) -> None:
        while self._paused:
            setattr(*self._paused.pop())


def _switches(trainer: Any) -> Iterator[tuple[Any, str, Any]]:
    """Each watcher, with the setting under which it passes over a missing metric."""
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
