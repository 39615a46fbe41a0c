"""`distill=True`: make several repairs, and return the one that changes least on held-out reference inputs.

The candidates are the exact repair, and descents at several learning rates that are each finished by an exact repair.
Every candidate has passed the check on the real model, so the descent has no part in the guarantee.
"""

import math
import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, suppress
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor, nn

from ...decoupling.kfac import Reference
from ...errors import OutOfTime, RepairError
from ...evaluation.data import CleanBatch, clean_batches
from ...evaluation.metrics import Metrics, Share, Tally
from ...language.perplexity import sampled
from ...models.calling import first_float
from ...models.copying import working_copy
from ...samples import Samples
from ...spec.batches import tensors
from ...spec.completions import padded
from ...verification.evaluator import Evaluator
from ...verification.properties import Runners
from ..duplicates import contradicting_points
from ..job import Job
from ..result import Result, Status
from .activations import module_flops
from .divergence import logit_margins, with_previous
from .lagrangian import AugmentedLagrangian, outputs_of
from .reference import Readout, ReferenceBatch, split_reference
from .synthetic import NO_DATA, synthetic_inputs

# These were tuned on the letter and Adult tasks of `experiments`, by their negative flips.
_RATE, _RATE_FACTORS, _RATE_TRIES = 0.03, (3.0, 0.2), 3  # the first learning rate, and how others are searched for
_STEPS, _FEWEST_STEPS, _LONGER = 300, 60, 5  # of one descent, and the factor for a last, longer one
_GOOD_ENOUGH = 0.01  # The search ends once no more than this fraction of the held-out predictions changes.
_TEMPERATURE = 0.5  # as a fraction of the median logit margin
_SHARPER = 4  # Candidates are compared at a temperature that is lower by this factor.
_FISHER_INPUTS = 2000  # how many reference inputs weigh the exact steps

# The work is sized in floating-point operations, so that a result does not depend on the machine's load.
_PASS_FLOPS, _DESCENT_FLOPS = 4e12, 3e12  # for one pass over the reference inputs, and for one descent, on a CPU
_ACCELERATOR = 30  # the factor on both for any other device
_PASS_FLOPS_A_SECOND = 2e9  # With a time limit, a pass gets this many for each second of it.
_OWN_TEXTS = 64  # how many texts a language model writes as its own reference


@dataclass(frozen=True)
class _Candidate:
    result: Result
    cost: float = math.inf
    """A smooth measure of the distance from the teacher on the held-out inputs."""
    changed: float = math.inf
    """The fraction of held-out predictions that differ from the teacher's; for regression, the relative change."""


