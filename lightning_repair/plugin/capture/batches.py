"""Sort one validation's samples into bounded sets."""

from dataclasses import replace
from typing import Any

from torch import Tensor, nn

from ...errors import RepairError
from ...models.copying import uncompiled
from ...rounds.captured import Captured
from ...rounds.identity import content_keys
from ...rounds.tasks import Task
from ...spec.batches import Batch
from ..settings import Settings
from .indices import Positions
from .observing import Observation, find_tail
from .reading import by_name, is_batch
from .subject import Subject
from .tapping import Recording, compiles_whole_methods, tappable


class Capture:
    """Watches the batches of one validation: call `begin` before each step and `end` after it."""

    def __init__(self, subject: Subject, loaders: dict[Any, Any], settings: Settings) -> None:
        self.captured = Captured.empty(settings, list(loaders))
        self._subject, self._model, self._hooks = subject, subject.model, subject.hooks
        self._loaders = list(loaders.values())
        self._positions: dict[int, Positions] = {}
        self._observation: Observation | None = None
        self._own_keys: Tensor | None = None
        self._called: dict[int, list[nn.Module]] = {}
        self._eager = compiles_whole_methods(subject.owner)

    @property
    def is_watching(self) -> bool:
        return self._observation is not None

    def has_begun(self, loader: int) -> bool:
        return loader in self._positions

    def begin(self, batch: Any, loader: int) -> None:
        if not self.captured.split.reads(loader):
            return
        if loader not in self._positions:
            self._positions[loader] = Positions(self._loaders[loader])
        self._observation = Observation(batch, self._model, self._hooks, lambda: self._record(loader))
        if self._hooks.identify is not None:
            identity = self._hooks.identify(batch)
            if not is_batch(identity, len(self._observation.labels)):
                raise RepairError("identify did not return tensors with one row for each sample. Return, say, ids.")
            self._own_keys = content_keys(identity)

    def stop(self) -> None:
        """Take everything off the model."""
        if self._observation is not None:
            self._observation.stop()
        self._observation = None

    def end(self, loader: int) -> None:
        observation = self._observation
        self.stop()
        if observation is None or not len(observation.labels):
            return
        inputs, outputs = observation.finish()
        self._called[loader] = observation.called
        labels = observation.labels.to(outputs.device)
        task = self._settled_task(inputs, outputs, labels)
        indices = self._positions[loader].advance(len(labels))
        keys = self._keys(observation.as_read, inputs)
        if not self._positions[loader].is_shared_out:
            self.captured.checksums[loader] += sum(keys.tolist())
        self.captured.add(loader, indices, keys, inputs, labels, outputs, task, self._hooks)

    def _record(self, loader: int) -> Recording:
        """After a loader's first batch, only the model and the parts that the step called are tapped."""
        called = self._called.get(loader)
        modules = dict.fromkeys([self._model, *called]) if called else tappable(self._model)
        return Recording.running_on(self._model) or Recording(modules, eager=self._eager)

    def _settled_task(self, inputs: Batch, outputs: Tensor, labels: Tensor) -> Task:
        """Tell the kind of task from the first batch, and whether its scores come out of a sigmoid."""
        subject, own = self._subject, self._hooks.requirement is not None
        if not subject.is_settled:
            task = subject.task if own else subject.task.settled(outputs, labels)
            if (own or task.kind in ("binary", "multilabel")) and not ((outputs < 0) | (outputs > 1)).any():
                task = replace(task, tail=find_tail(self._model, inputs, self._hooks))
            subject.task, subject.is_settled = task, True
        return subject.task

    def _keys(self, as_read: Batch, given: Batch) -> Tensor:
        """Keys come from the inputs before the step's preprocessing, which may depend on the batch or on chance."""
        if self._own_keys is not None:
            return self._own_keys
        model = uncompiled(self._model)
        named, used = by_name(model, as_read), by_name(model, given)
        return content_keys({name: value for name, value in named.items() if name in used} or named)
