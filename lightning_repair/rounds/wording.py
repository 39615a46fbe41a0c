"""The sentences that explain a round."""

from collections.abc import Mapping, Sequence

import torch

from ..core.result import Result
from .pools import Sample

_LISTED = 10

NOT_REPRODUCED = (
    "A copy of the module gives other outputs than validation saw, and the repair is proved for that copy. "
    "If forward reads the Trainer, as current_epoch does, keep that value in a buffer. If another callback swaps "
    "the weights for validation, list RepairCallback before it."
)


def explain_success(
    result: Result,
    metrics: Mapping[str, float],
    dropped: Sequence[Sample],
    autocast: torch.dtype | None,
    *,
    applied: bool,
) -> str:
    size = int(metrics["repair_size"])
    figures = [
        f"{name} {metrics[name]:.1%} of {int(metrics[f'{source}_size'])}"
        for name, source in (
            ("generalization", "generalization"),
            ("drawdown", "drawdown"),
            ("regressions", "drawdown"),
        )
        if name in metrics
    ]
    sentences = [
        f"Fixed {round(metrics.get('efficacy', 0) * size)} of {size} failures in layer '{result.layer}'"
        + (f"; {', '.join(figures)}." if figures else ".")
    ]
    if metrics["left_out"]:
        sentences.append(f"{int(metrics['left_out'])} more did not fit max_failures or max_bytes.")
    if dropped:
        sentences.append(f"Dropped {len(dropped)} that conflict with others: {_listed(dropped)}.")
    if autocast is not None:
        sentences.append(f"The proof is for {result.precision} with autocast off.")
    if metrics.get("autocast_only"):
        sentences.append(
            f"{int(metrics['autocast_only'])} inputs failed only under autocast and are not counted as fixed."
        )
    if applied:
        sentences.append("The module now holds the repair.")
    return " ".join(sentences)


def explain_nothing(failures: int, min_failures: int, held_out: int, left_out: int) -> str:
    if failures and failures < min_failures:
        return f"Only {failures} failures, under min_failures={min_failures}: nothing was repaired."
    if left_out:
        return f"None of the {failures} failures fits in max_bytes: nothing was repaired. Raise it."
    return "No failures to repair." + (f" {held_out} are kept apart for measuring." if held_out else "")


def explain_failure(result: Result, conflicts: Sequence[Sample]) -> str:
    where = f" The captured inputs among them: {_listed(conflicts)}." if conflicts else ""
    return f"No repair ({result.status.value}). {result.message}{where}"


def explain_not_plain(layer: str) -> str:
    return (
        f"apply=True writes ordinary weights, but a repair of layer '{layer}' is a decoupled model. "
        "Pass plain=True, repair the last layer, or leave apply out and serve result.model."
    )


def explain_rejection(lost: float | None, size: int, max_drawdown: float) -> str:
    if lost is None:
        return (
            "The repair was rejected: the selection split is empty, so max_drawdown cannot be checked. "
            "Validate on more samples, or give a loader the role 'selection'."
        )
    return (
        f"The repair was rejected: it loses {lost:.1%} of {size} selection samples, over max_drawdown={max_drawdown}. "
        "Try another layer, a smaller margin or norm='l2'."
    )


def _listed(samples: Sequence[Sample]) -> str:
    pairs = ", ".join(f"({sample.loader}, {sample.index})" for sample in samples[:_LISTED])
    return f"(loader, index) = {pairs}" + (f" and {len(samples) - _LISTED} more" if len(samples) > _LISTED else "")
