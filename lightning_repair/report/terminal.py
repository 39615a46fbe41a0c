"""The before-and-after table."""

from .summary import SET_TITLES, Summary


def render_table(summary: Summary) -> str:
    sides = [side for side, shown in (("before", summary.has_before), ("after", summary.has_after)) if shown]
    headings = sides if len(sides) == 2 else ["right"]
    lines = [f"{'':<18}{'count':>7}" + "".join(f"{heading:>9}" for heading in headings)]
    for role, tally in summary.tallies().items():
        shares = "".join(f"{getattr(tally, side) / tally.total:>9.1%}" for side in sides)
        lines.append(f"{SET_TITLES[role]:<18}{tally.total:>7}{shares}")
    return "\n\n".join(part for part in ("\n".join(lines), str(summary.metrics())) if part)
