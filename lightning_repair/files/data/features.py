"""Read a table of features: find which columns go into the model, and in what order."""

import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise

import torch

from ...errors import RepairError
from ..classes import as_index
from ..tables.columns import TableColumns, is_prediction, key_of, numbering, shortlist
from ..tables.numbers import as_float, is_number, read_numbers
from .examples import Examples
from .labels import Labelling, LabelReader

_IDENTIFIER = re.compile(r"(?i:(.*[\W_])?(id|no|nr|number|key)\W?|x|n|#|obs|case|sample|record)|.*[a-z]I[Dd]")
_FOREIGN_KEY = re.compile(r"(?i:.*[\W_]id)|.*[a-z]I[Dd]")  # such as user_id, whose values may repeat
_LEAST_COUNTING_ROWS = 4  # A column needs this many rows to be taken for a row number.
_SAY_WHICH = "List the features with data.features=[...], or the others with data.ignore_columns=[...]."


@dataclass(frozen=True)
class ExpectedFeatures:
    """What is known of the model's features before a table is read."""

    outputs: Callable[[int], int | None]
    """How many outputs the model gives for this many features; None if it does not take so many."""
    count: int | None = None
    names: Sequence[str] = ()
    source: str = ""
    """Where the names are from."""
    is_binding: bool = False
    """Whether their order is the model's. Another table's order only has to agree."""
    needs_float64: bool = True
    """Whether the values are scaled first, or go into a model of another type than float32."""


def read_features(
    columns: TableColumns, expected: ExpectedFeatures, labels: LabelReader | None
) -> tuple[Examples, str | None]:
    """The examples in a table of features, and a note if they rest on a guess. Without `labels`, none are read."""
    known = _known_features(columns, expected)
    chosen = _label_columns(columns, expected, known, needed=labels is not None)
    features, note = (known, None) if known else _features(columns, expected, chosen)
    if both := [column for column in chosen if column in features]:
        raise columns.error(f"'{columns.name(both[0])}' is named as a feature and as the label", _SAY_WHICH)
    names = [columns.name(column) for column in features] if columns.header else []
    check_order(str(columns.table.path), [columns.name(column) for column in sorted(features) if names], expected)

    mark = columns.options.decimal_mark
    values = torch.from_numpy(read_numbers(columns.table, columns.rows, features, mark, exact=expected.needs_float64))
    unused = sorted(set(range(len(columns.rows[0].cells))) - {*features, *chosen})
    examples = Examples(columns.table.path, "points", values[:, None], None, columns.row_names(), features=names)
    order = f"features in this order: {columns.listed(features)}" if names else f"no header; {len(features):,} features"
    labelling = labels.from_columns(columns, chosen) if labels else Labelling()
    return labelling.on(examples).with_facts(order, f"left out: {columns.listed(unused)}" if unused else None), note


def check_order(source: str, names: Sequence[str], expected: ExpectedFeatures) -> None:
    """Refuse features whose order differs between files, if the model does not say which order is right."""
    keys, wanted = list(map(key_of, names)), list(map(key_of, expected.names))
    if expected.is_binding or not names:
        return
    if keys != wanted and sorted(keys) == sorted(wanted):
        raise RepairError(
            f"'{source}' has its features in another order ({shortlist(names)}) than {expected.source} "
            f"({shortlist(expected.names)}). Give the model's order with data.features=[...], or name the table "
            "that has it with data.features=FILE."
        )
    if (numbers := numbering(names)) and numbers != sorted(numbers):
        raise RepairError(
            f"'{source}' has numbered features out of order ({shortlist(names)}). "
            "Give the model's order with data.features=[...], or this one with data.features=FILE."
        )


def _known_features(columns: TableColumns, expected: ExpectedFeatures) -> list[int]:
    """The columns with the expected names, in the expected order. It is empty if columns are matched by position."""
    if not expected.names:
        return []
    if columns.header is None:
        positions = [column for column in map(columns.find, expected.names) if column is not None]
        return positions if columns.options.features and len(positions) == len(expected.names) else []
    by_key: dict[str, list[int]] = {}
    for column, cell in enumerate(columns.header.cells):
        by_key.setdefault(key_of(cell), []).append(column)
    found = [by_key[key].pop(0) if by_key.get(key) else None for key in map(key_of, expected.names)]
    missing = [name for name, column in zip(expected.names, found, strict=True) if column is None]
    if twice := [name for name in expected.names if by_key.get(key_of(name))]:
        raise columns.error(f"two columns are called '{twice[0]}'", "Rename one.")
    if len(missing) == len(found) and not columns.options.features:
        own = [columns.name(column) for column in columns.content[1:-1]]
        if numbering(own) or numbering(expected.names):  # one side has no real names
            return []
    if missing:
        cause = f"it lacks {shortlist(missing)}, of the features that {expected.source} has"
        raise columns.error(cause, f"Its columns are {columns.listed(columns.content)}: rename them to match.")
    return [column for column in found if column is not None]


def _label_columns(
    columns: TableColumns, expected: ExpectedFeatures, known: Sequence[int], *, needed: bool
) -> list[int]:
    free = [column for column in columns.content if column not in known]
    names = [columns.name(column) for column in free]
    is_unnamed = columns.header is None or bool(numbering(names)) or all(name.isdigit() for name in names)
    if not needed:
        lacks_named = any(columns.find(name) is None for name in columns.options.label_column or ())
        if known or lacks_named or (expected.outputs(len(free)) and not columns.called(["label", "target"], free)):
            return []
    if chosen := columns.named_labels(known, None if known else expected.outputs):
        return chosen
    if known and len(free) == 1 and is_unnamed:
        return free
    if is_unnamed and not known:
        return [_label_at_an_end(columns, expected)]
    if needed:
        raise columns.no_labels()
    return []


