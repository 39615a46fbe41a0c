"""Make cases from whatever a user adds: batches, specifications, a callback's failures, or the command's data files.

No model is at hand, so a file's class names and column names are stored as they are, and resolved at each check.
"""

import os
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import torch

from ..errors import RepairError
from ..files.classes import Classes, as_index
from ..files.data.arrays import Archive, read_arrays
from ..files.data.image_lists import images_in_folder, images_in_table, path_column
from ..files.data.labels import Labelling, LabelReader
from ..files.data.options import DataOptions
from ..files.data.prompts import Prompts, read_prompts, read_saved_prompts
from ..files.data.repair_set import read_stored
from ..files.data.texts import named_text_columns, texts_and_labels
from ..files.opening import existing_file, text_lines
from ..files.tables import is_table
from ..files.tables.columns import TableColumns, is_prediction, key_of
from ..files.tables.numbers import read_numbers
from ..models.devices import cpu_by_default
from ..spec.properties import Property, properties_of
from .cases import Case
from .storing import CaseWriter, Fields

REPAIR_SET = "repair_set"
"""The folder in a run's output that has the cases that the run repaired."""


def saved_files(path: Path) -> list[Path]:
    """The files of an earlier run's repair set, if `path` is that folder, a copy of it or the run's output."""
    folder = path / REPAIR_SET if (path / REPAIR_SET).is_dir() else path
    if folder.name != REPAIR_SET and not any(folder.glob("part-*.npz")):
        return []
    files = [file for pattern in ("part-*.npz", "prompts.jsonl", "[!.]*.vnnlib*") for file in folder.glob(pattern)]
    return sorted(files, key=lambda file: (len(file.name), file.name))


def is_saved_prompts(path: Path) -> bool:
    """Whether a run wrote this file, and not a user who has a folder of the same name."""
    is_so_called = path.parts[-2:] == (REPAIR_SET, "prompts.jsonl")
    return is_so_called and next(text_lines(path, errors="replace"), "").startswith('{"id": ')


