"""Agreement between the processes of a run. Every process must call these functions at the same points."""

from collections import Counter
from dataclasses import dataclass, replace
from functools import cache
from typing import Any, Self, TypeVar

import torch
import torch.distributed as dist

from ...errors import RepairError
from ...pipeline.buffers import Sample
from ...pipeline.captured import Captured

T = TypeVar("T")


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


@dataclass(frozen=True)
class ErrorRecord:
    """An error as a value, so that every process handles the same one at the same point, and training can go on."""

    text: str
    is_bad_input: bool
    is_fatal: bool

    @classmethod
    def caught(cls, error: Exception, trainer: Any, *, checking: bool = False) -> Self:
        """Raises the error at once if it is fatal and no other process needs to be told.

        During `fit`, only bad input in the sanity check (`checking`) is fatal.
        """
        is_bad_input = isinstance(error, RepairError)
        is_fatal = trainer.state.fn != "fit" or (checking and is_bad_input)
        if is_fatal and trainer.world_size == 1:
            raise error
        where = f" on rank {trainer.global_rank}" if trainer.world_size > 1 else ""
        return cls(f"{type(error).__name__}{where}: {error}", is_bad_input, is_fatal)


def first_error(trainer: Any, own: ErrorRecord | None) -> ErrorRecord | None:
    """The first error of any process. A fatal one is raised in all of them."""
    errors = [error for error in from_all(trainer, own) if error is not None]
    for error in errors:
        if error.is_fatal:
            raise (RepairError if error.is_bad_input else RuntimeError)(error.text)
    return next(iter(errors), None)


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
