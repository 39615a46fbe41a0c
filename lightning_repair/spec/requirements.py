"""What the outputs must satisfy. Each requirement takes one value for all inputs, or one for each."""

import math
import numbers
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import torch
from torch import Tensor

from ..errors import RepairError
from .batches import Index
from .constraints import Constraints, Inequalities, Intervals, LogOdds, Ranking
from .grid import Grid, axis_of, has_positions
from .positions import FREE, Positions
from .validation import as_classes, as_margin, as_numbers, as_tensor, check_range, per_input, per_output, rectangular

DEFAULT_MARGIN = 0.05
DEFAULT_THRESHOLD = 0.5
_OUTLIER_RATIO = 16  # A pinned value counts as an outlier when it is this many times the median of them.
IGNORE_INDEX = -100  # This is the default of PyTorch's losses.


class Requirement(ABC):
    """A condition on the outputs of some inputs, stated without a model."""

    on_scores: ClassVar[bool] = False
    """Whether it is checked on the logits, before any output activation (softmax, log-softmax or sigmoid)."""

    @abstractmethod
    def bind(self, count: int, shape: Sequence[int]) -> Constraints:
        """The inequalities for `count` inputs whose outputs each have this `shape`."""

    def check_count(self, count: int) -> None:  # noqa: B027
        """Refuse values for the wrong number of inputs, as far as that is known without the model."""

    def take(self, index: Index, count: int) -> "Requirement":
        """The requirement for some of its `count` inputs."""
        return _Subset(self, count, torch.arange(count)[index])

    def tightened(self, by: Tensor, least: float) -> "Requirement":
        """The requirement made stricter by an amount for each input, and with margins of at least `least`."""
        return _Tightened(self, by, least)


@dataclass(frozen=True, eq=False)
class _Derived(Requirement):
    """A requirement that changes the constraints of another.

    Whether a value is shared by all inputs can depend on the output's shape, so the change is made on binding.
    """

    whole: Requirement

    def __post_init__(self) -> None:
        vars(self).update(on_scores=self.whole.on_scores, threshold=getattr(self.whole, "threshold", DEFAULT_THRESHOLD))


@dataclass(frozen=True, eq=False)
class _Subset(_Derived):
    """A requirement on some of its `count` inputs."""

    count: int
    index: Tensor

    def bind(self, count: int, shape: Sequence[int]) -> Constraints:
        return self.whole.bind(self.count, shape).take(self.index)


@dataclass(frozen=True, eq=False)
class _Tightened(_Derived):
    """A requirement with higher margins or narrower bounds."""

    by: Tensor
    least: float

    def bind(self, count: int, shape: Sequence[int]) -> Constraints:
        return self.whole.bind(count, shape).tightened(self.by[:, None], self.least)


