"""Agreement between the processes of a run. Every process must call these functions at the same points."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any, TypeVar

import torch
import torch.distributed as dist

from ...errors import RepairError
from ..capture.batches import Captured
from ..pools import Pool, Sample
from .flavours import is_a

T = TypeVar("T")


def check_strategy(strategy: Any) -> None:
    whole = is_a(strategy, "SingleDeviceStrategy", "DDPStrategy")
    if not whole or is_a(strategy, "DeepSpeedStrategy", "XLAStrategy", "SingleDeviceXLAStrategy"):
        raise RepairError(
            f"RepairCallback needs the whole model in one process, which {type(strategy).__name__} does not give. "
            "Use strategy='ddp', or train without the callback, load the consolidated checkpoint and run "
            "Trainer(devices=1, callbacks=[RepairCallback()]).validate on it."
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
    with torch.inference_mode(False):
        return trainer.strategy.broadcast(value)


def merge(trainer: Any, own: Captured) -> Captured:
    """All processes' captures as one. Only rank 0 gets the inputs, and only those that stay within the bounds."""
    if trainer.world_size == 1:
        return own
    bare = {name: _refilled(pool, map(_bare, pool.samples)) for name, pool in own.pools.items()}
    outlines = from_all(trainer, replace(own, pools=bare))
    copies = [_copied_loaders(outlines, rank) for rank in range(trainer.world_size)]
    merged = replace(
        own,
        task=next((outline.task for outline in outlines if outline.task is not None), None),
        batch_size=max(outline.batch_size for outline in outlines),
        seen=type(own.seen)(),
        pools={name: _refilled(pool, []) for name, pool in own.pools.items()},
    )
    for name, pool in merged.pools.items():
        pool.ceiling = min(outline.pools[name].ceiling for outline in outlines)
    for outline, copied in zip(outlines, copies, strict=True):
        merged.seen.update({(name, loader): n for (name, loader), n in outline.seen.items() if loader not in copied})
        for name, pool in merged.pools.items():
            pool.extend(sample for sample in outline.samples(name) if sample.loader not in copied)

    sent = {
        name: [s for s in own.samples(name) if s.order < pool.ceiling and s.loader not in copies[trainer.global_rank]]
        for name, pool in merged.pools.items()
    }
    received: list[Any] = [{}] * trainer.world_size
    with torch.inference_mode(False):
        dist.gather_object(sent, received if trainer.is_global_zero else None, dst=0)
    merged.pools = {
        name: _refilled(pool, (sample for part in received for sample in part.get(name, [])))
        for name, pool in merged.pools.items()
    }
    return merged


def _copied_loaders(outlines: list[Captured], rank: int) -> set[int]:
    """The loaders that gave this process just what they gave an earlier one, having no distributed sampler."""
    return {
        loader
        for loader, checksum in outlines[rank].checksums.items()
        if any(earlier.checksums.get(loader) == checksum for earlier in outlines[:rank])
    }


def _bare(sample: Sample) -> Sample:
    return replace(sample, inputs=None, label=None)  # type: ignore[arg-type]


def _refilled(pool: Pool, samples: Iterable[Sample]) -> Pool:
    fresh = Pool(pool.max_count, pool.max_bytes)
    fresh.ceiling = pool.ceiling
    fresh.extend(samples)
    return fresh
