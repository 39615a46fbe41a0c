"""What the labels mean: the requirement that they state, and which outputs fail it."""

import math
from dataclasses import dataclass, replace
from numbers import Real
from typing import Self

import torch
from torch import Tensor
from torch.nn import functional as F

from ..errors import RepairError
from ..spec.points import check_requirement
from ..spec.requirements import DEFAULT_MARGIN, Bounds, Labels, MultiLabel, Requirement
from .hooks import Hooks
from .plan import check_choice

KINDS = ("auto", "multiclass", "binary", "multilabel", "regression")


@dataclass(frozen=True, kw_only=True)
class Task:
    """Methods take outputs as the model returns them, batch first, and labels as the loader gives them."""

    kind: str = "auto"
    margin: float = DEFAULT_MARGIN
    tolerance: float | None = None
    ignore_index: int | None = -100
    tail: str | None = None
    """The softmax, log-softmax or sigmoid that the model ends in, where that matters."""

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

    def settled(self, outputs: Tensor, labels: Tensor) -> Self:
        """This task, with "auto" replaced by what a batch shows."""
        if self.kind != "auto":
            return self
        if self.tolerance is not None:
            return replace(self, kind="regression")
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

    def labelled(self, labels: Tensor) -> Tensor:
        """Which samples have a label that counts."""
        rows = _rows(labels)
        if self.kind == "regression":
            return rows.isfinite().any(1)
        return ~self._ignored(rows).all(1)

    def requirement(self, labels: Tensor, hooks: Hooks, *, with_margin: bool = True) -> Requirement:
        if hooks.requirement is not None:
            own = hooks.requirement(labels)
            check_requirement(own, len(labels))
            return own
        rows = _rows(labels)
        if self.kind == "multiclass":
            return Labels(self._classes(rows), self.margin)
        if self.kind == "binary":
            return Labels(rows, self.margin)
        if self.kind == "multilabel":
            return MultiLabel(torch.where(self._ignored(rows), -1, rows.double()), self.margin)
        if self.tolerance is None:
            raise RepairError("task='regression' has no tolerance. Pass the largest error that counts as right.")
        rows, reach = rows.double(), self.tolerance * (1 - self.margin * with_margin)
        known = rows.isfinite()
        return Bounds(torch.where(known, rows - reach, -torch.inf), torch.where(known, rows + reach, torch.inf))

    def right(self, outputs: Tensor, labels: Tensor, hooks: Hooks) -> Tensor:
        """Which outputs meet the requirement, with no margin."""
        requirement = self.requirement(labels, hooks, with_margin=False)
        rows = _rows(outputs).to(torch.promote_types(outputs.dtype, torch.float32))
        if hooks.requirement is None:
            self._check_widths(rows.shape[1], _rows(labels).shape[1])
        if requirement.on_scores and self.tail == "sigmoid":
            rows = rows - 0.5
        shape = outputs.shape[1:] if hooks.requirement or self.kind == "multiclass" else rows.shape[1:]
        return requirement.bind(len(labels), shape).right(rows).expand(len(labels))

    def failing(self, outputs: Tensor, labels: Tensor, hooks: Hooks) -> Tensor:
        """Which outputs are failures: by the user's rule, or else those that are not right."""
        if hooks.is_failure is None:
            return ~self.right(outputs, labels, hooks)
        failed = torch.as_tensor(hooks.is_failure(outputs, labels))
        if failed.dtype != torch.bool or failed.numel() != len(labels):
            raise RepairError(
                f"is_failure returned {failed.dtype} of shape {tuple(failed.shape)} for {len(labels)} samples. "
                "Return one boolean for each."
            )
        return failed.reshape(-1).cpu()

    def loss(self, outputs: Tensor, labels: Tensor) -> Tensor:
        """The usual loss for this kind of task, over the labels that count."""
        scores, rows = _rows(outputs).to(torch.promote_types(outputs.dtype, torch.float32)), _rows(labels)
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

    def _ignored(self, rows: Tensor) -> Tensor:
        # Compared in float64, since -100 wraps round to 156 in uint8.
        return rows.cpu().double().eq(math.nan if self.ignore_index is None else self.ignore_index).to(rows.device)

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
