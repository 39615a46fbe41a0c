"""Find the table among the titles, empty rows and empty columns of a file, and whether its first row is a header."""

import re
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import replace
from itertools import chain, pairwise

from ...errors import RepairError
from .numbers import FLAGS, MISSING, as_float, is_number, is_quantity
from .rows import PackedRows, TableRow
from .table import LABEL_COLUMNS, Table, fold, is_file_name

_TITLE_ROWS = 10  # the most title rows that are looked for above a header
_ROWS_TRIED = 50  # with which the first row is compared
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
    if table.delimiter and _lacks_row_names(rows):
        rows = PackedRows(chain([rows[0].only(range(-1, rows.lengths[0]))], rows[1:]))

    width = max(width, rows[0].width) if table.delimiter else max(rows.widths)
    if max(rows.widths) > width:
        wide = next(row for row in rows if row.width > width)
        raise RepairError(
            f"'{table.path}', line {wide.line}, has {wide.width} cells where other rows have {width}. "
            f"Put quotation marks around cells that hold {table.delimiter!r}."
        )
    used = [column for column in range(width) if any(rows.column(column))]
    is_whole = len(used) == width and set(rows.lengths) == {width}
    return replace(table, rows=rows if is_whole else PackedRows(row.only(used) for row in rows))


def usual_width(widths: Iterable[int]) -> int:
    counts = Counter(widths)
    return max(counts, key=lambda width: (width > 1, counts[width], width), default=0)


def _sure_header(rows: Sequence[TableRow], width: int) -> int:
    """The index of the row that names the label column, or 0. A lone "y" does not count, as it may be a label."""
    for number, row in enumerate(rows[:_TITLE_ROWS]):
        names = {fold(cell) for cell in row.cells} & set(LABEL_COLUMNS)
        if row.width >= width and names and (names != {"y"} or width > 2) and not any(map(_is_data, row.cells)):
            return number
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
    return is_short and not _is_data(filled[0])


def _lacks_row_names(rows: PackedRows) -> bool:
    """R's `write.table` starts each row with its name, and gives that column no cell in the header."""
    header = rows[0].cells
    if set(rows.widths[1:]) != {len(header) + 1} or any(map(_is_data, header)):
        return False
    names = list(rows[1:].column(0))
    return len(set(names)) == len(names) and all(name.isdigit() or not _is_data(name) for name in names)


def has_header(table: Table, names: Collection[str], is_data: Callable[[str], bool]) -> bool:
    """Whether the first row is a header. Only a header has the folded `names`, and only data a cell that `is_data`."""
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
    naming = [column for column in words if columns[column] and all(map(_is_value, columns[column]))]
    if not numbers:
        return bool(naming) or (len(first) > 1 and bool(words) and not recurring)
    values = [as_float(first[column]) for column in numbers]
    is_whole = all(first[column].isdigit() for column in numbers)
    unlike = is_whole and 2 * sum(any(map(_has_fraction, columns[column])) for column in numbers) > len(numbers)
    if is_whole and _counts_up(values) and not recurring and (unlike or naming or len(values) >= _SURE_COUNT):
        return True
    if len(naming) >= len(numbers):
        return True
    steps = {round(after - before, 9) for before, after in pairwise(values)}
    is_scale = len(values) > 3 and (min(steps) > 0 or max(steps) < 0) and (len(steps) == 1 or unlike)
    if naming or (not recurring and (is_scale or (is_whole and len(values) > 2 and _counts_up(values)))):
        way_out = "Say whether the table has a header with data.header=true or data.header=false."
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
