"""What a run says and writes about its properties."""

from dataclasses import replace
from pathlib import Path

from ...core.patch import Patch
from ...report import Summary, boxes
from ..output.claims import some_names
from ..output.export import ExportFailed
from .evaluator import FileEvaluator
from .properties import Decided, Properties, PropertyStatus

_FIRST_LOOK = 5.0  # seconds for the original model: enough for an attack, and its proof is not what was asked for


def first_look(properties: Properties, original: FileEvaluator) -> PropertyStatus:
    return properties.standing(original, original.network.module, _FIRST_LOOK, original.progress)


def decide(properties: Properties, judge: FileEvaluator) -> PropertyStatus:
    module = judge.network.module if judge.patch is None else judge.network.deployed(judge.patch)
    return properties.standing(judge, module, judge.settings.repair.time_limit, judge.progress)


def claim(properties: Properties, margin: float | None) -> str:
    room = f", by a margin of {margin:g}" if margin else ""
    return f"The outputs avoid the unsafe ones{room} on {properties.extent}, by bounds that allow for rounding."


def prove_written(properties: Properties, written: FileEvaluator) -> PropertyStatus:
    """The file is proved again as it is read back."""
    after = decide(properties, written)
    if open_ := [name for name, word in zip(properties.names, after.words, strict=True) if word != "holds"]:
        raise ExportFailed(f"{written.file.name} was not proved on {some_names(open_)}. Set repair.property_margin.")
    return after


def with_repair(
    summary: Summary, decided: Decided, original: FileEvaluator, written: FileEvaluator, patch: Patch
) -> tuple[Summary, dict[str, float]]:
    """The summary with its section on the properties, and their figures."""
    properties, settings = decided.properties, original.settings
    models = {"before": _outputs(original), "after": _outputs(written)}
    shares = boxes.changed_decisions(properties.parts, *models.values())
    winner, other = ("smallest", "largest") if settings.smallest_wins else ("largest", "smallest")
    inside, around = shares["inside"], shares["around"]
    facts = [
        f"The decision, taken as the {winner} output, changes on {inside[winner]:.2%} of random inputs inside the "
        f"boxes and {around[winner]:.2%} around them. With model.winner={other}: {inside[other]:.2%} and "
        f"{around[other]:.2%}."
    ]
    if aimed := patch.proof.get("aimed_margin"):
        facts.append(f"The repair aimed at a margin of {aimed:.2g}, which follows the scale of the outputs.")
    summary = with_slice(summary, properties, decided.before, models)
    proved = [
        *summary.proved,
        f"{claim(properties, settings.repair.property_margin)} {written.file.name} was read back.",
    ]
    figures = {"repair/decisions_changed": around[winner], "repair/decisions_changed_inside": inside[winner]}
    return replace(summary, proved=proved, notes=[*summary.notes, *facts]), figures


def with_slice(
    summary: Summary, properties: Properties, standing: PropertyStatus | None, models: dict[str, boxes.Outputs]
) -> Summary:
    if standing is None or not standing.counterexamples:
        return summary
    at = min(standing.counterexamples)
    found = boxes.sections(properties.boxes[at][1], standing.counterexamples[at], models, properties.names[at])
    return replace(summary, sections=[*summary.sections, *found])


def with_verdict(summary: Summary, decided: Decided, judge: FileEvaluator, folder: Path) -> Summary:
    """For `mode=verify`."""
    assert decided.after is not None
    decided.properties.write_counterexamples(folder, judge, decided.after)
    return with_slice(summary, decided.properties, decided.after, {judge.file.name: _outputs(judge)})


def _outputs(judge: FileEvaluator) -> boxes.Outputs:
    """In PyTorch, since a graph with a fixed batch size would run one input at a time."""
    return replace(judge, in_torch=True).outputs
