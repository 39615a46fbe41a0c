"""What the labels mean: the requirement that they state, and which outputs fail it."""

import math
from dataclasses import dataclass, replace
from numbers import Real
from typing import Self

import torch
from torch import Tensor
from torch.nn import functional as F

from ..core.distillation.divergence import as_classes
from ..errors import RepairError
from ..spec.grid import Grid, has_positions
from ..spec.points import check_requirement
from ..spec.requirements import DEFAULT_MARGIN, IGNORE_INDEX, Bounds, Labels, MultiLabel, Requirement
from ..verification.evaluator import Evaluator, infer_task
from .config import Hooks, check_choice

KINDS = ("auto", "multiclass", "binary", "multilabel", "regression")


@dataclass(frozen=True, kw_only=True)
class Task:
    """The kind of prediction that a model makes, and the rule for whether one is right.

    Methods take outputs as the model returns them, batch first, and labels as the loader gives them.
    An *element* is what is right or wrong as a whole: a position where the labels have positions, and else a sample.
    """

    kind: str = "auto"
    margin: float = DEFAULT_MARGIN
    tolerance: float | None = None
    ignore_index: int | None = IGNORE_INDEX
    activation: str | None = None
    """The output activation: the softmax, log-softmax or sigmoid that the model ends in, where that matters."""
    threshold: float = 0.5
    """The probability above which a binary output means yes."""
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
                "margin under 1: in regression it is the fraction of the tolerance that a repair leaves unused."
            )

    @property
    def has_positions(self) -> bool:
        return self.class_axis is not None or self.dense

    @property
    def has_one_class(self) -> bool:
        """Whether each sample is labelled with exactly one class."""
        return self.kind in ("multiclass", "binary") and not self.has_positions

    def resolve(self, outputs: Tensor, labels: Tensor) -> Self:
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
        if (kind := infer_task(labels, _rows(outputs).shape[1], self.ignore_index)) is not None:
            return replace(self, kind=kind)
        raise RepairError(
            f"Cannot tell the task from {str(labels.dtype).removeprefix('torch.')} labels of shape "
            f"{tuple(labels.shape)} and outputs of shape {tuple(outputs.shape)}. Pass task='multiclass', 'binary' or "
            "'multilabel', or task='regression' with a tolerance."
        )

    def labelled_mask(self, labels: Tensor, *, per_output: bool = False) -> Tensor:
        """`(samples, elements)`: where a label counts. With `per_output`, each multilabel output is an element."""
        counted = self._counted(_rows(labels))
        keeps_columns = self.has_positions or (per_output and self.kind == "multilabel")
        return counted if keeps_columns else counted.any(1, keepdim=True)

    def labelled(self, labels: Tensor) -> Tensor:
        """Which samples have a label that counts."""
        return self.labelled_mask(labels).any(1)

    def classes(self, labels: Tensor) -> Tensor:
        """A class number for each element, with `per_output`. Regression has the one class zero."""
        rows = _rows(labels)
        if self.has_positions:
            return rows.long()
        if self.kind == "multilabel":
            return rows.long() + 2 * torch.arange(rows.shape[1], device=rows.device)
        if self.kind == "regression":
            return torch.zeros_like(rows[:, :1], dtype=torch.long)
        return rows.long() if rows.shape[1] == 1 else rows.float().argmax(1, keepdim=True)

    def logits(self, outputs: Tensor) -> Tensor:
        """`(samples, elements, classes)`, with `per_output`. A yes or no is two classes; regression keeps values."""
        scores = Evaluator(self.activation).scores(outputs.to(torch.promote_types(outputs.dtype, torch.float32)))
        scores = scores - math.log(self.threshold / (1 - self.threshold))
        if self.class_axis is not None:
            scores = scores.movedim(self.class_axis, -1).flatten(1, -2)
            return scores if scores.shape[2] > 1 else as_classes(scores[..., 0])
        return as_classes(_rows(scores)) if self.kind in ("binary", "multilabel") else _rows(scores)[:, None]

    def only(self, labels: Tensor, mask: Tensor) -> Tensor:
        """The labels of the positions in the mask, with all others ignored."""
        return torch.where(mask.reshape(labels.shape), labels.long(), self._no_label)

    def requirement(self, labels: Tensor, hooks: Hooks, margin: float | None = None) -> Requirement:
        """What these labels ask of the outputs, by default with the task's margin."""
        if hooks.requirement is not None:
            own = hooks.requirement(labels)
            check_requirement(own, len(labels))
            return own
        rows, margin = _rows(labels), self.margin if margin is None else margin
        if self.class_axis is not None:
            return Labels(labels.long(), margin, self._no_label, self.class_axis)
        if self.kind == "multiclass":
            return Labels(rows[:, 0] if rows.shape[1] == 1 else self.classes(rows), margin)
        if self.kind == "binary":
            return Labels(rows, margin, threshold=self.threshold)
        if self.kind == "multilabel":
            targets = torch.where(self._counted(rows.cpu()), rows.cpu().double(), -1)
            return MultiLabel(targets, margin, threshold=self.threshold)
        if self.tolerance is None:
            raise RepairError("task='regression' has no tolerance. Pass the largest error that counts as right.")
        rows, reach = rows.cpu().double(), self.tolerance * (1 - margin)
        known = rows.isfinite()
        return Bounds(torch.where(known, rows - reach, -torch.inf), torch.where(known, rows + reach, torch.inf))

    def assess(
        self, outputs: Tensor, labels: Tensor, hooks: Hooks, *, per_output: bool = False
    ) -> tuple[Tensor, Tensor]:
        """For each element, on the CPU: whether it is right, and its logit margin, which is negative if it is not.

        In regression, the margin is the fraction of the tolerance that is left. An element with no label is right.
        """
        scores = outputs.to(torch.promote_types(outputs.dtype, torch.float32))
        requirement = self.requirement(labels, hooks, 0.0)
        if hooks.requirement is None and self.class_axis is None:
            self._check_widths(_rows(scores).shape[1], _rows(labels).shape[1])
            scores = scores if self.kind == "multiclass" else _rows(scores)
        per_output = self.dense or (per_output and self.kind == "multilabel")
        found = Evaluator(self.activation).evaluate(requirement, scores, per_output=per_output)
        right, margins = found.right, -found.violation.float() / (self.tolerance or 1.0)
        if self.has_positions or per_output:
            return right, margins
        return right.all(1, keepdim=True), margins.amin(1, keepdim=True)

    def right(self, outputs: Tensor, labels: Tensor, hooks: Hooks) -> Tensor:
        """Which samples are right at every element."""
        return self.assess(outputs, labels, hooks)[0].all(1)

    def failing(self, outputs: Tensor, labels: Tensor, hooks: Hooks) -> Tensor:
        """`(samples, elements)`: the failures by the user's rule, or else the elements that are not right."""
        if hooks.is_failure is None:
            return ~self.assess(outputs, labels, hooks)[0]
        failed, labelled_mask = torch.as_tensor(hooks.is_failure(outputs, labels)), self.labelled_mask(labels).cpu()
        if failed.dtype != torch.bool or failed.numel() != labelled_mask.numel():
            raise RepairError(
                f"is_failure returned {failed.dtype} of shape {tuple(failed.shape)} for {labelled_mask.numel()} "
                f"{self.unit}s. Return one boolean for each."
            )
        return failed.reshape(labelled_mask.shape).cpu() & labelled_mask

    @property
    def unit(self) -> str:
        """What the metrics count."""
        return "position" if self.has_positions else "sample"

    @property
    def failures_name(self) -> str:
        return "wrong positions" if self.has_positions else "failures"

    def predictions(self, outputs: Tensor) -> Tensor:
        """The class, or the yes or no, at each position."""
        found = Evaluator(self.activation).predictions(outputs, self.class_axis, self.threshold)
        return found > 0 if self.class_axis is None else found.int()

    def loss(self, outputs: Tensor, labels: Tensor) -> Tensor:
        """The usual loss for this kind of task, over the labels that count."""
        scores, rows = _rows(outputs).to(torch.promote_types(outputs.dtype, torch.float32)), _rows(labels)
        if self.class_axis is not None:
            scores, rows = scores.view_as(outputs).movedim(self.class_axis, -1).flatten(0, -2), labels.reshape(-1, 1)
        self._check_widths(scores.shape[1], rows.shape[1])
        counted = self._counted(rows)
        if self.activation in ("sigmoid", "softmax"):
            epsilon = torch.finfo(scores.dtype).eps
            scores = scores.logit(epsilon) if self.activation == "sigmoid" else scores.clamp_min(epsilon**2).log()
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
            row = self.predictions(row)
        return self.describe_label(row)

    def describe_label(self, label: Tensor) -> str:
        row = label.flatten().double()
        if self.kind == "multiclass":
            return str(int(self.classes(row[None])))
        values = (row == 1).nonzero()[:, 0] if self.kind == "multilabel" else row
        return (" ".join(f"{value:.3g}" for value in values[:3].tolist()) or "none") + "…" * (len(values) > 3)

    @property
    def _no_label(self) -> int:
        return IGNORE_INDEX if self.ignore_index is None else self.ignore_index

    def _counted(self, rows: Tensor) -> Tensor:
        if self.kind == "regression":
            return rows.isfinite()
        ignored = math.nan if self.ignore_index is None and not self.has_positions else self._no_label
        return rows.cpu().double().ne(ignored).to(rows.device)  # In uint8, -100 would wrap round to 156.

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
