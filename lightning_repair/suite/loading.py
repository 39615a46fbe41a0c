"""Turn cases into the properties that `verify` and `repair` take."""

import math
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np
import torch
from PIL import Image
from torch import nn
from torch.utils.data import DataLoader, Dataset, IterableDataset

from ..errors import RepairError
from ..files.classes import Classes
from ..files.opening import explained
from ..models.allclose import agree
from ..models.copying import isolated_eval_mode, working_copy
from ..models.runner import Runner
from ..spec.batches import Batch, as_batch, batch_size, tensors
from ..spec.boxes import Boxes
from ..spec.clauses import Avoid
from ..spec.completions import Completions
from ..spec.constraints import Constraints
from ..spec.points import Points
from ..spec.polytopes import Polygons, Segments
from ..spec.properties import Property, inputs_of
from ..spec.requirements import AnyLabel, Bounds, Halfspaces, Labels, MultiLabel, Requirement
from .arrays import CaseArrays, matched
from .cases import Case
from .storing import has_arrays, is_frame, rows_of

_MEASURED_TEXTS = 16  # So many of the shortest and of the longest texts are encoded, to find two of unlike lengths.


def is_tokenizer(encode: Any) -> bool:
    return callable(encode) and hasattr(encode, "decode")


@dataclass(frozen=True)
class CaseLoader:
    """Builds properties from cases, and passes raw inputs through the user's `encode`."""

    arrays: CaseArrays
    encode: Callable[[list[Any]], Any] | None
    tokenizer: Any
    texts_alone: bool = False
    """Whether each text is encoded by itself, with no padding."""

    def properties(self, cases: Sequence[Case], margin: float) -> list[Property]:
        """A property for each run of cases that fit in one batch, so that the items keep the order of the cases."""
        groups = (list(group) for _, group in groupby(cases, lambda case: case.layout))
        return [self.of_group(group, margin) for group in self.batches(groups)]

    def batches(self, groups: Iterable[list[Case]]) -> Iterator[list[Case]]:
        for group in groups:
            yield from ([case] for case in group) if self.texts_alone and group[0].kind == "text" else [group]

    def check_classes(self, model: Any, cases: Sequence[Case]) -> None:
        """Refuse a list of class names that is longer or shorter than the model's output."""
        case = self.arrays.classes.listed and next((case for case in cases if case.labels), None)
        if case and isinstance(model, nn.Module):
            inputs = inputs_of(self.of_group([case], 0.0))
            with isolated_eval_mode():
                self.arrays.classes.check_count(math.prod(Runner(working_copy(model), inputs).output_shape))

    def depends_on_padding(self, model: Any, cases: Sequence[Case]) -> bool:
        """Whether the shortest text gets other outputs beside the longest, as when a model pools with no mask."""
        texts = [case for case in cases if case.kind == "text"]
        texts = [case for case in texts if case.layout == texts[0].layout]
        if len(texts) < 2 or self.encode is None or not isinstance(model, nn.Module):
            return False
        texts.sort(key=lambda case: len("".join(case.content)))
        ends = self.raw(texts[:_MEASURED_TEXTS] + texts[_MEASURED_TEXTS:][-_MEASURED_TEXTS:])
        ends.sort(key=lambda text: sum(tensor.numel() for tensor in tensors(self.encoded([text]))))
        pair = [ends[0], ends[-1]]
        batches = self.encoded(pair[:1]), self.encoded(pair)
        if len({tuple(tensor.shape[1:] for tensor in tensors(batch)) for batch in batches}) == 1:
            return False
        with isolated_eval_mode():
            model = working_copy(model)
            alone, padded = (Runner(model, batch).outputs(batch, scores=False)[0] for batch in batches)
        return alone.shape == padded.shape and not agree(alone, padded, max(1e-3, 4 * torch.finfo(alone.dtype).eps))

    def of_group(self, cases: Sequence[Case], margin: float) -> Property:
        first = cases[0]
        if first.kind == "prompt":
            if self.tokenizer is None:
                raise RepairError(f"The case '{first.id}' is a prompt. Open the suite with encode=tokenizer.")
            prompts, targets = [case.content for case in cases], [case.expected["completion"] for case in cases]
            options = first.expected.get("options", {})
            try:
                return Completions(prompts, targets, self.tokenizer, margin=self._margin(cases, margin), **options)
            except RepairError as error:
                for case in cases if len(cases) > 1 else ():
                    self.of_group([case], margin)
                raise RepairError(f"The case '{first.id}': {error}") from error
        requirement = self._requirement(cases, margin)
        if first.kind in ("text", "file", "image") or (first.kind == "row" and self.encode is not None):
            if self.encode is None:
                raise RepairError(
                    f"The case '{first.id}' is a raw {first.kind}. Open the suite with encode=, a function from a "
                    "list of such inputs to the model's batch."
                )
            return Points(self.encoded(self.raw(cases)), requirement)
        inputs = self.arrays.inputs(cases)
        if first.kind in ("segment", "box"):
            return (Segments if first.kind == "segment" else Boxes)(inputs[:, 0], inputs[:, 1], requirement)
        return (Polygons if first.kind == "polygon" else Points)(inputs, requirement)

    def raw(self, cases: Sequence[Case]) -> list[Any]:
        """What `encode` gets: texts, pairs of texts, rows as dicts, paths of files, or Pillow images."""
        folder, kind = self.arrays.folder, cases[0].kind
        if kind == "row":
            return self.arrays.rows(cases)
        if kind == "text":
            return [case.content if isinstance(case.content, str) else tuple(case.content) for case in cases]
        paths = [folder.path / case.content for case in cases if folder.read(case.content, case)]
        if kind == "image":
            return [_png(path) for path in paths]
        return paths

    def encoded(self, raw: Sequence[Any]) -> Batch:
        encode: Any = self.encode
        options = {"padding": True, "truncation": True, "return_tensors": "pt"}
        found = encode(list(raw), **options) if hasattr(encode, "pad_token") else encode(list(raw))
        batch = as_batch(found, "The values that encode returned")
        if batch_size(batch) != len(raw):
            raise RepairError(f"encode made a batch of {batch_size(batch)} from {len(raw)} inputs. Return one each.")
        return batch

    def ordinary(self, data: Any, cases: Sequence[Case]) -> Any:
        """A repair's `data` with class names as indices, and a table's columns in the suite's order."""
        has_pairs = any(case.kind == "text" and isinstance(case.content, list) for case in cases)
        known = {name: index for case in cases for name, index in case.expected.get("classes", {}).items()}
        classes = Classes({**known, **self.arrays.classes.indices})

        def split(item: Any) -> tuple[Any, Any]:
            """The inputs and the labels of the data, of a batch or of a sample. Class names become indices."""
            if not isinstance(item, tuple | list) or len(item) != 2:
                return item, None
            first, second = item
            names = [second] if isinstance(second, str) else list(second) if _is_texts(second) else None
            if names is None:
                is_column = hasattr(second, "to_numpy") or (
                    isinstance(second, list | tuple) and np.isscalar(next(iter(second), None))
                )
                is_labels = is_column or isinstance(second, torch.Tensor | np.ndarray | np.integer | int)
                return (first, second) if is_labels and isinstance(item, tuple) else (item, None)
            # Two texts, or two lists of them, may also be a pair of texts or two batches.
            may_be_inputs = (isinstance(first, str) or _is_texts(first)) and (has_pairs or isinstance(item, list))
            if may_be_inputs and not all(name in classes.indices for name in names):
                return item, None
            indices = [classes.index(name, "The data's labels") for name in names]
            return first, indices[0] if isinstance(second, str) else indices

        def converted(item: Any) -> Any:
            inputs, labels = split(item)
            if has_pairs and isinstance(data, DataLoader) and all(map(_is_texts, inputs)):
                inputs = list(zip(*inputs, strict=True))  # A loader gives the first texts, and then the second ones.
            return inputs if labels is None else (inputs, labels)

        inputs, labels = split(data)
        if labels is None and isinstance(data, Dataset) and not isinstance(data, IterableDataset):
            if isinstance(data[0], tuple | list) and isinstance(data[0][-1], str):
                inputs = [data[index] for index in range(len(data))]  # type: ignore[arg-type]
        elif labels is None and isinstance(data, Iterator | DataLoader | IterableDataset):
            return map(converted, data)
        if labels is None and isinstance(inputs, list) and inputs and split(inputs[0])[1] is not None:
            samples = list(map(split, inputs))
            if not all(label is not None and np.ndim(label) == 0 for _, label in samples):
                return list(map(converted, inputs))
            inputs, labels = [each for each, _ in samples], [np.asarray(label) for _, label in samples]
            inputs = torch.stack(inputs) if isinstance(inputs[0], torch.Tensor) else inputs
        inputs = rows_of(inputs) if is_frame(inputs) else inputs
        if _is_raw_list(inputs) and isinstance(inputs[0], Mapping):
            if cases and all(case.kind == "text" for case in cases):
                raise RepairError("The cases are texts, but the data is a table. Pass its texts, or (texts, labels).")
            inputs = [matched(dict(row), self.arrays.columns or list(inputs[0]), "The data") for row in inputs]
            if self.encode is None:
                with explained("The data's columns are not all numbers", "Give the suite encode=."):
                    inputs = torch.tensor([list(row.values()) for row in inputs], dtype=torch.float64)
        elif has_pairs and labels is None and _is_raw_list(inputs):
            return [inputs]  # one batch, so that a pair is not taken for a batch of two texts
        if labels is None:
            return inputs
        labels = labels if isinstance(labels, torch.Tensor) else torch.from_numpy(np.array(labels))
        # As one labelled batch in a list, targets with the shape of the inputs are not taken for a second batch.
        return (
            [(inputs, labels)]
            if getattr(inputs, "shape", None) == labels.shape and labels.ndim > 1
            else (inputs, labels)
        )

    def _margin(self, cases: Sequence[Case], margin: float) -> Any:
        return self.arrays.field(cases, "margin") if "margin" in cases[0].expected else margin

    def _requirement(self, cases: Sequence[Case], margin: float) -> Requirement:
        arrays, first, kind = self.arrays, cases[0], cases[0].requirement
        options = {name: value for name, value in first.expected.items() if name in _OPTIONS}
        options["margin"] = self._margin(cases, margin)
        if kind in ("label", "any_label"):
            if first.labels is not None:
                labels: Any = [arrays.indices(case) for case in cases]
            elif (labels := arrays.field(cases, kind)).dtype != bool:
                labels = labels.astype(np.int64)
            return (Labels if kind == "label" else AnyLabel)(labels, **options)
        if kind == "a":
            return Halfspaces(arrays.field(cases, "a"), arrays.field(cases, "b"))
        if kind == "avoid_a":
            return Avoid(*(torch.from_numpy(arrays.field(cases, name)) for name in ("avoid_a", "avoid_b")))
        return _PerOutput(arrays, cases, options)


