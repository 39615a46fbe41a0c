"""Turn the ordinary data of `Suite.repair`, raw or not, into batches of tensors with class indices."""

import numbers
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import Dataset, IterableDataset, default_collate

from ..errors import RepairError
from ..files.classes import Classes
from ..files.opening import explained
from ..spec.batches import Batch, tensors
from ..spec.properties import Property
from .arrays import matched
from .cases import Case
from .loading import CaseLoader
from .storing import has_arrays, is_frame, rows_of

_ENCODED_AT_ONCE, _SORTED_AT_ONCE = 64, 1024  # raw inputs


class DataEncoder:
    """Reads data that is like a suite's cases: one batch, or a collection or a stream of batches or of samples.

    Each of those may be a pair of inputs and labels. Raw inputs go through `encode`, and tensors do not.
    """

    def __init__(self, loader: CaseLoader, cases: Sequence[Case]) -> None:
        stored = {name: index for case in cases for name, index in case.expected.get("classes", {}).items()}
        self._loader, self._classes = loader, Classes({**stored, **loader.classes.indices})
        self._kinds, self._columns = {case.kind for case in cases}, loader.columns
        self._has_pairs = any(case.kind == "text" and isinstance(case.content, list) for case in cases)

    def __call__(self, data: Any) -> Any:
        """The data in a form that `reference=` takes. Prompts are left to the tokenizer of their specification."""
        if data is None or "prompt" in self._kinds:
            return data
        inputs, labels = self._split(data)
        if isinstance(inputs, Mapping | Property) or _is_array(inputs):
            if labels is None or (isinstance(data, list) and _is_array(data[1])):  # A list may hold two batches.
                return data
            _check_count(inputs, labels)
            return [(inputs, labels)]  # As one batch in a list, targets of the inputs' shape are not taken for inputs.
        if labels is not None or is_frame(data):
            return self._batches([data])
        if isinstance(data, str | bytes) or not isinstance(data, Iterable | Dataset):
            raise RepairError(f"The data is a {type(data).__name__}. Pass a list of inputs, a batch or a loader.")
        if isinstance(data, Dataset) and not isinstance(data, IterableDataset):
            has_names = isinstance(first := data[0], tuple | list) and len(first) == 2 and isinstance(first[1], str)
            if self._is_encoded(self._split(first)[0]) and not has_names:
                return data
            return self._batches(data[index] for index in range(len(data)))  # type: ignore[arg-type]
        if isinstance(data, tuple | list) and data and _is_array(data[0]) and self._is_encoded(data[0]):
            return data  # These are several batches, or one for a model with several inputs.
        return self._batches(data, transposed=self._has_pairs and getattr(data, "collate_fn", None) is default_collate)

    def _split(self, item: Any) -> tuple[Any, Tensor | None]:
        """The inputs of a batch or a sample, and its labels if it has any. Class names become indices."""
        if not isinstance(item, tuple | list) or len(item) != 2 or _is_numeric(item):
            return item, None
        inputs, labels = item
        if isinstance(labels, str) or _is_texts(labels):
            names = [labels] if isinstance(labels, str) else list(labels)
            # Two texts, or two lists of them, may also be a pair of texts or two batches.
            is_text = isinstance(inputs, str) or _is_texts(inputs)
            if is_text and (self._has_pairs or isinstance(item, list)) and not self._classes.indices.keys() >= {*names}:
                return item, None
            indices = torch.tensor([self._classes.index(name, "The data's labels") for name in names])
            return inputs, indices[0] if isinstance(labels, str) else indices
        if isinstance(labels, Tensor):
            return inputs, labels
        may_be_inputs = isinstance(item, list) and _is_numeric(inputs) and not self._is_encoded(inputs)
        if not may_be_inputs and (_is_numeric(labels) or hasattr(labels, "to_numpy")):
            return inputs, torch.from_numpy(np.array(labels))
        return item, None

    def _is_encoded(self, inputs: Any) -> bool:
        """Whether the model takes these as they are. NumPy arrays are raw inputs, unless there is no `encode`."""
        if isinstance(inputs, Property) or tensors(inputs):
            return True
        return self._loader.encode is None and has_arrays(tuple(inputs) if isinstance(inputs, list) else inputs)

    def _batches(self, items: Iterable[Any], *, transposed: bool = False) -> Iterator[Any]:
        """With `transposed`, a batch of pairs of texts has all the first texts and then all the second ones."""
        samples: list[tuple[Any, Tensor | None]] = []
        for item in items:
            inputs, labels = self._split(item)
            inputs = rows_of(inputs) if is_frame(inputs) else inputs
            inputs = list(zip(*inputs, strict=True)) if transposed and all(map(_is_texts, inputs)) else inputs
            is_pair = self._has_pairs and _is_texts(inputs) and len(inputs) == 2
            is_sample = is_pair or (labels is not None and not labels.ndim)
            if not is_sample and self._is_encoded(inputs):
                yield item if labels is None else (inputs, labels)
            elif not is_sample and _is_collection(inputs) and not _is_numeric(inputs):
                _check_count(inputs, labels)
                samples += zip(inputs, [None] * len(inputs) if labels is None else labels, strict=True)
            else:
                samples.append((inputs, labels))
            if len(samples) >= _SORTED_AT_ONCE:
                yield from self._collated(samples)
                samples = []
        yield from self._collated(samples)

    def _collated(self, samples: list[tuple[Any, Any]]) -> Iterator[Any]:
        samples.sort(key=lambda sample: len(sample[0]) if isinstance(sample[0], str) else 0)  # for less padding
        for start in range(0, len(samples), _ENCODED_AT_ONCE):
            inputs, labels = zip(*samples[start : start + _ENCODED_AT_ONCE], strict=True)
            batch = default_collate(list(inputs)) if self._is_encoded(inputs[0]) else self._encoded(inputs)
            yield (batch,) if labels[0] is None else (batch, torch.stack(labels))

    def _encoded(self, raw: Sequence[Any]) -> Batch:
        """A table's columns are put in the suite's order. Rows of numbers need no `encode`."""
        if isinstance(raw[0], Mapping):
            if self._kinds == {"text"}:
                raise RepairError("The cases are texts, but the data is a table. Pass its texts, or (texts, labels).")
            self._columns = self._columns or list(raw[0])
            raw = [matched(dict(row), self._columns, "The data") for row in raw]
        if self._loader.encode is not None:
            return self._loader.encoded(raw)
        with explained("The data is not all numbers", "Give the suite encode=."):
            rows = [list(row.values()) if isinstance(row, Mapping) else row for row in raw]
            return torch.tensor(rows, dtype=torch.float64)


def _check_count(inputs: Any, labels: Tensor | None) -> None:
    count = None if labels is None or isinstance(inputs, Mapping) else len(torch.atleast_1d(labels))
    if count not in (None, len(inputs)):
        raise RepairError(f"The data has {len(inputs)} inputs and {count} labels. Give one for each.")


def _is_collection(value: Any) -> bool:
    return isinstance(value, Collection) and not isinstance(value, str | bytes | Mapping | Tensor)


def _is_texts(value: Any) -> bool:
    return _is_collection(value) and not is_frame(value) and isinstance(next(iter(value), None), str)


def _is_array(value: Any) -> bool:
    return isinstance(value, Tensor) or getattr(getattr(value, "dtype", None), "kind", "O") in "biuf"


def _is_numeric(value: Any) -> bool:
    """Whether this is a number, a list of numbers or an array of them."""
    if isinstance(value, list | tuple):
        return bool(value) and all(isinstance(each, numbers.Number) for each in value)
    return isinstance(value, numbers.Number) or _is_array(value)
