"""Read the user's data in any of its forms: a batch, a list of batches, a data set or a loader."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader, Dataset, IterableDataset

from ..errors import RepairError
from ..language.generation import context_length
from ..language.texts import by_length, is_text, token_rows, windows
from ..spec.batches import Batch, Index, as_batch, batch_size, take
from ..spec.chat import is_conversation
from ..spec.completions import Completions, Tokens, padded
from ..spec.constraints import Constraints
from ..spec.points import Points
from ..spec.positions import FREE
from ..spec.properties import NamedSpecification, Property, inputs_of, properties_of
from ..spec.requirements import IGNORE_INDEX, AnyLabel, Labels, MultiLabel, Requirement
from ..spec.validation import as_tensor
from ..verification.properties import CompiledProperty

_DATASET_BATCH = 64
_ARRAY = Tensor | np.ndarray


@dataclass(frozen=True)
class CleanBatch:
    """A batch of the inputs that `keep=` or `reference=` gives."""

    inputs: Batch
    real: Tensor | None = None
    """False where the labels or the mask that came with the inputs show padding."""
    continued: Tensor | None = None
    """For kept prompts: how many tokens of each one's completion to keep, or 0 where that was not given."""
    labels: Tensor | None = None
    """The labels that came with the inputs, on the CPU."""

    def __len__(self) -> int:
        return batch_size(self.inputs)

    def take(self, index: Index) -> "CleanBatch":
        notes = (None if values is None else values[index] for values in (self.real, self.continued, self.labels))
        return CleanBatch(take(self.inputs, index), *notes)


def clean_batches(data: Any, like: CompiledProperty, name: str) -> Iterator[CleanBatch]:
    """Batches with the structure of a property's inputs. `name` is "reference" or "kept"."""
    if like.is_generated:
        return _tokenized(data, like.source, name, context_length(like.runner.model))
    return _tensor_batches(data, like.inputs, name, getattr(like.source.requirement, "ignore_index", IGNORE_INDEX))


def _tokenized(data: Any, like: Completions, name: str, limit: int | None) -> Iterator[CleanBatch]:
    """Texts, completions and token batches. A kept text is a prompt, whose completion is to stay."""
    rows: list[Tokens] = []
    prompts: dict[Tokens, int] = {}
    is_one = is_text(data) or is_conversation(data) or isinstance(data, _ARRAY | Mapping | Property | CleanBatch)
    for item in [data] if is_one else _items(data, name):
        if isinstance(item, CleanBatch):
            yield item
        elif isinstance(item, Completions):
            for prompt, target in zip(item.prompt_tokens, item.target_tokens, strict=True):
                if name == "kept":
                    prompts[prompt] = max(len(target), prompts.get(prompt, 0))
                else:
                    rows.append(prompt + target[:-1])
        elif is_text(item) or is_conversation(item):
            texts: list[Any] = [item] if isinstance(item, str) or is_conversation(item) else list(map(str, item))
            found = [like.encode(t) if name != "kept" and isinstance(t, str) else like.encode_prompt(t) for t in texts]
            if name == "kept":
                prompts = dict.fromkeys(found, 0) | prompts
            else:
                rows += found
        else:
            rows += token_rows(inputs_of(item) if isinstance(item, Property) else item, like, name)
    for group in by_length(rows if name == "kept" else windows(rows, limit)):
        yield CleanBatch(padded(group))
    if nonempty := [prompt for prompt in prompts if prompt]:
        yield CleanBatch(padded(nonempty), continued=torch.tensor([prompts[prompt] for prompt in nonempty]))


def unlabelled(data: Any, example: Batch, name: str) -> Iterator[Batch]:
    """Batches with the structure of `example`. Labels that come with them are dropped, and the padding they show."""
    return (batch.inputs for batch in _tensor_batches(data, example, name, IGNORE_INDEX))


def _tensor_batches(data: Any, example: Batch, name: str, ignore_index: int) -> Iterator[CleanBatch]:
    for item in [data] if _is_one_batch(data, example) else _items(data, name):
        if not isinstance(item, CleanBatch):
            batch = as_batch(_inputs(item, example, name), f"The {name} inputs", may_be_empty=True)
            labels = _labels(item, example)
            real, labels = (
                each if each is not None and each.shape[:1] == (batch_size(batch),) else None
                for each in (_real(item, labels, ignore_index), labels)
            )
            item = CleanBatch(batch, real, labels=labels)
        if len(item):
            yield item


def _labels(item: Any, example: Batch) -> Tensor | None:
    """The labels that come with a batch, if they are numbers."""
    labels = None
    if isinstance(item, Points) and isinstance(item.requirement, Labels):
        labels = item.requirement.take(slice(None), len(item)).labels
    elif isinstance(item, Points) and isinstance(item.requirement, MultiLabel):
        labels = item.requirement.targets
    elif isinstance(item, Mapping):
        labels = item.get("labels", item.get("label"))
    elif isinstance(item, tuple | list):
        spread = isinstance(example, tuple) and not isinstance(item[0], tuple | list)
        labels = next(iter(item[len(example) if spread else 1 :]), None)
    if not _are_labels(labels) or (isinstance(labels, np.ndarray) and labels.dtype.kind not in "biuf"):
        return None
    return as_tensor(labels, "The labels")


