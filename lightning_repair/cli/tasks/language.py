"""Repair or verify what a language model says after some prompts."""

import re
from dataclasses import replace
from pathlib import Path

from torch import nn

from ...core.patch import Patch
from ...core.repair import repair
from ...core.result import Result, Status
from ...decoupling.layers import LayerChoice, choose_layer, layers
from ...errors import RepairError
from ...files.models.model_file import ModelFile
from ...files.output import staged
from ...pipeline.outcome import Outcome
from ...report import Summary
from ..data.prompts import read_prompt_sets
from ..exit_codes import Exit
from ..output.claims import some_names
from ..output.progress import Stopwatch
from ..output.results import announce, announce_understood, conclude, measurements, write_record
from ..settings import Settings, make_loggers
from ..verify import exceeds_drawdown, read_patch
from .generation import GenerationEvaluator

_MLP_OUTPUT = re.compile(r"\.(mlp\.c_proj|down_proj|dense_4h_to_h|fc2|fc_out)$")
_HARMFUL_RISE = 0.1  # of perplexity


def run(settings: Settings, file: ModelFile, before: ModelFile | None, deadline: Stopwatch) -> Exit:
    """`before` is the baseline."""
    _check_settings(settings)
    with deadline.stage("reading"):
        patch, sets = read_patch(settings), read_prompt_sets(settings)
        if unused := settings.data.unused():
            raise RepairError(f"{', '.join(unused)} would have no effect on these prompts. Leave that out.")
        hearing = GenerationEvaluator(sets, file, settings, settings.device)
    summary = Summary(
        title="",
        succeeded=False,
        message="",
        model=file.name,
        sets=(),
        notes=sets.notes,
        understood={**file.understood(), **sets.understood},
        seconds=deadline.seconds,
    )
    if settings.mode == "repair":
        return _repair(settings, file, hearing, patch, summary, deadline)
    return _verify(settings, file, before, hearing, patch, summary, deadline)


def _check_settings(settings: Settings) -> None:
    idle = {
        "property=": settings.properties,
        "classes=": settings.classes is not None,
        "model.winner": settings.smallest_wins,
        "model.export_onnx": settings.export_onnx,
        "repair.plain=false": str(settings.repair.plain).lower() == "false",
    }
    if given := [name for name, is_given in idle.items() if is_given]:
        raise RepairError(f"{given[0]} has no meaning for a language model's completions. Leave it out.")
    is_limited = settings.mode == "verify" and settings.repair.max_drawdown is not None
    if is_limited and not (settings.baseline or settings.patch):
        raise RepairError("repair.max_drawdown needs a model to compare with. Add baseline=, the model before.")


def _repair(
    settings: Settings,
    file: ModelFile,
    hearing: GenerationEvaluator,
    earlier: Patch | None,
    summary: Summary,
    deadline: Stopwatch,
) -> Exit:
    assert settings.output is not None
    model, options = file.module(), settings.repair
    if earlier is not None and not earlier.fits(model):
        raise RepairError(
            f"'{settings.patch}' is a patch for other weights than those of {file.name}. "
            "Give the model that it was made for; or, for an already repaired model, use keep=FOLDER."
        )
    make_loggers(settings.config, settings.output)
    layer = options.layer or _default_layer(model)
    if layer != "auto":
        name = choose_layer(model, layer, [name for name, _ in model.named_parameters()]).name
        summary = replace(summary, understood={**summary.understood, "Layer": name})
    announce_understood(summary.understood)
    with deadline.stage("preparing the reference"):
        reference, note = hearing.reference(model)
    with deadline.stage("repairing"):
        result = repair(
            hearing.placed(model),
            hearing.specification,
            layer,
            norm=options.norm,
            solver=options.solver,
            reference=reference,
            keep=hearing.sets.kept or None,
            plain=True,
            max_change=options.max_change,
            time_limit=options.time_limit,
            progress=deadline.say,
        )
    conflicts = some_names([hearing.names[index] for index in result.conflicts if index < len(hearing.names)])
    summary = replace(
        summary,
        message=f"{result.message} In conflict: {conflicts}." if conflicts else result.message,
        proved=[result.message] if result.status is Status.INFEASIBLE else [],
        notes=[*summary.notes, note],
        result=replace(result, model=None),
        weights=dict(model.named_parameters()),
    )
    with staged(settings.output) as folder:
        written = _write(folder, file, result, settings, deadline)
        with deadline.stage("measuring"):
            summary = replace(summary, sets=hearing.answers(model, written))
            outcome, figures = (
                Outcome.INFEASIBLE if result.status is Status.INFEASIBLE else Outcome.GAVE_UP,
                dict[str, float](),
            )
            if written is not None:
                summary, figures = _with_perplexity(summary, hearing, model, written)
                outcome, summary = _judged(summary, hearing, settings)
        if outcome is Outcome.REPAIRED:
            hearing.sets.save_repair_set(folder)
        summary, code = conclude(folder, outcome, summary, settings.config, figures)
    announce(summary, settings.output)
    return code


