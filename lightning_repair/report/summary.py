"""Everything that is reported about one run."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field

from torch import Tensor

from ..core.metrics import Metrics, Tally
from ..core.result import Result
from ..files.classes import Classes
from ..files.examples import Examples

NO_WINNER = -1
SET_TITLES = {"repair": "Repair set", "generalization": "Similar, unseen", "drawdown": "Ordinary, unseen"}


@dataclass(frozen=True, eq=False)
class Verdicts:
    """One model on one set. Segments and polygons are right when every point is, and have no single prediction."""

    right: Tensor
    predictions: Tensor | None = None

    def describe(self, index: int, classes: Classes) -> str:
        if self.predictions is None:
            return "holds" if self.right[index] else "fails"
        winner = int(self.predictions[index])
        return "no winner" if winner == NO_WINNER else classes.name(winner)


@dataclass(frozen=True)
class Case:
    """One example as a person reads it."""

    examples: Examples
    index: int
    label: str
    before: str
    after: str
    was_right: bool | None
    is_right: bool | None

    @property
    def name(self) -> str:
        return self.examples.names[self.index]


@dataclass(frozen=True, eq=False)
class Scored:
    """One file's examples under two models. With no repair there is no `after`, and with no baseline no `before`."""

    role: str
    examples: Examples
    before: Verdicts | None
    after: Verdicts | None

    def cases(self, classes: Classes) -> Iterator[Case]:
        assert self.examples.labels is not None
        for index, label in enumerate(self.examples.labels):
            allowed = label.nonzero()[:, 0].tolist() if label.ndim else [int(label)]
            before, after = (side.describe(index, classes) if side else "" for side in (self.before, self.after))
            was_right, is_right = (bool(side.right[index]) if side else None for side in (self.before, self.after))
            wanted = " or ".join(map(classes.name, allowed))
            yield Case(self.examples, index, wanted, before, after, was_right, is_right)


@dataclass(frozen=True, eq=False, kw_only=True)
class Summary:
    title: str
    succeeded: bool
    message: str
    model: str
    sets: Sequence[Scored]
    classes: Classes = field(default_factory=Classes)
    proved: Sequence[str] = ()
    notes: Sequence[str] = ()
    result: Result | None = None
    weights: Mapping[str, Tensor] = field(default_factory=dict)
    """The repaired parameters as they were."""
    seconds: Mapping[str, float] = field(default_factory=dict)
    """By stage of the run; the result has its own."""

    @property
    def has_before(self) -> bool:
        return all(scored.before for scored in self.sets)

    @property
    def has_after(self) -> bool:
        return all(scored.after for scored in self.sets)

    def cases(self, *roles: str) -> list[Case]:
        return [case for scored in self.sets if scored.role in roles for case in scored.cases(self.classes)]

    def tallies(self) -> dict[str, Tally]:
        """By role, for the sets that are not empty."""
        return {role: _tally(cases) for role in SET_TITLES if (cases := self.cases(role))}

    def metrics(self) -> Metrics:
        """Without both models, there is at most an efficacy."""
        roles = list(SET_TITLES)[: 3 if self.has_before else 1] if self.has_after else []
        return Metrics(**{f"{role}_set": tally for role, tally in self.tallies().items() if role in roles})

    def by_class(self, role: str) -> dict[str, Tally]:
        groups: dict[str, list[Case]] = {}
        for case in self.cases(role):
            groups.setdefault(case.label, []).append(case)
        return {label: _tally(cases) for label, cases in groups.items()}


def _tally(cases: Sequence[Case]) -> Tally:
    before, after = sum(bool(case.was_right) for case in cases), sum(bool(case.is_right) for case in cases)
    return Tally(len(cases), before, after, sum(bool(case.was_right) and case.is_right is False for case in cases))
