"""Carry each loss call's labels back to the model's own output, and rank the outputs that validation evaluates.

A step often reshapes, masks or normalises its scores before the loss. Undoing that shows which calls are about the same
output, and leaves the labels in the shape of that output.
"""

import math
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from functools import reduce
from operator import mul, sub, truediv

import torch
from torch import Tensor

from ....errors import RepairError
from ....models.calling import main_output
from .dataflow import Node, Value, WeightUse, rearranged
from .loss_detection import LossCall, flat_indices, logit, scattered

_SIGMOIDS = ("sigmoid", "expit", "special_expit")
_SOFTMAXES = ("softmax", "log_softmax", "special_softmax", "special_log_softmax")
_INVERSES = {"add": sub, "radd": sub, "mul": truediv, "rmul": truediv, "div": mul, "truediv": mul, "true_divide": mul}


def evaluated_outputs(loss_calls: Iterable[LossCall], calls: Iterable[Node]) -> list[LossCall]:
    """One merged loss call for each output, with the output that the user most likely means first."""
    main_outputs = set()
    for call in calls:
        with suppress(RepairError):
            main_outputs.add(id(main_output(call.result)))
    groups: dict[Value, list[LossCall]] = {}
    for loss_call in map(_aligned, loss_calls):
        groups.setdefault(loss_call.scores, []).append(loss_call)
    merged = map(_merged, groups.values())
    return sorted(merged, key=lambda call: (*priority(call), id(call.scores.live) in main_outputs), reverse=True)


def priority(loss_call: LossCall) -> tuple[bool, ...]:
    """Trained weights outrank a frozen teacher, classes outrank amounts, and a metric outranks a loss."""
    has_classes = loss_call.kind == "multiclass" or (loss_call.kind == "binary" and not loss_call.is_soft)
    return loss_call.scores.weights is WeightUse.TRAINED, has_classes, loss_call.is_metric


def _aligned(loss_call: LossCall) -> LossCall:
    """The equivalent loss call on the earliest value that gives the same predictions."""
    steps, thresholds = [loss_call.scores], [loss_call.threshold]
    while (threshold := _threshold_before(steps[0], thresholds[0], loss_call)) is not None:
        # exp(logsigmoid(x)) counts as one sigmoid.
        source = steps[0].source.source if steps[0].made_by("exp") and _is_sigmoid(steps[0]) else steps[0].source
        if not (source.weights and source.live.is_floating_point()):
            break
        thresholds.insert(0, threshold)
        steps.insert(0, source)
    for start, scores in enumerate(steps[:-1]):
        indices = reduce(lambda indices, step: rearranged(step, indices), steps[start + 1 :], flat_indices(scores.live))
        if (carried := _carried_back(loss_call, indices, scores.live.shape)) is not None:
            labels, axis = carried
            return replace(loss_call, scores=scores, labels=labels, class_axis=axis, threshold=thresholds[start])
    return loss_call


def _threshold_before(value: Value, threshold: float, loss_call: LossCall) -> float | None:
    """The same threshold on the first argument of the call that made `value`, if that call keeps the predictions.

    A rearrangement does, and so do a sigmoid, a softmax and a positive scaling. Multiclass scores need no threshold.
    """
    if (node := value.node) is not None and node.rearranges:
        return threshold
    if node is None or len(node.sources) != 1 or loss_call.kind == "regression":
        return None
    if node.name in _INVERSES and isinstance(number := node.argument(1, "other"), int | float) and number > 0:
        return round(_INVERSES[node.name](threshold, number), 12)  # Rounding keeps a threshold of one half exact.
    if (axis := loss_call.class_axis) is None:
        return logit(threshold) if _is_sigmoid(value) and 0 < threshold < 1 else None
    if node.name in _SOFTMAXES:
        over = node.argument(1, "dim")
        size = value.live.shape[-1 if over is None else over]
        return threshold if size == loss_call.scores.live.shape[axis] else None
    return threshold if node.name in (*_SIGMOIDS, "log", "exp") else None


def _is_sigmoid(value: Value) -> bool:
    return value.made_by(*_SIGMOIDS) or (value.made_by("exp") and value.source.made_by("log_sigmoid"))


def _carried_back(loss_call: LossCall, indices: Tensor, shape: torch.Size) -> tuple[Tensor, int | None] | None:
    """The labels and the class axis for a tensor of `shape`, from whose flat `indices` the call got its scores.

    None if the call's classes are not one whole axis of that tensor, in its order.
    """
    if loss_call.class_axis is None:
        return scattered(loss_call.labels, indices, shape), None
    classes = indices.shape[loss_call.class_axis]
    first, steps = indices.narrow(loss_call.class_axis, 0, 1), indices.diff(dim=loss_call.class_axis)
    for axis in range(-1, -len(shape) - 1, -1):
        stride = math.prod(shape[len(shape) + axis + 1 :])
        if shape[axis] == classes and (steps == stride).all() and not (first // stride % classes).any():
            narrowed = list(shape)
            narrowed[axis] = 1
            return scattered(loss_call.labels, first // (stride * classes) * stride + first % stride, narrowed), axis
    return None


def _merged(group: list[LossCall]) -> LossCall:
    """Merge the calls on one output. A metric's labels come first. What a loss or a metric skips is padding."""
    # A cross-entropy outranks an AUROC of one of its logits, which sets no threshold.
    kinds = "multiclass", "binary", "regression"
    group = sorted(group, key=lambda call: (not call.is_metric, kinds.index(call.kind), call.is_soft))
    best = group[0]
    alike = [call for call in group if (call.kind, call.class_axis) == (best.kind, best.class_axis)]
    metrics, losses = ([call.labels for call in alike if call.is_metric is is_metric] for is_metric in (True, False))
    labels = reduce(_filled, metrics + losses)
    peers = [call.labels for call in alike if (call.is_metric, call.is_soft) == (best.is_metric, best.is_soft)]
    if best.kind != "regression" and any(((other - best.labels).abs() > 0).any() for other in peers):
        raise RepairError(
            "validation_step compares the same scores with two different labels, as mixup does, so it is not clear "
            "which is right. Validate on plain samples, or name the labels with read_batch=."
        )
    if metrics and losses and sum(size > 1 for size in labels.shape) > 1:
        labels = labels.masked_fill(reduce(_filled, metrics).isnan() | reduce(_filled, losses).isnan(), math.nan)
    return replace(best, labels=labels)


def _filled(labels: Tensor, others: Tensor) -> Tensor:
    return torch.where(labels.isnan(), others, labels)
