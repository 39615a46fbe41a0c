"""Render `report.html`, a self-contained page with no script."""

from collections import Counter
from collections.abc import Iterator

import jinja2

from ..evaluation.metrics import Tally
from .images import change_map, data_uri, thumbnail
from .summary import SET_TITLES, Section, Summary, percent

_CLASSES_SHOWN = 20
_MAPS_SHOWN = 8
_PAGES = jinja2.Environment(
    loader=jinja2.PackageLoader("lightning_repair", "report"),
    autoescape=True,
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)


def render_page(summary: Summary) -> str:
    repair_set, understood = summary.cases("repair"), list(summary.understood.items())
    conflicts = summary.result.conflicts if summary.result else ()
    flipped = [case for case in summary.cases(*SET_TITLES) if case.is_negative_flip]
    flips = Counter((case.before, case.after) for case in flipped if case.group == case.before)
    return _PAGES.get_template("page.html").render(
        summary=summary,
        tallies=[(SET_TITLES[role], tally) for role, tally in summary.tallies().items()],
        metrics=summary.metrics(),
        conflicts=[repair_set[index] for index in conflicts if index < len(repair_set)],
        failing=[case for case in repair_set if case.is_right is False],
        fixed=[case for case in repair_set if case.was_right is False and case.is_right],
        broken=flipped,
        flips=flips.most_common(_CLASSES_SHOWN),
        by_class={title: rows for role, title in SET_TITLES.items() if (rows := _classes(summary, role))},
        changes=list(_weight_changes(summary)),
        sections=[Section("What was understood", table=((), understood))] * bool(understood) + [*summary.sections],
        percent=percent,
        thumbnail=thumbnail,
        data_uri=data_uri,
        classes_shown=_CLASSES_SHOWN,
    )


def _classes(summary: Summary, role: str) -> list[tuple[str, Tally]]:
    """The classes by name if all can be shown. Otherwise those with the most negative flips, then errors, lead."""
    rows, side = summary.by_class(role), "after" if summary.has_after else "before"
    if len(rows) > _CLASSES_SHOWN:
        rows.sort(key=lambda row: (-row[1].broken, getattr(row[1], side) - row[1].total))
    return rows


def _weight_changes(summary: Summary) -> Iterator[tuple[str, str, str | None]]:
    """Yield each parameter's name, the size of its change in words and, for the largest changes, a heat map."""
    if summary.result is None or (patch := summary.result.patch) is None or not summary.weights:
        return
    mapped = sorted(patch.deltas, key=lambda name: -float(patch.deltas[name].norm()))[:_MAPS_SHOWN]
    for name, delta in patch.deltas.items():
        weight = summary.weights[name].detach().cpu()
        # A change that is added to the weights counts only as far as it survives their rounding.
        delta = (weight + delta.to(weight)).double() - weight.double() if patch.is_plain else delta.double()
        size = (
            f"{' × '.join(map(str, delta.shape))}; {int(delta.count_nonzero()):,} of {delta.numel():,} changed, "
            f"by at most {float(delta.abs().max()):.3g}"
        )
        if norm := float(weight.double().norm()):
            size += f"; in Euclidean norm, {float(delta.norm()) / norm:.2g} times the original"
        yield name, size, change_map(delta) if name in mapped else None
