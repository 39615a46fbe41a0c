"""The files that every run writes, and what it prints."""

import json
import shutil
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from omegaconf import DictConfig, OmegaConf

from ...files.output import write_csv
from ...pipeline import metrics as figures
from ...pipeline.outcome import Outcome
from ...report import Summary, render_page, render_table
from ...report.summary import SET_TITLES
from ..exit_codes import Exit
from ..settings import make_loggers
from .printing import show

ENDINGS = {
    Outcome.REPAIRED: ("Repaired", Exit.SUCCESS),
    Outcome.NO_FAILURES: ("Nothing to repair", Exit.SUCCESS),
    Outcome.TOO_FEW_FAILURES: ("Nothing to repair", Exit.SUCCESS),
    Outcome.INFEASIBLE: ("Infeasible", Exit.INFEASIBLE),
    Outcome.GAVE_UP: ("Gave up", Exit.GAVE_UP),
    Outcome.REJECTED: ("Too much drawdown", Exit.TOO_MUCH_DRAWDOWN),
    Outcome.ERROR: ("Error", Exit.ERROR),
}


def measurements(summary: Summary) -> dict[str, float]:
    """The figures under the names that the callback logs. Without both models, there is at most an efficacy."""
    tallies = summary.tallies()
    compared = {role: own for role, own in tallies.items() if summary.has_before or role == "repair"}
    values = figures.shares(compared if summary.has_after else {}, generalization="gain") | figures.sizes(tallies)
    if summary.has_before:
        values["failures"] = sum(case.was_right is False for case in summary.cases("repair"))
    if summary.result is not None:
        values |= figures.effort(summary.result) | figures.change(summary.result)
    return {f"repair/{name}": value for name, value in values.items()}


def conclude(
    folder: Path, outcome: Outcome, summary: Summary, config: DictConfig, extra: Mapping[str, float]
) -> tuple[Summary, Exit]:
    """Write the record of a repair, with `extra` among its metrics. If it failed, `folder` keeps nothing else."""
    if outcome is not Outcome.REPAIRED:
        shutil.rmtree(folder)
        folder.mkdir()
    title, code = ENDINGS[outcome]
    summary = replace(summary, title=title, succeeded=code is Exit.SUCCESS)
    metrics = {"repair/status": int(outcome), **measurements(summary), **extra}
    log(config, folder, metrics)
    write_record(folder, summary, config, metrics)
    return summary, code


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


def announce_understood(understood: Mapping[str, str]) -> None:
    """Before the long work, so that a wrong reading can be stopped."""
    lines = (f"  {subject}: {fact}".replace("\n", " ") for subject, fact in understood.items())
    show("\n".join(["Understood", *lines]) + "\n")


def announce_warnings(warnings: Sequence[str]) -> None:
    if warnings:
        show(_warning_lines(warnings) + "\n")


def announce(summary: Summary, folder: Path | None) -> None:
    title, message = summary.title, summary.message
    show(
        render_table(summary),
        "\n".join(f"Note: {note}" for note in summary.notes),
        _warning_lines(summary.warnings),
        message if message.startswith(title) else f"{title}. {message}",
        f"Wrote {', '.join(sorted(entry.name for entry in folder.iterdir()))} to {folder}" if folder else "",
    )


def _warning_lines(warnings: Sequence[str]) -> str:
    return "\n".join(f"Warning: {warning}" for warning in warnings)
