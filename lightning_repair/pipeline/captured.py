"""What one validation captured: its samples, sorted into bounded sets, and the module's own loss on them."""

from collections import Counter, defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any, Self, cast

import torch
from torch import Tensor, nn

from ..models.calling import to_model
from ..spec.batches import Batch, concatenate, map_tensors, take, tensors
from .buffers import Sample, SampleBuffer, joined_labels, order_of
from .config import Hooks, RepairConfig
from .split import Split
from .tasks import Task

MAIN_HEAD = "main"
"""The name of the repaired output among the terms of a loss."""

BatchLoss = Callable[[Tensor, Sequence[Tensor], nn.Module, bool], dict[str, Tensor]]
"""A module's loss for each head, from the repaired scores, the loss's other inputs, the model, and whether the other
heads are wanted."""

_MAX_SCORE_BYTES = 16 << 10  # A sample's scores are kept up to this size: thousands of classes, but no pixel map.
_OUTPUT_FRACTION = 0.25  # Scores and features together may take this fraction of `max_bytes`, beside the inputs.


@dataclass(frozen=True)
class GroupLoss:
    """The validation loss on one group of samples. Without the module's own, it is the usual loss for the task."""

    own: BatchLoss | None
    task: Task
    inputs: tuple[Tensor, ...]

    def __call__(self, scores: Tensor, model: nn.Module, other_heads: bool = True) -> dict[str, Tensor]:
        """A differentiable scalar for each head. `model` is the whole model, which computes the other heads."""
        if self.own is None:
            return {MAIN_HEAD: self.task.loss(scores, self.inputs[0].to(scores.device))}
        return self.own(scores, tensors(to_model(model, self.inputs)), model, other_heads)


@dataclass(frozen=True)
class ScoredBatch:
    """A batch as validation evaluated it, with the samples on the first axis."""

    inputs: Batch
    labels: Tensor
    scores: Tensor
    keys: Tensor
    task: Task
    _: KW_ONLY
    features: tuple[str, Tensor] | None = None
    """The name and the input of the last linear layer. A repair checks these before it relies on them."""
    loss: tuple[str, tuple[Tensor, ...]] | None = None
    """A key in `Captured.losses`, and the tensors that this loss reads."""


