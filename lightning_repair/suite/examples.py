"""Read a suite as the command reads its data files: through the model's own preprocessing and class names."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import torch

from ..errors import RepairError
from ..files.data.examples import Examples
from ..files.data.labels import Labelling
from ..files.data.reader import DataReader
from ..files.data.texts import tokenised
from ..files.tables.columns import TableColumns
from ..files.tables.table import from_columns
from ..spec.batches import as_batch
from .arrays import CaseArrays
from .cases import Case
from .suite import Suite

_EXAMPLE_FIELDS = {"label", "any_label", "multilabel", "present", "value", "tolerance", "classes"}
_OWN_TOLERANCE = "The suite's cases keep the tolerance that they were added with. data.tolerance does not change it."


def read_suite(suite: Suite, reader: DataReader) -> tuple[list[Examples], Suite]:
    """The cases that a data file could state, and a view of the others that encodes raw inputs as the model does."""
    arrays = CaseArrays(suite._folder, reader.classes if reader.classes.indices else suite.classes, suite._columns())
    groups: dict[Any, list[Case]] = {}
    others = []
    for case in suite._required():
        if _is_example(case):
            groups.setdefault((case.layout, repr(case.expected.get("tolerance"))), []).append(case)
        else:
            others.append(case.id)
    view = suite.subset(others)
    view.encode, view.classes = partial(_encode, suite.path, reader), arrays.classes
    view._tokenizer = reader.model.tokenizer
    return [_examples(cases, arrays, reader) for cases in groups.values()], view


def _is_example(case: Case) -> bool:
    """Whether `Examples` can express the case."""
    if case.kind in ("box", "prompt") or not case.expected.keys() <= _EXAMPLE_FIELDS:
        return False
    inputs = case.content.get("kwargs", {"": case.content}).values() if case.kind == "tensor" else ()
    if not all(isinstance(item, dict) and "dtype" in item for item in inputs):
        return False
    if case.labels is not None:
        return all(isinstance(label, str) or label >= 0 for label in case.labels)
    value = case.expected[case.requirement]
    return case.requirement == "value" or (case.requirement == "multilabel" and isinstance(value, list))


def _examples(cases: Sequence[Case], arrays: CaseArrays, reader: DataReader) -> Examples:
    source, first, ids = arrays.folder.path, cases[0], [case.id for case in cases]
    if first.kind == "row":
        found = _parsed(source, reader, arrays.rows(cases), ids)
    elif first.kind == "text":
        found = _parsed(source, reader, [case.content for case in cases], ids)
    elif first.kind in ("file", "image"):
        found = _parsed(source, reader, arrays.paths(cases), ids)
    else:
        batch: Any = as_batch(arrays.inputs(cases), "The suite's inputs")
        kind: Any = "points" if first.kind == "tensor" else f"{first.kind}s"
        found = Examples(source, kind, torch.empty(0), None, ids, prepared="raw" not in first.input)
        if isinstance(batch, dict):
            found = found.with_named(batch)
        else:
            batch = batch[:, None] if batch.ndim == 1 else batch
            found = replace(found, corners=batch[:, None] if kind == "points" else batch)
    found = replace(found, names=ids, ids=ids, tags=[c.tags for c in cases], notes=[c.note for c in cases])
    found = replace(found, tolerance=first.expected.get("tolerance", ()))
    if found.tolerance and reader.options.tolerance not in (None, list(found.tolerance)):
        reader.notes += [_OWN_TOLERANCE] * (_OWN_TOLERANCE not in reader.notes)
    return reader.prepared(_labelling(cases, arrays, reader._labels.task).on(found))


def _labelling(cases: Sequence[Case], arrays: CaseArrays, task: str) -> Labelling:
    """For a multilabel model, a single class is the only one that is present, as it is in a data file."""
    kind = "present" if (cases[0].requirement, task) == ("label", "multilabel") else cases[0].requirement
    if kind in ("value", "multilabel"):
        values = torch.from_numpy(arrays.field(cases, kind)).reshape(len(cases), -1)
        return Labelling(values, "regression") if kind == "value" else Labelling(values.long(), "multilabel")
    indices = [arrays.indices(case) for case in cases]
    if kind == "label":
        return Labelling(torch.tensor(indices)[:, 0])
    mask = torch.zeros(len(cases), 1 + max(max(own, default=0) for own in indices), dtype=torch.bool)
    for row, own in zip(mask, indices, strict=True):
        row[own] = True
    return Labelling(mask.long(), "tags") if kind == "present" else Labelling(mask, "choices")


def _parsed(source: Path, reader: DataReader, raw: Sequence[Any], ids: Sequence[str]) -> Examples:
    """Rows, texts or images, before the model's scaling."""
    if isinstance(raw[0], dict):
        table = from_columns(source, [(name, [row[name] for row in raw]) for name in raw[0]], keeps_empty_rows=True)
        return reader.of_table(TableColumns(table, table.rows[0], table.rows[1:], reader.options, reader.classes), None)
    if not isinstance(raw[0], str | list | tuple):
        return reader.of_images(source, [Path(getattr(image, "filename", image)) for image in raw], Labelling())
    if reader.model.tokenize is None:
        raise RepairError(f"'{source}' holds texts, and {reader.model.name} has no tokenizer. Add model.tokenizer=.")
    return tokenised(
        source, reader.model.tokenize, ids, *([raw] if isinstance(raw[0], str) else zip(*raw, strict=True))
    )


def _encode(source: Path, reader: DataReader, raw: Sequence[Any]) -> Any:
    return reader.prepared(_parsed(source, reader, raw, ["a case"] * len(raw))).inputs
