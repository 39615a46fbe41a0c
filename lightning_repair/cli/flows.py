"""The command's flows on a model file: `mode=verify`, `mode=repair` and `mode=layers`. An adapter does each step."""

import shutil
import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from ..core.patch import FILLED_ZEROS, filled_zeros
from ..core.result import Result, Status
from ..errors import NOT_A_PROOF, RepairError, listed
from ..files.models.model_file import ModelFile
from ..files.output import staged
from ..pipeline.outcome import Outcome
from ..report import Summary
from ..suite.report import CaseResult, SuiteReport
from .console import Exit, failure_message, show, show_understood
from .results import ENDINGS, announce, measurements, warning_lines, write_record
from .settings import Settings, make_loggers
from .tasks.adapter import ExportFailed, Findings, RepairAdapter, TaskAdapter


def list_layers(file: ModelFile) -> Exit:
    sizes = file.layers()
    width = max(map(len, ["layer", *sizes]))
    lines = (f"{name:<{width}} {size:>13,}" for name, size in sizes.items())
    show("\n".join([f"{'layer':<{width}} {'weights':>13}", *lines]))
    return Exit.SUCCESS


def verify(task: TaskAdapter) -> Exit:
    """Check every case, and the limits on held-out data. This is the gate for CI."""
    settings, understood = task.settings, _understood(task)
    with task.stopwatch.stage("measuring"):
        findings = task.inspect() + task.verify()
    summary, code = _verdict(task.summary(findings, understood), findings.explanations, settings)
    results = [CaseResult(c.name, c.is_right, c.label, c.after, c.tags, c.note) for c in summary.cases("repair")]
    report = SuiteReport(results, (settings.suite or Path(task.file.name)).resolve().name)
    if not report.holds:
        show(f"{report}\n")
    if settings.output is not None:
        with staged(settings.output) as folder:
            write_record(folder, summary, settings.config, measurements(summary) | findings.metrics, findings.files)
    if settings.junit is not None:  # This comes last, since the file may be inside the output folder.
        replace(report, notes=[note for note in summary.notes if NOT_A_PROOF in note]).write_junit(settings.junit)
    announce(summary, settings.output)
    return code


def repair(task: RepairAdapter) -> Exit:
    """Search for a repair, write the model, check the written file, and report."""
    settings, stopwatch = task.settings, task.stopwatch
    assert settings.output is not None
    with stopwatch.stage("reading"):
        _ = settings.trainer, make_loggers(settings.config, settings.output)  # Both are built now, to fail early.
    understood = _understood(task)
    with stopwatch.stage("measuring"):
        findings = task.inspect()
    if findings.warnings:
        show(warning_lines(findings.warnings) + "\n")

    with staged(settings.output) as folder:
        result, outcome, message, found = _attempt(task, folder)
        if outcome is Outcome.GAVE_UP and not result.timed_out and (precision := task.file.precision):
            task = type(task)(settings, task.file.widened(), task.baseline_file, stopwatch)
            task.inspect()
            result, outcome, message, found = _attempt(task, folder)
            fallback = f"No repair was found that holds in {precision}, so the weights are written in float32."
            found += Findings(warnings=[fallback] * (outcome is Outcome.REPAIRED))
        findings += found
        with stopwatch.stage("reporting"):
            title, code = ENDINGS[outcome]
            summary = replace(
                task.summary(findings, understood),
                title=message.partition(":")[0] if outcome is Outcome.REJECTED else title,
                succeeded=code is Exit.SUCCESS,
                message=message,
                result=result,
                weights=dict(task.module.named_parameters()) if result.patch else {},
            )
            metrics = {"repair/status": int(outcome), **measurements(summary), **findings.metrics}
            for logger in make_loggers(settings.config, folder):
                logger.log_metrics(metrics, step=0)
                logger.finalize("success")
            write_record(folder, summary, settings.config, metrics, findings.files)
    announce(summary, settings.output)
    return code


