"""Run a round on rank 0 and give every process the same outcome."""

from contextlib import nullcontext
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor, nn

from ...core.result import Result, Status
from ...models.copying import exact_eval_mode
from ...pipeline.captured import Captured
from ...pipeline.outcome import Memory
from ...pipeline.run import RunConditions, run_repair
from ..capture.output_adapter import unwrap
from ..capture.rerun import confirm, refreshed
from ..capture.target import RepairTarget
from ..outcome import Outcome, Round
from ..settings import CallbackSettings
from .distributed import from_first, merge
from .errors import ErrorRecord, agreed_fault
from .logging import progress_lines
from .state import load_result, load_round, save_result, save_round

_AUTOCAST = {"bf16-mixed": torch.bfloat16, "16-mixed": torch.float16}


@dataclass(frozen=True)
class _Broadcast:
    round: dict[str, Any]
    result: dict[str, Any] | None
    buffers: list[Tensor]
    """Rank 0's, which the proof is about. DDP lets batch-norm statistics differ between its synchronisations."""


def shared_round(
    trainer: Any,
    subject: RepairTarget,
    own: Captured | ErrorRecord,
    memory: Memory,
    settings: CallbackSettings,
    *,
    moved_on: bool,
) -> tuple[Round, Memory]:
    """Only rank 0's memory grows: it is the one that solves, and the one whose state is saved."""
    if isinstance(own, ErrorRecord):
        return failed_round(own.text), memory
    captured = merge(trainer, own)
    given = RunConditions(
        autocast=_AUTOCAST.get(trainer.precision), moved_on=moved_on, progress=progress_lines(trainer, settings.name)
    )
    # Under 64-true, tensors that `forward` makes are doubles only within the plugin's context.
    precision = trainer.precision_plugin.forward_context if trainer.precision == "64-true" else nullcontext
    latest, after, news, fault = None, memory, None, None
    if trainer.is_global_zero:
        try:
            with precision(), exact_eval_mode():
                plan = subject.plan(settings)
                captured, kept = refreshed(subject, captured, memory, stale=given.stale or trainer.world_size > 1)
                account, after = run_repair(subject.scoring_copy, captured, kept, plan, subject.hooks, given)
                confirm(subject, captured, account.result)
                latest = Round.of(account)
                if latest.result is not None and latest.result.model is not None:
                    unwrap(latest.result.model)
                news = _as_news(latest, subject.model) if trainer.world_size > 1 else None
        except Exception as error:
            fault = ErrorRecord.caught(error, trainer)
    news = from_first(trainer, news)
    if news is not None and not trainer.is_global_zero:
        try:
            with exact_eval_mode():
                latest = _from_news(news, subject)
        except Exception as error:
            fault = ErrorRecord.caught(error, trainer)
    if (fault := agreed_fault(trainer, fault)) is not None:
        return failed_round(fault.text), memory
    assert latest is not None
    return latest, after


def failed_round(cause: str) -> Round:
    result = Result(status=Status.UNKNOWN, message=cause)
    return Round(Outcome.ERROR, f"No repair. {cause}", result, {"status": float(Outcome.ERROR)})


def _as_news(latest: Round, model: nn.Module) -> _Broadcast:
    result = None if latest.result is None else save_result(latest.result)
    repaired = latest.outcome is Outcome.REPAIRED
    return _Broadcast(save_round(latest), result, [buffer.cpu() for buffer in model.buffers()] if repaired else [])


def _from_news(news: _Broadcast, subject: RepairTarget) -> Round:
    result = None if news.result is None else load_result(news.result)
    if result is not None and result.patch is not None:
        original = subject.copy()
        for buffer, proved_on in zip(original.buffers(), news.buffers, strict=True):
            buffer.copy_(proved_on)
        result = replace(result, model=result.patch.apply(original))
    return load_round(news.round, result)
