"""Merge the captures of several processes in two exchanges: first without tensors, then only the samples that stay."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cache
from typing import Any

from .buffers import Sample
from .captured import Captured


def outline(own: Captured) -> Captured:
    """A capture without its tensors."""
    return replace(own.with_samples(_without_tensors), losses={}, batches=[])


def agreed(outlines: list[Captured], rank: int) -> Captured:
    """The outline of all the captures together, within the bounds of one."""
    merged = replace(
        outlines[rank],
        task=next((each.task for each in outlines if each.task is not None), None),
        batch_size=max(each.batch_size for each in outlines),
        seen=Counter(),
        buffers={name: buffer.refilled([]) for name, buffer in outlines[rank].buffers.items()},
    )
    for name, buffer in merged.buffers.items():
        buffer.ceiling = min(each.buffers[name].ceiling for each in outlines)
    for other, each in enumerate(outlines):
        repeated = _repeated_loaders(outlines, other)
        merged.seen.update({(name, loader): n for (name, loader), n in each.seen.items() if loader not in repeated})
        for name, buffer in merged.buffers.items():
            buffer.extend(sample for sample in each.samples(name) if sample.loader not in repeated)
    return merged


def contribution(own: Captured, merged: Captured, outlines: list[Captured], rank: int) -> dict[str, list[Any]]:
    """The samples of this process that `merged` has room for, by their set, and under "batches" any whole batches."""
    repeated = _repeated_loaders(outlines, rank)
    # The buffers of another process may differ from the first one's, so what it computed is not sent.
    sent = cache(lambda sample: replace(sample, scores=None, features=None) if rank else sample)
    samples = {
        name: [sent(each) for each in own.samples(name) if each.order < buffer.ceiling and each.loader not in repeated]
        for name, buffer in merged.buffers.items()
    }
    return samples | {"batches": own.batches if any(samples.values()) else []}


def filled(merged: Captured, contributions: Sequence[Mapping[str, list[Any]]]) -> Captured:
    """The merged outline with the samples that the processes sent."""
    buffers = {
        name: buffer.refilled(sample for each in contributions for sample in each.get(name, []))
        for name, buffer in merged.buffers.items()
    }
    return replace(
        merged, buffers=buffers, batches=[batch for each in contributions for batch in each.get("batches", [])]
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
