"""`distill=True`: make several repairs, and return the one that changes least on held-out reference inputs.

The candidates are the exact repair, and descents at several learning rates that are each finished by an exact repair.
Every candidate has passed the check on the real model, so the descent has no part in the guarantee.
"""

import math
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import nn

from ...decoupling.kfac import Reference
from ...errors import OutOfTime, RepairError
from ...evaluation.data import CleanBatch
from ...evaluation.metrics import Metrics
from ...language.perplexity import sampled
from ...models.calling import first_float
from ...models.copying import working_copy
from ...spec.batches import tensors
from ...spec.completions import padded
from ...verification.properties import Runners
from ..conflicts import contradicting_points
from ..job import Job
from ..result import Result, Status
from .activations import module_flops
from .lagrangian import AugmentedLagrangian
from .reference import Readout, split_reference
from .selection import Distance, SelectionSplit
from .synthetic import NO_DATA, synthetic_inputs

# These were tuned on the letter and Adult tasks of `experiments`, by their negative flips.
_RATE = 0.03  # The search starts at this learning rate.
_FASTER, _SLOWER, _RATE_TRIES = 3.0, 0.2, 3  # It multiplies the rate by either factor, at most this many times.
_STEPS, _FEWEST_STEPS, _LONGER = 300, 60, 5  # A descent has this many steps, and a last one this many times more.
_GOOD_ENOUGH = 0.01  # The search ends once no more than this fraction of the held-out predictions changes.
_ALLOWED_LOSS = 0.01  # A descent toward a previous model may lose this much held-out accuracy, beyond chance.
_FISHER_INPUTS = 2000  # At most this many reference inputs weigh the exact steps.

# The work is sized in floating-point operations, so that a result does not depend on the machine's load.
_PASS_FLOPS, _DESCENT_FLOPS = 4e12, 3e12  # On a CPU, a pass over the reference inputs and a descent get this many.
_ACCELERATOR = 30  # Any other device gets this many times as much.
_PASS_FLOPS_A_SECOND = 2e9  # With a time limit, a pass gets this many for each second of it.
_OWN_TEXTS = 64  # A language model writes this many texts as its own reference.


@dataclass(frozen=True)
class _ScoredRepair:
    """A candidate. Only its patch is kept, and not its model, to save memory."""

    result: Result
    distance: Distance