@dataclass(frozen=True, eq=False)
class Labels(Requirement):
    """This class beats every other by the margin.

    With a single output, 1 means that its probability is above `threshold` and 0 below: by default, that its logit is
    above or below zero. With two outputs, `threshold` is on the softmax probability of class 1. The margin is in
    logits.

    Labels with more axes give a class for each position: `(N, T)` against `(N, T, C)`, or `(N, H, W)` against
    `(N, C, H, W)`. Nothing is asked where the label is `ignore_index`. `class_axis` is needed only where the removal
    of more than one of the output's axes would give the labels' shape.
    """

    labels: Any
    margin: Any = DEFAULT_MARGIN
    ignore_index: int = IGNORE_INDEX
    class_axis: int | None = None
    threshold: float = DEFAULT_THRESHOLD
    on_scores = True

    def __post_init__(self) -> None:
        given = as_tensor(self.labels, "Labels")
        labels = as_classes(given, "Labels")
        if labels.ndim == 2 and labels.shape[1] == 1:
            labels = labels[:, 0]
        yes_or_no = labels.ndim == 2 and given.is_floating_point() and bool(((labels == 0) | (labels == 1)).all())
        if yes_or_no and self.class_axis is None:
            raise RepairError(
                f"Labels have shape {tuple(labels.shape)} and hold 0.0 and 1.0, as one-hot targets do. Give class "
                "indices, as integers, or use MultiLabel."
            )
        if not isinstance(threshold := _as_threshold(self.threshold), float):
            raise RepairError("Labels take one threshold. For one at each output, use MultiLabel.")
        vars(self).update(labels=labels, margin=as_margin(self.margin, labels.shape), threshold=threshold)
        _check_options(self)

    def check_count(self, count: int) -> None:
        per_input(self.labels, count, "labels")
        per_input(self.margin, count, "margins")

    def take(self, index: Index, count: int) -> "Labels":
        labels = self.labels.expand(count, *self.labels.shape[1:])[index]
        margin = self.margin
        margin = margin.expand(count, *margin.shape[1:])[index] if isinstance(margin, Tensor) else margin
        return replace(self, labels=labels, margin=margin)

    def tightened(self, by: Tensor, least: float) -> "Labels":
        each = self.take(slice(None), len(by))
        by = by.reshape(-1, *[1] * (getattr(each.margin, "ndim", 1) - 1))
        return replace(each, margin=(each.margin + by).clamp(min=least))

    def bind(self, count: int, shape: Sequence[int]) -> Constraints:
        labels, margin = per_input(self.labels, count, "labels"), per_input(self.margin, count, "margins")
        ignored = labels == self.ignore_index
        if self.threshold != DEFAULT_THRESHOLD:
            if math.prod(shape) > 2 or labels.shape[1] > 1:
                raise RepairError(
                    f"A threshold is for a binary classifier, but the output has shape {tuple(shape)}. Leave it out, "
                    "or use MultiLabel for a yes or no at each score."
                )
            check_range(labels[~ignored], 2)
            if math.prod(shape) == 2:
                signs = torch.where(labels == 1, -1.0, 1.0).double()
                limits = (signs * logit_of(self.threshold)).masked_fill(ignored, torch.inf)
                return LogOdds(margin, torch.stack([-signs, signs], 2), limits)
            return _signs(labels.masked_fill(ignored, FREE), margin, logit_of(self.threshold))
        if self.labels.ndim > 1 or has_positions(shape) or ignored.any():
            grid = _grid(shape, self.labels.shape[1:], self.class_axis, "Labels")
            return _positions(labels[..., None], margin, grid, self.ignore_index)
        classes = math.prod(shape)
        check_range(labels, max(classes, 2))
        if classes == 1:
            return _signs(labels, margin, logit_of(self.threshold))
        winners = labels == torch.arange(classes)
        return Ranking(margin, winners, ~winners, count)


