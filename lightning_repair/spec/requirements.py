"""What the outputs must satisfy. Each requirement takes one value for all inputs, or one for each."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from ..errors import RepairError
from .batches import Index
from .constraints import Box, Constraints, Inequalities, Ranking

DEFAULT_MARGIN = 0.05


class Requirement(ABC):
    on_scores: ClassVar[bool] = False
    """Whether it is judged on the scores before a trailing softmax, log-softmax or sigmoid."""

    @abstractmethod
    def bind(self, count: int, shape: Sequence[int]) -> Constraints:
        """The inequalities for `count` inputs whose outputs each have this `shape`."""

    def check_count(self, count: int) -> None:  # noqa: B027
        """Refuse a mismatch in length that shows without the model."""

    def take(self, index: Index, count: int) -> "Requirement":
        """The requirement for some of its `count` inputs."""
        return (_ScoreSubset if self.on_scores else _Subset)(self, count, torch.arange(count)[index])


@dataclass(frozen=True, eq=False)
class _Subset(Requirement):
    """Whether a value is shared can depend on the output's shape, so the subset is taken on binding."""

    whole: Requirement
    count: int
    index: Tensor

    def bind(self, count: int, shape: Sequence[int]) -> Constraints:
        return self.whole.bind(self.count, shape).take(self.index)


class _ScoreSubset(_Subset):
    on_scores = True


@dataclass(frozen=True, eq=False)
class Labels(Requirement):
    """This class beats every other by the margin. With a single output, 1 means above zero and 0 below."""

    labels: Any
    margin: Any = DEFAULT_MARGIN
    on_scores = True

    def __post_init__(self) -> None:
        labels = _classes(self.labels, "Labels")
        if labels.ndim == 2 and labels.shape[1] == 1:
            labels = labels[:, 0]
        if labels.ndim > 1:
            raise RepairError(
                f"Labels have shape {tuple(labels.shape)}. Give one class index for each input, or use MultiLabel."
            )
        _set(self, labels=labels, margin=_margin(self.margin))

    def check_count(self, count: int) -> None:
        _column(self.labels, count, "labels")
        _column(self.margin, count, "margins")

    def take(self, index: Index, count: int) -> "Labels":
        margin = torch.as_tensor(self.margin, dtype=torch.float64)
        return Labels(self.labels.expand(count)[index], margin.expand(count)[index] if margin.ndim else margin)

    def bind(self, count: int, shape: Sequence[int]) -> Constraints:
        classes = _class_count(shape, "Labels")
        labels, margin = _column(self.labels, count, "labels"), _column(self.margin, count, "margins")
        _check_range(labels, max(classes, 2))
        if classes == 1:
            return _signs(labels, margin)
        winners = labels == torch.arange(classes)
        return Ranking(margin, winners, ~winners, count)


@dataclass(frozen=True, eq=False)
class AnyLabel(Requirement):
    """One of these classes beats every class outside them by the margin.

    `allowed` is a list of classes, a list of such lists with one for each input, or a boolean mask over the classes.
    """

    allowed: Any
    margin: Any = DEFAULT_MARGIN
    on_scores = True

    def __post_init__(self) -> None:
        allowed = self.allowed
        if isinstance(allowed, set | frozenset | range):
            allowed = sorted(allowed)
        if isinstance(allowed, list | tuple) and any(
            isinstance(item, set | frozenset) or np.ndim(item) for item in allowed
        ):
            lists = [sorted(item) if isinstance(item, set | frozenset) else np.ravel(item).tolist() for item in allowed]
            longest = max(map(len, lists))
            allowed = [item + item[:1] * (longest - len(item)) for item in lists] if all(lists) else []
        values = _tensor(allowed, "AnyLabel's classes")
        is_mask = values.dtype == torch.bool
        values = torch.atleast_1d(values if is_mask else _classes(values, "AnyLabel's classes"))
        if values.ndim > 2 or not values.numel() or (is_mask and not values.any(-1).all()):
            raise RepairError("AnyLabel needs at least one class for every input, as a list or a list of lists.")
        _set(self, allowed=values, margin=_margin(self.margin))

    def check_count(self, count: int) -> None:
        _column(torch.atleast_2d(self.allowed)[:, 0], count, "lists of classes")
        _column(self.margin, count, "margins")

    def bind(self, count: int, shape: Sequence[int]) -> Constraints:
        self.check_count(count)
        classes, allowed = _class_count(shape, "AnyLabel"), torch.atleast_2d(self.allowed)
        if classes == 1:
            raise RepairError("AnyLabel needs several classes, but the model has one output. Use Labels.")
        if allowed.dtype != torch.bool:
            _check_range(allowed, classes)
            allowed = torch.zeros(len(allowed), classes, dtype=torch.bool).scatter_(1, allowed, True)
        if allowed.shape[1] != classes:
            raise RepairError(
                f"AnyLabel's mask has {allowed.shape[1]} entries. Give one for each of {classes} classes."
            )
        return Ranking(_column(self.margin, count, "margins"), allowed, ~allowed, count)