@dataclass
class CaseSource:
    """Collects cases, with an empty id where the user gave none."""

    classes: Classes
    columns: Sequence[str] = ()
    """The columns that the suite's rows have so far."""
    options: DataOptions = field(default_factory=DataOptions)
    read_property: Callable[[Path], Property] | None = None
    """Reads a VNN-LIB file for the model, if there is one."""
    cases: list[Case] = field(default_factory=list)
    writer: CaseWriter = field(default_factory=CaseWriter)
    tokenizer: Any = None
    facts: list[str] = field(default_factory=list)
    """How the files were understood."""
    _words: dict[str, int] = field(default_factory=dict)

    @cpu_by_default()
    def read(self, inputs: Any, expected: Any = None) -> None:
        if expected is not None:
            self._labelled(inputs, expected)
        elif isinstance(inputs, str | os.PathLike):
            self._path(Path(inputs).expanduser())
        elif hasattr(inputs, "subset"):  # another suite
            self.writer.files |= {name: inputs._folder.read(name, c) for c in inputs.cases for name in c.files()}
            self.cases += inputs.cases
        elif isinstance(inputs, torch.Tensor | np.ndarray | dict) or hasattr(inputs, "columns"):
            raise RepairError("The inputs have no expected outputs. Call add(inputs, labels).")
        elif isinstance(inputs, list | tuple) and any(isinstance(item, str | os.PathLike) for item in inputs):
            raise RepairError("The inputs have no expected outputs. Call add(inputs, labels), or add each data file.")
        else:
            is_callback = hasattr(type(inputs), "failures")
            if is_callback and not inputs.failures:
                raise RepairError("The callback has captured no failures. Add it after a validation that had some.")
            for prop in properties_of(inputs.failures if is_callback else inputs):
                self.tokenizer = getattr(prop, "tokenizer", self.tokenizer)
                self.cases += [Case("", *fields) for fields in self.writer.of_property(prop)]

    def _labelled(self, inputs: Any, expected: Any) -> None:
        if hasattr(inputs, "requirement"):
            raise RepairError("A specification says what is expected. Give its ids by name: add(spec, ids=[...]).")
        if getattr(inputs, "ndim", None) == 1 and getattr(expected, "ndim", None) == 0 and len(inputs) > 1:
            raise RepairError("One input and its label were given without a batch axis. Call add(x[None], y[None]).")
        items = self.writer.inputs(inputs)
        rows = [item.get("row", {}) for item in items]
        if isinstance(expected, str) and all(expected in row for row in rows):
            expected = [row.pop(expected) for row in rows]
        ids = [row.pop(next((name for name in row if key_of(name) == "id"), ""), None) for row in rows]
        for name, item, wanted in zip(ids, items, self.writer.expected(expected, len(items)), strict=True):
            case = Case("" if name is None else str(name), item, wanted)
            numbers = (label for label in case.labels or () if isinstance(label, int))
            if odd := [label for label in numbers if self.classes.indices.get(str(label), label) != label]:
                raise RepairError(
                    f"The label {odd[0]} is an index, and the name of another class. Give names as texts."
                )
            self._add(case)

    def _add(self, case: Case) -> None:
        """The index of each class name is stored too if it is known, so that later uses need no list of classes."""
        if self.classes.indices and (names := [label for label in case.labels or () if isinstance(label, str)]):
            indices = {name: self.classes.index(name, case.origin or "The labels") for name in names}
            case = replace(case, expected=case.expected | {"classes": indices})
        self.cases.append(case)

    @cached_property
    def _labels(self) -> LabelReader:
        return LabelReader.of(_Vocabulary(self.classes.indices, words=self._words), self.options)

    def _path(self, path: Path) -> None:
        if saved := saved_files(path):
            for file in saved:
                self._path(file)
        elif is_saved_prompts(path):
            for prompts in read_saved_prompts(path):
                self._prompts(prompts, [])
        elif path.is_dir():
            self._images(path, *images_in_folder(path, self.options, self._labels))
        elif existing_file(path).suffix.lower() == ".npz":
            self._arrays(Archive.open(path))
        elif is_table(path):
            self._table(TableColumns.read(path, self.options, self.classes))
        elif ".vnnlib" in path.name:
            if self.read_property is None:
                raise RepairError(
                    f"'{path}' is a property, which is read for a model. Add model=FILE to the command, or call "
                    "suite.add(read_vnnlib(path, model))."
                )
            fields = self.writer.of_property(self.read_property(path))
            self.cases += [Case("", *own, note=path.name, origin=path.name) for own in fields]
            self.facts.append(f"boxes from {path.name}, whose assertions on the outputs are the unsafe ones")
        else:
            raise RepairError(f"'{path}' is not a known kind of data. Give a table, an .npz file or a folder.")

    def _arrays(self, archive: Archive) -> None:
        is_stored, texts = "prepared" in archive, list[str]()

        def keep_texts(first: Sequence[str], second: object) -> torch.Tensor:
            texts.extend(first)
            return torch.zeros(len(first), 1)

        names = self.options.arrays[:-1] if len(self.options.arrays or ()) > 2 else ()  # type: ignore[index]
        names = names or [name for name in ("input_ids", "attention_mask", "token_type_ids") if name in archive]
        found = (
            read_stored(archive)
            if is_stored
            else read_arrays(
                archive, self.options, self._labels, input_names=names, tokenize=None if names else keep_texts
            )
        )
        if found.texts and not (is_stored and any("\n" in text for text in found.texts)):  # it may join a pair
            inputs: list[Fields] = [{"text": text} for text in found.texts]
        elif found.features and not is_stored:
            inputs = [{"row": dict(zip(found.features, row, strict=True))} for row in found.inputs.tolist()]
        elif found.kind == "points":
            inputs = self.writer.inputs(found.inputs)
        else:
            inputs = [{found.kind.removesuffix("s"): self.writer.array(corners)} for corners in found.corners]
        inputs = [item if is_stored or item.keys() & {"text", "row"} else item | {"raw": True} for item in inputs]
        self.facts += found.facts
        labelling = Labelling(found.labels, found.meaning)
        self._extend(inputs, labelling, found.names, found.ids, found.tolerance, is_stored)

    def _table(self, columns: TableColumns) -> None:
        options, free = self.options, columns.content
        remarks = {name: columns.called([name, f"{name}s"], free)[:1] for name in ("note", "tag")}
        if not columns.called(["label", "labels", *(options.label_column or ())], set(free) - set(remarks["tag"])):
            remarks["tag"] = []  # they may be the labels
        named = columns.called([*(options.features or ()), *(options.text_column or ()), *self.columns], free)
        remarks = {name: [c for c in found if c not in named] for name, found in remarks.items()}
        first = len(self.cases)
        self.facts += columns.table.facts
        columns = replace(columns, left_out=(*remarks["note"], *remarks["tag"]))
        is_featureless = not options.features and sum(map(columns.is_numeric, columns.content)) < 3
        if columns.called(["prompt", "prompts", "messages"], free):
            self._prompts(read_prompts(columns.table.path, options, needs_targets=True), columns.ids())
        elif is_featureless and path_column(columns) is not None:
            self._images(columns.table.path, *images_in_table(columns, self._labels), columns.ids())
        elif not options.features and (options.text_column or named_text_columns(columns) or _has_only_words(columns)):
            texts, labelling, found = texts_and_labels(columns, self._labels)
            inputs = [{"text": list(own) if len(own) > 1 else own[0]} for own in zip(*texts, strict=True)]
            self.facts.append(f"texts from {columns.listed(found)}")
            self._extend(inputs, labelling, columns.locations(), columns.ids())
        else:
            self._rows(columns)
        for index, row in enumerate(columns.rows if any(remarks.values()) else (), first):
            note, tags = ("".join(row.cells[column] for column in remarks[name]) for name in ("note", "tag"))
            own = tuple(filter(None, map(str.strip, tags.replace(",", ";").split(";"))))
            self.cases[index] = replace(self.cases[index], tags=own, note=note or self.cases[index].note)

    def _rows(self, columns: TableColumns) -> None:
        """Every column of numbers is kept, except for old predictions. A model picks its features from them by name."""
        named = columns.require(self.options.features, "features") if self.options.features else []
        known = named or columns.called(self.columns, columns.content)
        if not (chosen := columns.named_labels(known)):
            raise columns.no_labels()
        free = [c for c in columns.content if c not in chosen and not is_prediction(columns, c)]
        features = known if known and len(known) >= len(self.columns) else None
        features = features or [c for c in free if c in known or columns.is_numeric(c) or columns.is_flag(c)]
        if not features:
            raise columns.error("no column holds numbers", "Name the inputs with data.features= or data.text_column=.")
        words = [c for c in features if not (columns.is_numeric(c) or columns.is_flag(c))]
        numeric = [column for column in features if column not in words]
        mark = self.options.decimal_mark
        values = read_numbers(columns.table, columns.rows, numeric, mark) if numeric else np.empty((0, 0))
        if columns.header is None:
            inputs = [item | {"raw": True} for item in self.writer.inputs(values)]
        else:
            if len({key_of(columns.name(column)) for column in features}) < len(features):
                raise columns.error("two columns have the same name", "Rename one.")
            cells = dict(zip(numeric, values.T.tolist(), strict=True)) | {c: columns.cells(c) for c in words}
            names, rows = list(map(columns.name, features)), zip(*(cells[c] for c in features), strict=True)
            inputs = [{"row": dict(zip(names, row, strict=True))} for row in rows]
        unused = [column for column in columns.content if column not in {*features, *chosen}]
        self.facts.append(f"columns {columns.listed(features)}")
        if unused:
            self.facts.append(f"left out: {columns.listed(unused)}" + " (data.features= chooses others)" * (not named))
        self._extend(inputs, self._labels.from_columns(columns, chosen), columns.locations(), columns.ids())

    def _images(self, source: Path, paths: list[Path], labelling: Labelling, ids: Sequence[str] = ()) -> None:
        origins = [Path(os.path.relpath(path, source.parent)).as_posix() for path in paths]
        self._extend(self.writer.inputs(paths), labelling, origins, ids)

    def _prompts(self, found: Prompts, ids: Sequence[str]) -> None:
        options, prefixes = self.options, max(found.prefixes, self.options.prefixes)
        self.facts.append(found.understood)
        options.mark_used("prefixes")
        keywords: dict[str, Any] = {"chat": False} if options.chat is False else {}
        keywords |= {"prefixes": prefixes} if prefixes else {}
        extras = {"options": keywords} if keywords else {}
        for index, (origin, prompt, target) in enumerate(
            zip(found.names, found.texts, found.targets or (), strict=True)
        ):
            name, expected = ids[index] if ids else "", {"completion": target, **extras}
            self.cases.append(Case(name, {"prompt": prompt}, expected, note=None if name else origin, origin=origin))

    def _extend(
        self,
        inputs: Sequence[Fields],
        labelling: Labelling,
        origins: Sequence[str],
        ids: Sequence[str],
        tolerance: Sequence[float] = (),
        is_stored: bool = False,
    ) -> None:
        """A case with no id of its own gets a note of where it came from."""
        self.facts += filter(None, [labelling.fact])
        expected = self._expected(
            labelling, [] if is_stored else list(self._words), tolerance or self.options.tolerance, origins[0]
        )
        for name, item, wanted, origin in zip(ids or [""] * len(inputs), inputs, expected, origins, strict=True):
            self._add(Case(name, item, wanted, note=None if name else origin, origin=origin))

    def _expected(self, labelling: Labelling, words: list[str], tolerance: Any, origin: str) -> Iterable[Fields]:
        labels, meaning = labelling.labels, labelling.meaning
        assert labels is not None
        if meaning == "one-hot" and self.options.task == "auto":
            raise RepairError(
                f"{origin}: each row of labels has a single 1. Say whether that class has to score highest, "
                "data.task=multiclass, or be the only one over the threshold, data.task=multilabel."
            )
        if meaning == "regression":
            return ({"value": self.writer.numbers(row), "tolerance": list(tolerance)} for row in labels)
        if meaning == "multilabel":
            return ({"multilabel": self.writer.numbers(row)} for row in labels)
        if meaning == "tags":
            return ({"present": sorted(words[index] for index in row.nonzero()[:, 0])} for row in labels)
        if labels.dtype == torch.bool:
            return ({"any_label": row.nonzero()[:, 0].tolist()} for row in labels)
        indices = (labels.argmax(1) if meaning == "one-hot" else labels).tolist()
        return ({"label": words[index] if words and meaning == "classes" else index} for index in indices)


