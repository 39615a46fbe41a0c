"""Take a batch as its step judged it: by what the step handed to a loss or a metric."""

import math
from dataclasses import replace

import torch

from ...errors import RepairError
from ...pipeline.tasks import Task
from .loss_detection import LossCall, other_verdicts
from .outputs import standing
from .step import Observed, RecordedStep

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


def fitting(witnesses: list[LossCall], task: Task) -> list[LossCall]:
    """Those that speak of the user's task. A distance to labels of 0 and 1 does not say which are right."""
    if task.tolerance is not None or task.kind != "auto":
        kind = "regression" if task.tolerance is not None else task.kind.replace("multilabel", "binary")
        return [witness for witness in witnesses if witness.kind == kind]
    return [w for w in witnesses if w.kind != "regression" or not ((w.labels == 0) | (w.labels == 1)).all()]


def observe(step: RecordedStep, witnesses: list[LossCall]) -> tuple[Observed, Task] | None:
    """By the first output that can be repaired. None if `read_output` picks none of them."""
    refusal = None
    for place, witness in enumerate(witnesses):
        try:
            found = _by_witness(step, witness)
        except RepairError as error:
            refusal = refusal or error
            continue
        if not witness.is_metric:
            is_confirmed(step, *found)
        competitors = sum(standing(other) >= standing(witness) for other in witnesses)
        if (competitors > 1 or place) and step.subject.hooks.read_output is None:
            makers = [value.node.function for value in witness.scores.lineage() if value.node is not None]
            names = [step.tape.scope.module_names[m] for m in makers if m in step.tape.scope.module_names]
            shape, part = tuple(found[0].scores.shape[1:]), (names and names[-1]) or "forward"
            step.subject.warn_once(_SEVERAL, count=competitors, shape=shape, part=part)
        return found
    if refusal is None or step.subject.hooks.read_output is not None:
        return None
    raise refusal


def is_confirmed(step: RecordedStep, observed: Observed, task: Task) -> bool:
    """Whether the step's own count of right samples agrees with this reading. It is an error if it disagrees."""
    hooks, labels = step.subject.hooks, observed.labels.flatten()
    scores = observed.scores.reshape(len(observed.scores), -1)
    if hooks.read_batch or hooks.read_output or hooks.requirement or hooks.is_failure:
        return False
    if task.kind == "multiclass" and len(labels) == len(scores):
        ours = scores.argmax(1) == labels
    elif task.kind in ("binary", "multilabel") and len(labels) == scores.numel():
        ours = (scores > (0.5 if task.tail == "sigmoid" else 0)).flatten() == labels
    else:
        return False
    theirs = [each.flatten().to(ours) for each in other_verdicts(step.tape.nodes) if each.numel() == len(ours)]
    if theirs and all(((each != ours) & (labels != task.ignore_index)).any() for each in theirs):
        raise RepairError(
            "validation_step decides in a way of its own, not by the highest score or one fixed threshold, and counts "
            "other samples as right. Let forward return scores that decide so, or pass requirement= and is_failure=."
        )
    return bool(theirs)


def _by_witness(step: RecordedStep, witness: LossCall) -> tuple[Observed, Task]:
    _check_classifies(witness, step.subject.task)
    rows, size = step.rows_of(witness.scores)
    followed = step.follow(witness.scores, witness.origin, len(rows), witness)
    if followed is None and witness.scores.live.shape[:1] not in ((), rows.shape):  # the step built the batch itself
        rows = torch.arange(size := len(witness.scores.live))
        followed = step.follow(witness.scores, witness.origin, size, witness)
    if followed is None:
        raise RepairError(_NOT_REPEATED)
    (route, inputs), task, axis = followed, step.subject.task, witness.class_axis
    scores = route.scores(witness.scores.tensor, len(rows), axis)
    labels = route.batch_first(witness.labels, len(rows))
    has_many, kind, class_axis = math.prod(labels.shape[1:]) > 1, witness.kind, None
    ignored = Task.ignore_index if task.ignore_index is None else task.ignore_index
    if axis is not None:
        class_axis = axis % scores.ndim if has_many or step.subject.settled.class_axis is not None else None
        labels = labels.nan_to_num(ignored).long()
        labels = labels.flatten() if class_axis is None else labels.squeeze(axis)
    elif kind == "binary":
        kind = task.kind if task.kind != "auto" else "multilabel" if has_many else kind
        labels = labels.nan_to_num(ignored)
    keys = step.keys(witness.scores, witness.origin, inputs, rows, size)
    observed = Observed(inputs=inputs, labels=labels, scores=scores, route=route, keys=keys, rows=rows, size=size)
    task = replace(task, kind=kind, class_axis=class_axis, tail=route.tail, ignore_index=ignored)
    return observed, task.settled(scores, labels)


def _check_classifies(witness: LossCall, task: Task) -> None:
    if witness.kind == "multiclass" or task.kind != "auto" or task.tolerance is not None:
        return
    starts = {value for value in witness.origin.lineage() if value.live.numel() == witness.labels.numel()}
    first = next((value for value in witness.scores.lineage() if value.from_data), None)
    if first in starts and witness.labels.numel() > len(first.live):
        raise RepairError(_NO_CLASSES.format(what="its own input, as an autoencoder's reconstruction is"))
    if witness.kind == "regression" or witness.is_soft:
        raise RepairError(_NO_CLASSES.format(what="real numbers"))
