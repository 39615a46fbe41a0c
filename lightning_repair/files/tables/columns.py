"""Find a table's identifier and label columns."""

import re
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from ...errors import RepairError, listed
from ..classes import Classes, as_index
from ..data.options import DataOptions
from . import LABEL_COLUMNS, Table, TableRow, fold, is_text, read_table
from .layout import has_header
from .numbers import FLAGS, as_float, is_number, is_quantity
from .rows import PackedRows
from .table import PROSE_COLUMNS, is_file_name

_TRUTH_COLUMNS = ("truelabel", "trueclass", "ytrue", "truth", "groundtruth", "actual", "expected", "gold", "goldlabel")
_OTHER_LABEL_COLUMNS = (
    *_TRUTH_COLUMNS,
    *("classlabel", "classname", "classid", "labelname", "labelid", "targets", "classes", "outcome", "tags"),
)
_PREDICTED = re.compile(r"y?pred(icted|ictions?)?(label|class)?|yhat")
_PREDICTION = re.compile(rf"{_PREDICTED.pattern}|confidence|prob(a|ability)?|(is)?correct")
_INDEX_NAMES = re.compile(r"|id|unnamed: \d+|\.\.\.1|__index_level_\d__|level_0")  # as pandas and R call an index
_INDEX_IF_DISTINCT = ("index", "idx", "row", "rowid", "rownames", "rownumber", "rownum")
_SHOWN = 12


@dataclass(frozen=True)
class _Numbered(Sequence[str]):
    """Texts that differ only in a number at the end, made on demand to save memory."""

    prefix: str
    numbers: Sequence[int]

    def __len__(self) -> int:
        return len(self.numbers)

    def __getitem__(self, index: Any) -> Any:
        found = self.numbers[index]
        return [f"{self.prefix}{number}" for number in found] if isinstance(index, slice) else f"{self.prefix}{found}"


