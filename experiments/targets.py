"""Measure how little a repair with reference inputs forgets: `python -m experiments.targets DIR`."""

import argparse
import logging
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from experiments.cell import compose, run_cell
from experiments.summary import Row, markdown
from experiments.tasks import FOLDS
from lightning_repair import RepairError


@dataclass(frozen=True, kw_only=True)
class Target:
    """Limits are in percent. Of several `layers`, the one with the fewest regressions on the tuning sets is used."""

    work: str
    experiment: str
    layers: Sequence[str]
    folds: int = 1
    cost: str
    most: float
    least_generalization: float | None = None


TARGETS = {
    "points": Target(
        work="100 fog points, plain weights", experiment="mnist_points", layers=["fc2"], folds=FOLDS,
        cost="drawdown", most=0.2, least_generalization=42,
    ),
    "lines": Target(
        work="100 fog lines", experiment="mnist_lines", layers=["fc2"], folds=FOLDS,
        cost="drawdown", most=0.3, least_generalization=43,
    ),
    "resnet": Target(
        work="ResNet-18, every field failure", experiment="imagenet_field", layers=["fc"], cost="regressions", most=0.3
    ),
    "squeezenet": Target(
        work="SqueezeNet, 752 photos", experiment="imagenet_points",
        layers=["conv10", "fire9.squeeze", "fire8.squeeze"], cost="regressions", most=0.5,
    ),
}  # fmt: skip


def measure_target(target: Target, output: Path, overrides: Sequence[str] = ()) -> dict[str, object]:
    def run(layer: str, *more: str) -> Row:
        chosen = [f"experiment={target.experiment}", "method=best", f"layer={layer}", *more, *overrides]
        folds = [[f"fold={fold}"] for fold in range(target.folds)] if target.folds > 1 else [[]]
        return Row([run_cell(compose(output, *chosen, *fold), in_sweep=True) for fold in folds], {})

    def tuning_regressions(layer: str) -> float:
        return max(run(layer, "tuning=true").values("repair/regressions"), default=1.0)

    row = run(min(target.layers, key=tuning_regressions) if len(target.layers) > 1 else target.layers[0])
    goal = f"{target.cost} ≤ {target.most}"
    met = row.values("repair/efficacy") == [1.0] * target.folds and _percent(row, target.cost) <= target.most
    if target.least_generalization is not None:
        goal += f", generalization ≥ {target.least_generalization}"
        met = met and _percent(row, "generalization") >= target.least_generalization
    return {
        "work": target.work,
        "layer": row.layer,
        "status": row.status,
        "drawdown": row.show("repair/drawdown", ".2f", 100),
        "regressions": row.show("repair/regressions", ".2f", 100),
        "out of": row.show("count/regressions_of", ",.0f"),
        "generalization": row.show("repair/generalization", scale=100),
        "target": goal,
        "met": "yes" if met else "no",
    }


def _percent(row: Row, metric: str) -> float:
    return round(100 * (row.mean(f"repair/{metric}") or 0.0), 9)


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m experiments.targets", description=__doc__)
    parser.add_argument("output", type=Path, help="a folder for the runs; those that have ended are not run again")
    parser.add_argument("--only", nargs="+", choices=TARGETS, default=list(TARGETS))
    parser.add_argument("--set", nargs="+", default=[], metavar="KEY=VALUE", help="overrides for every run")
    options = parser.parse_args(arguments)
    logging.basicConfig(format="%(message)s")
    logging.getLogger("experiments").setLevel(logging.INFO)
    try:
        print(markdown([measure_target(TARGETS[name], options.output, options.set) for name in options.only]))
    except RepairError as error:
        sys.exit(str(error))


if __name__ == "__main__":
    main()
