"""Minimise the divergence from a teacher subject to a specification, by an augmented Lagrangian method.

Each constraint has a multiplier, and is tightened gradually from where the model stands (a homotopy), so that the
weights never stray far from the teacher. Nothing is proved here: the result is the starting point of an exact repair.

The constants were tuned by negative flips on the letter and Adult tasks of `experiments`, and on DistilBERT's head.
"""

import math
import statistics
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor
from torch.nn import functional

from ...models.calling import first_float
from ...models.copying import working_copy
from ...models.weight_sharing import own_weights
from ...samples import Samples
from ...spec.batches import Batch, take, tensors
from ...spec.constraints import Constraints
from ...spec.properties import Region
from ...verification.properties import CompiledProperty
from ..job import Job
from .activations import ActivationCache
from .descent import Descent, one_cycle, soap_flops
from .divergence import divergence, logit_margins
from .reference import Readout, ReferenceBatch, outputs_of, unmasked
from .selection import SelectionSplit

_BATCHES = (16, 256)  # A step has at least and at most this many reference inputs.
_NEAR_TIE = 0.3  # Reference inputs are drawn in proportion to 1 / (this + their logit margin in temperatures) ** 2.
_NEAR_CASES = 0.25  # This fraction of each batch is mixed with a case, which keeps the change local.
_MIXED_INPUTS = 1000  # Of n reference inputs, a fraction of this / n, up to a half, is mixed with another (mixup).
_PENALTY, _PENALTY_GROWTH = 5e-4, 30.0  # The squared violations start with this weight, which grows by this factor.
_MULTIPLIER_STEP = 0.1  # The multipliers' step size is this fraction of the penalty's weight.
_HOMOTOPY = 0.4  # The constraints reach their full strength over this fraction of the steps.
_TIGHTENING = 0.025  # The descent aims this many temperatures inside each constraint.
_WORKING_SET, _RENEWAL = 128, 20  # A step takes at least this many cases, chosen anew every so many steps.
_REGION_POINTS = 8192  # This many points are drawn from a property's segments, polygons or boxes.
_OUTWARDS = 2  # Half of a drawn point's coordinates lie on a box's faces, where violations are likeliest.
# With n reference inputs, a step at the peak rate pulls the weights back by the lesser of the first number / n and the
# second. Few inputs leave many directions free, in which the weights would otherwise drift.
_DECAY = (5.0, 0.01)
_WITHIN_LIMIT = 0.9  # The descent may use this fraction of `max_change`. The rest is for the exact step.


@dataclass(frozen=True)
class _Teacher:
    """One batch of reference inputs, with the logits that the student should give."""

    samples: Samples
    logits: Tensor
    batch: ReferenceBatch
    previous: Samples | None = None
    """The previous model, if it can run on the same inputs, which it cannot on cached activations."""
    offsets: Tensor | None = None
    """The previous model's logits minus the model's own."""


class _Cases:
    """The inputs of one property, with their multipliers."""

    def __init__(self, samples: Samples, constraints: Constraints, unit: float) -> None:
        self.samples, self._unit = samples, unit
        self._constraints = constraints.tightened(torch.full((1, 1), _TIGHTENING * unit, dtype=torch.float64), 0.0)
        self._initial = self._all_residuals({})
        self._slack = self._initial.amax(1, keepdim=True).clamp(min=0)

    def restart(self, size: int) -> None:
        self._multipliers, self._size = torch.zeros_like(self._initial), size
        self._choose(self._initial)

    def renew(self, weights: Mapping[str, Tensor]) -> None:
        if len(self.samples) > self._size:
            self._choose(self._all_residuals(weights))

    def penalty(self, weights: Mapping[str, Tensor], progress: float) -> Tensor:
        """A term with the gradient of the augmented Lagrangian. This also moves the multipliers."""
        outputs = self.samples.run(weights, self.batch)
        residuals = self._residuals(outputs, self._active) - self._slack[self._rows] * max(0, 1 - progress / _HOMOTOPY)
        force = _PENALTY * _PENALTY_GROWTH**progress * residuals.detach()
        multipliers = self._multipliers[self._rows]
        self._multipliers[self._rows] = (multipliers + _MULTIPLIER_STEP * force).clamp(min=0)
        return ((multipliers + force).clamp(min=0) * residuals).sum().to(outputs)

    def _choose(self, residuals: Tensor) -> None:
        urgency = (residuals + self._multipliers / _PENALTY).amax(1)
        self._rows = urgency.topk(min(self._size, len(urgency))).indices
        self.batch, self._active = take(self.samples.inputs, self._rows), self._constraints.take(self._rows)

    def _all_residuals(self, weights: Mapping[str, Tensor]) -> Tensor:
        chunks = self.samples.chunks()
        return torch.cat([self._residuals(self.samples.run(weights, b), self._constraints.take(s)) for s, b in chunks])

    def _residuals(self, outputs: Tensor, constraints: Constraints) -> Tensor:
        return (constraints.residuals(outputs) / self._unit).nan_to_num(0.0, 0.0, -1e9)


