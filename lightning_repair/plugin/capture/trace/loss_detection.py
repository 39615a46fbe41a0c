"""Find the loss calls in a trace: the nodes at which the step compares the model's scores with labels.

These are torch's loss functions, torchmetrics' metrics, comparisons of predictions with labels, and the usual
handwritten forms of a cross-entropy, a Dice loss and a distance.
"""

import math
from collections import defaultdict
from dataclasses import dataclass, replace

import torch
from torch import Tensor, nn

from .dataflow import Node, Value, rearranged

LABEL_KEYS = ("labels", "label", "targets", "target", "y")

_DIFFERENCES = ("sub", "rsub", "subtract")
MAGNITUDES = ("abs", "absolute", "square", "pow")
_CLASS_LOSSES = ("cross_entropy", "nll_loss", "multi_margin_loss")
_LOGIT_LOSSES = ("binary_cross_entropy_with_logits", "multilabel_soft_margin_loss")
DISTANCES = ("mse_loss", "l1_loss", "smooth_l1_loss", "huber_loss")
LOSS_FUNCTIONS = (*_CLASS_LOSSES, *_LOGIT_LOSSES, "binary_cross_entropy", "kl_div", *DISTANCES)
_COMPARISONS = ("eq", "ne", "not_equal")
_THRESHOLDS = ("gt", "greater", "ge", "greater_equal")
_PRODUCTS = ("mul", "imul", "and", "logical_and", "bitwise_and")
_POINTWISE = (*_PRODUCTS, *MAGNITUDES, "neg", "exp", "rmul", "div", "truediv", "add", "radd", "sub", "rsub", "clamp")
_SOFTMAXES = ("softmax", "log_softmax")
_METRIC_FAMILIES = tuple(f"torchmetrics.{n}" for n in ("classification", "regression", "segmentation", "text.perplex"))
_SUM_ATOL = 0.01  # How far from 1 a row of probabilities may sum. This allows for bfloat16's 8 bits.


@dataclass(frozen=True, kw_only=True, eq=False)
class LossCall:
    """A comparison of scores with labels, in one form for all losses and metrics."""

    scores: Value
    labels: Tensor
    """Floats in the shape of the scores, with size 1 along the class axis, and NaN where nothing is evaluated."""
    origin: Value
    """The value in the trace that held the labels."""
    kind: str
    """One of "multiclass", "binary" (any number of scores, each with a threshold) and "regression"."""
    class_axis: int | None = None
    """The scores' axis of classes, as a negative number."""
    threshold: float = 0.0
    is_metric: bool = False
    """Whether the call decides which predictions are right, which a loss does not."""
    is_soft: bool = False
    """Whether the labels were probabilities or amounts, and were rounded to classes."""


def is_known_metric(module: nn.Module) -> bool:
    return any(base.__module__.startswith(_METRIC_FAMILIES) for base in type(module).__mro__)


def compares_with_labels(node: Node) -> bool:
    if node.name in _COMPARISONS:
        return len(node.sources) == 2 and any(map(_is_prediction, node.sources))
    if node.name == "add":  # The index into a confusion matrix is label * classes + prediction.
        has_row = any(source.made_by("mul", "rmul") and not source.weights for source in node.sources)
        return has_row and any(map(_is_prediction, node.sources))
    if node.name == "gather":  # This is a handwritten cross-entropy.
        return _before_log_or_exp(node.sources[0]).made_by(*_SOFTMAXES)
    return node.name == "metric" or node.name in LOSS_FUNCTIONS or _residual(node) is not None


