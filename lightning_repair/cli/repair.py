"""`mode=repair`: search for a repair, write the model, check the written file, and report."""

import shutil
import warnings
from dataclasses import replace
from pathlib import Path

from ..core.patch import FILLED_ZEROS, filled_zeros
from ..core.result import Result, Status
from ..errors import listed
from ..files.output import staged
from ..pipeline.outcome import Outcome
from .console import Exit, show_understood
from .output.results import announce, announce_warnings, measurements, write_record
from .settings import make_loggers
from .tasks.adapter import ExportFailed, Findings, TaskAdapter
from .verify import exceeded_limit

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


def run(task: TaskAdapter) -> Exit:
    settings, stopwatch = task.settings, task.stopwatch
    assert settings.output is not None
    with stopwatch.stage("reading"):
        task.check_patch()
        _ = settings.trainer, make_loggers(settings.config, settings.output)  # Both are built now, to fail early.
        understood = task.understood()
    show_understood(understood)
    with stopwatch.stage("measuring"):
        findings = task.inspect()
    announce_warnings(findings.warnings)

    with staged(settings.output) as folder:
        result, outcome, message, found = _attempt(task, folder)
        if outcome is Outcome.GAVE_UP and not result.timed_out and (precision := task.file.precision):
            _empty(folder)
            task = task.in_float32()
            task.inspect()
            result, outcome, message, found = _attempt(task, folder)
            fallback = f"No repair was found that holds in {precision}, so the weights are written in float32."
            found += Findings(warnings=[fallback] * (outcome is Outcome.REPAIRED))
        findings += found
        with stopwatch.stage("reporting"):
            if outcome is not Outcome.REPAIRED:
                _empty(folder)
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
            write_record(folder, summary, settings.config, metrics)
            task.write_counterexamples(folder)
    announce(summary, settings.output)
    return code


def _empty(folder: Path) -> None:
    shutil.rmtree(folder)
    folder.mkdir()


def _attempt(task: TaskAdapter, folder: Path) -> tuple[Result, Outcome, str, Findings]:
    with task.stopwatch.stage("repairing"), warnings.catch_warnings():
        warnings.filterwarnings("ignore", FILLED_ZEROS)  # The report has this warning.
        result, findings = task.solve()
    return result, *_deliver(task, folder, result, findings)


def _deliver(task: TaskAdapter, folder: Path, result: Result, findings: Findings) -> tuple[Outcome, str, Findings]:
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
    if violation := exceeded_limit(task.summary(delivered, {}), task.settings):
        message = f"{violation} No model was written. {task.advice()}"
        return Outcome.REJECTED, message, findings + replace(delivered, proved=(), warnings=())
    filled = None if result.patch is None else filled_zeros(task.module, result.patch)
    pruning = Findings(warnings=[filled] if filled else [])
    saved = task.save_repair_set(folder)
    task.mark_unsaved_cases(folder)
    return Outcome.REPAIRED, result.message, findings + delivered + pruning + saved
