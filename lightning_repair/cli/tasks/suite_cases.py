"""The cases of a suite that are more than labelled examples: boxes, bounds, labels for positions, stated margins."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

from torch import Tensor

from ...errors import NOT_A_PROOF, RepairError, listed
from ...files.classes import Classes
from ...report.summary import ReportEntry
from ...spec.batches import batch_size
from ...spec.properties import Property, is_region
from ...suite.report import CaseResult, SuiteReport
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
        listing = CaseListing(None if old is None else old.results, None if new is None else new.results)
        return Findings(sets=[listing], proved=[claim] * (new is not None), notes=() if new is None else new.notes)

    def failing(self, model: FileEvaluator) -> str:
        return listed(self._check(model).failing) if self else ""

    def _check(self, model: FileEvaluator) -> SuiteReport:
        if model not in self._reports:
            self._reports[model] = self._checked(model)
        return self._reports[model]

    def _checked(self, model: FileEvaluator) -> SuiteReport:
        """A module shows the logits that margins are measured on. A file that has none is only run."""
        assert self.suite is not None
        file, may_only_run = model.file, model.uses_onnxruntime and not self.has_regions
        try:
            module = None if may_only_run and file.is_quantized else model.module
        except RepairError:
            if not may_only_run:
                raise
            module = None
        if module is not None:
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
class CaseListing:
    """Boxes or other such cases under two models, as part of the report's repair set."""

    before: Sequence[CaseResult] | None
    after: Sequence[CaseResult] | None
    role: str = "repair"

    def cases(self, classes: Classes | None) -> Iterator[ReportEntry]:
        sides = self.before, self.after
        for index, case in enumerate(self.before or self.after or ()):
            before, after = ((side[index].actual or "holds") if side else "" for side in sides)
            was_right, is_right = (side[index].passed if side else None for side in sides)
            details: dict[str, Any] = {"tags": case.tags, "note": case.note}
            yield ReportEntry(case.id, case.expected, None, before, after, was_right, is_right, lambda: None, **details)
