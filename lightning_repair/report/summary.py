"""Everything that is reported about one run."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, Literal, Protocol

from PIL import Image
from torch import Tensor

from ..core.result import Result
from ..evaluation.metrics import Metrics, Tally
from ..verification.evaluator import NO_WINNER
from .images import as_image

if TYPE_CHECKING:  # A callback's report does not need the file readers.
    from ..files.classes import Classes
    from ..files.data.examples import Examples

SET_TITLES = {"repair": "Repair set", "generalization": "Similar, unseen", "drawdown": "Ordinary, unseen"}
Word = tuple[str, Literal["", "good", "bad"]]
"""A word of a passage, and how it is highlighted."""


@dataclass(frozen=True, eq=False)
class Section:
    """An extra section of the page, with any of a list of facts, a table, pictures and highlighted passages."""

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


@dataclass(frozen=True, eq=False)
class SetResults:
    """One model's results on one set. A segment or polygon is right when all its points are, and has no prediction."""

    right: Tensor
    predictions: Tensor | None = None
    texts: Sequence[str] | None = None
    """The predictions in words, where they are not classes."""

    def describe(self, index: int, classes: "Classes") -> str:
        if self.texts is not None:
            return self.texts[index]
        if self.predictions is None:
            return "holds" if self.right[index] else "fails"
        winner = int(self.predictions[index])
        return "no winner" if winner == NO_WINNER else classes.name(winner)


@dataclass(frozen=True)
class ReportEntry:
    """One example and its results, in words."""

    name: str
    label: str
    group: str | None
    """What it is counted under in the table by class."""
    before: str
    after: str
    was_right: bool | None
    is_right: bool | None
    picture: Callable[[], Image.Image | None]
    positions: Tally | None = None
    """Its counts, if it has a label at each position."""
    tags: Sequence[str] = ()
    note: str | None = None
    text: str = ""
    """The input, if it is a text that the name does not show."""

    @property
    def is_negative_flip(self) -> bool:
        return bool(self.was_right) and self.is_right is False

    @property
    def passes(self) -> bool:
        """Whether it is known to be right under the last model that was run."""
        return bool(self.is_right if self.after else self.was_right)

    @property
    def tally(self) -> Tally:
        return self.positions or Tally(1, bool(self.was_right), bool(self.is_right), self.is_negative_flip)


class Listing(Protocol):
    """Examples of one role, with the results of the original model, the repaired one, or both."""

    @property
    def role(self) -> str: ...

    @property
    def before(self) -> object | None: ...

    @property
    def after(self) -> object | None: ...

    def cases(self, classes: "Classes | None") -> Iterator[ReportEntry]: ...


@dataclass(frozen=True, eq=False)
class Scored:
    """One file's examples under two models. With no repair there is no `after`, and with no baseline no `before`."""

    role: str
    examples: "Examples"
    before: SetResults | None
    after: SetResults | None

    def cases(self, classes: "Classes | None") -> Iterator[ReportEntry]:
        from ..files.classes import Classes

        examples, classes = self.examples, Classes() if classes is None else classes
        for index, name in enumerate(examples.names):
            before, after = (side.describe(index, classes) if side else "" for side in (self.before, self.after))
            was_right, is_right = (bool(side.right[index]) if side else None for side in (self.before, self.after))
            labelled = examples.labels is not None
            label, group = (examples.wanted(index, classes), examples.group(index, classes)) if labelled else ("", None)
            entry = ReportEntry(name, label, group, before, after, was_right, is_right, partial(self._picture, index))
            if examples.tags:  # These are a suite's cases, whose names do not show their texts.
                text = examples.texts[index] if examples.texts else ""
                entry = replace(entry, tags=examples.tags[index], note=examples.notes[index], text=text)
            yield entry

    def _picture(self, index: int) -> Image.Image | None:
        """The image file, or the input if it is shaped like an image. For a segment or polygon, its last corner."""
        from ..files.data.images import open_image

        examples = self.examples
        return open_image(examples.images[index]) if examples.images else as_image(examples.corners[index, -1])


