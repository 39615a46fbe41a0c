"""A CSV file with a row of features and a label for each input."""

from collections.abc import Sequence
from dataclasses import replace

import torch

from ..errors import RepairError
from .classes import Classes
from .examples import Examples
from .tables import LABEL_COLUMNS, Table, fold, is_number, read_numbers

_NAME_COLUMNS = ("", "id", "unnamed: 0")  # an identifier, or the index that pandas writes


def read_features(table: Table, classes: Classes, *, label_name: str | None, decimal: str | None) -> Examples:
    """Without a header, the label is the last column."""
    first = table.rows[0]
    label = table.column(*([label_name] if label_name else LABEL_COLUMNS))
    has_header = label is not None or not any(is_number(cell) for cell in first.cells)
    if label is None and (has_header or label_name):
        raise table.error(
            first,
            f"no column is called '{label_name or 'label'}' (there are {', '.join(first.cells[-8:])})",
            "Name the column of labels with data.label_column=.",
        )
    if not label_name and label is not None and fold(first.cells[label]) == "y" and table.column("x") is not None:
        raise table.error(first, "'y' could be a label or a coordinate", "Name the labels with data.label_column=.")
    label = len(first.cells) - 1 if label is None else label
    rows = tuple(row for row in table.rows if not (has_header and row.cells == first.cells))
    naming = [column for column, cell in enumerate(first.cells) if has_header and fold(cell) in _NAME_COLUMNS]
    columns = [column for column in range(len(first.cells)) if column != label and column not in naming]
    if has_header:  # a column with no number in it is a remark
        columns = [column for column in columns if len(rows) < 2 or any(_has_digit(row.cells[column]) for row in rows)]
    if not rows or not columns:
        raise RepairError(f"'{table.path}' has no rows of features and a label. Check that it is the right file.")

    values = torch.tensor(read_numbers(table, rows, columns, decimal), dtype=torch.float64)
    labels = torch.tensor([classes.index(row.cells[label], f"'{table.path}', line {row.line}") for row in rows])
    names = [row.cells[naming[-1]] if naming else f"{table.path.name}, line {row.line}" for row in rows]
    features = [fold(first.cells[column]) for column in columns] if has_header else []
    return Examples(table.path, "points", values[:, None], labels, names, features=features)


def _has_digit(cell: str) -> bool:
    return any(letter.isdigit() for letter in cell)


def in_order(examples: Examples, features: Sequence[str]) -> Examples:
    """The table with its columns in the order of another table's header."""
    if not features or not examples.features or list(features) == list(examples.features):
        return examples
    if sorted(features) != sorted(examples.features) or len(set(features)) < len(features):
        odd = sorted(set(features) ^ set(examples.features))
        raise RepairError(
            f"'{examples.source}' does not have the same features as the failures ({', '.join(odd[:5])} differ). "
            "Give every table the same columns."
        )
    order = [examples.features.index(name) for name in features]
    return replace(examples, corners=examples.corners[..., order], features=features)
