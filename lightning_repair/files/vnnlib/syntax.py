"""Parses the S-expressions of a VNN-LIB file."""

import gzip
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from ..opening import decoded, existing_file, explained

MAX_BYTES = 32 << 20  # a ball around a 224×224 photo takes half of this
_DEEPEST = 64
_GZIP = b"\x1f\x8b"
_TOKEN = re.compile(r"[()]|[^\s()]+")
_SHOWN = 40


class Malformed(Exception):
    """A fault in the file. Its arguments are the line, the cause and the way out."""


@dataclass(slots=True)
class Form:
    """An S-expression: the items between a pair of brackets."""

    line: int
    items: list["Form | str"]

    @property
    def head(self) -> str:
        return self.items[0] if self.items and isinstance(self.items[0], str) else ""


def shown(item: Form | str) -> str:
    text = item if isinstance(item, str) else f"({item.head} …)"
    return repr(text if len(text) <= _SHOWN else text[:_SHOWN] + "…")


def read_source(path: str | Path) -> str:
    """The text, unpacked if need be. No more than the limit is ever read or unpacked."""
    path = existing_file(path)
    with path.open("rb") as file:
        is_packed = file.read(2) == _GZIP
    problem = f"'{path}' cannot be {'unpacked' if is_packed else 'read'}"
    with explained(problem, "Copy it again."), (gzip.open if is_packed else open)(path, "rb") as file:
        raw = file.read(MAX_BYTES + 1)
    if len(raw) > MAX_BYTES:
        cause = f"the text goes past the limit of {MAX_BYTES >> 20} MiB"
        raise Malformed(raw.count(b"\n") + 1, cause, "Split the property, or give it as Boxes")
    return decoded(raw, path, errors="replace")  # only the comments can be in a code page


def commands(text: str) -> Iterator[Form]:
    """The forms at the top level, each as soon as it closes."""
    stack: list[Form] = []
    for number, line in enumerate(text.split("\n"), 1):
        for match in _TOKEN.finditer(line.partition(";")[0]):
            if (token := match[0]) == "(":
                stack.append(Form(number, []))
                if len(stack) > _DEEPEST:
                    raise Malformed(number, f"brackets nest more than {_DEEPEST} deep", "Check that each one closes")
            elif not stack:
                raise Malformed(number, f"{shown(token)} stands outside any command", "Start a comment with ;")
            elif token != ")":
                stack[-1].items.append(token)
            elif len(stack) > 1:
                stack[-2].items.append(stack[-1])
                stack.pop()
            else:
                yield stack.pop()
    if stack:
        raise Malformed(stack[0].line, "a bracket never closes", "Check that the file is whole")
