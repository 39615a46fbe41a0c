"""Render `report.html`, a self-contained page with no script."""

from collections import Counter
from dataclasses import dataclass

import jinja2

from ..evaluation.metrics import Tally
from .images import change_map, data_uri, thumbnail
from .summary import SET_TITLES, Section, Summary

_CASES_SHOWN = 24
_ROWS_SHOWN = 200  # under each tag
_CLASSES_SHOWN = 20
_MAPS_SHOWN = 8
_PAGES = jinja2.Environment(
    loader=jinja2.PackageLoader("lightning_repair", "report"),
    autoescape=True,
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)


@dataclass(frozen=True)
class _WeightChange:
    """How much one parameter changed."""

    name: str
    shape: str
    size: int
    changed: int
    largest: float
    relative: float | None
    picture: str | None


def render_page(summary: Summary) -> str:
    everything, repair_set = summary.cases(*SET_TITLES), summary.cases("repair")
    conflicts = summary.result.conflicts if summary.result else ()
    flipped = [case for case in everything if case.is_negative_flip]
    return _PAGES.get_template("page.html").render(
        summary=summary,
        titles=SET_TITLES,
        tallies=summary.tallies(),
        metrics=summary.metrics(),
        conflicts=[repair_set[index] for index in conflicts if index < len(repair_set)],
        failing=[case for case in repair_set if case.is_right is False],
        fixed=[case for case in repair_set if case.was_right is False and case.is_right],
        broken=flipped,
        flips=Counter((case.before, case.after) for case in flipped if case.group == case.before).most_common(
            _CLASSES_SHOWN
        ),
        by_tag=summary.by_tag(),
        by_class={role: rows for role in SET_TITLES if (rows := _most_changed(summary.by_class(role)))},
        changes=_changes(summary),
        sections=[*_understood(summary), *summary.sections],
        thumbnail=thumbnail,
        data_uri=data_uri,
        rows_shown=_ROWS_SHOWN,
        cases_shown=_CASES_SHOWN,
        classes_shown=_CLASSES_SHOWN,
    )


def _understood(summary: Summary) -> list[Section]:
    rows = list(summary.understood.items())
    return [Section("What was understood", table=((), rows))] if rows else []


def _most_changed(tallies: dict[str, Tally]) -> list[tuple[str, Tally]]:
    """The classes by name if all can be shown. Otherwise those with the most negative flips come first."""
    rows = sorted(tallies.items(), key=lambda row: (len(row[0]) if row[0].isdigit() else 99, row[0]))
    if len(rows) > _CLASSES_SHOWN:
        rows.sort(key=lambda row: (-row[1].broken, row[1].before - row[1].after))
    return rows


def _changes(summary: Summary) -> list[_WeightChange]:
    if summary.result is None or summary.result.patch is None or not summary.weights:
        return []
    changes, deltas = [], summary.result.patch.deltas
    mapped = sorted(deltas, key=lambda name: -float(deltas[name].norm()))[:_MAPS_SHOWN]
    for name, delta in deltas.items():
        delta, size = delta.double(), float(summary.weights[name].detach().double().norm())
        changes.append(
            _WeightChange(
                name=name,
                shape=" × ".join(map(str, delta.shape)),
                size=delta.numel(),
                changed=int(delta.count_nonzero()),
                largest=float(delta.abs().max()),
                relative=float(delta.norm()) / size if size else None,
                picture=change_map(delta) if name in mapped else None,
            )
        )
    return changes
