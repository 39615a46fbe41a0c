"""Take a batch as its step judged it: by what the step handed to a loss or a metric."""

import math
from dataclasses import replace

import torch

from ...errors import RepairError
from ...pipeline.tasks import Task
from .loss_detection import LossCall, other_comparisons
from .outputs import priority
from .step import EvaluatedBatch, RecordedStep

_NOT_REPEATED = (
    "A copy of the module, run on a few samples of a batch, gives other outputs than validation saw for them. The rows "
    "may not be independent samples, as in a graph batch, one that is not batch first, or statistics over the batch. "
    "Or the model is random in eval mode, carries a state between batches, or reads the Trainer, as current_epoch "
    "does. Nothing can be proved of such scores."
)
_NO_CLASSES = (
    "validation_step compares the model's output with {what}, so it classifies nothing and no sample is right or "
    "wrong. For a regression, pass tolerance=, the largest error that counts as right. Or name the task with task=."
)
_SEVERAL = (
    "Validation judges {count} outputs. The repair and its figures are about the one of shape {shape} from '{part}' "
    "alone. Choose another with read_output=."
)


def fitting(loss_calls: list[LossCall], task: Task) -> list[LossCall]:
    """Those that speak of the user's task. A distance to labels of 0 and 1 does not say which are right."""
    if task.tolerance is not None or task.kind != "auto":
        kind = "regression" if task.tolerance is not None else task.kind.replace("multilabel", "binary")
        return [loss_call for loss_call in loss_calls if loss_call.kind == kind]
    return [w for w in loss_calls if w.kind != "regression" or not ((w.labels == 0) | (w.labels == 1)).all()]


def read_from_loss_calls(step: RecordedStep, loss_calls: list[LossCall]) -> tuple[EvaluatedBatch, Task] | None:
    """By the first output that can be repaired. None if `read_output` picks none of them."""
    refusal = None
    for position, loss_call in enumerate(loss_calls):
        try:
            found = _from_loss_call(step, loss_call)
        except RepairError as error:
            refusal = refusal or error
            continue
        if not loss_call.is_metric:
            is_confirmed(step, *found)
        competitors = sum(priority(other) >= priority(loss_call) for other in loss_calls)
        if (competitors > 1 or position) and step.target.hooks.read_output is None:
            makers = [value.node.function for value in loss_call.scores.lineage() if value.node is not None]
            names = [step.trace.scope.module_names[m] for m in makers if m in step.trace.scope.module_names]
            shape, part = tuple(found[0].scores.shape[1:]), (names and names[-1]) or "forward"
            step.target.warn_once(_SEVERAL, count=competitors, shape=shape, part=part)
        return found
    if refusal is None or step.target.hooks.read_output is not None:
        return None
    raise refusal


def is_confirmed(step: RecordedStep, evaluated: EvaluatedBatch, task: Task) -> bool:
    """Whether the step's own count of right samples agrees with this reading. It is an error if it disagrees."""
    hooks, labels = step.target.hooks, evaluated.labels.flatten()
    scores = evaluated.scores.reshape(len(evaluated.scores), -1)
    if hooks.read_batch or hooks.read_output or hooks.requirement or hooks.is_failure:
        return False
    if task.kind == "multiclass" and len(labels) == len(scores):
        ours = scores.argmax(1) == labels
    elif task.kind in ("binary", "multilabel") and len(labels) == scores.numel():
        ours = (scores > (0.5 if task.tail == "sigmoid" else 0)).flatten() == labels
    else:
        return False
    theirs = [each.flatten().to(ours) for each in other_comparisons(step.trace.nodes) if each.numel() == len(ours)]
    if theirs and all(((each != ours) & (labels != task.ignore_index)).any() for each in theirs):
        raise RepairError(
            "validation_step decides in a way of its own, not by the highest score or one fixed threshold, and counts "
            "other samples as right. Let forward return scores that decide so, or pass requirement= and is_failure=."
        )
    return bool(theirs)


def _from_loss_call(step: RecordedStep, loss_call: LossCall) -> tuple[EvaluatedBatch, Task]:
    _check_classifies(loss_call, step.target.task)
    rows, size = step.rows_of(loss_call.scores)
    followed = step.follow(loss_call.scores, loss_call.origin, len(rows), loss_call)
    if followed is None and loss_call.scores.live.shape[:1] not in ((), rows.shape):  # the step built the batch itself
        rows = torch.arange(size := len(loss_call.scores.live))
        followed = step.follow(loss_call.scores, loss_call.origin, size, loss_call)
    if followed is None:
        raise RepairError(_NOT_REPEATED)
    (adapter, inputs), task, axis = followed, step.target.task, loss_call.class_axis
    scores = adapter.scores(loss_call.scores.tensor, len(rows), axis)
    labels = adapter.batch_first(loss_call.labels, len(rows))
    has_many, kind, class_axis = math.prod(labels.shape[1:]) > 1, loss_call.kind, None
    ignored = Task.ignore_index if task.ignore_index is None else task.ignore_index
    if axis is not None:
        class_axis = axis % scores.ndim if has_many or step.target.settled.class_axis is not None else None
        labels = labels.nan_to_num(ignored).long()
        labels = labels.flatten() if class_axis is None else labels.squeeze(axis)
    elif kind == "binary":
        kind = task.kind if task.kind != "auto" else "multilabel" if has_many else kind
        labels = labels.nan_to_num(ignored)
    keys = step.keys(loss_call.scores, loss_call.origin, inputs, rows, size)
    evaluated = EvaluatedBatch(
        inputs=inputs,
        labels=labels,
        scores=scores,
        adapter=adapter,
        keys=keys,
        rows=rows,
        size=size,
        traced=loss_call.scores,
    )
    task = replace(task, kind=kind, class_axis=class_axis, tail=adapter.tail, ignore_index=ignored)
    return evaluated, task.settled(scores, labels)


def _check_classifies(loss_call: LossCall, task: Task) -> None:
    if loss_call.kind == "multiclass" or task.kind != "auto" or task.tolerance is not None:
        return
    starts = {value for value in loss_call.origin.lineage() if value.live.numel() == loss_call.labels.numel()}
    first = next((value for value in loss_call.scores.lineage() if value.from_data), None)
    if first in starts and loss_call.labels.numel() > len(first.live):
        raise RepairError(_NO_CLASSES.format(what="its own input, as an autoencoder's reconstruction is"))
    if loss_call.kind == "regression" or loss_call.is_soft:
        raise RepairError(_NO_CLASSES.format(what="real numbers"))
