"""The cases of a suite that are more than labelled examples: boxes, bounds, labels for positions, stated margins."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

from torch import Tensor

from ...errors import NOT_A_PROOF, RepairError
from ...files.classes import Classes
from ...report.summary import ReportEntry
from ...spec.batches import batch_size
from ...spec.properties import Property, is_region
from ...suite.report import CaseResult, SuiteReport
from ..output.claims import some_names
from .adapter import Findings
from .evaluator import FileEvaluator

if TYPE_CHECKING:
    from ...suite.suite import Suite


@dataclass(frozen=True, eq=False)
class OtherCases:
    """Such cases are checked by the suite itself, with the margins that they state."""

    suite: "Suite | None"
    _reports: dict[FileEvaluator, SuiteReport] = field(default_factory=dict)

    def __bool__(self) -> bool:
        return bool(self.ids)

    @property
    def ids(self) -> list[str]:
        return [] if self.suite is None else list(self.suite.ids)

    def properties(self, margin: float) -> list[Property]:
        return list(self.suite.properties(margin)) if self.suite is not None and self else []

    @property
    def has_regions(self) -> bool:
        return any(map(is_region, self.properties(0.0)))

    def compared(self, before: FileEvaluator | None, after: FileEvaluator | None) -> Findings:
        if not self:
            return Findings()
        old, new = (None if model is None else self._check(model) for model in (before, after))
        claim = f"The {len(self.ids):,} cases that state their own requirement meet it."
        listing = OtherCaseListing(*(None if report is None else report.results for report in (old, new)))
        return Findings(sets=[listing], proved=[claim] * (new is not None), notes=() if new is None else new.notes)

    def failing(self, model: FileEvaluator) -> str:
        return some_names(self._check(model).failing) if self else ""

    def _check(self, model: FileEvaluator) -> SuiteReport:
        if model not in self._reports:
            self._reports[model] = self._checked(model)
        return self._reports[model]

    def _checked(self, model: FileEvaluator) -> SuiteReport:
        """A module shows the logits that margins are measured on. A file that has none is only run."""
        assert self.suite is not None
        file, may_only_run = model.file, model.uses_onnxruntime and not self.has_regions
        try:
            network = None if may_only_run and file.is_quantized else model.network
        except RepairError:
            if not may_only_run:
                raise
            network = None
        if network is not None:
            module = network.module if model.patch is None else network.deployed(model.patch)
            deploy = None if self.has_regions else list(file.deploy or ()) or None
            return self.suite.check(module, deploy=deploy, time_limit=model.settings.repair.time_limit)
        notes = []

        def run(*inputs: Tensor, **named: Tensor) -> Tensor:
            batch = named or inputs[0]
            if batch_size(batch) > 1 and (runs := file.batched_runs(batch)):
                notes.append(NOT_A_PROOF)
                return runs[0]
            return file.run(batch)

        return replace(self.suite.check(run), notes=notes[:1])


@dataclass(frozen=True, eq=False)
class OtherCaseListing:
    """These cases under two models, as part of the report's repair set."""

    before: Sequence[CaseResult] | None
    after: Sequence[CaseResult] | None
    role: str = "repair"

    def cases(self, classes: Classes | None) -> Iterator[ReportEntry]:
        sides = self.before, self.after
        for index, case in enumerate(self.before or self.after or ()):
            before, after = ((side[index].actual or "holds") if side else "" for side in sides)
            was_right, is_right = (side[index].passed if side else None for side in sides)
            details = {"tags": case.tags, "note": case.note}
            yield ReportEntry(case.id, case.expected, None, before, after, was_right, is_right, lambda: None, **details)
