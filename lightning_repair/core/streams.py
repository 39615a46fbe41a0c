"""Read the user's ordinary data, be it a batch, a list of batches or a loader."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader, Dataset, IterableDataset

from ..errors import RepairError
from ..models.copying import ordinary_mode
from ..spec.batches import Batch, as_batch, batch_size
from ..spec.points import Points
from ..spec.requirements import Labels, MultiLabel
from .parts import Part, inputs_of

_DATASET_BATCH = 64
_ARRAY = Tensor | np.ndarray


@contextmanager
def undisturbed() -> Iterator[None]:
    """`ordinary_mode`, with the random state put back afterwards: even starting a loader draws from it."""
    with ordinary_mode(), torch.random.fork_rng(devices=[]):
        yield


def unlabelled(data: Any, example: Batch, name: str) -> Iterator[Batch]:
    """Batches with the structure of `example`. Labels that come with them are dropped."""
    for item in [data] if _is_one_batch(data, example) else _items(data, name):
        batch = as_batch(_inputs(item, example, name), f"The {name} inputs", may_be_empty=True)
        if batch_size(batch):
            yield batch


def labelled(data: Any, name: str) -> Iterator[Part]:
    """A specification, an `(inputs, labels)` pair, or a loader of either, as parts."""
    is_pair = isinstance(data, tuple | list) and len(data) == 2 and _are_labels(data[1])
    for item in [data] if is_pair or isinstance(data, Part) else _items(data, name):
        if isinstance(item, Part):
            yield item
            continue
        if not (isinstance(item, tuple | list) and len(item) == 2 and _are_labels(item[1])):
            raise RepairError(f"The {name} has no labels. Pass (inputs, labels), a loader of such pairs, or Points.")
        labels = torch.as_tensor(item[1])
        if labels.numel():
            several = labels.ndim == 2 and labels.shape[1] > 1
            yield Points(item[0], MultiLabel(labels) if several else Labels(labels))


def _are_labels(value: Any) -> bool:
    return isinstance(value, _ARRAY) or (isinstance(value, list) and all(isinstance(v, int) for v in value))


def _items(data: Any, name: str) -> Iterable[Any]:
    if isinstance(data, Dataset) and not isinstance(data, IterableDataset):
        return DataLoader(data, batch_size=_DATASET_BATCH)
    if isinstance(data, str | bytes) or not isinstance(data, Iterable):
        raise RepairError(f"The {name} is a {type(data).__name__}. Pass a batch of inputs or a loader.")
    return data


def _is_one_batch(data: Any, example: Batch) -> bool:
    if isinstance(data, _ARRAY | Mapping | Part):
        return True
    if not (isinstance(data, tuple | list) and data):
        return False
    if isinstance(example, tuple):
        return isinstance(data[0], _ARRAY) or (len(data) == 2 and _are_labels(data[1]))
    # Two tensors are two batches, unless the second has the look of labels.
    like_inputs = all(isinstance(item, _ARRAY) and item.shape[1:] == data[0].shape[1:] for item in data)
    return len(data) == 2 and _are_labels(data[1]) and not like_inputs


def _inputs(item: Any, example: Batch, name: str) -> Any:
    if isinstance(item, Part):
        return inputs_of(item)
    if isinstance(item, tuple | list) and item:
        if not isinstance(example, tuple) or isinstance(item[0], tuple | list):
            return _inputs(item[0], example, name)
        return item[: len(example)]
    if isinstance(item, Mapping) and isinstance(example, Mapping):
        if missing := example.keys() - item.keys():
            raise RepairError(f"The {name} inputs lack {', '.join(sorted(missing))}. Give the specification's keys.")
        return {key: item[key] for key in example}
    return item
