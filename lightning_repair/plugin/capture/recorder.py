"""Watch the steps of one validation, and hand each batch to the sets as its step judged it."""

import inspect
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from functools import cached_property, partial
from hashlib import sha1
from typing import Any, Self

from torch import Tensor, nn

from ...errors import RepairError
from ...pipeline.captured import MAIN_HEAD, BatchLoss, Captured
from ...pipeline.hashing import content_keys
from ...pipeline.tasks import Task
from ...spec.batches import batch_size
from ..settings import CallbackSettings
from .batch_parsing import is_batch
from .dataflow import Value
from .fallback import read_by_convention
from .indices import SampleIndices
from .loss_detection import find_loss_calls
from .method_patching import patched_methods
from .observation import fitting, read_from_loss_calls
from .outputs import evaluated_outputs
from .step import EvaluatedBatch, RecordedStep
from .target import RepairTarget
from .tracer import Scope, StepTracer
from .validation_loss import TracedLoss

_SWAPS_WEIGHTS = (
    "validation_step swaps other weights in and out, as averaging (EMA) does, and those cannot be repaired. "
    "Use Lightning's WeightAveraging, or swap them in on_validation_start and on_validation_end."
)
_NO_REPLAY = (
    "{part} in validation_step cannot be computed on other batches than validation's own. So repairs are compared by "
    "the usual loss for the repaired output, and may raise yours."
)


