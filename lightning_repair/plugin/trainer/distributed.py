"""Agreement between the processes of a run. Every process must call these functions at the same points."""

from collections import Counter
from dataclasses import replace
from functools import cache
from typing import Any, TypeVar

import torch
import torch.distributed as dist

from ...errors import RepairError
from ...pipeline.buffers import Sample
from ...pipeline.captured import Captured
from .compat import is_a

T = TypeVar("T")


def check_strategy(strategy: Any, name: str) -> None:
    whole = is_a(strategy, "SingleDeviceStrategy", "DDPStrategy")
    if not whole or is_a(strategy, "DeepSpeedStrategy", "XLAStrategy", "SingleDeviceXLAStrategy"):
        raise RepairError(
            f"{name} needs the whole model in one process, which {type(strategy).__name__} does not give. "
            "Use strategy='ddp', or train without the callback, load the consolidated checkpoint and run "
            f"Trainer(devices=1, callbacks=[{name}()]).validate on it."
        )


def from_all(trainer: Any, value: T) -> list[T]:
    """Every process's value, by rank."""
    if trainer.world_size == 1:
        return [value]
    values: list[Any] = [None] * trainer.world_size
    with torch.inference_mode(False):
        dist.all_gather_object(values, value)
    return values


def from_first(trainer: Any, value: T) -> T:
    """Rank 0's value."""
    with torch.inference_mode(False):
        return trainer.strategy.broadcast(value)


def merge(trainer: Any, own: Captured) -> Captured:
    """All processes' captures as one, within the bounds of one. Only rank 0 gets the samples.

    The processes first exchange their captures without tensors, and then send only the samples that stay.
    """
    if trainer.world_size == 1:
        return own
    outlines = from_all(trainer, replace(own.with_samples(_without_tensors), example=None, losses={}, batches=[]))
    repeated, seen = [_repeated_loaders(outlines, rank) for rank in range(len(outlines))], Counter[tuple[str, int]]()
    buffers = {name: buffer.refilled([]) for name, buffer in own.buffers.items()}
    for outline, skipped in zip(outlines, repeated, strict=True):
        seen.update({(name, loader): count for (name, loader), count in outline.seen.items() if loader not in skipped})
    for name, buffer in buffers.items():
        buffer.ceiling = min(outline.buffers[name].ceiling for outline in outlines)
        for outline, skipped in zip(outlines, repeated, strict=True):
            buffer.extend(sample for sample in outline.samples(name) if sample.loader not in skipped)

    # Another process may have other batch-norm statistics than rank 0, so it does not send what it computed.
    to_send = cache(lambda sample: sample if trainer.is_global_zero else replace(sample, scores=None, features=None))
    skipped = repeated[trainer.global_rank]
    samples = {
        name: [
            to_send(each) for each in own.samples(name) if each.order < buffer.ceiling and each.loader not in skipped
        ]
        for name, buffer in buffers.items()
    }
    received: list[Any] = [None] * trainer.world_size if trainer.is_global_zero else []
    with torch.inference_mode(False):
        dist.gather_object((samples, own.batches if any(samples.values()) else []), received or None, dst=0)
    return replace(
        own,
        task=next((outline.task for outline in outlines if outline.task is not None), None),
        batch_size=max(outline.batch_size for outline in outlines),
        seen=seen,
        buffers={name: old.refilled(s for sent, _ in received for s in sent[name]) for name, old in buffers.items()},
        batches=[batch for _, batches in received for batch in batches],
    )


def _repeated_loaders(outlines: list[Captured], rank: int) -> set[int]:
    """The loaders that gave this process just what they gave an earlier one, having no distributed sampler."""
    return {
        loader
        for loader, checksum in outlines[rank].checksums.items()
        if any(earlier.checksums.get(loader) == checksum for earlier in outlines[:rank])
    }


def _without_tensors(sample: Sample) -> Sample:
    return replace(sample, inputs=None, label=None, scores=None, features=None, loss_inputs=())  # type: ignore[arg-type]
