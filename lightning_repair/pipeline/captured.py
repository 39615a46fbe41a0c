"""Samples sorted into bounded sets: all that a round knows of the data."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Self, cast

import torch
from torch import Tensor

from ..spec.batches import Batch, map_tensors, take, tensors
from .buffers import Sample, SampleBuffer, order_of
from .config import RepairConfig
from .hooks import Hooks
from .split import Split
from .tasks import Task

_SCORES_KEPT = 16 << 10  # bytes for one sample: a few thousand classes, but no map of them
_SPARE_SHARE = 4  # scores and features may take a quarter as much again as the inputs


@dataclass
class Captured:
    """What a validation left behind. Plain data, which can travel between processes."""

    split: Split
    pools: dict[str, SampleBuffer]
    task: Task | None = None
    batch_size: int = 1
    example: tuple[Batch, Tensor] | None = None
    """The inputs and labels of two samples of the first batch, on the CPU."""
    witness: tuple[Batch, Tensor] | None = None
    """Two inputs and the outputs that validation got for them, on the CPU."""
    seen: Counter[tuple[str, int]] = field(default_factory=Counter)
    """How many samples each (set, loader) was offered. "non_finite" counts inputs that nothing can be proved of,
    and "wrong" the places that fail in the samples offered to "failures"."""
    head: str | None = None
    """The layer whose inputs the samples' features are."""
    spare_bytes: int = 0
    """What is left for scores and features."""
    checksums: Counter[int] = field(default_factory=Counter)
    """The sum of the keys of each loader that may be the same in every process."""

    @classmethod
    def empty(cls, plan: RepairConfig, loaders: Sequence[Any]) -> Self:
        """`loaders` has the name, or else the index, of each."""
        split = Split.of(plan, loaders)
        share = plan.max_bytes // len(split.sets)
        limits = {name: plan.max_failures if name == "failures" else plan.max_samples for name in split.sets}
        return cls(
            split,
            {name: SampleBuffer(limit, share) for name, limit in limits.items()},
            spare_bytes=plan.max_bytes // _SPARE_SHARE,
        )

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
        features: tuple[str, Tensor] | None = None,
    ) -> None:
        """Sort one batch into the sets. An index of None marks a sampler's padding.

        `features` may name the last linear layer and give its input. A round checks them before it relies on them.
        """
        task = task if hooks.requirement is not None else task.settled(scores, labels)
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
        wrong, every = torch.zeros(len(labels), dtype=torch.long), slice(None) if usable.all() else rows
        wrong[rows] = task.failing(scores[every], labels[every], hooks).sum(1)
        masks = {name: mask & usable for name, mask in self.split.assign(loader, keys, wrong > 0).items()}
        self.seen["wrong", loader] += int(wrong[masks["failures"]].sum()) if "failures" in masks else 0
        size, key_list = sum(tensor[0].nbytes for tensor in tensors((inputs, labels))), keys.tolist()
        wanted = self._wanted(masks, loader, indices, key_list, size)
        extras, counts = self._extras(scores, features, len(wanted)), wrong.tolist()
        with torch.inference_mode(False):
            for row, pools in wanted.items():
                own, kept = _row((inputs, labels), row), _row(extras, row)
                sample = Sample(loader, cast(int, indices[row]), key_list[row], size, *own, wrong=counts[row], **kept)
                for pool in pools:
                    pool.extend([sample])

    def samples(self, name: str) -> list[Sample]:
        return self.pools[name].samples if name in self.pools else []

    def count(self, name: str) -> int:
        return sum(count for (counted, _), count in self.seen.items() if counted == name)

    def left_out(self, name: str) -> int:
        return self.count(name) - len(self.samples(name))

    def _wanted(
        self, masks: dict[str, Tensor], loader: int, indices: Sequence[Any], keys: list[int], size: int
    ) -> dict[int, list[SampleBuffer]]:
        """Count a batch, and find the pools that have room for each of its rows."""
        wanted: dict[int, list[SampleBuffer]] = defaultdict(list)
        for name, mask in masks.items():
            pool, rows = self.pools[name], [row for row, is_in in enumerate(mask.tolist()) if is_in]
            self.seen[name, loader] += len(rows)
            for row in rows:
                if pool.wants(order_of(keys[row], loader, indices[row]), size):
                    wanted[row].append(pool)
        return wanted

    def _extras(self, scores: Tensor, features: tuple[str, Tensor] | None, count: int) -> dict[str, Tensor]:
        """What can be kept beside `count` of a batch's samples, by the name of its field."""
        extras = {"scores": scores} if scores[0].nbytes <= _SCORES_KEPT else {}
        if features is not None and self.head in (None, features[0]) and features[1].shape[:1] == scores.shape[:1]:
            self.head, extras["features"] = features
        self.spare_bytes -= count * sum(values[0].nbytes for values in extras.values())
        return extras if self.spare_bytes >= 0 else {}


def _row(batch: Any, row: int) -> Any:
    """A copy on the CPU, which keeps no more of the batch alive."""
    return map_tensors(lambda tensor: tensor[row : row + 1].detach().to("cpu", copy=True), batch)


def _finite(inputs: Batch) -> Tensor:
    parts = tensors(inputs)
    finite = torch.ones(len(parts[0]), dtype=torch.bool)
    for part in parts:
        if part.is_floating_point() and not part.sum().isfinite():
            finite &= part.isfinite().reshape(len(part), -1).all(1).cpu()
    return finite