@dataclass(frozen=True)
class _Vocabulary(Classes):
    """Numbers labels in the order in which a reader meets them, so that they can be turned back into words."""

    words: dict[str, int] = field(default_factory=dict)

    def index(self, label: str, where: str) -> int:
        if (";" in label or "|" in label) and not self.has(label):
            raise RepairError(f"{where}: is '{label}' several classes? Add data.task=multilabel, or else classes=.")
        number = as_index(label)
        return self.words.setdefault(label if number is None else str(number), len(self.words))


def _has_only_words(columns: TableColumns) -> bool:
    inputs = [column for column in columns.content if not columns.is_numeric(column) and not columns.is_flag(column)]
    return len(columns.content) - len(inputs) < 2 and any(" " in c for i in inputs for c in columns.cells(i))


def add_files(
    suite: Any,
    paths: Iterable[Path],
    options: DataOptions,
    *,
    tags: Iterable[str] = (),
    note: str | None = None,
    read_property: Callable[[Path], Property] | None = None,
) -> tuple[tuple[str, ...], int, list[str]]:
    """Add the command's data files at once. Returns the new ids, how many were there already, and facts to show."""
    source = CaseSource(suite.classes, suite._columns(), options, read_property)
    for path in paths:
        source.read(path)
    ids, new = suite._store(source, tags, note, may_repeat=True)
    return new, len(ids) - len(new), source.facts