class AugmentedLagrangian:
    """The descent for one job. Making one computes the teacher's outputs and caches the activations."""

    def __init__(self, job: Job, readout: Readout, fit: Sequence[ReferenceBatch], selection: SelectionSplit) -> None:
        self._job, self._readout, self._selection, self._scale = job, readout, selection, selection.scale
        student, names, check = own_weights(working_copy(job.model)), job.layer.parameters, job.deadline.check
        runners = job.runners.with_model(student.float() if first_float(student).element_size() < 4 else student)
        self._parameters = {name: student.get_parameter(name).detach() for name in names}
        self._generator = torch.Generator().manual_seed(0)
        cache = ActivationCache(student, readout.samples(max(fit, key=lambda b: len(b.clean)), runners, names))
        self._teachers, self._chances = [], []
        for batch in fit:
            whole = readout.samples(batch, runners, names)
            logits = outputs_of(samples := cache(whole, check), job.deadline)
            if (other := selection.previous_samples(batch)) is None or batch.labels is None:
                self._teachers.append(_Teacher(samples, logits, batch))
                self._chances.append(self._importance(batch, logits))
                continue
            theirs = outputs_of(other, job.deadline).to(logits)
            mixture = self._selection.teacher(logits, theirs, batch.labels)
            previous = other if samples is whole else None
            self._teachers.append(_Teacher(samples, mixture, batch, previous, theirs - logits))
            self._chances.append(self._importance(batch, logits).maximum(self._importance(batch, theirs)))
        self._count = sum(len(batch.clean) for batch in fit)
        compiled = runners.compile((each.source for each in job.properties), job.deadline)
        self._cases = [
            _Cases(cache(samples, check), constraints, float(self._scale.mean()))
            for samples, constraints in (_key_points(each, names, self._generator) for each in compiled)
        ]
        self._sample_flops = 4 * cache.flops
        self._fixed_flops = sum(map(soap_flops, self._parameters.values()))

    def step_flops(self, batch: int) -> float:
        cases = min(sum(len(each.samples) for each in self._cases), max(2 * batch, _WORKING_SET))
        return self._fixed_flops + self._sample_flops * (batch + cases)

    def batch_within(self, flops: float) -> int:
        """The largest batch of reference inputs at which a step costs no more than this."""
        batch, chunk = _BATCHES[1], min(each.samples.chunk for each in self._teachers)
        while batch > _BATCHES[0] and (batch > chunk or self.step_flops(batch) > flops):
            batch //= 2
        return batch

    def run(self, rate: float, steps: int, batch: int, seconds: float) -> dict[str, Tensor]:
        """The change to each parameter after `steps` steps, or fewer if they would take more than `seconds`.

        `rate` is the peak learning rate, as a fraction of the size of each layer's weights.
        """
        job, started, total = self._job, time.monotonic(), sum(len(each.samples) for each in self._cases)
        descent = Descent(self._parameters, learning_rate=_rates(self._parameters, rate), soap=True)
        self._generator.manual_seed(0)
        for each in self._cases:
            each.restart(math.ceil(max(2 * batch, _WORKING_SET) * len(each.samples) / total))
        sizes = torch.stack([chances.sum() for chances in self._chances])
        groups = torch.multinomial(sizes, steps, True, generator=self._generator).tolist()
        decay = min(_DECAY[0] / self._count, _DECAY[1])
        cumulative = [chances.cumsum(0) for chances in self._chances]
        for step, group in enumerate(groups):
            if (progress := max((step + 1) / (steps + 1), (time.monotonic() - started) / seconds)) >= 1:
                break
            if step % _RENEWAL == 0:
                job.deadline.say(f"distilling, step {step + 1} of {steps}")
                for each in self._cases if step else ():
                    each.renew(descent.weights)
            job.deadline.check()
            draws = torch.rand(batch, generator=self._generator, dtype=torch.float64) * cumulative[group][-1]
            rows = torch.searchsorted(cumulative[group], draws).clamp(max=len(cumulative[group]) - 1)
            descent.step(partial(self._objective, progress, *self._minibatch(self._teachers[group], rows)), progress)
            for name, weight in descent.weights.items():
                weight.data.lerp_(start := self._parameters[name], decay * one_cycle(progress))
                if (limit := job.options.max_change) is not None:
                    weight.data.clamp_(start - _WITHIN_LIMIT * limit, start + _WITHIN_LIMIT * limit)
        return descent.deltas()

    def _objective(
        self, progress: float, samples: Samples, teacher: Tensor, real: Tensor, weights: dict[str, Tensor]
    ) -> Tensor:
        scale = self._scale.to(teacher)
        student, teacher = samples.run(weights, samples.inputs) / scale, teacher / scale
        if self._readout.is_regression:
            each = functional.smooth_l1_loss(student, teacher.nan_to_num(), reduction="none")[..., 0]
        else:
            each = divergence(student, teacher.nan_to_num())
        real = real.to(each.device) & ~teacher.isnan().any(2)
        loss = each.where(real, 0.0).sum() / real.sum().clamp(min=1)
        return loss + sum(cases.penalty(weights, progress) for cases in self._cases)

    def _importance(self, batch: ReferenceBatch, logits: Tensor) -> Tensor:
        """How likely each input is to be drawn. Predictions that are nearly tied are the ones that flip."""
        if self._readout.is_regression:
            return torch.ones(len(logits), dtype=torch.float64)
        margins = (logit_margins(logits).cpu().double() / self._scale).nan_to_num(nan=math.inf)
        return (batch.real / (_NEAR_TIE + margins) ** 2).mean(1) + 1e-9

    def _minibatch(self, teacher: _Teacher, rows: Tensor) -> tuple[Samples, Tensor, Tensor]:
        """These reference inputs, some of them mixed with other inputs, and the teacher's logits on them."""
        inputs, logits = take(teacher.samples.inputs, rows), teacher.logits[rows]
        own = _floats(inputs)
        fraction = 0.5 if teacher.offsets is not None else min(0.5, _MIXED_INPUTS / self._count)
        partners = [(_floats(teacher.samples.inputs), fraction)]
        alike = [floats for each in self._cases if _shapes(floats := _floats(each.batch)) == _shapes(own)]
        partners += [([torch.cat(column) for column in zip(*alike, strict=True)], _NEAR_CASES)] * bool(alike)
        mixed = 0
        for others, fraction in partners if own else ():
            span = slice(mixed, mixed := mixed + int(fraction * len(rows)))
            chosen = torch.randint(len(others[0]), (span.stop - span.start,), generator=self._generator)
            amounts = torch.rand(len(chosen), generator=self._generator) / 2
            for values, other in zip(own, others, strict=True):
                values[span].lerp_(other[chosen].to(values), amounts.to(values).view(-1, *[1] * (values.ndim - 1)))
        if mixed:
            some = take(inputs, slice(mixed))
            logits[:mixed] = teacher.samples.run({}, some)
            if teacher.offsets is not None and teacher.batch.labels is not None:  # The nearer input gives the label.
                theirs = logits[:mixed] + teacher.offsets[rows[:mixed]]
                theirs = theirs if teacher.previous is None else teacher.previous.run({}, some).to(theirs)
                logits[:mixed] = self._selection.teacher(logits[:mixed], theirs, teacher.batch.labels[rows[:mixed]])
        return replace(teacher.samples, inputs=inputs), logits, teacher.batch.real[rows]


