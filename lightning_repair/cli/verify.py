"""The uses that change nothing: verify a model, and list its layers."""

from dataclasses import replace

from ..core.patch import Patch
from ..decoupling.layers import layers
from ..errors import RepairError
from ..files.models.model_file import ModelFile
from ..files.output import staged
from ..report import Scored, Summary
from .data.checks import data_warnings
from .data.reading import read_data
from .exit_codes import Exit
from .output.claims import demand, extent, some_names
from .output.input_summary import understood
from .output.printing import show
from .output.progress import Stopwatch
from .output.results import announce, announce_understood, measurements, write_record
from .settings import Settings
from .tasks import property_results as safety
from .tasks.evaluator import FileEvaluator
from .tasks.properties import Decided


def run(settings: Settings, file: ModelFile, before: ModelFile | None, deadline: Stopwatch) -> Exit:
    """`before` is the baseline."""
    if settings.repair.max_drawdown is not None and not (settings.baseline or settings.patch):
        raise RepairError("repair.max_drawdown needs a model to compare with. Add baseline=FILE, the model before.")
    with deadline.stage("reading"):
        patch = read_patch(settings)
        sets, properties, judge = read_data(settings, file, deadline, patch)
        baseline = replace(judge, file=before or file, patch=None) if before or patch else None
        if baseline and baseline.output_count != judge.output_count:
            raise RepairError(
                f"{baseline.file.name} and {file.name} differ in their number of outputs. Check baseline=."
            )
        if patch is not None:
            check_patch(judge, patch)
        facts = understood(judge, sets) | properties.understood()
    announce_understood(facts)
    with deadline.stage("measuring"):
        scored = [
            Scored(role, part, baseline.verdicts(part) if baseline else None, judge.verdicts(part))
            for role, part in sets.scored
        ]
        decided = None
        if properties:
            decided = Decided(
                properties,
                safety.first_look(properties, baseline) if baseline else None,
                safety.decide(properties, judge),
            )
        warnings = data_warnings(baseline or judge, sets)
    strictly = " strictly" * (sets.meaning == "classes")
    claims = [f"{demand(sets.repair)}{strictly} on the whole repair set, {extent(sets.repair)}."] if sets.repair else []
    claims += [safety.claim(properties, settings.repair.property_margin)] if properties else []
    summary = Summary(
        title="Verified",
        succeeded=True,
        message=" ".join(claims),
        model=file.name,
        sets=[*scored, *filter(None, [decided])],
        classes=sets.classes,
        proved=claims,
        notes=sets.notes,
        warnings=warnings,
        understood=facts,
        seconds=deadline.seconds,
    )
    code, cases = Exit.SUCCESS, summary.cases("repair")
    if failing := [case.name for case in cases if case.is_right is False]:
        code, message = Exit.VERIFICATION_FAILED, f"{len(failing)} of {len(cases)} are wrong: {some_names(failing)}."
        summary = replace(summary, title="Verification failed", succeeded=False, message=message, proved=())
    elif open_ := [case.name for case in cases if case.is_right is None]:
        message = f"Neither proved nor refuted: {some_names(open_)}. Raise repair.time_limit."
        code, summary = Exit.GAVE_UP, replace(summary, title="Undecided", succeeded=False, message=message, proved=())
    elif violation := exceeds_drawdown(summary, settings):
        code = Exit.TOO_MUCH_DRAWDOWN
        summary = replace(summary, title="Too much drawdown", succeeded=False, message=violation)
    if settings.output is not None:
        with staged(settings.output) as folder:
            summary = summary if decided is None else safety.with_verdict(summary, decided, judge, folder)
            write_record(folder, summary, settings.config, measurements(summary))
    announce(summary, settings.output)
    return code


def list_layers(file: ModelFile) -> Exit:
    sizes = layers(file.module())
    width = max(map(len, ["layer", *sizes]))
    lines = (f"{name:<{width}} {size:>13,}" for name, size in sizes.items())
    show("\n".join([f"{'layer':<{width}} {'weights':>13}", *lines]))
    return Exit.SUCCESS


def read_patch(settings: Settings) -> Patch | None:
    if settings.patch is None:
        return None
    return Patch.load(settings.patch / "patch.safetensors" if settings.patch.is_dir() else settings.patch)


def check_patch(judge: FileEvaluator, patch: Patch) -> None:
    if not patch.fits(judge.network.module):
        raise RepairError(
            f"'{judge.settings.patch}' is a patch for other weights than those of {judge.file.name}. "
            "Give the model that it was made for; or, for an already repaired model, use keep=FOLDER."
        )


def exceeds_drawdown(summary: Summary, settings: Settings) -> str | None:
    """Why the model loses more than is allowed, if it does."""
    drawdown, limit = summary.metrics().drawdown, settings.repair.max_drawdown
    if drawdown is None or limit is None or drawdown.value <= limit:
        return None
    return f"The drawdown is {drawdown}, over the limit of {limit:.2%}."
