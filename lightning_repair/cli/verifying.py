"""The uses that change nothing: verify a model, and list its layers."""

from dataclasses import replace

from ..core.patch import Patch
from ..decoupling.layers import layers
from ..errors import RepairError
from ..files.models import open_model
from ..files.output import staged
from ..report import Scored, Summary
from .claims import extent, some_names
from .exits import Exit
from .judging import Judge
from .publishing import Stopwatch, announce, measurements, write_record
from .sets import read_sets
from .settings import Settings


def run(settings: Settings) -> Exit:
    if settings.repair.max_drawdown is not None and not (settings.baseline or settings.patch):
        raise RepairError("repair.max_drawdown needs a model to compare with. Add baseline=FILE, the model before.")
    watch = Stopwatch()
    with watch.stage("reading"):
        file, patch = open_model(settings.model, settings.model_options), read_patch(settings)
        sets = read_sets(settings, file)
        judge = Judge(file, settings, sets.repair[0].inputs[:2], patch)
        baseline = replace(judge, patch=None) if patch else None
        if settings.baseline:
            baseline = replace(judge, file=open_model(settings.baseline, settings.model_options), patch=None)
        for each in filter(None, (judge, baseline)):
            sets.check_labels(each.output_count)
    with watch.stage("measuring"):
        scored = [
            Scored(role, part, baseline.verdicts(part) if baseline else None, judge.verdicts(part))
            for role, part in sets.scored
        ]
    claim = f"The label wins strictly on the whole repair set, {extent(sets.repair)}."
    summary = Summary(
        title="Verified",
        succeeded=True,
        message=claim,
        model=file.name,
        sets=scored,
        classes=sets.classes,
        proved=[claim],
        notes=sets.notes,
        seconds=watch.seconds,
    )
    code, cases = Exit.SUCCESS, summary.cases("repair")
    if failing := [case.name for case in cases if not case.is_right]:
        code, message = Exit.VERIFICATION_FAILED, f"{len(failing)} of {len(cases)} are wrong: {some_names(failing)}."
        summary = replace(summary, title="Verification failed", succeeded=False, message=message, proved=())
    elif excess := exceeds_drawdown(summary, settings):
        code = Exit.TOO_MUCH_DRAWDOWN
        summary = replace(summary, title="Too much drawdown", succeeded=False, message=excess)
    if settings.output is not None:
        with staged(settings.output) as folder:
            write_record(folder, summary, settings.config, measurements(summary))
    announce(summary, settings.output)
    return code


def list_layers(settings: Settings) -> Exit:
    sizes = layers(open_model(settings.model, settings.model_options).module())
    width = max(map(len, ["layer", *sizes]))
    print(f"{'layer':<{width}} {'weights':>13}")
    for name, size in sizes.items():
        print(f"{name:<{width}} {size:>13,}")
    return Exit.SUCCESS


def read_patch(settings: Settings) -> Patch | None:
    if settings.patch is None:
        return None
    return Patch.load(settings.patch / "patch.safetensors" if settings.patch.is_dir() else settings.patch)


def exceeds_drawdown(summary: Summary, settings: Settings) -> str | None:
    """Why the model loses more than is allowed, if it does."""
    drawdown, limit = summary.metrics().drawdown, settings.repair.max_drawdown
    if drawdown is None or limit is None or drawdown.value <= limit:
        return None
    return f"The drawdown is {drawdown}, over the limit of {limit:.2%}."
