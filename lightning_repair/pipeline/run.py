"""One round in one process: a strategy repairs the captured failures, and held-out samples measure the repair."""

import time
from collections.abc import Callable, Collection, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain
from typing import Protocol, cast

import torch
from torch import nn

from ..core.patch import Patch, filled_zeros
from ..core.result import Result
from ..evaluation.data import unlabelled
from ..models.calling import first_float
from ..spec.properties import inputs_of
from .buffers import Sample, SampleBuffer, group_by_shape, joined_inputs
from .captured import Captured
from .config import RepairConfig
from .context import RepairContext, RunConditions
from .feature_cache import Disagreement, agree
from .hashing import content_keys
from .hooks import Hooks
from .metrics import change, harm, shares, sizes
from .outcome import Measured, Memory, RunResult

_COMPARED = 4  # The number of held-out samples on which the whole repaired model is compared with its head.
_ROLES = ("repair", "generalization", "drawdown")


class Strategy(Protocol):
    """Decides what a round repairs, and how."""

    def can_use_head(self, config: RepairConfig) -> bool:
        """Whether the last layer, run on cached features, may stand for the model."""

    def repair(self, run: "RepairRun") -> RunResult:
        """Repair, measure with `run.measure`, and have an accepted repair's fixes kept with `run.remember`."""


def run_repair(
    strategy: Strategy,
    working_copy: Callable[[], nn.Module],
    captured: Captured,
    memory: Memory,
    config: RepairConfig,
    hooks: Hooks,
    conditions: RunConditions,
) -> tuple[RunResult, Memory]:
    """Call this inside `exact_eval_mode`. The memory comes back unchanged unless a repair is accepted.

    `working_copy` makes a model that gives the captured scores on the captured inputs.
    """
    start, result = time.monotonic(), None
    run = RepairRun(working_copy, captured, memory, config, hooks, conditions, strategy.can_use_head(config))
    with suppress(Disagreement):
        result = strategy.repair(run)
    if result is None:
        result = strategy.repair(run := replace(run, memory=memory, use_head=False))
    metrics = {"status": result.outcome, **run.metrics, "seconds": time.monotonic() - start}
    metrics = {name: float(value) for name, value in metrics.items()}
    failures = [sample for sample in captured.every_sample if sample.wrong]
    if conditions.weights_changed:
        failures = run.context.evaluator.failing(run.context.model, captured.every_sample)
    failures.sort(key=lambda sample: (sample.loader, sample.index))
    return replace(result, metrics=metrics, failures=tuple(failures), task=captured.task), run.memory


@dataclass(frozen=True, kw_only=True)
class RepairSplit:
    """The samples that a repair is fitted to, sorted by how the model under repair fares on them."""

    failures: list[Sample]
    marginal: list[Sample]
    """The samples that fail only under autocast."""
    passing: list[Sample]
    reference: list[Sample]


