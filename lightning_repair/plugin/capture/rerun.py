"""Run a module's own validation step again, on a copy, for batches that cannot be cut into samples.

Such a repair is solved on the recorded inputs of the last layer. Running the step again checks the repaired module
itself, and records those inputs anew when the weights have changed since validation.
"""

import copy
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from torch import Tensor, nn
from torch.nn.modules.batchnorm import _NormBase
from torch.nn.modules.dropout import _DropoutNd

from ...core.result import Result
from ...errors import RepairError
from ...models.calling import call, first_float, to_model
from ...models.copying import plain_name, working_copy
from ...models.weight_sharing import guarded
from ...pipeline.buffers import Sample
from ...pipeline.captured import Captured, split_rows
from ...pipeline.hashing import content_keys
from ...pipeline.outcome import Memory
from .observation import loss_calls_of, read_from_last_layer
from .output_adapter import is_close
from .refusals import NOT_REPRODUCED
from .step import EvaluatedBatch, RecordedStep
from .target import RepairTarget
from .trace.dataflow import named_tensors
from .trace.tracer import Scope, StepTracer

_NOT_CONFIRMED = (
    "The last layer was repaired from its recorded inputs, but validation_step gives other outputs when it runs again "
    "on the repaired module, so the repair is discarded. The model may be random in eval mode, carry a state between "
    "batches, or use that layer in another way too."
)


@dataclass(frozen=True, eq=False)
class StoredBatch:
    """A copy of the arguments of one call of `validation_step`, with its tensors on the CPU."""

    arguments: tuple[Sequence[Any], dict[str, Any]]
    moved: list[Tensor]
    """Those of its tensors that came from an accelerator."""
    training: frozenset[str]
    """The modules that were in training mode. Some libraries turn off a rescaling of their outputs that way."""
    size: int
    """In bytes."""

    @classmethod
    def of(cls, pl_module: nn.Module, args: Sequence[Any], kwargs: dict[str, Any]) -> Self:
        own = named_tensors(list(args)).values()
        with torch.inference_mode(False):
            memo: dict[int, Any] = {id(tensor): tensor.detach().to("cpu", copy=True) for tensor in own}
            moved = [memo[id(tensor)] for tensor in own if tensor.device.type != "cpu"]
            size = sum((each.nbytes if each.layout == torch.strided else 0) for each in memo.values())
            arguments = copy.deepcopy((args, kwargs), memo)
        # A repair is about eval mode, so these never run in training mode, and a step that needs that is refused.
        modules = [
            (name, each) for name, each in pl_module.named_modules() if not isinstance(each, _NormBase | _DropoutNd)
        ]
        return cls(arguments, moved, frozenset(plain_name(name) for name, each in modules if each.training), size)

    def key(self) -> int:
        """A hash of the batch's tensors, or of its number if it has none."""
        own = [t for t in named_tensors(self.arguments[0][0]).values() if t.layout == torch.strided and t.numel()]
        numbers = [each for each in self.arguments[0][1:] if isinstance(each, int)]
        return int(content_keys([tensor.reshape(1, -1) for tensor in own or [torch.tensor([1, *numbers])]]))

    def restored(self, device: torch.device) -> tuple[Sequence[Any], dict[str, Any]]:
        """A new copy of the arguments, since a step may change them."""
        return copy.deepcopy(self.arguments, {id(tensor): tensor.to(device, copy=True) for tensor in self.moved})


class StepRunner:
    """A copy of the LightningModule, whose step logs nothing and reaches no other process."""

    def __init__(self, target: RepairTarget) -> None:
        pl_module: Any = working_copy(target.pl_module)
        path = next(name for name, module in target.pl_module.named_modules() if module is target.model)
        model = pl_module.get_submodule(plain_name(f"{path}.").rstrip("."))
        vars(pl_module).update(log=_ignore, log_dict=_ignore, _trainer=_ReadOnlyTrainer(target.pl_module._trainer))
        self.target = replace(target, pl_module=pl_module, model=model, adapters={}, uses_last_layer=True)
        self._scope = Scope(pl_module, model, traces_all=True, is_alone=True)
        # A "true" precision sets the default dtype within a step. Autocast is left out, as it is in a repair.
        plugin = target.pl_module.trainer.precision_plugin
        self._precision = plugin.forward_context if plugin.precision.endswith("true") else nullcontext

    @contextmanager
    def run(self, batch: StoredBatch) -> Iterator[tuple[RecordedStep, list[EvaluatedBatch]]]:
        """The step's trace, which lasts as long as the context, and what is read from it."""
        pl_module, trace = self.target.pl_module, StepTracer(self._scope, 0)
        args, kwargs = batch.restored(first_float(pl_module).device)
        step, failure = RecordedStep(self.target, trace, args[0]), None
        for name, module in pl_module.named_modules():
            module.training = name in batch.training
        try:
            with guarded(pl_module), self._precision():
                trace.run(pl_module.validation_step, args, kwargs)
        except torch.OutOfMemoryError:
            raise
        except Exception as error:  # After its loss, a step may fail to reach a logger. That does no harm.
            failure = error
        try:
            evaluated = read_from_last_layer(step, loss_calls_of(step), batch.key())
            if not evaluated:
                cause = "computes no loss" if failure is None else f"raises {failure!r} before its loss"
                raise RepairError(
                    "The validation batch cannot be cut into independent samples, so a repair is checked by running "
                    f"validation_step again on a copy of the module. There it {cause}. Compute the loss first."
                ) from failure
            yield step, evaluated
        finally:
            trace.clear()

    def rows(self, batches: Sequence[StoredBatch]) -> Iterator[tuple[list[int], EvaluatedBatch]]:
        """Each batch as the step evaluates it now, with the keys of its rows."""
        for batch in batches:
            with self.run(batch) as (step, evaluated):
                yield from ((step.sample_keys(chunk).tolist(), chunk) for chunk in evaluated)


