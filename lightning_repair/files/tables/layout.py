"""Find the table among the titles, empty rows and empty columns of a file, and whether its first row is a header."""

import re
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import replace
from itertools import chain, pairwise

from ...errors import RepairError
from .numbers import FLAGS, MISSING, as_float, is_number, is_quantity
from .rows import PackedRows, TableRow
from .table import LABEL_COLUMNS, PROSE_COLUMNS, Table, fold, is_file_name

_TITLE_ROWS = 10  # the most title rows that are looked for above a header
_ROWS_TRIED = 50  # with which the first row is compared
_SENTENCE_WORDS = 3  # A cell with this many words is as likely a text as the name of a column.
_SURE_COUNT = 10  # A first row that counts up this far is a header, since no row of data does so by chance.


def trimmed(table: Table) -> Table:
    """The table without its titles and empty columns, and with rows of equal length."""
    rows = table.rows
    if not rows:
        raise RepairError(f"'{table.path}' has no rows. Check that it is the right file.")
    width = usual_width(rows.widths)
    rows = rows[_sure_header(rows, width) :]
    while len(rows) > 1 and width > 1 and _is_title(rows[0], rows[1 : _TITLE_ROWS + 1]):
        rows = rows[1:]
    if table.delimiter and _lacks_row_names(rows, table.delimiter):
        rows = PackedRows(chain([rows[0].only(range(-1, rows.lengths[0]))], rows[1:]))

    # A header with fewer cells than its rows means that delimiters in the cells have shifted the columns.
    width = min(max(width, rows[0].width), rows.lengths[0]) if table.delimiter else max(rows.widths)
    if max(rows.widths) > width:
        wide = next(row for row in rows if row.width > width)
        raise RepairError(
            f"'{table.path}', line {wide.line}, has {wide.width} cells where line {rows[0].line} has {width}. "
            f"Put quotation marks around cells that hold {table.delimiter!r}, and name every column."
        )
    used = [column for column in range(width) if any(rows.column(column))]
    is_whole = len(used) == width and set(rows.lengths) == {width}
    rows = rows if is_whole else PackedRows(row.only(used) for row in rows)
    return replace(table, rows=rows, titles=len(table.rows) - len(rows))


def usual_width(widths: Iterable[int]) -> int:
    counts = Counter(widths)
    return max(counts, key=lambda width: (width > 1, counts[width], width), default=0)


def _sure_header(rows: Sequence[TableRow], width: int) -> int:
    """The index of the row that names the label column, or 0. A lone "y" does not count, as it may be a label."""
    for number, row in enumerate(rows[:_TITLE_ROWS]):
        names = set(map(fold, row.cells))
        labels = names & set(LABEL_COLUMNS)
        if row.width >= width and labels and (labels != {"y"} or width > 2) and not any(map(_is_data, row.cells)):
            # Among rows of words, "target" or "class" may be a label too, and the rows above it data.
            is_unlike_data = all(any(map(_is_data, below.cells)) for below in rows[number + 1 : number + _TITLE_ROWS])
            if names & {"label", "labels", *PROSE_COLUMNS} or (is_unlike_data and number + 1 < len(rows)):
                return number
            return number if all(above.width < width for above in rows[:number]) else 0
        if width > 2 and row.width >= width and sum(map(_is_data, row.cells)) > width / 2:
            break
    return 0


def _is_data(cell: str) -> bool:
    return is_number(cell) or is_file_name(cell)


def _is_title(row: TableRow, below: Sequence[TableRow]) -> bool:
    """A title is words that fill one cell or under half of the row. A short row of data is an error, not a title."""
    filled = [cell for cell in row.cells if cell]
    width = max(sum(map(bool, other.cells)) for other in below)
    is_short = len(filled) < width / 2 or (len(filled) == 1 < width and row.width < usual_width(r.width for r in below))
    is_text_header = len(filled) == 1 and fold(filled[0]) in PROSE_COLUMNS
    return is_short and not _is_data(filled[0]) and not is_text_header


def _lacks_row_names(rows: PackedRows, delimiter: str) -> bool:
    """R's `write.table` starts each row with its name, and gives that column no cell in the header."""
    header = rows[0].cells
    if set(rows.widths[1:]) != {len(header) + 1} or any(map(_is_data, header)):
        return False
    names = list(rows[1:].column(0))
    if delimiter == "," and not any(map(_is_data, rows[1].cells[:2])):  # more likely a text with a comma in it
        return False
    return len(set(names)) == len(names) and all(name.isdigit() or not _is_data(name) for name in names)


def has_header(table: Table, names: Collection[str], is_data: Callable[[str], bool]) -> bool:
    """Whether the first row is a header, or an error if its cells leave that open.

    `names` are folded words that occur only in a header, and `is_data` tells the words that occur only in data.
    """
    first = table.rows[0].cells
    below = [row.cells for row in table.rows[1 : _ROWS_TRIED + 1] if row.cells != first]
    columns = [[cells[column] for cells in below] for column in range(len(first))]
    words = [column for column, cell in enumerate(first) if not _is_value(cell)]
    recurring = [column for column in words if first[column] in columns[column] or is_data(first[column])]
    if any(fold(first[column]) in names for column in words if column not in recurring):
        return True
    if not first[0] and below and all(columns[0]) and len(set(columns[0])) == len(below):  # above an index
        return True

    numbers = [column for column, cell in enumerate(first) if is_number(cell)]
    above_values = [column for column in words if columns[column] and all(map(_is_value, columns[column]))]
    way_out = "Say whether the table has a header with data.header=true or data.header=false."
    if not numbers:
        is_distinct = len(first) > 1 and bool(words) and not recurring
        is_named = above_values or any(cells and all(map(is_data, cells)) for cells in columns)
        if is_distinct and not is_named and any(len(cell.split()) >= _SENTENCE_WORDS for cell in first):
            raise table.error(table.rows[0], "this could be a header, or a text and its label", way_out)
        return bool(above_values) or is_distinct
    values = [as_float(first[column]) for column in numbers]
    is_whole = all(first[column].isdigit() for column in numbers)
    unlike = is_whole and 2 * sum(any(map(_has_fraction, columns[column])) for column in numbers) > len(numbers)
    if is_whole and _counts_up(values) and not recurring and (unlike or above_values or len(values) >= _SURE_COUNT):
        return True
    if len(above_values) >= len(numbers):
        return True
    steps = {round(after - before, 9) for before, after in pairwise(values)}
    is_scale = len(values) > 3 and (min(steps) > 0 or max(steps) < 0) and (len(steps) == 1 or unlike)
    if above_values or (not recurring and (is_scale or (is_whole and len(values) > 2 and _counts_up(values)))):
        raise table.error(table.rows[0], "this could be a header of numbers, or data", way_out)
    return False


def _is_value(cell: str) -> bool:
    return is_quantity(cell) or fold(cell) in MISSING or fold(cell) in FLAGS


def _has_fraction(cell: str) -> bool:
    return is_number(cell) and bool(re.search(r"[.,]", cell))


def _counts_up(values: Sequence[float]) -> bool:
    """Whether these are pandas' default column names. A series that was joined on at either end adds a 0."""
    runs = (values, values[:-1] if values[-1] == 0 else (), values[1:] if values[0] == 0 else ())
    return any(len(run) > 1 and list(run) == list(range(start, start + len(run))) for run in runs for start in (0, 1))