@dataclass
class Captured:
    """The sets of samples from one validation, by the names that `Split` gives them."""

    split: Split
    buffers: dict[str, SampleBuffer]
    bytes_for_outputs: float
    task: Task | None = None
    batch_size: int = 1
    example: tuple[Batch, Tensor, Tensor] | None = None
    """The inputs and labels of the first two samples, and the scores that validation got for them, on the CPU."""
    seen: Counter[tuple[str, int]] = field(default_factory=Counter)
    """How many samples each set was offered by each loader. Beside the sets, "read" counts all samples, "non_finite"
    those with NaN or infinity in their inputs, and "wrong" the wrong labels of those offered to "failures"."""
    head: str | None = None
    """The layer whose inputs the samples' features are."""
    checksums: Counter[int] = field(default_factory=Counter)
    """The sum of each loader's keys, which shows whether it gave every process the same samples."""
    losses: dict[str, BatchLoss] = field(default_factory=dict)
    """The module's own losses, by the samples' `loss_key`. They stay in the process that traced them."""
    batches: list[Any] = field(default_factory=list)
    """Whole batches, if they cannot be cut into samples. A repair is checked by running the step on them again."""

    @classmethod
    def empty(cls, config: RepairConfig, loaders: Sequence[Any]) -> Self:
        """`loaders` has the name, or else the index, of each validation loader."""
        split = Split.of(config, loaders)
        counts = {name: config.max_failures if name == "failures" else config.max_samples for name in split.sets}
        buffers = {name: SampleBuffer(count, config.max_bytes // len(counts)) for name, count in counts.items()}
        return cls(split, buffers, config.max_bytes * _OUTPUT_FRACTION)

    def add(self, loader: int, indices: Sequence[int | None], batch: ScoredBatch, hooks: Hooks, *, keeps: bool) -> None:
        """Count a batch's samples and, if it `keeps` them, put them in their sets. Padding has the index None."""
        inputs, labels, scores = batch.inputs, batch.labels, batch.scores
        task = batch.task if hooks.requirement is not None else batch.task.resolve(scores, labels)
        self.task, self.batch_size = task, max(self.batch_size, len(labels))
        counted = task.labelled(labels).cpu() & torch.tensor([index is not None for index in indices], device="cpu")
        usable = counted & _finite(inputs)
        self.seen["non_finite", loader] += int((counted ^ usable).sum())
        self.seen["read", loader] += sum(index is not None for index in indices)
        if not len(rows := usable.nonzero()[:, 0]):
            return
        if self.example is None:
            self.example = map_tensors(Tensor.cpu, take((inputs, labels, scores), rows[:2]))
        wrong, every = torch.zeros_like(usable, dtype=torch.long), slice(None) if usable.all() else rows
        wrong[rows] = task.failing(scores[every], labels[every], hooks).sum(1)
        size, keys = sum(tensor[0].nbytes for tensor in tensors((inputs, labels))), batch.keys.tolist()
        wanted: dict[int, list[SampleBuffer]] = defaultdict(list)
        for name, mask in self.split.assign(loader, batch.keys, wrong > 0).items():
            buffer, members = self.buffers[name], (mask & usable).nonzero()[:, 0]
            self.seen[name, loader] += len(members)
            self.seen["wrong", loader] += int(wrong[members].sum()) if name == "failures" else 0
            for row in members.tolist() if keeps else ():
                if buffer.wants(order_of(keys[row], loader, cast(int, indices[row])), size):
                    wanted[row].append(buffer)
        loss_key, loss_inputs = batch.loss or (None, ())
        fields = {"inputs": inputs, "label": labels, "loss_key": loss_key, "loss_inputs": loss_inputs}
        fields |= self._outputs_to_keep(batch, len(wanted))
        counts, chosen = wrong.tolist(), sorted(wanted)
        for row, own in zip(chosen, split_rows(fields, chosen), strict=True):
            sample = Sample(loader, cast(int, indices[row]), keys[row], size, wrong=counts[row], **own)
            for buffer in wanted[row]:
                buffer.extend([sample])

    def loss_on(self, group: Sequence[Sample]) -> GroupLoss:
        """The validation loss on samples of one shape."""
        own = None if group[0].loss_key is None else self.losses.get(group[0].loss_key)
        inputs = (joined_labels(group),) if own is None else concatenate([sample.loss_inputs for sample in group])
        return GroupLoss(own, self.task or Task(), inputs)

    def samples(self, name: str) -> list[Sample]:
        return self.buffers[name].samples if name in self.buffers else []

    @property
    def every_sample(self) -> list[Sample]:
        return list(dict.fromkeys(sample for buffer in self.buffers.values() for sample in buffer.samples))

    def with_samples(self, change: Callable[[Sample], Sample]) -> Self:
        """A copy in which each sample is changed. One that is in several sets stays one object."""
        changed = {sample: change(sample) for sample in self.every_sample}
        buffers = {name: old.refilled(changed[each] for each in old.samples) for name, old in self.buffers.items()}
        return replace(self, buffers=buffers)

    def count(self, name: str) -> int:
        return sum(count for (counted, _), count in self.seen.items() if counted == name)

    def left_out(self, name: str) -> int:
        return self.count(name) - len(self.samples(name))

    def _outputs_to_keep(self, batch: ScoredBatch, count: int) -> dict[str, Any]:
        """The scores and features, by their fields in `Sample`, if there is memory for `count` more of them."""
        scores, features = batch.scores, batch.features
        outputs = {"scores": scores} if scores[0].nbytes <= _MAX_SCORE_BYTES else {}
        if features is not None and self.head in (None, features[0]) and features[1].shape[:1] == scores.shape[:1]:
            self.head, outputs["features"] = features
        self.bytes_for_outputs -= count * sum(values[0].nbytes for values in outputs.values())
        return outputs if self.bytes_for_outputs >= 0 else {}


def split_rows(batch: Any, rows: list[int]) -> list[Any]:
    """A batch of one on the CPU for each of these ascending rows. Each is a copy, which keeps no other row alive."""
    if isinstance(batch, Tensor) and rows:
        with torch.inference_mode(False):
            chosen = (batch if len(rows) == len(batch) else batch[rows]).detach().cpu()
            return list(torch.ops.aten.split_copy(chosen, 1))
    if isinstance(batch, Mapping) and batch:
        return [dict(zip(batch, values, strict=True)) for values in split_rows(tuple(batch.values()), rows)]
    if isinstance(batch, tuple | list) and batch:
        return list(zip(*(split_rows(item, rows) for item in batch), strict=True))
    return [batch] * len(rows)


def _finite(inputs: Batch) -> Tensor:
    found = tensors(inputs)
    finite = torch.ones(len(found[0]), dtype=torch.bool, device="cpu")
    for tensor in found:
        if tensor.is_floating_point() and not tensor.sum().isfinite():
            finite &= tensor.isfinite().reshape(len(tensor), -1).all(1).cpu()
    return finite
