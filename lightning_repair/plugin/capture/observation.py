"""Read a batch's inputs, labels and scores from what the validation step handed to a loss or a metric."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from ...errors import RepairError
from ...models.calling import main_output
from ...pipeline.hashing import row_keys
from ...pipeline.tasks import Task
from ...spec.batches import Batch
from . import refusals
from .last_layer import LastLayerProgram
from .output_adapter import AdapterProbe, OutputAdapter
from .step import EvaluatedBatch, InseparableBatch, RecordedStep
from .trace.label_alignment import evaluated_outputs, priority
from .trace.loss_detection import LossCall, other_comparisons

_SEVERAL = (
    "Validation evaluates {count} outputs. The repair and its metrics are about the one of shape {shape} from "
    "'{module}' alone. Choose another with read_output=."
)


def loss_calls_of(step: RecordedStep, *, shares_trace: bool = False) -> list[LossCall]:
    """One loss call for each output that fits the user's task, the likeliest to be meant first.

    `shares_trace` says that the step fetched other batches too, whose calls are left out.
    """
    calls, task = step.loss_calls, step.target.task
    calls = evaluated_outputs([c for c in calls if not shares_trace or step.is_from_batch(c.origin)], step.trace.calls)
    if task.tolerance is not None or task.kind != "auto":
        kind = "regression" if task.tolerance is not None else task.kind.replace("multilabel", "binary")
        return [call for call in calls if call.kind == kind]
    # A distance to labels of 0 and 1 does not say which predictions are right.
    return [call for call in calls if call.kind != "regression" or not ((call.labels == 0) | (call.labels == 1)).all()]


def read_from_loss_calls(step: RecordedStep, loss_calls: list[LossCall]) -> list[EvaluatedBatch]:
    """Read the batch by the first output that can be repaired. The list is empty if `read_output` picks none."""
    errors = []
    for first in range(len(loss_calls)):
        try:
            found = _from_model_inputs(step, loss_calls[first])
        except RepairError as error:
            errors.append(error)
            continue
        return _with_chunks(step, found, loss_calls, first, lambda call, _: _from_model_inputs(step, call))
    if not errors or (step.target.hooks.read_output is not None and step.follows_convention):
        return []
    raise errors[0]


def read_from_last_layer(step: RecordedStep, loss_calls: list[LossCall], batch_key: int) -> list[EvaluatedBatch]:
    """Read a batch that cannot be cut into samples, with the last layer's inputs in place of the model's."""
    if not (loss_calls := _picked_by_user(step, loss_calls)):
        return []
    read = partial(_from_features, step, batch_key)
    return _with_chunks(step, read(loss_calls[0], 0), loss_calls, 0, read)


def _with_chunks(
    step: RecordedStep,
    found: EvaluatedBatch,
    loss_calls: list[LossCall],
    first: int,
    read: Callable[[LossCall, int], EvaluatedBatch],
) -> list[EvaluatedBatch]:
    """Add the other chunks of a batch that the step evaluates chunk by chunk, and warn of any other output.

    `found` was read from the loss call with the index `first`. `read` takes another, and the number of rows so far.
    """
    chosen, others = loss_calls[first], loss_calls[:first]
    if not chosen.is_metric:
        is_confirmed(step, found)
    chunks = {chosen: found}
    for call in loss_calls[first + 1 :]:
        has_same_labels = any(torch.equal(call.labels.nan_to_num(), each.labels.nan_to_num()) for each in chunks)
        if has_same_labels and torch.equal(call.scores.tensor, chosen.scores.tensor):
            # The step ran the model once for its metrics and once more for its loss.
            chunks[chosen] = replace(found, traced=call.scores) if chosen.is_metric > call.is_metric else found
        elif priority(call) >= priority(chosen):
            with suppress(RepairError):
                if not has_same_labels and call.scores.live.shape[1:] == chosen.scores.live.shape[1:]:
                    chunk = read(call, sum(each.size for each in chunks.values()))
                    if chunk.task == found.task and chunk.adapter.makes_same_calls(found.adapter, len(chunk.rows)):
                        chunks[call] = chunk
            others += [] if call in chunks else [call]
    if others and step.target.hooks.read_output is None:
        known, program = step.trace.scope.module_names, found.adapter.program
        names = [known[v.node.function] for v in chosen.scores.lineage() if v.node and v.node.function in known]
        module = program.layer_name if isinstance(program, LastLayerProgram) else (names and names[-1]) or "forward"
        step.target.warn_once(_SEVERAL, count=len(others) + 1, shape=tuple(found.scores.shape[1:]), module=module)
    return list(chunks.values())


def is_confirmed(step: RecordedStep, evaluated: EvaluatedBatch) -> bool:
    """Whether the step's own count of right samples agrees with this reading. It is an error if it disagrees."""
    hooks, task, labels = step.target.hooks, evaluated.task, evaluated.labels.flatten()
    scores = evaluated.scores.reshape(len(evaluated.scores), -1)
    if hooks.read_batch or hooks.read_output or hooks.requirement or hooks.is_failure:
        return False
    if task.kind == "multiclass" and len(labels) == len(scores):
        ours = scores.argmax(1) == labels
    elif task.kind in ("binary", "multilabel") and len(labels) == scores.numel():
        ours = (scores > (task.threshold if task.activation == "sigmoid" else 0)).flatten() == labels
    else:
        return False
    theirs = [each.flatten().to(ours) for each in other_comparisons(step.trace.nodes) if each.numel() == len(ours)]
    if theirs and all(((each != ours) & (labels != task.ignore_index)).any() for each in theirs):
        raise RepairError(refusals.OWN_DECISION)
    return bool(theirs)


