"""Captured samples, and a bounded buffer that keeps an unbiased subset of them by bottom-k sampling."""

import heapq
import math
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from ..spec.batches import Batch, concatenate, map_tensors

Order = tuple[float, int, int]


@dataclass(frozen=True, eq=False)
class Sample:
    """One validation sample. `inputs` and `label` are batches of one on the CPU, and `size` is their bytes.

    `key` is the hash of its content. The names of the positional fields are stored in checkpoints.
    """

    loader: int
    index: int
    key: int
    size: int
    inputs: Any
    label: Tensor
    _: KW_ONLY
    wrong: int = 0
    """The number of its labels that the model got wrong in validation."""
    scores: Tensor | None = None
    features: Tensor | None = None
    """The model's outputs in validation and the input of its last linear layer, if there was memory for them."""
    loss_key: str | None = None
    loss_inputs: tuple[Tensor, ...] = ()
    """Which of the module's losses applies to it, and its row of each tensor that this loss reads."""
    position: int | None = None
    whole: "Sample | None" = None
    """If this stands for one position only, such as a pixel: its flat index, and the sample that it is in."""

    @property
    def origin(self) -> "Sample":
        return self.whole or self

    @cached_property
    def layout(self) -> str:
        """Equal for samples that can share a batch."""
        fields = self.inputs, self.label, self.loss_key, self.loss_inputs
        return repr(map_tensors(lambda tensor: (tensor.shape, tensor.dtype), fields))

    @cached_property
    def order(self) -> Order:
        return order_of(self.key, self.loader, self.index)

    @property
    def label_key(self) -> tuple[int, int | None, tuple[float, ...]]:
        """Equal for two samples that require the same label of the same input."""
        labels = self.label.flatten() if self.position is None else self.label.flatten()[self.position, None]
        return self.key, self.position, tuple(labels.tolist())

    def at(self, position: int) -> "Sample":
        return replace(self, position=position, whole=self)

    def state(self) -> dict[str, Any]:
        """The arguments that make it again, without what one validation computed for it."""
        return {name: getattr(self, name) for name in ("loader", "index", "key", "size", "inputs", "label")}

    def __lt__(self, other: "Sample") -> bool:
        """The order is reversed, so that the top of a heap is the sample to evict first."""
        return self.order > other.order


def order_of(key: int, loader: int, index: int) -> Order:
    """Samples are kept in the order of their keys' lower halves. The upper halves decide the split."""
    return key & 0xFFFFFFFF, loader, index


class SampleBuffer:
    """Keeps the samples that come first in the order of their hashes, up to a count and a number of bytes.

    The result does not depend on the order of arrival, nor on how the samples were shared among processes.
    """

    def __init__(self, max_count: int, max_bytes: int) -> None:
        self.max_count, self.max_bytes = max_count, max_bytes
        self.ceiling: Order = (math.inf, 0, 0)
        """The order of the last sample that was evicted. Only earlier ones are still taken."""
        self._heap: list[Sample] = []
        self._bytes = 0

    def wants(self, order: Order, size: int) -> bool:
        return order < self.ceiling and size <= self.max_bytes

    def extend(self, samples: Iterable[Sample]) -> None:
        for sample in samples:
            if self.wants(sample.order, sample.size):
                heapq.heappush(self._heap, sample)
                self._bytes += sample.size
                while len(self._heap) > self.max_count or self._bytes > self.max_bytes:
                    last = heapq.heappop(self._heap)
                    self.ceiling, self._bytes = last.order, self._bytes - last.size

    def refilled(self, samples: Iterable[Sample]) -> "SampleBuffer":
        """A buffer with the same bounds that holds these samples."""
        buffer = SampleBuffer(self.max_count, self.max_bytes)
        buffer.ceiling = self.ceiling
        buffer.extend(samples)
        return buffer

    @property
    def samples(self) -> list[Sample]:
        return sorted(self._heap, key=lambda sample: (sample.loader, sample.index))


def group_by_shape(samples: Iterable[Sample]) -> list[list[Sample]]:
    groups: dict[str, list[Sample]] = defaultdict(list)
    for sample in samples:
        groups[sample.layout].append(sample)
    return list(groups.values())


def joined_inputs(group: Iterable[Sample]) -> Batch:
    return concatenate([sample.inputs for sample in group])


def joined_labels(group: Iterable[Sample]) -> Tensor:
    return torch.cat([sample.label for sample in group])
