"""Check points against a NumPy function, so that the CI gate on an ONNX file need not import PyTorch.

The rule is that of `verification/evaluator.py`, and a test keeps the two in agreement. Any case that is not simple is
left to the full check.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..errors import NOT_A_PROOF
from ..files.classes import Classes
from ..files.tables.columns import key_of, numbering
from .arrays import CaseArrays, Failures, chunks
from .cases import Case
from .report import SuiteReport
from .suite import Suite

_ALLOWANCE = 1e-5  # the fraction of its size by which an output may miss a bound; 1e-8 in float64
_UNSUPPORTED = {"margin", "ignore_index", "class_axis", "threshold", "a", "avoid_a"}


def check_arrays(
    suite: Suite,
    runs: Callable[[Any], Sequence[np.ndarray]],
    *,
    activation: str | None = None,
    threshold: float | Sequence[float] = 0.5,
    sample_shape: Sequence[int | None] | None = None,
    feature_names: Sequence[str] = (),
    classes: Classes | None = None,
) -> SuiteReport | None:
    """The report, or None if the cases need the full check.

    Args:
        suite: The cases.
        runs: From a batch (an array, or a tuple or dict of arrays) to the outputs that its inputs get alone, followed
            by those for each way of batching them, if that makes a difference.
        activation: What the outputs have been through: "sigmoid", "softmax", "log_softmax" or nothing.
        threshold: The probability above which an output says yes.
        sample_shape: The shape of one input, if the model states it. None in it is a free size.
        feature_names: The columns in the order of the model's inputs, if it states them.
        classes: The class names, if they are not the suite's.
    """
    columns, failures, notes = suite._columns(), Failures(), list[str]()
    if feature_names and columns:
        is_in_order = set(map(key_of, feature_names)) <= set(map(key_of, columns))
    else:
        is_in_order = (numbers := numbering(columns)) == sorted(numbers)  # unlike x2, x1
    if not (is_in_order and _are_supported(suite.cases)):
        return None
    arrays = CaseArrays(suite._folder, classes or suite.classes, feature_names or columns)
    for cases in chunks(suite.cases):
        if cases[0].kind == "row" and any(isinstance(v, str | None) for c in cases for v in c.content.values()):
            return None
        inputs = arrays.inputs(cases)
        if isinstance(inputs, np.ndarray):
            shape = inputs.shape[1:] if sample_shape is None else sample_shape
            fits = len(shape) == inputs.ndim - 1 and all(map(lambda a, b: a in (None, b), shape, inputs.shape[1:]))
            if not fits or (inputs.dtype == np.uint8 and "raw" in cases[0].input):
                return None
        for number, outputs in enumerate(runs(inputs)):
            if (right := _right(arrays, cases, outputs, activation, np.asarray(threshold, dtype=float))) is None:
                return None
            notes = [NOT_A_PROOF] if number else notes
            for n in np.flatnonzero(~right):
                actual = arrays.describe(cases[n], outputs[n].astype(float).ravel(), activation)
                failures.setdefault(cases[n].id, (False, actual + " in a batch" * bool(number)))
    return SuiteReport(arrays.results(suite.cases, failures), suite.path.name, notes)


def _are_supported(cases: Sequence[Case]) -> bool:
    """Whether every case is a tensor or a row, with labels for the whole input or with bounds."""
    kinds = {case.requirement for case in cases}
    is_mixed = "label" in kinds and kinds & {"present", "multilabel"}  # The single labels may then be either kind.
    return not is_mixed and all(
        case.kind in ("tensor", "row")
        and not _UNSUPPORTED & case.expected.keys()
        and (case.labels is not None or case.requirement not in ("label", "any_label"))
        for case in cases
    )


def _right(
    arrays: CaseArrays, cases: Sequence[Case], given: np.ndarray, activation: str | None, threshold: np.ndarray
) -> np.ndarray | None:
    """Which cases pass. Every comparison with a NaN is false, so a NaN fails wherever something is asked of it."""
    shape, kind, outputs = given.shape[1:], cases[0].requirement, given.astype(float).reshape(len(cases), -1)
    width = math.prod(shape)
    if given.dtype.kind != "f" or width != max(shape, default=1) or threshold.size not in (1, width):
        return None
    arrays.classes.check_count(width)
    if kind in ("lower", "value"):
        lower, upper = (side.reshape(outputs.shape) for side in arrays.bounds(cases, shape))
        if (lower >= upper).any() or not np.isfinite(outputs).all():
            return None
        slack = np.abs(outputs) * (1e-8 if given.dtype == np.float64 else _ALLOWANCE)
        return ((outputs - upper <= slack) & (lower - outputs <= slack)).all(1)
    arrays.check_range(cases, max(width, 2))
    labels = [arrays.indices(case) for case in cases]
    if any(label < 0 for own in labels for label in own):
        return None
    if kind in ("label", "any_label") and width > 1:
        if (threshold != 0.5).any() or not np.isfinite(outputs).all():
            return None
        allowed = np.zeros(outputs.shape, dtype=bool)
        for row, own in zip(allowed, labels, strict=True):
            row[own] = True
        return np.where(allowed, outputs, -np.inf).max(1) > np.where(allowed, -np.inf, outputs).max(1)
    could_be_probabilities = ((outputs >= 0) & (outputs <= 1)).all() or (outputs <= 0).all()
    if kind == "any_label" or activation not in (None, "sigmoid") or (activation is None and could_be_probabilities):
        return None
    targets = np.array(labels) if kind == "label" else arrays.targets(cases, shape).reshape(outputs.shape)
    cut = threshold if activation == "sigmoid" else np.log(threshold / (1 - threshold))
    return np.asarray(np.select([targets == 1, targets == 0], [outputs > cut, outputs < cut], True).all(1))
