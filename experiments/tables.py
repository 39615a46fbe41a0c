"""Turn a sweep's folder into `tables.md` and plots: `python -m experiments.tables DIR`."""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path

from omegaconf import OmegaConf

from experiments import CONFIGS, plots, properties
from experiments.published import PUBLISHED, Published
from experiments.records import load_all
from experiments.summary import Row, grouped, markdown, rows_of
from lightning_repair import RepairError

_METHODS = ("APRNN", "paper", "l1", "best", "ft1", "ft2", "ft_tuned", "replay", "mft1", "mft2")
_KEY = (
    "E is efficacy, D drawdown, R regressions and G generalization, all in percent. On segments and polygons, E is the "
    "share that hold on every point, and *E sampled* is a baseline's accuracy on the points that it was given. "
    "*flips* counts negative flips on the test set. Runs that differ in seed or fold show their mean and range."
)


def write_tables(sweep: Path) -> str:
    """Write `tables.md` and its pictures into `sweep`, and return the text."""
    sections = ["# Results", _KEY]
    for name, records in grouped(load_all(sweep), lambda record: record.settings["experiment"]).items():
        for tuning, runs in grouped(records, lambda record: bool(record.settings["task"].get("tuning"))).items():
            title = f"{name}_tuning" if tuning else name
            rows = sorted(rows_of(runs), key=_order)
            sections.append(f"## {title}")
            sections += [_every_row(rows, [])] if tuning else _reported(name, rows)
            sections += [f"![{path.stem}]({path.name})" for path in plots.draw_all(rows, sweep / title)]
            sections += [f"Failed: `{run.folder.name}`: {run.message}" for run in runs if run.status == "failed"]
    text = "\n\n".join(sections) + "\n"
    (sweep / "tables.md").write_text(text, encoding="utf-8")
    return text


def _reported(name: str, rows: Sequence[Row]) -> list[str]:
    sizes, layers = _planned(name, "size"), _planned(name, "layer")
    sections = [_every_row(rows, PUBLISHED.get(name, []))]
    if name == "acas_boxes":
        return [properties.overview(rows), *sections]
    layered = [row for row in rows if row.layer != "all"]
    if layered and len({*layers, *(row.layer for row in layered)}) > 3:
        sections += ["### The layer with the least drawdown", _best_layers(layered)]
        sections += ["### Drawdown and regressions by layer", _layer_grid(layered, list(map(int, sizes)), layers)]
    return sections


def _every_row(rows: Sequence[Row], published: Sequence[Published]) -> str:
    ours = [(row.size, _rank(row.method), _measured(row)) for row in rows]
    sizes = {row.size for row in rows}
    theirs = [(row.size, _rank(row.method), _quoted(row)) for row in published if row.size in sizes]
    lines = [line for *_, line in sorted(ours + theirs, key=lambda entry: entry[:2])]
    return markdown([dict.fromkeys(ours[0][2], "") | line for line in lines])


def _measured(row: Row) -> dict[str, object]:
    failing = row.values("verify/failing")
    return {
        "size": row.size,
        "method": row.label,
        "layer": row.layer,
        "status": row.status,
        "E": row.show("repair/efficacy", scale=100),
        "flips before": row.show("test/flips_before", ".0f"),
        "flips": row.show("test/flips"),
        "accuracy change": row.show("test/accuracy_change", ".2f", 100),
        "E sampled": row.show("samples/efficacy", ".2f", 100) if failing else "",
        "verify": f"{row.show('verify/failing', '.0f')} fail" if any(failing) else "holds" if failing else "",
        "D": row.show("repair/drawdown", ".2f", 100),
        "R": row.show("repair/regressions", ".2f", 100),
        "G": row.show("repair/generalization", scale=100),
        "advisories changed": row.show("advisories/regressions", ".2f", 100),
        "paraphrases": row.show("paraphrases/preferred", scale=100),
        "paraphrases decoded": row.show("paraphrases/decoded", scale=100),
        "neighbours": row.show("neighbours/preferred", scale=100),
        "perplexity": row.show("text/perplexity", ".2f"),
        "objective": row.show("repair/objective", ".6g"),
        "seconds": row.show("time/total"),
        "CPU seconds": row.show("time/cpu"),
    }


def _quoted(row: Published) -> dict[str, object]:
    on_samples = "ft" in row.method and row.generalization is not None
    metrics = {
        "E sampled" if on_samples else "E": row.efficacy,
        "D": row.drawdown,
        "G": row.generalization,
        "seconds": row.seconds,
    }
    shown = {name: f"{value:g}" for name, value in metrics.items() if value is not None}
    return {"size": row.size, "method": row.method, "layer": row.layer or "all", "status": "*published*", **shown}


def _best_layers(rows: Sequence[Row]) -> str:
    lines = []
    for (size, label), tried in grouped(rows, lambda row: (row.size, row.label)).items():
        ended = [row for row in tried if row.values("repair/drawdown")]
        line: dict[str, object] = {
            "size": size,
            "method": label,
            "layers with a result": f"{len(ended)} of {len(tried)}",
        }
        if ended:
            ended.sort(
                key=lambda row: [row.mean(name) for name in ("repair/drawdown", "repair/regressions", "time/total")]
            )
            seconds = [row.mean("time/total") or 0.0 for row in ended]
            line |= {name: value for name, value in _measured(ended[0]).items() if name in ("layer", "E", "D", "R")}
            line |= {
                "seconds": ended[0].show("time/total"),
                "worst D": ended[-1].show("repair/drawdown", ".2f", 100),
                "fastest": f"{min(seconds):.1f}",
                "slowest": f"{max(seconds):.1f}",
            }
        lines.append(line)
    return markdown(lines)


def _layer_grid(rows: Sequence[Row], sizes: Sequence[int], layers: Sequence[str]) -> str:
    layers = list(dict.fromkeys([*layers, *(row.layer for row in rows)]))
    lines = []
    for label, of_method in grouped(rows, lambda row: row.label).items():
        for size in sorted({*sizes, *(row.size for row in of_method)}):
            line: dict[str, object] = {"method": label, "size": size} | dict.fromkeys(layers, "not run")
            # Of two attempts under different time limits, the one with a result is shown.
            for row in sorted(of_method, key=lambda row: bool(row.values("repair/drawdown"))):
                if row.size == size:
                    shares = [row.show(f"repair/{name}", scale=100) for name in ("drawdown", "regressions")]
                    line[row.layer] = " / ".join(filter(None, shares)) or row.status
            lines.append(line)
    return markdown(lines)


def _planned(experiment: str, key: str) -> list[str]:
    """The values that the experiment's own sweep gives to `key`."""
    path = CONFIGS / "sweep" / f"{experiment}.yaml"
    values = OmegaConf.select(OmegaConf.load(path), f"hydra.sweeper.params.{key}") if path.is_file() else None
    return values.split(",") if values else []


def _rank(method: str) -> int:
    return _METHODS.index(method) if method in _METHODS else len(_METHODS)


def _order(row: Row) -> tuple[object, ...]:
    variant = [(value, "") if isinstance(value, int | float) else (0, str(value)) for value in row.variant.values()]
    return row.size, _rank(row.method), row.method, row.layer.rstrip("0123456789"), len(row.layer), row.layer, variant


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m experiments.tables", description=__doc__)
    parser.add_argument("sweep", type=Path, help="the folder that one or more sweeps had as their `output`")
    try:
        print(write_tables(parser.parse_args(arguments).sweep))
    except RepairError as error:
        sys.exit(str(error))


if __name__ == "__main__":
    main()
