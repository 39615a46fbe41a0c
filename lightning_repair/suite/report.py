"""What a check of a suite found, as text and as JUnit XML."""

import os
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from xml.etree import ElementTree

from ..files.opening import explained

PADDING_NOTE = "The outputs depend on how far a text is padded. Each was checked alone, and may differ in a batch."
_SHOWN = 50  # cases in the text; the XML has them all
_NOT_IN_XML = re.compile("[^\t\n\r\x20-\x7e\xa0-\ud7ff\ue000-\ufffd\U00010000-\U0010ffff]")
_NOT_ON_A_LINE = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\ud800-\udfff]")


@dataclass(frozen=True)
class CaseResult:
    """How one case fared."""

    id: str
    passed: bool | None
    """None for a region that was neither proved nor refuted."""
    expected: str
    actual: str = ""
    """What came out instead, or why the case is undecided."""
    tags: Sequence[str] = ()
    note: str | None = None

    @property
    def message(self) -> str:
        return f"expected {self.expected}, {'but undecided:' if self.passed is None else 'got'} {self.actual}"


@dataclass(frozen=True)
class SuiteReport:
    """The result of each case, in the suite's order. It is true when every case passes."""

    results: Sequence[CaseResult] = field(repr=False)
    name: str = "cases"
    notes: Sequence[str] = ()
    """Limits of the check, such as a result that is a test and not a proof."""

    @property
    def holds(self) -> bool:
        return all(result.passed for result in self.results)

    @property
    def failing(self) -> tuple[str, ...]:
        """The ids of the cases that do not pass, undecided ones included."""
        return tuple(result.id for result in self.results if not result.passed)

    @property
    def undecided(self) -> tuple[str, ...]:
        return tuple(result.id for result in self.results if result.passed is None)

    def __bool__(self) -> bool:
        return self.holds

    def __str__(self) -> str:
        failing, count = [result for result in self.results if not result.passed], len(self.results)
        passed = f"All {count:,} cases pass." if count != 1 else "The one case passes."
        lines = [f"{len(failing):,} of {count:,} cases fail:" if failing else passed]
        for result in failing[:_SHOWN]:
            lines.append(f"  {result.id}: {result.message}" + (f" ({result.note})" if result.note else ""))
        lines += [f"  and {len(failing) - _SHOWN:,} more"] * (len(failing) > _SHOWN)
        return "\n".join(_escaped(line, _NOT_ON_A_LINE) for line in (*lines, *self.notes))

    __repr__ = __str__

    def write_junit(self, path: str | os.PathLike[str]) -> None:
        """Write a `testcase` for each case, named by its id. An undecided case is an `error`."""
        undecided, name = len(self.undecided), _escaped(self.name)
        counts = {"tests": len(self.results), "failures": len(self.failing) - undecided, "errors": undecided}
        root = ElementTree.Element("testsuites", {key: str(count) for key, count in counts.items()})
        suite = ElementTree.SubElement(root, "testsuite", root.attrib, name=name, skipped="0")
        for result in self.results:
            case = ElementTree.SubElement(suite, "testcase", name=_escaped(result.id), classname=name)
            if facts := [("tag", tag) for tag in result.tags] + [("note", result.note or "")] * bool(result.note):
                properties = ElementTree.SubElement(case, "properties")
                for key, value in facts:
                    ElementTree.SubElement(properties, "property", name=key, value=_escaped(value))
            if not result.passed:
                kind = "error" if result.passed is None else "failure"
                fault = ElementTree.SubElement(case, kind, message=_escaped(result.message))
                fault.text = _escaped("\n".join(filter(None, (result.message, result.note))))
        if self.notes:
            ElementTree.SubElement(suite, "system-out").text = _escaped("\n".join(self.notes))
        ElementTree.indent(root)
        path = Path(path).expanduser()
        with explained(f"'{path}' cannot be written", "Choose another path."):
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(ElementTree.tostring(root, "utf-8", xml_declaration=True))


def _escaped(text: str, characters: re.Pattern[str] = _NOT_IN_XML) -> str:
    """The text with these characters written as Python would, such as `\\x1b`."""
    return characters.sub(lambda found: found[0].encode("unicode_escape").decode(), text)
