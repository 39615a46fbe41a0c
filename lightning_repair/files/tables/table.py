"""A table of text cells, which is what every format is read into."""

import datetime
import json
import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from decimal import Decimal
from itertools import chain
from pathlib import Path

from ...errors import RepairError
from .rows import NumericCell, PackedRows, TableRow

LABEL_COLUMNS = ("label", "labels", "class", "target", "y", "category")
TEXT_COLUMNS = ("text", "texts", "sentence", "review", "tweet", "message", "content", "body", "comment_text")
PROSE_COLUMNS = (*TEXT_COLUMNS, "prompt", "prompts")


@dataclass(frozen=True)
class Table:
    """Rows of equal width, without titles, empty rows and empty columns. The first may be a header."""

    path: Path
    rows: PackedRows
    delimiter: str = ""
    """Empty unless the file is delimited text."""
    has_header: bool = False
    """Whether the format says that the first row is a header. If it does not, the cells have to show it."""
    sheet: str | None = None
    titles: int = 0
    """How many rows above the table were skipped."""

    @property
    def facts(self) -> list[str]:
        """Where in its file the table was found, for the user to check."""
        skipped = f"title rows above {self.unit} {self.rows.lines[0]} skipped"
        return [f"sheet {self.sheet}"] * bool(self.sheet) + [skipped] * bool(self.titles)

    def column(self, *names: str) -> int | None:
        """The column that the first row calls by one of `names`, in order of preference and in any letter case."""
        header = [fold(cell) for cell in self.rows[0].cells]
        for name in map(fold, names):
            if header.count(name) > 1:
                raise self.error(self.rows[0], f"two columns are called '{name}'", "Rename one.")
            if name in header:
                return header.index(name)
        return None

    @property
    def unit(self) -> str:
        return "line" if self.delimiter else "row"

    def error(self, row: TableRow, cause: str, way_out: str) -> RepairError:
        where = f"{self.unit} {row.line}" if row.line else "header"
        return RepairError(f"'{self.path}', {where}: {cause}. {way_out}")


def fold(text: str) -> str:
    """`text` without the differences of letter case, spacing and Unicode form that people do not see as such."""
    return " ".join(unicodedata.normalize("NFKC", text).casefold().split())


def is_file_name(cell: str) -> bool:
    return bool(re.search(r"\S\.(avif|bmp|gif|jfif|jpe?g|p[gp]m|png|tiff?|webp)$", cell, re.IGNORECASE))


def cell_of(value: object) -> str:
    """The cell for a value from a format that has types, such as JSON."""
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
    """Make a table of named columns. One of equally long lists of numbers becomes `name[0]`, `name[1]` and so on."""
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
    kept = (row for row in rows if row.width or keeps_empty_rows)
    return Table(path, PackedRows(chain([TableRow.of(0, names)], kept)), has_header=True)
