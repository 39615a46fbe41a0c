"""Find the table among the titles, empty rows and empty columns of a CSV file or a worksheet."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

from ...errors import RepairError
from .numbers import is_number
from .table import LABEL_COLUMNS, Table, TableRow, fold, is_file_name

_TITLE_ROWS = 10  # the most that are looked for above a header


def trimmed(table: Table) -> Table:
    rows = [row for row in table.rows if row.width]
    if not rows:
        raise RepairError(f"'{table.path}' has no rows. Check that it is the right file.")
    width = usual_width(rows)
    del rows[: _sure_header(rows, width)]
    while len(rows) > 1 and width > 1 and _is_title(rows[0], rows[1:]):
        del rows[0]
    if table.delimiter and _lacks_row_names(rows):
        rows[0] = rows[0].only(range(-1, len(rows[0].cells)))

    width = max(width, rows[0].width) if table.delimiter else max(row.width for row in rows)
    if wide := next((row for row in rows if row.width > width), None):
        raise RepairError(
            f"'{table.path}', line {wide.line}, has {wide.width} cells where other rows have {width}. "
            f"Put quotation marks around cells that hold {table.delimiter!r}."
        )
    used = [column for column in range(width) if any(column < len(row.cells) and row.cells[column] for row in rows)]
    is_whole = len(used) == width
    return replace(table, rows=tuple(row if is_whole and len(row.cells) == width else row.only(used) for row in rows))


def usual_width(rows: Sequence[TableRow]) -> int:
    widths = Counter(row.width for row in rows)
    return max(widths, key=lambda width: (width > 1, widths[width], width), default=0)


def _sure_header(rows: Sequence[TableRow], width: int) -> int:
    """The row that names the labels, above which all is title. A lone "y" is as often a label as a name."""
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
    width = max(sum(map(bool, other.cells)) for other in below[:_TITLE_ROWS])
    is_short = len(filled) < width / 2 or (len(filled) == 1 < width and row.width < usual_width(below[:_TITLE_ROWS]))
    return is_short and not _is_data(filled[0])


def _lacks_row_names(rows: Sequence[TableRow]) -> bool:
    """R's `write.table` starts each row with its name, and gives that column no cell in the header."""
    header, names = rows[0], [row.cells[0] for row in rows[1:]]
    return (
        bool(names)
        and not any(map(_is_data, header.cells))
        and all(row.width == len(header.cells) + 1 for row in rows[1:])
        and len(set(names)) == len(names)
        and all(name.isdigit() or not _is_data(name) for name in names)
    )
