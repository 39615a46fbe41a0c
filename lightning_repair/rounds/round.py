"""One round, in one process: from a validation's captured samples to a repair and honest figures for it."""

import time
import warnings
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any, cast

import torch
from torch import nn

from ..core.parts import inputs_of
from ..core.patch import Patch
from ..core.repair import repair
from ..core.result import Result, Status
from ..core.streams import unlabelled
from ..core.verify import verify
from ..errors import RepairError
from ..models.calling import first_float
from .captured import Captured
from .dropping import Attempt, Dropper
from .hooks import Hooks
from .identity import content_keys
from .judging import Judge
from .outcome import Account, Dropped, Measured, Memory, Outcome
from .plan import Plan
from .pools import Pool, Sample, stacked
from .tasks import Task
from .wording import (
    NOT_REPRODUCED,
    explain_failure,
    explain_not_plain,
    explain_nothing,
    explain_rejection,
    explain_success,
)


@dataclass(frozen=True, kw_only=True)
class Circumstances:
    autocast: torch.dtype | None = None
    """The precision that validation ran in, if lower than the weights'."""
    moved_on: bool = False
    """Whether the weights may have changed since the capture."""
    progress: Callable[[str], None] | bool = False


def run_round(
    working_copy: Callable[[], nn.Module],
    captured: Captured,
    memory: Memory,
    plan: Plan,
    hooks: Hooks,
    given: Circumstances,
) -> tuple[Account, Memory]:
    """Call this inside `ordinary_mode`. The memory comes back unchanged unless a repair is accepted."""
    start = time.monotonic()
    latest, after = _Work(working_copy, captured, memory, plan, hooks, given).run()
    metrics = {"status": latest.outcome, **latest.metrics, "seconds": time.monotonic() - start}
    return replace(latest, metrics={name: float(value) for name, value in metrics.items()}), after


