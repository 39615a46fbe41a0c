"""`RepairCallback`'s strategy: repair all failures exactly, and greedily drop those that conflict.

This is a heuristic for the maximum feasible subsystem. The standing specification is never dropped.
"""

import math
import warnings
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import cast

import numpy as np
import torch
from torch import nn

from ...core.patch import FILLED_ZEROS, Patch, with_change
from ...core.repair import repair
from ...core.result import Result, Status
from ...deadline import Deadline
from ...decoupling.kfac import Reference
from ...decoupling.layers import layers_in_words
from ...errors import RepairError
from ...models.copying import private_copy
from ...spec.batches import tensors
from ...verification.verify import verify
from ..buffers import Sample
from ..config import RepairConfig, explain_not_plain
from ..feature_cache import Disagreement, Head
from ..metrics import effort
from ..outcome import Memory, Outcome, RunResult, indices_of, listed_samples
from ..run import RepairRun

_CAREFUL_ATTEMPTS = 20
"""After this many attempts, each one drops twice as many as the last, so that the loop ends."""

_MOST_RETRIED = 128
_RETRY_SECONDS = 3.0
"""Up to that many dropped samples are tried again one by one, for this long or as long as the dropping took."""

_ADVICE = (
    "Try lr.ModelRepair(), which rejects a repair that does harm; or layer='all' with norm='l2'; or set max_drawdown. "
    "Check the failures for wrong labels too."
)


class DropConflicts:
    """Repairs as many failures as can hold together, and rejects the repair if it exceeds `max_drawdown`."""

    def can_use_head(self, config: RepairConfig) -> bool:
        """Inputs that did not come from validation have no cached features."""
        return not config.spec and config.keep is None and isinstance(config.reference, bool)

    def repair(self, run: RepairRun) -> RunResult:
        if not _is_needed(run):
            return _nothing_to_repair(run)
        config, context, split, metrics = run.config, run.context, run.split, run.metrics
        evaluator, patch = context.evaluator, run.memory.patch
        memory = run.memory if patch is None or patch.fits(context.original) else Memory()
        selection = run.start_repair([*split.failures, *split.marginal, *split.reference], memory)
        chosen, earlier = split.failures, evaluator.elements(memory.fixes)
        if evaluator.task.has_positions:
            chosen = evaluator.nearest_positions(context.model, chosen, config.max_failures)
            metrics["left_out"] += metrics["repair_size"] - len(chosen)
        metrics |= {"earlier_fixes": len(earlier)} if earlier else {}

        attempt, fixes, dropped = _GreedyDropping(run, selection, earlier).run(chosen + split.marginal)
        metrics |= effort(attempt.result)
        if (solved := attempt.result.model) is None:
            return _unsolved(run, attempt)
        if config.apply and not cast(Patch, attempt.result.patch).is_plain:
            raise RepairError(explain_not_plain(attempt.result.layer))
        if (refusal := _check_drawdown(run, solved, selection)) is not None:
            withheld = replace(attempt.result, status=Status.UNKNOWN, message=refusal, model=None, patch=None)
            return RunResult(Outcome.REJECTED, refusal, withheld)

        result = _for_whole_model(run, attempt)
        sets = run.measure(result, solved)
        metrics["dropped"] = len(dropped)
        run.remember(evaluator.joined(fixes), result.patch)
        fixed = f"{round(metrics.get('efficacy', 0) * metrics['repair_size'])} of {int(metrics['repair_size'])}"
        claim = f"Fixed {fixed} {evaluator.task.failures_name} in {layers_in_words(result.layer)}"
        message, harms = _explain_success(run, claim, result, dropped), run.harms(result, sets, _ADVICE)
        return RunResult(Outcome.REPAIRED, message, result, {}, indices_of(dropped), sets, harms, f"{claim}.")


@dataclass(frozen=True)
class Attempt:
    """One call of `repair`, with the conflicts in its result traced back to the captured samples."""

    result: Result
    asked: Sequence[Sample]
    """The captured elements in the specification."""
    conflicts: list[Sample]
    culprits: list[Sample]
    """Those of them that the result names as conflicts, and as culprits."""


