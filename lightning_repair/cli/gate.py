"""`mode=verify` for the commonest CI gate, an ONNX file and a suite of points, without importing PyTorch."""

from functools import partial
from typing import Any

import numpy as np

from ..errors import RepairError, listed
from ..files.data.options import DataOptions
from ..files.models.model_file import ModelFile
from ..suite.gate import check_arrays
from .console import Exit, failure_message, show, show_understood
from .settings import Settings


def run_without_torch(settings: Settings, file: ModelFile) -> Exit | None:
    """The exit code, or None if this run needs the general flow. Then nothing has been printed or written."""
    others = (
        *(settings.failures, settings.properties, settings.keep, settings.patch, settings.baseline),
        *(settings.ordinary, settings.reference, settings.similar, settings.output, settings.smallest_wins),
    )
    is_gate = settings.mode == "verify" and file.has_runtime and not any(others) and settings.data == DataOptions()
    if not is_gate or file.task == "multilabel" or (suite := settings.open_suite()) is None:
        return None
    if file.task == "regression" and any(case.requirement not in ("value", "lower") for case in suite.cases):
        return None
    try:
        report = check_arrays(
            suite,
            partial(_runs, file),
            activation=file.activation,
            threshold=settings.threshold or 0.5,
            sample_shape=file.sample_shape,
            feature_names=file.feature_names,
            classes=settings.classes_for(file),
        )
    except RepairError:  # The general flow may read the cases after all, and otherwise it explains the error better.
        return None
    if report is None:
        return None
    count = len(report.results)
    facts = {"Model": file.name, **file.understood(), f"suite={settings.suite}": f"{count:,} case{'s' * (count > 1)}"}
    if columns := suite._columns():
        facts["Features, in order"] = listed(file.feature_names or columns)
    if settings.threshold:
        facts["Threshold"] = f"a probability of {settings.threshold}"
    show_understood(facts)
    if settings.junit is not None:
        report.write_junit(settings.junit)
    if report.holds:
        passed = f"All {count:,} cases pass" if count > 1 else "The one case passes"
        limit = ", alone and in the batches that were tested" * bool(report.notes)
        show(*(f"Note: {note}" for note in report.notes), f"Verified. {passed} in onnxruntime{limit}.")
        return Exit.SUCCESS
    show(str(report), f"Verification failed. {failure_message(report.failing, count)}")
    return Exit.VERIFICATION_FAILED


def _runs(file: Any, inputs: Any) -> list[np.ndarray]:
    """An ONNX file's outputs for each input alone and, if the rest of its batch matters, in several batchings."""
    from ..files.onnx.runtime import in_order

    runs = [file.run(inputs), *file.batched_runs(inputs)]
    for entry, values in zip(file.signature.inputs, in_order(file.signature.inputs, inputs), strict=True):
        if np.dtype(entry.dtype).kind != "f" and (values.astype(entry.dtype) != values).any():
            raise RepairError(f"The input '{entry.name}' cannot hold these values.")
    return runs
