"""What a repair gained and cost, measured on data, with the counts behind each metric."""

import warnings
from collections.abc import Iterable, Mapping
from dataclasses import astuple, dataclass
from operator import add
from typing import Any

from torch import Tensor, nn

from ..deadline import Deadline
from ..errors import RepairError
from ..models.copying import isolated_eval_mode, private_copy
from ..spec.points import Points
from ..spec.properties import Property, for_model, inputs_of
from ..spec.requirements import IGNORE_INDEX, Labels
from ..verification.properties import Runners
from .data import LabelMatrix, labelled

_ONE_HOT = (
    "The labels are one-hot, so they may be classes or multilabel targets. Pass class indices, labels.argmax(1), or "
    "Points(inputs, MultiLabel(labels))."
)


@dataclass(frozen=True)
class Share:
    """A fraction, with the counts behind it."""

    count: int
    total: int

    @property
    def value(self) -> float:
        return self.count / self.total

    def __float__(self) -> float:
        return self.value

    def __str__(self) -> str:
        return f"{self.value:.2%} ({self.count} of {self.total})"


@dataclass(frozen=True)
class Tally:
    """Of `total` inputs, how many were right `before`, are right `after`, and were right and are now `broken`."""

    total: int = 0
    before: int = 0
    after: int = 0
    broken: int = 0

    @classmethod
    def of(cls, before: Tensor, after: Tensor) -> "Tally":
        """The counts for two masks of which inputs are right."""
        return cls(before.numel(), int(before.sum()), int(after.sum()), int((before & ~after).sum()))

    def __add__(self, other: "Tally") -> "Tally":
        return Tally(*map(add, astuple(self), astuple(other)))

    def fraction(self, count: int) -> Share | None:
        return Share(count, self.total) if self.total else None


@dataclass(frozen=True, kw_only=True)
class Metrics:
    """Each metric is None when its set is empty. The names are those of Sotoudeh and Thakur."""

    repair_set: Tally = Tally()
    generalization_set: Tally = Tally()
    drawdown_set: Tally = Tally()
    changed: Share | None = None
    """The fraction of the held-out reference inputs whose prediction changed."""
    output_change: float | None = None
    """For a regression model, the root mean square of how far its outputs moved on those inputs."""

    @property
    def efficacy(self) -> Share | None:
        """The fraction of the repair set that is now right."""
        return self.repair_set.fraction(self.repair_set.after)

    @property
    def generalization(self) -> Share | None:
        """The accuracy gained on similar, unseen inputs."""
        return self.generalization_set.fraction(self.generalization_set.after - self.generalization_set.before)

    @property
    def drawdown(self) -> Share | None:
        """The accuracy lost on unseen, ordinary inputs."""
        return self.drawdown_set.fraction(self.drawdown_set.before - self.drawdown_set.after)

    @property
    def regressions(self) -> Share | None:
        """The negative flip rate: the fraction of those inputs that were right and are now wrong."""
        return self.drawdown_set.fraction(self.drawdown_set.broken)

    def as_dict(self) -> dict[str, float]:
        """The metrics as numbers, under their logged names."""
        return {f"repair/{name}": float(value) for name, value in self._present().items()}

    def __str__(self) -> str:
        return "\n".join(f"{name:<15}{value}" for name, value in self._present().items())

    def _present(self) -> dict[str, Share | float]:
        names = ("efficacy", "generalization", "drawdown", "regressions", "changed", "output_change")
        return {name: value for name in names if (value := getattr(self, name)) is not None}


def evaluate(
    original: nn.Module,
    repaired: nn.Module,
    *,
    repair_set: Any = None,
    generalization_set: Any = None,
    drawdown_set: Any = None,
    ignore_index: int = IGNORE_INDEX,
    class_axis: int | None = None,
) -> Metrics:
    """Compare any two models. An input is right when its requirement holds, the margin aside.

    Each set is a specification, an `(inputs, labels)` pair or a loader of such pairs. The last two should hold
    nothing that the repair was fitted to. With a label for each position, the metrics count positions, and
    `ignore_index` and `class_axis` are those of `Labels`, for the pairs.
    """
    sets = {"repair_set": repair_set, "generalization_set": generalization_set, "drawdown_set": drawdown_set}
    given = {name: for_model(data, original) for name, data in sets.items() if data is not None}
    properties = {name: labelled(data, name, ignore_index, class_axis) for name, data in given.items()}
    with isolated_eval_mode():
        found: dict[str, Any] = tallies(original, repaired, properties, Deadline())
    return Metrics(**found)


def tallies(
    original: nn.Module, repaired: nn.Module, sets: Mapping[str, Iterable[Property]], deadline: Deadline
) -> dict[str, Tally]:
    """Count each set on both models.

    One-hot rows may be classes or multilabel targets, so they are counted both ways. Where that matters, the other
    labels in these sets or the model's output activation decide.
    """
    old, new = Runners(private_copy(original)), Runners(private_copy(repaired))
    as_targets, as_classes = dict.fromkeys(sets, Tally()), dict.fromkeys(sets, Tally())
    others_are_classes, activation = set[bool](), None

    def count(prop: Property, *, is_certain: bool) -> Tally:
        both = [runners.compile([prop], deadline)[0] for runners in (old, new)]
        if is_certain and both[0].on_scores:
            others_are_classes.add(both[0].constraints.ranks_classes)
        return Tally.of(*(each.right() for each in both))

    for name, prop in ((name, prop) for name, properties in sets.items() for prop in properties):
        matrix = prop.requirement
        if isinstance(matrix, LabelMatrix) and matrix.is_one_hot((runner := old(inputs_of(prop))).output_shape):
            classes = count(Points(inputs_of(prop), Labels(matrix.labels.long().argmax(1))), is_certain=False)
            activation = runner.output_activation
            targets = classes if activation in ("softmax", "log_softmax") else count(prop, is_certain=False)
        else:
            classes = targets = count(prop, is_certain=True)
        as_targets[name] += targets
        as_classes[name] += classes
    if as_targets == as_classes or len(others_are_classes) == 1:
        return as_classes if True in others_are_classes else as_targets
    if activation != "sigmoid":
        raise RepairError(_ONE_HOT)
    warnings.warn(f"{_ONE_HOT} As the model ends in a sigmoid, they were read as multilabel targets.", stacklevel=3)
    return as_targets
