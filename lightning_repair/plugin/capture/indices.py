"""The index in its data set of each sample that a validation loader yields, under any sampler."""

import sys
from collections.abc import Iterable, Iterator, Mapping, Sized
from numbers import Integral
from typing import Any

from pytorch_lightning.utilities import CombinedLoader
from torch import Tensor
from torch.utils.data import BatchSampler, DistributedSampler, SequentialSampler

from ..trainer.compat import is_a


def validation_loaders(trainer: Any) -> dict[Any, Any]:
    """The loaders in the order of `dataloader_idx`, under their dict keys or else their indices."""
    given = trainer.val_dataloaders
    loaders = CombinedLoader(given).flattened
    named = isinstance(given, Mapping) and len(given) == len(loaders)
    return dict(zip(given if named else range(len(loaders)), loaders, strict=True))


class _RecordingSampler:
    """Stands in for a sampler, and keeps the order of its latest pass."""

    def __init__(self, sampler: Any) -> None:
        self.sampler = sampler
        self.order: list[Any] = []

    def __getattr__(self, name: str) -> Any:
        return getattr(vars(self).get("sampler"), name)

    def __len__(self) -> int:
        return len(self.sampler)

    def __iter__(self) -> Iterator[Any]:
        self.order = order = []
        for position, index in enumerate(self.sampler):  # A data set may have other keys than numbers.
            is_number = isinstance(index, Integral) or (isinstance(index, Tensor) and not index.ndim)
            order.append(int(index) if is_number else position)
            yield index


class OrderRecording:
    """Records the order of the loaders that are not sequential. They draw the same samples as they otherwise would."""

    def __init__(self) -> None:
        self._batchers: list[Any] = []

    def follow(self, loaders: Iterable[Any]) -> None:
        """Record these loaders from now on, and restore all others."""
        batchers = [each for loader in loaders if type(each := getattr(loader, "batch_sampler", None)) is BatchSampler]
        for batcher in self._batchers:
            if batcher not in batchers:
                batcher.sampler = batcher.sampler.sampler
        self._batchers = [batcher for batcher in self._batchers if batcher in batchers]
        for batcher in batchers:
            is_known = isinstance(batcher.sampler, SequentialSampler | DistributedSampler | _RecordingSampler)
            if not is_known and isinstance(batcher.sampler, Sized):
                batcher.sampler = _RecordingSampler(batcher.sampler)
                self._batchers.append(batcher)


class SampleIndices:
    """Follows one pass of a loader. Make it when the loader has yielded its first batch."""

    def __init__(self, loader: Any) -> None:
        batcher = getattr(loader, "batch_sampler", None)
        self._by_batch = batcher is None  # The sampler then counts whole batches.
        sampler = getattr(loader, "sampler", None) if batcher is None else getattr(batcher, "sampler", None)
        self._order: Any = _distributed_order(sampler) if batcher is None or isinstance(batcher, BatchSampler) else None
        self.is_distributed = self._order is not None
        """Whether each process is known to get its own samples."""
        if isinstance(sampler, _RecordingSampler) and sampler.order and getattr(loader, "in_order", True):
            self._order = sampler.order
        is_sequential = isinstance(sampler, SequentialSampler) or not isinstance(sampler, Sized)
        is_in_order = is_sequential and type(batcher) is BatchSampler
        self.is_order_unknown = self._order is None and batcher is not None and not is_in_order
        """Whether the loader has its own batch sampler, or workers that drew samples before the recording began."""
        self._samples = self._batches = self._rows = 0
        self._batch_size = getattr(batcher, "batch_size", None) or 0
        self._length = len(sampler) if isinstance(sampler, Sized) else sys.maxsize

    def advance(self, count: int | None) -> list[int | None]:
        """The indices of the next batch's rows, with None for a distributed sampler's padding.

        Rows that are not the loader's samples, such as nodes or windows, are numbered in the order that they come.
        Without a count, the batch is taken to have a row for each sample.
        """
        drawn = min(self._batch_size, self._length - self._samples) or count or 0
        count = drawn if count is None else count
        positions, rows = range(self._samples, self._samples + drawn), range(self._rows, self._rows + count)
        self._samples, self._rows, self._batches = positions.stop, rows.stop, self._batches + 1
        if self._order is None:
            return list(rows)
        indices = [self._index(position) for position in ([self._batches - 1] if self._by_batch else positions)]
        if set(indices) == {None}:
            return [None] * count
        return indices if drawn == count and not self._by_batch else list(rows)

    def _index(self, position: int) -> int | None:
        return self._order[position] if position < len(self._order) else position


def _distributed_order(sampler: Any) -> list[int | None] | None:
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
