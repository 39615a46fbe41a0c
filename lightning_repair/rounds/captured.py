"""Samples sorted into bounded sets: all that a round knows of the data."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Self

import torch
from torch import Tensor

from ..spec.batches import Batch, map_tensors, take, tensors
from .hooks import Hooks
from .plan import Plan
from .pools import Pool, Sample, order_of
from .split import Split
from .tasks import Task


@dataclass
class Captured:
    """What a validation left behind. Plain data, which can travel between processes."""

    split: Split
    pools: dict[str, Pool]
    task: Task | None = None
    batch_size: int = 1
    example: tuple[Batch, Tensor] | None = None
    """The inputs and labels of two samples of the first batch, on the CPU."""
    witness: tuple[Batch, Tensor] | None = None
    """Two inputs and the outputs that validation got for them, on the CPU."""
    seen: Counter[tuple[str, int]] = field(default_factory=Counter)
    """How many samples each (set, loader) was offered. "non_finite" counts inputs that nothing can be proved of."""
    checksums: Counter[int] = field(default_factory=Counter)
    """The sum of the keys of each loader that may be the same in every process."""

    @classmethod
    def empty(cls, plan: Plan, loaders: Sequence[Any]) -> Self:
        """`loaders` has the name, or else the index, of each."""
        split = Split.of(plan, loaders)
        share = plan.max_bytes // len(split.sets)
        limits = {name: plan.max_failures if name == "failures" else plan.max_samples for name in split.sets}
        return cls(split, {name: Pool(limit, share) for name, limit in limits.items()})

    def add(
        self,
        loader: int,
        indices: Sequence[int | None],
        keys: Tensor,
        inputs: Batch,
        labels: Tensor,
        scores: Tensor,
        task: Task,
        hooks: Hooks,
    ) -> None:
        """Sort one batch into the sets. An index of None marks a sampler's padding."""
        self.task, self.batch_size = task, max(self.batch_size, len(labels))
        counted = task.labelled(labels).cpu() & torch.tensor([index is not None for index in indices])
        usable = counted & _finite(inputs)
        self.seen["non_finite", loader] += int((counted ^ usable).sum())
        rows = usable.nonzero()[:, 0]
        if not len(rows):
            return
        if self.example is None:
            self.example = map_tensors(Tensor.cpu, take((inputs, labels), rows[:2]))
            self.witness = self.example[0], scores[rows[:2]].cpu()
        failed = torch.zeros(len(labels), dtype=torch.bool)
        failed[rows] = task.failing(scores[rows], labels[rows], hooks)
        masks = {name: mask & usable for name, mask in self.split.assign(loader, keys, failed).items()}
        self._store(loader, indices, keys, inputs, labels, masks)

    def samples(self, name: str) -> list[Sample]:
        return self.pools[name].samples if name in self.pools else []

    def count(self, name: str) -> int:
        return sum(count for (counted, _), count in self.seen.items() if counted == name)

    def left_out(self, name: str) -> int:
        return self.count(name) - len(self.samples(name))

    def _store(
        self, loader: int, indices: Sequence[Any], keys: Tensor, inputs: Batch, labels: Tensor, masks: dict[str, Tensor]
    ) -> None:
        size, key_list = sum(tensor[0].nbytes for tensor in tensors((inputs, labels))), keys.tolist()
        wanted: dict[int, list[Pool]] = defaultdict(list)
        for name, mask in masks.items():
            pool, rows = self.pools[name], [row for row, is_in in enumerate(mask.tolist()) if is_in]
            self.seen[name, loader] += len(rows)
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
