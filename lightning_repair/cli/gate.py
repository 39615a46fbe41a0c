"""`mode=verify` for the commonest CI gate, an ONNX file and a suite of points, without importing PyTorch."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from ..errors import NOT_A_PROOF, RepairError, listed
from ..files.classes import read_classes
from ..files.data.options import DataOptions
from ..files.models.model_file import ModelFile
from ..suite.gate import check_arrays
from ..suite.report import SuiteReport
from .console import Exit, show, show_understood
from .settings import Settings


def run_without_torch(settings: Settings, file: ModelFile) -> Exit | None:
    """The exit code, or None if this run needs the general flow. Then nothing has been printed or written."""
    others = (
        *(settings.failures, settings.properties, settings.keep, settings.patch, settings.baseline),
        *(settings.ordinary, settings.reference, settings.similar, settings.output, settings.smallest_wins),
    )
    is_gate = settings.mode == "verify" and settings.suite is not None and file.has_runtime
    if not is_gate or any(others) or settings.data != DataOptions() or file.task == "multilabel":
        return None
    suite = settings.open_suite()
    try:
        report = _check(partial(check_arrays, suite), settings, file)
    except RepairError:  # The general flow may read the cases after all, and otherwise it explains the error better.
        return None
    if report is None:
        return None
    count = len(report.results)
    facts = {"Model": file.name, **file.understood(), f"suite={settings.suite}": f"{count:,} cases"}
    if columns := next((list(case.content) for case in suite.cases if case.kind == "row"), None):
        facts["Features, in order"] = listed(file.feature_names or columns)
    if settings.threshold:
        facts["Threshold"] = f"a probability of {settings.threshold}"
    show_understood(facts)
    if settings.junit is not None:
        report.write_junit(settings.junit)
    if report.holds:
        limit = ", alone and in the batches that were tested" * bool(report.notes)
        show(*(f"Note: {note}" for note in report.notes), f"Verified. All {count:,} cases pass in onnxruntime{limit}.")
        return Exit.SUCCESS
    show(str(report), f"Verification failed. {failure_message(report.failing, count)}")
    return Exit.VERIFICATION_FAILED


def failure_message(failing: Sequence[str], count: int) -> str:
    return f"{len(failing):,} of {count:,} are wrong: {listed(failing, 5)}."


def _check(check: Callable[..., SuiteReport | None], settings: Settings, file: ModelFile) -> SuiteReport | None:
    """Check the cases alone and, if an output depends on the rest of its batch, in several ways of batching them."""
    classes = file.classes
    if settings.classes is not None:
        classes = read_classes(settings.classes)
        file.classes.check_agrees(classes, file.name)
    check = partial(
        check,
        activation=file.activation,
        threshold=settings.threshold or 0.5,
        sample_shape=file.sample_shape,
        feature_names=file.feature_names,
        classes=classes if classes.indices else None,
    )
    runs: list[list[Any]] = []  # For each batch of cases, its outputs under each way of running it.

    def run_every_way(inputs: Any) -> Any:
        runs.append([file.run(inputs), *file.batched_runs(inputs)])
        return runs[-1][0]

    def replayed(way: int) -> Callable[[Any], Any]:
        outputs = (own[min(way, len(own) - 1)] for own in runs)
        return lambda inputs: next(outputs)

    report = check(run_every_way)
    for way in range(1, max(map(len, runs), default=0)):
        if report is None or (batched := check(replayed(way))) is None:
            return None
        results = [
            replace(other, actual=f"{other.actual} in a batch") if own.passed and not other.passed else own
            for own, other in zip(report.results, batched.results, strict=True)
        ]
        report = replace(report, results=results, notes=[NOT_A_PROOF])
    return report