class Recorder:
    """Call `begin` before each step and `end` after it."""

    def __init__(self, target: RepairTarget, loaders: dict[Any, Any], settings: CallbackSettings) -> None:
        self.captured = Captured.empty(settings, list(loaders))
        self._target, self._loaders = target, list(loaders.values())
        target.adapters.clear()
        self._scope = Scope(target.owner, target.model)
        self._fetches = "dataloader_iter" in inspect.signature(target.owner.validation_step).parameters
        self._indices: dict[int, SampleIndices] = {}
        self._loaders_with_loss: set[int] = set()
        self._logit_metrics: set[nn.Module] = set()
        self._losses: dict[str, BatchLoss | None] | None = {} if settings.uses_module_loss else None
        """Each loss that a step has computed, by its signature. None stands for one that cannot be replayed."""
        self._trace: StepTracer | None = None
        self._steps: list[tuple[int, RecordedStep]] = []
        self._undo = ExitStack()

    @property
    def is_recording(self) -> bool:
        return self._trace is not None

    def has_begun(self, loader: int) -> bool:
        return loader in self._indices

    def begin(self, batch: Any, loader: int) -> None:
        self.stop()
        if self._fetches or self.captured.split.reads(loader):
            self._trace = StepTracer(self._scope, loader, only_calls=self._target.is_wrapped)
            self._undo.callback(self._trace.clear)
            self._undo.enter_context(patched_methods([self._target.owner], self._run_step, ["validation_step"]))
            if not self._fetches:
                self._take(batch, loader)

    def stop(self) -> None:
        """Take everything off the module."""
        self._undo.close()
        self._trace, self._steps = None, []

    def end(self) -> None:
        try:
            for loader, step in self._steps:
                if loader not in self._indices:
                    self._indices[loader] = SampleIndices(self._loaders[loader])
                lengths = [len(tensor) for _, tensor in step.tensors.values() if tensor.ndim]
                found = None if step.batch is None or lengths[:1] == [0] else self._read(step, loader)
                if found is None:
                    self._indices[loader].advance(lengths[0] if lengths else None)
                else:
                    self._add(step, loader, *found)
        finally:
            self.stop()

    def _run_step(self, owner: nn.Module, method: Callable[..., Any], args: Any, kwargs: Any) -> Any:
        assert self._trace is not None
        args = (_Fetching(args[0], self._trace, self._take), *args[1:]) if self._fetches else args
        return self._trace.run(method, args, kwargs)

    def _take(self, batch: Any, loader: int) -> None:
        if self._trace is not None and self.captured.split.reads(loader):
            self._steps.append((loader, RecordedStep(self._target, self._trace, batch)))

    def _read(self, step: RecordedStep, loader: int) -> tuple[EvaluatedBatch, Task] | None:
        """None for a batch that the step passed over."""
        target, hooks, seen = self._target, self._target.hooks, []
        if hooks.read_batch is None and (hooks.requirement is None or isinstance(step.reading, RepairError)):
            if step.trace.swaps_weights:
                raise RepairError(_SWAPS_WEIGHTS)
            seen = find_loss_calls(step.trace.nodes, self._logit_metrics)
            if len(self._steps) > 1:
                seen = [loss_call for loss_call in seen if step.has_given(loss_call.origin)]
            seen = fitting(evaluated_outputs(seen, step.trace.calls), target.task)
        if (found := read_from_loss_calls(step, seen)) is not None:
            self._loaders_with_loss.add(loader)
        return found or (None if loader in self._loaders_with_loss else read_by_convention(step))

    def _add(self, step: RecordedStep, loader: int, evaluated: EvaluatedBatch, task: Task) -> None:
        target, captured, count = self._target, self.captured, batch_size(evaluated.inputs)
        if captured.task is None:
            target.adapter, target.settled = evaluated.adapter, task
        elif task != target.settled or not target.adapter.does_as(evaluated.adapter, count):
            raise RepairError(
                f"A batch of validation loader {loader} is judged by another function of the model, or as another "
                "task, than the first batch. Give such a loader the role 'ignore', or compute all scores in forward."
            )
        rows, keys, indices = evaluated.rows.tolist(), evaluated.keys, self._indices[loader].advance(evaluated.size)
        if target.hooks.identify is not None:
            if not is_batch(step.identity, evaluated.size):
                raise RepairError("identify did not return tensors with one row for each sample. Return, say, ids.")
            keys = content_keys(step.identity)[rows]
        if not self._indices[loader].is_distributed:
            captured.checksums[loader] += sum(keys.tolist())
        indices = [indices[row] for row in rows]
        batch = evaluated.inputs, evaluated.labels, evaluated.scores
        loss = None if self._losses is None else self._loss(step, evaluated, self._losses)
        captured.add(loader, indices, keys, *batch, task, target.hooks, step.trace.features, loss)

    @cached_property
    def _copy(self) -> nn.Module:
        return self._target.copy()

    def _loss(
        self, step: RecordedStep, batch: EvaluatedBatch, known: dict[str, BatchLoss | None]
    ) -> tuple[str, tuple[Tensor, ...]] | None:
        """Put the step's loss in the capture. Return its key there, and what it reads beside the scores."""
        target, trace, count = self._target, step.trace, len(batch.scores)
        if target.is_wrapped:
            self.captured.losses[""] = partial(_wrapper_loss, target.owner.loss or target.settled.loss)
            return "", (batch.labels,)
        if batch.traced is None:
            return None
        calls = find_loss_calls(trace.nodes, self._logit_metrics)
        # Class weights can have as many items as the batch has samples, but they do not come from the batch.
        data = {
            value for call in calls for value in call.origin.lineage() if value.node is None or not value.node.sources
        }

        def is_input(value: Value) -> bool:
            has_rows = value.from_data and not value.weights and value.live.shape[:1] == (count,)
            return has_rows and (step.has_given(value) or not data.isdisjoint(value.lineage()))

        try:
            outputs = [batch.traced, *(call.scores for call in evaluated_outputs(calls, trace.calls))]
            found = TracedLoss.find(trace, outputs, batch.adapter, count, is_input)
        except RepairError:  # The loss calls a module outside the one that is repaired.
            found = None
        if found is None:
            return None
        loss, inputs = found
        key = sha1(loss.signature.encode()).hexdigest()
        if key not in known:
            known[key] = checked = loss.checked(batch.scores, inputs, self._copy)
            if checked is not None:
                self.captured.losses[key] = checked
            if checked is not loss and len(known) == 1:
                target.warn_once(_NO_REPLAY, part="The loss" if checked is None else "The loss of the other heads")
        return key, inputs


def _wrapper_loss(
    function: Callable[[Tensor, Tensor], Tensor], scores: Tensor, inputs: Sequence[Tensor], *_: Any, **__: Any
) -> dict[str, Tensor]:
    return {MAIN_HEAD: function(scores, inputs[0])}


class _Fetching:
    """Stands in for a step's `dataloader_iter`, to see each batch and to keep the loader's work off the tape."""

    def __init__(self, fetcher: Any, trace: StepTracer, take: Callable[[Any, int], None]) -> None:
        self._fetcher, self._trace, self._take = fetcher, trace, take

    def __getattr__(self, name: str) -> Any:
        return getattr(self._fetcher, name)

    def __iter__(self) -> Self:
        return self

    def __next__(self) -> Any:
        with self._trace.pause():
            batch, _, loader = fetched = next(self._fetcher)
            self._take(batch, loader)
        return fetched
