"""What a repair did to a box and around it: a slice through a counterexample, and the decisions that changed."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from ..core.cegis.sampling import surroundings
from ..spec.boxes import Boxes
from .sections import Section

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Outputs = Callable[[Tensor], Tensor]
"""From a batch of inputs to a model's flat outputs."""

_SAMPLE_VALUES, _MOST_SAMPLES = 1 << 21, 20_000
_STEPS = 81
_ZOOMS = (1.0, 0.2, 0.04, 0.008)  # of the box's width, until the unsafe part can be seen
_VISIBLE = 0.005


def changed_decisions(parts: Sequence[Boxes], before: Outputs, after: Outputs) -> dict[str, dict[str, float]]:
    """The share of random inputs "inside" and "around" the boxes on which another output is "largest" or "smallest"."""
    lower, upper = (torch.cat([getattr(part, side).flatten(1) for part in parts]) for side in ("lower", "upper"))
    generator, count = torch.Generator().manual_seed(1), max(64, min(_MOST_SAMPLES, _SAMPLE_VALUES // lower.shape[1]))
    some = torch.randint(len(lower), (count,), generator=generator)
    inside = lower[some].lerp(upper[some], torch.rand(count, lower.shape[1], generator=generator).to(lower))
    found = {}
    for where, points in (
        ("inside", inside),
        ("around", surroundings(lower, upper, parts[0].lower.shape[1:], count, generator)),
    ):
        old, new = (outputs(points.view(-1, *parts[0].lower.shape[1:])) for outputs in (before, after))
        old, new = (torch.cat([-each, each], 1) if each.shape[1] == 1 else each for each in (old, new))
        differ = {"largest": old.argmax(1) != new.argmax(1), "smallest": old.argmin(1) != new.argmin(1)}
        found[where] = {end: float(flags.double().mean()) for end, flags in differ.items()}
    return found


def sections(box: Boxes, example: Tensor, models: dict[str, Outputs], name: str) -> list[Section]:
    """`example` fails in `box`, which is called `name`, under the first of the `models`. A line has no slice."""
    if int((box.upper > box.lower).sum()) < 2:
        return []
    caption = f"A slice of {name} through a counterexample (the cross). Red outputs are unsafe; blue ones are safe."
    return [Section("Where the property failed", pictures=[(_slice(box, example, models), caption)])]


def _slice(box: Boxes, example: Tensor, models: dict[str, Outputs]) -> "Figure":
    """Along the two axes on which the outputs' distance from the unsafe ones varies most. It is sampled."""
    from matplotlib.colors import TwoSlopeNorm
    from matplotlib.figure import Figure

    lower, upper, point = (each.flatten().double().cpu() for each in (box.lower, box.upper, example))

    def violation(outputs: Outputs, points: Tensor) -> Tensor:
        found = outputs(points.view(-1, *box.lower.shape[1:])).double()
        return box.requirement.take([0] * len(found), 1).bind(len(found), found.shape[1:]).violation(found).amax(1)

    first, free = next(iter(models.values())), (upper > lower).nonzero()[:1024, 0]
    ends = [point.repeat(len(free), 1).scatter(1, free[:, None], side[free, None]) for side in (lower, upper)]
    effects = torch.stack([(violation(first, end) - violation(first, point)).abs() for end in ends]).sum(0)
    axes = free[effects.topk(2).indices].sort().values
    for zoom in _ZOOMS:
        reach = zoom * (upper - lower)[axes]
        low, high = (point[axes] - reach).maximum(lower[axes]), (point[axes] + reach).minimum(upper[axes])
        steps = torch.linspace(0, 1, _STEPS, dtype=torch.float64)
        grid = point.repeat(_STEPS**2, 1)
        grid[:, axes] = low.lerp(high, torch.cartesian_prod(steps, steps))
        if (violation(first, grid) > 0).double().mean() > _VISIBLE:
            break
    maps = {title: violation(outputs, grid).view(_STEPS, _STEPS).T for title, outputs in models.items()}
    both = torch.stack(list(maps.values())).nan_to_num(0.0, 0.0, 0.0)
    colours = TwoSlopeNorm(0.0, min(float(both.min()), -1e-30), max(float(both.max()), 1e-30))
    figure = Figure(figsize=(4.2 * len(maps) + 0.8, 3.6), layout="constrained")
    panels = figure.subplots(1, len(maps), squeeze=False, sharey=True)[0]
    extent = (float(low[0]), float(high[0]), float(low[1]), float(high[1]))
    for panel, (title, values) in zip(panels, maps.items(), strict=True):
        drawn = panel.imshow(values, origin="lower", extent=extent, aspect="auto", cmap="RdBu_r", norm=colours)
        panel.plot(*point[axes].tolist(), "kx", clip_on=False)
        panel.set(title=title, xlabel=f"X_{int(axes[0])}")
    panels[0].set_ylabel(f"X_{int(axes[1])}")
    figure.colorbar(drawn, ax=panels, label="how far inside the unsafe outputs")
    return figure
