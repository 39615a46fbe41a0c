"""One call of `repair` on captured samples, with the conflicts in its result traced back to those samples."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...core.patch import FILLED_ZEROS, with_change
from ...core.repair import repair
from ...core.result import Result
from ...decoupling.kfac import Reference
from ...models.copying import private_copy
from ...verification.verify import verify
from ..buffers import Sample
from ..feature_cache import Disagreement
from ..run import RepairRun


@dataclass(frozen=True)
class Attempt:
    result: Result
    asked: Sequence[Sample]
    """The captured elements in the specification."""
    conflicts: list[Sample]
    culprits: list[Sample]
    """Those of them that the result names as conflicts, and as culprits."""


class Solver:
    """Repairs the run's model, or its head, with the callback's options and its standing specification."""

    def __init__(self, run: RepairRun, selection: Sequence[Sample]) -> None:
        self._config, self._context, self._progress = run.config, run.context, run.conditions.progress
        evaluator, model = run.context.evaluator, run.context.model
        own = None if isinstance(run.config.reference, bool) else run.config.reference
        captured = evaluator.points(model, run.split.reference)[1]
        self._reference = Reference(captured) if captured else own
        self._selection = evaluator.points(model, selection)[1] if run.config.layer == "auto" else None

    def attempt(self, elements: Sequence[Sample], seconds: float) -> Attempt:
        config, model = self._config, self._context.model
        members, properties = self._context.evaluator.points(model, elements)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", FILLED_ZEROS)  # A round warns once, for the repair that it accepts.
            result = repair(
                model,
                [*config.spec, *properties],
                config.layer,
                **{name: getattr(config, name) for name in ("norm", "solver", "plain", "max_change", "keep")},
                reference=self._reference,
                selection=self._selection or None,
                time_limit=max(seconds, 0.0) if seconds < math.inf else None,
                progress=self._progress,
            )
        offset = sum(map(len, config.spec))

        def traced(inputs: Sequence[int]) -> list[Sample]:
            return [each for at in inputs if at >= offset for each in _involved(members[at - offset], at, result)]

        return Attempt(result, elements, traced(result.conflicts), traced(result.culprits))

    def for_whole_model(self, attempt: Attempt) -> Result:
        """Move a repair of the head to the whole model, and verify it there."""
        result, evaluator = attempt.result, self._context.evaluator
        if evaluator.cache is None or result.patch is None:
            return result
        whole = with_change(private_copy(self._context.original), result.patch.deltas, plain=True)
        if not verify(whole, evaluator.points(whole, attempt.asked)[1]).holds:
            raise Disagreement
        return replace(result, model=whole, patch=evaluator.cache.for_whole_model(result.patch))


def _involved(elements: list[Sample], number: int, result: Result) -> list[Sample]:
    """Of the elements at the input with this number, those that the result names. All, if it names no position."""
    positions = [at for index, *at in result.positions if index == number and at]
    if not positions or elements[0].position is None:
        return elements
    label = elements[0].label
    shape = [size for size in label.shape[1:] if size > 1 or label.ndim == len(positions[0]) + 1]
    flat = {int(np.ravel_multi_index(tuple(at), shape)) for at in positions if len(at) == len(shape)}
    return [element for element in elements if element.position in flat] or elements
