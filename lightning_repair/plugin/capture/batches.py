"""Sort one validation's samples into bounded sets."""

from collections import Counter, defaultdict
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor, nn

from ...errors import RepairError
from ...models.copying import uncompiled
from ...spec.batches import Batch, map_tensors, take, tensors
from ..identity import content_keys
from ..pools import Pool, Sample, order_of
from ..settings import Settings
from ..split import Split
from ..tasks import Task
from .indices import Positions
from .observing import Observation, find_tail
from .reading import by_name, is_batch
from .subject import Subject
from .tapping import Recording, compiles_whole_methods, tappable


@dataclass
class Captured:
    """What a validation left behind. Plain data, which can travel between processes."""

    split: Split
    pools: dict[str, Pool]
    task: Task | None = None
    batch_size: int = 1
    witness: tuple[Batch, Tensor] | None = None
    """Two inputs and the outputs that validation got for them, on the CPU."""
    seen: Counter[tuple[str, int]] = field(default_factory=Counter)
    """How many samples each (set, loader) was offered. "non_finite" counts inputs that nothing can be proved of."""
    checksums: Counter[int] = field(default_factory=Counter)
    """The sum of the keys of each loader that may be the same in every process."""

    def samples(self, name: str) -> list[Sample]:
        return self.pools[name].samples if name in self.pools else []

    def count(self, name: str) -> int:
        return sum(count for (counted, _), count in self.seen.items() if counted == name)

    def left_out(self, name: str) -> int:
        return self.count(name) - len(self.samples(name))


class Capture:
    """Watches the batches of one validation: call `begin` before each step and `end` after it."""

    def __init__(self, subject: Subject, loaders: dict[Any, Any], settings: Settings) -> None:
        split = Split.of(settings, list(loaders))
        share = settings.max_bytes // len(split.sets)
        limits = {name: settings.max_failures if name == "failures" else settings.max_samples for name in split.sets}
        self.captured = Captured(split, {name: Pool(limit, share) for name, limit in limits.items()})
        self.example: tuple[Batch, Tensor] | None = None
        """Two samples of the first batch."""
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
        task = self.captured.task = self._settled_task(inputs, outputs, labels)
        indices = self._positions[loader].advance(len(labels))
        keys = self._keys(observation.as_read, inputs)
        counted = task.labelled(labels).cpu() & torch.tensor([index is not None for index in indices])
        usable = counted & _finite(inputs)
        self.captured.seen["non_finite", loader] += int((counted ^ usable).sum())
        self.captured.batch_size = max(self.captured.batch_size, len(labels))
        if not self._positions[loader].is_shared_out:
            self.captured.checksums[loader] += sum(keys.tolist())
        rows = usable.nonzero()[:, 0]
        if not len(rows):
            return
        if self.example is None:
            self.example = take(inputs, rows[:2]), labels[rows[:2]].cpu()
            self.captured.witness = map_tensors(Tensor.cpu, (self.example[0], outputs[rows[:2]]))
        failed = torch.zeros(len(labels), dtype=torch.bool)
        failed[rows] = task.failing(outputs[rows], labels[rows], self._hooks)
        masks = {name: mask & usable for name, mask in self.captured.split.assign(loader, keys, failed).items()}
        self._store(loader, indices, keys, inputs, labels, masks)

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

    def _store(
        self, loader: int, indices: list[Any], keys: Tensor, inputs: Batch, labels: Tensor, masks: dict[str, Tensor]
    ) -> None:
        size, key_list = sum(tensor[0].nbytes for tensor in tensors((inputs, labels))), keys.tolist()
        wanted: dict[int, list[Pool]] = defaultdict(list)
        for name, mask in masks.items():
            pool, rows = self.captured.pools[name], [row for row, is_in in enumerate(mask.tolist()) if is_in]
            self.captured.seen[name, loader] += len(rows)
            for row in rows:
                if pool.wants(order_of(key_list[row], loader, indices[row]), size):
                    wanted[row].append(pool)
        with torch.inference_mode(False):
            for row, pools in wanted.items():
                sample = Sample(loader, indices[row], key_list[row], size, _row(inputs, row), _row(labels, row))
                for pool in pools:
                    pool.extend([sample])


def _row(batch: Any, row: int) -> Any:
    """A copy on the CPU, which keeps no more of the batch alive."""
    return map_tensors(lambda tensor: tensor[row : row + 1].to("cpu", copy=True), batch)


def _finite(inputs: Batch) -> Tensor:
    parts = tensors(inputs)
    finite = torch.ones(len(parts[0]), dtype=torch.bool)
    for part in parts:
        if part.is_floating_point() and not part.sum().isfinite():
            finite &= part.isfinite().reshape(len(part), -1).all(1).cpu()
    return finite
