"""The rows of a table, packed by column so that they take little more memory than the file does.

A Python string for each cell would take ten to thirty times as much.
"""

import copy
from array import array
from bisect import bisect_right
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, islice, zip_longest
from typing import Any, NamedTuple

_BLOCK_CELLS, _LEAST_BLOCK_ROWS = 2**13, 64  # the size of the blocks in which rows are packed and unpacked


class NumericCell(str):
    """A cell that its file stores as a number, so that no decimal mark is in question."""

    __slots__ = ()


class TableRow(NamedTuple):
    """One row, with its line number in the file."""

    line: int
    cells: tuple[str, ...]
    raw: tuple[str, ...]
    """The cells with the spaces around them."""

    @classmethod
    def of(cls, line: int, values: Iterable[str]) -> "TableRow":
        raw = tuple(values)
        cells = raw if _has_no_spaces("".join(raw)) else tuple(map(_stripped, raw))
        return cls(line, cells, raw)

    @property
    def width(self) -> int:
        """The number of cells up to the last one that is not empty."""
        if self.cells and self.cells[-1]:
            return len(self.cells)
        return next((size for size in range(len(self.cells), 0, -1) if self.cells[size - 1]), 0)

    def only(self, columns: Iterable[int]) -> "TableRow":
        """A row of these cells. Any beyond the row's end are empty."""
        return TableRow.of(self.line, (self.raw[column] if 0 <= column < len(self.raw) else "" for column in columns))


class PackedRows(Sequence[TableRow]):
    """A sequence of rows that also gives each column cheaply. `rows[n:]` is a view, and any other slice a list."""

    def __init__(self, rows: Iterable[TableRow]) -> None:
        self._lines, self._lengths, self._widths = array("I"), array("I"), array("I")
        self._blocks: list[list[str | tuple[str, ...]]] = []
        self._starts: list[int] = []
        self._skipped, rows = 0, iter(rows)
        for first in rows:
            block = [first, *islice(rows, max(_LEAST_BLOCK_ROWS, _BLOCK_CELLS // max(1, len(first.raw))) - 1)]
            self._starts.append(len(self._lines))
            self._lines.extend(row.line for row in block)
            self._lengths.extend(len(row.raw) for row in block)
            self._widths.extend(row.width for row in block)
            self._blocks.append([_packed(cells) for cells in zip_longest(*(row.raw for row in block), fillvalue="")])
        self._starts.append(len(self._lines))

    def __len__(self) -> int:
        return len(self._lines) - self._skipped

    def __getitem__(self, index: Any) -> Any:
        chosen = range(len(self))[index]
        if isinstance(chosen, int):
            return next(iter(self[chosen:]))
        view = copy.copy(self)
        view._skipped += chosen.start
        return view if index.stop is None else list(islice(view, len(chosen)))

    def __iter__(self) -> Iterator[TableRow]:
        for block, start, skipped in self._remaining():
            padded = islice(zip(*map(_unpacked, block), strict=True), skipped, None)
            for number, raw in enumerate(padded, start + skipped):
                yield TableRow.of(self._lines[number], raw[: self._lengths[number]])

    @property
    def lines(self) -> Sequence[int]:
        return self._lines[self._skipped :]

    @property
    def lengths(self) -> Sequence[int]:
        return self._lengths[self._skipped :]

    @property
    def widths(self) -> Sequence[int]:
        return self._widths[self._skipped :]

    def column(self, column: int) -> Iterator[str]:
        """One cell of each row, without the spaces around it. It may skip rows that end before that column."""
        blocks = (_unpacked(block[column])[skipped:] for block, _, skipped in self._remaining() if column < len(block))
        return chain.from_iterable(c if _has_no_spaces("".join(c)) else map(_stripped, c) for c in blocks)

    def _remaining(self) -> Iterator[tuple[list[str | tuple[str, ...]], int, int]]:
        """Each block of this view, the number of its first row, and how many of its rows come before the view."""
        for number in range(bisect_right(self._starts, self._skipped) - 1, len(self._blocks)):
            yield self._blocks[number], self._starts[number], max(0, self._skipped - self._starts[number])


def _packed(cells: tuple[str, ...]) -> str | tuple[str, ...]:
    text = "\0".join(cells)
    return text if text.count("\0") < len(cells) and NumericCell not in set(map(type, cells)) else cells


def _unpacked(cells: str | tuple[str, ...]) -> Sequence[str]:
    return cells.split("\0") if isinstance(cells, str) else cells


def _has_no_spaces(text: str) -> bool:
    return text.isprintable() and " " not in text


def _stripped(cell: str) -> str:
    return cell if isinstance(cell, NumericCell) else cell.strip().strip("\ufeff\u200b")
