"""Rows of text cells, which every format of table becomes."""

import datetime
import json
import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from decimal import Decimal
from pathlib import Path

from ...errors import RepairError

LABEL_COLUMNS = ("label", "labels", "class", "target", "y", "category")
TEXT_COLUMNS = ("text", "texts", "sentence", "review", "tweet", "message", "content", "body", "comment_text")


class NumericCell(str):
    """A cell that its file stores as a number, so that no decimal mark is in question."""

    __slots__ = ()


@dataclass(frozen=True)
class TableRow:
    line: int
    cells: tuple[str, ...]
    raw: tuple[str, ...]
    """The cells with the spaces around them."""

    @classmethod
    def of(cls, line: int, values: Iterable[str]) -> "TableRow":
        raw = tuple(values)
        cells = tuple(cell if isinstance(cell, NumericCell) else cell.strip().strip("\ufeff\u200b") for cell in raw)
        return cls(line, cells, cells if cells == raw else raw)

    @property
    def width(self) -> int:
        """Up to the last cell that is not empty."""
        return next((size for size in range(len(self.cells), 0, -1) if self.cells[size - 1]), 0)

    def only(self, columns: Sequence[int]) -> "TableRow":
        """These cells, of which any beyond the row's end are empty."""
        return TableRow.of(self.line, (self.raw[column] if 0 <= column < len(self.raw) else "" for column in columns))


@dataclass(frozen=True)
class Table:
    """Rows of equal width, without titles, empty rows and empty columns. The first may be a header."""

    path: Path
    rows: tuple[TableRow, ...]
    delimiter: str = ""
    """Empty unless the file is delimited text."""
    has_header: bool = False
    """Whether the format says that the first row is a header. If it does not, the cells have to show it."""
    sheet: str | None = None

    def column(self, *names: str) -> int | None:
        """The column that the first row calls by one of `names`, in order of preference and in any letter case."""
        header = [fold(cell) for cell in self.rows[0].cells]
        for name in map(fold, names):
            if header.count(name) > 1:
                raise self.error(self.rows[0], f"two columns are called '{name}'", "Rename one.")
            if name in header:
                return header.index(name)
        return None

    def place(self, row: TableRow) -> str:
        return f"{'line' if self.delimiter else 'row'} {row.line}" if row.line else "header"

    def error(self, row: TableRow, cause: str, way_out: str) -> RepairError:
        return RepairError(f"'{self.path}', {self.place(row)}: {cause}. {way_out}")


def fold(text: str) -> str:
    """`text` without the differences of letter case, spacing and Unicode form that people do not see as such."""
    return " ".join(unicodedata.normalize("NFKC", text).casefold().split())


def is_file_name(cell: str) -> bool:
    return bool(re.search(r"\S\.(avif|bmp|gif|jfif|jpe?g|p[gp]m|png|tiff?|webp)$", cell, re.IGNORECASE))


def cell_of(value: object) -> str:
    """A value from a format that has types."""
    if value is None or isinstance(value, str | bool):
        return "" if value is None else str(value)
    if isinstance(value, int | float | Decimal):
        return NumericCell(value)
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat()
    if isinstance(value, list | dict):
        return json.dumps(value, ensure_ascii=False, default=cell_of)
    return "(binary)" if isinstance(value, bytes) else str(value)


def from_columns(
    path: Path, columns: Iterable[tuple[str, Sequence[object]]], *, keeps_empty_rows: bool = False
) -> Table:
    """A column whose values are all lists of as many numbers becomes `name[0]`, `name[1]` and so on."""
    names: list[str] = []
    cells: list[Iterable[object]] = []
    for name, values in columns:
        lists = [value for value in values if isinstance(value, list)]
        is_even = len(lists) == len(values) and len({len(value) for value in lists}) == 1
        if is_even and lists[0] and all(isinstance(item, int | float) for item in lists[0]):
            names += [f"{name}[{number}]" for number in range(len(lists[0]))]
            cells += zip(*lists, strict=True)
        else:
            names.append(name)
            cells.append(values)
    rows = (TableRow.of(line, map(cell_of, values)) for line, values in enumerate(zip(*cells, strict=True), start=1))
    return Table(
        path, (TableRow.of(0, names), *(row for row in rows if row.width or keeps_empty_rows)), has_header=True
    )
