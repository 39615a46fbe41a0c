"""One traced validation step with its batch: which of the batch's tensors and rows were the model's inputs."""

import inspect
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor

from ...errors import RepairError
from ...models.copying import uncompiled
from ...pipeline.captured import ScoredBatch
from ...pipeline.hashing import content_keys
from ...spec.batches import Batch, map_tensors, tensors
from .batch_parsing import by_name, is_batch, read, signature_of
from .output_adapter import AdapterProbe, OutputAdapter
from .target import RepairTarget
from .trace.dataflow import Node, Value, named_tensors
from .trace.loss_detection import LABEL_KEYS, LossCall, before_rearranging, find_loss_calls
from .trace.replay import Replay
from .trace.tracer import StepTracer

_INSEPARABLE = (
    "The validation batch cannot be cut into independent samples: the scores depend on a tensor of shape {shape}, "
    "which is not an input with a row for each sample. Let every batch be of the first one's kind, and hold only data."
)


class InseparableBatch(RepairError):
    """The batch cannot be cut into samples on which the model gives the same scores."""


@dataclass(frozen=True)
class EvaluatedBatch(ScoredBatch):
    """A scored batch, and how it relates to the loader's batch and to the step."""

    adapter: OutputAdapter
    rows: Tensor
    """Which rows of the loader's batch these are: a step may sort or filter it."""
    size: int
    """How many rows that batch has."""
    traced: Value | None
    """The scores in the step's trace, if the step computed them itself."""