def check_same_scores(first: RecordedStep, second: RecordedStep) -> None:
    """Raise unless two runs of a step gave the same scores to their first loss or metric."""
    if not any(is_close(each.scores.tensor, first.loss_calls[0].scores.tensor) for each in second.loss_calls):
        raise RepairError(NOT_REPRODUCED)


def with_current_features(
    target: RepairTarget, captured: Captured, memory: Memory, *, stale: bool
) -> tuple[Captured, Memory]:
    """The samples with the last-layer inputs that the present weights give, in full precision.

    An earlier fix is forgotten if its batch did not come again, since its recorded inputs no longer hold.
    """
    if not target.uses_last_layer or not (stale or memory.fixes):
        return captured, memory
    wanted = {sample.key for sample in (*captured.every_sample, *memory.fixes)}
    inputs: dict[int, Any] = {}
    for keys, batch in StepRunner(target).rows(captured.batches):
        rows = [row for row, key in enumerate(keys) if key in wanted]
        inputs.update(zip((keys[row] for row in rows), split_rows(batch.inputs, rows), strict=True))
        target.adapter = batch.adapter  # Its program holds the other weights as constants.
    if any(sample.key not in inputs for sample in captured.every_sample):
        raise RepairError(NOT_REPRODUCED)

    def renewed(sample: Sample) -> Sample:
        return replace(sample, inputs=inputs[sample.key])

    fixes = tuple(renewed(fix) for fix in memory.fixes if fix.key in inputs)
    return captured.with_samples(renewed) if stale else captured, replace(memory, fixes=fixes)


def check_by_rerun(target: RepairTarget, captured: Captured, result: Result | None) -> None:
    """Raise unless the repaired module's own step gives the outputs that the repair was proved and measured on."""
    if not target.uses_last_layer or result is None or result.model is None or result.patch is None:
        return
    if not any(delta.any() for delta in result.patch.deltas.values()):
        return
    runner, original, repaired = StepRunner(target), target.scoring_copy(), target.scoring_copy()
    for model in (runner.target.model, repaired):
        for name in result.patch.deltas:
            weight = model.get_parameter(name)
            weight.data = result.model.get_parameter(name).detach().to(weight)
    by_key, checked = {sample.key: sample for sample in captured.every_sample}, set()
    for keys, batch in runner.rows(captured.batches):
        if not (rows := [row for row, key in enumerate(keys) if key in by_key]):
            continue
        samples = [by_key[keys[row]] for row in rows]
        checked.update(keys)
        inputs = tuple(map(torch.cat, zip(*(sample.inputs for sample in samples), strict=True)))
        scores = *(call(model, to_model(model, inputs)) for model in (original, repaired)), batch.scores[rows]
        before, expected, found = (batch.task.failing(each, batch.labels[rows], target.hooks) for each in scores)
        # Rounding may change a prediction on the boundary, which does no harm unless that one is counted as fixed.
        if not is_close(scores[1], scores[2]) or (before & ~expected & found).any():
            raise RepairError(_NOT_CONFIRMED)
    if by_key.keys() - checked:
        raise RepairError(_NOT_CONFIRMED)


class _ReadOnlyTrainer:
    """What a step sees as its Trainer when it runs again: the real one's state, with no logger and no strategy."""

    logger, loggers, strategy, sanity_checking = None, (), None, False

    def __init__(self, trainer: Any) -> None:
        self._trainer = trainer

    def __getattr__(self, name: str) -> Any:
        return getattr(vars(self).get("_trainer"), name)


def _ignore(*args: Any, **kwargs: Any) -> None:
    """Stands in for `log` and `log_dict`."""