class _GreedyDropping:
    """Drops samples until the rest can be repaired. The `earlier` fixes are dropped only if nothing else can be."""

    def __init__(self, run: RepairRun, selection: Sequence[Sample], earlier: Sequence[Sample]) -> None:
        self._config, self._progress = run.config, run.conditions.progress
        self._evaluator, self._model = evaluator, model = run.context.evaluator, run.context.model
        own = None if isinstance(run.config.reference, bool) else run.config.reference
        captured = evaluator.points(model, run.split.reference)[1]
        self._reference = Reference(captured) if captured else own
        self._selection = evaluator.points(model, selection)[1] if run.config.layer == "auto" else None
        self._fixes, self._earlier = earlier, {fix.label_key for fix in earlier}
        self._deadline, self._seconds = Deadline(run.time_limit), Counter[str]()

    def run(self, samples: Sequence[Sample]) -> tuple[Attempt, list[Sample], list[Sample]]:
        """The best attempt with the timings of all, the samples that it fixes, and those that were dropped."""
        label_keys = {sample.label_key for sample in samples} if self._fixes else set()
        samples = [*samples, *(fix for fix in self._fixes if fix.label_key not in label_keys)]
        outvoted = self._outvoted(samples)
        candidates = _without(samples, outvoted)
        best, kept = self._drop_until_feasible(candidates)
        blamed = _without(candidates, kept)
        if len(blamed) > 1:
            best = self._take_back(best, kept, blamed)
        # A sample that the repair fixes was in no conflict, even if it was blamed for one.
        dropped = [] if best.result.model is None else self._evaluator.failing(best.result.model, outvoted + blamed)
        dropped.sort(key=lambda sample: (sample.loader, sample.index))
        best = replace(best, result=replace(best.result, timings=dict(self._seconds)))
        return best, _without(samples, dropped), dropped

    def _drop_until_feasible(self, samples: list[Sample]) -> tuple[Attempt, list[Sample]]:
        first = latest = self._attempt(samples)
        kept, count = samples, 0
        while latest.result.model is None and latest.conflicts and not latest.result.timed_out:
            count += 1
            kept = _without(kept, self._blamed(latest, at_least=2 ** max(0, count - _CAREFUL_ATTEMPTS)))
            if not kept and not self._config.spec:
                return first, []
            latest = self._attempt(kept)
        return latest, samples if latest.result.model is None else kept

    def _take_back(self, best: Attempt, kept: list[Sample], blamed: list[Sample]) -> Attempt:
        """Dropping all culprits ends a conflict, but dropping fewer may do too. Try to add each one again."""
        until = self._deadline.elapsed + max(_RETRY_SECONDS, self._deadline.elapsed)
        if best.result.model is not None:
            failing = self._evaluator.failing(best.result.model, blamed)
            kept, blamed = kept + _without(blamed, failing), failing
        if len(blamed) > _MOST_RETRIED:
            return best
        for sample in sorted(blamed, key=lambda sample: sample.label_key not in self._earlier):
            if self._deadline.elapsed > until or self._deadline.remaining <= 0:
                break
            if (attempt := self._attempt([*kept, sample])).result.model is not None:
                best, kept = attempt, [*kept, sample]
        return best

    def _attempt(self, samples: list[Sample]) -> Attempt:
        config, seconds = self._config, self._deadline.remaining
        members, properties = self._evaluator.points(self._model, samples)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", FILLED_ZEROS)  # A round warns once, for the repair that it accepts.
            result = repair(
                self._model,
                [*config.spec, *properties],
                config.layer,
                **{name: getattr(config, name) for name in ("norm", "solver", "plain", "max_change", "keep")},
                reference=self._reference,
                selection=self._selection or None,
                time_limit=max(seconds, 0.0) if seconds < math.inf else None,
                progress=self._progress,
            )
        self._seconds.update(result.timings)
        offset = sum(map(len, config.spec))

        def traced(inputs: Sequence[int]) -> list[Sample]:
            return [each for at in inputs if at >= offset for each in _involved(members[at - offset], at, result)]

        return Attempt(result, samples, traced(result.conflicts), traced(result.culprits))

    def _blamed(self, attempt: Attempt, *, at_least: int) -> list[Sample]:
        """The culprits. If those are earlier fixes or in the standing specification, another of the conflicts."""
        suspects = list(dict.fromkeys(attempt.culprits + attempt.conflicts))
        suspects = [sample for sample in suspects if sample.label_key not in self._earlier] or suspects
        return suspects[: max(at_least, len(set(suspects) & set(attempt.culprits)))]

    def _outvoted(self, samples: Sequence[Sample]) -> list[Sample]:
        """Where one input has several labels, the samples whose label is neither an earlier fix nor the commonest."""
        task = self._evaluator.task
        if self._evaluator.hooks.requirement or not task.has_one_class:
            return []
        by_key: dict[int, list[Sample]] = defaultdict(list)
        for sample in samples:
            by_key[sample.key].append(sample)
        outvoted = []
        for group in (group for group in by_key.values() if len(group) > 1):
            labels = {each: task.describe_label(each.label) for each in group if _same_inputs(each, group[0])}
            votes = Counter(labels.values())
            winner = max((sample.label_key in self._earlier, votes[name], name) for sample, name in labels.items())[2]
            outvoted += [sample for sample, name in labels.items() if name != winner]
        return outvoted


def _involved(elements: list[Sample], number: int, result: Result) -> list[Sample]:
    """Of the elements at the input with this number, those that the result names. All, if it names no position."""
    positions = [at for index, *at in result.positions if index == number and at]
    if not positions or elements[0].position is None:
        return elements
    label = elements[0].label
    shape = [size for size in label.shape[1:] if size > 1 or label.ndim == len(positions[0]) + 1]
    flat = {int(np.ravel_multi_index(tuple(at), shape)) for at in positions if len(at) == len(shape)}
    return [element for element in elements if element.position in flat] or elements