class Distiller:
    """Reads the reference inputs once, and then repairs any job on the same model with the same kind of outputs.

    With `previous`, negative flips are counted against that model, and the teacher is a mixture of the two.
    """

    def __init__(self, job: Job, data: Any, exact: Callable[[Job], Result], previous: nn.Module | None = None) -> None:
        self._exact, self._readout, self._is_synthetic = exact, Readout(job.user_properties), data is None
        self._previous = None if previous is None else Runners(working_copy(previous))
        self._budget = 1 if first_float(job.runners.model).is_cpu else _ACCELERATOR
        job.deadline.say("reading the reference inputs")
        fit, held_out = self._read(job, data)
        generator = torch.Generator().manual_seed(0)
        self._fit = [self._readout.batch(clean, job.runners, generator) for clean in fit]
        self._held_out = [self._readout.batch(clean, job.runners, generator) for clean in held_out] or self._fit
        self._is_measured = bool(held_out) and data is not None
        fraction = _FISHER_INPUTS / sum(map(len, fit))
        self.reference = Reference([clean.take(slice(None, None, math.ceil(1 / fraction))) for clean in fit])
        self._real = torch.cat([batch.real.flatten() for batch in self._held_out])
        labels = [batch.labels for batch in self._held_out if batch.labels is not None]
        is_labelled = all(batch.labels is not None for batch in (*self._fit, *self._held_out))
        self._labels = torch.cat([self._elements(each) for each in labels]) if is_labelled else None
        self._before = self._teacher = own = self._logits(job.runners)
        if self._labels is not None and self._labels.max() >= own.shape[2]:
            raise RepairError(
                f"The reference data has the label {int(self._labels.max())}, but the model has {own.shape[2]} "
                "classes. Mend the labels, or pass the inputs alone."
            )
        rows = self._real.view(own.shape[:2]).any(1)
        self.median_margin, self._scale = self._scales(own[rows])
        if self._previous is not None:
            self._before = self._previous_logits(self._previous, own)
            self._ratio = float(self._scale / self._scales(self._before[rows])[1])
            assert self._labels is not None
            self._teacher = with_previous(own, self._ratio * self._before, self._labels, float(self._scale))

    def repair(self, job: Job, start: Result | None = None) -> Result:
        """The best candidate. From `start`, a repair for slightly lower margins, only an exact step is taken."""
        job.options = replace(job.options, reference=self.reference, plain=True)
        if (result := contradicting_points(job)) is not None:
            return result
        if (
            start is not None
            and start.patch is not None
            and start.patch.proof.get("distilled")
            and start.layer == job.layer.name
        ):
            return self._reported(job, self._candidate(job, job.restarted(start.patch.deltas)), 0)
        with _fraction_of_time(job, 0.6):
            best = self._candidate(job, job)
        is_settled = best.result.objective == 0 and self._previous is None
        if is_settled or best.result.status is Status.INFEASIBLE or (start is not None and start.model is not None):
            return self._reported(job, best, 0)
        tried = 0
        with suppress(OutOfTime):
            try:
                for candidate in self._descents(job, best):
                    best, tried = min(best, candidate, key=lambda each: each.cost), tried + 1
            except RuntimeError as error:  # such as an operator with no derivative, or a lack of memory
                warnings.warn(f"Distillation stopped, so the best repair so far is used: {error}", stacklevel=2)
        return self._reported(job, best, tried)

    def _descents(self, job: Job, exact: _Candidate) -> Iterator[_Candidate]:
        """A line search over the learning rate, and then a longer descent at the best one."""
        job.deadline.say("running the reference inputs")
        method = AugmentedLagrangian(job, self._readout, self._fit, self._scale, self._previous and self._rescaled)
        batch = method.batch_within(self._budget * _DESCENT_FLOPS / _STEPS)
        affordable = int(self._budget * _DESCENT_FLOPS / method.step_flops(batch))
        steps = max(_FEWEST_STEPS, min(_STEPS, affordable))

        def descend(rate: float, steps: int) -> _Candidate:
            job.deadline.check()
            deltas = method.run(rate, steps, batch, job.deadline.remaining / 2)
            return self._candidate(job, job.restarted(deltas))

        rate = _RATE
        yield (best := descend(rate, steps))
        if best.changed <= _GOOD_ENOUGH and (best.cost < exact.cost or not exact.changed):
            return
        for factor in _RATE_FACTORS if best.cost < exact.cost else _RATE_FACTORS[::-1]:
            for _ in range(_RATE_TRIES if affordable > _STEPS else 1):
                yield (other := descend(rate * factor, steps))
                if not other.cost < best.cost:
                    break
                best, rate = other, rate * factor
            if rate != _RATE or affordable <= _STEPS:
                break
        if _GOOD_ENOUGH < best.changed < math.inf and affordable > 2 * steps:
            yield descend(rate, min(_LONGER * steps, affordable))

    def _candidate(self, job: Job, start: Job) -> _Candidate:
        """Repair exactly from `start`, and measure the result on the held-out inputs."""
        result = self._exact(start)
        if result.model is None:
            return _Candidate(result)
        logits = self._logits(job.runners.with_model(working_copy(result.model)))
        result = replace(result, metrics=self._metrics(logits))
        new, old = (each.flatten(0, 1)[self._real] for each in (logits / self._scale, self._teacher / self._scale))
        if self._readout.is_regression:
            cost = float((new - old).nan_to_num(1e9, 1e9, 1e9).square().mean().sqrt())
            return _Candidate(result, cost, cost)
        changed = float((new.argmax(1) != old.argmax(1)).double().mean())
        distance = ((_SHARPER * new).softmax(1) - (_SHARPER * old).softmax(1)).abs().sum(1) / 2
        return _Candidate(result, changed + float(distance.nan_to_num(1.0).mean()), changed)

    def _metrics(self, logits: Tensor) -> Metrics:
        if not self._is_measured:
            return Metrics()
        if self._readout.is_regression:
            return Metrics(output_change=float((logits - self._before).double().square().nanmean().sqrt()))
        old, new = (Evaluator().predictions(each, -1) for each in (self._before, logits))
        real = self._real.view(old.shape)
        changed = Share(int(((old != new) & real).any(1).sum()), int(real.any(1).sum()))
        if self._labels is None:
            return Metrics(changed=changed)
        asked = real & (self._labels >= 0)
        before, after = (((each == self._labels) | ~asked).all(1)[asked.any(1)] for each in (old, new))
        counts = (int(each.sum()) for each in (before, after, before & ~after))
        return Metrics(changed=changed, drawdown_set=Tally(len(before), *counts))

    def _reported(self, job: Job, best: _Candidate, descents: int) -> Result:
        result = replace(best.result, counts=best.result.counts | {"descents": descents})
        if result.patch is None or result.metrics is None:
            return replace(result, timed_out=result.timed_out or job.deadline.remaining <= 0)
        message, metrics = result.message, result.metrics
        if descents and not result.patch.proof.get("distilled"):
            message += " Distillation found nothing better on the held-out inputs."
        against = "" if self._previous is None else ", against the previous model"
        if result.objective and metrics.changed is not None:
            flips = "" if metrics.regressions is None else f", and {metrics.regressions} were negative flips"
            message += f" Of the held-out predictions, {metrics.changed} changed{flips}{against}."
        if result.objective and self._is_synthetic:
            warnings.warn(
                f"{NO_DATA}, so the repair was kept gentle on synthetic inputs only. It may have changed many real "
                "predictions, and nothing has measured that. Pass a few hundred ordinary inputs; they need no labels.",
                stacklevel=2,
            )
        patch = replace(result.patch, proof=result.patch.proof | {"status": Status.FEASIBLE.name})
        return replace(result, status=Status.FEASIBLE, message=message, patch=patch)

    def _read(self, job: Job, data: Any) -> tuple[list[CleanBatch], list[CleanBatch]]:
        first, model = job.user_properties[0], job.runners.model
        if data is None and first.is_generated:
            start = first.part.tokenizer.bos_token_id
            start = first.part.prompt_tokens[0][0] if start is None else start
            data = CleanBatch(padded(sampled(model, start, _OWN_TEXTS, 0)))
        elif data is None:
            data = CleanBatch(synthetic_inputs(model, first.inputs))
        example = first.runner.samples(first.runner.example, (), scores=False)
        flops = sum(module_flops(model, example).values()) / sum(each[0].numel() for each in tensors(example.inputs))
        allowed = self._budget * min(_PASS_FLOPS, _PASS_FLOPS_A_SECOND * max(job.deadline.remaining, 1e-3))
        batches, generator = clean_batches(data, first, "reference"), torch.Generator().manual_seed(0)
        fit, held_out = split_reference(batches, job.user_properties, allowed / (flops or 1), generator, job.deadline)
        if not fit:
            raise RepairError("The reference data holds no inputs but the cases. Pass ordinary inputs, or None.")
        return fit, held_out

    def _elements(self, values: Tensor) -> Tensor:
        """One row for each prediction that is counted: an input's, or a position's."""
        is_whole = self._readout.is_regression or self._readout.is_multilabel
        return (
            values
            if is_whole and len({batch.real.shape[1] for batch in (*self._fit, *self._held_out)}) == 1
            else values.flatten(0, 1)[:, None]
        )

    def _logits(self, runners: Runners) -> Tensor:
        """A model's logits on the held-out inputs, as `(predictions, elements, classes)`."""
        found = [outputs_of(self._readout.samples(batch, runners)).cpu() for batch in self._held_out]
        return torch.cat([self._elements(each) for each in found])

    def _previous_logits(self, previous: Runners, own: Tensor) -> Tensor:
        if self._labels is None:
            raise RepairError(
                "previous= needs data with class labels, to tell where the previous model is right. Pass "
                "(inputs, labels), or a loader of such pairs."
            )
        if (logits := self._logits(previous)).shape != own.shape:
            raise RepairError(
                f"The previous model has {logits[0].numel()} scores for each prediction, and the new one has "
                f"{own[0].numel()}. Wrap the previous model so that it gives the same classes in the same order."
            )
        return logits

    def _rescaled(self, batch: ReferenceBatch) -> Samples:
        """The previous model's logits, brought to the size of the new one's."""
        assert self._previous is not None
        samples = self._readout.samples(batch, self._previous)
        return replace(samples, run=lambda parameters, inputs: self._ratio * samples.run(parameters, inputs))

    def _scales(self, logits: Tensor) -> tuple[float, Tensor]:
        """The median logit margin, and the scale by which outputs are divided before they are compared."""
        if self._readout.is_regression:
            spread = logits.nan_to_num(0.0, 0.0, 0.0).std(0, correction=0)
            return 0.0, spread.clamp(min=1e-3 * float(spread.max())) if spread.any() else torch.ones(())
        median = float(logit_margins(logits).nanmedian().nan_to_num(0.0, 0.0))
        spread = float(logits.topk(min(logits.shape[2], 64)).values.std(2).nanmedian().nan_to_num(0.0, 0.0))
        return median, torch.tensor(max(_TEMPERATURE * median, min(1.0, spread)) or 1.0)


def _fraction_of_time(job: Job, fraction: float) -> AbstractContextManager[None]:
    remaining = job.deadline.remaining
    return job.deadline.reserving((1 - fraction) * remaining if 0 < remaining < math.inf else 0.0)
