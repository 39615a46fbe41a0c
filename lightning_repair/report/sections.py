"""Extra sections of the HTML page. All their text is escaped."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

Word = tuple[str, Literal["", "good", "bad"]]
"""A piece of a passage, and how it is highlighted."""


@dataclass(frozen=True, eq=False)
class Section:
    """A titled section with any of a list of facts, a table, pictures and highlighted passages."""

    title: str
    facts: Sequence[str] = ()
    table: tuple[Sequence[str], Sequence[Sequence[Any]]] | None = None
    """The headings, and the rows."""
    pictures: Sequence[tuple[Any, str]] = ()
    """Each a PIL image or a matplotlib figure, with its caption."""
    passages: Sequence[tuple[str, Sequence[Word]]] = ()
    """Each a caption and its words."""

    @property
    def anchor(self) -> str:
        return "-".join("".join(c if c.isalnum() else " " for c in self.title.lower()).split())
