"""CSV files as people and spreadsheets save them."""

import csv
import io
import re
import unicodedata
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

from ..errors import RepairError
from .opening import explained, read_text

LABEL_COLUMNS = ("label", "labels", "class", "target", "y", "category")
TABLE_SUFFIXES = (".csv", ".tsv", ".txt")
_DELIMITERS = ("\t", ";", "|", ",")  # on a tie the comma loses, since it also occurs inside numbers
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?", re.IGNORECASE)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([.,])\d{3}")  # 1,234 and 1.234 each have two readings


@dataclass(frozen=True)
class Row:
    line: int
    cells: tuple[str, ...]


@dataclass(frozen=True)
class Table:
    """Rows of equal width, without titles, empty rows and empty columns. The first may be a header."""

    path: Path
    rows: tuple[Row, ...]
    delimiter: str

    def column(self, *names: str) -> int | None:
        """The column that the first row calls by one of `names`, in order of preference and in any letter case."""
        header = [fold(cell) for cell in self.rows[0].cells]
        for name in map(fold, names):
            if header.count(name) > 1:
                raise self.error(self.rows[0], f"two columns are called '{name}'", "Rename one.")
            if name in header:
                return header.index(name)
        return None

    def error(self, row: Row, cause: str, way_out: str) -> RepairError:
        return RepairError(f"'{self.path}', line {row.line}: {cause}. {way_out}")


def fold(text: str) -> str:
    """`text` without the differences of letter case, spacing and Unicode form that people do not see as such."""
    return " ".join(unicodedata.normalize("NFKC", text).casefold().split())


def read_table(path: str | Path, encoding: str | None = None) -> Table:
    path = Path(path)
    text = read_text(path, encoding)
    declared = re.match(r'"?sep=(.)"?\n', text, re.IGNORECASE)  # Excel's hint
    if declared:
        text = text[declared.end() - 1 :]
    with explained(f"'{path}' is not a CSV file", "Check its type and its quotation marks."):
        delimiter = declared[1] if declared else max(_DELIMITERS, key=lambda mark: _regularity(text, mark))
        rows = _split(text, delimiter)
    if not rows:
        raise RepairError(f"'{path}' has no rows. Check that it is the right file.")

    width = _usual_width(rows)
    del rows[: next((number for number, row in enumerate(rows[:10]) if _is_header(row, width)), 0)]
    while len(rows) > 1 and width > 1 and _is_title(rows[0], width):
        del rows[0]
    width = max(width, len(rows[0].cells))
    for row in rows:
        if len(row.cells) > width:
            raise RepairError(
                f"'{path}', line {row.line}, has {len(row.cells)} cells where other rows have {width}. "
                f"Put quotation marks around cells that hold {delimiter!r}."
            )
    padded = [row.cells + ("",) * (width - len(row.cells)) for row in rows]
    used = [column for column in range(width) if any(cells[column] for cells in padded)]
    kept = (Row(row.line, tuple(cells[column] for column in used)) for row, cells in zip(rows, padded, strict=True))
    return Table(path, tuple(kept), delimiter)


def _split(text: str, delimiter: str) -> list[Row]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    rows = []
    for raw in reader:
        cells = [cell.strip().strip("\ufeff\u200b") for cell in raw]
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            rows.append(Row(reader.line_num, tuple(cells)))
    return rows


def _usual_width(rows: list[Row]) -> int:
    widths = Counter(len(row.cells) for row in rows)
    return max(widths, key=lambda width: (width > 1, widths[width], width), default=0)


def _regularity(text: str, delimiter: str) -> int:
    """How many of the first rows `delimiter` cuts into the same number of cells."""
    rows = _split("\n".join(text.split("\n", 50)[:50]), delimiter)
    width = _usual_width(rows)
    return sum(len(row.cells) == width for row in rows) if width > 1 else 0


def _is_header(row: Row, width: int) -> bool:
    """Whether the row is surely the header, so that everything above it is a title."""
    names_labels = any(fold(cell) in LABEL_COLUMNS for cell in row.cells)
    return names_labels and len(row.cells) == width and not any(map(_is_data, row.cells))


def _is_data(cell: str) -> bool:
    return is_number(cell) or bool(re.search(r"\S\.[a-z]{3,4}$", cell, re.IGNORECASE))  # or a file's name


def _is_title(row: Row, width: int) -> bool:
    """A title is words that fill one cell or under half of the row. A short row of data is an error, not a title."""
    filled = [cell for cell in row.cells if cell]
    is_short = len(filled) < width / 2 or (len(filled) == 1 and len(row.cells) < width)
    return is_short and not _is_data(filled[0])


def is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(_tidy(cell).replace(",", ".")))


def read_numbers(table: Table, rows: tuple[Row, ...], columns: list[int], decimal: str | None) -> list[list[float]]:
    """The cells as numbers. One decimal mark serves the whole table; where the cells leave it open, say so."""
    decimal = decimal or _decimal_mark(table, rows, columns)
    return [[_number(table, row, column, decimal) for column in columns] for row in rows]


def _decimal_mark(table: Table, rows: tuple[Row, ...], columns: list[int]) -> str:
    doubtful = None
    for row in rows:
        for cell in (_tidy(row.cells[column]) for column in columns):
            marks = re.sub(r"[^.,]", "", cell)
            if grouped := _GROUPED.fullmatch(cell):
                if grouped[1] == "," or table.delimiter == ";":
                    doubtful = doubtful or (row, cell)
            elif marks and marks.count(marks[-1]) == 1:
                return marks[-1]
    if doubtful:
        cause = f"'{doubtful[1]}' could have a decimal mark or a thousands separator"
        raise table.error(doubtful[0], cause, "Say which with data.decimal=comma or data.decimal=point.")
    return "."


def _tidy(cell: str) -> str:
    return cell if cell.isascii() else unicodedata.normalize("NFKC", cell).replace("−", "-")


def _number(table: Table, row: Row, column: int, decimal: str) -> float:
    cell = _tidy(row.cells[column])
    if not (decimal == "." and _NUMBER.fullmatch(cell)):
        whole, mark, fraction = cell.partition(decimal)
        if re.fullmatch(r"[+-]?[1-9]\d{0,2}([.,' ’]\d{3})+", whole):
            whole = re.sub(r"[.,' ’]", "", whole)
        cell = whole + ("." if mark else "") + fraction
        if "." in whole or not _NUMBER.fullmatch(cell):
            found = f"holds '{row.cells[column]}', which is not a number" if cell else "is empty"
            way_out = f"Every feature needs a finite number, with '{decimal}' as its decimal mark."
            raise table.error(row, f"column {column + 1} {found}", way_out)
    return float(cell)