@dataclass(frozen=True, eq=False)
class AnyLabel(Requirement):
    """One of these classes beats every class outside them by the margin.

    `allowed` is a list of classes, a list of such lists with one for each input, or a boolean mask over the classes.
    For positions, it is `(N, *positions, choices)` classes, padded with `ignore_index`, or a mask of the output's
    shape. Nothing is asked of a position with no class.
    """

    allowed: Any
    margin: Any = DEFAULT_MARGIN
    ignore_index: int = IGNORE_INDEX
    class_axis: int | None = None
    on_scores = True

    def __post_init__(self) -> None:
        _check_options(self)
        values = as_tensor(rectangular(self.allowed, self.ignore_index), "AnyLabel's classes")
        is_mask = values.dtype == torch.bool
        values = torch.atleast_1d(values if is_mask else as_classes(values, "AnyLabel's classes"))
        given = values if is_mask else values != self.ignore_index
        if not values.numel() or (values.ndim <= 2 and not given.any(-1).all()):
            raise RepairError("AnyLabel needs at least one class for every input, as a list or a list of lists.")
        vars(self).update(allowed=values, margin=as_margin(self.margin))

    def check_count(self, count: int) -> None:
        per_input(torch.atleast_2d(self.allowed), count, "lists of classes")
        per_input(self.margin, count, "margins")

    def bind(self, count: int, shape: Sequence[int]) -> Constraints:
        self.check_count(count)
        allowed, margin = torch.atleast_2d(self.allowed), per_input(self.margin, count, "margins")
        if not has_positions(shape):
            allowed = allowed.flatten(1)
        is_mask = allowed.dtype == torch.bool
        if has_positions(shape) or (~allowed.any(1) if is_mask else allowed == self.ignore_index).any():
            grid, classes = self._by_position(allowed, shape)
            if grid.classes > 1:
                return _positions(classes.reshape(len(classes), grid.size, -1), margin, grid, self.ignore_index)
        elif (width := math.prod(shape)) > 1:
            if not is_mask:
                check_range(allowed, width)
                allowed = torch.zeros(len(allowed), width, dtype=torch.bool).scatter_(1, allowed, True)
            _check_mask(allowed, width)
            return Ranking(margin, allowed, ~allowed, count)
        raise RepairError("AnyLabel needs several classes, but the model has one output. Use Labels.")

    def _by_position(self, allowed: Tensor, shape: Sequence[int]) -> tuple[Grid, Tensor]:
        """The grid, and the allowed classes as indices on the last axis."""
        is_mask, axis = allowed.dtype == torch.bool, self.class_axis
        if is_mask and allowed.shape[1:] == tuple(shape) and has_positions(shape):
            if axis is None and len(shape) > 2:
                raise RepairError("AnyLabel's mask has the output's shape. Say which axis has the classes: class_axis.")
            axis = -1 if axis is None else axis
            allowed = allowed.movedim(axis_of(shape, axis) + 1, -1)
        elif not is_mask and allowed.ndim == len(shape) and has_positions(shape):
            allowed = allowed[..., None]
        grid = _grid(shape, allowed.shape[1:-1], axis, "AnyLabel's lists of classes")
        if not is_mask:
            return grid, allowed
        _check_mask(allowed, grid.classes)
        top = allowed.to(torch.uint8).topk(max(1, int(allowed.count_nonzero(-1).max())))
        return grid, top.indices.masked_fill(top.values == 0, self.ignore_index)


@dataclass(frozen=True, eq=False)
class MultiLabel(Requirement):
    """Each output says yes by the margin where its target is 1, no where it is 0, and is free where it is -1.

    It says yes when its probability is above `threshold`, which is one number or one for each output.
    """

    targets: Any
    margin: Any = DEFAULT_MARGIN
    threshold: Any = DEFAULT_THRESHOLD
    on_scores = True

    def __post_init__(self) -> None:
        targets = as_classes(self.targets, "MultiLabel's targets")
        if (targets.abs() > 1).any():
            raise RepairError("MultiLabel's targets are out of range. Use 1 (present), 0 (absent) or -1 (either).")
        vars(self).update(targets=targets, margin=as_margin(self.margin), threshold=_as_threshold(self.threshold))

    def bind(self, count: int, shape: Sequence[int]) -> Constraints:
        targets = per_output(self.targets, count, shape, "MultiLabel's targets")
        thresholds = per_output(logit_of(self.threshold), 1, shape, "The thresholds")
        return _signs(targets, per_input(self.margin, count, "margins"), thresholds)


@dataclass(frozen=True, eq=False)
class Bounds(Requirement):
    """`lower ≤ output ≤ upper`, elementwise. Either side may be None, and an infinite entry is no bound."""

    lower: Any = None
    upper: Any = None

    def __post_init__(self) -> None:
        if self.lower is None and self.upper is None:
            raise RepairError("Bounds has neither side. Give lower, upper or both.")
        for name, free in (("lower", -math.inf), ("upper", math.inf)):
            if getattr(self, name) is not None:
                vars(self)[name] = as_numbers(getattr(self, name), f"The {name} bounds", allow=free)

    def bind(self, count: int, shape: Sequence[int]) -> Constraints:
        lower, upper = (
            per_output(torch.tensor(free, dtype=torch.float64) if side is None else side, count, shape, "The bounds")
            for side, free in ((self.lower, -math.inf), (self.upper, math.inf))
        )
        if (lower > upper).any():
            raise RepairError("A lower bound is above its upper bound, so nothing can meet them. Swap or correct them.")
        pinned = lower == upper
        sizes = torch.where(pinned, lower.abs(), torch.nan)
        largest, middle = sizes.nan_to_num().amax(0, keepdim=True), sizes.nanmedian(0, keepdim=True).values
        # One huge value must not widen the tolerance of the others.
        usual = _OUTLIER_RATIO * torch.where(middle > 0, middle, 1.0)
        return Intervals(None, lower, upper, pinned * torch.where(largest > 0, largest.minimum(usual), 1.0))


