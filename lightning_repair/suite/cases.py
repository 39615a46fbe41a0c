"""One case of a suite, as it stands on a line of JSON. `docs/formats.md` describes the fields."""

import hashlib
import json
import re
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from ..errors import RepairError
from ..files.classes import Classes

REGIONS = ("segment", "polygon", "box")
DTYPES = ("bool", "uint8", "int8", "int16", "int32", "int64", "float16", "float32", "float64")

_FILE = re.compile(r"inputs/[0-9a-f]{32}(\.[0-9a-z]{1,8})?")
_ID_DIGITS = 12
_UNNAMED = re.compile(r"(LABEL_|-)?\d+")  # An output with no name has a number, or Hugging Face's LABEL_0.
_LABEL_OPTIONS = {"classes", "margin", "ignore_index", "class_axis"}
# The fields of each requirement: those that it needs, and those that it may have.
_REQUIREMENTS: dict[str, tuple[set[str], set[str]]] = {
    "label": ({"label"}, {*_LABEL_OPTIONS, "threshold"}),
    "any_label": ({"any_label"}, _LABEL_OPTIONS),
    "multilabel": ({"multilabel"}, {"margin", "threshold", "multilabel_by_output"}),
    "present": ({"present"}, {"classes"}),
    "value": ({"value", "tolerance"}, set()),
    "lower": ({"lower", "upper"}, {"lower_by_output", "upper_by_output"}),
    "a": ({"a", "b"}, set()),
    "avoid_a": ({"avoid_a", "avoid_b"}, set()),
    "completion": ({"completion"}, {"margin", "options"}),
}
_SHARED = ("ignore_index", "class_axis", "threshold", "options")  # A property has one value of each for all its items.