def _label_at_an_end(columns: TableColumns, expected: ExpectedFeatures) -> int:
    """The label column of a table with no names: the first or the last, whichever could hold classes."""
    free = columns.content
    if len(free) > 2 and expected.outputs(len(free) - 2) and not expected.outputs(len(free) - 1):
        free = free[1:] if _counts_rows(columns, free[0]) else free
    outputs = expected.outputs(len(free) - 1)
    if outputs is None:
        if expected.outputs(len(free)):
            raise columns.error(f"all its {len(free)} columns are features", "Add a column of labels.")
        return free[-1]  # The caller goes on to refuse the number of features.
    if columns.options.tolerance:
        raise columns.error("the target could be in any column", "Say which with data.label_column=first or last.")
    first, last = (_could_be_classes(columns, column, outputs) for column in (free[0], free[-1]))
    if first and last and len(set(columns.cells(free[-1]))) > 1:
        # Columns of zeros at the start are more likely an image's border.
        first = any(as_float(cell) != 0 for column in free[:2] for cell in columns.rows.column(column))
    if first and last:
        way_out = "Say which with data.label_column=first or data.label_column=last."
        raise columns.error("with no column names, the labels could be the first column or the last", way_out)
    return free[0] if first else free[-1]


def _could_be_classes(columns: TableColumns, column: int, outputs: int) -> bool:
    """Whether a column could hold labels. Labels from 1, or -1 and 1, count too, and get their own error later."""
    cells, usual = partial(columns.rows.column, column), range(-1, max(outputs, 2) + 1)
    if not any(map(is_number, cells())):
        return columns.is_flag(column) or any(map(columns.classes.knows, cells())) or not columns.are_distinct(column)
    return all(not is_number(cell) or as_float(cell) in usual or columns.classes.has(cell) for cell in cells())


def _features(columns: TableColumns, expected: ExpectedFeatures, labels: Sequence[int]) -> tuple[list[int], str | None]:
    """The only choice of columns that the model accepts, with or without flags, identifiers and old predictions.

    The note names the columns that were kept or left out only because the number of features then fits.
    """
    free = [column for column in columns.content if column not in labels]
    flags = {column for column in free if not columns.is_numeric(column) and columns.is_flag(column)}
    words = [column for column in free if not columns.is_numeric(column) and column not in flags]
    usable = [column for column in free if column not in words]
    identifiers = {column for column in usable if _is_identifier(columns, column)}
    predictions = {column for column in usable if is_prediction(columns, column)}
    extras = identifiers | predictions
    left_out: list[set[int]] = [set(), extras, identifiers, predictions, flags, extras | flags]
    choices = dict.fromkeys(tuple(column for column in usable if column not in out) for out in left_out)
    fitting = [choice for choice in choices if choice and expected.outputs(len(choice))]
    if not fitting:
        takes = f"takes {expected.count}" if expected.count else "does not run on so many (see model.input_shape)"
        textual = f" These hold no numbers: {columns.listed(words)}." if words else ""
        cause = f"it has {len(usable)} features ({columns.listed(usable)}), and the model {takes}"
        raise columns.error(cause, f"{_SAY_WHICH}{textual}")

    kept = fitting[0]
    ambiguous = sorted({column for choice in fitting[1:] for column in set(choice) ^ set(kept)})
    dropped = [column for column in free if column not in kept and column not in extras]
    if dropped and (suspects := [c for c in kept if c in extras or (c == 0 and _rises(columns, c))]):
        ambiguous += [*suspects, *dropped]  # Swapping these would give the same number of features.
    keys = [column for column in kept if _FOREIGN_KEY.fullmatch(columns.name(column))]
    guessed = [column for column in usable if column not in kept and column not in identifiers]
    surely_outputs = predictions if any(map(columns.is_predicted, free)) else ()
    if keys and (possible_features := [column for column in guessed if column not in surely_outputs]):
        ambiguous += [*keys, *possible_features]
    if ambiguous := list(dict.fromkeys(ambiguous)):
        raise columns.error(f"it is not clear which of {columns.listed(ambiguous)} are features", _SAY_WHICH)
    if not (noted := guessed or [column for column in kept if column in keys or column in predictions]):
        return list(kept), None
    return list(kept), (
        f"The model takes {len(kept):,} features, so those of '{columns.table.path.name}' were taken to "
        f"{'exclude' if guessed else 'include'} {columns.listed(noted)}. If that is wrong, give data.features=[...]."
    )


def _is_identifier(columns: TableColumns, column: int) -> bool:
    is_so_called = columns.header is not None and _IDENTIFIER.fullmatch(columns.name(column))
    return columns.are_distinct(column) if is_so_called else column == 0 and _counts_rows(columns, column)


def _counts_rows(columns: TableColumns, column: int) -> bool:
    """Whether the column numbers the rows, from 0 or from 1."""
    return as_index(columns.rows[0].cells[column]) in (0, 1) and _rises(columns, column, most=1)


def _rises(columns: TableColumns, column: int, most: float = math.inf) -> bool:
    """Whether the column's whole numbers rise from each row to the next, by at most `most`."""
    pairs = pairwise(map(as_float, columns.rows.column(column)))
    return len(columns.rows) >= _LEAST_COUNTING_ROWS and all(a.is_integer() and 0 < b - a <= most for a, b in pairs)
