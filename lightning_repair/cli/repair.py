"""Repair a model from files."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

from torch import nn

from ..core.patch import Patch
from ..core.pruning import FILLED_ZEROS, filled_zeros
from ..core.repair import repair
from ..core.result import Result, Status
from ..decoupling.layers import ALL, LayerChoice, choose_layer, is_several
from ..errors import RepairError
from ..files.models.model_file import ModelFile
from ..files.output import staged
from ..models.copying import private_copy
from ..pipeline.metrics import harm
from ..pipeline.outcome import Outcome
from ..report import Scored, Summary
from ..spec.boxes import Boxes
from .data.checks import data_warnings
from .data.reading import read_data
from .data.splits import Sets
from .exit_codes import Exit
from .output.claims import proved_by, some_names
from .output.export import ExportFailed, deliver
from .output.input_summary import understood
from .output.progress import Stopwatch
from .output.results import announce, announce_understood, announce_warnings, conclude
from .settings import Settings, make_loggers
from .tasks import property_results as safety
from .tasks.evaluator import FileEvaluator
from .tasks.feature_cache import FeatureCache
from .tasks.properties import Decided, Properties
from .verify import check_patch, exceeds_drawdown, read_patch

_SAMPLE = 16


def run(settings: Settings, file: ModelFile, deadline: Stopwatch) -> Exit:
    assert settings.output is not None
    with deadline.stage("reading"):
        earlier = read_patch(settings)
        sets, properties, original = read_data(settings, file, deadline)
        layer = check_before_work(original, earlier)
        if layer is None and properties.has_many_inputs:  # the last layer alone would cost much accuracy
            layer = ALL
        facts = understood(original, sets) | properties.understood()
    announce_understood(facts)
    with deadline.stage("measuring"):
        kept = None if properties else FeatureCache.of(original, sets, layer)
        scored = [Scored(role, part, original.verdicts(part), None) for role, part in sets.scored]
        decided = Decided(properties, safety.first_look(properties, original), None) if properties else None
        doubted = data_warnings(original, sets)
    announce_warnings(doubted)
    with deadline.stage("repairing"):
        result = _contradiction(sets) or _solve(original, sets, properties, layer, kept)
    summary = Summary(
        title="",
        succeeded=False,
        message=_with_names(result, sets, properties),
        model=file.name,
        sets=[*scored, *filter(None, [decided])],
        classes=sets.classes,
        proved=proved_by(result, sets.repair, settings.repair.margin),
        notes=[*sets.notes, *_notes(result, original, sets)],
        warnings=doubted,
        understood=facts,
        result=result,
        weights=dict(original.network.module.named_parameters()),
        seconds=deadline.seconds,
    )

    with staged(settings.output) as folder:
        outcome = Outcome.INFEASIBLE if result.status is Status.INFEASIBLE else Outcome.GAVE_UP
        figures: dict[str, float] = {"repair/reference_size": len(sets.reference or ())}
        if result.patch is not None:
            outcome, summary = _export(folder, summary, original, sets, decided, kept, figures, deadline)
        with deadline.stage("reporting"):
            summary, code = conclude(folder, outcome, summary, settings.config, figures)
        if decided is not None and decided.before is not None:
            properties.write_counterexamples(folder, original, decided.before)
    announce(summary, settings.output)
    return code


def check_before_work(original: FileEvaluator, earlier: Patch | None) -> LayerChoice:
    """Raise what can be known to be wrong now, and return the layers under the module's names for them."""
    settings, module = original.settings, original.network.module
    if earlier is not None:
        check_patch(original, earlier)
    assert settings.output is not None
    make_loggers(settings.config, settings.output)
    layer, called = settings.repair.layer, original.file.layer_called
    if layer not in (None, "auto"):
        layer = list(map(called, layer)) if isinstance(layer, list) else called(layer)
        choose_layer(module, layer, [name for name, _ in module.named_parameters()])
    if is_several(module, layer) and str(settings.repair.plain).lower() == "false":
        raise RepairError("Several layers are always repaired as ordinary weights. Use repair.plain=true.")
    return layer


def _contradiction(sets: Sets) -> Result | None:
    """No layer and no kind of repair can give one input two labels."""
    if (pair := sets.contradiction()) is None:
        return None
    message = "No model can satisfy the repair set, because it gives the same input two different labels."
    return Result(status=Status.INFEASIBLE, message=message, conflicts=pair)


def _solve(
    original: FileEvaluator, sets: Sets, properties: Properties, layer: LayerChoice, kept: FeatureCache | None
) -> Result:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", FILLED_ZEROS)  # the summary has it
        if kept is None:
            model, device = original.network.scores(sets.repair), original.settings.device
            model = model if device.type == "cpu" else private_copy(model).to(device)
            boxes = properties.negated() if original.network.smallest_wins else properties.parts
            return _attempts(model, original, sets, layer, boxes)
        reference = kept.standing_for(sets.reference) if sets.reference else None
        features = replace(sets, repair=list(map(kept.standing_for, sets.repair)), reference=reference)
        result = _attempts(kept.head, original, features, kept.head.layer_name)
    return replace(result, model=None, patch=result.patch and kept.for_whole_model(result.patch))


