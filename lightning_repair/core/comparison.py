"""Try a repair on several layers, and tabulate what each costs."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from torch import nn

from ..deadline import Deadline
from ..evaluation.metrics import Metrics, Share, evaluate
from ..models.copying import isolated_eval_mode
from ..spec.properties import Specification, for_model, properties_of
from .job import Job, Options
from .repair import repair, reusable
from .result import Result, Status

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class Row:
    """The repair of one layer, with its metrics."""

    layer: str
    status: Status
    objective: float | None
    drawdown: Share | None
    regressions: Share | None
    generalization: Share | None
    seconds: float
    result: Result = field(repr=False)


@dataclass(frozen=True)
class Comparison:
    """The rows of `compare_layers`. Printing it gives a table."""

    rows: tuple[Row, ...]

    def __iter__(self) -> Iterator[Row]:
        return iter(self.rows)

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def best(self) -> Row | None:
        """The repaired layer with the least drawdown; of equals, the first."""
        repaired = [row for row in self.rows if row.objective is not None]
        return min(repaired, key=lambda row: 0 if row.drawdown is None else row.drawdown.count, default=None)

    def __repr__(self) -> str:
        table = [["layer", "status", "change", "drawdown", "regressions", "generalization", "time"]]
        for row in self.rows:
            rates = [str(rate or "-") for rate in (row.drawdown, row.regressions, row.generalization)]
            change = "-" if row.objective is None else f"{row.objective:.4g}"
            table.append([row.layer, row.status.name, change, *rates, f"{row.seconds:.2f} s"])
        widths = [max(map(len, column)) for column in zip(*table, strict=True)]
        return "\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in table)

    def plot(self) -> "Figure":
        """Drawdown, generalization and time for each layer, side by side."""
        from matplotlib.figure import Figure

        figure = Figure(figsize=(10, 1.2 + 0.35 * len(self)), layout="constrained")
        rates = {f"{name} (points)": [getattr(row, name) for row in self] for name in ("drawdown", "generalization")}
        panels = {title: [rate and 100 * rate.value for rate in column] for title, column in rates.items()}
        panels["time (s)"] = [row.seconds for row in self]
        panels = {title: values for title, values in panels.items() if any(value is not None for value in values)}
        names = [r.layer if r.objective is not None else f"{r.layer} ({r.status.value})" for r in self]
        for column, (title, values) in enumerate(panels.items()):
            axes = figure.add_subplot(1, len(panels), column + 1, xlabel=title)
            bars = axes.barh(range(len(self)), [value or 0.0 for value in values])
            axes.bar_label(bars, ["" if value is None else f"{value:.2f}" for value in values], padding=2)
            axes.set_yticks(range(len(self)), names if column == 0 else [""] * len(self), parse_math=False)
            axes.margins(x=0.2)
            axes.invert_yaxis()
        return figure


def compare_layers(
    model: nn.Module,
    spec: Specification,
    layers: Sequence[str] | None = None,
    *,
    drawdown_set: Any = None,
    generalization_set: Any = None,
    **options: Any,
) -> Comparison:
    """Repair each of `layers` (by default every layer that runs, latest first) and measure the result.

    `options` go to `repair`, so a `time_limit` is for each layer. The sets are as for `evaluate`. A layer picked from
    this table has been fitted to `drawdown_set`: measure its final drawdown on other data.
    """
    properties = properties_of(spec := for_model(spec, model))
    with isolated_eval_mode():  # A wrong name is refused before any long work.
        wanted = [layers] if isinstance(layers, str) else layers
        for name in wanted or ():
            Job(model, properties, name, Options(), Deadline())
        wanted = Job(model, properties, None, Options(), Deadline()).candidates if wanted is None else wanted
    options = {name: reusable(value) for name, value in options.items()}
    sets = {"drawdown_set": reusable(drawdown_set), "generalization_set": reusable(generalization_set)}
    rows = []
    for name in wanted:
        result = repair(model, spec, name, **options)
        metrics = Metrics() if result.model is None else evaluate(model, result.model, **sets)
        rates = metrics.drawdown, metrics.regressions, metrics.generalization
        rows.append(Row(name, result.status, result.objective, *rates, result.timings["total"], result))
    return Comparison(tuple(rows))
