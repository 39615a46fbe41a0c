"""Read a batch by `read_batch` or by convention where the step has no loss call, and check that against the trace."""

from contextlib import suppress
from dataclasses import replace

import torch
from torch import Tensor

from ...errors import RepairError
from ...models.calling import call, main_output
from ...models.copying import uncompiled
from ...pipeline.config import output_of
from ...pipeline.hashing import content_keys
from ...pipeline.tasks import Task
from ...spec.batches import Batch, map_tensors, tensors
from .batch_parsing import READER_HINT, by_name, find_output_activation, is_batch, preserving_state, unreadable
from .observation import is_confirmed
from .output_adapter import OutputAdapter
from .refusals import NO_LABELS
from .step import EvaluatedBatch, RecordedStep
from .target import RepairTarget
from .trace.dataflow import SAME_ORDER, Node, Value

_PRESERVING_PREDICTIONS = (*SAME_ORDER, "module", "softmax", "log_softmax", "sigmoid", "argmax", "max")
_UNCONFIRMED = (
    "Validation hands its scores to no loss or metric that the callback knows, and {reason}. So the metrics are about "
    "{scores} and the batch's labels, which may not be what validation evaluates. " + READER_HINT
)


def read_by_convention(step: RecordedStep) -> EvaluatedBatch:
    """Read the batch, reusing the step's own call of the model if there is one, and warn if the trace may disagree."""
    if isinstance(step.reading, RepairError):
        raise step.reading
    target, trace, model = step.target, step.trace, uncompiled(step.target.model)
    as_read, labels = step.reading[0], trace.as_of(step.reading[1], trace.calls[0].time if trace.calls else 0)
    derived = [value for value in step.values if labels in value.lineage()]
    uses = [node for node in (*trace.nodes, *trace.calls) if any(s.live is labels.live for s in node.sources)]
    # Labels that are compared with each other only say which samples belong together.
    compares_labels = any(v.made_by("eq", "ne") and v.live.shape == (len(labels.live),) * 2 != (1, 1) for v in derived)
    ignores_labels = (compares_labels or not uses) and id(labels.live) in step.tensors
    if ignores_labels and not _is_specified(target) and step.computes_a_loss:
        raise RepairError(NO_LABELS)

    found = _from_calls(step, as_read, labels)
    inputs, scores, adapter, traced = found or (step.before_step(as_read), None, OutputAdapter(), None)
    if scores is None and not target.has_forward:
        raise RepairError(
            f"{type(model).__name__} has no forward, and its step shows no function from the batch's inputs to scores. "
            "Define one, or name the module that gives them with RepairCallback's submodule=."
        )
    is_long = target.hooks.read_batch is None and isinstance(step.batch, tuple | list) and len(step.batch) > 2
    if is_long and len(tensors(inputs)) < len(tensors(as_read)):
        raise unreadable(step.batch, "forward is not given all but the last item, so the labels are not clear")
    reason = None if target.is_wrapped or target.hooks.read_batch else _reason_to_warn(step, uses, scores)
    scores = output_of(_run(step, inputs), len(labels.live), target.hooks.read_output) if scores is None else scores

    named, used = by_name(model, step.before_step(as_read)), by_name(model, inputs)
    keys = content_keys({name: value for name, value in named.items() if name in used} or named)
    given = _final_labels(step, labels, derived).tensor.to(scores.device)
    task, size = _task(target, adapter, inputs, scores, given), len(scores)
    evaluated = EvaluatedBatch(inputs, given, scores, keys, task, adapter, torch.arange(size), size, traced)
    if not is_confirmed(step, evaluated) and reason:
        target.warn_once(_UNCONFIRMED, reason=reason, scores="forward" if adapter.program is None else "the last call")
    return evaluated