def _picked_by_user(step: RecordedStep, loss_calls: list[LossCall]) -> list[LossCall]:
    """Those on the output of `forward` that `read_output` picks."""
    if (read_output := step.target.hooks.read_output) is None:
        return loss_calls
    outputs = [main_output(read_output(call.result)) for call in step.trace.calls]
    picked = [step.trace.value(output if output._base is None else output._base) for output in outputs]
    picked += [step.trace.value(output) for output in outputs]
    calls = [c for c in loss_calls if any(p in c.scores.lineage() or c.scores in p.lineage() for p in picked)]
    if loss_calls and not calls:
        raise RepairError("read_output picks no output that validation_step gives to a loss or a metric. Leave it out.")
    return calls


def _from_model_inputs(step: RecordedStep, loss_call: LossCall) -> EvaluatedBatch:
    refusals.check_classifies(loss_call, step.target.task)
    rows, size = step.rows_of(loss_call.scores)
    found = step.find_adapter(loss_call.scores, loss_call.origin, len(rows), loss_call)
    if found is None and loss_call.scores.live.shape[:1] not in ((), rows.shape):  # The step built the batch itself.
        rows = torch.arange(size := len(loss_call.scores.live))
        found = step.find_adapter(loss_call.scores, loss_call.origin, size, loss_call)
    if found is None:
        raise (RepairError if step.mixes_samples else InseparableBatch)(refusals.NOT_REPRODUCED)
    keys = step.content_keys(loss_call.scores, loss_call.origin, found[1], rows, size)
    return _evaluated(step, loss_call, *found, keys, rows, size)


def _from_features(step: RecordedStep, batch_key: int, loss_call: LossCall, first_row: int) -> EvaluatedBatch:
    refusals.check_classifies(loss_call, step.target.task)
    earlier = step.target.adapter.program
    mixes_rows = isinstance(earlier, LastLayerProgram) and earlier.mixes_rows
    program, inputs = LastLayerProgram.find(loss_call.scores, step.trace.scope, mixes_rows=mixes_rows)
    rows = torch.arange(count := len(inputs[0]))
    probe = AdapterProbe.of(loss_call.scores.tensor, count, loss_call, program)
    if (adapter := step.target.adapter_for(probe, {"program": inputs})) is None:
        raise RepairError(refusals.NOT_REPRODUCED)
    return _evaluated(step, loss_call, adapter, inputs, row_keys(batch_key, first_row + rows), rows, count)


def _evaluated(
    step: RecordedStep,
    loss_call: LossCall,
    adapter: OutputAdapter,
    inputs: Batch,
    keys: Tensor,
    rows: Tensor,
    size: int,
) -> EvaluatedBatch:
    """Put the scores and the labels in the form that a `Task` takes."""
    task, axis = step.target.task, loss_call.class_axis
    scores = adapter.scores(loss_call.scores.tensor, len(rows), axis)
    labels = adapter.batch_first(loss_call.labels, len(rows))
    has_many, kind, class_axis = math.prod(labels.shape[1:]) > 1, loss_call.kind, None
    ignored = Task.ignore_index if task.ignore_index is None else task.ignore_index
    if axis is not None:
        class_axis = axis % scores.ndim if has_many or step.target.resolved.class_axis is not None else None
        labels = labels.nan_to_num(ignored).long()
        labels = labels.flatten() if class_axis is None else labels.squeeze(axis)
    elif kind == "binary":
        kind = task.kind if task.kind != "auto" else "multilabel" if has_many else kind
        labels = labels.nan_to_num(ignored)
    task = replace(task, kind=kind, class_axis=class_axis, ignore_index=ignored)
    task = replace(task, activation=adapter.activation, threshold=adapter.threshold)
    return EvaluatedBatch(
        inputs, labels, scores, keys, task.resolve(scores, labels), adapter, rows, size, loss_call.scores
    )
