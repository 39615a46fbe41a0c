"""One round in one process: a strategy repairs the captured failures, and held-out samples measure the repair."""

import time
from collections.abc import Callable, Collection, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain
from typing import NamedTuple, Protocol, cast

import torch
from torch import Tensor, nn

from ..core.job import Job, Options
from ..core.patch import Patch, filled_zeros
from ..core.result import Result
from ..deadline import Deadline
from ..errors import RepairError
from ..evaluation.data import unlabelled
from ..models.calling import call, first_float, to_model
from ..spec.points import Points
from ..spec.properties import inputs_of
from .buffers import Sample, SampleBuffer, group_by_shape, joined_inputs
from .captured import Captured
from .config import Hooks, RepairConfig, output_of
from .evaluator import SampleEvaluator
from .feature_cache import Disagreement, FeatureCache, Head, agree
from .hashing import content_keys
from .metrics import change, harm, shares, sizes
from .outcome import Measured, Memory, RunResult
from .tasks import Task

_COMPARED = 4  # The number of held-out samples on which the whole repaired model is compared with its head.
_ROLES = ("repair", "generalization", "drawdown")
_RTOL = 1e-2  # A fraction of the largest score. It allows for any device's rounding, TF32 included.
_NOT_REPRODUCED = (
    "A copy of the module gives other outputs than validation saw, so no metric would be true of validation. "
    "If forward reads the Trainer, as current_epoch does, keep that value in a buffer. If another callback swaps "
    "the weights for validation, list the repair callback before it."
)


class RunConditions(NamedTuple):
    """How a round differs from the validation that captured its samples, and where it reports progress."""

    autocast: torch.dtype | None
    """The precision that validation ran in, if it is lower than the weights'."""
    weights_changed: bool
    """Whether the weights may have changed since the capture."""
    progress: Callable[[str], None]

    @property
    def scores_may_differ(self) -> bool:
        """Whether the captured scores may differ from those of the model that is repaired."""
        return self.weights_changed or self.autocast is not None


class Strategy(Protocol):
    """Decides what a round repairs, and how."""

    def can_use_head(self, config: RepairConfig) -> bool:
        """Whether the last layer, run on cached features, may stand for the model."""

    def repair(self, run: "RepairRun") -> RunResult:
        """Repair, call `run.measure`, and pass the fixes to `run.remember` if the repair is accepted."""


def run_repair(strategy: Strategy, run: "RepairRun") -> tuple[RunResult, Memory]:
    """Run a round, inside `exact_eval_mode`. The memory comes back unchanged unless a repair is accepted.

    A strategy may work on the head: the last layer alone, run on cached features. If that turns out to disagree with
    the whole model, the round starts again without it, in the time that is left.
    """
    start, result, captured, memory = time.monotonic(), None, run.captured, run.memory
    run.use_head = strategy.can_use_head(run.config)
    with suppress(Disagreement):
        result = strategy.repair(run)
    if result is None:
        run = replace(run, memory=memory, use_head=False, seconds_spent=time.monotonic() - start)
        result = strategy.repair(run)
    metrics = {"status": result.outcome, **run.metrics, "seconds": time.monotonic() - start}
    metrics = {name: float(value) for name, value in metrics.items()}
    failures = [sample for sample in captured.every_sample if sample.wrong]
    if run.conditions.weights_changed:
        failures = run.context.evaluator.failing(run.context.model, captured.every_sample)
    failures.sort(key=lambda sample: (sample.loader, sample.index))
    return replace(result, metrics=metrics, failures=tuple(failures), task=captured.task), run.memory


@dataclass(frozen=True, eq=False)
class RepairContext:
    """The models that a round works on, and their evaluator."""

    evaluator: SampleEvaluator
    original: nn.Module
    model: nn.Module
    """The original's `Head`, where that gives the same outputs from cached features, or else the original."""
    layers: tuple[str, ...] = ()
    """The layers that reach the output, the last one first."""
    parameters: tuple[str, ...] = ()
    """The parameters of the layers that the user chose, or else of the last layer."""


class RepairSplit(NamedTuple):
    """The samples that a repair is fitted to, sorted by how the model under repair fares on them."""

    failures: list[Sample]
    marginal: list[Sample]
    """The samples that fail only under autocast."""
    reference: list[Sample]