def _rates(parameters: Mapping[str, Tensor], rate: float) -> dict[str, float]:
    """Each rate follows the size of the layer's weight. A vector, or a weight that is all zero, follows the median."""
    sizes = {name: float(value.square().mean().sqrt()) for name, value in parameters.items()}
    median, rates = statistics.median_low([size for size in sizes.values() if size] or [1.0]), {}
    for name, value in parameters.items():
        size = sizes.get(f"{name.removesuffix('bias')}weight", sizes[name]) or median
        rates[name] = rate * (size if value.ndim > 1 else min(size, median))
    return rates


def _floats(batch: Batch) -> list[Tensor]:
    return [values for values in tensors(batch) if values.is_floating_point() and values.numel()]


def _shapes(values: list[Tensor]) -> list[torch.Size]:
    return [each.shape[1:] for each in values]


def _key_points(
    compiled: CompiledProperty, names: tuple[str, ...], generator: torch.Generator
) -> tuple[Samples, Constraints]:
    """The inputs at which the descent asks for a property: its own, or points drawn from its regions."""
    if compiled.is_finite:
        keys = compiled.key_points(names, iterating=True)
        samples = replace(keys.samples, inputs=unmasked(keys.samples.inputs)) if compiled.is_generated else keys.samples
        return samples, keys.constraints or compiled.constraints.take(keys.spec_index)
    regions: Region = compiled.source
    count = max(4, min(_REGION_POINTS, (1 << 24) // regions.corners[0].numel()) // len(regions))
    points = regions.sample(count, generator, _OUTWARDS)
    samples = compiled.runner.samples(points.flatten(0, 1), names, scores=compiled.on_scores)
    return samples, compiled.constraints.take(torch.arange(len(regions)).repeat_interleave(count))
