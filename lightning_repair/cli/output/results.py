"""The files that every run writes, and what it prints."""

import json
from collections.abc import Mapping, Sequence
from pathlib import Path

from omegaconf import DictConfig, OmegaConf

from ...files.output import write_csv
from ...pipeline.metrics import change, effort, shares, sizes
from ...report import Summary, render_page, render_table
from ...report.summary import SET_TITLES
from ..console import show


def measurements(summary: Summary) -> dict[str, float]:
    """The metrics under the names that the callback logs. Without both models, there is at most an efficacy."""
    tallies = summary.tallies()
    compared = {role: own for role, own in tallies.items() if summary.has_before or role == "repair"}
    values = shares(compared if summary.has_after else {}, generalization="gain") | sizes(tallies)
    if summary.has_before:
        values["failures"] = sum(case.was_right is False for case in summary.cases("repair"))
    if summary.result is not None:
        values |= effort(summary.result) | change(summary.result, summary.weights)
    return {f"repair/{name}": value for name, value in values.items()}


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
