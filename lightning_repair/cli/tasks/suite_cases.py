"""The cases of a suite that are more than labelled examples: boxes, bounds, labels for positions, stated margins.

The suite itself checks them, with the margins that they state.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from typing import Any

from torch import Tensor, nn

from ...errors import NOT_A_PROOF, RepairError
from ...models.calling import call, main_output, to_model
from ...spec.batches import batch_size
from ...spec.properties import Property, inputs_of
from ...suite.cases import REGIONS
from ...suite.report import SuiteReport
from ...suite.suite import Suite
from ..results import qualified
from .adapter import CaseListing, Findings, worst
from .evaluator import FileEvaluator


class OtherCases:
    """Those cases of `suite=`, of which there may be none. Each model is checked once."""

    def __init__(self, suite: Suite | None) -> None:
        self._suite: Any = suite
        self.ids: list[str] = list(suite.ids) if suite else []
        self.regions = {case.id for case in suite.cases if case.kind in REGIONS} if suite else set()
        self.check = cache(self._check)

    def __bool__(self) -> bool:
        return bool(self.ids)

    def properties(self, margin: float) -> list[Property]:
        return self._suite.properties(margin) if self else []

    def compared(self, before: FileEvaluator | None, after: FileEvaluator | None) -> Findings:
        if not self:
            return Findings()
        old, new = (None if model is None else self.check(model).results for model in (before, after))
        notes, count = () if after is None else self.check(after).notes, len(self.ids)
        claim = f"Each case that states its own requirement meets it, {count:,} in all."
        return Findings(sets=[CaseListing(old, new)], proved=[qualified(claim, notes)] * bool(new), notes=notes)

    def _check(self, model: FileEvaluator) -> SuiteReport:
        """Regions are proved on the weights as they are read. Points also run in every way that the file may."""
        points, regions = (self._suite.subset(ids) for ids in (set(self.ids) - self.regions, self.regions))
        reports = [_check_points(points, model)] if points else []
        reports += [regions.check(model.module, time_limit=model.settings.repair.time_limit)] if regions else []
        results = {result.id: result for report in reports for result in report.results}
        return SuiteReport([results[name] for name in self.ids], notes=[n for each in reports for n in each.notes])


def _check_points(suite: Suite, model: FileEvaluator) -> SuiteReport:
    """A module shows the logits that margins are measured on. A file that has none is only run."""
    file = model.file
    if not model.uses_onnxruntime:
        return suite.check(model.module, deploy=list(file.deploy) or None)

    def onnxruntime(module: nn.Module) -> Callable[..., Tensor]:
        """The file as an export of its own module, which gives the flat outputs their shape."""
        return _spread(lambda batch: file.run(batch).view(main_output(call(module, to_model(module, batch))).shape))

    def batched(way: int, batch: Any) -> Tensor:
        return file.batched_runs(batch)[way] if ways and batch_size(batch) > 1 else file.run(batch)

    try:
        module = None if file.is_quantized else model.module
    except RepairError:
        module = None
    if module is not None:
        return suite.check(module, deploy=list(file.deploy) or onnxruntime)
    ways = max(len(file.batched_runs(inputs_of(prop))) for prop in suite.properties())
    reports = [suite.check(_spread(partial(batched, way))) for way in range(max(ways, 1))]
    return replace(reports[0], results=worst([each.results for each in reports]), notes=[NOT_A_PROOF] * bool(ways))


def _spread(run: Callable[[Any], Tensor]) -> Callable[..., Tensor]:
    """A function of a batch, as one that takes the batch's tensors as a model does."""
    return lambda *inputs, **named: run(named or (inputs if len(inputs) > 1 else inputs[0]))
