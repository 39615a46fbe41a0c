"""One round, in one process: from a validation's captured samples to a repair and honest figures for it."""

import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import cast

from torch import nn

from ..core.patch import Patch
from ..core.pruning import filled_zeros
from ..core.result import Result, Status
from ..errors import RepairError
from ..verification.verify import verify
from . import measuring
from . import messages as wording
from . import metrics as figures
from .buffers import Sample, SampleBuffer
from .captured import Captured
from .config import RepairConfig
from .context import FitSamples, RepairContext, RunConditions
from .feature_cache import Disagreement, Head
from .hooks import Hooks
from .outcome import Dropped, Memory, Outcome, RunResult
from .strategies.auto import AutoStrategy
from .strategies.drop_conflicts import DropConflicts
from .strategies.solver import Attempt, Solver, as_whole_model

__all__ = ["RunConditions", "run_repair"]

_CHECKED = 4  # held-out samples on which the whole repaired model is compared with its head


def run_repair(
    working_copy: Callable[[], nn.Module],
    captured: Captured,
    memory: Memory,
    plan: RepairConfig,
    hooks: Hooks,
    given: RunConditions,
) -> tuple[RunResult, Memory]:
    """Call this inside `ordinary_mode`. The memory comes back unchanged unless a repair is accepted.

    `working_copy` makes a model that gives the captured scores on the captured inputs.
    """
    start, ending = time.monotonic(), None
    with suppress(Disagreement):
        ending = _Work(captured, memory, plan, given).run(working_copy, hooks, shortcut=True)
    account, after = ending or _Work(captured, memory, plan, given).run(working_copy, hooks, shortcut=False)
    metrics = {"status": account.outcome, **account.metrics, "seconds": time.monotonic() - start}
    return replace(account, metrics={name: float(value) for name, value in metrics.items()}), after


