"""Repair a model from files."""

import sys
from dataclasses import replace
from functools import partial
from pathlib import Path

from ..core.patch import Patch
from ..core.repair import repair
from ..core.result import Result, Status
from ..decoupling.layers import choose_layer
from ..errors import RepairError
from ..files.models import open_model
from ..files.output import staged
from ..models.copying import private_copy
from ..plugin.outcome import Outcome
from ..report import Scored, Summary
from .claims import proved_by, some_names
from .delivering import ExportFailed, deliver
from .exits import Exit
from .judging import Judge
from .publishing import ENDINGS, Stopwatch, announce, log, measurements, write_record
from .sets import Sets, read_sets
from .settings import Settings, make_loggers, make_trainer
from .verifying import exceeds_drawdown, read_patch

_DOUBTFUL_ACCURACY = 0.5
_SAMPLE = 16


def run(settings: Settings) -> Exit:
    assert settings.output is not None
    watch = Stopwatch()
    with watch.stage("reading"):
        file = open_model(settings.model, settings.model_options)
        earlier = read_patch(settings)
        sets = read_sets(settings, file)
        original = Judge(file, settings, sets.repair[0].inputs[:2])
        layer = _check_before_work(original, sets, earlier)
    with watch.stage("repairing"):
        result = _contradiction(sets) or _solve(original, sets, layer)
    with watch.stage("measuring"):
        scored = [Scored(role, part, original.verdicts(part), None) for role, part in sets.scored]
    summary = Summary(
        title="",
        succeeded=False,
        message=_with_names(result, sets),
        model=file.name,
        sets=scored,
        classes=sets.classes,
        proved=proved_by(result, sets.repair, settings.repair.margin),
        result=result,
        weights=dict(original.network.module.named_parameters()),
        seconds=watch.seconds,
    )
    summary = replace(summary, notes=[*sets.notes, *_notes(summary, original, sets)])

    with staged(settings.output) as folder:
        outcome = Outcome.INFEASIBLE if result.status is Status.INFEASIBLE else Outcome.GAVE_UP
        if result.patch is not None:
            outcome, summary = _export(folder, summary, replace(original, patch=result.patch), original, sets, watch)
        if outcome is not Outcome.REPAIRED:
            for entry in folder.iterdir():
                entry.unlink()
        title, code = ENDINGS[outcome]
        summary = replace(summary, title=title, succeeded=code is Exit.SUCCESS)
        metrics = {"repair/status": int(outcome), **measurements(summary)}
        metrics["repair/reference_size"] = len(sets.reference or ())
        log(settings.config, folder, metrics)
        write_record(folder, summary, settings.config, metrics)
    announce(summary, settings.output)
    return code


def _check_before_work(original: Judge, sets: Sets, earlier: Patch | None) -> str | None:
    """Raise what can be known to be wrong now, and return the layer under the module's name for it."""
    settings, network = original.settings, original.network
    sets.check_labels(network.outputs)
    if earlier is not None and not earlier.fits(network.module):
        raise RepairError(
            f"'{settings.patch}' is a patch for other weights than those of {original.file.name}. "
            "Give the model that it was made for; or, for an already repaired model, use keep=FOLDER."
        )
    assert settings.output is not None
    make_loggers(settings.config, settings.output)
    layer = settings.repair.layer
    if layer not in (None, "auto"):
        layer = original.file.layer_called(str(layer))
        choose_layer(network.module, layer, [name for name, _ in network.module.named_parameters()])
    return layer


def _contradiction(sets: Sets) -> Result | None:
    """No layer and no kind of repair can give one input two labels."""
    if (pair := sets.contradiction()) is None:
        return None
    message = "No model can satisfy the repair set, because it gives the same input two different labels."
    return Result(status=Status.INFEASIBLE, message=message, conflicts=pair)


def _solve(original: Judge, sets: Sets, layer: str | None) -> Result:
    options, network = original.settings.repair, original.network
    device = make_trainer(original.settings.config).strategy.root_device
    attempt = partial(
        repair,
        network.scores() if device.type == "cpu" else private_copy(network.scores()).to(device),
        network.specification(sets.repair, options.margin),
        layer,
        norm=options.norm,
        solver=options.solver,
        reference=sets.reference.inputs if sets.reference else None,
        max_change=options.max_change,
        progress=sys.stderr.isatty(),
    )
    plain = str(options.plain).lower()
    result = attempt(plain=plain != "false", time_limit=options.time_limit)
    if plain != "auto" or result.status is not Status.UNKNOWN or result.timed_out:
        return result
    left = None if options.time_limit is None else max(0.0, options.time_limit - result.timings["total"])
    decoupled = attempt(plain=False, time_limit=left)
    if decoupled.patch is None:  # even a proof about decoupled changes says nothing about plain ones
        return result
    return replace(decoupled, message=f"{decoupled.message} Plain weights were tried first, and not found.")


def _export(
    folder: Path, summary: Summary, repaired: Judge, original: Judge, sets: Sets, watch: Stopwatch
) -> tuple[Outcome, Summary]:
    """Write the model, and measure the file that was written."""
    try:
        with watch.stage("exporting"):
            delivery = deliver(folder, original, repaired, sets)
    except ExportFailed as failure:
        return Outcome.GAVE_UP, replace(summary, message=f"A repair was found, but {failure}", proved=())
    with watch.stage("measuring"):
        summary = replace(summary, sets=[replace(s, after=delivery.verdicts(s.examples)) for s in summary.sets])
    if excess := exceeds_drawdown(summary, original.settings):
        way_out = "No model was written. Try repair.layer=auto, more ordinary data or a smaller margin."
        return Outcome.REJECTED, replace(summary, message=f"{excess} {way_out}")
    notes = [note for note in (*summary.notes, sets.save_repair_set(folder)) if note]
    return Outcome.REPAIRED, replace(summary, proved=[*summary.proved, *delivery.claims], notes=notes)


def _with_names(result: Result, sets: Sets) -> str:
    names = [name for part in sets.repair for name in part.names]
    conflicts = some_names([names[index] for index in result.conflicts])
    return f"{result.message} In conflict: {conflicts}." if conflicts else result.message


def _notes(summary: Summary, original: Judge, sets: Sets) -> list[str]:
    notes = []
    ordinary = summary.tallies().get("drawdown")
    if ordinary is None:
        notes.append("There is no held-out ordinary data, so drawdown is unknown. Give some with ordinary=FILE.")
    elif ordinary.before < _DOUBTFUL_ACCURACY * ordinary.total:
        notes.append(
            f"The original model gets only {ordinary.before / ordinary.total:.0%} of the ordinary data right. "
            "Check the preprocessing, the class numbers and model.winner."
        )
    margin = original.settings.repair.margin
    if sets.reference and 0 < (lead := original.network.usual_lead(sets.reference.inputs[:_SAMPLE])) < margin:
        notes.append(
            f"The model usually wins by only {lead:.2g}, less than the margin of {margin:g}. "
            "A smaller repair.margin would disturb it less."
        )
    if sets.reference:
        notes.append(f"{len(sets.reference):,} reference inputs shaped the repair, and are in none of the figures.")
    if summary.result and summary.result.patch and not summary.result.patch.is_plain:
        notes.append("The repair is decoupled: it adds operators, so it is written as an ONNX graph, not as weights.")
    if original.network.ends_in_relu:
        notes.append("The model ends in a ReLU. The scores before it were repaired, so that each label also beats 0.")
    return notes
