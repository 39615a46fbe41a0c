"""The modes that change nothing: `mode=verify`, which is the gate for CI, and `mode=layers`."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from ..errors import listed
from ..files.models.model_file import ModelFile
from ..files.output import staged
from ..report import Summary
from ..suite.report import CaseResult, SuiteReport
from .console import Exit, failure_message, show, show_understood
from .output.results import announce, measurements, write_record
from .settings import Settings
from .tasks.adapter import TaskAdapter


def run(task: TaskAdapter) -> Exit:
    settings = task.settings
    with task.stopwatch.stage("reading"):
        task.check_patch()
        understood = task.understood()
    show_understood(understood)
    with task.stopwatch.stage("measuring"):
        findings = task.inspect() + task.verify()
    summary, code = _verdict(task.summary(findings, understood), findings.explanations, settings)
    report = SuiteReport(
        [CaseResult(c.name, c.is_right, c.label, c.after, c.tags, c.note) for c in summary.cases("repair")],
        (settings.suite or Path(task.file.name)).resolve().name,
    )
    if not report.holds:
        show(f"{report}\n")
    if settings.output is not None:
        with staged(settings.output) as folder:
            write_record(folder, summary, settings.config, {**measurements(summary), **findings.metrics})
            task.write_counterexamples(folder)
    if settings.junit is not None:  # This comes last, since the file may be inside the output folder.
        report.write_junit(settings.junit)
    announce(summary, settings.output)
    return code


def _verdict(summary: Summary, explanations: Sequence[str], settings: Settings) -> tuple[Summary, Exit]:
    cases = summary.cases("repair")
    if failing := [case.name for case in cases if case.is_right is False]:
        message = " ".join([failure_message(failing, len(cases)), *explanations])
        return replace(summary, title="Verification failed", message=message, proved=()), Exit.VERIFICATION_FAILED
    if undecided := [case.name for case in cases if case.is_right is None]:
        message = " ".join([f"Neither proved nor refuted: {listed(undecided)}.", *explanations])
        return replace(summary, title="Undecided", message=message, proved=()), Exit.GAVE_UP
    if violation := exceeded_limit(summary, settings):
        return replace(summary, title=violation.partition(":")[0], message=violation), Exit.TOO_MUCH_DRAWDOWN
    return replace(summary, title="Verified", succeeded=True, message=" ".join(summary.proved)), Exit.SUCCESS


def exceeded_limit(summary: Summary, settings: Settings) -> str | None:
    """A sentence that says which limit on held-out data the model exceeds, if it exceeds one."""
    metrics, options = summary.metrics(), settings.repair
    for subject, found, limit in (
        ("Too much drawdown", metrics.drawdown, options.max_drawdown),
        ("Too many negative flips", metrics.regressions, options.max_regressions),
    ):
        if found is not None and limit is not None and found.value > limit:
            return f"{subject}: {found}, over the limit of {limit:.2%}."
    return None


def list_layers(file: ModelFile) -> Exit:
    sizes = file.layers()
    width = max(map(len, ["layer", *sizes]))
    lines = (f"{name:<{width}} {size:>13,}" for name, size in sizes.items())
    show("\n".join([f"{'layer':<{width}} {'weights':>13}", *lines]))
    return Exit.SUCCESS
