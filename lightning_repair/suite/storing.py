"""Turn the inputs and requirements that a user adds into the fields of cases."""

import io
import math
import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from ..errors import RepairError
from ..files.opening import MAX_ARRAY_BYTES, check_size, existing_file, explained
from ..files.tables.table import is_file_name
from ..spec.batches import as_batch, batch_size, map_tensors
from ..spec.boxes import Boxes
from ..spec.clauses import Avoid
from ..spec.completions import Completions
from ..spec.polytopes import Polygons, Segments
from ..spec.requirements import (
    DEFAULT_MARGIN,
    DEFAULT_THRESHOLD,
    IGNORE_INDEX,
    AnyLabel,
    Bounds,
    Halfspaces,
    Labels,
    MultiLabel,
    Requirement,
)
from .cases import DTYPES
from .folder import file_name

Fields = dict[str, Any]

_INLINE_VALUES = 256  # a larger array gets a file, so that a line stays readable in a diff
_INLINE_SHARED = 8  # the same, for an array that every case of one call repeats
OPTION_DEFAULTS = {"ignore_index": IGNORE_INDEX, "class_axis": None, "threshold": DEFAULT_THRESHOLD}
"""The options of a requirement that are stored only where they differ from these."""
REGION_TYPES: dict[str, Any] = {"segment": Segments, "polygon": Polygons, "box": Boxes}
"""The property for each kind of case that is a region."""


