"""Cases as NumPy arrays, and a model's outputs for them in words. Nothing here needs PyTorch."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import RepairError
from ..files.classes import Classes
from ..files.tables.columns import key_of, shortlist
from .cases import Case, format_numbers
from .folder import SuiteFolder, gc_paused
from .report import CaseResult

Failures = dict[str, tuple[bool | None, str]]
"""For the id of each case that does not pass: False, or None if it is undecided, and what came out."""

# How many cases are loaded at once. An input in a file is large, such as an image.
_CHUNK, _CHUNK_OF_FILES = 8192, 256


def chunks(cases: Iterable[Case]) -> Iterator[list[Case]]:
    """The cases in groups that fit in one batch, and in memory."""
    groups: dict[str, list[Case]] = {}
    for case in cases:
        groups.setdefault(case.layout, []).append(case)
    for group in groups.values():
        size = _CHUNK_OF_FILES if group[0].files() or group[0].kind in ("text", "prompt") else _CHUNK
        yield from (group[start : start + size] for start in range(0, len(group), size))


def matched(row: dict[str, Any], columns: Sequence[str], where: str) -> dict[str, Any]:
    """A row's values for these columns, in their order. Letter case and punctuation in a name do not matter."""
    if all(name in row for name in columns):
        return {name: row[name] for name in columns}
    own = {key_of(name): value for name, value in row.items()}
    if missing := [name for name in columns if name not in row and key_of(name) not in own]:
        raise RepairError(
            f"{where} lacks the column{'s' * (len(missing) > 1)} {shortlist(missing)}. "
            f"Its columns are {shortlist(list(row))}: rename them to match."
        )
    return {name: row[name] if name in row else own[key_of(name)] for name in columns}


