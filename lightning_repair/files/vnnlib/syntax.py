"""Parse the S-expressions of a VNN-LIB file."""

import re
from collections.abc import Iterator
from dataclasses import dataclass

_DEEPEST = 64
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


def commands(text: str) -> Iterator[Form]:
    """Yield each top-level form as soon as it closes."""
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
                closed = stack.pop()
                stack[-1].items.append(closed)
            else:
                yield stack.pop()
    if stack:
        raise Malformed(stack[0].line, "a bracket never closes", "Check that the file is whole")
