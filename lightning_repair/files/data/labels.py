"""Parse a file's labels as classes, multilabel targets or regression values."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...errors import RepairError
from ..classes import Classes, as_index
from ..opening import MAX_ARRAY_BYTES, check_size
from ..tables.columns import TableColumns
from ..tables.numbers import TRUTHS, as_float, is_number, read_numbers
from .examples import Examples, Meaning
from .options import DataOptions

_FOR_REGRESSION = "For regression, give the largest error that counts as right with data.tolerance=."


class Labelling(NamedTuple):
    """Parsed labels, their meaning, and a phrase that says where they were found."""

    labels: Tensor | None = None
    meaning: Meaning = "classes"
    fact: str | None = None

    def on(self, examples: Examples) -> Examples:
        return replace(examples, labels=self.labels, meaning=self.meaning).with_facts(self.fact)


@dataclass(frozen=True)
class LabelReader:
    """Parses labels from table columns, words or arrays."""

    classes: Classes
    task: str = "auto"
    """The value of `data.task`."""

    @classmethod
    def of(cls, classes: Classes, options: DataOptions, own_task: str | None = None) -> "LabelReader":
        """`own_task` is the task that the model's file names."""
        task = "regression" if options.tolerance else options.task
        task = own_task if task == "auto" and own_task in ("multilabel", "regression") else task
        if task == "regression" and not options.tolerance:
            raise RepairError("This is a regression. Give the largest error that counts as right, data.tolerance=.")
        return cls(classes, task)

    def from_columns(self, columns: TableColumns, chosen: Sequence[int]) -> Labelling:
        table, names = columns.table, [columns.name(column) for column in chosen]
        where = f"'{table.path}'"
        if len(chosen) > 1 and all(map(self.classes.knows, names)):
            chosen = sorted(chosen, key=lambda column: self.classes.index(columns.name(column), where))
        if len(chosen) > 1 or self.task == "regression":
            values = read_numbers(table, columns.rows, chosen, columns.options.decimal_mark, may_be_missing=True)
            found = self.from_array(values, where)
        else:
            found = self.from_words(columns.cells(chosen[0]), columns.locations(where))
        return found._replace(fact=f"label column{'s' * (len(chosen) > 1)}: {columns.listed(chosen)}")

    def from_words(self, words: Sequence[str], origins: Sequence[str]) -> Labelling:
        """Parse one cell or folder name for each input. `origins` says where each is, for errors."""
        if self.task == "regression":
            if odd := [number for number, word in enumerate(words) if not is_number(word)]:
                raise RepairError(f"{origins[odd[0]]}: '{words[odd[0]]}' is no value for a regression. Give a number.")
            return self.from_array(np.array([as_float(word) for word in words]), origins[0])
        are_lists = all(word.startswith(("[", "(")) and not self.classes.knows(word) for word in words)
        if self.task != "multilabel" and not are_lists:
            indices: dict[str, int] = {}
            for number, word in enumerate(words):
                if word not in indices:
                    indices[word] = self._class(word, origins[number])
            return Labelling(torch.tensor([indices[word] for word in words]))
        lists = [self._items(word) for word in words]
        if len({len(items) for items in lists}) == 1 and len(lists[0]) > 1:
            rows = np.array([[TRUTHS.get(item.lower(), as_float(item)) for item in items] for items in lists])
            if np.isin(rows, (0, 1)).all():
                return self.from_array(rows, origins[0])
        tags = [[self.classes.index(item, at) for item in items] for items, at in zip(lists, origins, strict=True)]
        width = 1 + max(max(own, default=0) for own in tags)
        check_size(f"{origins[0]}: a label for each of {width:,} classes", 8 * width * len(tags), MAX_ARRAY_BYTES)
        targets = torch.zeros(len(tags), width, dtype=torch.long)
        for row, own in zip(targets, tags, strict=True):
            row[own] = 1
        return Labelling(targets, "tags")

    def from_array(self, labels: np.ndarray, where: str) -> Labelling:
        labels = np.atleast_1d(labels)
        labels = labels[:, 0] if labels.ndim == 2 and labels.shape[1] == 1 else labels
        if labels.ndim == 1 and labels.dtype.kind in "US":
            words = [word.decode(errors="replace") if isinstance(word, bytes) else word for word in labels.tolist()]
            return self.from_words([word.strip() for word in words], [where] * len(words))
        if labels.dtype.kind in "biuf" and self.task == "regression":
            return Labelling(_known(labels.reshape(len(labels), -1).astype(np.float64), where), "regression")
        if labels.dtype.kind in "biuf" and labels.ndim == 1 and labels.size:
            words = [str(value) for value in labels.tolist()]
            if all(as_index(word) is not None or self.classes.has(word) for word in set(words) - {"True", "False"}):
                return self.from_words(words, [where] * len(words))
        if labels.dtype.kind in "biuf" and labels.ndim == 2:
            rows = labels.astype(np.float64)
            if np.isin(rows, (0, 1)).all() and (rows.sum(1) == 1).all() and self.task != "multilabel":
                return Labelling(torch.from_numpy(rows).long(), "one-hot")
            if (np.isin(rows, (0, 1)) | np.isnan(rows)).all() and self.task in ("auto", "multilabel"):
                return Labelling(_known(rows, where).nan_to_num(-1).long(), "multilabel")
        raise RepairError(
            f"The labels in {where} (shape {labels.shape}) are not classes. Give each input a whole number from 0, "
            f"a name from classes= or a row of zeros and ones. {_FOR_REGRESSION}"
        )

    def could_be_class(self, word: str) -> bool:
        return is_number(word) or self.classes.has(word)

    def _class(self, word: str, origin: str) -> int:
        if not word:
            raise RepairError(f"{origin}: the label is empty. Fill it in, or remove the row.")
        if not self.classes.has(word):
            if is_number(word) and not as_float(word).is_integer():
                raise RepairError(f"{origin}: the label '{word}' is not a class. {_FOR_REGRESSION}")
            if len(items := self._items(word)) > 1 and all(map(self.classes.knows, items)):
                raise RepairError(f"{origin}: '{word}' names several classes. If all apply, add data.task=multilabel.")
        return self.classes.index(word, origin)

    def _items(self, word: str) -> list[str]:
        """The classes in a cell such as `cat;dog`, `cat dog` or `['cat', 'dog']`."""
        if self.classes.has(word):
            return [word]
        items = [item.strip(" '\"") for item in re.split(r"[;|,]", word.strip("[]()"))]
        spaced = (name for item in items for name in ([item] if self.classes.has(item) else item.split()))
        return [item for name in spaced if (item := name.strip("'\""))]