class _Work:
    """The steps of a round, and the metrics that they gather."""

    def __init__(
        self,
        working_copy: Callable[[], nn.Module],
        captured: Captured,
        memory: Memory,
        plan: Plan,
        hooks: Hooks,
        given: Circumstances,
    ) -> None:
        self.working_copy, self.captured, self.memory = working_copy, captured, memory
        self.plan, self.given = plan, given
        self.judge = Judge(captured.task or Task(), replace(hooks, read_output=None), captured.batch_size)
        self.metrics: dict[str, float] = {
            "failures": captured.count("failures"),
            "left_out": captured.left_out("failures"),
            "left_out_others": sum(captured.left_out(name) for name in captured.pools if name != "failures"),
        }
        if captured.count("non_finite"):
            self.metrics["non_finite"] = captured.count("non_finite")

    def run(self) -> tuple[Account, Memory]:
        plan, caught = self.plan, self.captured.samples("failures")
        if not self.given.moved_on and self.metrics["failures"] < plan.min_failures:
            return self._nothing_to_do()
        applied_fixes = self.memory.fixes if self.memory.patch is None else ()
        if not (caught or applied_fixes or plan.spec or self._may_judge_differently):
            return self._nothing_to_do()

        original, witness = self.working_copy(), self.captured.witness
        if witness and not self._may_judge_differently and not self.judge.reproduces(original, *witness):
            warnings.warn(NOT_REPRODUCED, stacklevel=2)
            self.given = replace(self.given, moved_on=True)
        failures, marginal, passing = self._judge_again(original)
        must_hold = self.judge.failing(original, applied_fixes) or (plan.spec and not verify(original, plan.spec).holds)
        if self.metrics["failures"] < plan.min_failures or not (failures or marginal or must_hold):
            return self._nothing_to_do()

        memory = self.memory if self.memory.patch is None or self.memory.patch.fits(original) else Memory()
        claims = {sample.claim for sample in failures + marginal}
        required = failures + marginal + [fix for fix in memory.fixes if fix.claim not in claims]
        reference = self._reference(passing)
        used, foreign = {sample.key for sample in required + reference}, self._foreign_keys(required)
        selection = _unseen(self.captured.samples("selection"), used, foreign)
        shaped = memory.shaped | used | {sample.key for sample in selection}
        self.metrics |= {"repair_size": len(failures), "reference_size": len(reference)}
        self.metrics |= {"earlier_fixes": len(memory.fixes)} if memory.fixes else {}
        self.metrics |= {"selection_size": len(selection)} if plan.selects else {}

        settled = self._solve(original, required, reference, selection, memory)
        result = settled.result
        if result.model is None:
            return self._unsolved(settled, len(failures))
        if plan.apply and not cast(Patch, result.patch).is_plain:
            raise RepairError(explain_not_plain(result.layer))
        if (refusal := self._too_costly(original, result.model, selection)) is not None:
            withheld = replace(result, status=Status.UNKNOWN, message=refusal, model=None, patch=None)
            return Account(Outcome.REJECTED, refusal, withheld, self.metrics), self.memory

        sets = self._measure(original, result.model, failures, shaped, foreign)
        self._describe(settled, sets, failures + marginal)
        dropped = tuple(Dropped(sample.loader, sample.index) for sample in settled.dropped)
        message = explain_success(result, self.metrics, settled.dropped, self.given.autocast, applied=plan.apply)
        fixes = Pool(plan.max_samples, self.captured.pools["failures"].max_bytes)
        fixes.extend(set(required) - set(settled.dropped))
        after = Memory(tuple(fixes.samples), frozenset(shaped), None if plan.apply else result.patch)
        return Account(Outcome.REPAIRED, message, result, self.metrics, dropped, sets), after

    @property
    def _may_judge_differently(self) -> bool:
        return self.given.moved_on or self.given.autocast is not None

    def _judge_again(self, original: nn.Module) -> tuple[list[Sample], list[Sample], list[Sample]]:
        """The failures of the model that is repaired, those that fail only under autocast, and the passing samples."""
        caught, passing = self.captured.samples("failures"), self.captured.samples("passing")
        failing = self.judge.failing(original, caught + passing if self._may_judge_differently else caught)
        self.metrics["failures"] += len(failing) - len(caught)
        pool = Pool(self.plan.max_failures, self.captured.pools["failures"].max_bytes)
        pool.extend(failing)
        self.metrics["left_out"] += len(failing) - len(pool.samples)
        failed = set(failing)
        cleared = [sample for sample in caught if sample not in failed]
        passing = [sample for sample in passing if sample not in failed]
        if self.given.autocast is None or self.given.moved_on:
            return pool.samples, [], passing + cleared
        self.metrics["autocast_only"] = len(cleared)
        return pool.samples, cleared, passing

    def _reference(self, passing: list[Sample]) -> list[Sample]:
        if self.plan.reference is not True:
            return []
        return self.captured.samples("reference") if "reference" in self.captured.pools else passing

    def _foreign_keys(self, required: list[Sample]) -> set[int]:
        """The keys of the inputs that shape a repair but did not come from validation."""
        standing = [inputs_of(part) for part in self.plan.spec]
        example = standing[0] if standing else required[0].inputs
        given = {"kept": self.plan.keep, "reference": self.plan.reference}
        streams = [unlabelled(data, example, name) for name, data in given.items() if not isinstance(data, bool | None)]
        return {key for batch in chain(standing, *streams) for key in content_keys(batch).tolist()}

    def _solve(
        self,
        original: nn.Module,
        required: list[Sample],
        reference: list[Sample],
        selection: list[Sample],
        memory: Memory,
    ) -> Attempt:
        plan = self.plan
        options = {name: getattr(plan, name) for name in ("norm", "solver", "plain", "max_change", "keep")}
        own_reference = None if isinstance(plan.reference, bool) else plan.reference
        options["reference"] = self.judge.points(reference)[1] or own_reference
        if plan.layer == "auto":
            options["selection"] = self.judge.points(selection)[1] or None

        def solve(spec: list[Any], seconds: float | None) -> Result:
            return repair(original, spec, plan.layer, time_limit=seconds, progress=self.given.progress, **options)

        earlier = {fix.claim for fix in memory.fixes}
        dropper = Dropper(solve, plan.spec, self.judge, earlier=earlier, time_limit=plan.time_limit)
        settled = dropper.repair_most(required)
        self.metrics |= {
            f"seconds_{phase}": settled.result.timings[phase] for phase in ("regions", "jacobians", "solver")
        }
        return settled

    def _too_costly(self, original: nn.Module, repaired: nn.Module, selection: list[Sample]) -> str | None:
        if (limit := self.plan.max_drawdown) is None:
            return None
        if not selection:
            return explain_rejection(None, 0, limit)
        lost = self.judge.measure(original, repaired, selection, failures=False).lost
        self.metrics["selection_drawdown"] = lost
        return explain_rejection(lost, len(selection), limit) if lost > limit else None

    def _measure(
        self, original: nn.Module, repaired: nn.Module, failures: list[Sample], shaped: Iterable[int], foreign: set[int]
    ) -> dict[str, Measured]:
        captured, seen = self.captured, set(shaped)
        ordinary, similar = captured.samples("drawdown"), captured.samples("generalization")
        one_source = not {"generalization", "drawdown"} & set(captured.split.roles)
        if self._may_judge_differently and one_source and not captured.left_out("drawdown"):
            similar = ordinary  # which holds every held-out failure, even one that passed in validation
        chosen = {
            "repair": failures,
            "generalization": self.judge.failing(original, _unseen(similar, seen, foreign)),
            "drawdown": _unseen(ordinary, seen, foreign),
        }
        self.metrics |= {f"{name}_size": len(samples) for name, samples in chosen.items()}
        return {
            name: self.judge.measure(original, repaired, samples, failures=name != "drawdown")
            for name, samples in chosen.items()
            if samples
        }

    def _describe(self, settled: Attempt, sets: dict[str, Measured], repaired: list[Sample]) -> None:
        result, metrics = settled.result, self.metrics
        model, patch = cast(nn.Module, result.model), cast(Patch, result.patch)
        if "repair" in sets:
            metrics["efficacy"] = sets["repair"].accuracy_after
        if "generalization" in sets:
            metrics["generalization"] = sets["generalization"].accuracy_after
        if "drawdown" in sets:
            metrics |= {"drawdown": sets["drawdown"].lost, "regressions": sets["drawdown"].regressions}
        if self.given.autocast is not None and repaired and patch.is_plain:
            with torch.autocast(first_float(model).device.type, self.given.autocast):
                metrics["efficacy_autocast"] = 1 - len(self.judge.failing(model, repaired)) / len(repaired)
        sizes = torch.cat([delta.flatten().abs() for delta in patch.deltas.values()])
        metrics |= {"objective": result.objective or 0.0, "changed_weights": int(sizes.count_nonzero())}
        metrics |= {"largest_change": float(sizes.max()), "dropped": len(settled.dropped)}

    def _nothing_to_do(self) -> tuple[Account, Memory]:
        failures, least = int(self.metrics["failures"]), self.plan.min_failures
        message = explain_nothing(failures, least, self.captured.count("generalization"), int(self.metrics["left_out"]))
        outcome = Outcome.TOO_FEW_FAILURES if failures else Outcome.NO_FAILURES
        return Account(outcome, message, metrics=self.metrics), self.memory

    def _unsolved(self, settled: Attempt, failures: int) -> tuple[Account, Memory]:
        result = settled.result
        outcome = Outcome.INFEASIBLE if result.status is Status.INFEASIBLE else Outcome.GAVE_UP
        if outcome is Outcome.INFEASIBLE and failures:
            self.metrics["efficacy"] = 0.0
        return Account(outcome, explain_failure(result, settled.conflicts), result, self.metrics), self.memory


def _unseen(samples: Sequence[Sample], shaped: set[int], foreign: set[int]) -> list[Sample]:
    """The samples that had no part in the repair, under this name or as a copy in another loader."""
    known: set[Sample] = set()
    for group, inputs, _ in stacked(samples) if foreign else ():
        known.update(sample for sample, key in zip(group, content_keys(inputs).tolist(), strict=True) if key in foreign)
    return [sample for sample in samples if sample.key not in shaped and sample not in known]
