"""What a repair gained and cost, measured on data, with the counts behind each metric."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from torch import nn

from ..deadline import Deadline
from ..errors import RepairError
from ..models.copying import isolated_eval_mode, private_copy
from ..spec.requirements import IGNORE_INDEX
from ..verification.properties import CompiledProperty, Property, Runners
from .data import LabelMatrix, labelled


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

    def share(self, count: int) -> Share | None:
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
        return self.repair_set.share(self.repair_set.after)

    @property
    def generalization(self) -> Share | None:
        """The accuracy gained on similar, unseen inputs."""
        return self.generalization_set.share(self.generalization_set.after - self.generalization_set.before)

    @property
    def drawdown(self) -> Share | None:
        """The accuracy lost on unseen, ordinary inputs."""
        return self.drawdown_set.share(self.drawdown_set.before - self.drawdown_set.after)

    @property
    def regressions(self) -> Share | None:
        """The negative flip rate: the fraction of those inputs that were right and are now wrong."""
        return self.drawdown_set.share(self.drawdown_set.broken)

    def as_dict(self) -> dict[str, float]:
        """The metrics as numbers, under their logged names."""
        return {f"repair/{name}": float(value) for name, value in self._present().items()}

    def __str__(self) -> str:
        return "\n".join(f"{name:<15}{value}" for name, value in self._present().items())

    def _present(self) -> dict[str, Share | float]:
        names = ("efficacy", "generalization", "drawdown", "regressions", "changed", "output_change")
        return {name: share for name in names if (share := getattr(self, name)) is not None}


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
    with isolated_eval_mode():
        tallies: dict[str, Any] = {
            name: tally(original, repaired, labelled(data, name, ignore_index, class_axis), Deadline())
            for name, data in sets.items()
            if data is not None
        }
    return Metrics(**tallies)


def tally(original: nn.Module, repaired: nn.Module, properties: Iterable[Property], deadline: Deadline) -> Tally:
    both = Runners(private_copy(original)), Runners(private_copy(repaired))
    total = before = after = broken = 0
    one_hot = []
    for prop in properties:
        compiled = [CompiledProperty(prop, runners, deadline) for runners in both]
        old, new = (each.right(each.runner.model) for each in compiled)
        if isinstance(prop.requirement, LabelMatrix):
            one_hot.append(prop.requirement.is_one_hot(compiled[0].runner.output_shape))
        total, before, after = total + len(old), before + int(old.sum()), after + int(new.sum())
        broken += int((old & ~new).sum())
    if one_hot and all(one_hot):  # one batch of multilabel targets may well be one-hot, so the whole set decides
        raise RepairError(
            "The labels are one-hot, so they may be classes or multilabel targets. Pass class indices, "
            "labels.argmax(1), or Points(inputs, MultiLabel(labels))."
        )
    return Tally(total, before, after, broken)