class CaseWriter:
    """Makes the `input` and `expected` fields of cases, and collects the files that they refer to."""

    def __init__(self) -> None:
        self.files: dict[str, bytes] = {}

    def of_property(self, prop: Any) -> list[tuple[Fields, Fields]]:
        """Both fields for each item of a property."""
        if isinstance(prop, Completions):
            options = {"options": prop.options} if prop.options else {}
            margins = self._margins(prop.requirement.margin, len(prop))
            return [
                ({"prompt": prompt}, {"completion": target, **margin, **options})
                for prompt, target, margin in zip(prop.prompts, prop.targets, margins, strict=True)
            ]
        if kind := next((kind for kind, region in REGION_TYPES.items() if isinstance(prop, region)), None):
            corners = prop.vertices if kind == "polygon" else torch.stack(prop.corners.chunk(2), 1)
            inputs = [{kind: self.array(own)} for own in corners]
        else:
            inputs = self.inputs(prop.inputs)
        return list(zip(inputs, self.expected(prop.requirement, len(prop)), strict=True))

    def inputs(self, given: Any) -> list[Fields]:
        """The `input` field of each sample of a batch, row of a data frame or item of a list."""
        if is_frame(given):
            given = rows_of(given)
        elif isinstance(given, str | os.PathLike | Image.Image):
            given = [given]
        elif not isinstance(given, Tensor) and hasattr(given, "tolist"):
            given = np.asarray(given) if np.asarray(given).dtype.kind in "biuf" else given.tolist()
        elif isinstance(given, tuple) and not any(map(has_arrays, given)):
            given = list(given)
        if not isinstance(given, list):
            batch = as_batch(given, "The inputs")
            arrays = map_tensors(_as_numpy, batch)
            return [{"tensor": self._sample(arrays, index)} for index in range(batch_size(batch))]
        if not given:
            raise RepairError("The inputs are empty. Give at least one.")
        if all(isinstance(item, str) and is_file_name(item) for item in given) and (
            any(map(os.path.isfile, given)) or not any(" " in item for item in given)
        ):
            given = list(map(Path, given))
        return [self._item(item, index) for index, item in enumerate(given)]

    def expected(self, given: Any, count: int) -> list[Fields]:
        """The `expected` field of each input, from a requirement, class indices or class names."""
        if not isinstance(given, Requirement):
            labels = given.tolist() if hasattr(given, "tolist") and not isinstance(given, Tensor) else given
            labels = [labels] * count if isinstance(labels, str) else labels
            if isinstance(labels, list | tuple) and labels and all(isinstance(label, str) for label in labels):
                if len(labels) != count:
                    raise RepairError(f"There are {len(labels)} labels for {count} inputs. Give one for each.")
                return [{"label": str(label)} for label in labels]
            given = Labels(labels)
        if hasattr(given, "whole") and hasattr(given, "index"):  # what `take` returns
            whole = self.expected(given.whole, given.count)
            return [whole[index] for index in given.index.tolist()]
        given.check_count(count)
        columns = self._columns(given, count)
        for name, default in OPTION_DEFAULTS.items():
            value = getattr(given, name, default)
            if isinstance(value, Tensor) or value != default:
                columns[name] = [np.asarray(value).tolist()] * count
        margins = self._margins(getattr(given, "margin", DEFAULT_MARGIN), count)
        return [{name: column[n] for name, column in columns.items()} | margins[n] for n in range(count)]

    def array(self, values: Any, inline: int = _INLINE_VALUES) -> Fields:
        array = _as_numpy(values)
        if array.size <= inline:
            return {"dtype": array.dtype.name, "values": array.tolist()}
        np.save(buffer := io.BytesIO(), np.ascontiguousarray(array), allow_pickle=False)
        return {"dtype": array.dtype.name, "shape": list(array.shape), "file": self._file(buffer.getvalue(), ".npy")}

    def numbers(self, values: Any, inline: int = _INLINE_VALUES) -> Any:
        """A requirement's values as plain JSON, in which infinity is the text "inf" and NaN is null."""
        array = _as_numpy(values)
        if array.size > inline:
            return self.array(array, inline)
        if array.dtype.kind != "f" or np.isfinite(array).all():
            return array.tolist()
        plain = np.where(np.isinf(array), array.astype(str), array.astype(object))
        plain[np.isnan(array)] = None
        return plain.tolist()

    def _columns(self, given: Requirement, count: int) -> dict[str, list[Any]]:
        if isinstance(given, Labels):
            return {"label": self._each(given.labels, count)}
        if isinstance(given, AnyLabel):
            allowed = torch.atleast_2d(given.allowed)
            if allowed.dtype != torch.bool:  # the rows of a ragged list were filled up with repeats
                rows = self._each(allowed, count)
                is_flat = allowed.ndim == 2 and given.class_axis is None and isinstance(rows[0], list)
                return {"any_label": [_without_padding(row) for row in rows] if is_flat else rows}
            rows = allowed.expand(count, *allowed.shape[1:])
            return {"any_label": [row.nonzero()[:, 0].tolist() if row.ndim == 1 else self.array(row) for row in rows]}
        if isinstance(given, MultiLabel):
            return self._by_output("multilabel", given.targets, count)
        if isinstance(given, Bounds):
            lower, upper = (
                torch.tensor(free) if side is None else side
                for side, free in ((given.lower, -math.inf), (given.upper, math.inf))
            )
            if lower.shape == upper.shape and (lower > upper).any():
                raise RepairError("A lower bound is above its upper bound, so nothing can meet them. Swap them.")
            return self._by_output("lower", lower, count) | self._by_output("upper", upper, count)
        if isinstance(given, Halfspaces):
            bound: Any = given.bind(count, given.a.shape[-1:])
            return {"a": self._each(bound.a, count), "b": self._each(bound.b, count)}
        if isinstance(given, Avoid):
            return {"avoid_a": self._each(given.a, count), "avoid_b": self._each(given.b, count)}
        raise RepairError(
            f"A suite cannot store a {type(given).__name__}. Use Labels, AnyLabel, MultiLabel, Bounds or Halfspaces."
        )

    def _each(self, values: Tensor, count: int) -> list[Any]:
        """The JSON values for each input, from one row for each or one row for all."""
        rows = [self.numbers(row) for row in np.atleast_1d(_as_numpy(values))]
        return rows * (count // len(rows))

    def _by_output(self, name: str, values: Tensor, count: int) -> dict[str, list[Any]]:
        """The fields for targets or bounds.

        A vector as long as the inputs has a value for each input, unless the model has as many outputs. No model is at
        hand, so both readings are stored.
        """
        if values.ndim == 0 or len(values) not in (1, count):
            return {name: [self.numbers(values)] * count}
        columns = {name: self._each(values, count)}
        if values.ndim == 1 and (values != values[0]).any():
            columns[f"{name}_by_output"] = [self.numbers(values, _INLINE_SHARED)] * count
        return columns

    def _margins(self, margin: Any, count: int) -> list[Fields]:
        """The default margin is not stored, so that each use of the suite can choose its own."""
        margins = self._each(torch.as_tensor(margin, dtype=torch.float64), count)
        return [{} if margin == DEFAULT_MARGIN else {"margin": margin} for margin in margins]

    def _item(self, item: Any, index: int) -> Fields:
        if isinstance(item, str):
            return {"text": str(item)}
        if isinstance(item, os.PathLike):
            path = existing_file(Path(item))
            check_size(f"'{path}'", path.stat().st_size, MAX_ARRAY_BYTES)
            suffix = path.suffix.lower() if re.fullmatch(r"\.[0-9A-Za-z]{1,8}", path.suffix) else ""
            return {"file": self._file(path.read_bytes(), suffix)}
        if isinstance(item, Image.Image):
            with explained(f"Image {index} cannot be saved as PNG", "Add its file, or convert it to RGB."):
                item.save(buffer := io.BytesIO(), "PNG")
            return {"image": self._file(buffer.getvalue(), ".png")}
        if isinstance(item, list | tuple) and [isinstance(text, str) for text in item] == [True, True]:
            return {"text": list(map(str, item))}
        if isinstance(item, Mapping) and not has_arrays(item):
            return {"row": {str(name): _cell(value, name, index) for name, value in item.items()}}
        with explained(f"Input {index} cannot be stored", "Give tensors, texts, paths of files, images or rows."):
            batch = as_batch(_batch_of_one(item), f"The values of input {index}")
        return {"tensor": self._sample(map_tensors(_as_numpy, batch), 0)}

    def _sample(self, batch: Any, index: int) -> Any:
        if isinstance(batch, dict):
            return {"kwargs": {str(name): self._sample(item, index) for name, item in batch.items()}}
        if isinstance(batch, tuple):
            return {"args": [self._sample(item, index) for item in batch]}
        return self.array(batch[index]) if isinstance(batch, np.ndarray) else batch

    def _file(self, content: bytes, suffix: str) -> str:
        self.files[name := file_name(content, suffix)] = content
        return name


def is_frame(value: Any) -> bool:
    """Whether this is a data frame of pandas or Polars."""
    return hasattr(value, "columns") and hasattr(value, "to_dict")


def rows_of(frame: Any) -> list[Fields]:
    if len(set(map(str, frame.columns))) < len(frame.columns):
        raise RepairError("Two of the table's columns have the same name. Rename one.")
    rows = frame.to_dicts() if hasattr(frame, "to_dicts") else frame.to_dict("records")
    return [{str(name): value for name, value in row.items()} for row in rows]


def _as_numpy(values: Any) -> np.ndarray:
    if isinstance(values, Tensor):
        values = (values.float() if values.dtype == torch.bfloat16 else values).numpy(force=True)
    array = np.asarray(values)
    if array.dtype.name not in DTYPES:
        raise RepairError(f"A suite cannot store values of the type {array.dtype}. Use one of {', '.join(DTYPES)}.")
    return array


def has_arrays(value: Any) -> bool:
    if isinstance(value, Mapping | tuple):
        return any(map(has_arrays, value.values() if isinstance(value, Mapping) else value))
    return isinstance(value, Tensor) or (isinstance(value, np.ndarray) and value.dtype.kind not in "OSU")


def _batch_of_one(item: Any) -> Any:
    if isinstance(item, Mapping):
        return {name: _batch_of_one(value) for name, value in item.items()}
    if isinstance(item, tuple) and has_arrays(item):
        return tuple(map(_batch_of_one, item))
    return item[None] if isinstance(item, Tensor) else np.array([item])


def _cell(value: Any, column: Any, index: int) -> Any:
    """A missing value becomes null, which only `encode` can give a meaning."""
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, float) and math.isnan(value):
        return None
    if not isinstance(value, str | int | float | None) or value in (math.inf, -math.inf):
        raise RepairError(f"Row {index} has {value!r} in the column '{column}'. Give a finite number or a text.")
    return value


def _without_padding(row: Sequence[int]) -> list[int]:
    """The classes without the repeats of the first with which `AnyLabel` filled up a short row."""
    distinct = list(dict.fromkeys(row))
    return distinct if list(row) == distinct + distinct[:1] * (len(row) - len(distinct)) else list(row)