@dataclass(frozen=True)
class CaseArrays:
    """Reads groups of cases that have one layout."""

    folder: SuiteFolder
    classes: Classes
    columns: Sequence[str]
    """The order in which a row's values go into the model."""

    def inputs(self, cases: Sequence[Case]) -> Any:
        """Numeric rows, tensors or regions as one batch: an array, or a tuple or dict of them."""
        if cases[0].kind != "row":
            return self._stacked([case.content for case in cases], cases)
        rows = self.rows(cases)
        for case, row in zip(cases, rows, strict=True):
            if odd := [name for name, value in row.items() if not isinstance(value, int | float)]:
                raise RepairError(
                    f"The case '{case.id}' has {row[odd[0]]!r} in the column '{odd[0]}', which is not a number. "
                    "Give the suite encode=, a function from a list of rows to the model's batch."
                )
        return np.array([list(row.values()) for row in rows], dtype=float)

    def rows(self, cases: Sequence[Case]) -> list[dict[str, Any]]:
        return [matched(case.content, self.columns, f"The case '{case.id}'") for case in cases]

    def paths(self, cases: Sequence[Case]) -> list[Path]:
        """The files of cases that are files or images, after a check that each is unchanged."""
        for case in cases:
            self.folder.read(case.content, case)
        return [self.folder.path / case.content for case in cases]

    def field(self, cases: Sequence[Case], name: str) -> np.ndarray:
        """One field of `expected`, with the cases on the first axis."""
        values = [case.expected[name] for case in cases]
        if not isinstance(values[0], dict):
            return np.array(values, dtype=float)
        return np.stack([self.folder.array(value, case) for value, case in zip(values, cases, strict=True)])

    def indices(self, case: Case) -> list[int]:
        """The outputs that a case's labels name."""
        return [case.index(label, self.classes) for label in case.labels or ()]

    def targets(self, cases: Sequence[Case], shape: Sequence[int]) -> np.ndarray:
        """Multilabel targets of shape `(cases, *shape)`: 1 for yes, 0 for no and -1 for either."""
        if cases[0].requirement == "multilabel":
            return self._by_output(cases, "multilabel", shape)
        targets = np.zeros((len(cases), math.prod(shape)))
        for row, case in zip(targets, cases, strict=True):
            self.check_range([case], len(row))
            row[self.indices(case)] = 1
        return targets.reshape(len(cases), *shape)

    def bounds(self, cases: Sequence[Case], shape: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
        """The lower and the upper bounds, each of shape `(cases, *shape)`."""
        if cases[0].requirement == "lower":
            return self._by_output(cases, "lower", shape), self._by_output(cases, "upper", shape)
        value, tolerance = (self._by_output(cases, name, shape) for name in ("value", "tolerance"))
        free = np.isnan(value)
        return np.where(free, -np.inf, value - tolerance), np.where(free, np.inf, value + tolerance)

    def check_range(self, cases: Iterable[Case], classes: int) -> None:
        for case in cases:
            ignored = case.expected.get("ignore_index", -100)
            if odd := [index for index in self.indices(case) if not 0 <= index < classes and index != ignored]:
                raise RepairError(
                    f"The case '{case.id}' has the label {odd[0]}, but the model's classes are 0 to {classes - 1}. "
                    "Check the model, or remove the case."
                )

    @gc_paused()
    def results(self, cases: Sequence[Case], failures: Failures) -> list[CaseResult]:
        """The result of each case. A failing one names any case that contradicts it, as after a git merge."""
        failing = {case.input_key: case for case in cases if case.id in failures}
        for other in cases if failing else ():
            if (case := failing.get(other.input_key)) and case.contradicts(other, self.classes):
                clash = f"; the case '{other.id}' has the same input and expects {other.describe(self.classes)}"
                failures[case.id] = failures[case.id][0], failures[case.id][1] + clash
        outcomes = ((case, *failures.get(case.id, (True, ""))) for case in cases)
        return [
            CaseResult(c.id, passed, c.describe(self.classes), actual, c.tags, c.note) for c, passed, actual in outcomes
        ]

    def describe(self, case: Case, output: np.ndarray, activation: str | None) -> str:
        """One input's flat output, in the terms of its case."""
        if np.isnan(output).any() or case.requirement not in ("label", "any_label", "multilabel", "present"):
            return format_numbers(output)
        if len(output) == 1 or case.requirement in ("multilabel", "present"):
            if activation == "unknown":
                return format_numbers(output)
            probabilities = output if activation == "sigmoid" else (1 + np.tanh(output / 2)) / 2
            return f"the probabilit{'y' if len(output) == 1 else 'ies'} {format_numbers(probabilities.round(4))}"
        if case.labels is None:
            return "another class at some position"
        best, second = np.argsort(-output, kind="stable")[:2].tolist()
        if output[best] == output[second]:
            return f"a tie between {self.classes.name(best)} and {self.classes.name(second)}"
        scores = np.log(output.clip(min=1e-300)) if activation == "softmax" else output
        is_right = best in self.indices(case) and activation not in ("sigmoid", "unknown")
        return self.classes.name(best) + f", by a margin of {scores[best] - scores[second]:.3g}" * is_right

    def _by_output(self, cases: Sequence[Case], name: str, shape: Sequence[int]) -> np.ndarray:
        values = self.field(cases, name)
        if (shared := cases[0].expected.get(f"{name}_by_output")) is not None:
            length = shared["shape"][0] if isinstance(shared, dict) else len(shared)
            values = self.field(cases, f"{name}_by_output") if tuple(shape[-1:]) == (length,) else values
        own = values.shape[1:]
        if len(own) <= len(shape) and all(a in (1, b) for a, b in zip(own[::-1], shape[::-1], strict=False)):
            values = values.reshape(len(cases), *[1] * (len(shape) - len(own)), *own)
        elif math.prod(own) in (1, math.prod(shape)):
            values = values.reshape(len(cases), *(shape if math.prod(own) > 1 else [1] * len(shape)))
        else:
            raise RepairError(
                f"The case '{cases[0].id}' expects values of shape {own}, but the model's output has the shape "
                f"{tuple(shape)}. Check the model, or remove the case."
            )
        return np.broadcast_to(values, (len(cases), *shape))

    def _stacked(self, items: Sequence[Any], cases: Sequence[Case]) -> Any:
        first = items[0]
        if not isinstance(first, dict):
            return first
        if "args" in first:
            return tuple(self._stacked(column, cases) for column in zip(*(item["args"] for item in items), strict=True))
        if "kwargs" in first:
            return {name: self._stacked([item["kwargs"][name] for item in items], cases) for name in first["kwargs"]}
        if all("values" in item for item in items):
            return self.folder.array(first | {"values": [item["values"] for item in items]}, cases[0])
        return np.stack([self.folder.array(item, case) for item, case in zip(items, cases, strict=True)])
