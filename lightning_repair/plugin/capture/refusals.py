"""Why a validation step cannot be repaired: the kind of task that it shows, and what would work instead."""

from itertools import chain

from torch import nn

from ...errors import RepairError
from ...pipeline.tasks import Task
from .step import RecordedStep
from .trace.dataflow import Node, Value, named_tensors
from .trace.loss_detection import DISTANCES, MAGNITUDES, LossCall, before_rearranging, is_residual, other_comparisons

_BOX_KEYS = {"boxes", "bboxes", "bbox", "bbox_xyxy", "gt_boxes", "pred_boxes"}
_REDUCTIONS = ("sum", "mean", "max", "amax", "min", "amin", "sqrt")

NOT_REPRODUCED = (
    "A copy of the module gives other outputs than validation saw for the same samples. The samples may not be "
    "independent, as with statistics over the batch. Or the model is random in eval mode, carries a state between "
    "batches, or reads the Trainer, as current_epoch does. Nothing can be proved of such outputs."
)
OWN_DECISION = (
    "validation_step predicts in a way of its own, such as by nearest neighbours, and not by the highest score or one "
    "fixed threshold. Validate a linear classifier on the same features, or use RepairCallback, which takes "
    "requirement= and is_failure=."
)
SWAPS_WEIGHTS = (
    "validation_step swaps other weights in and out, as averaging (EMA) does, and those cannot be repaired. "
    "Use Lightning's WeightAveraging, or swap them in on_validation_start and on_validation_end."
)
NO_LABELS = (
    "validation_step does not compare its output with labels, as in an autoencoder's reconstruction loss or a "
    "contrastive loss, so no sample is right or wrong. Attach the callback to a classifier that is trained on this "
    "model's features. To repair forward as a classifier all the same, pass task=."
)
_AUTOENCODER = (
    "validation_step compares the model's output with its own input, as an autoencoder's reconstruction loss does, so "
    "it classifies nothing. To bound the error of each value, pass tolerance=, the largest that counts as right. Or "
    "attach the callback to a classifier that is trained on this model's features."
)
_REGRESSION = (
    "validation_step compares the model's output with real numbers, as a regression or a forecast does, so it "
    "classifies nothing. Pass tolerance=, the largest error that counts as right, in the units of the loss. If these "
    "are soft labels, name the task with task=."
)
_QUANTILES = (
    "validation_step computes a regression loss of its own, as a quantile forecaster does, so it classifies nothing. "
    "To bound the error of the point forecast, pass tolerance=, and log its mean absolute error in validation_step or "
    "pick it from the outputs with read_output=."
)
_DETECTOR = (
    "This is an object detector. It predicts a set of boxes, which has no class for each image or pixel to repair. "
    "Attach the callback to a classifier of the cropped objects, or call lightning_repair.repair on the detector's "
    "head with Points for chosen anchors."
)
_ANOMALY = (
    "This is an anomaly model. It scores samples, but validation_step sets no threshold, so no sample is right or "
    "wrong. Compare the score with a fixed threshold and the labels there, as in (score > 0.5) == label."
)


def check_classifies(loss_call: LossCall, task: Task) -> None:
    """Raise unless the loss call, or the user, says which outputs are right."""
    if loss_call.kind == "multiclass" or task.kind != "auto" or task.tolerance is not None:
        return
    if _is_own_input(loss_call.origin, loss_call.scores):
        raise RepairError(_AUTOENCODER)
    if loss_call.kind == "regression" or loss_call.is_soft:
        raise RepairError(_REGRESSION)
    if not loss_call.is_metric and _is_distance(loss_call.scores):
        raise RepairError(_ANOMALY)


def check_weights(model: nn.Module) -> None:
    """Raise if a weight is not a finite number. Buffers may hold infinity, as masks do."""
    parameters = (name for name, weight in model.named_parameters() if not weight.isfinite().all())
    buffers = (name for name, buffer in model.named_buffers() if buffer.isnan().any())
    if (name := next(chain(parameters, buffers), None)) is not None:
        raise RepairError(
            f"The model's weights hold NaN or infinity, first in '{name}', so its outputs mean nothing. Training has "
            "probably diverged. Go back to an earlier checkpoint, and lower the learning rate."
        )


def unsupported_task(step: RecordedStep, *, has_loss_calls: bool) -> str | None:
    """For a step that could not be read: what to tell the user, if it shows a kind of task that has no classes."""
    trace = step.trace
    results = named_tensors([trace.result, *(call.result for call in trace.calls)])
    names = {str(key).lower() for path in chain(results, (path for path, _ in step.tensors.values())) for key in path}
    if names & _BOX_KEYS:
        return _DETECTOR
    if has_loss_calls or step.target.hooks.read_batch is not None:
        return None
    names |= {f"{base.__module__}.{base.__name__}".lower() for base in type(step.target.pl_module).__mro__}
    if any("anomal" in name for name in names):
        return _ANOMALY
    if any("knn" in name for name in names) or other_comparisons(trace.nodes):
        return None if step.follows_convention else OWN_DECISION
    pairs = [(node, *pair) for node in trace.nodes if (pair := _output_and_data(node))]
    targets = [(node, data) for node, output, data in pairs if not _is_own_input(data, output)]
    if any(is_residual(node) and (data.tensor != data.tensor.round()).any() for node, data in targets):
        return _QUANTILES
    if len(targets) < len(pairs) and isinstance(step.reading, RepairError) and step.computes_a_loss:
        return _AUTOENCODER
    if not isinstance(step.reading, RepairError) or len(step.tensors) != 1:
        return None
    return NO_LABELS if step.computes_a_loss else _ANOMALY if any(map(_is_distance, step.values)) else None


def _output_and_data(node: Node) -> tuple[Value, Value] | None:
    """The two arguments, if the node combines an output of the model with data."""
    sources = sorted((source for source in node.sources if source.from_data), key=lambda value: not value.weights)
    is_pair = node.name != "module" and len(sources) == 2 and sources[0].weights and not sources[1].weights
    return (sources[0], sources[1]) if is_pair else None


def _is_own_input(labels: Value, scores: Value) -> bool:
    starts = {value for value in labels.lineage() if value.live.numel() == labels.live.numel()}
    first = next((value for value in scores.lineage() if value.from_data), None)
    return first in starts and first.live.ndim > 0 and labels.live.numel() > len(first.live)


def _is_distance(value: Value) -> bool:
    made = before_rearranging(value)[0]
    if made.made_by(*_REDUCTIONS):
        return _is_distance(made.source)
    return bool(made.weights) and made.made_by(*MAGNITUDES, *DISTANCES, "cdist", "norm", "linalg_vector_norm")