class Distiller:
    """Reads the reference inputs once, and then repairs any job on the same model with the same kind of outputs.

    `exact` is the repair method that gives the guarantee. With `previous`, negative flips are counted against that
    model, and the teacher is a mixture of the two.
    """

    def __init__(self, job: Job, data: Any, exact: Callable[[Job], Result], previous: nn.Module | None = None) -> None:
        self._exact, self._readout, self._is_synthetic = exact, Readout(job.user_properties), data is None
        self._budget = 1 if first_float(job.runners.model).is_cpu else _ACCELERATOR
        job.deadline.say("reading the reference inputs")
        fit, held_out = self._read(job, data)
        stride = math.ceil(sum(map(len, fit)) / _FISHER_INPUTS)
        self.reference = Reference([clean.take(slice(None, None, stride)) for clean in fit])
        """The inputs that weigh the exact steps."""
        generator = torch.Generator().manual_seed(0)
        self._fit = [self._readout.batch(clean, job.runners, generator) for clean in fit]
        batches = [self._readout.batch(clean, job.runners, generator) for clean in held_out] or self._fit
        self._is_measured = bool(held_out) and data is not None
        if previous is not None and any(batch.labels is None for batch in (*self._fit, *batches)):
            raise RepairError(
                "previous= needs data with class labels, to tell where the previous model is right. Pass "
                "(inputs, labels), or a loader of such pairs."
            )
        self._has_previous = previous is not None
        previous_runners = None if previous is None else Runners(working_copy(previous))
        self.selection = SelectionSplit(batches, self._readout, job.runners, previous_runners)

    def repair(self, job: Job, start: Result | None = None, *, descends: bool = True) -> Result:
        """The best candidate. From `start`, a repair for slightly lower margins, only an exact step is taken.

        Without `descends`, the exact repair is the only candidate.
        """
        job.options = replace(job.options, reference=self.reference, plain=True)
        if (result := contradicting_points(job)) is not None:
            return result
        if start is not None and start.patch is not None and start.layer == job.layer.name:
            is_distilled = start.patch.proof.get("distilled")
            return self._reported(job, self._candidate(job.restarted(start.patch.deltas) if is_distilled else job), 0)
        with job.deadline.leaving(0.5):
            exact = self._candidate(job)
        is_guided, tried = self.selection.previous is not None, 0
        is_settled = exact.result.objective == 0 and not is_guided
        if is_settled or not descends or exact.result.status is Status.INFEASIBLE:
            return self._reported(job, exact, 0)
        # Against a previous model, a descent wins unless it loses accuracy. The held-out inputs are often ones that the
        # model was trained on, and those show none of the negative flips that a descent removes.
        best, cost = exact, math.inf if is_guided else exact.distance.cost
        try:
            for candidate in self._descents(job, exact.distance, search=exact.result.objective != 0):
                tried += 1
                if candidate.distance.cost < cost and not (is_guided and _loses_accuracy(candidate, exact)):
                    best, cost = candidate, candidate.distance.cost
        except OutOfTime:
            pass
        except RuntimeError as error:  # An operator may have no derivative, or memory may run out.
            warnings.warn(f"Distillation stopped, so the best repair so far is used: {error}", stacklevel=2)
        return self._reported(job, best, tried)

    def _descents(self, job: Job, exact: Distance, *, search: bool) -> Iterator[_ScoredRepair]:
        """One descent. With `search`, then a line search over the learning rate, and a longer descent at the best."""
        job.deadline.say("running the reference inputs")
        method = AugmentedLagrangian(job, self._readout, self._fit, self.selection)
        batch = method.batch_within(self._budget * _DESCENT_FLOPS / _STEPS)
        affordable = int(self._budget * _DESCENT_FLOPS / method.step_flops(batch))
        steps, rate = max(_FEWEST_STEPS, min(_STEPS, affordable)), _RATE

        def descend(rate: float, steps: int) -> _ScoredRepair:
            job.deadline.check()
            return self._candidate(job.restarted(method.run(rate, steps, batch, job.deadline.remaining / 2)))

        yield (first := descend(rate, steps))
        best = first.distance
        is_better = best.cost < exact.cost or not exact.changed or self.selection.previous is not None
        if not search or (best.changed <= _GOOD_ENOUGH and is_better):
            return
        factors = (_FASTER, _SLOWER) if best.cost < exact.cost else (_SLOWER, _FASTER)
        for factor in factors if self.selection.previous is None else [_FASTER]:
            for _ in range(_RATE_TRIES if affordable > _STEPS else 1):
                yield (other := descend(rate * factor, steps))
                if not other.distance.cost < best.cost:
                    break
                best, rate = other.distance, rate * factor
            if rate != _RATE or affordable <= _STEPS:
                break
        if _GOOD_ENOUGH < best.changed < math.inf and affordable > 2 * steps:
            yield descend(rate, min(_LONGER * steps, affordable))

    def _candidate(self, job: Job) -> _ScoredRepair:
        """Repair exactly from where the job starts, and measure the result on the selection split."""
        if (result := self._exact(job)).model is None:
            return _ScoredRepair(result, Distance())
        distance = self.selection.distance(job.runners.with_model(working_copy(result.model)))
        return _ScoredRepair(replace(result, model=None), distance)

    def _reported(self, job: Job, best: _ScoredRepair, descents: int) -> Result:
        result = replace(best.result, counts=best.result.counts | {"descents": descents})
        if result.patch is None:
            return replace(result, timed_out=result.timed_out or job.deadline.remaining <= 0)
        message, metrics = result.message, (best.distance.metrics if self._is_measured else None) or Metrics()
        if descents and not result.patch.proof.get("distilled"):
            message += " Distillation found nothing better."
        if result.objective and metrics.changed is not None:
            flips = "" if metrics.regressions is None else f", and {metrics.regressions} were negative flips"
            against = ", against the previous model" if self._has_previous else ""
            message += f" On the selection split of the reference inputs, {metrics.changed} changed{flips}{against}."
        if result.objective and self._is_synthetic:
            warnings.warn(
                f"{NO_DATA}, so the repair was guided by synthetic inputs only. It may have changed many real "
                "predictions, and nothing has measured that. Pass a few hundred ordinary inputs; they need no labels.",
                stacklevel=2,
            )
        patch = replace(result.patch, proof=result.patch.proof | {"status": Status.FEASIBLE.name})
        model = job.repaired_model(patch.deltas, plain=True)  # These are the weights that were checked.
        return replace(result, status=Status.FEASIBLE, message=message, patch=patch, model=model, metrics=metrics)

    def _read(self, job: Job, data: Any) -> tuple[list[CleanBatch], list[CleanBatch]]:
        first, model = job.user_properties[0], job.runners.model
        if data is None and first.is_generated:
            start = first.source.tokenizer.bos_token_id
            start = first.source.prompt_tokens[0][0] if start is None else start
            data = CleanBatch(padded(sampled(model, start, _OWN_TEXTS, 0)))
        elif data is None:
            data = CleanBatch(synthetic_inputs(model, first.inputs))
        example = first.runner.samples(first.runner.example, (), scores=False)
        flops = sum(module_flops(model, example).values()) / sum(each[0].numel() for each in tensors(example.inputs))
        allowed = self._budget * min(_PASS_FLOPS, _PASS_FLOPS_A_SECOND * max(job.deadline.remaining, 1e-3))
        batches = job.batches(data, "reference")
        fit, held_out = split_reference(batches, job.user_properties, allowed / (flops or 1), job.deadline)
        if not fit:
            raise RepairError("The reference data holds no inputs but the cases. Pass ordinary inputs, or None.")
        return fit, held_out


def _loses_accuracy(candidate: _ScoredRepair, exact: _ScoredRepair) -> bool:
    new, old = candidate.distance.metrics, exact.distance.metrics
    if new is None or old is None:
        return False
    lost = old.drawdown_set.after - new.drawdown_set.after
    # On inputs that it was trained on, much of the model's advantage is memorised, and any descent loses some.
    advantage = max(0, old.drawdown_set.after - old.drawdown_set.before)
    return lost > _ALLOWED_LOSS * new.drawdown_set.total + advantage / 3 + 2 * math.sqrt(abs(lost))