def find_loss_calls(nodes: list[Node], logit_metrics: set[nn.Module]) -> list[LossCall]:
    """All loss calls among these nodes.

    `logit_metrics` holds the binary metrics that are known to be given logits, not probabilities. This adds to it.
    """
    users: dict[Value, list[Node]] = defaultdict(list)
    for node in nodes:
        for source in node.sources:
            users[source].append(node)
    logits = {before_rearranging(node.sources[0])[0] for node in nodes if node.name in _LOGIT_LOSSES}
    loss_calls = []
    for node in nodes:
        if node.name in MAGNITUDES or not compares_with_labels(node) or (found := _unclassified(node)) is None:
            continue
        if node.values and node.values[0].live.numel() == found.labels.numel():
            found = _without_masked(found, node.values[0], users)
        if node.name in (*_COMPARISONS, "add") or (node.name == "metric" and _is_prediction(found.scores)):
            loss_calls.append(_from_prediction(found))
        elif node.name == "metric":
            scores = found.scores
            if before_rearranging(scores)[0] in logits or ((scores.tensor < 0) | (scores.tensor > 1)).any():
                logit_metrics.add(node.function)
            loss_calls.append(_from_metric(node.function, found, are_logits=node.function in logit_metrics))
        else:
            loss_calls.append(_from_loss(node, found))
    if not any(loss_calls):  # A product may as well be a mask or a weighting, so it is the last resort.
        loss_calls = [_from_product(found) for n in nodes if n.name in _PRODUCTS and (found := _unclassified(n))]
    if not any(each and each.kind == "regression" for each in loss_calls):
        for node in nodes:  # A distance may be handwritten.
            found = _unclassified(residual) if (residual := _residual(node)) else None
            if found and node.values[0].live.numel() == found.labels.numel() and is_differentiable(found.scores):
                loss_calls.append(_elementwise(_without_masked(found, node.values[0], users)))
    return list(filter(None, loss_calls))


def is_differentiable(value: Value) -> bool:
    """Whether the value has a gradient in the weights, which a predicted class or an accuracy has not."""
    differentiable: set[Value] = set()
    for each in value.lineage():
        sources = [source for source in each.node.sources if source.weights] if each.node else []
        is_smooth = each.live.is_floating_point() and not each.made_by("round", "sign")
        if each.weights and is_smooth and (not sources or not differentiable.isdisjoint(sources)):
            differentiable.add(each)
    return value in differentiable


def is_residual(node: Node) -> bool:
    """Whether the node subtracts data from the model's output, or the output from data."""
    sources = node.sources
    is_difference = node.name in _DIFFERENCES and len(sources) == 2 and all(source.from_data for source in sources)
    return is_difference and bool(sources[0].weights) != bool(sources[1].weights)


def _residual(node: Node) -> Node | None:
    """The residual of which this node takes the absolute value or a power."""
    made = before_rearranging(node.sources[0])[0].node if node.name in MAGNITUDES and node.sources else None
    return made if made is not None and is_residual(made) else None


def other_comparisons(nodes: list[Node]) -> list[Tensor]:
    """The results of the step's tests of predictions against labels, where it is not known how it predicted."""
    compared = (node for node in nodes if node.name == "eq" and not compares_with_labels(node))
    return [node.values[0].tensor for node in compared if _unclassified(node)]


def _unclassified(node: Node) -> LossCall | None:
    """A loss call of a kind yet to be found, if the node takes one argument from the model and one from the data."""
    pair = sorted(node.sources[:2], key=lambda value: not value.weights)
    # Labels that depend on weights are a teacher's. Those that depend on no data number the rows of a contrastive loss.
    if len(pair) < 2 or not pair[0].weights or pair[1].weights or not pair[1].from_data:
        return None
    scores, origin = pair[0], pair[1].source if node.name == "add" else pair[1]
    labels = origin.tensor.to(scores.live.device, torch.promote_types(origin.live.dtype, torch.float32))
    ignored = getattr(node.function, "ignore_index", None) if node.name == "metric" else None
    if (ignored := node.arguments()[1].get("ignore_index", ignored)) is not None:
        labels = labels.masked_fill(labels == ignored, math.nan)
    if node.name not in _CLASS_LOSSES and isinstance(weight := node.arguments()[1].get("weight"), Value):
        labels = labels if weight.weights else labels.masked_fill(weight.tensor.to(labels.device) == 0, math.nan)
    return LossCall(scores=scores, labels=labels, origin=origin, kind="regression")


def before_rearranging(value: Value) -> list[Value]:
    """The value that this one is a rearrangement of, and each step from there to here."""
    steps = [value]
    while (node := steps[0].node) is not None and node.rearranges:
        steps.insert(0, node.sources[0])
    return steps


def flat_indices(tensor: Tensor) -> Tensor:
    """Each element's index in the flattened tensor."""
    kind = torch.int32 if tensor.numel() < 2**31 else torch.int64
    return torch.arange(tensor.numel(), dtype=kind, device=tensor.device).view(tensor.shape)


