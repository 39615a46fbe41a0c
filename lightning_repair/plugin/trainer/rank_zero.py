"""Run a round on rank 0, and give every process the same outcome."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, cast

import torch
from torch import Tensor, nn

from ...core.result import Result, Status
from ...models.copying import exact_eval_mode
from ...pipeline.captured import Captured
from ...pipeline.config import RepairConfig
from ...pipeline.outcome import Memory, Outcome
from ...pipeline.run import RepairRun, RunConditions, Strategy, run_repair
from ..capture.output_adapter import unwrap
from ..capture.rerun import check_by_rerun, with_current_features
from ..capture.target import RepairTarget
from .compat import sigterm_exception
from .distributed import ErrorRecord, first_error, from_first, merge
from .logging import progress_lines
from .state import Round, State

_AUTOCAST = {"bf16-mixed": torch.bfloat16, "16-mixed": torch.float16}
_HALF = {"bf16-true": torch.bfloat16, "16-true": torch.float16}
_LAST_LAYER = (
    "\nThe batches cannot be cut into samples, so only the last layer was repaired, and validation_step was run again "
    "to check it."
)

Plan = Callable[[RepairTarget], tuple[Strategy, RepairConfig]]
"""Gives a round's strategy and options. It may read a suite, so only rank 0 calls it."""


def shared_round(
    trainer: Any,
    target: RepairTarget,
    own: Captured | ErrorRecord,
    memory: Memory,
    plan: Plan,
    *,
    weights_changed: bool,
) -> tuple[Round, Memory]:
    """The round, and the memory after it. Only rank 0's memory grows, since its state is the one that is saved."""
    if isinstance(own, ErrorRecord):
        return failed_round(own.text), memory
    captured = merge(trainer, own)
    # Under 64-true, the tensors that `forward` makes are doubles only within the precision plugin's context.
    precision = trainer.precision_plugin.forward_context if trainer.precision == "64-true" else nullcontext
    latest, after, sent, error = None, memory, None, None
    if trainer.is_global_zero:
        try:
            with _stopping_on_sigterm(trainer), precision(), exact_eval_mode():
                latest, after = _run_round(trainer, target, captured, memory, plan, weights_changed=weights_changed)
                if trainer.world_size > 1:
                    # The proof is about rank 0's buffers. DDP lets batch-norm statistics differ between processes.
                    buffers = [] if latest.model is None else [buffer.cpu() for buffer in target.model.buffers()]
                    sent = State(result=latest.result, round=latest).save(), buffers
        except Exception as caught:
            error = ErrorRecord.caught(caught, trainer)
    sent = from_first(trainer, sent)
    if sent is not None and not trainer.is_global_zero:
        try:
            with exact_eval_mode():
                latest = _received(target, *sent)
        except Exception as caught:
            error = ErrorRecord.caught(caught, trainer)
    if (error := first_error(trainer, error)) is not None:
        return failed_round(error.text), memory
    assert latest is not None
    return latest, after


def _run_round(
    trainer: Any, target: RepairTarget, captured: Captured, memory: Memory, plan: Plan, *, weights_changed: bool
) -> tuple[Round, Memory]:
    strategy, settings = plan(target)
    conditions = RunConditions(
        _AUTOCAST.get(trainer.precision), weights_changed, progress_lines(trainer, settings.name)
    )
    copy, config = partial(scoring_copy, trainer, target), target.narrowed(settings)
    captured, memory = with_current_features(
        target, captured, memory, stale=conditions.scores_may_differ or trainer.world_size > 1
    )
    found, memory = run_repair(strategy, RepairRun(copy, captured, memory, config, target.hooks, conditions))
    check_by_rerun(target, captured, found.result)
    if target.uses_last_layer:  # The samples' inputs are features, which are of no use to a suite.
        found = replace(found, message=found.message + _LAST_LAYER * (found.outcome is Outcome.REPAIRED), task=None)
    if found.model is not None:
        unwrap(found.model, _SetDefaultDtype)
    return Round.of(found), memory


def _received(target: RepairTarget, saved: dict[str, Any], buffers: list[Tensor]) -> Round:
    """Rank 0's round, with the repaired model made again in this process."""
    latest = cast(Round, State.load(saved).round)
    if (result := latest.result) is None or result.patch is None:
        return latest
    original = target.copy()
    for buffer, proved_on in zip(original.buffers(), buffers, strict=True):
        buffer.copy_(proved_on)
    return replace(latest, result=replace(result, model=result.patch.apply(original)))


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