@dataclass(frozen=True, eq=False)
class MultiLabel(Requirement):
    """Each score is above zero by the margin where its target is 1, below where it is 0, and free where it is -1."""

    targets: Any
    margin: Any = DEFAULT_MARGIN
    on_scores = True

    def __post_init__(self) -> None:
        targets = _classes(self.targets, "MultiLabel's targets")
        if (targets.abs() > 1).any():
            raise RepairError("MultiLabel's targets are out of range. Use 1 (present), 0 (absent) or -1 (either).")
        _set(self, targets=targets, margin=_margin(self.margin))

    def bind(self, count: int, shape: Sequence[int]) -> Constraints:
        targets = _per_output(self.targets, count, shape, "MultiLabel's targets")
        return _signs(targets, _column(self.margin, count, "margins"))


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
                _set(self, **{name: _numbers(getattr(self, name), f"The {name} bounds", allow=free)})

    def bind(self, count: int, shape: Sequence[int]) -> Constraints:
        lower, upper = (
            _per_output(torch.tensor(free, dtype=torch.float64) if side is None else side, count, shape, "The bounds")
            for side, free in ((self.lower, -math.inf), (self.upper, math.inf))
        )
        if (lower > upper).any():
            raise RepairError("A lower bound is above its upper bound, so nothing can meet them. Swap or mend them.")
        pinned = lower == upper
        largest = torch.where(pinned, lower.abs(), 0.0).amax(0, keepdim=True)
        return Box(None, lower, upper, pinned * torch.where(largest > 0, largest, 1.0))


@dataclass(frozen=True, eq=False)
class Halfspaces(Requirement):
    """`a @ output ≤ b` on the flattened output: `a` is `(k, outputs)` or `(n, k, outputs)`, `b` `(k,)` or `(n, k)`."""

    a: Any
    b: Any

    def __post_init__(self) -> None:
        a, b = _numbers(self.a, "Halfspaces' coefficients a"), _numbers(self.b, "Halfspaces' limits b")
        if not 1 <= a.ndim <= 3 or not a.numel():
            raise RepairError(f"Halfspaces' a has shape {tuple(a.shape)}. Give (k, outputs) or (n, k, outputs).")
        _set(self, a=a, b=b)

    def bind(self, count: int, shape: Sequence[int]) -> Constraints:
        a = self.a[(None,) * (3 - self.a.ndim)]
        if a.shape[2] != math.prod(shape) or len(a) not in (1, count):
            raise RepairError(
                f"Halfspaces' a has shape {tuple(self.a.shape)}, which does not fit {count} inputs with "
                f"{math.prod(shape)} outputs each. Give (k, outputs) or (n, k, outputs)."
            )
        return Inequalities(None, a, _per_output(self.b, count, a.shape[1:2], "Halfspaces' limits b"))


def _set(requirement: Requirement, **values: Any) -> None:
    for name, value in values.items():
        object.__setattr__(requirement, name, value)


def _tensor(value: Any, name: str) -> Tensor:
    try:
        with torch.inference_mode(False):
            # Through NumPy, Python's floats keep all their digits.
            return value.detach().cpu().clone() if isinstance(value, Tensor) else torch.from_numpy(np.array(value))
    except (TypeError, ValueError, RuntimeError) as error:
        raise RepairError(f"{name} are not an array of numbers. Pass a number, a list or a tensor.") from error


def _numbers(value: Any, name: str, allow: float = 0.0) -> Tensor:
    numbers = _tensor(value, name).double()
    if not (numbers.isfinite() | (numbers == allow)).all():
        raise RepairError(f"{name} hold NaN or infinity. Give finite numbers.")
    return numbers


def _classes(value: Any, name: str) -> Tensor:
    numbers = _numbers(value, name)
    if (numbers != numbers.round()).any():
        raise RepairError(f"{name} hold fractions. Give whole class indices.")
    return numbers.long()


def _margin(value: Any) -> float | Tensor:
    margin = _numbers(value, "The margins")
    if margin.ndim > 1 or (margin < 0).any():
        raise RepairError("The margin is negative or has several axes. Give a number from 0 up, or one for each input.")
    return margin if margin.ndim else float(margin)


def _column(values: float | Tensor, count: int, name: str) -> Tensor:
    column = (values if isinstance(values, Tensor) else torch.tensor(values, dtype=torch.float64)).reshape(-1, 1)
    if len(column) not in (1, count):
        raise RepairError(f"There are {len(column)} {name} for {count} inputs. Give one for all, or one for each.")
    return column


def _per_output(values: Tensor, count: int, shape: Sequence[int], name: str) -> Tensor:
    """`values` as `(1 or count, outputs)`. Broadcasting decides; failing that, the first axis is the inputs."""
    full, width = (count, *shape), math.prod(shape)
    if values.ndim <= len(full) and all(a in (1, b) for a, b in zip(values.shape[::-1], full[::-1], strict=False)):
        rows = len(values) if values.ndim == len(full) else 1
        return values.expand(rows, *shape).reshape(rows, width)
    if len(values) in (1, count) and values[0].numel() in (1, width):
        return values.reshape(len(values), -1).expand(-1, width)
    raise RepairError(
        f"{name} have shape {tuple(values.shape)}, which does not fit {count} inputs. "
        f"Give a number, shape {tuple(shape)} for all inputs, or shape {full}."
    )


def _class_count(shape: Sequence[int], name: str) -> int:
    if sum(size > 1 for size in shape) > 1:
        raise RepairError(
            f"{name} needs one vector of class scores for each input, but the output has shape {tuple(shape)}. "
            "Use Bounds or Halfspaces, or select the scores in the model."
        )
    return math.prod(shape)


def _check_range(labels: Tensor, classes: int) -> None:
    outside = labels[(labels < 0) | (labels >= classes)]
    if len(outside):
        raise RepairError(
            f"The label {int(outside[0])} is out of range: the model has {classes} classes. Use 0 to {classes - 1}."
        )


def _signs(targets: Tensor, margin: Tensor) -> Box:
    zero = torch.zeros((), dtype=torch.float64)
    lower, upper = torch.where(targets == 1, zero, -torch.inf), torch.where(targets == 0, zero, torch.inf)
    return Box(margin, lower, upper, zero.expand(1, 1))
