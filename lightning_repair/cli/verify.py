"""The modes that change nothing: `mode=verify`, which is the gate for CI, and `mode=layers`."""

from dataclasses import replace

from ..files.models.model_file import ModelFile
from ..files.output import staged
from ..report import Summary
from .console import Exit, show
from .output.claims import some_names
from .output.results import announce, announce_understood, measurements, write_record
from .settings import Settings
from .tasks.adapter import TaskAdapter


def run(task: TaskAdapter) -> Exit:
    settings = task.settings
    with task.stopwatch.stage("reading"):
        task.check_patch()
        understood = task.understood()
    announce_understood(understood)
    with task.stopwatch.stage("measuring"):
        findings = task.inspect() + task.verify()
    summary, code = _verdict(task.summary(findings, understood), settings)
    if settings.output is not None:
        with staged(settings.output) as folder:
            write_record(folder, summary, settings.config, {**measurements(summary), **findings.metrics})
            task.write_counterexamples(folder)
    announce(summary, settings.output)
    return code


def _verdict(summary: Summary, settings: Settings) -> tuple[Summary, Exit]:
    cases = summary.cases("repair")
    if failing := [case.name for case in cases if case.is_right is False]:
        message = f"{len(failing)} of {len(cases)} are wrong: {some_names(failing)}."
        return replace(summary, title="Verification failed", message=message, proved=()), Exit.VERIFICATION_FAILED
    if undecided := [case.name for case in cases if case.is_right is None]:
        message = f"Neither proved nor refuted: {some_names(undecided)}."
        return replace(summary, title="Undecided", message=message, proved=()), Exit.GAVE_UP
    if violation := exceeded_limit(summary, settings):
        return replace(summary, title="Too much drawdown", message=violation), Exit.TOO_MUCH_DRAWDOWN
    return replace(summary, title="Verified", succeeded=True, message=" ".join(summary.proved)), Exit.SUCCESS


def exceeded_limit(summary: Summary, settings: Settings) -> str | None:
    """A sentence that says which limit on held-out data the model exceeds, if it exceeds one."""
    drawdown, limit = summary.metrics().drawdown, settings.repair.max_drawdown
    if drawdown is None or limit is None or drawdown.value <= limit:
        return None
    return f"The drawdown is {drawdown}, over the limit of {limit:.2%}."


def list_layers(file: ModelFile) -> Exit:
    from ..decoupling.layers import layers

    sizes = layers(file.module())
    width = max(map(len, ["layer", *sizes]))
    lines = (f"{name:<{width}} {size:>13,}" for name, size in sizes.items())
    show("\n".join([f"{'layer':<{width}} {'weights':>13}", *lines]))
    return Exit.SUCCESS