def _default_layer(model: nn.Module) -> LayerChoice:
    """An early MLP's output. The head is larger and often the embedding too, and its edits carry over less."""
    found = [name for name in layers(model) if _MLP_OUTPUT.search(name)]
    return found[len(found) // 4] if found else None


def _write(folder: Path, file: ModelFile, result: Result, settings: Settings, deadline: Stopwatch) -> nn.Module | None:
    """The repaired model as it is read back."""
    if result.model is None or (patch := result.patch) is None:
        return None
    with deadline.stage("exporting"):
        replace(patch, proof={**patch.proof, "margin": settings.repair.margin}).save(folder / "patch.safetensors")
        return file.write(folder, {name: result.model.get_parameter(name).detach() for name in patch.deltas}).module()


def _judged(summary: Summary, hearing: GenerationEvaluator, settings: Settings) -> tuple[Outcome, Summary]:
    if wrong := _wrong(summary):
        message = f"A repair was found, but when it is read back {wrong} Raise repair.margin to absorb rounding."
        return Outcome.GAVE_UP, replace(summary, message=message)
    if violation := exceeds_drawdown(summary, settings):
        way_out = "No model was written. Try another repair.layer, a reference like the prompts, or keep=."
        return Outcome.REJECTED, replace(summary, message=f"{violation} {way_out}")
    proved = [f"{_claim(hearing)} The folder 'repaired' was read back to check it."]
    if hearing.sets.kept:
        proved.append(f"The {len(hearing.sets.kept):,} kept prompts go on as before, as far as the longest target.")
    return Outcome.REPAIRED, replace(summary, proved=proved)


def _verify(
    settings: Settings,
    file: ModelFile,
    other: ModelFile | None,
    hearing: GenerationEvaluator,
    patch: Patch | None,
    summary: Summary,
    deadline: Stopwatch,
) -> Exit:
    announce_understood(summary.understood)
    model, baseline = (patch.apply(file.module()), file.module()) if patch else (file.module(), None)
    if other is not None:
        if other.task != file.task or other.tokenizer.get_vocab() != file.tokenizer.get_vocab():
            raise RepairError(f"'{settings.baseline}' is no language model with the same tokens. Give the original.")
        baseline = other.module()
    with deadline.stage("measuring"):
        summary, figures = replace(summary, sets=hearing.answers(baseline, model)), dict[str, float]()
        if baseline is not None:
            summary, figures = _with_perplexity(summary, hearing, baseline, model)
    code, title, message = Exit.SUCCESS, "Verified", _claim(hearing)
    if wrong := _wrong(summary):
        code, title, message = Exit.VERIFICATION_FAILED, "Verification failed", wrong
    elif violation := exceeds_drawdown(summary, settings):
        code, title, message = Exit.TOO_MUCH_DRAWDOWN, "Too much drawdown", violation
    proved = [] if wrong else [_claim(hearing)]
    summary = replace(summary, title=title, succeeded=code is Exit.SUCCESS, message=message, proved=proved)
    if settings.output is not None:
        with staged(settings.output) as folder:
            write_record(folder, summary, settings.config, measurements(summary) | figures)
    announce(summary, settings.output)
    return code


def _with_perplexity(
    summary: Summary, hearing: GenerationEvaluator, original: nn.Module, repaired: nn.Module
) -> tuple[Summary, dict[str, float]]:
    before, after, text = hearing.perplexities(original, repaired)
    if before is None or after is None:
        return summary, {}
    line = f"Perplexity on {text} went from {before:.4g} to {after:.4g} ({after / before - 1:+.1%})."
    if after > (1 + _HARMFUL_RISE) * before:
        way_out = "Try more reference text, a smaller repair.margin or another repair.layer."
        summary = replace(summary, warnings=[*summary.warnings, f"{line} {way_out}"])
    else:
        summary = replace(summary, notes=[*summary.notes, line])
    return summary, {"repair/perplexity_before": before, "repair/perplexity_after": after}


def _claim(hearing: GenerationEvaluator) -> str:
    count = len(hearing.names)
    return f"Greedy decoding continues {'the prompt' if count == 1 else f'all {count:,} prompts'} as asked."


def _wrong(summary: Summary) -> str | None:
    cases = summary.cases("repair")
    failing = [case.name for case in cases if not case.is_right]
    return f"{len(failing)} of {len(cases)} are wrong: {some_names(failing)}." if failing else None
