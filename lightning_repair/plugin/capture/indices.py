"""Where a validation loader's samples come from: their indices, and which are a distributed sampler's padding."""

from collections.abc import Mapping
from typing import Any

from pytorch_lightning.utilities import CombinedLoader
from torch.utils.data import BatchSampler, DistributedSampler

from ..trainer.compat import is_a


def validation_loaders(trainer: Any) -> dict[Any, Any]:
    """The loaders in the order of `dataloader_idx`, under their dict keys or else their indices."""
    given = trainer.val_dataloaders
    loaders = CombinedLoader(given).flattened
    named = isinstance(given, Mapping) and len(given) == len(loaders)
    return dict(zip(given if named else range(len(loaders)), loaders, strict=True))


class SampleIndices:
    """Make one when a loader has begun to yield."""

    def __init__(self, loader: Any) -> None:
        batcher = getattr(loader, "batch_sampler", None)
        self._by_batch = batcher is None  # the sampler then counts whole batches
        sampler = getattr(loader, "sampler", None) if batcher is None else getattr(batcher, "sampler", None)
        self._indices = _distributed_indices(sampler) if batcher is None or isinstance(batcher, BatchSampler) else None
        self._samples = self._batches = 0
        self._full = getattr(batcher, "batch_size", 0)

    @property
    def is_distributed(self) -> bool:
        """Whether each process is known to get its own samples."""
        return self._indices is not None

    def advance(self, count: int | None) -> list[int | None]:
        """The indices of the next batch's samples, with None for padding. With no count, a batch is a full one."""
        count = self._full if count is None else count
        indices, batch = range(self._samples, self._samples + count), self._batches
        self._samples, self._batches = indices.stop, batch + 1
        if self._indices is None:
            return list(indices)
        if self._by_batch:
            return list(indices) if self._index(batch) is not None else [None] * count
        return [self._index(position) for position in indices]

    def _index(self, position: int) -> int | None:
        assert self._indices is not None
        return self._indices[position] if position < len(self._indices) else position


def _distributed_indices(sampler: Any) -> list[int | None] | None:
    """This process's indices, in order. The sampler pads by repeating samples past the end of the data set."""
    wraps = is_a(sampler, "DistributedSamplerWrapper")
    if not isinstance(sampler, DistributedSampler) or not (
        wraps or type(sampler).__iter__ is DistributedSampler.__iter__
    ):
        return None
    data: Any = sampler.dataset
    return [
        None if position * sampler.num_replicas + sampler.rank >= len(data) else data[index] if wraps else index
        for position, index in enumerate(DistributedSampler.__iter__(sampler))
    ]