class RecordedStep:
    """A batch and the trace of its step. Make it before the step runs, since the step may change the batch."""

    def __init__(self, target: RepairTarget, trace: StepTracer, batch: Any) -> None:
        self.target, self.trace, self.batch, hooks = target, trace, batch, target.hooks
        self.tensors = {id(tensor): (path, tensor) for path, tensor in named_tensors(batch).items()}
        self._ids = None if batch is None or not hooks.identify else map_tensors(Tensor.clone, hooks.identify(batch))
        self.mixes_samples = False
        """Whether a model that takes a single tensor gave other scores on a few rows of it than on all."""
        self.reading: tuple[Batch, Tensor] | RepairError
        """The inputs and labels by `read_batch` or by convention, or the reason why there are none."""
        try:
            self.reading = read(batch, uncompiled(target.model), hooks.read_batch)
        except RepairError as error:
            self.reading = error.with_traceback(None)
        for tensor in (*tensors(self.reading), *(tensor for _, tensor in self.tensors.values())):
            trace.value(tensor)

    def sample_keys(self, evaluated: EvaluatedBatch) -> Tensor:
        """The keys by the user's `identify`, or else by content."""
        if self.target.hooks.identify is None:
            return evaluated.keys
        if not is_batch(self._ids, evaluated.size):
            raise RepairError("identify did not return tensors with one row for each sample. Return, say, ids.")
        return content_keys(self._ids)[evaluated.rows]

    @property
    def follows_convention(self) -> bool:
        """Whether the batch follows a convention, with a row for each sample in all its inputs."""
        return not isinstance(self.reading, RepairError)

    @cached_property
    def loss_calls(self) -> list[LossCall]:
        """Every comparison of scores with labels in the trace. Read this only once the step has run."""
        return find_loss_calls(self.trace.nodes, self.trace.scope.logit_metrics)

    @property
    def values(self) -> list[Value]:
        return [value for node in self.trace.nodes for value in node.values]

    @property
    def computes_a_loss(self) -> bool:
        """Whether the step reduces outputs for several samples to one number."""
        return any(value.weights and not value.live.ndim and self.rows_of(value)[1] > 1 for value in self.values)

    def is_from_batch(self, value: Value) -> bool:
        """Whether the value is computed from a tensor of this step's batch."""
        return any(id(source.live) in self.tensors for source in value.lineage())

    def before_step(self, inputs: Any) -> Any:
        """These tensors with the content that they had before the step ran."""
        return map_tensors(lambda tensor: self.trace.as_of(tensor).tensor, inputs)

    def call_inputs(self, call: Node, labels: Value | None) -> Batch | None:
        """A call's arguments as inputs of `forward`, without defaults, file names and, if given, the labels."""
        signature, (args, kwargs) = signature_of(uncompiled(self.target.model)), call.arguments(lambda v: v.live)
        label_tensors = [] if labels is None else [value.live for value in before_rearranging(labels)]
        first = next(iter(tensors((args, kwargs))), None)

        def wanted(items: Mapping[str, Any]) -> dict[str, Any]:
            return {
                name: wanted(item) if isinstance(item, Mapping) else item
                for name, item in items.items()
                if (tensors(item) or isinstance(item, bool | int | float | str))
                and not (label_tensors and name in LABEL_KEYS)
                and not (item is not first and any(item is tensor for tensor in label_tensors))
            }

        with suppress(TypeError):  # The arguments may not fit the signature.
            named: dict[str, Any] = {}
            for name, item in signature.bind(*args, **kwargs).arguments.items():
                parameter = signature.parameters[name]
                if parameter.kind is inspect.Parameter.VAR_POSITIONAL:
                    named |= {str(position): value for position, value in enumerate(item)}
                elif tensors(item) or parameter.default is parameter.empty or item != parameter.default:
                    named |= item if parameter.kind is inspect.Parameter.VAR_KEYWORD else {name: item}
            named = map_tensors(lambda tensor: self.trace.as_of(tensor, call.time).tensor, wanted(named))
            values = tuple(named.values())
            if list(by_name(uncompiled(self.target.model), values)) != list(named):
                return named
            return values[0] if len(values) == 1 and isinstance(values[0], Tensor) else named if kwargs else values
        return None

    def rows_of(self, scores: Value) -> tuple[Tensor, int]:
        """The rows of the batch that reached the model, in the order that they did, and the batch's size."""
        # Follow the first data argument of each call back to the batch, and then repeat each selection of rows.
        chain = [scores]
        while node := chain[0].node:
            if not (data := [source for source in node.sources if source.from_data and source.live.ndim]):
                break
            chain.insert(0, data[0])
        rows = torch.arange(size := len(chain[0].live) if chain[0].live.ndim else 1)
        for before, value in pairwise(chain):
            node = value.node
            if node is not None and not value.weights and node.sources[0] is before and len(before.live) == len(rows):
                rows = rows[_row_index(node, len(rows))]
        return rows, size

    def find_adapter(
        self, scores: Value, labels: Value, count: int, loss_call: LossCall | None
    ) -> tuple[OutputAdapter, Batch] | None:
        """An adapter that gives these scores from a copy, and its inputs.

        Calling open modules whole is tried before repeating the calls inside them.
        """
        first_use = min(value.time for value in scores.lineage() if value.weights and value.node)
        is_input = partial(self._is_model_input, count=count, first_use=first_use)
        has_open_module = any(value.returned_by for value in scores.lineage())
        for left_out in [labels, None] if has_open_module else [None]:
            program, cut = Replay.cut([scores], count, self.trace.scope, is_input, labels=left_out)
            candidates = self._forward_inputs(program, scores, labels)
            hooks, is_needed = self.target.hooks, loss_call or not self.target.has_forward or len(program.modules) > 1
            if is_needed and hooks.read_output is None and hooks.read_batch is None:
                candidates["program"] = cut[0].tensor if len(cut) == 1 else tuple(value.tensor for value in cut)
            candidates = {source: inputs for source, inputs in candidates.items() if is_batch(inputs, count)}
            probe = AdapterProbe.of(scores.tensor, count, loss_call, program)
            if (adapter := self.target.adapter_for(probe, candidates)) is not None:
                return adapter, candidates[adapter.input_source]
            self.mixes_samples |= any(len(tensors(inputs)) == 1 for inputs in probe.differing)
        return None

    def _is_model_input(self, value: Value, *, count: int, first_use: int) -> bool:
        """Whether the value has a row for each sample and depends on no weight. Preprocessing thus counts as done."""
        if not value.from_data or value.weights or value.live.shape[:1] != (count,):
            if value.node is None and id(value.live) in self.tensors:
                raise InseparableBatch(_INSEPARABLE.format(shape=tuple(value.live.shape)))
            return False
        # A tensor that comes from nowhere after the model has begun to run may be an activation that a hook kept.
        start = value.lineage()[0]
        if start.node is None and start.time > first_use and id(start.live) not in self.tensors:
            raise InseparableBatch(_INSEPARABLE.format(shape=tuple(start.live.shape)))
        return True

    def _forward_inputs(self, program: Replay, scores: Value, labels: Value) -> dict[str, Any]:
        """Candidate inputs on which `forward` may give these scores.

        They are the arguments of the step's own call, without and with the labels, and the inputs by convention.
        """
        hooks, calls, lineage = self.target.hooks, self.trace.calls, scores.lineage()
        # Scores that the step computes from those of `forward` are not `forward`'s, however near they come.
        is_beyond_forward = "" in program.modules and not program.only_regroups and hooks.read_output is None
        if is_beyond_forward or not self.target.has_forward:
            return {}
        call = next((call for call in calls if any(value in lineage for value in call.values)), None)
        call = call or next((call for call in reversed(calls) if call.time < scores.time), None)
        candidates = {}
        if call is not None and hooks.read_batch is None and not any(value.weights for value in call.sources):
            candidates = {"call": self.call_inputs(call, labels), "whole call": self.call_inputs(call, None)}
        if not isinstance(self.reading, RepairError):
            candidates["batch"] = self.before_step(self.reading[0])
        return candidates

    def content_keys(self, scores: Value, labels: Value, inputs: Batch, rows: Tensor, size: int) -> Tensor:
        """Hash the loader's own tensors if possible, since the step's preprocessing may be random."""
        used = [value.live for value in scores.lineage() if value.node is None and id(value.live) in self.tensors]
        used = [tensor for tensor in used if tensor is not before_rearranging(labels)[0].live] or used
        if not is_batch(used, size):
            return content_keys(inputs)
        read_as = {} if isinstance(self.reading, RepairError) else by_name(self.target.model, self.reading[0])
        paths = {key: path for key, (path, _) in self.tensors.items()} | {id(t): (n,) for n, t in read_as.items()}
        groups: dict[str, dict[Any, Tensor]] = {}
        for tensor in used:
            *group, name = paths[id(tensor)] or ("",)
            groups.setdefault(str(group), {})[name] = self.before_step(tensor)
        return content_keys(groups)[rows]


def _row_index(node: Node, count: int) -> Any:
    """The index that a step applies to the first axis, if it picks or reorders rows."""
    index: Any = None
    if node.name == "getitem":
        index = node.argument(1, "index")
        index = index[0] if isinstance(index, tuple) and index else index
    elif node.name == "index_select" and node.argument(1, "dim") == 0:
        index = node.argument(2, "index")
    elif node.name == "flip" and 0 in node.leaves[1:]:
        index = list(reversed(range(count)))
    if isinstance(index, Value) and index.live.ndim == 1:
        return index.tensor.cpu()
    return index if isinstance(index, slice | list) else slice(None)