def _real(item: Any, labels: Tensor | None, ignore_index: int) -> Tensor | None:
    """False at the positions that a batch's mask or its labels show to be padding."""
    if isinstance(item, Mapping) and isinstance(mask := item.get("attention_mask"), _ARRAY):
        return torch.as_tensor(mask).cpu() != 0  # A model may shift the labels, so the mask comes first.
    if isinstance(item, Points):
        if isinstance(asked := item.requirement, AnyLabel) and asked.allowed.ndim > 2:
            return (asked.allowed if asked.allowed.dtype == torch.bool else asked.allowed != asked.ignore_index).any(-1)
        if not isinstance(asked, Labels):
            return None
        ignore_index = asked.ignore_index
    if labels is None or labels.ndim < 2 or labels.dtype == torch.bool:
        return None
    return (labels.long() != ignore_index) & (labels.long() != IGNORE_INDEX)


@dataclass(frozen=True, eq=False)
class LabelMatrix(Requirement):
    """Labels with several axes: a yes or no for each output if they are as many, else a class for each position."""

    labels: Tensor
    ignore_index: int
    class_axis: int | None
    on_scores = True

    def bind(self, count: int, shape: Sequence[int]) -> Constraints:
        if self._are_targets(shape):
            return MultiLabel(self.labels.double().masked_fill(self._ignored, FREE)).bind(count, shape)
        return Labels(self.labels, ignore_index=self.ignore_index, class_axis=self.class_axis).bind(count, shape)

    def is_one_hot(self, shape: Sequence[int]) -> bool:
        """Whether they could as well be classes as a yes or no for each output of this shape."""
        is_yes = self.labels == 1
        is_yes_or_no = (is_yes | (self.labels == 0)) & ~self._ignored
        return self._are_targets(shape) and bool(is_yes_or_no.all() and (is_yes.sum(1) == 1).all())

    @property
    def _ignored(self) -> Tensor:
        return self.labels.double() == self.ignore_index

    def _are_targets(self, shape: Sequence[int]) -> bool:
        return self.labels.ndim == 2 and self.class_axis is None and self.labels.shape[1] == math.prod(shape)


def labelled(
    data: Any, name: str, ignore_index: int = IGNORE_INDEX, class_axis: int | None = None
) -> Iterator[Property]:
    """A specification, an `(inputs, labels)` pair, or a loader of either, as properties."""
    is_pair = isinstance(data, tuple | list) and len(data) == 2 and _are_labels(data[1])
    for item in [data] if is_pair or isinstance(data, Property | NamedSpecification) else _items(data, name):
        if isinstance(item, Property | NamedSpecification):
            yield from properties_of(item, margin=0.0)
            continue
        if not (isinstance(item, tuple | list) and len(item) == 2 and _are_labels(item[1])):
            raise RepairError(f"The {name} has no labels. Pass (inputs, labels), a loader of such pairs, or Points.")
        labels = torch.as_tensor(item[1], device="cpu")
        if labels.numel():
            several = labels[0].numel() > 1 if labels.ndim > 1 else False
            kind = LabelMatrix if several else Labels
            yield Points(item[0], kind(labels, ignore_index=ignore_index, class_axis=class_axis))


def _are_labels(value: Any) -> bool:
    return isinstance(value, _ARRAY) or (isinstance(value, list) and all(isinstance(v, int) for v in value))


def _items(data: Any, name: str) -> Iterable[Any]:
    if isinstance(data, Dataset) and not isinstance(data, IterableDataset):
        return DataLoader(data, batch_size=_DATASET_BATCH)
    if isinstance(data, str | bytes) or not isinstance(data, Iterable):
        raise RepairError(f"The {name} is a {type(data).__name__}. Pass a batch of inputs or a loader.")
    return data


def _is_one_batch(data: Any, example: Batch) -> bool:
    if isinstance(data, _ARRAY | Mapping | Property | CleanBatch):
        return True
    if not (isinstance(data, tuple | list) and data):
        return False
    if isinstance(example, tuple):
        return isinstance(data[0], _ARRAY) or (len(data) == 2 and _are_labels(data[1]))
    # Two tensors are two batches, unless the second has the look of labels.
    like_inputs = all(isinstance(item, _ARRAY) and item.shape[1:] == data[0].shape[1:] for item in data)
    return len(data) == 2 and _are_labels(data[1]) and not like_inputs


def _inputs(item: Any, example: Batch, name: str) -> Any:
    if isinstance(item, Property):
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
