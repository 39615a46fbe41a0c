"""CSV files as people, spreadsheets, NumPy and R save them. They are read a line at a time."""

import csv
import re
from collections.abc import Callable, Iterable, Iterator
from itertools import chain, islice
from pathlib import Path
from typing import Any

from ..opening import MAX_TEXT_BYTES, explained, text_lines
from .layout import trimmed, usual_width
from .numbers import is_number
from .rows import PackedRows, TableRow
from .table import PROSE_COLUMNS, Table, fold

_DELIMITERS = ("\t", ";", "|", ",")  # on a tie the comma loses, since it also occurs inside numbers
_LINES_TRIED = 50  # from which the delimiter is inferred


def read_delimited(path: Path, encoding: str | None) -> Table:
    start = "".join(islice(text_lines(path, encoding), _LINES_TRIED))
    if declared := re.match(r'"?sep=(.)"?\n', start, re.IGNORECASE):  # Excel's hint
        start = start[declared.end() - 1 :]
    start = re.sub(r"\A((?:#.*\n)*)# (?=[^\W\d])", r"\1", start)  # as numpy.savetxt marks a header
    head = re.findall(r".*\n|.+", start)

    def lines() -> Iterator[str]:
        return chain(head, islice(text_lines(path, encoding), _LINES_TRIED, None))

    usual_limit = csv.field_size_limit(MAX_TEXT_BYTES)
    try:
        with explained(f"'{path}' is not a CSV file", "Check its type and its quotation marks."):
            delimiter = declared[1] if declared else _delimiter(head)
            return trimmed(Table(path, _rows(lines, delimiter), delimiter))
    finally:
        csv.field_size_limit(usual_limit)


def _delimiter(head: list[str]) -> str:
    # A single column of texts is not split, whatever punctuation the texts have.
    if head and fold(head[0]).strip('"') in PROSE_COLUMNS:
        return "," if any('"' in line for line in head) else "\t"
    best = max(_DELIMITERS, key=lambda mark: _regularity(head, mark))
    words = "".join(head).strip().rpartition("\n")[2].split()
    is_spaced = 2 * sum(map(is_number, words)) >= len(words) and 2 * _regularity(head, best) < _regularity(head, " ")
    return " " if is_spaced else best


def _regularity(head: list[str], delimiter: str) -> int:
    """How many of the first rows `delimiter` cuts into the same number of cells."""
    widths = [row.width for row in _split(head, delimiter, skipinitialspace=True)]
    width = usual_width(widths)
    return widths.count(width) if width > 1 else 0


def _rows(lines: Callable[[], Iterator[str]], delimiter: str) -> PackedRows:
    """Choose the quoting rules. A stray quotation mark must not join rows, and files with tabs often quote nothing."""
    try:
        rows = PackedRows(_split(lines(), delimiter, skipinitialspace=delimiter == " ", strict=True))
    except csv.Error:
        if delimiter == "\t":
            return PackedRows(_split(lines(), delimiter, quoting=csv.QUOTE_NONE))
        rows = PackedRows(_split(lines(), delimiter, skipinitialspace=True))
        if any("\n" in cell for row in rows for cell in row.raw):
            raise
    if not any('"' in line for line in lines()):
        return rows
    if delimiter == "\t" and any("\n" in cell and "\t" in cell for row in rows for cell in row.raw):
        bare = PackedRows(_split(lines(), delimiter, quoting=csv.QUOTE_NONE))
        return bare if len(set(bare.lengths)) == 1 else rows
    is_padded = any(' "' in line for line in lines()) and any(re.match(' +"', c) for row in rows for c in row.raw)
    return PackedRows(_split(lines(), delimiter, skipinitialspace=True)) if is_padded else rows


def _split(lines: Iterable[str], delimiter: str, **dialect: Any) -> Iterator[TableRow]:
    reader = csv.reader(lines, delimiter=delimiter, **dialect)
    return (row for cells in reader if (row := TableRow.of(reader.line_num, cells)).width)