def _without(samples: Sequence[Sample], gone: Sequence[Sample]) -> list[Sample]:
    unwanted = set(gone)
    return [sample for sample in samples if sample not in unwanted]


def _same_inputs(first: Sample, second: Sample) -> bool:
    ours, theirs = tensors(first.inputs), tensors(second.inputs)
    return len(ours) == len(theirs) and all(map(torch.equal, ours, theirs))


def _is_needed(run: RepairRun) -> bool:
    """`min_failures` applies to new failures only. A broken specification or earlier fix is always repaired."""
    config, conditions = run.config, run.conditions
    if config.spec and not verify(run.context.original, config.spec).holds:
        return True
    if run.applied_fixes and run.context.evaluator.failing(run.context.model, run.applied_fixes):
        return True
    if not conditions.weights_changed and run.metrics["failures"] < config.min_failures:
        return False
    if not conditions.scores_may_differ and not run.captured.samples("failures"):
        return False  # This spares making a working copy.
    return bool(run.split.failures or run.split.marginal) and run.metrics["failures"] >= config.min_failures


def _nothing_to_repair(run: RepairRun) -> RunResult:
    failures, least = int(run.metrics["failures"]), run.config.min_failures
    if failures and failures < least:
        message = f"Only {failures} failures, under min_failures={least}: nothing was repaired."
    elif run.metrics["left_out"]:
        message = f"None of the {failures} failures fits in max_bytes: nothing was repaired. Raise it."
    else:
        held_out = run.captured.count("generalization")
        message = "No failures to repair." + f" {held_out} are held out for measuring." * bool(held_out)
    return RunResult(Outcome.TOO_FEW_FAILURES if failures else Outcome.NO_FAILURES, message)


def _for_whole_model(run: RepairRun, attempt: Attempt) -> Result:
    """Move a repair of the head to the whole model, and verify it there."""
    result, evaluator = attempt.result, run.context.evaluator
    if evaluator.cache is None or result.patch is None:
        return result
    whole = with_change(private_copy(run.context.original), result.patch.deltas, plain=True)
    if not verify(whole, evaluator.points(whole, attempt.asked)[1]).holds:
        raise Disagreement
    return replace(result, model=whole, patch=evaluator.cache.for_whole_model(result.patch))


def _unsolved(run: RepairRun, attempt: Attempt) -> RunResult:
    result = attempt.result
    if isinstance(run.context.model, Head) and not result.timed_out:
        raise Disagreement  # Only an attempt on the whole model may conclude that there is no repair.
    outcome = Outcome.INFEASIBLE if result.status is Status.INFEASIBLE else Outcome.GAVE_UP
    if outcome is Outcome.INFEASIBLE and run.metrics["repair_size"]:
        run.metrics["efficacy"] = 0.0
    where = f" The captured inputs among them: {listed_samples(attempt.conflicts)}." if attempt.conflicts else ""
    return RunResult(outcome, f"No repair ({result.status.value}). {result.message}{where}", result)


def _check_drawdown(run: RepairRun, repaired: nn.Module, selection: list[Sample]) -> str | None:
    """Why `max_drawdown` rejects the repair, if it does."""
    if (limit := run.config.max_drawdown) is None:
        return None
    if not selection:
        return (
            "The repair was rejected: the selection split is empty, so max_drawdown cannot be checked. "
            "Validate on more samples, or give a loader the role 'selection'."
        )
    lost = run.context.evaluator.measure(run.context.model, repaired, selection).lost
    run.metrics["selection_drawdown"] = lost
    if lost <= limit:
        return None
    return (
        f"The repair was rejected: it loses {lost:.1%} of {len(selection)} selection samples, over "
        f"max_drawdown={limit}. Try another layer, a smaller margin or norm='l2'."
    )


def _explain_success(run: RepairRun, claim: str, result: Result, dropped: Sequence[Sample]) -> str:
    metrics = run.metrics
    sets = {"generalization": "generalization", "drawdown": "drawdown", "regressions": "drawdown"}
    measured = ", ".join(
        f"{'gain' if metrics[name] < 0 else name} {abs(metrics[name]):.1%} of {int(metrics[f'{source}_size'])}"
        for name, source in sets.items()
        if name in metrics
    )
    sentences = [f"{claim}; {measured}." if measured else f"{claim}."]
    if held_out := int(metrics["generalization_size"]):
        sentences.append(f"Another {held_out} were held out to measure it, and are not proved fixed.")
    if metrics["left_out"]:
        sentences.append(f"{int(metrics['left_out'])} did not fit max_failures or max_bytes.")
    if dropped:
        sentences.append(f"Dropped {len(dropped)} that conflict with others: {listed_samples(dropped)}.")
    if run.conditions.autocast is not None:
        sentences.append(f"The proof is for {result.precision} with autocast off.")
    if marginal := int(metrics.get("autocast_only", 0)):
        sentences.append(f"{marginal} inputs failed only under autocast and are not counted as fixed.")
    return " ".join(sentences + ["The module now holds the repair."] * run.config.apply)
