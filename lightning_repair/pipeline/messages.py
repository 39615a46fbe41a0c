"""The sentences that explain a round."""

from collections.abc import Mapping, Sequence

import torch

from ..core.result import Result
from ..decoupling.layers import layers_in_words
from ..evaluation.metrics import Tally
from .buffers import Sample
from .strategies.solver import Attempt

_LISTED = 10
_FAILURES = {"sample": "failures", "position": "wrong positions"}

NOT_REPRODUCED = (
    "A copy of the module gives other outputs than validation saw, so no figure would be true of validation. "
    "If forward reads the Trainer, as current_epoch does, keep that value in a buffer. If another callback swaps "
    "the weights for validation, list the repair callback before it."
)
GRADUAL_ADVICE = "Judge it on your test set before you use it, or validate on more data."
ADVICE = (
    "Try lr.ModelRepair(), which stops before it does harm; or layer='all' with norm='l2'; or set max_drawdown. "
    "Check the failures for wrong labels too."
)


def explain_success(
    result: Result,
    metrics: Mapping[str, float],
    dropped: Sequence[Sample],
    autocast: torch.dtype | None,
    *,
    applied: bool,
    unit: str,
) -> str:
    size, where = int(metrics["repair_size"]), layers_in_words(result.layer)
    figures = [
        f"{'gain' if metrics[name] < 0 else name} {abs(metrics[name]):.1%} of {int(metrics[f'{source}_size'])}"
        for name, source in (
            ("generalization", "generalization"),
            ("drawdown", "drawdown"),
            ("regressions", "drawdown"),
        )
        if name in metrics
    ]
    sentences = [
        f"Fixed {round(metrics.get('efficacy', 0) * size)} of {size} {_FAILURES[unit]} in {where}"
        + (f"; {', '.join(figures)}." if figures else ".")
    ]
    if held := int(metrics.get("generalization_size", 0)):
        sentences.append(f"Another {held} were held out to measure it, and are not proved fixed.")
    if metrics["left_out"]:
        sentences.append(f"{int(metrics['left_out'])} did not fit max_failures or max_bytes.")
    if dropped:
        sentences.append(f"Dropped {len(dropped)} that conflict with others: {listed(dropped)}.")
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
    where = f" The captured inputs among them: {listed(conflicts)}." if conflicts else ""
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


def listed(samples: Sequence[Sample]) -> str:
    pairs = list(dict.fromkeys(f"({sample.loader}, {sample.index})" for sample in samples))
    more = f" and {len(pairs) - _LISTED} more" if len(pairs) > _LISTED else ""
    return f"(loader, index) = {', '.join(pairs[:_LISTED])}{more}"


def claim(result: Result, metrics: Mapping[str, float], unit: str) -> str:
    size, where = int(metrics["repair_size"]), layers_in_words(result.layer)
    return (
        f"{round(metrics.get('efficacy', 0) * size):,} of the {size:,} {_FAILURES[unit]} open to repair are fixed, by "
        f"a change to {where}. The repaired model was run on them in {result.precision} to check it."
    )


def explain_gradual(
    claim: str, metrics: Mapping[str, float], ordinary: Tally | None, settled: Attempt, unit: str, *, applied: bool
) -> str:
    """A line each for what is proved, what is measured and what is left."""
    lines = [f"Proved: {claim}"]
    if ordinary is None:
        lines.append("Nothing was held out, so accuracy on unseen data is unknown.")
    else:
        lines.append(
            f"Accuracy on {ordinary.total:,} unseen {unit}s: {ordinary.before / ordinary.total:.2%} before, "
            f"{ordinary.after / ordinary.total:.2%} after. Failures among them were not open to repair."
        )
    if metrics["left_out"]:
        lines.append(f"{int(metrics['left_out']):,} more {_FAILURES[unit]} did not fit the bounds on what is captured.")
    return "\n".join([*lines, *settled.notes, *_left(settled), *["The module now holds the repair."] * applied])


def explain_none(settled: Attempt) -> str:
    return "\n".join([settled.result.message, *settled.notes, *_left(settled)])


def _left(settled: Attempt) -> list[str]:
    return [f"Left unfixed, the worst first; check their labels: {listed(settled.dropped)}."] * bool(settled.dropped)
