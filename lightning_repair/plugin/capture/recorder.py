"""Trace the steps of one validation, and capture each batch's inputs, labels and scores as its step evaluated them."""

import inspect
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from dataclasses import replace
from typing import Any, Self

from torch import nn

from ...errors import RepairError
from ...pipeline.captured import Captured
from ...pipeline.config import RepairConfig
from ...pipeline.tasks import Task
from . import refusals
from .convention import read_by_convention
from .indices import SampleIndices
from .observation import loss_calls_of, read_from_last_layer, read_from_loss_calls
from .rerun import StepRunner, StoredBatch, check_same_scores
from .step import EvaluatedBatch, InseparableBatch, RecordedStep
from .target import RepairTarget
from .trace.loss_detection import LossCall
from .trace.method_patching import patched_methods
from .trace.tracer import Scope, StepTracer
from .validation_loss import LossRecorder

_POSITIONS = (
    "validation loader {loader} has a sampler whose order could not be observed. So the indices of its samples are "
    "positions in that order, not indices of the data set. To look them up, validate with shuffle=False and no sampler."
)


class Recorder:
    """Captures one validation. Call `begin` before each step and `end` after it.

    A step is read from its loss calls if it has any, and otherwise by convention. If its batch cannot be cut into
    samples, it is read from the inputs of the last linear layer, and so is every later batch of the run.
    """

    def __init__(self, target: RepairTarget, loaders: dict[Any, Any], settings: RepairConfig) -> None:
        self.captured = Captured.empty(settings, list(loaders))
        self._target, self._loaders = target, list(loaders.values())
        target.adapters.clear()
        self._scope = Scope(target.pl_module, target.model, traces_all=target.uses_last_layer)
        self._fetches = "dataloader_iter" in inspect.signature(target.pl_module.validation_step).parameters
        self._indices: dict[int, SampleIndices] = {}
        self._loaders_with_loss: set[int] = set()
        self._losses = LossRecorder(target, self.captured.losses) if settings.uses_module_loss else None
        self._bytes_for_batches = settings.max_bytes
        self._trace: StepTracer | None = None
        self._steps: list[tuple[int, RecordedStep]] = []
        self._stored: StoredBatch | None = None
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
            self._undo.enter_context(patched_methods([self._target.pl_module], self._run_step, ["validation_step"]))
            if not self._fetches:
                self._take(batch, loader)

    def stop(self) -> None:
        """Restore the module's methods, and let go of the batch."""
        self._undo.close()
        self._trace, self._steps, self._stored = None, [], None

    def end(self) -> None:
        try:
            for loader, step in self._steps:
                self._capture(step, loader)
        finally:
            self.stop()

    def _run_step(self, pl_module: nn.Module, method: Callable[..., Any], args: Any, kwargs: Any) -> Any:
        assert self._trace is not None
        target = self._target
        if self._fetches:
            args = (_Fetching(args[0], self._trace, self._take), *args[1:])
        # The first batch of a run is stored in case it turns out that it cannot be cut into samples.
        elif target.uses_last_layer or (target.resolved == Task() and not target.is_wrapped):
            with suppress(Exception):  # A batch that cannot be copied is refused later, if a copy is needed.
                self._stored = StoredBatch.of(pl_module, args, kwargs)
        return self._trace.run(method, args, kwargs)

    def _take(self, batch: Any, loader: int) -> None:
        if self._trace is not None and self.captured.split.reads(loader):
            self._steps.append((loader, RecordedStep(self._target, self._trace, batch)))

    def _capture(self, step: RecordedStep, loader: int) -> None:
        if loader not in self._indices:
            self._indices[loader] = SampleIndices(self._loaders[loader])
            if self._indices[loader].is_order_unknown:
                self._target.warn_once(_POSITIONS, loader=loader)
        lengths = [len(tensor) for _, tensor in step.tensors.values() if tensor.ndim]
        loss_calls: list[LossCall] = []
        try:
            if step.batch is not None and (lengths[:1] != [0] or self._target.uses_last_layer):
                loss_calls = self._loss_calls(step)
                if self._read(step, loader, loss_calls):
                    return
        except RepairError as error:
            refusals.check_weights(self._target.model)
            if (cause := refusals.unsupported_task(step, has_loss_calls=bool(loss_calls))) is None:
                raise
            raise RepairError(cause) from error
        self._indices[loader].advance(lengths[0] if lengths and not self._target.uses_last_layer else None)

    def _loss_calls(self, step: RecordedStep) -> list[LossCall]:
        hooks = self._target.hooks
        if hooks.read_batch is not None or (hooks.requirement is not None and step.follows_convention):
            return []
        if step.trace.swaps_weights:
            raise RepairError(refusals.SWAPS_WEIGHTS)
        return loss_calls_of(step, shares_trace=len(self._steps) > 1)

    def _read(self, step: RecordedStep, loader: int, loss_calls: list[LossCall]) -> bool:
        """Capture the batch, and say whether the step evaluated it at all."""
        if self._target.uses_last_layer:
            if self._stored is None:
                raise RepairError("A validation batch cannot be copied with copy.deepcopy. Let it hold only data.")
            return self._add_chunks(step, loader, read_from_last_layer(step, loss_calls, self._stored.key()))
        try:
            chunks = read_from_loss_calls(step, loss_calls)
        except InseparableBatch:
            if self._stored is None or refusals.unsupported_task(step, has_loss_calls=True):
                raise
            with StepRunner(self._target).run(self._stored) as (again, chunks):
                check_same_scores(step, again)
                self._target.uses_last_layer = self._scope.traces_all = True
                return self._add_chunks(again, loader, chunks)
        if chunks:
            self._loaders_with_loss.add(loader)
        elif loader not in self._loaders_with_loss:
            chunks = [read_by_convention(step)]
        return self._add_chunks(step, loader, chunks)

    def _add_chunks(self, step: RecordedStep, loader: int, chunks: Sequence[EvaluatedBatch]) -> bool:
        if not chunks:
            return False
        keeps = True
        if self._target.uses_last_layer and self._stored is not None:
            # Once no more batches fit in `max_bytes`, their samples could not be checked, and are only counted.
            self._bytes_for_batches -= self._stored.size
            if keeps := self._bytes_for_batches >= 0 or not self.captured.batches:
                self.captured.batches.append(self._stored)
        rows = [row for chunk in chunks for row in chunk.rows.tolist()]
        # Chunks either pick different rows of the loader's batch, or each counts its own rows from zero.
        sizes = [chunks[0].size] + [chunk.size for chunk in chunks[1:] if len(set(rows)) < len(rows)]
        indices = self._indices[loader].advance(sum(sizes))
        for number, chunk in enumerate(chunks):
            self._add(step, loader, chunk, indices[sum(sizes[:number]) if len(sizes) > 1 else 0 :], keeps=keeps)
        return True

    def _add(self, step: RecordedStep, loader: int, batch: EvaluatedBatch, indices: list[Any], *, keeps: bool) -> None:
        target, captured = self._target, self.captured
        if not batch.scores.sum().isfinite():
            refusals.check_weights(target.model)
        if captured.task is None:
            target.adapter, target.resolved = batch.adapter, batch.task
        elif batch.task != target.resolved or not target.adapter.makes_same_calls(batch.adapter, len(batch.rows)):
            raise RepairError(
                f"A batch of validation loader {loader} is evaluated by another function of the model, or as another "
                "task, than the first batch. Give such a loader the role 'ignore', or compute all scores in forward."
            )
        loss = None if self._losses is None else self._losses.record(step, batch)
        batch = replace(batch, keys=step.sample_keys(batch), features=step.trace.features, loss=loss)
        if not self._indices[loader].is_distributed:
            captured.checksums[loader] += sum(batch.keys.tolist())
        captured.add(loader, [indices[row] for row in batch.rows.tolist()], batch, target.hooks, keeps=keeps)


class _Fetching:
    """Stands in for a step's `dataloader_iter`, to see each batch and to keep the loader's work out of the trace."""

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
