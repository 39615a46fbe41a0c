"""The `data.*` settings, with a record of which ones a run has used."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, fields
from functools import cached_property

from ...errors import RepairError

_CHOICES = {
    "decimal": ("comma", "point"),
    "task": ("auto", "multiclass", "binary", "multilabel", "regression"),
    "apply_to": ("auto", "pixels", "all"),
}
SCALING = ("divide_by", "mean", "std")
GEOMETRY = ("size", "resize", "channels")


@dataclass(frozen=True, kw_only=True)
class DataOptions:
    """How to read what the files leave open. `configs/data/files.yaml` describes each field."""

    task: str = "auto"
    tolerance: list[float] | None = None

    size: list[int] | None = None
    resize: int | None = None
    channels: str | None = None
    white: int | None = None
    divide_by: float | None = None
    mean: list[float] = field(default_factory=lambda: [0.0])
    std: list[float] = field(default_factory=lambda: [1.0])
    apply_to: str = "auto"

    label_column: list[str] | None = None
    text_column: list[str] | None = None
    features: list[str] | None = None
    ignore_columns: list[str] | None = None
    header: bool | None = None
    add_space: bool | None = None
    chat: bool | None = None
    prefixes: int = 0
    sheet: str | None = None
    encoding: str | None = None
    decimal: str | None = None
    arrays: list[str] | None = None

    def __post_init__(self) -> None:
        for name, choices in _CHOICES.items():
            if getattr(self, name) not in (None, *choices):
                raise RepairError(f"data.{name} is '{getattr(self, name)}'. Choose from: {', '.join(choices)}.")
        for name, example in (("divide_by", "255 or 1"), ("white", "4095"), ("std", "0.25"), ("tolerance", "0.1")):
            given = getattr(self, name)
            values = given if isinstance(given, Sequence) else [given]
            if given is not None and not (values and all(0 < value < math.inf for value in values)):
                raise RepairError(f"data.{name} is {given}. Give a positive number, such as {example}.")
        if self.prefixes < 0:
            raise RepairError(f"data.prefixes is {self.prefixes}. Give a count, such as 2.")
        if self.tolerance and self.task not in ("auto", "regression"):
            raise RepairError(f"data.tolerance has no meaning with data.task={self.task}. Leave one of them out.")

    @property
    def decimal_mark(self) -> str | None:
        self.mark_used("decimal")
        return {"comma": ",", "point": "."}.get(self.decimal or "")

    def given(self, *names: str) -> list[str]:
        """The full names of those of these settings that differ from their defaults."""
        defaults = DataOptions()
        return [f"data.{name}" for name in names if getattr(self, name) != getattr(defaults, name)]

    def mark_used(self, *names: str) -> None:
        self._used.update(names)

    def unused(self) -> list[str]:
        return self.given(*(one.name for one in fields(self) if one.name not in self._used))

    @cached_property
    def _used(self) -> set[str]:
        return {"task", "tolerance"}  # These apply to all labels.
