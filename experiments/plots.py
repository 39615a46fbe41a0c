"""The plots of a sweep."""

import math
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from experiments.data import acas, images
from experiments.summary import Row, grouped

_PHASES = ("regions", "jacobians", "solver", "other")
_ADVISORY_COLOURS = ("#e6edf3", "#7fb0d8", "#d1242f", "#f0883e", "#8250df")


def draw_all(rows: Sequence[Row], stem: Path) -> list[Path]:
    """Save each plot that these rows have the data for, as `STEM-NAME.png`."""
    paths = []
    for name, figure in _figures([row for row in rows if row.values("repair/drawdown")]):
        paths.append(stem.with_name(f"{stem.name}-{name}.png"))
        figure.savefig(paths[-1], dpi=100)
    return paths


def by_layer(rows: Sequence[Row]) -> Figure:
    """Drawdown, regressions and the split of time for each repair layer: the paper's figure 7."""
    if all(row.layer in images.BLOCKS for row in rows):
        rows = sorted(rows, key=lambda row: images.BLOCKS.index(row.layer))
    figure = Figure(figsize=(9, 3), layout="constrained")
    loss, time = figure.subplots(1, 2)
    layers = [row.layer for row in rows]
    for name in ("drawdown", "regressions"):
        loss.plot(layers, _means(rows, f"repair/{name}") * 100, marker="o", label=name)
    below = np.zeros(len(rows))
    for phase in _PHASES:
        if (seconds := _means(rows, f"time/{phase}")).any():
            time.bar(layers, seconds, bottom=below, label=phase)
            below += seconds
    for axes, unit in ((loss, "percent"), (time, "seconds")):
        axes.set(xlabel="repair layer", ylabel=unit)
        axes.tick_params("x", labelsize=8)
        axes.legend(frameon=False)
    figure.suptitle(f"{rows[0].label}, size {rows[0].size}")
    return figure


def by_margin(rows: Sequence[Row]) -> Figure:
    """Generalization against drawdown as the margin grows, a line for each layer."""
    figure = Figure(figsize=(7, 4), layout="constrained")
    axes = figure.subplots()
    for name, line in grouped(rows, _without_margin).items():
        drawdown, generalization = (_means(line, f"repair/{metric}") * 100 for metric in ("drawdown", "generalization"))
        (drawn,) = axes.plot(drawdown, generalization, marker="o", label=name)
        for row, x, y in zip(line, drawdown, generalization, strict=True):
            margin = f"{row.variant['task.margin']:g}"
            axes.annotate(margin, (x, y), (5, -9), textcoords="offset points", fontsize=8, color=drawn.get_color())
    axes.set(xlabel="drawdown (points)", ylabel="generalization (points)", title="Each dot is marked with its margin")
    axes.set_xscale("symlog", linthresh=1, linscale=2)
    axes.set_xticks([0, 0.25, 0.5, 1, 2, 5], ["0", "0.25", "0.5", "1", "2", "5"])
    axes.grid(alpha=0.3)
    axes.legend(frameon=False)
    return figure


def slices(before: np.ndarray, after: np.ndarray, numbers: Sequence[int]) -> Figure:
    """ACAS Xu's advisories on some slices, before and after: stacked for several slices, side by side for one."""
    several = len(numbers) > 1
    figure = Figure(figsize=(max(8, 1.5 * len(numbers)), 4 if several else 3.2), layout="constrained")
    shape = (2, len(numbers)) if several else (1, 2)
    panels = figure.subplots(*shape, sharex=True, sharey=True, squeeze=False).reshape(2, -1)
    extent = (acas.RHO[0] / 1e3, acas.RHO[1] / 1e3, math.degrees(acas.THETA[0]), math.degrees(acas.THETA[1]))
    colours = ListedColormap(_ADVISORY_COLOURS)
    for line, maps, moment in zip(panels, (before, after), ("before", "after"), strict=True):
        for axes, number in zip(line, numbers, strict=True):
            axes.imshow(
                maps[number], colours, vmin=-0.5, vmax=4.5, origin="lower", extent=extent, aspect="auto",
                interpolation="nearest",
            )  # fmt: skip
            axes.set_title(f"{number + 1} {moment}" if several else f"{moment} repair", fontsize=11)
            axes.set(xlabel="range (1,000 ft)", ylabel="bearing (degrees)")
            axes.label_outer()
    handles = [
        Patch(
            color=_ADVISORY_COLOURS[seen], label=acas.ADVISORIES[seen] + ("" if seen in acas.ALLOWED else " (unsafe)")
        )
        for seen in np.union1d(before[numbers], after[numbers]).tolist()
    ]
    figure.legend(handles=handles, loc="outside lower center", ncols=len(handles), frameon=False)
    return figure


def _figures(rows: Sequence[Row]) -> Iterator[tuple[str, Figure]]:
    repairs = [row for row in rows if row.values("time/solver")]
    plain_sweep = [row for row in repairs if not row.variant]
    for (method, size), layers in grouped(plain_sweep, lambda row: (row.method, row.size)).items():
        if len({row.layer for row in layers}) > 2:
            yield f"layers-{method}-{size}", by_layer(layers)
    if margins := [row for row in repairs if "task.margin" in row.variant and row.values("repair/generalization")]:
        yield "margins", by_margin(margins)
    pictured = [row for row in repairs if row.records[0].settings["experiment"] == "acas_xu"]
    for method, tried in grouped(pictured, lambda row: row.method).items():
        last = max(tried, key=lambda row: (row.size, row.layer))
        path = next(run.folder for run in last.records if "repair/drawdown" in run.metrics) / "snapshots.npz"
        with np.load(path) as saved:
            before, after = saved["before"], saved["after"]
        worst = int((~np.isin(before, acas.ALLOWED)).sum((1, 2)).argmax())
        yield f"slices-{method}-{last.layer}", slices(before, after, list(range(len(before))))
        yield f"worst-slice-{method}-{last.layer}", slices(before, after, [worst])


def _without_margin(row: Row) -> str:
    others = {key: value for key, value in row.variant.items() if key != "task.margin"}
    return f"{row.layer}, {Row(row.records, others).label}, size {row.size}"


def _means(rows: Sequence[Row], metric: str) -> np.ndarray:
    return np.array([row.mean(metric) or 0.0 for row in rows])
