"""Watch the steps of one validation, and hand each batch to the sets as its step judged it."""

import inspect
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any, Self

from torch import nn

from ...errors import RepairError
from ...pipeline.captured import Captured
from ...pipeline.hashing import content_keys
from ...pipeline.tasks import Task
from ...spec.batches import batch_size
from ..settings import CallbackSettings
from .batch_parsing import is_batch
from .fallback import guess
from .indices import Indices
from .loss_detection import witnesses
from .method_patching import patched_methods
from .observation import fitting, observe
from .outputs import judged_outputs
from .step import Observed, RecordedStep
from .target import RepairTarget
from .tracer import Scope, StepTracer

_SWAPS_WEIGHTS = (
    "validation_step swaps other weights in and out, as averaging (EMA) does, and those cannot be repaired. "
    "Use Lightning's WeightAveraging, or swap them in on_validation_start and on_validation_end."
)


class Recorder:
    """Call `begin` before each step and `end` after it."""

    def __init__(self, subject: RepairTarget, loaders: dict[Any, Any], settings: CallbackSettings) -> None:
        self.captured = Captured.empty(settings, list(loaders))
        self._subject, self._loaders = subject, list(loaders.values())
        subject.routes.clear()
        self._scope = Scope(subject.owner, subject.model)
        self._fetches = "dataloader_iter" in inspect.signature(subject.owner.validation_step).parameters
        self._indices: dict[int, Indices] = {}
        self._witnessed: set[int] = set()
        self._logit_metrics: set[nn.Module] = set()
        self._tape: StepTracer | None = None
        self._steps: list[tuple[int, RecordedStep]] = []
        self._undo = ExitStack()

    @property
    def is_watching(self) -> bool:
        return self._tape is not None

    def has_begun(self, loader: int) -> bool:
        return loader in self._indices

    def begin(self, batch: Any, loader: int) -> None:
        self.stop()
        if self._fetches or self.captured.split.reads(loader):
            self._tape = StepTracer(self._scope, loader, only_calls=self._subject.is_wrapped)
            self._undo.callback(self._tape.clear)
            self._undo.enter_context(patched_methods([self._subject.owner], self._run_step, ["validation_step"]))
            if not self._fetches:
                self._take(batch, loader)

    def stop(self) -> None:
        """Take everything off the module."""
        self._undo.close()
        self._tape, self._steps = None, []

    def end(self) -> None:
        try:
            for loader, step in self._steps:
                if loader not in self._indices:
                    self._indices[loader] = Indices(self._loaders[loader])
                lengths = [len(tensor) for _, tensor in step.tensors.values() if tensor.ndim]
                found = None if step.batch is None or lengths[:1] == [0] else self._read(step, loader)
                if found is None:
                    self._indices[loader].advance(lengths[0] if lengths else None)
                else:
                    self._add(step, loader, *found)
        finally:
            self.stop()

    def _run_step(self, owner: nn.Module, method: Callable[..., Any], args: Any, kwargs: Any) -> Any:
        assert self._tape is not None
        args = (_Fetching(args[0], self._tape, self._take), *args[1:]) if self._fetches else args
        return self._tape.run(method, args, kwargs)

    def _take(self, batch: Any, loader: int) -> None:
        if self._tape is not None and self.captured.split.reads(loader):
            self._steps.append((loader, RecordedStep(self._subject, self._tape, batch)))

    def _read(self, step: RecordedStep, loader: int) -> tuple[Observed, Task] | None:
        """None for a batch that the step passed over."""
        subject, hooks, seen = self._subject, self._subject.hooks, []
        if hooks.read_batch is None and (hooks.requirement is None or isinstance(step.reading, RepairError)):
            if step.tape.swaps_weights:
                raise RepairError(_SWAPS_WEIGHTS)
            seen = witnesses(step.tape.nodes, self._logit_metrics)
            if len(self._steps) > 1:
                seen = [witness for witness in seen if step.has_given(witness.origin)]
            seen = fitting(judged_outputs(seen, step.tape.calls), subject.task)
        if (found := observe(step, seen)) is not None:
            self._witnessed.add(loader)
        return found or (None if loader in self._witnessed else guess(step))

    def _add(self, step: RecordedStep, loader: int, observed: Observed, task: Task) -> None:
        subject, captured, count = self._subject, self.captured, batch_size(observed.inputs)
        if captured.task is None:
            subject.route, subject.settled = observed.route, task
        elif task != subject.settled or not subject.route.does_as(observed.route, count):
            raise RepairError(
                f"A batch of validation loader {loader} is judged by another function of the model, or as another "
                "task, than the first batch. Give such a loader the role 'ignore', or compute all scores in forward."
            )
        rows, keys, indices = observed.rows.tolist(), observed.keys, self._indices[loader].advance(observed.size)
        if subject.hooks.identify is not None:
            if not is_batch(step.identity, observed.size):
                raise RepairError("identify did not return tensors with one row for each sample. Return, say, ids.")
            keys = content_keys(step.identity)[rows]
        if not self._indices[loader].is_shared_out:
            captured.checksums[loader] += sum(keys.tolist())
        indices = [indices[row] for row in rows]
        batch = observed.inputs, observed.labels, observed.scores
        captured.add(loader, indices, keys, *batch, task, subject.hooks, step.tape.features)


class _Fetching:
    """Stands in for a step's `dataloader_iter`, to see each batch and to keep the loader's work off the tape."""

    def __init__(self, fetcher: Any, tape: StepTracer, take: Callable[[Any, int], None]) -> None:
        self._fetcher, self._tape, self._take = fetcher, tape, take

    def __getattr__(self, name: str) -> Any:
        return getattr(self._fetcher, name)

    def __iter__(self) -> Self:
        return self

    def __next__(self) -> Any:
        with self._tape.pause():
            batch, _, loader = fetched = next(self._fetcher)
            self._take(batch, loader)
        return fetched
