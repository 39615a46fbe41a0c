"""A plot of a two-dimensional slice of a box through a counterexample, before and after a repair."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from ..spec.boxes import Boxes
from .summary import Section

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Outputs = Callable[[Tensor], Tensor]
"""From a batch of inputs to a model's flat outputs."""

_AXES_TRIED = 1024  # among which the two that are drawn are chosen
_STEPS = 81  # grid points along each axis
_ZOOMS = (1.0, 0.2, 0.04, 0.008)  # fractions of the box's width, tried in turn until the unsafe part is visible
_VALUES_AT_ONCE = 2**20  # A whole grid of photos would take gigabytes.
_VISIBLE = 0.005  # the fraction of the grid that has to be unsafe


def sections(box: Boxes, example: Tensor, models: dict[str, Outputs], name: str) -> list[Section]:
    """The plot, unless the box has fewer than two free axes. `example` fails under the first of the `models`."""
    if int((box.upper > box.lower).sum()) < 2:
        return []
    caption = f"A slice of {name} through a counterexample (the cross). Red outputs are unsafe; blue ones are safe."
    return [Section("Where the property failed", pictures=[(_slice(box, example, models), caption)])]


def _slice(box: Boxes, example: Tensor, models: dict[str, Outputs]) -> "Figure":
    """Plot the violation on a grid, along the two axes on which it varies most."""
    from matplotlib.colors import TwoSlopeNorm
    from matplotlib.figure import Figure

    lower, upper, point = (each.flatten().double().cpu() for each in (box.lower, box.upper, example))

    def violation(outputs: Outputs, axes: Tensor, values: Tensor) -> Tensor:
        """The violation at copies of the counterexample, each of which has a row of `values` on its `axes`."""
        rows, chunks = max(1, _VALUES_AT_ONCE // len(point)), []
        for index, source in zip(axes.expand_as(values).split(rows), values.split(rows), strict=True):
            points = point.repeat(len(source), 1).scatter_(1, index, source)
            chunks.append(outputs(points.view(-1, *box.lower.shape[1:])).double())
        found = torch.cat(chunks)
        return box.requirement.take([0] * len(found), 1).bind(len(found), found.shape[1:]).violation(found).amax(1)

    first, free = next(iter(models.values())), (upper > lower).nonzero()[:_AXES_TRIED]
    at_point = violation(first, free[:1], point[free[:1]])
    effects = torch.stack([(violation(first, free, side[free]) - at_point).abs() for side in (lower, upper)]).sum(0)
    axes = free[effects.topk(2).indices, 0].sort().values
    steps = torch.linspace(0, 1, _STEPS, dtype=torch.float64)
    for zoom in _ZOOMS:
        reach = zoom * (upper - lower)[axes]
        low, high = (point[axes] - reach).maximum(lower[axes]), (point[axes] + reach).minimum(upper[axes])
        grid = low.lerp(high, torch.cartesian_prod(steps, steps))
        if (violation(first, axes, grid) > 0).double().mean() > _VISIBLE:
            break
    maps = torch.stack([violation(outputs, axes, grid).view(_STEPS, _STEPS).T for outputs in models.values()])
    finite = maps.nan_to_num(0.0, 0.0, 0.0)
    colours = TwoSlopeNorm(0.0, min(float(finite.min()), -1e-30), max(float(finite.max()), 1e-30))
    figure = Figure(figsize=(4.2 * len(maps) + 0.8, 3.6), layout="constrained")
    panels = figure.subplots(1, len(maps), squeeze=False, sharey=True)[0]
    extent = (float(low[0]), float(high[0]), float(low[1]), float(high[1]))
    for panel, title, values in zip(panels, models, maps.numpy(), strict=True):
        drawn = panel.imshow(values, origin="lower", extent=extent, aspect="auto", cmap="RdBu_r", norm=colours)
        panel.plot(*point[axes].tolist(), "kx", clip_on=False)
        panel.set(title=title, xlabel=f"X_{int(axes[0])}")
    panels[0].set_ylabel(f"X_{int(axes[1])}")
    figure.colorbar(drawn, ax=panels, label="how far inside the unsafe outputs")
    return figure
