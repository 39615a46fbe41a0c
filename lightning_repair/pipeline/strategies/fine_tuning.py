"""`ModelRepair`'s strategy: fine-tune on the validation data, and keep the result only if it is measurably better.

Whatever must hold, namely a suite's cases and earlier fixes, is then enforced by the suite's exact repair.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor, nn

from ...core.patch import Patch, fingerprint, with_change
from ...core.result import Result, Status
from ...deadline import PHASES, Deadline
from ...decoupling.layers import ALL, layer_of, layers
from ...errors import OutOfTime
from ...models.calling import first_float
from ...models.copying import private_copy
from ...spec.properties import for_model
from ...suite.repair import repair_suite
from ...suite.suite import Suite
from ..buffers import Sample
from ..config import RepairConfig
from ..feature_cache import Head
from ..outcome import Measured, Memory, Outcome, RunResult, indices_of, listed_samples
from ..run import RepairRun
from . import summary
from .acceptance import CandidateTest, veto
from .candidates import descend
from .minibatches import Student

FINE_TUNING_OPTIONS: dict[str, Any] = {"uses_module_loss": True, "norm": "l2", "plain": True, "holdout": 0.2}
FINE_TUNING_OPTIONS |= {"max_failures": 20_000, "max_samples": 20_000}
"""The fields of a `RepairConfig` for this strategy."""

_BATCH_SIZE, _BATCH_LABELS = 64, 2048  # With a label for each position, a batch has about that many labels.
_FRACTIONS = (1.0, 0.5, 0.25)  # Each of these fractions of a stage's change is a candidate.
_PATIENCE, _LEAST_GAIN, _LEAST_FALL = 3, 0.001, 0.01
"""The descent ends after that many stages that neither add this gain nor cut the loss by this fraction."""

_LARGE = 5_000_000  # In a model with more weights than this, only the last layers are fine-tuned by default.
_LAST_LAYERS = 0.25  # That is the head, or else this fraction of the layers.
_ALLOWED_RISE = 0.1  # To agree with the previous model, a loss may rise by this fraction.
_ADVICE = "Compare it with the original on your test set before you use it."

Deltas = dict[str, Tensor]


def failing_cases(model: nn.Module, suite: Suite) -> list[str]:
    """The ids of the cases that are not proved to pass."""
    return [case.id for case in suite.check(model).results if not case.passed]


@dataclass(frozen=True)
class FineTuning:
    """Searches for a gain, distils towards `previous`, and then enforces the `suite` and the earlier fixes."""

    suite: Suite | None = None
    previous: nn.Module | None = None
    """The model in service. It gives its scores as the working copy does."""

    def can_use_head(self, config: RepairConfig) -> bool:
        return True

    def repair(self, run: RepairRun) -> RunResult:
        context, split, metrics = run.context, run.split, run.metrics
        fitted = run.unseen(_uniform_sample(run))
        earlier = run.memory if run.applied_fixes else Memory()
        selection = run.start_repair([*fitted, *split.failures], earlier)
        metrics |= {"earlier_fixes": len(context.evaluator.elements(earlier.fixes))} if earlier.fixes else {}
        if self.suite is not None:
            metrics["failing_cases"] = len(failing_cases(context.original, self.suite))
        deadline = Deadline(run.time_limit, run.conditions.progress)

        search, limit = _CandidateSearch(deadline), run.time_limit or 0.0
        has_more_steps = self.suite is not None or self.previous is not None or earlier.fixes
        if selection and split.failures and fitted:
            with deadline.reserving(limit / 2 if has_more_steps else 0.0):
                search.run(run, [*fitted, *earlier.fixes], selection)
        start, notes = search.deltas, list[str]()
        if self.previous is not None and fitted:
            with deadline.reserving(limit / 4 if self.suite is not None else 0.0):
                step = _distilled(run, start, [], fitted, deadline, previous=self.previous)
            if isinstance(step, Result):
                notes = [step.message]
            else:
                start, notes = _shortened(run, start, step, selection)
        deltas = self._enforce(run, start, fitted, deadline)
        if isinstance(deltas, Result) and start:  # The suite may be easier to pass from the original weights.
            deltas = self._enforce(run, {}, fitted, deadline)
        if isinstance(deltas, Result):
            return self._suite_failed(run, deltas)
        if search.timed_out and not search.stages and not deltas:
            message = f"No repair was found within time_limit={run.config.time_limit:g}. Raise it."
            return RunResult(Outcome.GAVE_UP, message, Result(status=Status.UNKNOWN, message=message, timed_out=True))

        result, solved = _result(run, deltas, deadline)
        assert result.model is not None
        if self.suite is not None:
            if deltas and failing_cases(result.model, self.suite):
                cause = f"Rounding to {result.precision} undid the repair. Use a higher precision."
                return self._suite_failed(run, Result(status=Status.UNKNOWN, message=cause))
            metrics["unfixed_cases"] = 0
        broken = context.evaluator.failing(result.model, earlier.fixes)
        sets = run.measure(result, solved)
        left = context.evaluator.failing(solved, split.failures)
        left.sort(key=lambda sample: float(context.evaluator.results(context.model, [sample])[0].margins.min()))
        metrics["dropped"] = len(left) + len(broken)

        warnings = [*notes, *run.harms(result, sets, _ADVICE)]
        if broken:
            warnings.append(f"{len(broken)} earlier fixes could not be kept, and now fail: {listed_samples(broken)}.")
        lines = summary.proved(run, result, self.suite, len(earlier.fixes) - len(broken))
        claim = " ".join(lines)
        if deltas:
            outcome, lines = Outcome.REPAIRED, [f"Proved: {claim}"]
            fixes = [fix for fix in (*earlier.fixes, *_fixes(run, solved, sets)) if fix not in broken]
            run.remember({fix.label_key: fix for fix in fixes}.values(), result.patch)
        else:
            outcome = Outcome.REJECTED if metrics["failures"] else Outcome.NO_FAILURES
            lines = [summary.nothing_to_gain(run, len(selection), search.veto, search.timed_out), *lines]
        measured, harms = summary.measured(run, solved, sets.get("drawdown"), self.previous)
        doubtful = summary.doubtful(run, solved, [*fitted, *selection, *run.held_out["drawdown"]])
        lines += [*measured, *summary.remarks(run, doubtful, search.timed_out, changed=bool(deltas))]
        message, dropped = "\n".join(lines), indices_of(broken + left)
        result = replace(result, message=lines[0])
        return RunResult(outcome, message, result, {}, dropped, sets, (*warnings, *harms), claim, indices_of(doubtful))

    def _enforce(self, run: RepairRun, start: Deltas, fitted: list[Sample], deadline: Deadline) -> Deltas | Result:
        """Extend a change until the suite and the earlier fixes hold, or return the result that says why it cannot."""
        if self.suite is None and not run.applied_fixes:
            return start
        evaluator, tuned = run.context.evaluator, with_change(private_copy(run.context.original), start, plain=True)
        suite_fails = self.suite is not None and bool(failing_cases(tuned, self.suite))
        if not suite_fails and not evaluator.failing(tuned, run.applied_fixes):
            return start
        cases, ids = (None, ()) if self.suite is None else (for_model(self.suite, tuned), self.suite.ids)
        if fixes := evaluator.points(tuned, run.applied_fixes)[1]:
            names = [*ids, *(f"earlier fix {number + 1}" for number in range(len(run.applied_fixes)))]
            step = _distilled(run, start, fixes if cases is None else [cases, *fixes], fitted, deadline, ids=names)
            if not isinstance(step, Result):
                return step
        # The earlier fixes are dropped if they must be, and are named afterwards.
        return _distilled(run, start, cases, fitted, deadline, ids=ids) if suite_fails else start

    def _suite_failed(self, run: RepairRun, result: Result) -> RunResult:
        assert self.suite is not None
        failing = failing_cases(run.context.original, self.suite)
        run.metrics["unfixed_cases"] = len(failing)
        message = f"The suite was NOT repaired, so there is no repaired model. {summary.cases_failing(failing)} "
        outcome = Outcome.INFEASIBLE if result.status is Status.INFEASIBLE else Outcome.GAVE_UP
        return RunResult(outcome, message + result.message, result)


@dataclass
class _CandidateSearch:
    """Finds the accepted candidate with the largest gain. If there is none, `deltas` stays empty."""

    deadline: Deadline
    deltas: Deltas = field(default_factory=dict)
    gain: float = 0.0
    veto: str | None = None
    """What ruled out a candidate that did show a gain."""
    stages: int = 0
    timed_out: bool = False

    def run(self, run: RepairRun, fitted: list[Sample], selection: list[Sample]) -> None:
        try:
            for model, names in _choices_of_layers(run):
                self._descend(run, Student(run, model), names, fitted, selection)
        except OutOfTime:
            self.timed_out = True

    def _descend(
        self, run: RepairRun, student: Student, names: list[str], fitted: list[Sample], selection: list[Sample]
    ) -> None:
        has_positions = student.task.has_positions
        size = min(_BATCH_SIZE, max(2, _BATCH_LABELS // fitted[0].label.numel())) if has_positions else _BATCH_SIZE
        # Gradients need more memory than validation did, so only a small model may get larger batches than it had.
        size = min(size, run.captured.batch_size) if has_positions or _is_large(student.model) else size
        before = student.score(batches := student.for_scoring(selection))
        best_gain, least_loss, idle = 0.0, sum(before.mean_losses.values()), 0
        for change in descend(student, names, student.minibatches(fitted, size), self.deadline):
            idle, self.stages = idle + 1, self.stages + 1
            for fraction in _FRACTIONS:
                student.use_change(deltas := {name: fraction * delta for name, delta in change.items()})
                after = student.score(batches)
                found, loss = CandidateTest.of(before, after), sum(after.mean_losses.values())
                if found.is_accepted and found.gain > self.gain:
                    self.deltas, self.gain = {name: delta for name, delta in deltas.items() if delta.any()}, found.gain
                elif found.is_significant:
                    self.veto = found.veto
                has_improved = found.gain > best_gain + _LEAST_GAIN or loss < least_loss - _LEAST_FALL * abs(least_loss)
                if has_improved and fraction == 1:
                    best_gain, least_loss, idle = max(best_gain, found.gain), min(least_loss, loss), 0
            if idle == _PATIENCE:
                return


def _distilled(
    run: RepairRun, start: Deltas, spec: Any, fitted: list[Sample], deadline: Deadline, **options: Any
) -> Deltas | Result:
    """Go on from a change with `repair_suite`. Returns the whole change, or the result that has no model."""
    original, config = run.context.original, run.config
    tuned = with_change(private_copy(original), start, plain=True)
    data = run.context.evaluator.points(tuned, fitted)[1] or None
    options["time_limit"] = None if config.time_limit is None else max(deadline.remaining, 0.0)
    result = repair_suite(tuned, spec, data, layer=config.layer, progress=run.conditions.progress, **options)
    if result.model is None or result.patch is None:
        return result
    changed = start.keys() | {name for name, delta in result.patch.deltas.items() if delta.any()}
    return {name: result.model.get_parameter(name) - original.get_parameter(name) for name in sorted(changed)}


def _shortened(run: RepairRun, start: Deltas, end: Deltas, selection: list[Sample]) -> tuple[Deltas, list[str]]:
    """The longest step from one change towards another that no veto rejects, or else a warning."""
    if not selection:
        return end, []
    student, worse = Student(run, run.context.original), None
    before = student.score(batches := student.for_scoring(selection))
    for fraction in _FRACTIONS:
        deltas = {name: fraction * delta + (1 - fraction) * start.get(name, 0.0) for name, delta in end.items()}
        student.use_change(deltas)
        if (worse := veto(before, student.score(batches), allowed_rise=_ALLOWED_RISE)) is None:
            return deltas, []
    return start, [f"Negative flips against previous= were not reduced, since that worsened {worse}."]


def _uniform_sample(run: RepairRun) -> list[Sample]:
    """The repair split, cut at the same hash for failing and passing samples, so that their proportion is kept."""
    captured = run.captured
    ceiling = min(captured.buffers[name].ceiling for name in ("failures", "passing"))
    samples = [each for each in captured.samples("failures") + captured.samples("passing") if each.order < ceiling]
    return samples + captured.samples("reference")


def _is_large(model: nn.Module) -> bool:
    return sum(layers(model).values()) > _LARGE


def _choices_of_layers(run: RepairRun) -> list[tuple[nn.Module, list[str]]]:
    """What to fine-tune, in turn: the head or the whole model, and the names of its parameters that may change."""
    context, original = run.context, run.context.original
    if run.config.layer is not None:
        return [(context.model, list(context.parameters))]
    weights = {name: weight for name, weight in original.named_parameters() if weight.is_floating_point()}
    every = {name: layer_of(original, name) for name in weights}
    trainable = {name: layer for name, layer in every.items() if weights[name].requires_grad}
    if set(trainable.values()).isdisjoint(context.layers):
        trainable = every
    order = [layer for layer in context.layers if layer in trainable.values()]
    choices: list[tuple[nn.Module, list[str]]] = []
    if isinstance(context.model, Head) and context.model.layer_name == order[0]:
        choices.append((context.model, [name for name, layer in trainable.items() if layer == order[0]]))
    if _is_large(original) or len(order) == 1:
        last = order[: max(2, round(_LAST_LAYERS * len(order)))]
        return choices or [(original, [name for name, layer in trainable.items() if layer in last])]
    return [*choices, (original, list(trainable))]


def _result(run: RepairRun, deltas: Mapping[str, Tensor], deadline: Deadline) -> tuple[Result, nn.Module]:
    """The result for a change, which may be empty, and the cheapest model that gives the repaired outputs."""
    context, original = run.context, run.context.original
    last = context.parameters or [name for name, _ in original.named_parameters()][-1:]
    given = deltas or {name: torch.zeros_like(original.get_parameter(name)) for name in last}
    given = {name: delta.detach().to(original.get_parameter(name)) for name, delta in given.items()}
    changed = list(dict.fromkeys(layer_of(original, name) for name in given))
    layer = ALL if len(changed) > 1 and set(changed) >= set(context.layers) else ", ".join(changed)
    size = sum(float(delta.float().square().sum()) for delta in given.values()) ** 0.5
    precision = str(first_float(original).dtype).removeprefix("torch.")
    values: dict[str, Any] = {"norm": "l2", "objective": size, "lower_bound": 0.0, "precision": precision}
    proof = {"status": Status.FEASIBLE.name, **values}
    patch = Patch(deltas=given, is_plain=True, layer=layer, fingerprint=fingerprint(original), proof=proof)
    solved = whole = with_change(private_copy(original), given, plain=True)
    if not deltas:
        solved = context.model
    elif isinstance(context.model, Head) and changed == [context.model.layer_name]:
        solved = with_change(private_copy(context.model), given, plain=True)
    timings = deadline.timings()
    run.metrics |= {f"seconds_{phase}": timings[phase] for phase in PHASES if phase != "other"}
    values |= {"layer": layer, "model": whole, "patch": patch, "timings": timings}
    return Result(status=Status.FEASIBLE, message="", **values), solved


def _fixes(run: RepairRun, repaired: nn.Module, sets: Mapping[str, Measured]) -> Sequence[Sample]:
    """The failures that are now fixed. A sample with positions keeps only the labels of its fixed positions."""
    evaluator, samples = run.context.evaluator, sets["repair"].samples if "repair" in sets else ()
    pairs = zip(evaluator.results(run.context.model, samples), evaluator.results(repaired, samples), strict=True)
    fixed = {sample: old.failed & ~new.failed for sample, (old, new) in zip(samples, pairs, strict=True)}
    return [
        replace(sample, label=evaluator.task.only(sample.label, mask)) if evaluator.task.has_positions else sample
        for sample, mask in fixed.items()
        if mask.any()
    ]