@dataclass(frozen=True)
class Case:
    """One input or region, and what the model must give for it."""

    id: str
    input: dict[str, Any]
    expected: dict[str, Any]
    tags: tuple[str, ...] = ()
    note: str | None = None
    origin: str = field(default="", compare=False, repr=False)
    """The file and line that it was read from."""

    @property
    def kind(self) -> str:
        """One of text, file, image, row, tensor, prompt, segment, polygon and box."""
        return next(name for name in self.input if name != "raw")

    @property
    def content(self) -> Any:
        return self.input[self.kind]

    @property
    def requirement(self) -> str:
        """The field of `expected` that says which requirement it is."""
        return next(name for name in _REQUIREMENTS if name in self.expected)

    @property
    def expectation(self) -> dict[str, Any]:
        """The field `expected` without the indices that its class names had when it was added."""
        return {name: value for name, value in self.expected.items() if name != "classes"}

    @cached_property
    def layout(self) -> str:
        """A text that is equal for cases that fit in one batch. Computing it validates the case."""
        if not any(name in self.expected for name in _REQUIREMENTS):
            raise ValueError(f"'expected' needs one of {', '.join(_REQUIREMENTS)}")
        needed, optional = _REQUIREMENTS[self.requirement]
        if odd := (needed - self.expected.keys()) | (self.expected.keys() - needed - optional):
            raise ValueError(f"'{min(odd)}' is missing from 'expected', or does not belong there")
        if len(self.input.keys() - {"raw"}) != 1 or (self.kind == "prompt") != (self.requirement == "completion"):
            raise ValueError("'input' needs one field, of a kind that suits 'expected'")
        fields = {name: _expected_layout(name, value) for name, value in sorted(self.expectation.items())}
        if not all(type(index) is int for index in dict(self.expected.get("classes", {})).values()):
            raise ValueError("'classes' does not map names to indices")
        return repr((self.kind, "raw" in self.input, _input_layout(self.kind, self.content), fields))

    @cached_property
    def input_key(self) -> bytes:
        """A digest that is equal for equal inputs, whatever their type, file suffix and order of columns."""
        content = _canonical(self.content)
        return hashlib.sha256(json.dumps([self.kind, content], sort_keys=True).encode()).digest()

    def content_id(self) -> str:
        expectation = json.dumps(self.expectation, sort_keys=True).encode()
        return hashlib.sha256(self.input_key + expectation).hexdigest()[:_ID_DIGITS]

    def repeats(self, other: "Case") -> bool:
        """Whether both ask the same of the same input."""
        return self.input_key == other.input_key and self.expectation == other.expectation

    def index(self, label: int | str, classes: Classes) -> int:
        """The output that one of its labels names. Given class names take precedence over those stored with it."""
        if isinstance(label, int):
            return label
        if classes.has(label) or (index := self.expected.get("classes", {}).get(label)) is None:
            return classes.index(label, f"The case '{self.id}'")
        if not _UNNAMED.fullmatch(other := classes.name(index)):
            raise RepairError(
                f"The case '{self.id}' expects the class '{label}', which was output {index} when it was added, but "
                f"that output is now '{other}'. If the class was renamed, give classes= its old name as well. If it "
                "was dropped, remove the case."
            )
        return index

    def files(self) -> set[str]:
        """The files in `inputs/` that it uses."""
        own = {self.content} if self.kind in ("file", "image") else set()
        return own | _array_files([self.content if self.kind in ("tensor", *REGIONS) else None, self.expected])

    def line(self) -> str:
        record = {"id": self.id, "input": self.input, "expected": self.expected}
        record |= {name: value for name, value in (("tags", self.tags), ("note", self.note)) if value}
        text = json.dumps(record, ensure_ascii=False, allow_nan=False)
        return re.sub("[\x85\u2028\u2029\ud800-\udfff]", lambda found: f"\\u{ord(found[0]):04x}", text)

    @classmethod
    def parse(cls, line: str, origin: str) -> "Case":
        """The case on a line. If the line is damaged, a `ValueError` or a `TypeError` says how."""
        record = _DECODER.decode(line)
        types = {"id": str, "input": dict, "expected": dict, "tags": list, "note": str | None}
        if not isinstance(record, dict) or not {"id", "input", "expected"} <= record.keys() <= types.keys():
            raise ValueError("a case has 'id', 'input' and 'expected', and may have 'tags' and 'note'")
        if odd := [name for name, value in record.items() if not isinstance(value, types[name])]:
            raise ValueError(f"'{odd[0]}' has the wrong type")
        tags = tuple(record.get("tags", ()))
        case = cls(record["id"], record["input"], record["expected"], tags, record.get("note"), origin)
        if not (case.id and all(isinstance(tag, str) for tag in case.tags) and case.layout):
            raise ValueError("the id is empty, or a tag is not a text")
        return case

    def describe(self, classes: Classes) -> str:
        """The requirement in words."""
        expected, kind = self.expected, self.requirement
        value, margin = expected[kind], expected.get("margin")
        if kind == "completion":
            text = repr(value)
        elif kind in ("a", "avoid_a"):
            text = "outputs inside the halfspaces" if kind == "a" else "outputs outside the unsafe regions"
        elif kind == "lower":
            text = f"from {format_numbers(value)} to {format_numbers(expected['upper'])}"
        elif kind == "value":
            text = f"{format_numbers(value)} ± {format_numbers(expected['tolerance'])}"
        elif kind == "multilabel":
            text = f"the targets {format_numbers(value)}"
        elif (labels := self.labels) is None:
            text = "the label at each position"
        else:
            names = [_class_name(label, classes) for label in labels]
            text = (" and " if kind == "present" else " or ").join(names) or "none"
        if isinstance(threshold := expected.get("threshold"), float):
            text += f" at a threshold of {threshold:g}"
        return text + (f", by a margin of {margin:g}" if isinstance(margin, float | int) and margin else "")

    @property
    def labels(self) -> list[int | str] | None:
        """The classes that it names, unless it has a label for each position or no labels."""
        kind = self.requirement
        value = [self.expected[kind]] if kind == "label" else self.expected[kind]
        return value if kind in ("label", "any_label", "present") and _are_classes(value) else None

    def contradicts(self, other: "Case", classes: Classes) -> bool:
        """Whether the two requirements alone show that no output meets both."""
        ours, theirs, kinds = self.expected, other.expected, {self.requirement, other.requirement}
        if any(ours.get(name) != theirs.get(name) for name in _SHARED):
            return False
        if kinds == {"completion"}:
            short, long = sorted((ours["completion"], theirs["completion"]), key=len)
            return not long.startswith(short)
        if self.labels is not None and other.labels is not None:
            by_name = not classes.indices and all(isinstance(label, str) for label in self.labels + other.labels)
            first, second = (_class_keys(case, None if by_name else classes) for case in (self, other))
            if len({type(key) for key in first | second}) > 1:  # only the model can compare a name with an index
                return False
            return first != second if kinds == {"present"} else "present" not in kinds and not first & second
        if len(kinds) > 1 and kinds != {"value", "lower"}:
            return False
        try:
            (low, high), (other_low, other_high) = _interval(self), _interval(other)
            return bool(np.any((low > other_high) | (other_low > high)))
        except (KeyError, TypeError, ValueError):  # they are in files, or of other shapes
            return False


def format_numbers(values: Any, most: int = 10) -> str:
    if isinstance(values, dict):
        return f"the values in {values.get('file', 'the case')}"
    flat = np.array(values, dtype=float).ravel()
    text = ", ".join(f"{value:.6g}" for value in flat[:most]) + ", …" * (len(flat) > most)
    return text if len(flat) == 1 else f"[{text}]"


def _interval(case: Case) -> tuple[np.ndarray, np.ndarray]:
    """The least and the greatest value that the case allows at each output or position."""
    expected, kind = case.expected, case.requirement
    if kind not in ("label", "multilabel", "value", "lower") or any("_by_output" in name for name in expected):
        raise KeyError(kind)
    value = np.array(expected[kind], dtype=float)
    if kind == "lower":
        return value, np.array(expected["upper"], dtype=float)
    reach = np.array(expected["tolerance"]) if kind == "value" else np.where(value < 0, np.inf, 0)
    return value - reach, value + reach


