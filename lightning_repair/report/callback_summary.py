"""Turn a callback's round into the `Summary` that the HTML report shows."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

from ..errors import listed
from ..pipeline.metrics import tally
from ..pipeline.outcome import Dropped, Measured, Outcome, RunResult
from ..spec.batches import tensors
from . import positions
from .images import as_image
from .summary import ReportEntry, Section, Summary

_TITLES = {
    Outcome.REPAIRED: "Repaired",
    Outcome.NO_FAILURES: "Nothing to repair",
    Outcome.TOO_FEW_FAILURES: "Nothing to repair",
    Outcome.ERROR: "Error",
}
_LISTED = 1000  # The most samples that the page lists by index.


@dataclass(frozen=True)
class _MeasuredListing:
    """One of a round's sets as a `Listing`, with the samples in `first` at the top."""

    role: str
    measured: Measured
    first: Sequence[Dropped]
    before = after = True

    def cases(self, classes: Any) -> Iterator[ReportEntry]:
        measured, task = self.measured, self.measured.task
        rights = (side.split(list(measured.places) or 1) for side in (measured.right_before, measured.right_after))
        rows = zip(measured.samples, measured.outputs, *rights, strict=True)
        rank = {tuple(dropped): number for number, dropped in enumerate(self.first)}
        ordered = sorted(rows, key=lambda row: rank.get((row[0].loader, row[0].index), len(rank)))
        for sample, outputs, old, new in ordered:
            name = f"index {sample.index}" if sample.loader == 0 else f"loader {sample.loader}, index {sample.index}"
            picture = partial(as_image, tensors(sample.inputs)[0][0])
            if task.has_positions:
                label, (before, after) = "", (f"{int((~side).sum())} wrong" for side in (old, new))
            else:
                label, (before, after) = task.describe_label(sample.label), map(task.describe, outputs)
            group = label if task.kind in ("multiclass", "binary") and label else None
            was_right, is_right = bool(old.all()), bool(new.all())
            yield ReportEntry(name, label, group, before, after, was_right, is_right, picture, tally(old, new))


def summarise(latest: RunResult, model: str, tokenizer: Any = None) -> Summary:
    """Summarise a round. A `tokenizer` from transformers is used to show tokens as text."""
    result, repaired, sections = latest.result, latest.sets.get("repair"), []
    has_positions = repaired is not None and repaired.task.has_positions
    if repaired is not None and has_positions:
        sections.append(positions.section(repaired, tokenizer))
    if latest.doubtful:
        pairs = [f"({loader}, {index})" for loader, index in latest.doubtful]
        why = "For these samples, a wrong label is the likeliest reason why the model is confident of another class."
        sections.append(Section("Labels worth checking", facts=[why, f"(loader, index) = {listed(pairs, _LISTED)}"]))
    weights, has_model = {}, result is not None and result.model is not None
    if result is not None and result.model is not None and result.patch is not None and result.objective:
        now = dict(result.model.named_parameters())
        weights = {name: now[name].detach() - delta.to(now[name]) for name, delta in result.patch.deltas.items()}
    # The first line of a repair's message is its claim, which the page has a section for.
    headline, *notes = latest.message.splitlines()[latest.message.startswith("Proved") :]
    return Summary(
        title=_TITLES.get(latest.outcome, "Nothing to gain" if has_model else "Not repaired"),
        succeeded=has_model or latest.outcome is Outcome.NO_FAILURES,
        message=headline,
        model=model,
        sets=[
            _MeasuredListing(role, measured, latest.doubtful or latest.dropped)
            for role, measured in latest.sets.items()
        ],
        proved=[latest.claim] if latest.claim else [],
        notes=notes,
        warnings=latest.warnings,
        sections=sections,
        counted="Positions" if has_positions else "Count",
        full_list=None,
        result=result if weights else None,
        weights=weights,
        seconds={"repairing": latest.metrics["seconds"]} if "seconds" in latest.metrics else {},
    )