@dataclass(frozen=True, eq=False)
class Halfspaces(Requirement):
    """`a @ output ≤ b` on the flattened output: `a` is `(k, outputs)` or `(n, k, outputs)`, `b` `(k,)` or `(n, k)`."""

    a: Any
    b: Any

    def __post_init__(self) -> None:
        a, b = as_numbers(self.a, "Halfspaces' coefficients a"), as_numbers(self.b, "Halfspaces' limits b")
        if not 1 <= a.ndim <= 3 or not a.numel():
            raise RepairError(f"Halfspaces' a has shape {tuple(a.shape)}. Give (k, outputs) or (n, k, outputs).")
        vars(self).update(a=a, b=b)

    def bind(self, count: int, shape: Sequence[int]) -> Constraints:
        a = self.a[(None,) * (3 - self.a.ndim)]
        if a.shape[2] != math.prod(shape) or len(a) not in (1, count):
            raise RepairError(
                f"Halfspaces' a has shape {tuple(self.a.shape)}, which does not fit {count} inputs with "
                f"{math.prod(shape)} outputs each. Give (k, outputs) or (n, k, outputs)."
            )
        return Inequalities(None, a, per_output(self.b, count, a.shape[1:2], "Halfspaces' limits b"))


def _grid(shape: Sequence[int], labels: Sequence[int], class_axis: int | None, name: str) -> Grid:
    if labels:
        return Grid.fitting(shape, labels, class_axis, name)
    if has_positions(shape):
        raise RepairError(
            f"{name} give one class for each input, which needs one vector of class scores, but the output has shape "
            f"{tuple(shape)}. Give a label for each position, or use Bounds or Halfspaces."
        )
    shape = tuple(shape) or (1,)
    return Grid(shape, shape.index(max(shape)))


def _positions(classes: Tensor, margin: Tensor, grid: Grid, ignore_index: int) -> Positions:
    """`classes` is `(inputs, positions, choices)`."""
    given = classes != ignore_index
    check_range(classes[given], max(grid.classes, 2))
    classes = classes.masked_fill(~given, FREE)
    return Positions(margin, classes.where(given, classes.amax(2, keepdim=True)), grid)


def _check_mask(mask: Tensor, classes: int) -> None:
    if mask.shape[-1] != classes:
        raise RepairError(f"AnyLabel's mask has {mask.shape[-1]} entries. Give one for each of {classes} classes.")


def _check_options(requirement: "Labels | AnyLabel") -> None:
    for name in ("ignore_index", "class_axis"):
        value = getattr(requirement, name)
        if not isinstance(value, numbers.Integral) and (value is not None or name == "ignore_index"):
            raise RepairError(f"{name} is {value!r}. Give a whole number.")


def logit_of(threshold: float | Tensor) -> Tensor:
    """The score at which a sigmoid gives this probability."""
    return torch.as_tensor(threshold, dtype=torch.float64, device="cpu").logit()


def _as_threshold(value: Any) -> float | Tensor:
    threshold = as_numbers(value, "The thresholds")
    if not ((threshold > 0) & (threshold < 1)).all():
        raise RepairError(f"The threshold is {value!r}. Give a probability between 0 and 1, even for logits.")
    return threshold if threshold.ndim else float(threshold)


def _signs(targets: Tensor, margin: Tensor, threshold: Tensor) -> Intervals:
    """Each score is above the threshold where its target is 1, and below it where that is 0."""
    lower, upper = torch.where(targets == 1, threshold, -torch.inf), torch.where(targets == 0, threshold, torch.inf)
    return Intervals(margin, lower, upper, threshold.new_zeros(1, 1))