@dataclass(eq=False)
class RepairRun:
    """The inputs of a round, the steps that every strategy shares, and the metrics that they gather."""

    working_copy: Callable[[], nn.Module]
    captured: Captured
    memory: Memory
    config: RepairConfig
    hooks: Hooks
    conditions: RunConditions
    use_head: bool

    def __post_init__(self) -> None:
        captured = self.captured
        self.metrics: dict[str, float] = {
            "failures": captured.count("wrong"),
            "left_out": captured.count("wrong") - sum(sample.wrong for sample in captured.samples("failures")),
            "left_out_others": sum(captured.left_out(name) for name in captured.buffers if name != "failures"),
        }
        if captured.count("non_finite"):
            self.metrics["non_finite"] = captured.count("non_finite")
        self._used_keys = set(self.memory.shaped)
        """The samples that any repair was fitted to or selected on, which therefore cannot measure one."""

    @property
    def applied_fixes(self) -> tuple[Sample, ...]:
        """The earlier fixes that are in the live weights. The memory keeps a patch only for fixes that are not."""
        return self.memory.fixes if self.memory.patch is None else ()

    @cached_property
    def context(self) -> RepairContext:
        return RepairContext.of(
            self.working_copy(), self.captured, self.config, self.hooks, self.conditions, use_head=self.use_head
        )

    @cached_property
    def split(self) -> RepairSplit:
        """The weights or the precision may differ from validation's, so the samples are evaluated again."""
        captured, evaluator, model = self.captured, self.context.evaluator, self.context.model
        caught, passing = captured.samples("failures"), captured.samples("passing")
        if not self.conditions.scores_may_differ:
            self.context.check_scores(caught)
        failing = evaluator.failing(model, caught + passing if self.conditions.scores_may_differ else caught)
        pool = SampleBuffer(self.config.max_failures, captured.buffers["failures"].max_bytes)
        pool.extend(failing)
        wrong = sum(evaluator.wrong(model, failing))
        self.metrics["failures"] += wrong - sum(sample.wrong for sample in caught)
        self.metrics["left_out"] += wrong - sum(evaluator.wrong(model, pool.samples))

        failed, marginal, has_positions = set(failing), [], evaluator.task.has_positions
        cleared = [sample for sample in caught if sample not in failed]
        if self.conditions.autocast is not None and not (self.conditions.weights_changed or has_positions):
            self.metrics["autocast_only"], marginal, cleared = len(cleared), cleared, []
        passing = [sample for sample in passing if sample not in failed] + cleared
        # A sample that fails at some positions can serve as a reference at all the others.
        reference = passing + pool.samples if has_positions else passing
        reference = captured.samples("reference") if "reference" in captured.buffers else reference
        return RepairSplit(
            failures=pool.samples,
            marginal=marginal,
            passing=passing,
            reference=reference if self.config.reference is True else [],
        )

    def start_repair(self, fitted: Iterable[Sample], earlier: Memory) -> list[Sample]:
        """Note which samples the repair is fitted to, and return the selection split without them."""
        keys = {sample.key for sample in chain(fitted, earlier.fixes)}
        selection = self.unseen(self.captured.samples("selection"), keys)
        self._used_keys = set(earlier.shaped) | keys | {sample.key for sample in selection}
        self.metrics["repair_size"] = sum(self.context.evaluator.wrong(self.context.model, self.split.failures))
        self.metrics["reference_size"] = len(self.split.reference)
        self.metrics |= {"selection_size": len(selection)} if self.config.selects else {}
        return selection

    def unseen(self, samples: Sequence[Sample], keys: Collection[int] = ()) -> list[Sample]:
        """The samples that have none of these keys, and are no input of `spec`, `keep` or the user's `reference`."""
        external: set[Sample] = set()
        for group in group_by_shape(samples) if self._external_keys else ():
            contents = content_keys(joined_inputs(group)).tolist()
            external.update(sample for sample, key in zip(group, contents, strict=True) if key in self._external_keys)
        return [sample for sample in samples if sample.key not in keys and sample not in external]

    @cached_property
    def held_out(self) -> dict[str, list[Sample]]:
        """The three sets that measure a repair, none of which was used to make it.

        "similar" is drawn like the repair set, and "generalization" is the failures among such samples. "drawdown" is
        ordinary data. Unless the user gave the loaders roles, "similar" and "drawdown" are the same split.
        """
        similar = "drawdown" if self.captured.split.has_one_held_out_split else "similar"
        # With other weights, a sample that passed in validation may be a failure now.
        failures = (
            similar if self.conditions.scores_may_differ and not self.captured.left_out(similar) else "generalization"
        )
        pools = {"generalization": failures, "similar": similar, "drawdown": "drawdown"}
        return {name: self.unseen(self.captured.samples(pool), self._used_keys) for name, pool in pools.items()}

    def measure(self, result: Result, solved: nn.Module) -> dict[str, Measured]:
        """Add a repair's metrics, and return the sets that they were measured on.

        `solved` is the model that the strategy worked on: `result.model`, the repaired last layer that stands for it on
        cached features, or the original model if nothing was changed.
        """
        evaluator, original, whole = self.context.evaluator, self.context.model, cast(nn.Module, result.model)
        chosen = self.held_out | {"repair": self.split.failures}
        chosen["generalization"] = evaluator.failing(original, chosen["generalization"])
        models = dict.fromkeys(chosen, solved)
        if solved is not whole and solved is not original:
            models["repair"] = self._confirmed(solved, whole)
        sets = {
            name: evaluator.measure(original, models[name], chosen[name], failures=name in _ROLES[:2])
            for name in (*_ROLES, "similar")
            if chosen[name]
        }
        tallies = {role: sets[role].tally for role in _ROLES if role in sets}
        self.metrics |= {f"{role}_size": 0.0 for role in _ROLES} | sizes(tallies)
        # The callbacks log the fraction of held-out failures that got fixed under the name "generalization".
        self.metrics |= shares(tallies, generalization="fixed")
        self.metrics.pop("generalization_gain", None)  # That was taken on failures alone, which can only gain.
        if (similar := sets.pop("similar", None)) is not None:
            self.metrics["generalization_gain"] = -similar.lost
        self.metrics |= change(result, dict(self.context.original.named_parameters()))
        asked, dtype = self.split.failures + self.split.marginal, self.conditions.autocast
        if dtype is not None and asked and cast(Patch, result.patch).is_plain and solved is not original:
            self.metrics["efficacy_autocast"] = self._efficacy_under_autocast(whole, asked, dtype)
        return sets

    def harms(self, result: Result, sets: dict[str, Measured], advice: str) -> tuple[str, ...]:
        """The warnings about what a repair costs."""
        tally = sets["drawdown"].tally if "drawdown" in sets else None
        return tuple(filter(None, [harm(tally, advice), filled_zeros(self.context.original, result.patch)]))

    def remember(self, fixes: Iterable[Sample], patch: Patch | None) -> None:
        """Have later rounds keep these fixes, and never measure on the samples that led to them."""
        kept = SampleBuffer(self.config.max_samples, self.captured.buffers["failures"].max_bytes)
        kept.extend(Sample(**fix.state()) for fix in fixes)
        self.memory = Memory(tuple(kept.samples), frozenset(self._used_keys), None if self.config.apply else patch)

    @cached_property
    def _external_keys(self) -> set[int]:
        """The keys of the inputs that a repair is fitted to, but that did not come from validation."""
        batches, example = [inputs_of(part) for part in self.config.spec], self.captured.example
        like = batches[0] if batches else example[0] if example else ()
        given = {"kept": self.config.keep, "reference": self.config.reference}
        streams = [unlabelled(data, like, name) for name, data in given.items() if not isinstance(data, bool | None)]
        return {key for batch in chain(batches, *streams) for key in content_keys(batch).tolist()}

    def _confirmed(self, head: nn.Module, whole: nn.Module) -> nn.Module:
        """The model to count fixes on. Whatever a head counts as fixed has been run through the whole model too."""
        evaluator, failures = self.context.evaluator, self.split.failures
        for group in group_by_shape(self.held_out["drawdown"][:_COMPARED]):
            if not agree(evaluator.outputs(head, group), evaluator.outputs(whole, group)):
                raise Disagreement
        if evaluator.task.has_positions:
            return whole
        unfixed = set(evaluator.failing(head, failures))
        if evaluator.failing(whole, [sample for sample in failures if sample not in unfixed]):
            raise Disagreement
        return head

    def _efficacy_under_autocast(self, repaired: nn.Module, failures: list[Sample], dtype: torch.dtype) -> float:
        evaluator = self.context.evaluator
        with torch.autocast(first_float(repaired).device.type, dtype):
            after = replace(evaluator).results(repaired, failures)  # A new evaluator has no cached results.
        before = evaluator.results(self.context.model, failures)
        asked = [seen.failed if evaluator.task.has_positions else seen.labelled for seen in before]
        return float(torch.cat([~seen.failed[at] for seen, at in zip(after, asked, strict=True)]).double().mean())