def scattered(labels: Tensor, indices: Tensor, shape: torch.Size | list[int]) -> Tensor:
    """A tensor of this shape with the labels at these flat indices, and NaN elsewhere."""
    flat = labels.new_full((math.prod(shape),), math.nan)
    flat[indices.flatten()] = labels.flatten()
    return flat.view(shape)


def _from_loss(node: Node, found: LossCall) -> LossCall | None:
    if node.name == "gather":
        return _with_classes(found, node.argument(1, "dim"))
    if node.name == "kl_div":
        return _from_product(replace(found, labels=found.labels.exp()) if node.argument(5, "log_target") else found)
    if node.name in _CLASS_LOSSES:
        return _with_classes(found, min(1, found.scores.live.ndim - 1))
    if node.name in DISTANCES:
        return _elementwise(found)
    return _with_threshold(found, 0.0 if node.name in _LOGIT_LOSSES else 0.5)


def _from_product(found: LossCall) -> LossCall | None:
    """Probabilities or decisions times labels, as in a cross-entropy with soft targets, a Dice loss or an overlap."""
    start, labels = _before_log_or_exp(found.scores), found.labels.abs()
    if labels.shape != found.scores.live.shape or before_rearranging(found.origin)[0] in start.lineage():
        return None
    found = replace(found, labels=labels)
    if start.node is not None and start.made_by(*_SOFTMAXES):
        classes = start.live.shape[start.node.argument(1, "dim") or -1]
        for axis in (axis for axis, size in enumerate(labels.shape) if size == classes):
            totals = labels.sum(axis)
            if totals.any() and (((totals - 1).abs() < _SUM_ATOL) | (totals == 0)).all():
                return _with_classes(found, axis)
    elif before_rearranging(found.origin)[0].node is None and ((labels == 0) | (labels == 1)).all():
        if start.made_by("sigmoid", "log_sigmoid") and found.scores.tensor.min() >= 0:
            return _with_threshold(found, 0.5)
        if start.made_by(*_THRESHOLDS) and _is_prediction(found.scores):
            return _from_prediction(found)
    return None


def _before_log_or_exp(value: Value) -> Value:
    """What a value was before it was rearranged, or taken to or from logarithms."""
    start = before_rearranging(value)[0]
    return _before_log_or_exp(start.source) if start.made_by("exp", "log") else start


def _from_metric(metric: nn.Module, found: LossCall, *, are_logits: bool) -> LossCall | None:
    known = next(base for base in type(metric).__mro__ if base.__module__.startswith(_METRIC_FAMILIES))
    name = known.__name__
    if not found.scores.live.is_floating_point() or (getattr(metric, "top_k", None) or 1) > 1:
        return None
    if name.startswith(("Multiclass", "Perplexity")):
        return _with_classes(replace(found, is_metric=True), -1 if name == "Perplexity" else 1)
    if not name.startswith(("Binary", "Multilabel")):
        return _elementwise(found) if "regression" in known.__module__ else None
    threshold = getattr(metric, "threshold", 0.5)
    found = replace(found, is_metric=hasattr(metric, "threshold"))
    return _with_threshold(found, logit(threshold) if are_logits else threshold)


def _from_prediction(found: LossCall) -> LossCall | None:
    """Trace predictions back to the scores that they were made from."""
    made, *steps = before_rearranging(found.scores)
    assert made.node is not None
    if found.labels.numel() != found.scores.live.numel():
        return None
    indices = flat_indices(made.live)
    for step in steps:
        indices = rearranged(step, indices)
    labels = scattered(found.labels, indices, made.live.shape)
    found = replace(found, scores=made.node.sources[0], labels=labels, is_metric=True)
    if made.node.name in _THRESHOLDS or made.node.name == "round":
        threshold = made.node.argument(1, "other", 0.5)
        return _with_threshold(found, float(threshold.tensor if isinstance(threshold, Value) else threshold))
    axis = made.node.argument(2 if made.node.name == "topk" else 1, "dim", made.node.arguments()[1].get("axis", -1))
    first = labels.narrow(axis, 0, 1) if made.node.name == "topk" else labels
    return _with_classes(replace(found, labels=first), axis)