@dataclass(eq=False)
class RepairRun:
    """The inputs of a round, the steps that every strategy shares, and the metrics that they gather."""

    working_copy: Callable[[], nn.Module]
    """Makes a model that gives the captured scores on the captured inputs."""
    captured: Captured
    memory: Memory
    config: RepairConfig
    hooks: Hooks
    conditions: RunConditions
    use_head: bool = False
    seconds_spent: float = 0.0
    """The time that an abandoned attempt on the head took."""

    def __post_init__(self) -> None:
        captured = self.captured
        self.metrics: dict[str, float] = {
            "failures": captured.count("wrong"),
            "left_out": captured.count("wrong") - sum(sample.wrong for sample in captured.samples("failures")),
            "left_out_others": sum(captured.left_out(name) for name in captured.buffers if name != "failures"),
        }
        if captured.count("non_finite"):
            self.metrics["non_finite"] = captured.count("non_finite")
        self._used_keys = set(self.memory.used_keys)
        """The samples that any repair was fitted to or selected on, which therefore cannot measure one."""

    @property
    def time_limit(self) -> float | None:
        """The seconds that this attempt may take."""
        return None if self.config.time_limit is None else max(0.0, self.config.time_limit - self.seconds_spent)

    @property
    def applied_fixes(self) -> tuple[Sample, ...]:
        """The earlier fixes, if they were written into the live weights. Otherwise the memory holds their patch."""
        return self.memory.fixes if self.memory.patch is None else ()

    @cached_property
    def context(self) -> RepairContext:
        """The working copy, once it is shown to give the scores that validation saw, and what a repair needs of it."""
        original, captured, config = self.working_copy(), self.captured, self.config
        task, is_current = captured.task or Task(), not self.conditions.scores_may_differ
        if captured.example is None:
            return RepairContext(SampleEvaluator(task, self.hooks, captured.batch_size), original, original)
        inputs, labels, scores = captured.example
        if is_current and not agree(output_of(call(original, to_model(original, inputs)), len(scores)), scores, _RTOL):
            raise RepairError(_NOT_REPRODUCED)

        layer = None if config.layer == "auto" else config.layer
        job = Job(original, [Points(inputs, task.requirement(labels, self.hooks))], layer, Options(), Deadline())
        if job.user_properties[0].runner.output_activation == "softmax":
            task = replace(task, activation=task.activation or "softmax")
        head = None
        if self.use_head and config.layer != "auto" and not job.layer.several and job.is_affine:
            head = Head.of(original, job.layer.name, inputs, config.max_bytes // max(1, len(captured.every_sample)))
        cache = None if head is None else FeatureCache(original, head)
        has_features = is_current and captured.head == job.layer.name
        evaluator = SampleEvaluator(task, self.hooks, captured.batch_size, cache, has_features)
        return RepairContext(evaluator, original, head or original, tuple(job.candidates), job.layer.parameters)

    @cached_property
    def split(self) -> RepairSplit:
        """The repair split. It is evaluated again, as the weights or the precision may differ from validation's."""
        captured, evaluator, model = self.captured, self.context.evaluator, self.context.model
        caught, passing = captured.samples("failures"), captured.samples("passing")
        if not self.conditions.scores_may_differ:
            self._check_scores(caught)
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
        return RepairSplit(pool.samples, marginal, reference if self.config.reference is True else [])

    def start_repair(self, fitted: Iterable[Sample], earlier: Memory) -> list[Sample]:
        """Note which samples the repair is fitted to, and return the selection split without them."""
        keys = {sample.key for sample in chain(fitted, earlier.fixes)}
        selection = self.unseen(self.captured.samples("selection"), keys)
        self._used_keys = set(earlier.used_keys) | keys | {sample.key for sample in selection}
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
        clean data. Unless the user gave the loaders roles, "similar" and "drawdown" are the same split.
        """
        similar = "drawdown" if self.captured.split.has_one_held_out_split else "similar"
        # With other weights, a sample that passed in validation may be a failure now.
        evaluates_again = self.conditions.scores_may_differ and not self.captured.left_out(similar)
        failures = similar if evaluates_again else "generalization"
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
        self.metrics.pop("generalization_gain", None)  # On failures alone, accuracy could only rise.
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
        batches, example = [inputs_of(prop) for prop in self.config.spec], self.captured.example
        like = batches[0] if batches else example[0] if example else ()
        given = {"kept": self.config.keep, "reference": self.config.reference}
        streams = [unlabelled(data, like, name) for name, data in given.items() if not isinstance(data, bool | None)]
        return {key for batch in chain(batches, *streams) for key in content_keys(batch).tolist()}

    def _check_scores(self, samples: list[Sample]) -> None:
        """Raise unless the model under repair gives these samples the scores that validation got."""
        evaluator, model = self.context.evaluator, self.context.model
        if evaluator.task.has_positions:  # For these, the evaluator keeps predictions and no scores.
            return
        for group in group_by_shape(sample for sample in samples if sample.scores is not None):
            ours = torch.stack([result.output for result in evaluator.results(model, group)])
            if not agree(ours, torch.cat([cast(Tensor, sample.scores) for sample in group]), _RTOL):
                raise Disagreement if isinstance(model, Head) else RepairError(_NOT_REPRODUCED)

    def _confirmed(self, head: nn.Module, whole: nn.Module) -> nn.Module:
        """The model to count fixes on. Raises `Disagreement` unless the whole model confirms the head's fixes."""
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
