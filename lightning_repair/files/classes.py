"""Class names, and the model's outputs that they stand for. A name is never numbered by its order in a folder."""

import json
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

from ..errors import RepairError
from .opening import explained, read_text
from .tables import fold, read_table
from .tables.numbers import TRUTHS, as_float, is_number

_INDEX = re.compile(r"\+?(\d{1,9})(?:[.,]0*)?|(\d\.\d+e\+\d\d)", re.IGNORECASE)  # 7, 007, 7.0 and NumPy's 7.0e+00


@dataclass(frozen=True)
class Classes:
    """Names for the model's outputs. Several names may share an output; the first is the one shown."""

    indices: Mapping[str, int] = field(default_factory=dict)
    ambiguous: frozenset[str] = frozenset()  # names given to more than one output
    listed: int | None = None  # the length of the list, when names were numbered by their order in one

    @classmethod
    def from_pairs(cls, pairs: Sequence[tuple[str, int]], *, listed: int | None = None) -> "Classes":
        indices: dict[str, int] = {}
        ambiguous = {fold(name) for name, index in pairs if indices.setdefault(name, index) != index}
        return cls(indices, frozenset(ambiguous), listed)

    def index(self, label: str, where: str) -> int:
        """The output that `label` names, in any letter case. A number is an index, unless the names are numbers."""
        matches = self._folded.get(_key(label), set())
        if label in self.indices and fold(label) not in self.ambiguous:
            return self.indices[label]
        if len(matches) > 1 or fold(label) in self.ambiguous:
            raise RepairError(f"{where}: the class '{label}' names more than one output. Use the output's index.")
        if matches:
            return next(iter(matches))
        if (truth := TRUTHS.get(fold(label))) is not None:
            return self.index(str(truth), where)
        if (number := as_index(_key(label))) is not None and not self._renumbers:
            return number
        known = f"The known classes include {', '.join(list(self.indices)[:5])}. " if self.indices else ""
        raise RepairError(
            f"{where}: which output is the class '{label}'? {known}List the classes in the order of the model's "
            "outputs, as classes=[cat,dog] or as classes=FILE with one name a line, or label by each output's index."
        )

    def has(self, label: str) -> bool:
        return _key(label) in self._folded

    def knows(self, label: str) -> bool:
        """Whether `label` is a class name and is not a number."""
        return self.has(label) and not is_number(label)

    def check_count(self, outputs: int) -> None:
        """Refuse a list of the wrong length, since a title or a missing class would shift the names after it."""
        if self.listed not in (None, max(outputs, 2)):
            raise RepairError(
                f"classes= lists {self.listed} names, and the model has {outputs} outputs. "
                "List them all and nothing else, or give each name its index, as in classes={cat:281,dog:207}."
            )
        last = max(self.indices.values(), default=0)
        if last >= max(outputs, 2) and 0 not in self.indices.values():  # They are numbered from 1.
            raise RepairError(
                f"classes= makes '{self.name(last)}' output {last}, and the model has {outputs} outputs. Count from 0."
            )

    def check_agrees(self, given: "Classes", model: str) -> None:
        """Refuse a list that gives the model's own class names other indices."""
        if not self._folded.keys() >= given._folded.keys():  # The list has new names, so there is nothing to compare.
            return
        for name, index in given.indices.items():
            if index not in (own := self._folded[_key(name)]):
                raise RepairError(
                    f"classes= makes '{name}' output {index}, but {model} says that it is output {min(own)}. "
                    "Leave classes= out, or correct the model's own list."
                )

    def name(self, index: int) -> str:
        return self._names.get(index, str(index))

    @cached_property
    def _names(self) -> dict[int, str]:
        return {index: name for name, index in reversed(list(self.indices.items()))}

    @cached_property
    def _folded(self) -> dict[str, set[int]]:
        folded: dict[str, set[int]] = {}
        for name, index in self.indices.items():
            folded.setdefault(_key(name), set()).add(index)
        return folded

    @cached_property
    def _renumbers(self) -> bool:
        return any(is_number(key) and as_index(key) not in indices for key, indices in self._folded.items())


def _key(label: str) -> str:
    """A normal form of a label, in which `-1` and `-1.0` are the same."""
    return f"{as_float(label) + 0.0:.15g}" if is_number(label) and len(label) < 30 else fold(label)


def as_index(text: str) -> int | None:
    """The whole number from 0 that the text spells, or None."""
    match = _INDEX.fullmatch(fold(text))
    return int(number) if match and (number := float(match[1] or match[2])).is_integer() else None


def read_classes(source: str | Path | Sequence[object] | Mapping[str, object], encoding: str | None = None) -> Classes:
    """Names from a list in the order of the outputs, a mapping between names and indices, or a file of either."""
    if not isinstance(source, str | Path):
        return _from_collection(source, "classes")
    path = Path(source).expanduser()
    if path.suffix.lower() == ".json":
        with explained(f"'{path}' is not JSON", "It should hold a list of names, or map names to indices."):
            return _from_collection(json.loads(read_text(path, encoding)), f"'{path}'")
    if path.suffix.lower() in (".csv", ".tsv", ".xlsx", ".parquet"):
        return _from_table(path, encoding)
    names = [line.strip() for line in read_text(path, encoding).strip().split("\n")]
    if "" in names:
        raise RepairError(
            f"'{path}', line {names.index('') + 1}, is empty, so later names could be off by one. Fix it."
        )
    pairs = [(name, index) for index, name in enumerate(names)]
    synsets = [(name.split()[0], index) for name, index in pairs if re.match(r"n\d{8}\s", name)]
    return Classes.from_pairs(pairs + synsets, listed=len(names))


def _from_table(path: Path, encoding: str | None) -> Classes:
    table = read_table(path, encoding)
    names, indices = table.column("name", "class", "label"), table.column("index", "output", "id")
    if names is not None and indices is not None:
        return Classes.from_pairs([_pair(row.cells[names], row.cells[indices], f"'{path}'") for row in table.rows[1:]])
    if len(table.rows[0].cells) != 2:
        raise RepairError(f"'{path}' should have two columns, name and index. For a plain list, use a .txt file.")
    has_header = all(as_index(cell) is None for cell in table.rows[0].cells)
    rows = table.rows[has_header:]
    column = int(all(as_index(row.cells[1]) is not None for row in rows)) if indices is None else indices
    return Classes.from_pairs([_pair(row.cells[1 - column], row.cells[column], f"'{path}'") for row in rows])


def _from_collection(source: object, where: str) -> Classes:
    if isinstance(source, Mapping):
        if all(isinstance(value, int) or as_index(str(key)) is None for key, value in source.items()):
            return Classes.from_pairs([_pair(name, index, where) for name, index in source.items()])
        listed = {index: names if isinstance(names, list) else [names] for index, names in source.items()}
        return Classes.from_pairs([_pair(name, index, where) for index in listed for name in reversed(listed[index])])
    if isinstance(source, Sequence) and not isinstance(source, str):
        return Classes.from_pairs([(str(name), index) for index, name in enumerate(source)], listed=len(source))
    raise RepairError(f"{where} should be a list of names, or map names to indices.")


def _pair(name: object, index: object, where: str) -> tuple[str, int]:
    number = as_index(str(index))
    if number is None:
        raise RepairError(f"{where}: the class '{name}' has the index '{index}'. Use a whole number from 0.")
    return str(name), number