def fitted(examples: Examples, outputs: int, *, task: str, ends_in_sigmoid: bool) -> Examples:
    """Check the labels against the model's number of outputs, and resolve one-hot rows and lists of classes."""
    labels, source = examples.labels, examples.source
    if labels is None:
        return examples
    if (task == "binary" and outputs > 2) or (outputs == 1 and examples.meaning == "tags"):
        raise RepairError(f"data.task={task} does not fit a model with {outputs} outputs. Leave it out.")
    if examples.meaning in ("tags", "choices") and labels.shape[1] <= outputs:
        labels = torch.nn.functional.pad(labels, (0, outputs - labels.shape[1]))
        return replace(examples, labels=labels, meaning="multilabel" if examples.meaning == "tags" else "classes")
    if labels.ndim == 2 and labels.shape[1] != outputs:
        raise RepairError(
            f"'{source}' has labels for {labels.shape[1]} outputs, and the model has {outputs}. "
            "Give one column for each output; data.label_column= takes a list."
        )
    if examples.meaning == "one-hot":
        if task == "multilabel":
            return replace(examples, meaning="multilabel")
        if ends_in_sigmoid and task == "auto":
            raise RepairError(
                f"Each row of labels in '{source}' has a single 1, and the model ends in a sigmoid. Say whether that "
                "class has to score highest, data.task=multiclass, or be the only one over 0.5, data.task=multilabel."
            )
        return replace(examples, labels=labels.argmax(1), meaning="classes")
    if labels.ndim == 1 and labels.max() >= max(outputs, 2):
        raise RepairError(
            f"'{source}' gives '{examples.names[int(labels.argmax())]}' the label {int(labels.max())}, but the model's "
            f"classes are 0 to {max(outputs, 2) - 1}. Count from 0, or list the labels in the order of the outputs, "
            f"as in classes=[1,2,3]. {_FOR_REGRESSION * (outputs == 1)}".strip()
        )
    if examples.meaning == "regression" and len(examples.tolerance) not in (1, outputs):
        raise RepairError(f"data.tolerance has {len(examples.tolerance)} numbers. Give one, or one for each output.")
    return examples


def _known(rows: np.ndarray, where: str) -> Tensor:
    """The targets as a tensor. A missing one leaves its output free, but each input needs at least one."""
    if np.isinf(rows).any() or np.isnan(rows).all(1).any():
        number = int((np.isinf(rows).any(1) | np.isnan(rows).all(1)).argmax()) + 1
        raise RepairError(f"Input {number} in {where} has an infinite label, or none. Fill it in, or remove the input.")
    return torch.from_numpy(rows)
