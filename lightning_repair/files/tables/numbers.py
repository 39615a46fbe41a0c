"""Numbers as people and spreadsheets spell them."""

import math
import re
import unicodedata
from collections.abc import Sequence
from itertools import islice

import numpy as np

from .rows import NumericCell, TableRow
from .table import Table, fold

_BLOCK_CELLS = 2**13  # converted at once
MISSING = ("", "na", "n/a", "#n/a", "nan", "null", "none", "<na>", "?", "-")
_NUMBER = re.compile(r"[+-]?(\d+(\.\d*)?|\.\d+)(e[+-]?\d+)?", re.IGNORECASE)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([.,])\d{3}")  # 1,234 and 1.234 each have two readings
_THOUSANDS = r"[+-]?[1-9]\d{0,2}([.,' ’]\d{3})+"
_QUANTITY = re.compile(rf"[^\w\s]?\s?({_THOUSANDS}|[+-]?\d+)([.,]\d+)?( ?[^\w\s]{{1,2}}| \D{{1,4}})?")  # $5, 5%, 5 kg
# As Python, R and Excel in its commonest languages write them.
_TRUE = ("true", "wahr", "vrai", "verdadero", "verdadeiro", "vero", "waar")
_FALSE = ("false", "falsch", "faux", "falso", "onwaar")
TRUTHS = dict.fromkeys(_TRUE, 1) | dict.fromkeys(_FALSE, 0)
FLAGS = TRUTHS | {"yes": 1, "no": 0}


def is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(_tidy(cell).replace(",", ".")))


def is_quantity(cell: str) -> bool:
    """Whether the cell is meant as a number, though it may have thousands separators or a unit."""
    return is_number(cell) or bool(_QUANTITY.fullmatch(_tidy(cell)))


def as_float(cell: str) -> float:
    """A simple number's value, or NaN. This is for telling what a column is; `read_numbers` reads the data."""
    return float(_tidy(cell).replace(",", ".")) if is_number(cell) else math.nan


def read_numbers(
    table: Table,
    rows: Sequence[TableRow],
    columns: Sequence[int],
    decimal: str | None,
    *,
    may_be_missing: bool = False,
    exact: bool = True,
) -> np.ndarray:
    """The cells as float32 if that holds them exactly or `exact` is off, and else as float64.

    The columns have one decimal mark. It is an error if neither `decimal` nor the cells show which.
    """
    decimal = decimal or _decimal_mark(table, rows, columns)

    def numbers(row: TableRow) -> list[float]:
        return _fast_numbers(row, columns, decimal) or [
            math.nan if may_be_missing and fold(row.cells[column]) in MISSING else _number(table, row, column, decimal)
            for column in columns
        ]

    values: np.ndarray = np.empty((len(rows), len(columns)), np.float32)
    remaining, step = map(numbers, rows), 1 + _BLOCK_CELLS // len(columns)
    for start in range(0, len(rows), step):
        block = np.array(list(islice(remaining, step)), dtype=np.float64)
        with np.errstate(over="ignore"):
            if exact and values.dtype == np.float32 and (block.astype(np.float32) != block).any():
                done, values = values[:start].copy(), np.empty(values.shape)
                values[:start] = done
            values[start : start + step] = block
    return values


def _fast_numbers(row: TableRow, columns: Sequence[int], decimal: str) -> list[float] | None:
    """The fast path: the row's numbers if `float` reads them all, and else None."""
    cells = [row.cells[column] for column in columns]
    if decimal != "." or "_" in "".join(cells):
        return None
    try:
        values = list(map(float, cells))
    except ValueError:
        return None
    return values if math.isfinite(sum(values)) else None


def _decimal_mark(table: Table, rows: Sequence[TableRow], columns: Sequence[int]) -> str:
    """The mark of the first number that has only one reading. If there is none, `1.234` usually has a point."""
    ambiguous: dict[str, tuple[TableRow, str]] = {}  # the first such number with each mark
    for row in rows:
        cells = [row.cells[column] for column in columns]
        for cell in () if "".join(cells).isdigit() else cells:
            if cell.isdigit() or isinstance(cell, NumericCell):
                continue
            marks = re.sub(r"[^.,]", "", cell := _tidy(cell))
            if grouped := _GROUPED.fullmatch(cell):
                ambiguous.setdefault(grouped[1], (row, cell))
            elif marks and marks.count(marks[-1]) == 1:
                return marks[-1]
    with_commas = (cell for row in rows for cell in row.cells if "," in cell and is_number(cell))
    if ambiguous and ("," in ambiguous or table.delimiter == ";" or any(with_commas)):
        row, cell = ambiguous.get(",") or ambiguous["."]
        cause = f"'{cell}' could have a decimal mark or a thousands separator"
        raise table.error(row, cause, "Say which with data.decimal=comma or data.decimal=point.")
    return "."


def _tidy(cell: str) -> str:
    return cell if cell.isascii() else unicodedata.normalize("NFKC", cell).replace("−", "-")


def _number(table: Table, row: TableRow, column: int, decimal: str) -> float:
    given = row.cells[column]
    if (flag := FLAGS.get(given.lower())) is not None:
        return flag
    whole, mark, fraction = _tidy(given).partition("." if isinstance(given, NumericCell) else decimal)
    if re.fullmatch(_THOUSANDS, whole):
        whole = re.sub(r"[.,' ’]", "", whole)
    cell = whole + ("." if mark else "") + fraction
    if "." in whole or not _NUMBER.fullmatch(cell):
        found = f"holds '{given}', which is not a number" if cell else "is empty"
        way_out = (
            f"Give every row a finite number with '{decimal}' as its decimal mark, "
            "or leave the column out with data.ignore_columns=."
        )
        raise table.error(row, f"column {column + 1} {found}", way_out)
    return float(cell)
