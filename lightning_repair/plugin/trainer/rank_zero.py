"""Run a round on rank 0, and give every process the same outcome."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from ...core.result import Result, Status
from ...models.copying import exact_eval_mode
from ...pipeline.captured import Captured
from ...pipeline.context import RunConditions
from ...pipeline.outcome import Memory
from ...pipeline.run import Strategy, run_repair
from ..capture.output_adapter import unwrap
from ..capture.rerun import confirm, refreshed
from ..capture.target import RepairTarget
from ..outcome import Outcome, Round
from ..settings import CallbackSettings
from .compat import sigterm_exception
from .distributed import from_first, merge
from .errors import ErrorRecord, agreed_fault
from .logging import progress_lines
from .state import load_result, load_round, save_result, save_round

_AUTOCAST = {"bf16-mixed": torch.bfloat16, "16-mixed": torch.float16}
_HALF = {"bf16-true": torch.bfloat16, "16-true": torch.float16}
_LAST_LAYER = (
    "\nThe batches cannot be cut into samples, so only the last layer was repaired, and validation_step was run again "
    "to check it."
)


@dataclass(frozen=True)
class _Broadcast:
    round: dict[str, Any]
    result: dict[str, Any] | None
    buffers: list[Tensor]
    """Rank 0's, which the proof is about. DDP lets batch-norm statistics differ between its synchronisations."""


def shared_round(
    trainer: Any,
    target: RepairTarget,
    own: Captured | ErrorRecord,
    memory: Memory,
    plan: Callable[[RepairTarget], tuple[Strategy, CallbackSettings]],
    *,
    weights_changed: bool,
) -> tuple[Round, Memory]:
    """Only rank 0's memory grows, since that process solves and its state is the one that is saved."""
    if isinstance(own, ErrorRecord):
        return failed_round(own.text), memory
    captured = merge(trainer, own)
    # Under 64-true, the tensors that `forward` makes are doubles only within the precision plugin's context.
    precision = trainer.precision_plugin.forward_context if trainer.precision == "64-true" else nullcontext
    latest, after, sent, error = None, memory, None, None
    if trainer.is_global_zero:
        try:
            with _stopping_on_sigterm(trainer), precision(), exact_eval_mode():
                strategy, settings = plan(target)
                conditions = RunConditions(
                    autocast=_AUTOCAST.get(trainer.precision),
                    weights_changed=weights_changed,
                    progress=progress_lines(trainer, settings.name),
                )
                copy, config = partial(scoring_copy, trainer, target), target.plan(settings)
                captured, kept = refreshed(
                    target, captured, memory, stale=conditions.scores_may_differ or trainer.world_size > 1
                )
                found, after = run_repair(strategy, copy, captured, kept, config, target.hooks, conditions)
                confirm(target, captured, found.result)
                latest = Round.of(found)
                if target.uses_last_layer:  # The samples' inputs are features, which are of no use to a suite.
                    remark = _LAST_LAYER * (latest.outcome is Outcome.REPAIRED)
                    latest = replace(latest, message=latest.message + remark, task=None)
                if latest.result is not None and latest.result.model is not None:
                    _unwrap(latest.result.model)
                sent = _to_broadcast(latest, target.model) if trainer.world_size > 1 else None
        except Exception as caught:
            error = ErrorRecord.caught(caught, trainer)
    sent = from_first(trainer, sent)
    if sent is not None and not trainer.is_global_zero:
        try:
            with exact_eval_mode():
                latest = _from_broadcast(sent, target)
        except Exception as caught:
            error = ErrorRecord.caught(caught, trainer)
    if (error := agreed_fault(trainer, error)) is not None:
        return failed_round(error.text), memory
    assert latest is not None
    return latest, after


def failed_round(cause: str) -> Round:
    result = Result(status=Status.UNKNOWN, message=cause)
    return Round(Outcome.ERROR, f"No repair. {cause}", result, {"status": float(Outcome.ERROR)})


def scoring_copy(trainer: Any, target: RepairTarget) -> nn.Module:
    """A working copy that runs as in a validation step. True half precision sets the default dtype there."""
    copy = target.scoring_copy()
    if (dtype := _HALF.get(trainer.precision)) is not None:
        copy.register_forward_pre_hook(_SetDefaultDtype(dtype))
        copy.register_forward_hook(_SetDefaultDtype(torch.float32), always_call=True)
    return copy


@dataclass(frozen=True)
class _SetDefaultDtype:
    """A hook that confines half precision to `forward`, since the solver's own tensors need more."""

    dtype: torch.dtype

    def __call__(self, *_: Any) -> None:
        torch.set_default_dtype(self.dtype)


def _unwrap(model: nn.Module) -> None:
    unwrap(model)
    for hooks in (hooks for each in model.modules() for hooks in (each._forward_pre_hooks, each._forward_hooks)):
        for key in [key for key, hook in hooks.items() if isinstance(hook, _SetDefaultDtype)]:
            del hooks[key]


@contextmanager
def _stopping_on_sigterm(trainer: Any) -> Iterator[None]:
    """Lightning only notes a SIGTERM, and acts on it after the next batch. Inside this, it is acted on at once."""
    earlier = signal.getsignal(signal.SIGTERM)
    if not callable(earlier) or threading.current_thread() is not threading.main_thread():
        yield
        return
    stop = sigterm_exception(trainer)

    def handle(number: int, frame: Any) -> None:
        if trainer.world_size == 1:
            earlier(number, frame)
        elif trainer.strategy.launcher is not None:  # Lightning's handler would wait for the other processes.
            trainer.strategy.launcher.kill(number)
        raise stop

    if trainer.received_sigterm:
        raise stop
    signal.signal(signal.SIGTERM, handle)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, earlier)


def _to_broadcast(latest: Round, model: nn.Module) -> _Broadcast:
    result = None if latest.result is None else save_result(latest.result)
    has_patch = latest.result is not None and latest.result.patch is not None
    return _Broadcast(save_round(latest), result, [buffer.cpu() for buffer in model.buffers()] if has_patch else [])


def _from_broadcast(sent: _Broadcast, target: RepairTarget) -> Round:
    result = None if sent.result is None else load_result(sent.result)
    if result is not None and result.patch is not None:
        original = target.copy()
        for buffer, proved_on in zip(original.buffers(), sent.buffers, strict=True):
            buffer.copy_(proved_on)
        result = replace(result, model=result.patch.apply(original))
    return load_round(sent.round, result)