def _understood(task: TaskAdapter) -> dict[str, str]:
    """Refuse a patch that does not fit, and then show how the files were read."""
    with task.stopwatch.stage("reading"):
        if task.patch is not None and not task.patch.fits(task.module):
            raise RepairError(
                f"'{task.settings.patch}' is a patch for other weights than those of {task.file.name}. "
                "Give the model that it was made for; or, for an already repaired model, use keep=FOLDER."
            )
        understood = task.understood()
    show_understood(understood)
    return understood


def _verdict(summary: Summary, explanations: Sequence[str], settings: Settings) -> tuple[Summary, Exit]:
    cases = summary.cases("repair")
    if failing := [case.name for case in cases if case.is_right is False]:
        message = " ".join([failure_message(failing, len(cases)), *explanations])
        return replace(summary, title="Verification failed", message=message, proved=()), Exit.VERIFICATION_FAILED
    if undecided := [case.name for case in cases if case.is_right is None]:
        message = " ".join([f"Neither proved nor refuted: {listed(undecided)}.", *explanations])
        return replace(summary, title="Undecided", message=message, proved=()), Exit.GAVE_UP
    if violation := _exceeded_limit(summary, settings):
        return replace(summary, title=violation.partition(":")[0], message=violation), Exit.TOO_MUCH_DRAWDOWN
    return replace(summary, title="Verified", succeeded=True, message=" ".join(summary.proved)), Exit.SUCCESS


def _exceeded_limit(summary: Summary, settings: Settings) -> str | None:
    """A sentence that says which limit on held-out data the model exceeds, if it exceeds one."""
    metrics, options = summary.metrics(), settings.repair
    for title, found, limit in (
        ("Too much drawdown", metrics.drawdown, options.max_drawdown),
        ("Too many negative flips", metrics.regressions, options.max_regressions),
    ):
        if found is not None and limit is not None and found.value > limit:
            return f"{title}: {found}, over the limit of {limit:.2%}."
    return None


def _attempt(task: RepairAdapter, folder: Path) -> tuple[Result, Outcome, str, Findings]:
    """Search for a repair. Unless it is accepted, `folder` is left empty."""
    with task.stopwatch.stage("repairing"), warnings.catch_warnings():
        warnings.filterwarnings("ignore", FILLED_ZEROS)  # The report has this warning.
        result, findings = task.solve()
    outcome, message, findings = _deliver(task, folder, result, findings)
    if outcome is not Outcome.REPAIRED:
        shutil.rmtree(folder)
        folder.mkdir()
    return result, outcome, message, findings


def _deliver(task: RepairAdapter, folder: Path, result: Result, findings: Findings) -> tuple[Outcome, str, Findings]:
    """Write the repair into `folder`, and decide whether it is accepted. Returns the outcome and its message too."""
    if result.status not in (Status.OPTIMAL, Status.FEASIBLE):
        is_proved = result.status is Status.INFEASIBLE
        names = [task.names[index] for index in result.conflicts if index < len(task.names)]
        is_named = all(repr(name) in result.message for name in names)
        message = result.message if is_named else f"{result.message} In conflict: {listed(names)}."
        findings = replace(findings, proved=[result.message] * is_proved) + task.unrepaired()
        return Outcome.INFEASIBLE if is_proved else Outcome.GAVE_UP, message, findings
    try:
        delivered = task.deliver(folder, result)
    except ExportFailed as failure:
        return Outcome.GAVE_UP, f"A repair was found, but {failure}", replace(findings, proved=()) + task.unrepaired()
    if violation := _exceeded_limit(task.summary(delivered, {}), task.settings):
        message = f"{violation} No model was written. {task.advice()}"
        return Outcome.REJECTED, message, findings + replace(delivered, proved=(), warnings=())
    filled = None if result.patch is None else filled_zeros(task.module, result.patch)
    pruning = Findings(warnings=[filled] if filled else [])
    return Outcome.REPAIRED, result.message, findings + delivered + pruning + task.save_repair_set(folder)