def _from_calls(
    step: RecordedStep, as_read: Batch, labels: Value
) -> tuple[Batch, Tensor | None, OutputAdapter, Value | None] | None:
    """The inputs and scores of the call that the step ended on, if its rows are the batch's."""
    trace, hooks, count = step.trace, step.target.hooks, len(labels.live)
    consumed = {value for later in trace.calls for source in later.sources for value in source.lineage()}
    last = [each for each in trace.calls if each.values and consumed.isdisjoint(each.values)]
    first_input = trace.as_of(tensors(as_read)[0])
    model_call = next((each for each in last if first_input in each.sources), last[-1] if last else None)
    if model_call is None or step.rows_of(model_call.values[0])[0].tolist() != list(range(count)):
        return None
    output = None
    with suppress(RepairError):  # A model that is given the labels may return its loss instead.
        picked = main_output(model_call.result if hooks.read_output is None else hooks.read_output(model_call.result))
        output = next((value for value in model_call.values if value.live is picked), None) or trace.value(picked)
    if model_call.function is not step.target.model or any(source.weights for source in model_call.sources):
        if output is None or not output.weights or (found := step.find_adapter(output, labels, count, None)) is None:
            return None
        return found[1], found[0].scores(output.tensor, count, None), found[0], output
    inputs = step.call_inputs(model_call, labels)
    if inputs is None or not is_batch(inputs, count):
        return None
    if hooks.read_batch is not None and not _have_same_tensors(inputs, step.before_step(as_read)):
        return None
    with suppress(RepairError):
        return inputs, None if output is None else output_of(output.tensor, count), OutputAdapter(), output
    return inputs, None, OutputAdapter(), None


def _final_labels(step: RecordedStep, labels: Value, derived: list[Value]) -> Value:
    """The classes that the step computed from the labels and stored for later, or else the labels themselves."""
    used = {source for node in step.trace.nodes for source in node.sources}
    like = labels.live.shape, torch.long
    unused = [v for v in derived if v not in used and not v.weights and (v.live.shape, v.live.dtype) == like]
    unused = [value for value in unused if not value.made_by("zero", "fill")]  # A cleared buffer holds no labels.
    return unused[0] if len(unused) == 1 and step.target.hooks.read_batch is None else labels


def _is_specified(target: RepairTarget) -> bool:
    """Whether the user has said what the labels are or mean."""
    has_task = target.task.kind != "auto" or target.task.tolerance is not None
    return has_task or target.hooks.read_batch is not None or target.hooks.requirement is not None


def _reason_to_warn(step: RecordedStep, uses: list[Node], scores: Tensor | None) -> str | None:
    """Why the step may evaluate something other than this reading, if it may. `uses` are the calls on the labels."""
    if len(step.trace.calls) > 1:
        return "it makes several calls of the model"
    if scores is None:
        return "its calls do not show what forward makes of the batch"
    if any(node.name not in (*SAME_ORDER, "module") for node in uses):
        return "it computes with the labels in a way of its own"
    on_scores = [node for node in step.trace.nodes if any(source.weights for source in node.sources)]
    if any(node.name not in _PRESERVING_PREDICTIONS for node in on_scores):
        return "it computes with the scores in a way of its own"
    return None


def _task(target: RepairTarget, adapter: OutputAdapter, inputs: Batch, scores: Tensor, labels: Tensor) -> Task:
    """The task as the first batch shows it, including whether the scores come out of a sigmoid."""
    if target.task_by_convention is None:
        own = target.hooks.requirement is not None
        task = target.task if own else target.task.resolve(scores, labels)
        if (own or task.kind in ("binary", "multilabel")) and not ((scores < 0) | (scores > 1)).any():
            task = replace(task, activation=find_output_activation(adapter.wrap(target.copy()), inputs))
        target.task_by_convention = task
    return target.task_by_convention


def _run(step: RecordedStep, inputs: Batch) -> object:
    try:
        with preserving_state(step.target.model):
            return call(step.target.model, map_tensors(torch.clone, inputs))
    except (RuntimeError, TypeError, ValueError, LookupError, AttributeError, AssertionError) as error:
        if isinstance(error, torch.OutOfMemoryError):
            raise
        raise unreadable(step.batch, f"forward raised {error!r} on the inputs found in it") from error


def _have_same_tensors(first: Batch, second: Batch) -> bool:
    ours, theirs = tensors(first), tensors(second)
    return len(ours) == len(theirs) and all(any(torch.equal(one, other) for other in theirs) for one in ours)