def _class_keys(case: Case, classes: Classes | None) -> set[int | str]:
    """A case's labels as indices if `classes` can resolve them, and otherwise as names."""
    if classes is not None:
        with suppress(RepairError):
            return {case.index(label, classes) for label in case.labels or ()}
    return {str(label).casefold() for label in case.labels or ()}


def _class_name(label: int | str, classes: Classes) -> str:
    is_index = isinstance(label, int) or (label.isdecimal() and not classes.has(label))
    return classes.name(int(label)) if is_index else str(label)


def _are_classes(value: Any) -> bool:
    return isinstance(value, list) and all(type(label) in (int, str) for label in value)


def _expected_layout(name: str, value: Any) -> Any:
    """Validate a field of `expected`, and return what must be equal for the cases of one batch."""
    if name == "completion" and not (isinstance(value, str) and value):
        raise ValueError("the completion is not a text")
    if name in ("present", "any_label", "label") and _are_classes([value] if name == "label" else value):
        return None
    if name == "present" or (name == "options" and not (isinstance(value, dict) and {"chat", "prefixes"} >= {*value})):
        raise ValueError(f"'{name}' has the wrong type")
    if name in ("completion", "options"):
        return value if name == "options" else None
    shape = _array_layout(value) if isinstance(value, dict) else np.array(value, dtype=float).shape
    if value is None or (name in ("label", "any_label") and not shape):
        raise ValueError(f"'{name}' is {json.dumps(value)}")
    return value if name in _SHARED else shape


def _input_layout(kind: str, content: Any) -> Any:
    if kind == "tensor":
        return _batch_layout(content)
    if kind in REGIONS:
        dtype, shape = _array_layout(content)
        if len(shape) < 1 or (shape[0] < 3 if kind == "polygon" else shape[0] != 2):
            raise ValueError(f"the {kind} has the wrong number of corners")
        return dtype, shape
    is_pair = isinstance(content, list) and [type(text) for text in content] == [str, str]
    if (kind in ("text", "prompt") and isinstance(content, str)) or (kind == "text" and is_pair):
        return is_pair
    if kind == "prompt" and isinstance(content, list) and all(isinstance(message, dict) for message in content):
        return False
    if kind == "row" and isinstance(content, dict) and content:
        return sorted(content)
    if kind in ("file", "image"):
        return _check_file(content)
    raise ValueError(f"'{kind}' is no kind of input, or its value has the wrong type")


def _batch_layout(content: Any) -> Any:
    """A model's input is an array, `{"args": [...]}` or `{"kwargs": {...}}`. Other values are passed as they are."""
    if isinstance(content, list):
        raise ValueError("an array needs 'dtype' and 'values'")
    if not isinstance(content, dict):
        return content
    if content.keys() == {"args"}:
        return [_batch_layout(item) for item in content["args"]]
    if content.keys() == {"kwargs"}:
        return {name: _batch_layout(item) for name, item in dict(content["kwargs"]).items()}
    return _array_layout(content)


def _array_layout(array: Any) -> tuple[str, tuple[int, ...]]:
    fields = array.keys() if isinstance(array, dict) else ()
    if fields not in ({"dtype", "values"}, {"dtype", "shape", "file"}) or array["dtype"] not in DTYPES:
        raise ValueError("an array has a numeric 'dtype', and either 'values' or 'shape' and 'file'")
    if "file" in array:
        _check_file(array["file"])
        return array["dtype"], tuple(array["shape"])
    values = np.array(array["values"])
    if values.dtype.kind not in ("biuf" if "float" in array["dtype"] else "biu"):
        raise ValueError(f"an array's values are not of the type {array['dtype']}")
    return array["dtype"], values.shape


def _check_file(name: Any) -> None:
    if not (isinstance(name, str) and _FILE.fullmatch(name)):
        raise ValueError(f"{name!r} is not a file in inputs/ that is named by its content")


def _array_files(value: Any) -> set[str]:
    if isinstance(value, dict) and "dtype" in value and isinstance(value["dtype"], str):
        return {value["file"]} if "file" in value else set()
    items = value.values() if isinstance(value, dict) else value if isinstance(value, list) else ()
    return set().union(*(_array_files(item) for item in items if isinstance(item, dict | list)))


def _canonical(value: Any) -> Any:
    """The value without what makes no difference to a model. Default ids are hashes of this, so it must not change."""
    if isinstance(value, dict) and value.keys() == {"dtype", "values"} and value["dtype"] in DTYPES:
        array = np.array(value["values"], dtype=float) + 0.0  # adding 0 turns -0 into 0
        return [array.shape, array.tobytes().hex()]
    if isinstance(value, dict):
        return {name: _canonical(item) for name, item in value.items()}
    if isinstance(value, list):
        return list(map(_canonical, value))
    if isinstance(value, str):
        return value.partition(".")[0] if _FILE.fullmatch(value) else value
    return int(value) if isinstance(value, float | bool) and value == int(value) else value


def _refuse_constant(name: str) -> None:
    raise ValueError(f"{name} is not JSON")


_DECODER = json.JSONDecoder(parse_constant=_refuse_constant)
