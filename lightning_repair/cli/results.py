"""What a run reports: the sentences that say what it proved, the files that it writes, and what it prints."""

import json
from collections import Counter
from collections.abc import Mapping, Sequence
from decimal import ROUND_FLOOR, Context
from pathlib import Path

from omegaconf import DictConfig, OmegaConf

from ..core.result import Result, Status
from ..errors import NOT_A_PROOF
from ..files.data.examples import Examples
from ..files.output import write_csv
from ..pipeline.metrics import change, effort, shares, sizes
from ..pipeline.outcome import Outcome
from ..report import Summary, render_page, render_table
from ..report.summary import SET_TITLES
from .console import Exit, show

ENDINGS = {
    Outcome.REPAIRED: ("Repaired", Exit.SUCCESS),
    Outcome.NO_FAILURES: ("Nothing to repair", Exit.SUCCESS),
    Outcome.TOO_FEW_FAILURES: ("Nothing to repair", Exit.SUCCESS),
    Outcome.INFEASIBLE: ("Infeasible", Exit.INFEASIBLE),
    Outcome.GAVE_UP: ("Gave up", Exit.GAVE_UP),
    Outcome.REJECTED: ("Too much drawdown", Exit.TOO_MUCH_DRAWDOWN),
    Outcome.ERROR: ("Error", Exit.ERROR),
}
"""The report's title and the exit code for each outcome."""


def extent(sets: Sequence[Examples]) -> str:
    """How much the sets cover, such as "12 inputs and every point of 3 segments"."""
    counts: Counter[str] = Counter()
    for examples in sets:
        counts["inputs" if examples.kind == "points" else examples.kind] += len(examples)
    phrases = {kind: f"{count:,} {kind if count > 1 else kind[:-1]}" for kind, count in counts.items()}
    return " and ".join(text if kind == "inputs" else f"every point of {text}" for kind, text in phrases.items())


def requirement_text(sets: Sequence[Examples]) -> str:
    """What being right means for these examples."""
    texts = {"regression": "The outputs are within the tolerance", "multilabel": "Every label is right"}
    return texts.get(sets[0].meaning, "The label wins")


def proved_by(result: Result, sets: Sequence[Examples], margin: float) -> list[str]:
    """The claims of a repair: that the cases pass and, if it is optimal, that no smaller change would do."""
    if result.patch is None or not sets:
        return []
    is_regression = sets[0].meaning == "regression"
    slack = f"with {100 * margin:g}% of it to spare" if is_regression else f"by a logit margin of {margin:.3g}"
    claims = [
        f"{requirement_text(sets)} on the whole repair set, {extent(sets)}, {slack}. "
        f"The repaired model was run in {result.precision} to check it."
    ]
    if result.status is Status.OPTIMAL and result.objective:
        norm = f"{'weighted ' * bool(result.patch.proof.get('weighted'))}{result.norm}"
        kind = "change" if result.patch.is_plain else "decoupled change"
        has_choice = any(e.meaning == "classes" and e.labels is not None and e.labels.ndim == 2 for e in sets)
        does = "makes the same allowed classes win" if has_choice else "does this"
        bound = Context(prec=4, rounding=ROUND_FLOOR).create_decimal(result.lower_bound or 0)
        claims.append(f"Every {kind} to '{result.layer}' that {does} has {norm} norm at least {bound:g}.")
    return claims


def qualified(claim: str, notes: Sequence[str]) -> str:
    """The claim, limited to the batches that were run if the `notes` say that outputs depend on the batch."""
    is_only_tested = any(NOT_A_PROOF in note for note in notes)
    return f"{claim[:-1]}, alone and in the batches that were tested." if is_only_tested else claim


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


def write_record(
    folder: Path, summary: Summary, config: DictConfig, metrics: Mapping[str, float], files: Mapping[str, str]
) -> None:
    """Write what every run leaves, whether or not it succeeds, and these further `files`."""
    rows = (
        (role, case.name, case.label, case.before, case.after) for role in SET_TITLES for case in summary.cases(role)
    )
    write_csv(folder / "predictions.csv", ("set", "input", "label", "before", "after"), rows)
    texts = {
        "report.html": render_page(summary),
        "config.yaml": OmegaConf.to_yaml(config, resolve=True),
        "metrics.json": json.dumps(dict(metrics), indent=2) + "\n",
    }
    for name, text in {**texts, **files}.items():
        (folder / name).write_text(text, encoding="utf-8", errors="replace")


def announce(summary: Summary, folder: Path | None) -> None:
    title, message = summary.title, summary.message
    show(
        render_table(summary),
        "\n".join(f"Note: {note}" for note in summary.notes),
        warning_lines(summary.warnings),
        message if message.startswith(title) else f"{title}. {message}",
        f"Wrote {', '.join(sorted(entry.name for entry in folder.iterdir()))} to {folder}" if folder else "",
    )


def warning_lines(warnings: Sequence[str]) -> str:
    return "\n".join(f"Warning: {warning}" for warning in warnings)
