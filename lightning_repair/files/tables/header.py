"""Whether the first row of a table names its columns."""

import re
from collections.abc import Callable, Collection, Sequence
from itertools import pairwise

from .numbers import FLAGS, MISSING, as_float, is_number, is_quantity
from .table import Table, fold

_ROWS_TRIED = 50
_SURE_COUNT = 10  # no row of data counts up this far by chance


def has_header(table: Table, names: Collection[str], is_data: Callable[[str], bool]) -> bool:
    """`names` are folded names that only a header would hold, and `is_data` knows words that only data would."""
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
    """As pandas numbers columns. A series that is joined on at either end is one more column 0."""
    runs = (values, values[:-1] if values[-1] == 0 else (), values[1:] if values[0] == 0 else ())
    return any(len(run) > 1 and list(run) == list(range(start, start + len(run))) for run in runs for start in (0, 1))
