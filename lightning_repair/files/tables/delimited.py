"""CSV files as people, spreadsheets, NumPy and R save them."""

import csv
import io
import re
from pathlib import Path
from typing import Any

from ..opening import explained, read_text
from .numbers import is_number
from .table import TEXT_COLUMNS, Table, TableRow, fold
from .trimming import trimmed, usual_width

_DELIMITERS = ("\t", ";", "|", ",")  # on a tie the comma loses, since it also occurs inside numbers
_LINES_TRIED = 50


def read_delimited(path: Path, encoding: str | None) -> Table:
    text = read_text(path, encoding)
    if declared := re.match(r'"?sep=(.)"?\n', text, re.IGNORECASE):  # Excel's hint
        text = text[declared.end() - 1 :]
    text = re.sub(r"\A((?:#.*\n)*)# (?=[^\W\d])", r"\1", text)  # as numpy.savetxt marks a header
    with explained(f"'{path}' is not a CSV file", "Check its type and its quotation marks."):
        delimiter = declared[1] if declared else _delimiter("\n".join(text.split("\n", _LINES_TRIED)[:_LINES_TRIED]))
        return trimmed(Table(path, tuple(_rows(text, delimiter)), delimiter))


def _delimiter(start: str) -> str:
    if fold(start.partition("\n")[0]).strip('"') in (
        *TEXT_COLUMNS,
        "prompt",
        "prompts",
    ):  # one column, whatever marks its texts hold
        return "," if '"' in start else "\t"
    best = max(_DELIMITERS, key=lambda mark: _regularity(start, mark))
    words = start.strip().rpartition("\n")[2].split()
    is_spaced = 2 * sum(map(is_number, words)) >= len(words) and 2 * _regularity(start, best) < _regularity(start, " ")
    return " " if is_spaced else best


def _regularity(start: str, delimiter: str) -> int:
    """How many of the first rows `delimiter` cuts into the same number of cells."""
    rows = _split(start, delimiter, skipinitialspace=True)
    width = usual_width(rows)
    return sum(row.width == width for row in rows) if width > 1 else 0


def _rows(text: str, delimiter: str) -> list[TableRow]:
    """A stray quotation mark must never swallow the rows after it. Files with tabs often quote nothing."""
    try:
        rows = _split(text, delimiter, skipinitialspace=delimiter == " ", strict=True)
    except csv.Error:
        if delimiter == "\t":
            return _split(text, delimiter, quoting=csv.QUOTE_NONE)
        rows = _split(text, delimiter, skipinitialspace=True)
        if any("\n" in cell for row in rows for cell in row.raw):
            raise
    if '"' not in text:
        return rows
    if delimiter == "\t" and any("\n" in cell and "\t" in cell for row in rows for cell in row.raw):
        bare = _split(text, delimiter, quoting=csv.QUOTE_NONE)
        return bare if len({len(row.cells) for row in bare}) == 1 else rows
    is_padded = any(re.match(r' +"', cell) for row in rows for cell in row.raw)
    return _split(text, delimiter, skipinitialspace=True) if is_padded else rows


def _split(text: str, delimiter: str, **dialect: Any) -> list[TableRow]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, **dialect)
    return [row for cells in reader if (row := TableRow.of(reader.line_num, cells)).width]
