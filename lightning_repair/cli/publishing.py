"""The files that every run writes, and what it prints."""

import json
import sys
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

from omegaconf import DictConfig, OmegaConf

from ..files.output import write_csv
from ..plugin.outcome import Outcome
from ..report import Summary, render_page, render_table
from ..report.summary import SET_TITLES
from .exits import Exit
from .settings import make_loggers

ENDINGS = {
    Outcome.REPAIRED: ("Repaired", Exit.SUCCESS),
    Outcome.NO_FAILURES: ("Nothing to repair", Exit.SUCCESS),
    Outcome.TOO_FEW_FAILURES: ("Nothing to repair", Exit.SUCCESS),
    Outcome.INFEASIBLE: ("Infeasible", Exit.INFEASIBLE),
    Outcome.GAVE_UP: ("Gave up", Exit.GAVE_UP),
    Outcome.REJECTED: ("Too much drawdown", Exit.TOO_MUCH_DRAWDOWN),
    Outcome.ERROR: ("Error", Exit.ERROR),
}


class Stopwatch:
    """Times the stages of a run, and names the current one on a terminal."""

    def __init__(self) -> None:
        self.seconds: dict[str, float] = {}

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        if sys.stderr.isatty():
            print(f"{name.capitalize()}...", file=sys.stderr)
        start = time.perf_counter()
        yield
        self.seconds[name] = self.seconds.get(name, 0.0) + time.perf_counter() - start


def measurements(summary: Summary) -> dict[str, float]:
    """The figures under the names that the callback logs."""
    values = summary.metrics().as_dict()
    values |= {f"repair/{role}_size": tally.total for role, tally in summary.tallies().items()}
    if summary.has_before:
        values["repair/failures"] = sum(not case.was_right for case in summary.cases("repair"))
    if (result := summary.result) is not None and result.timings:
        values["repair/seconds"] = result.timings["total"]
        values |= {f"repair/seconds_{part}": result.timings[part] for part in ("regions", "jacobians", "solver")}
    if result is not None and result.patch is not None and result.objective is not None:
        deltas = result.patch.deltas.values()
        values["repair/objective"] = result.objective
        values["repair/changed_weights"] = sum(int(delta.count_nonzero()) for delta in deltas)
        values["repair/largest_change"] = max(float(delta.abs().max()) for delta in deltas)
    return values


def log(config: DictConfig, folder: Path, metrics: Mapping[str, float]) -> None:
    for logger in make_loggers(config, folder):
        logger.log_metrics(dict(metrics), step=0)
        logger.finalize("success")


def write_record(folder: Path, summary: Summary, config: DictConfig, metrics: Mapping[str, float]) -> None:
    rows = (
        (role, case.name, case.label, case.before, case.after) for role in SET_TITLES for case in summary.cases(role)
    )
    write_csv(folder / "predictions.csv", ("set", "input", "label", "before", "after"), rows)
    texts = {
        "report.html": render_page(summary),
        "config.yaml": OmegaConf.to_yaml(config, resolve=True),
        "metrics.json": json.dumps(dict(metrics), indent=2) + "\n",
    }
    for name, text in texts.items():
        (folder / name).write_text(text, encoding="utf-8", errors="replace")


def announce(summary: Summary, folder: Path | None) -> None:
    parts = [render_table(summary), "\n".join(f"Note: {note}" for note in summary.notes)]
    parts.append(
        summary.message if summary.message.startswith(summary.title) else f"{summary.title}. {summary.message}"
    )
    if folder is not None:
        parts.append(f"Wrote {', '.join(sorted(entry.name for entry in folder.iterdir()))} to {folder}")
    text = "\n\n".join(part for part in parts if part)
    text = "".join(letter if letter.isprintable() or letter == "\n" else "?" for letter in text)
    encoding = sys.stdout.encoding or "utf-8"
    print(text.encode(encoding, "replace").decode(encoding))
