"""Samples sorted into bounded sets: all that a round knows of the data."""

from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Protocol, Self, cast

import torch
from torch import Tensor, nn

from ..models.calling import to_model
from ..spec.batches import Batch, Index, concatenate, map_tensors, take, tensors
from .buffers import Sample, SampleBuffer, joined_labels, order_of
from .config import RepairConfig
from .hooks import Hooks
from .split import Split
from .tasks import Task

MAIN_HEAD = "main"
"""The name of the repaired output among the terms of a loss."""

_SCORES_KEPT = 16 << 10  # bytes for one sample: a few thousand classes, but no map of them
_SPARE_SHARE = 4  # scores and features may take a quarter as much again as the inputs


class BatchLoss(Protocol):
    """A module's loss for each of its heads, from the repaired scores and the other tensors that the loss reads."""

    def __call__(
        self, scores: Tensor, inputs: Sequence[Tensor], model: nn.Module, *, other_heads: bool
    ) -> dict[str, Tensor]: ...


@dataclass(frozen=True)
class GroupLoss:
    """The validation loss on one group of samples. Without the module's own, it is the usual loss for the task."""

    own: BatchLoss | None
    task: Task
    inputs: tuple[Tensor, ...]

    def __call__(
        self, scores: Tensor, model: nn.Module, rows: Index = slice(None), other_heads: bool = True
    ) -> dict[str, Tensor]:
        """A differentiable scalar for each head. `scores` are those of `rows`, and `model` is the whole model."""
        inputs = [tensor[rows.cpu() if isinstance(rows, Tensor) else rows] for tensor in self.inputs]
        if self.own is None:
            return {MAIN_HEAD: self.task.loss(scores, inputs[0].to(scores.device))}
        return self.own(
            scores, cast(tuple[Tensor, ...], to_model(model, tuple(inputs))), model, other_heads=other_heads
        )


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
    losses: dict[str, BatchLoss] = field(default_factory=dict)
    """The module's own losses, by the samples' `loss_key`. They stay in the process that traced them."""

    batches: list[Any] = field(default_factory=list)
    """Whole batches, if they cannot be cut into samples. A repair is checked by running the step on them again."""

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
        loss: tuple[str, tuple[Tensor, ...]] | None = None,
        *,
        keeps: bool = True,
    ) -> None:
        """Sort one batch into the sets. An index of None marks a sampler's padding.

        `features` may name the last linear layer and give its input. A round checks them before it relies on them.
        `loss` is a key in `losses`, and the tensors that this loss reads. Unless it `keeps` them, samples are only
        counted.
        """
        task = task if hooks.requirement is not None else task.settled(scores, labels)
        self.task, self.batch_size = task, max(self.batch_size, len(labels))
        counted = task.labelled(labels).cpu() & torch.tensor([index is not None for index in indices])
        usable = counted & _finite(inputs)
        self.seen["non_finite", loader] += int((counted ^ usable).sum())
        self.seen["read", loader] += sum(index is not None for index in indices)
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
        wanted = wanted if keeps else {}
        extras, counts = self._extras(scores, features, len(wanted)), wrong.tolist()
        loss_key, loss_inputs = loss or (None, ())
        extras |= {"loss_key": loss_key, "loss_inputs": loss_inputs}
        with torch.inference_mode(False):
            for row, pools in wanted.items():
                own, kept = row_of((inputs, labels), row), row_of(extras, row)
                sample = Sample(loader, cast(int, indices[row]), key_list[row], size, *own, wrong=counts[row], **kept)
                for pool in pools:
                    pool.extend([sample])

    @property
    def has_own_loss(self) -> bool:
        return bool(self.losses)

    def loss_on(self, group: Sequence[Sample]) -> GroupLoss:
        """The validation loss on samples of one shape, such as a group from `alike`."""
        own = None if group[0].loss_key is None else self.losses.get(group[0].loss_key)
        inputs = (joined_labels(group),) if own is None else concatenate([sample.loss_inputs for sample in group])
        return GroupLoss(own, self.task or Task(), inputs)

    def samples(self, name: str) -> list[Sample]:
        return self.pools[name].samples if name in self.pools else []

    @property
    def every_sample(self) -> list[Sample]:
        return list(dict.fromkeys(sample for pool in self.pools.values() for sample in pool.samples))

    def with_samples(self, change: Callable[[Sample], Sample]) -> Self:
        """A copy in which each sample is changed. One that is in several sets stays one object."""
        changed = {sample: change(sample) for sample in self.every_sample}
        pools = {name: pool.refilled(changed[each] for each in pool.samples) for name, pool in self.pools.items()}
        return replace(self, pools=pools)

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

    def _extras(self, scores: Tensor, features: tuple[str, Tensor] | None, count: int) -> dict[str, Any]:
        """What can be kept beside `count` of a batch's samples, by the name of its field."""
        extras = {"scores": scores} if scores[0].nbytes <= _SCORES_KEPT else {}
        if features is not None and self.head in (None, features[0]) and features[1].shape[:1] == scores.shape[:1]:
            self.head, extras["features"] = features
        self.spare_bytes -= count * sum(values[0].nbytes for values in extras.values())
        return extras if self.spare_bytes >= 0 else {}


def row_of(batch: Any, row: int) -> Any:
    """A copy on the CPU, which keeps no more of the batch alive."""
    return map_tensors(lambda tensor: tensor[row : row + 1].detach().to("cpu", copy=True), batch)


def _finite(inputs: Batch) -> Tensor:
    parts = tensors(inputs)
    finite = torch.ones(len(parts[0]), dtype=torch.bool)
    for part in parts:
        if part.is_floating_point() and not part.sum().isfinite():
            finite &= part.isfinite().reshape(len(part), -1).all(1).cpu()
    return finite