def _attempts(
    model: nn.Module, original: FileEvaluator, sets: Sets, layer: LayerChoice, boxes: Sequence[Boxes] = ()
) -> Result:
    """Plain weights; if they are not found, and the settings allow it, a decoupled repair."""
    options = original.settings.repair
    attempt = partial(
        repair,
        model,
        [*original.network.specification(sets.repair, options.margin), *boxes],
        layer,
        norm=options.norm,
        solver=options.solver,
        reference=sets.reference.inputs if sets.reference else None,
        max_change=options.max_change,
        progress=original.progress,
    )
    plain = "true" if boxes else str(options.plain).lower()
    result = attempt(plain=plain != "false", time_limit=options.time_limit)
    if plain != "auto" or result.status is not Status.UNKNOWN or result.timed_out or is_several(model, layer):
        return result
    left = None if options.time_limit is None else max(0.0, options.time_limit - result.timings["total"])
    decoupled = attempt(plain=False, time_limit=left)
    if decoupled.patch is None:  # even a proof about decoupled changes says nothing about plain ones
        return result
    return replace(decoupled, message=f"{decoupled.message} Plain weights were tried first, and not found.")


def _export(
    folder: Path,
    summary: Summary,
    original: FileEvaluator,
    sets: Sets,
    decided: Decided | None,
    kept: FeatureCache | None,
    figures: dict[str, float],
    deadline: Stopwatch,
) -> tuple[Outcome, Summary]:
    """Write the model, and measure the file that was written. Further `figures` are added in place."""
    assert summary.result is not None
    assert summary.result.patch is not None
    patch = summary.result.patch
    try:
        with deadline.stage("exporting"):
            delivery = deliver(folder, original, replace(original, patch=patch), sets)
            if decided is not None:
                decided = replace(decided, after=safety.prove_written(decided.properties, delivery.written))
    except ExportFailed as failure:
        return Outcome.GAVE_UP, replace(summary, message=f"A repair was found, but {failure}", proved=())
    with deadline.stage("measuring"):
        if kept is not None and not delivery.written.uses_onnxruntime:
            kept.inform(delivery.written, patch, [part for role, part in sets.scored if role != "repair"])
        scored = [Scored(role, part, original.verdicts(part), delivery.verdicts(part)) for role, part in sets.scored]
        if decided is not None:
            summary, more = safety.with_repair(summary, decided, original, delivery.written, patch)
            figures |= more
            decided.properties.save(folder)
    summary, advice = replace(summary, sets=[*scored, *filter(None, [decided])]), what_to_try(original.settings, sets)
    if violation := exceeds_drawdown(summary, original.settings):
        return Outcome.REJECTED, replace(summary, message=f"{violation} No model was written. {advice}")
    harms = harm(summary.tallies().get("drawdown"), advice), filled_zeros(original.network.module, patch)
    return Outcome.REPAIRED, replace(
        summary,
        proved=[*summary.proved, *delivery.claims],
        notes=[*summary.notes, *delivery.notes, *filter(None, [sets.save_repair_set(folder)])],
        warnings=[*summary.warnings, *filter(None, harms)],
    )


def what_to_try(settings: Settings, sets: Sets) -> str:
    """The ways to lose less on held-out data that this run has not taken."""
    options = settings.repair
    ways = {
        "repair.layer=all": options.layer != ALL,
        "repair.norm=l2": options.norm != "l2",
        "repair.reference=true": not options.reference,
        "more ordinary data": options.reference,
        "a larger data.tolerance" if sets.meaning == "regression" else "a smaller repair.margin": True,
    }
    untried = ", ".join(way for way, is_open in ways.items() if is_open)
    return f"Try {untried}, or fewer failures: a wrong label among them costs most."


def _with_names(result: Result, sets: Sets, properties: Properties) -> str:
    names = [name for part in sets.repair for name in part.names] + properties.names
    conflicts = some_names([names[index] for index in result.conflicts])
    return f"{result.message} In conflict: {conflicts}." if conflicts else result.message


def _notes(result: Result, original: FileEvaluator, sets: Sets) -> list[str]:
    notes = []
    if not sets.drawdown:
        notes.append("There is no held-out ordinary data, so drawdown is unknown. Give some with ordinary=FILE.")
    margin = original.settings.repair.margin
    ranked = sets.reference if sets.meaning == "classes" else None
    if ranked and 0 < (lead := original.network.usual_lead(ranked.head(_SAMPLE))) < margin:
        notes.append(
            f"The model usually wins by only {lead:.2g}, less than the margin of {margin:g}. "
            "A smaller repair.margin would disturb it less."
        )
    if sets.reference:
        notes.append(f"{len(sets.reference):,} reference inputs shaped the repair, and are in none of the figures.")
    if result.patch and not result.patch.is_plain:
        notes.append("The repair is decoupled: it adds operators, so it is written as an ONNX graph, not as weights.")
    if original.network.ends_in_relu and sets.meaning == "classes":
        notes.append("The model ends in a ReLU. The scores before it were repaired, so that each label also beats 0.")
    return notes