@dataclass(frozen=True, eq=False, kw_only=True)
class Summary:
    """What a run did, proved and measured."""

    title: str
    succeeded: bool
    message: str
    model: str
    sets: Sequence[Listing]
    classes: "Classes | None" = None
    proved: Sequence[str] = ()
    notes: Sequence[str] = ()
    warnings: Sequence[str] = ()
    understood: Mapping[str, str] = field(default_factory=dict)
    """How the user's files were read, by topic."""
    sections: Sequence[Section] = ()
    counted: str = "Count"
    """The heading over the sizes of the sets."""
    full_list: str | None = "predictions.csv"
    """The file beside the page that lists every example."""
    result: Result | None = None
    weights: Mapping[str, Tensor] = field(default_factory=dict)
    """The repaired parameters as they were."""
    seconds: Mapping[str, float] = field(default_factory=dict)
    """The time taken by each stage of the run. `result.timings` divides that of the repair."""

    @property
    def has_before(self) -> bool:
        return all(scored.before for scored in self.sets)

    @property
    def has_after(self) -> bool:
        return all(scored.after for scored in self.sets)

    def cases(self, *roles: str) -> list[ReportEntry]:
        return [case for role, cases in self._cases if role in roles for case in cases]

    @cached_property
    def _cases(self) -> list[tuple[str, list[ReportEntry]]]:
        return [(scored.role, list(scored.cases(self.classes))) for scored in self.sets]

    def tallies(self) -> dict[str, Tally]:
        """The counts of each set that is not empty, by role."""
        return {role: _tally(cases) for role in SET_TITLES if (cases := self.cases(role))}

    def metrics(self) -> Metrics:
        """The metrics that can be computed. All but efficacy need both models."""
        roles = list(SET_TITLES)[: 3 if self.has_before else 1] if self.has_after else []
        sets: dict[str, Any] = {f"{role}_set": tally for role, tally in self.tallies().items() if role in roles}
        return Metrics(**sets)

    def by_class(self, role: str) -> list[tuple[str, Tally]]:
        """The counts of one set for each label, with numbers in their order."""
        groups: dict[str, list[ReportEntry]] = {}
        for case in self.cases(role):
            if case.group is not None:
                groups.setdefault(case.group, []).append(case)
        labels = sorted(groups, key=lambda label: (len(label) if label.isdigit() else math.inf, label))
        return [(label, _tally(groups[label])) for label in labels]

    def by_tag(self) -> dict[str, tuple[Tally, list[ReportEntry]]]:
        """The repair set's cases under each of their tags, failing ones first. It is empty if none has a tag."""
        cases, groups = self.cases("repair"), dict[str, list[ReportEntry]]()
        for case in sorted(cases, key=lambda case: case.passes) if any(c.tags for c in cases) else ():
            for tag in case.tags or ["(no tag)"]:
                groups.setdefault(tag, []).append(case)
        return {tag: (_tally(groups[tag]), groups[tag]) for tag in sorted(groups)}


def _tally(cases: Sequence[ReportEntry]) -> Tally:
    each = [case.tally for case in cases]
    return Tally(**{name: sum(getattr(counts, name) for counts in each) for name in vars(Tally())})


def percent(count: int, total: int, decimals: int = 1) -> str:
    """A percentage, with more decimals if it would be rounded to none or all."""
    while 0 < count < total and round(100 * count / total, decimals) in (0, 100):
        decimals += 1
    return f"{100 * count / total:.{decimals}f}%"


def render_table(summary: Summary) -> str:
    """The accuracy before and after, and the metrics, for a terminal."""
    sides = [side for side, shown in (("before", summary.has_before), ("after", summary.has_after)) if shown]
    headings = sides if len(sides) == 2 else ["right"]
    lines = [f"{'':<18}{'count':>7}" + "".join(f"{heading:>9}" for heading in headings)]
    for role, tally in summary.tallies().items():
        accuracies = "".join(f" {percent(getattr(tally, side), tally.total):>8}" for side in sides)
        lines.append(f"{SET_TITLES[role]:<18}{tally.total:>7}{accuracies}")
    return "\n\n".join(filter(None, ["\n".join(lines), str(summary.metrics())]))