def _is_texts(values: Any, count: int | None = None) -> bool:
    """Whether this is a collection of texts, and of `count` of them if that is given."""
    is_collection = isinstance(values, Collection) and not isinstance(values, str | Mapping | torch.Tensor)
    return is_collection and count in (None, len(values)) and isinstance(next(iter(values), None), str)


def _is_raw_list(values: Any) -> bool:
    """Whether this is a list of rows or of pairs of texts."""
    first = values[0] if isinstance(values, list) and values else None
    return _is_texts(first, 2) or (isinstance(first, Mapping) and not has_arrays(first))


def _png(path: Path) -> Image.Image:
    with Image.open(path, formats=["PNG"]) as image:
        image.load()
    return image


_OPTIONS = ("ignore_index", "class_axis", "threshold")


class _PerOutput(Requirement):
    """Multilabel targets or bounds. Which output a stored value is about shows only from the output's shape."""

    def __init__(self, arrays: CaseArrays, cases: Sequence[Case], options: dict[str, Any]) -> None:
        self._arrays, self._cases, self._options = arrays, cases, options
        self.on_scores = cases[0].requirement in ("multilabel", "present")  # type: ignore[misc]
        self.threshold = options.get("threshold", 0.5)

    def bind(self, count: int, shape: Sequence[int]) -> Constraints:
        if self.on_scores:
            return MultiLabel(self._arrays.targets(self._cases, shape), **self._options).bind(count, shape)
        return Bounds(*self._arrays.bounds(self._cases, shape)).bind(count, shape)
