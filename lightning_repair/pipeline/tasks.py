"""What the labels mean: the requirement that they state, and which outputs fail it."""

import math
from dataclasses import dataclass, replace
from numbers import Real
from typing import Self

import torch
from torch import Tensor
from torch.nn import functional as F

from ..errors import RepairError
from ..spec.grid import Grid, has_positions
from ..spec.points import check_requirement
from ..spec.requirements import DEFAULT_MARGIN, IGNORE_INDEX, Bounds, Labels, MultiLabel, Requirement
from ..spec.validation import check_range
from .config import check_choice
from .hooks import Hooks

KINDS = ("auto", "multiclass", "binary", "multilabel", "regression")


@dataclass(frozen=True, kw_only=True)
class Task:
    """Methods take outputs as the model returns them, batch first, and labels as the loader gives them.

    A *place* is what is right or wrong as a whole: each position where labels have them, else the sample.
    """

    kind: str = "auto"
    margin: float = DEFAULT_MARGIN
    tolerance: float | None = None
    ignore_index: int | None = IGNORE_INDEX
    tail: str | None = None
    """The softmax, log-softmax or sigmoid that the model ends in, where that matters."""
    class_axis: int | None = None
    """The outputs' axis of classes, if there is a class for each position."""
    dense: bool = False
    """Whether there is a yes or no for each pixel or voxel."""

    def __post_init__(self) -> None:
        check_choice("task", self.kind, KINDS)
        if not isinstance(self.margin, Real) or not 0 <= self.margin < math.inf:
            raise RepairError(f"margin is {self.margin!r}. Give a number from 0 up.")
        if self.tolerance is None:
            return
        if self.kind not in ("auto", "regression"):
            raise RepairError(f"tolerance has no meaning with task={self.kind!r}. Leave one of them out.")
        if not isinstance(self.tolerance, Real) or not 0 < self.tolerance < math.inf or self.margin >= 1:
            raise RepairError(
                f"tolerance is {self.tolerance!r} and margin {self.margin!r}. Give a positive tolerance, and a "
                "margin under 1: in regression it is the share of the tolerance that a repair leaves unused."
            )

    @property
    def has_positions(self) -> bool:
        return self.class_axis is not None or self.dense

    def settled(self, outputs: Tensor, labels: Tensor) -> Self:
        """This task, with its kind and its positions as a batch shows them."""
        task = self._with_kind(outputs, labels) if self.kind == "auto" else self
        if task.kind == "multiclass" and task.class_axis is None and _has_class_for_each_position(outputs, labels):
            return replace(task, class_axis=Grid.fitting(outputs.shape[1:], labels.shape[1:], None, "Labels").axis + 1)
        if task.kind in ("binary", "multilabel") and has_positions(labels.shape[1:]):
            return replace(task, kind="multilabel", dense=True)
        return task

    def _with_kind(self, outputs: Tensor, labels: Tensor) -> Self:
        if self.tolerance is not None:
            return replace(self, kind="regression")
        if self.class_axis is not None or _has_class_for_each_position(outputs, labels):
            return replace(self, kind="multiclass")
        rows, width = _rows(labels), _rows(outputs).shape[1]
        ignored = self._ignored(rows)
        if rows.shape[1] == 1 and width > 1 and (rows == rows.long()).all():
            return replace(self, kind="multiclass")
        one_hot = width > 1 and (rows.sum(1) == 1).all()
        if rows.shape[1] == width and ((rows == 0) | (rows == 1) | ignored).all() and not one_hot:
            return replace(self, kind="binary" if width == 1 else "multilabel")
        raise RepairError(
            f"Cannot tell the task from {str(labels.dtype).removeprefix('torch.')} labels of shape "
            f"{tuple(labels.shape)} and outputs of shape {tuple(outputs.shape)}. Pass task='multiclass', 'binary' or "
            "'multilabel', or task='regression' with a tolerance."
        )

    def judged(self, labels: Tensor) -> Tensor:
        """`(samples, places)`: where there is a label that counts."""
        rows = _rows(labels)
        counted = rows.isfinite() if self.kind == "regression" else ~self._ignored(rows)
        return counted if self.has_positions else counted.any(1, keepdim=True)

    def labelled(self, labels: Tensor) -> Tensor:
        """Which samples have a label that counts."""
        return self.judged(labels).any(1)

    def only(self, labels: Tensor, places: Tensor) -> Tensor:
        """Labels for positions, with nothing asked outside the mask `places`."""
        return torch.where(places.reshape(labels.shape), labels.long(), self._free)

    def requirement(self, labels: Tensor, hooks: Hooks, margins: Tensor | float | None = None) -> Requirement:
        """`margins`, one for all or `(samples, places)`, stand in for the task's."""
        if hooks.requirement is not None:
            own = hooks.requirement(labels)
            check_requirement(own, len(labels))
            return own
        rows, margin = _rows(labels), torch.as_tensor(self.margin if margins is None else margins, dtype=torch.float64)
        if self.class_axis is not None:
            margin = margin.reshape(labels.shape) if margin.ndim else margin
            return Labels(labels.long(), margin, self._free, self.class_axis)
        margin = margin.where(self.judged(labels).cpu(), torch.inf).amin(1) if margin.ndim else margin
        if self.kind == "multiclass":
            return Labels(self._classes(rows), margin)
        if self.kind == "binary":
            return Labels(rows, margin)
        if self.kind == "multilabel":
            return MultiLabel(torch.where(self._ignored(rows), -1, rows.double()), margin)
        if self.tolerance is None:
            raise RepairError("task='regression' has no tolerance. Pass the largest error that counts as right.")
        rows, reach = rows.cpu().double(), self.tolerance * (1 - margin.reshape(-1, 1))
        known = rows.isfinite()
        return Bounds(torch.where(known, rows - reach, -torch.inf), torch.where(known, rows + reach, torch.inf))

    def assess(self, outputs: Tensor, labels: Tensor, hooks: Hooks) -> tuple[Tensor, Tensor]:
        """For each place, on the CPU: whether it is right with no margin, and its gap, which is positive if not.

        A gap is how far the label's score falls short, before any tail; in regression, the error beyond the
        tolerance, in tolerances. A place with no label is right, and its gap is -inf.
        """
        scores = outputs.to(torch.promote_types(outputs.dtype, torch.float32))
        if self.has_positions:
            gaps = self._gaps_of_positions(self._before_tail(scores), labels.to(scores.device)).cpu()
            return gaps < 0, gaps
        requirement, rows = self.requirement(labels, hooks, 0.0), _rows(scores)
        if hooks.requirement is None:
            self._check_widths(rows.shape[1], _rows(labels).shape[1])
        shape = outputs.shape[1:] if hooks.requirement or self.kind == "multiclass" else rows.shape[1:]
        constraints = requirement.bind(len(labels), shape)
        right = constraints.right(rows - 0.5 if requirement.on_scores and self.tail == "sigmoid" else rows)
        gaps = constraints.violation(self._before_tail(rows) if requirement.on_scores else rows).amax(1, keepdim=True)
        return right.expand(len(labels))[:, None], gaps.float() / (self.tolerance or 1.0)

    def right(self, outputs: Tensor, labels: Tensor, hooks: Hooks) -> Tensor:
        """Which samples are right at every place."""
        return self.assess(outputs, labels, hooks)[0].all(1)

    def failing(self, outputs: Tensor, labels: Tensor, hooks: Hooks) -> Tensor:
        """`(samples, places)`: the failures, by the user's rule, or else what is not right."""
        if hooks.is_failure is None:
            return ~self.assess(outputs, labels, hooks)[0]
        failed, judged = torch.as_tensor(hooks.is_failure(outputs, labels)), self.judged(labels).cpu()
        if failed.dtype != torch.bool or failed.numel() != judged.numel():
            raise RepairError(
                f"is_failure returned {failed.dtype} of shape {tuple(failed.shape)} for {judged.numel()} "
                f"{self.unit}s. Return one boolean for each."
            )
        return failed.reshape(judged.shape).cpu() & judged

    @property
    def unit(self) -> str:
        """What the figures count."""
        return "position" if self.has_positions else "sample"

    def predictions(self, outputs: Tensor) -> Tensor:
        """The class, or the yes or no, at each position."""
        if self.class_axis is None or outputs.shape[self.class_axis] == 1:
            return self._before_tail(outputs) > 0
        return outputs.argmax(self.class_axis).int()

    def loss(self, outputs: Tensor, labels: Tensor) -> Tensor:
        """The usual loss for this kind of task, over the labels that count."""
        scores, rows = _rows(outputs).to(torch.promote_types(outputs.dtype, torch.float32)), _rows(labels)
        if self.class_axis is not None:
            scores, rows = scores.view_as(outputs).movedim(self.class_axis, -1).flatten(0, -2), labels.reshape(-1, 1)
        self._check_widths(scores.shape[1], rows.shape[1])
        counted = rows.isfinite() if self.kind == "regression" else ~self._ignored(rows)
        if self.tail in ("sigmoid", "softmax"):
            epsilon = torch.finfo(scores.dtype).eps
            scores = scores.logit(epsilon) if self.tail == "sigmoid" else scores.clamp_min(epsilon**2).log()
        if not counted.any():
            return scores.sum() * 0
        if self.kind == "multiclass":
            scores, rows = scores[counted.all(1)], rows[counted.all(1)]
            return F.cross_entropy(scores, rows[:, 0].long() if rows.shape[1] == 1 else rows.to(scores.dtype))
        function = F.mse_loss if self.kind == "regression" else F.binary_cross_entropy_with_logits
        return function(scores[counted], rows[counted].to(scores.dtype))

    def describe(self, output: Tensor) -> str:
        """One sample's prediction, in a few characters."""
        row = output.flatten()
        if self.kind == "multiclass":
            return str(int(row.argmax()))
        if self.kind in ("binary", "multilabel"):
            row = row > (0.5 if self.tail == "sigmoid" else 0.0)
        return self.describe_label(row)

    def describe_label(self, label: Tensor) -> str:
        row = label.flatten().double()
        if self.kind == "multiclass":
            return str(int(self._classes(row[None])))
        values = (row == 1).nonzero()[:, 0] if self.kind == "multilabel" else row
        return (" ".join(f"{value:.3g}" for value in values[:3].tolist()) or "none") + "…" * (len(values) > 3)

    @property
    def _free(self) -> int:
        return IGNORE_INDEX if self.ignore_index is None else self.ignore_index

    def _before_tail(self, outputs: Tensor) -> Tensor:
        if self.tail not in ("sigmoid", "softmax"):
            return outputs
        tiny = torch.finfo(outputs.dtype).tiny
        scores = outputs.clamp_min(tiny).log()
        return scores - (1 - outputs).clamp_min(tiny).log() if self.tail == "sigmoid" else scores

    def _gaps_of_positions(self, scores: Tensor, labels: Tensor) -> Tensor:
        judged, rows = self.judged(labels), _rows(labels)
        if self.class_axis is None:
            self._check_widths(_rows(scores).shape[1], rows.shape[1])
            gaps = torch.where(rows == 1, -_rows(scores), _rows(scores))
        else:
            grid = Grid.fitting(scores.shape[1:], labels.shape[1:], self.class_axis, "Labels")
            scores, classes = grid.scores(scores), rows.long().where(judged, 0)[..., None]
            check_range(classes, scores.shape[2])
            top = scores.topk(2)
            competitor = torch.where(top.indices[..., :1] == classes, top.values[..., 1:], top.values[..., :1])
            gaps = (competitor - scores.gather(2, classes))[..., 0]
        return gaps.nan_to_num(nan=torch.inf, posinf=torch.inf).where(judged, -torch.inf)

    def _ignored(self, rows: Tensor) -> Tensor:
        # Compared in float64, since -100 wraps round to 156 in uint8.
        free = math.nan if self.ignore_index is None and not self.has_positions else self._free
        return rows.cpu().double().eq(free).to(rows.device)

    def _classes(self, rows: Tensor) -> Tensor:
        return rows[:, 0] if rows.shape[1] == 1 else rows.double().argmax(1)

    def _check_widths(self, outputs: int, labels: int) -> None:
        fits = {"multiclass": outputs > 1 and labels in (1, outputs), "binary": outputs == labels == 1}
        if not fits.get(self.kind, outputs == labels):
            raise RepairError(
                f"task={self.kind!r} does not fit {outputs} outputs and {labels} labels for each sample. "
                "Choose another task, or pass requirement=, a function from labels to a requirement."
            )


def _rows(values: Tensor) -> Tensor:
    return values.reshape(len(values), -1)


def _has_class_for_each_position(outputs: Tensor, labels: Tensor) -> bool:
    fewer = labels.ndim > 1 and labels.numel() < outputs.numel()
    return fewer and has_positions(outputs.shape[1:]) and bool((labels == labels.long()).all())
