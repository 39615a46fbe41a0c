"""A callback's round, as the summary that the page shows."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

from ..pipeline.metrics import tally
from ..pipeline.outcome import Dropped, Measured, Outcome, RunResult
from ..spec.batches import tensors
from . import positions
from .images import as_image
from .sections import Section
from .summary import Case, Summary

_TITLES = {
    Outcome.REPAIRED: "Repaired",
    Outcome.NO_FAILURES: "Nothing to repair",
    Outcome.TOO_FEW_FAILURES: "Nothing to repair",
    Outcome.ERROR: "Error",
}
_LISTED = 1000  # the default of max_failures


@dataclass(frozen=True)
class _Listing:
    role: str
    measured: Measured
    first: Sequence[Dropped]
    before = after = True

    def cases(self, classes: Any) -> Iterator[Case]:
        measured, task = self.measured, self.measured.task
        rights = (side.split(list(measured.places) or 1) for side in (measured.right_before, measured.right_after))
        rows = zip(measured.samples, measured.outputs, *rights, strict=True)
        rank = {tuple(dropped): place for place, dropped in enumerate(self.first)}
        for sample, outputs, old, new in sorted(
            rows, key=lambda row: rank.get((row[0].loader, row[0].index), len(rank))
        ):
            name = f"index {sample.index}" if sample.loader == 0 else f"loader {sample.loader}, index {sample.index}"
            picture = partial(as_image, tensors(sample.inputs)[0][0])
            if task.has_positions:
                label, (before, after) = "", (f"{int((~side).sum())} wrong" for side in (old, new))
            else:
                label, (before, after) = task.describe_label(sample.label), map(task.describe, outputs)
            group = label if task.kind in ("multiclass", "binary") and label else None
            yield Case(name, label, group, before, after, bool(old.all()), bool(new.all()), picture, tally(old, new))


def summarise(account: RunResult, model: str, tokenizer: Any = None) -> Summary:
    """`tokenizer` names the tokens, if it is one of transformers'."""
    result, repaired, sections = account.result, account.sets.get("repair"), []
    has_positions = repaired is not None and repaired.task.has_positions
    if repaired is not None and has_positions:
        sections.append(positions.section(repaired, tokenizer))
    if account.dropped:
        pairs = ", ".join(f"({loader}, {index})" for loader, index in account.dropped[:_LISTED])
        facts = ["These failures were left unfixed, the worst first. The worst often have wrong labels."]
        sections.append(Section("Labels worth checking", facts=[*facts, f"(loader, index) = {pairs}"]))
    weights = {}
    if result is not None and result.model is not None and result.patch is not None:
        now = dict(result.model.named_parameters())
        weights = {name: now[name].detach() - delta.to(now[name]) for name, delta in result.patch.deltas.items()}
    headline, *lines = account.message.splitlines()
    return Summary(
        title=_TITLES.get(account.outcome, "Not repaired"),
        succeeded=account.outcome in (Outcome.REPAIRED, Outcome.NO_FAILURES),
        message=lines.pop(0) if account.claim and lines else headline,
        model=model,
        sets=[_Listing(role, measured, account.dropped) for role, measured in account.sets.items()],
        proved=[account.claim] if account.claim else [],
        notes=lines[:-1]
        if account.dropped and account.outcome is not Outcome.REPAIRED
        else [n for n in lines if "(loader" not in n],
        warnings=account.warnings,
        sections=sections,
        counted="Positions" if has_positions else "Count",
        full_list=None,
        result=result if weights else None,
        weights=weights,
        seconds={"repairing": account.metrics["seconds"]} if "seconds" in account.metrics else {},
    )