def _is_prediction(value: Value) -> bool:
    """Whether the value is the class with the highest score, or a score compared with a fixed threshold."""
    made = before_rearranging(value)[0]
    if made.node is None or not made.weights or any(s.weights or s.from_data for s in made.node.sources[1:]):
        return False
    node, is_index = made.node, not made.live.is_floating_point()
    is_largest = node.name in ("argmax", "max") or (node.name == "topk" and node.argument(3, "largest", True))
    is_rounded = node.name == "round" and bool(((made.tensor == 0) | (made.tensor == 1)).all())
    is_thresholded = node.name in _THRESHOLDS and all(source.live.numel() == 1 for source in node.sources[1:])
    is_decision = is_thresholded or is_rounded or (is_largest and is_index)
    return is_decision and node.sources[0].live.is_floating_point()


def _with_classes(found: LossCall, axis: int) -> LossCall | None:
    shape, labels = list(found.scores.live.shape), found.labels
    if not shape or shape[axis] < 2:
        return None
    if is_soft := labels.shape == found.scores.live.shape and labels.numel() > 0:
        largest, labels = labels.max(axis)
        labels = labels.to(largest.dtype).masked_fill(~(largest > 0), math.nan)
    shape[axis] = 1
    if labels.numel() != math.prod(shape):
        return None
    axis = axis % len(shape) - len(shape)
    return replace(found, labels=labels.reshape(shape), kind="multiclass", class_axis=axis, is_soft=is_soft)


def _with_threshold(found: LossCall, threshold: float) -> LossCall | None:
    labels = found.labels.masked_fill((found.labels < 0) | (found.labels > 1), math.nan)
    # Label smoothing gives two values between 0 and 1. More than two are amounts, such as an image's pixels.
    is_soft = len(labels[(labels > 0) & (labels < 1)].unique()) > 2
    return _elementwise(replace(found, labels=labels.round(), kind="binary", threshold=threshold, is_soft=is_soft))


def _elementwise(found: LossCall) -> LossCall | None:
    shape = found.scores.live.shape
    return replace(found, labels=found.labels.reshape(shape)) if found.labels.numel() == shape.numel() else None


def _without_masked(found: LossCall, results: Value, users: dict[Value, list[Node]]) -> LossCall:
    """Set to NaN the labels whose elementwise `results` the step masks out later, as it would for padding."""
    labels = found.labels
    counted = labels.new_zeros(labels.numel() + 1, dtype=torch.bool)  # Masked elements get the last index, -1.
    waiting = [(results, flat_indices(results.live))]
    while waiting:
        value, indices = waiting.pop()
        ends = not users[value]
        for node in users[value]:
            if node.rearranges:
                waiting += [(made, rearranged(made, indices)) for made in node.values]
            elif (kept := _unmasked_indices(node, value, indices)) is not None:
                waiting.append((node.values[0], kept))
            else:
                ends = True
        if ends:
            counted[indices.flatten().to(labels.device)] = True
    return replace(found, labels=labels.masked_fill(~counted[:-1].view(labels.shape), math.nan))


def _unmasked_indices(node: Node, value: Value, indices: Tensor) -> Tensor | None:
    """The `indices` of `value` after an elementwise node, with -1 where that masks them. None for any other node."""
    masks = [source for source in node.sources if not source.weights]
    mask = masks[0].tensor.to(indices.device) if masks else None
    if mask is not None and node.name in _PRODUCTS:
        return torch.where(mask != 0, indices, -1)
    if mask is not None and mask.dtype == torch.bool:
        is_first = next(leaf for leaf in node.leaves if leaf is not masks[0]) is value
        if node.name == "where" and all(source.live.dtype != torch.bool for source in node.sources if source.weights):
            return torch.where(mask == is_first, indices, -1)
        if node.name == "masked_fill" and is_first:
            return indices.masked_fill(mask, -1)
        if node.name == "setitem" and node.argument(1, "index") is masks[0] and is_first:
            return indices.index_put((mask,), indices.new_tensor(-1))
    return indices if node.name in _POINTWISE and node.values[0].live.shape == indices.shape else None


def logit(probability: float) -> float:
    return float(torch.tensor(probability, dtype=torch.float64).logit())
