"""Batches of inputs: a tensor, or a tuple or dict of tensors, with the samples on the first axis."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor

from ..errors import RepairError

Batch: TypeAlias = Tensor | tuple[Any, ...] | dict[str, Any]
Index: TypeAlias = Tensor | slice | list[int]

_FLAG = bool | int | float | str | None  # Values of these types are passed to the model unchanged, beside the tensors.


def map_tensors(function: Callable[[Tensor], Any], batch: Any) -> Any:
    """Apply `function` to each tensor of a batch, keeping its structure."""
    if isinstance(batch, Tensor):
        return function(batch)
    if isinstance(batch, Mapping):
        return {key: map_tensors(function, value) for key, value in batch.items()}
    if isinstance(batch, tuple | list):
        return tuple(map_tensors(function, value) for value in batch)
    return batch


def tensors(batch: Any) -> list[Tensor]:
    found: list[Tensor] = []
    map_tensors(found.append, batch)
    return found


def batch_size(batch: Batch) -> int:
    return len(tensors(batch)[0])


def take(batch: Batch, index: Index | int) -> Batch:
    return map_tensors(lambda tensor: tensor[index], batch)


def concatenate(batches: Sequence[Any]) -> Any:
    """Join batches of one structure and one sample shape."""
    first = batches[0]
    if isinstance(first, Tensor):
        return torch.cat(list(batches))
    if isinstance(first, Mapping):
        return {key: concatenate([batch[key] for batch in batches]) for key in first}
    if isinstance(first, tuple | list):
        return tuple(concatenate(column) for column in zip(*batches, strict=True))
    return first


def spans(count: int, chunk: int) -> Iterator[slice]:
    """Cut `range(count)` into even slices of at most `chunk` items, so that the last is never a lone sample."""
    chunks = -(-count // chunk)
    for number in range(chunks):
        yield slice(number * count // chunks, (number + 1) * count // chunks)


def as_batch(value: Any, name: str, *, may_be_empty: bool = False) -> Batch:
    """Validate a user's batch. Arrays become tensors; nothing is copied."""
    batch = _convert(value, name)
    found = tensors(batch)
    if not found or any(tensor.ndim == 0 for tensor in found):
        raise RepairError(f"{name} need a batch axis. Pass tensors of shape (samples, ...).")
    lengths = [len(tensor) for tensor in found]
    if len(set(lengths)) > 1:
        raise RepairError(f"{name} have mismatched lengths {lengths}. Give every tensor the same first axis.")
    if not lengths[0] and not may_be_empty:
        raise RepairError(f"{name} are empty. Give at least one input.")
    for tensor in found:
        # A finite sum rules out NaN and infinity quickly. The sum can also overflow, so look closer before refusing.
        if tensor.is_floating_point() and not tensor.sum().isfinite() and not tensor.isfinite().all():
            first = int((~tensor.isfinite()).nonzero()[0, 0])
            raise RepairError(f"{name} hold NaN or infinity, first in sample {first}. Remove or correct that sample.")
    return batch


def _convert(value: Any, name: str) -> Any:
    if isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
        return torch.from_numpy(np.require(value, value.dtype.newbyteorder("="), ["C", "W"]))
    if isinstance(value, Tensor):
        return value.detach()
    if isinstance(value, Mapping):
        return {key: item if isinstance(item, _FLAG) else _convert(item, name) for key, item in value.items()}
    if isinstance(value, tuple | list):
        return tuple(item if isinstance(item, _FLAG) else _convert(item, name) for item in value)
    raise RepairError(
        f"{name} hold a {type(value).__name__}. Pass a tensor, or a tuple or dict of tensors, batch first."
    )