@dataclass(frozen=True)
class TableColumns:
    """A table's header and data rows, with the settings and class names that help to tell its columns apart."""

    table: Table
    header: TableRow | None
    rows: PackedRows
    options: DataOptions
    classes: Classes
    left_out: Collection[int] = ()
    """Columns that the caller has a use for, and that are neither inputs nor labels."""

    @classmethod
    def read(cls, path: Path, options: DataOptions, classes: Classes, headings: Iterable[str] = ()) -> "TableColumns":
        """`headings` are further column names by which a header is recognised."""
        table = read_table(path, options.encoding, options.sheet)
        if is_text(path):
            options.mark_used("encoding")
        if table.sheet is not None and fold(table.sheet) == fold(options.sheet or ""):
            options.mark_used("sheet")
        first = table.rows[0]
        if table.has_header:
            is_header = True
        elif options.header is not None:
            options.mark_used("header")
            is_header = options.header
        else:
            given = (*(options.label_column or ()), *(options.text_column or ()), *(options.features or ()))
            names = {*LABEL_COLUMNS, *PROSE_COLUMNS, *headings, *map(fold, given)}
            is_header = has_header(table, names, lambda cell: classes.knows(cell) or is_file_name(cell))
        rows = table.rows[is_header:]
        may_repeat = is_header and not all(map(is_number, first.cells)) and first.cells[0] in rows.column(0)
        if may_repeat and any(row.cells == first.cells for row in rows):  # as when files are joined end to end
            rows = PackedRows(row for row in rows if row.cells != first.cells)
        if not rows:
            raise RepairError(f"'{table.path}' has no rows below its header. Check that it is the right file.")
        return cls(table, first if is_header else None, rows, options, classes)

    def name(self, column: int) -> str:
        return (self.header and self.header.cells[column]) or f"column {column + 1}"

    def listed(self, columns: Iterable[int]) -> str:
        return shortlist([self.name(column) for column in columns])

    def cells(self, column: int) -> list[str]:
        """One column. Equal cells share one string."""
        known: dict[str, str] = {}
        return [known.setdefault(cell, cell) for cell in self.rows.column(column)]

    def error(self, cause: str, way_out: str) -> RepairError:
        return RepairError(f"'{self.table.path}': {cause}. {way_out}")

    def only(self, found: Sequence[int], what: str, setting: str) -> int:
        """The one column in `found`. If there are several, the user is asked to choose with `setting`."""
        if len(found) > 1:
            choices = " or ".join(f"data.{setting}={self.name(column)}" for column in found)
            raise self.error(f"the {what} could be in any of {self.listed(found)}", f"Say which with {choices}.")
        return found[0]

    def called(self, names: Collection[str], among: Iterable[int]) -> list[int]:
        keys = set(map(key_of, names))
        return [column for column in among if self.header and key_of(self.header.cells[column]) in keys]

    def find(self, name: str) -> int | None:
        """The column with this name, the `first` or `last` one or, with no header, the one with this number from 1."""
        if self.header and (named := self.table.column(name)) is not None:
            return named
        if fold(name) in ("first", "last"):
            return self.content[0 if fold(name) == "first" else -1]
        number = None if self.header else as_index(name)
        return number - 1 if number and number <= len(self.rows[0].cells) else None

    def require(self, names: Sequence[str], setting: str) -> list[int]:
        self.options.mark_used(setting)
        found = {name: self.find(name) for name in names}
        if missing := [name for name, column in found.items() if column is None]:
            there = self.listed(range(len(self.rows[0].cells))) if self.header else "first, last and numbers from 1"
            raise self.error(f"no column is called '{missing[0]}' (there are {there})", f"Check data.{setting}.")
        return [column for column in found.values() if column is not None]

    @cached_property
    def identifiers(self) -> list[int]:
        """The columns that only identify the rows, such as an index."""
        header = self.header.cells if self.header else ()
        return [
            column
            for column, cell in enumerate(header)
            if _INDEX_NAMES.fullmatch(fold(cell)) or (key_of(cell) in _INDEX_IF_DISTINCT and self.are_distinct(column))
        ]

    @cached_property
    def content(self) -> list[int]:
        """The columns that may be inputs or labels."""
        names, width = self.options.ignore_columns or (), len(self.rows[0].cells)
        ends = {"first": 0, "last": width - 1}
        ignored = {ends[fold(name)] if fold(name) in ends else self.find(name) for name in names}
        if ignored - {None}:
            self.options.mark_used("ignore_columns")
        kept = sorted(set(range(width)) - {*ignored, *self.left_out, *self.identifiers})
        if not kept:
            raise self.error("no column is left for the inputs", "Check the file, and data.ignore_columns.")
        return kept

    def are_distinct(self, column: int) -> bool:
        """Whether the column could be an identifier: no two cells alike, and no fractions."""
        cells = self.cells(column)
        return len(set(cells)) == len(cells) and all(not is_number(c) or as_float(c).is_integer() for c in cells)

    def is_numeric(self, column: int) -> bool:
        """Whether any cell is a number. One is enough, so that a damaged feature is reported and not dropped."""
        return any(map(is_quantity, self.rows.column(column)))

    def is_flag(self, column: int) -> bool:
        return 2 * sum(cell.lower() in FLAGS for cell in self.rows.column(column)) > len(self.rows)

    def is_predicted(self, column: int) -> bool:
        """Whether the column is plainly named as a model's answers. One called `confidence` may be something else."""
        return bool(_PREDICTED.fullmatch(key_of(self.name(column))))

    def row_names(self) -> Sequence[str]:
        """Each row's identifier, or else its line in the file."""
        if not self.identifiers:
            return self.locations()
        names = self._identifier_cells[self.identifiers[-1]]
        return [name or line for name, line in zip(names, self.locations(), strict=True)] if "" in names else names

    @cached_property
    def _identifier_cells(self) -> dict[int, list[str]]:
        """These are kept so that the rows' names and ids share their strings."""
        return {column: list(map(str, self.rows.column(column))) for column in self.identifiers}

    def locations(self, file: str | None = None) -> Sequence[str]:
        """Each row's file and line, for messages."""
        return _Numbered(f"{file or self.table.path.name}, {self.table.unit} ", self.rows.lines)

    def ids(self) -> list[str]:
        """The cells of the column called `id`, if there is one."""
        return next((self._identifier_cells[column] for column in self.called(["id"], self.identifiers)), [])

    def named_labels(self, inputs: Collection[int] = (), takes: Callable[[int], object] | None = None) -> list[int]:
        """The label columns, if a setting, the header or the class names identify them.

        `inputs` are excluded. `takes` says whether the model takes a number of features.
        """
        if self.options.label_column:
            return self.require(self.options.label_column, "label_column")
        free = [column for column in self.content if column not in inputs]
        found = self.called(LABEL_COLUMNS, free) or self.called(_OTHER_LABEL_COLUMNS, free)
        if self.called(["x"], free) and (heights := self.called(["y"], found)):
            if heights == found:
                raise self.error("'y' could be a label or a coordinate", "Name the labels with data.label_column=.")
            found = [column for column in found if column not in heights]
        if found:
            label = self._one_of(found)
            truths = [c for c in self.called(_TRUTH_COLUMNS, free) if c != label and self._contradicts(c, label)]
            if truths and takes and self.called(["label", "target"], [label]):
                features = [c for c in free if c != label and (self.is_numeric(c) or self.is_flag(c))]
                if takes(len(features)) and not takes(len(features) - 1):  # The model needs them all, even `gold`.
                    truths = [column for column in truths if column not in features]
            return [self.only([label, *truths], "labels", "label_column")]
        if not self.header:
            return []
        if several := [c for c in free if re.fullmatch(r"(labels?|targets?|y)[_\[]?\d+]?", fold(self.name(c)))]:
            is_coordinate = any(re.fullmatch(r"y_?\d+", fold(self.name(column))) for column in several)
            return [] if is_coordinate else sorted(several, key=lambda c: int(re.sub(r"\D", "", self.name(c))))
        by_class = [column for column in free if self.classes.knows(self.name(column))]
        if len(by_class) > 1 and len(by_class) == len(set(self.classes.indices.values())):
            return by_class
        by_name = [column for column in free if all(map(self.classes.knows, self.rows.column(column)))]
        return [] if all(map(self.is_predicted, by_name)) else [self._one_of(by_name)]

    def remaining_label(self, inputs: Collection[int]) -> int:
        """The only column besides the inputs, for when no name identifies the labels."""
        others = [column for column in self.content if column not in inputs]
        if len(others) != 1 or self.is_predicted(others[0]):
            raise self.no_labels()
        return others[0]

    def no_labels(self) -> RepairError:
        if self.header is None:
            return self.error("it has no header", "Say where the labels are with data.label_column=first or last.")
        cause = f"no column is called 'label' (there are {self.listed(self.content[-_SHOWN:])})"
        return self.error(cause, "Name the column of labels with data.label_column=.")

    def _one_of(self, found: list[int]) -> int:
        """The label column among several candidates, which must agree. One that names no class is ignored."""
        readings = {column: tuple(map(self._class_of, self.cells(column))) for column in found}
        if explicit := self.called(["label", "labels"], found):
            found = [c for c in found if c in explicit or self.is_numeric(c) or set(readings[c]) != {None}]
        if len({readings[column] for column in found}) > 1 or None in readings[found[0]]:
            return self.only(found, "labels", "label_column")
        return next((column for column in found if self.is_numeric(column)), found[0])

    def _contradicts(self, column: int, label: int) -> bool:
        """Whether the column holds other labels than `label` does, which may then be a model's wrong predictions."""
        filled = [pair for pair in zip(self.cells(column), self.cells(label), strict=True) if pair[0]]
        ours, theirs = (
            [fold(pair[side]) if (index := self._class_of(pair[side])) is None else index for pair in filled]
            for side in (0, 1)
        )
        if self.options.tolerance:
            return ours != theirs and self.is_numeric(column)
        return ours != theirs and set(map(type, ours)) == set(map(type, theirs))

    def _class_of(self, cell: str) -> int | None:
        try:
            return self.classes.index(cell, "")
        except RepairError:
            return None


def is_prediction(columns: TableColumns, column: int) -> bool:
    """Whether the column is named like a model's earlier output."""
    return bool(columns.header and _PREDICTION.fullmatch(key_of(columns.name(column))))


def key_of(name: str) -> str:
    """A column's name without the marks that R and exporters replace, as in `sepal.length..cm.`."""
    return re.sub(r"(?<=\d)[\W_]+(?=\d)", ".", re.sub(r"(?<!\d)[\W_]+|[\W_]+(?![\W_]*\d)", "", fold(name)))


def numbering(names: Sequence[str]) -> list[int]:
    """The numbers in names such as 0, 1, 2 or V1, V2, V3, if none is missing."""
    matches = [re.fullmatch(r"(\D*)(\d+)]?", name) for name in names]
    numbers = [int(match[2]) for match in matches if match]
    is_series = len(numbers) == len(names) > 1 and len({match[1] for match in matches if match}) == 1
    return numbers if is_series and sorted(numbers) == list(range(min(numbers), max(numbers) + 1)) else []


def shortlist(names: Sequence[str]) -> str:
    return listed(names, _SHOWN)