class _Work:
    """The steps of a round, and the metrics that they gather."""

    def __init__(self, captured: Captured, memory: Memory, plan: RepairConfig, given: RunConditions) -> None:
        self.captured, self.memory, self.plan, self.given = captured, memory, plan, given
        self.metrics: dict[str, float] = {
            "failures": captured.count("wrong"),
            "left_out": captured.count("wrong") - sum(sample.wrong for sample in captured.samples("failures")),
            "left_out_others": sum(captured.left_out(name) for name in captured.pools if name != "failures"),
        }
        if captured.count("non_finite"):
            self.metrics["non_finite"] = captured.count("non_finite")

    def run(self, working_copy: Callable[[], nn.Module], hooks: Hooks, *, shortcut: bool) -> tuple[RunResult, Memory]:
        plan, given, captured = self.plan, self.given, self.captured
        applied_fixes = self.memory.fixes if self.memory.patch is None else ()
        if not given.moved_on and self.metrics["failures"] < plan.min_failures:
            return self._nothing_to_do()
        if not (captured.samples("failures") or applied_fixes or plan.spec or given.stale):
            return self._nothing_to_do()

        bench = RepairContext.of(working_copy(), captured, plan, hooks, given, shortcut=shortcut)
        judge, material = bench.judge, self._judge_again(bench)
        must_hold = judge.failing(bench.model, applied_fixes) or (
            plan.spec and not verify(judge.original, plan.spec).holds
        )
        if self.metrics["failures"] < plan.min_failures or not (material.failures or material.marginal or must_hold):
            return self._nothing_to_do()

        memory = self.memory if self.memory.patch is None or self.memory.patch.fits(judge.original) else Memory()
        required = [*material.failures, *material.marginal, *memory.fixes]
        used = {sample.key for sample in required + material.reference}
        foreign = measuring.foreign_keys(plan, required)
        material = replace(material, selection=measuring.unseen(material.selection, used, foreign))
        shaped = memory.shaped | used | {sample.key for sample in material.selection}

        settled = self._solve(bench, material, memory)
        result = settled.result
        if result.model is None:
            return self._unsolved(settled), self.memory
        if plan.apply and not cast(Patch, result.patch).is_plain:
            raise RepairError(wording.explain_not_plain(result.layer))
        if (refusal := self._too_costly(bench, result.model, material.selection)) is not None:
            withheld = replace(result, status=Status.UNKNOWN, message=refusal, model=None, patch=None)
            return RunResult(Outcome.REJECTED, refusal, withheld, self.metrics), self.memory

        held = measuring.held_out(captured, shaped, foreign, stale=given.stale)
        account = self._accepted(bench, settled, material, held)
        fixes = SampleBuffer(plan.max_samples, captured.pools["failures"].max_bytes)
        fixes.extend(fix.bare() for fix in judge.joined(settled.fixes))
        patch = None if plan.apply else cast(Result, account.result).patch
        return account, Memory(tuple(fixes.samples), frozenset(shaped), patch)

    def _judge_again(self, bench: RepairContext) -> FitSamples:
        """Sort the samples by how the model that is repaired judges them."""
        judge, model, given, captured = bench.judge, bench.model, self.given, self.captured
        caught, passing = captured.samples("failures"), captured.samples("passing")
        if not given.stale:
            bench.check_scores(caught)
        failing = judge.failing(model, caught + passing if given.stale else caught)
        pool = SampleBuffer(self.plan.max_failures, captured.pools["failures"].max_bytes)
        pool.extend(failing)
        now = sum(judge.wrong(model, failing))
        self.metrics["failures"] += now - sum(sample.wrong for sample in caught)
        self.metrics["left_out"] += now - sum(judge.wrong(model, pool.samples))

        failed, marginal = set(failing), []
        cleared = [sample for sample in caught if sample not in failed]
        if given.autocast is not None and not (given.moved_on or self.plan.gradual or judge.task.has_positions):
            self.metrics["autocast_only"], marginal, cleared = len(cleared), cleared, []
        passing = [sample for sample in passing if sample not in failed] + cleared
        # A sample that fails at some positions is ordinary at all the others.
        ordinary = passing + pool.samples if judge.task.has_positions else passing
        reference = captured.samples("reference") if "reference" in captured.pools else ordinary
        return FitSamples(
            failures=pool.samples,
            marginal=marginal,
            passing=passing,
            reference=reference if self.plan.reference is True else [],
            selection=captured.samples("selection"),
        )

    def _solve(self, bench: RepairContext, material: FitSamples, memory: Memory) -> Attempt:
        plan, judge, metrics = self.plan, bench.judge, self.metrics
        metrics["repair_size"] = sum(judge.wrong(bench.model, material.failures))
        metrics["reference_size"] = len(material.reference)
        metrics |= {"selection_size": len(material.selection)} if plan.selects else {}
        solver = Solver(judge=judge, plan=plan, model=bench.model, layer=plan.layer, progress=self.given.progress)
        if plan.gradual:
            settled = AutoStrategy(bench, solver, material).climb()
        else:
            chosen, earlier = material.failures, judge.places(memory.fixes)
            if judge.task.has_positions:
                chosen = judge.nearest(bench.model, chosen, plan.max_failures)
                metrics["left_out"] += metrics["repair_size"] - len(chosen)
            metrics |= {"earlier_fixes": len(earlier)} if earlier else {}
            solver = solver.weighing(material.reference, material.selection)
            dropper = DropConflicts(solver, earlier=earlier, time_limit=plan.time_limit)
            settled = dropper.repair_most(chosen + material.marginal)
        metrics |= figures.effort(settled.result)
        return settled

    def _too_costly(self, bench: RepairContext, repaired: nn.Module, selection: list[Sample]) -> str | None:
        if (limit := self.plan.max_drawdown) is None:
            return None
        if not selection:
            return wording.explain_rejection(None, 0, limit)
        lost = bench.judge.measure(bench.model, repaired, selection, failures=False).lost
        self.metrics["selection_drawdown"] = lost
        return wording.explain_rejection(lost, len(selection), limit) if lost > limit else None

    def _accepted(
        self, bench: RepairContext, settled: Attempt, material: FitSamples, held: dict[str, list[Sample]]
    ) -> RunResult:
        plan, judge, metrics, autocast = self.plan, bench.judge, self.metrics, self.given.autocast
        result = as_whole_model(settled, material.failures, held["drawdown"][:_CHECKED])
        model, patch, solved = (
            cast(nn.Module, result.model),
            cast(Patch, result.patch),
            cast(nn.Module, settled.result.model),
        )
        # Positions that were not asked for count as fixed too, and only the whole model can say so of them.
        sets, shares = measuring.measure(
            bench, solved, model if judge.task.has_positions else solved, material.failures, held
        )
        metrics |= shares | figures.change(result) | {"dropped": len(settled.dropped)}
        if autocast is not None and patch.is_plain and (asked := material.failures + material.marginal):
            metrics["efficacy_autocast"] = measuring.under_autocast(bench, model, asked, autocast)

        unit, ordinary = judge.task.unit, sets["drawdown"].tally if "drawdown" in sets else None
        claim = wording.claim(result, metrics, unit)
        if plan.gradual:
            message = wording.explain_gradual(claim, metrics, ordinary, settled, unit, applied=plan.apply)
        else:
            message = wording.explain_success(result, metrics, settled.dropped, autocast, applied=plan.apply, unit=unit)
        advice = wording.GRADUAL_ADVICE if plan.gradual else wording.ADVICE
        harms = tuple(filter(None, [figures.harm(ordinary, advice), filled_zeros(judge.original, patch)]))
        return RunResult(Outcome.REPAIRED, message, result, metrics, _named(settled.dropped), sets, harms, claim)

    def _nothing_to_do(self) -> tuple[RunResult, Memory]:
        failures, least, left_out = int(self.metrics["failures"]), self.plan.min_failures, int(self.metrics["left_out"])
        message = wording.explain_nothing(failures, least, self.captured.count("generalization"), left_out)
        outcome = Outcome.TOO_FEW_FAILURES if failures else Outcome.NO_FAILURES
        return RunResult(outcome, message, metrics=self.metrics), self.memory

    def _unsolved(self, settled: Attempt) -> RunResult:
        result, metrics = settled.result, self.metrics
        if self.plan.gradual:
            metrics |= {"efficacy": 0.0, "dropped": len(settled.dropped)}
            outcome = Outcome.GAVE_UP if result.timed_out else Outcome.REJECTED
            return RunResult(outcome, wording.explain_none(settled), result, metrics, _named(settled.dropped))
        if isinstance(settled.solver.model, Head) and not result.timed_out:
            raise Disagreement  # that there is no repair is only ever said of the whole model
        outcome = Outcome.INFEASIBLE if result.status is Status.INFEASIBLE else Outcome.GAVE_UP
        if outcome is Outcome.INFEASIBLE and metrics["repair_size"]:
            metrics["efficacy"] = 0.0
        return RunResult(outcome, wording.explain_failure(result, settled.conflicts), result, metrics)


def _named(samples: Sequence[Sample]) -> tuple[Dropped, ...]:
    return tuple(dict.fromkeys(Dropped(sample.loader, sample.index) for sample in samples))
