"""Repairs a quantised ONNX file: solve on the dequantised last layer, round to its grid, and check in onnxruntime.

Rounding can undo a fix, so the margins of the cases that miss are raised, and the three steps are repeated.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ...core.distillation.divergence import PREVIOUS_WEIGHT
from ...core.repair import repair
from ...core.result import Result, Status
from ...deadline import Deadline, Progress
from ...errors import OutOfTime, RepairError
from ...models.copying import exact_eval_mode, isolated_eval_mode, working_copy
from ...models.runner import Runner
from ...spec.batches import Batch
from ...spec.constraints import Ranking
from ...spec.points import Points
from ...spec.properties import Property, inputs_of, is_region, tightened
from ...spec.requirements import DEFAULT_MARGIN, Bounds
from ...verification.evaluator import Evaluator
from ..models.model_file import ModelFile
from ..onnx.file import OnnxFile
from .head import DequantizedHead, FeatureReader, rounded

_ROUNDS, _PASSING_ROUNDS = 16, 4  # the most in all, and the most in which only margins are missed
_BATCH_DEVIATIONS = 3.0  # A case's mean slack over batchings must be this many times the deviation between batchings.
_SAME_MODEL = 0.3  # A baseline whose logits differ by less than this fraction of their spread is the float original.
_RIDGES = np.logspace(-6, 1, 15)  # the penalties that leave-one-out chooses from, as fractions of the mean eigenvalue


def repair_quantized(
    file: ModelFile,
    spec: Sequence[Property],
    *,
    reference: Batch | None = None,
    baseline: ModelFile | None = None,
    smallest_wins: bool = False,
    distill: bool = True,
    time_limit: float | None = None,
    progress: Progress = True,
) -> tuple[Result, OnnxFile | None]:
    """Edit the integers of a file's last layer, until onnxruntime gives what `spec` asks, alone and in batches.

    With a `baseline`, the layer is first fitted to that model's logits on the `reference` inputs.

    Returns:
        A result with no model and no patch, and the repaired file, in memory, if there is one.
    """
    if not isinstance(file, OnnxFile) or file.quantized_layer is None or any(map(is_region, spec)):
        raise RepairError(
            f"Only the last layer of a quantised file can be repaired, and only on points, which rules out "
            f"{file.name}. Give points sampled from any regions, or repair the floating-point model."
        )
    if reference is None and not spec:
        raise RepairError(f"Moving {file.name} toward its baseline needs ordinary inputs. Give ordinary=FILE.")
    deadline = Deadline(time_limit, progress)
    try:
        with isolated_eval_mode():
            job = _QuantizedRepair(file, spec, reference, smallest_wins, deadline)
            note = "" if baseline is None or reference is None else job.fit(baseline, reference)
            result, repaired = job.run(distill and reference is not None)
    except OutOfTime:
        message = f"The time limit of {time_limit:g} s passed. Raise it, or give fewer reference inputs."
        result, repaired, note = Result(status=Status.UNKNOWN, message=message, timed_out=True), None, ""
    finally:
        deadline.close()
    facts = {"layer": file.quantized_layer.names[0], "norm": "l2", "precision": "int8", "timings": deadline.timings()}
    return replace(result, message=f"{result.message} {note}".strip(), **facts), repaired  # type: ignore[arg-type]


class _QuantizedRepair:
    """One repair. `cases` are the properties of `spec`, with the last layer's inputs in place of the model's."""

    def __init__(
        self, file: OnnxFile, spec: Sequence[Property], reference: Batch | None, smallest_wins: bool, deadline: Deadline
    ) -> None:
        assert file.quantized_layer is not None
        self.file, self.layer, self.spec, self.deadline = file, file.quantized_layer, spec, deadline
        self.sign = -1 if smallest_wins else 1
        self.on_logits = all(prop.requirement.on_scores for prop in spec)
        activation = None if self.on_logits else file.activation
        self.head = DequantizedHead(self.layer, negated=smallest_wins, activation=activation)
        deadline.say("running the layers before the last")
        read = FeatureReader(file, self.layer)
        self.reference = None if reference is None else read(reference)
        self.cases = [Points(read(inputs_of(prop), in_batches=True), prop.requirement) for prop in spec]
        sets = [torch.cat([prop.inputs for prop in self.cases])] if spec else []
        rows = [self.head.rows(features) for features in sets + ([] if self.reference is None else [self.reference])]
        self.moments = torch.stack([each.T @ each / len(each) for each in rows]).sum(0)
        self.start = file  # the file before any case is repaired

    def fit(self, baseline: ModelFile, inputs: Batch) -> str:
        """Move the head toward the baseline's logits, by ridge regression. Returns a sentence on what was done."""
        from sklearn.linear_model import RidgeCV  # This import takes a second.

        assert self.reference is not None
        self.deadline.say(f"running {baseline.name}")
        own = DequantizedHead(self.layer, negated=False, activation=None)(self.reference).double()
        wanted = _logits(baseline, inputs).double()
        if wanted.shape != own.shape:
            raise RepairError(f"{baseline.name} and {self.file.name} have different outputs. Check baseline=.")
        if {baseline.activation, self.file.activation} & {"softmax", "log_softmax"}:  # They lose the mean logit.
            wanted = wanted + (own - wanted).median(1, keepdim=True).values
        residuals = (wanted - own).where(wanted > wanted.amax(1, keepdim=True) - 80, 0.0).nan_to_num(0.0, 0.0, 0.0)
        is_same = bool(residuals.norm() < _SAME_MODEL * (own - own.mean(0)).norm())
        residuals *= (1.0 if is_same else PREVIOUS_WEIGHT) / torch.from_numpy(self.layer.gain)
        rows, start = self.head.rows(self.reference).numpy(), self.head.matrix()
        ridge = RidgeCV(_RIDGES * (rows**2).sum(0).mean() + 1e-30, fit_intercept=False).fit(rows, residuals.numpy())
        self.head.load(start + torch.from_numpy(ridge.coef_))
        fitted = self._written()
        before, after = (self._flips(wanted, _logits(each, inputs)) for each in (self.file, fitted))
        if after > before:
            self.head.load(start)
            return f"Fitting the last layer to {baseline.name} added flips on the reference inputs, so it was not kept."
        self.start = fitted
        how = "fitted to" if is_same else "moved halfway to the logits of another model,"
        return f"The layer was {how} {baseline.name}."

    def _flips(self, wanted: Tensor, logits: Tensor) -> int:
        """How many top classes or signs differ. It is 0 for a regression, whose fit can only lower its error."""
        if not self.on_logits or self.file.task == "regression":
            return 0
        axis = None if self.file.activation == "sigmoid" else 1
        first, second = (Evaluator().predictions(self.sign * each, axis) for each in (wanted, logits))
        return int((first != second).sum())

    def run(self, distill: bool) -> tuple[Result, OnnxFile | None]:
        """Raise margins until every case has its own in the file. Failing that, it is enough that all are right."""
        is_label = torch.tensor([prop.requirement.on_scores for prop in self.spec for _ in range(len(prop))]).bool()
        raised, step = self.layer.step * is_label.double(), self.layer.step
        file, result = self.start, None
        passing: list[tuple[float, int, OnnxFile]] = []
        for done in range(_ROUNDS + 1):
            right, shortfall, noise = self._check(file)
            missing = ~right | (shortfall > 0)
            passing += [(float(shortfall.clamp(min=0).sum()), done, file)] if right.all() else []
            is_late = len(passing) == _PASSING_ROUNDS or (passing and self.deadline.remaining <= 0)
            if not missing.any() or done == _ROUNDS or is_late:
                break
            self.deadline.say(f"editing the quantised layer, round {done + 1}")
            if done:
                least = max(step / 2, DEFAULT_MARGIN) * (is_label & ~right).double()  # A tie shows no shortfall.
                raised += missing * (1.5 * shortfall).clamp(least, 1 + 2 * raised + 4 * step)
            raised = raised.maximum((_BATCH_DEVIATIONS + 1) * noise * is_label)
            if (result := self._solve(raised, distill and not done)).model is None:
                break
            file = self._written()
        if passing:
            _, done, file = min(passing)
            edited = f"The integers of '{self.layer.names[0]}' were edited. The file keeps its operators and size."
            message = "No weight had to change." if file is self.file else edited
            return Result(status=Status.FEASIBLE, message=message, counts={"deploy_rounds": done}), file
        assert result is not None
        if result.timed_out:
            raise OutOfTime
        why = "higher margins did not help" if result.model else "no last layer fits them with slack for its rounding"
        if step and not is_label.all():
            why += f" (its outputs go from {self.layer.low.min():.4g} to {self.layer.high.max():.4g}, by {step:.3g})"
        message = (
            f"{int((~right).sum())} of {len(right)} cases fail in the quantised file, and {why}. Check their labels, "
            "or repair more layers of the floating-point model, with your quantisation as deploy=."
        )
        conflicts = [index for index in result.conflicts if index < len(right)] or (~right).nonzero()[:, 0].tolist()
        return Result(status=Status.UNKNOWN, message=message, conflicts=tuple(conflicts)), None

    def _written(self) -> OnnxFile:
        """The file with the head's present weights, rounded to its grid."""
        layer, matrix = rounded(self.layer, self.head.matrix(), self.moments)
        return self.file.with_proto(layer.with_matrix(matrix.numpy()))

    def _check(self, file: OnnxFile) -> tuple[Tensor, Tensor, float]:
        """Which cases are right in every run, how far each is from its margin, and the deviation between batchings."""
        rights, shortfalls, noise = [torch.ones(0, dtype=torch.bool)], [torch.zeros(0, dtype=torch.float64)], 0.0
        evaluator = Evaluator(file.activation if self.sign > 0 else None)
        for prop in self.spec:
            runs = [file.run(inputs_of(prop)), *file.batched_runs(inputs_of(prop))]
            found = [evaluator.evaluate(prop.requirement, self.sign * outputs) for outputs in runs]
            violation = torch.stack([each.violation.amax(1) for each in found]).clamp(-1e3, 1e3)
            deviation = float(violation.var(0).mean().sqrt()) if len(runs) > 1 else 0.0
            holds = torch.stack([each.holds.all(1) for each in found]).all(0)
            rights.append(torch.stack([each.right.all(1) for each in found]).all(0))
            shortfalls.append((violation.amax(0) * ~holds).maximum(violation.mean(0) + _BATCH_DEVIATIONS * deviation))
            noise = max(noise, deviation)
        return torch.cat(rights), torch.cat(shortfalls), noise

    def _solve(self, raised: Tensor, distill: bool) -> Result:
        """Repair the head, from where it is, for margins that are higher by `raised`."""
        cases = list(map(tightened, self.cases, raised.split([len(prop) for prop in self.cases])))
        start, options = self.head.matrix(), {"reference": self.reference, "plain": True, "progress": self.deadline.say}

        def solve(spec: list[Property], **more: bool) -> Result:
            left = None if math.isinf(self.deadline.remaining) else max(1e-3, self.deadline.remaining * 0.6)
            result = repair(self.head, spec, "linear", norm="l2", time_limit=left, **options, **more)  # type: ignore[arg-type]
            if result.model is not None:
                self.head.load_state_dict(result.model.state_dict())
            return result

        distilled = solve(cases, distill=True) if distill else None
        if distilled and distilled.model is not None and self.layer.pooled_range is None:
            outputs, change = self.head.linear.out_features, self.head.matrix() - start
            if outputs > 1 and all(prop.requirement.bind(len(prop), (outputs,)).ranks_classes for prop in cases):
                self.head.load(start + change - change.mean(0))  # A shift of all logits only makes them saturate.
        result = solve([*cases, *filter(None, map(self._unsaturated, cases))])
        return distilled if distilled and result.timed_out else result

    def _unsaturated(self, prop: Property) -> Points | None:
        """Bounds that keep a label's margin when the logits are clipped to the range of their quantisation."""
        logits = self.head(features := inputs_of(prop)).double()
        ranking = prop.requirement.bind(len(prop), logits.shape[1:])
        if not (self.on_logits and isinstance(ranking, Ranking) and ranking.margin is not None):
            return None
        low, high = (self.sign * torch.from_numpy(end) for end in (self.layer.low, self.layer.high)[:: self.sign])
        if low.isinf().all() and high.isinf().all():
            return None
        best = logits.masked_fill(~ranking.winners, -math.inf).argmax(1, keepdim=True)
        lower = torch.where(best == torch.arange(logits.shape[1]), low.max() + ranking.margin, -math.inf)
        upper = torch.where(ranking.competitors, high.expand(logits.shape[1])[best] - ranking.margin, math.inf)
        return Points(features, Bounds(lower, upper))


def _logits(model: ModelFile, inputs: Batch) -> Tensor:
    if model.has_runtime:
        return Evaluator(model.activation).scores(model.run(inputs))
    with exact_eval_mode():
        return Runner(working_copy(model.module(inputs)), inputs).outputs(inputs, scores=True).cpu()
