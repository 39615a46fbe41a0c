"""Levenberg-Marquardt steps for labels under the ℓ2 norm: cheap, and stable where inputs are hard to tell apart.

A step minimises `‖Z‖² + ‖what the linearised rows still miss‖² / λ`. An exact solution would use every difference
between two similar inputs, however small, and the real network does not follow it that far. `λ` falls while the
steps help, and rises when one has to be shortened.
"""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from ...decoupling.graph import RecordedPass
from ...decoupling.layers import Layer
from ...decoupling.linearisation import chunk_rows
from ...language.reference import focused
from ...rows import Rows
from ...solvers.qp import shortest_lazily
from ...spec.batches import take
from ...spec.constraints import Constraints, Ranking
from ...verification.properties import CompiledProperty
from ..job import Job
from .iterate import Iterate, Update

# These were chosen on small digit classifiers and on GPT-2, for the fewest steps at the same held-out accuracy.
_FIRST_DAMPING = 0.1  # λ starts at this fraction of a row's squared length.
_LEAST_DAMPING = 1e-5
_LESS_DAMPING, _MORE_DAMPING = 0.5, 1.5
_STEP_SIZES = (0.5, 0.25, 0.1)  # Whole steps switch so many ReLUs that they undo each other.
_NEARLY_DONE = 0.1  # Below this fraction of the first violation, a whole step is tried first.
_TIGHTENING = 0.1  # A step aims inside each constraint by this fraction of the first mean violation.
_SLACK = 0.5  # A constraint gets a row if it holds by less than this fraction of the mean violation.
_ALLOWED_RISE = 1.1  # A step may increase the total violation by this factor.
_STALL = 8, 0.7  # The iteration ends when this many steps leave this fraction of the violation.
_MOST_ROWS = 4000
_WIDE = 64  # With more classes than this, an input has one row for all its competing classes together.
_COMPETITORS = 16  # That row combines this many of the best competing classes.
_SOFTNESS = 0.25  # The softmax temperature of their weights, as a fraction of the violation.
_MOST_CONSTRAINTS = 16  # Otherwise an input has rows for at most this many of its worst constraints.


def suits(job: Job) -> bool:
    """Whether these steps apply: only labels at points, the ℓ2 norm, no limit, and several layers or prompts."""
    labels = all(prop.is_finite and prop.constraints.margin is not None for prop in job.properties)
    is_free = job.norm.name == "l2" and job.options.max_change is None
    return labels and is_free and (job.layer.several or any(prop.is_generated for prop in job.user_properties))


def damped_steps(job: Job, iterate: Iterate) -> Iterator[Iterate]:
    """The iterate after each step, for as long as the violation falls."""
    damping, violations = _FIRST_DAMPING, [iterate.total_violation]
    tightening, exact = _TIGHTENING * _mean_violation(iterate), [0.0] * len(iterate.properties)

    def merit(each: Iterate) -> float:
        return float((each.violation + tightening).clamp(min=0).sum())

    def is_acceptable(moved: Iterate, size: float) -> bool:
        return moved.passes or merit(moved) < _ALLOWED_RISE * merit(iterate)

    while 0 < iterate.total_violation < np.inf:
        if (coordinates := _step(job, iterate, tightening, damping)) is None:
            return
        change = coordinates if job.weighting is None else job.weighting.change(coordinates)
        sizes = _STEP_SIZES if iterate.total_violation > _NEARLY_DONE * violations[0] else (1.0, *_STEP_SIZES)
        moved, size = iterate.backtrack(Update(coordinates, change), sizes, is_acceptable, exact)
        if not moved.total_violation < np.inf:
            return
        is_good = size >= _STEP_SIZES[0] and merit(moved) < merit(iterate)
        damping = max(_LEAST_DAMPING, damping * (_LESS_DAMPING if is_good else _MORE_DAMPING))
        yield (iterate := moved)
        violations.append(iterate.total_violation)
        if len(violations) > _STALL[0] and min(violations[-_STALL[0] :]) > _STALL[1] * min(violations[: -_STALL[0]]):
            return


def _step(job: Job, iterate: Iterate, tightening: float, damping: float) -> Tensor | None:
    """The step, in the coordinates of which the norm is taken. None if no row can reduce a violation."""
    rows, found, slack = Rows(job.layer.shapes), [], tightening + _SLACK * _mean_violation(iterate)
    weighting, ranked = job.weighting, iterate.violation.sort(descending=True).values
    if len(ranked) > _MOST_ROWS:
        slack = min(slack, -float(ranked[_MOST_ROWS]))
    violations = iterate.violation.split([len(prop.source) for prop in iterate.properties])
    with job.deadline.phase("jacobians"):
        for prop, violation in zip(iterate.properties, violations, strict=True):
            for some, rhs in _active_rows(prop, job.layer, violation, slack):
                job.deadline.check()
                whitened = some if weighting is None else some.weighted(weighting)
                rows += whitened if job.text_reference is None else focused(whitened)
                found.append(rhs + tightening)
    if not found:
        return None
    rhs = torch.cat(found)
    if len(rhs) > _MOST_ROWS:
        worst = torch.zeros(len(rhs), dtype=torch.bool).index_fill_(0, rhs.topk(_MOST_ROWS).indices, True)
        rows, rhs = rows.select(worst), rhs[worst]
    job.solver = "daqp"
    job.counts.update(rows=len(rhs), columns=rows.size, rounds=job.counts["rounds"] + 1)
    with job.deadline.phase("solver"):
        gram = rows.gram(0, job.deadline.check)
        unit, scale = float(gram.diagonal()[rhs > 0].mean()), float(rhs.max())
        if not 0 < unit < np.inf:
            return None
        damped = (gram / unit).numpy() + damping * np.eye(len(gram))
        duals = shortest_lazily(damped, rhs.numpy() / scale, np.zeros(len(gram)), job.deadline, tightening / scale / 4)
        return None if duals is None else rows.combined(torch.from_numpy(duals) * (scale / unit))


def _mean_violation(iterate: Iterate) -> float:
    return float(iterate.violation[iterate.violation > 0].mean())


def _active_rows(
    prop: CompiledProperty, layer: Layer, violation: Tensor, slack: float
) -> Iterator[tuple[Rows, Tensor]]:
    """The constraints `rows · Δ ≥ rhs` that hold by less than `slack`, from one backward pass for each chunk.

    `violation` is each input's worst. Nothing is proved from these rows: every step is checked on the real network.
    """
    keys = prop.key_points(layer.parameters, iterating=True)
    samples, constraints = keys.samples, keys.constraints or prop.constraints.take(keys.spec_index)
    near = (violation[keys.spec_index] > -slack).nonzero()[:, 0]
    for points in near.split(samples.chunk) if len(near) else ():
        batch = take(samples.inputs, points.repeat(2) if len(points) == 1 else points)
        graph = RecordedPass(samples, batch, layer, trusting=True)
        index, rhs, normals = _active(constraints.take(points), graph.output.detach()[: len(points)], slack)
        if len(index):
            rows = Rows(layer.shapes, [chunk_rows(samples, layer, graph, batch, index, -normals)])
            del graph
            yield rows, rhs


def _active(constraints: Constraints, outputs: Tensor, slack: float) -> tuple[Tensor, Tensor, Tensor]:
    """The sample, the violation and the normal of each constraint that holds by less than `slack`."""
    outputs = outputs.cpu().double()
    if (allowed := constraints.allowed) is not None:  # The allowed class that the model prefers now has to win.
        constraints = constraints.choosing(torch.where(allowed, outputs, -torch.inf).argmax(1))
    violation = constraints.violation(outputs)
    if isinstance(constraints, Ranking) and outputs.shape[1] > _WIDE:
        index = (violation.amax(1) > -slack).nonzero()[:, 0]
        top = violation[index].topk(_COMPETITORS)
        weights = (top.values / (_SOFTNESS * top.values[:, :1].clamp(min=slack))).softmax(1)
        normals = torch.stack([constraints.normals(index, competitors) for competitors in top.indices.T], 2)
        return index, top.values[:, 0], (normals @ weights[..., None])[..., 0]
    top = violation.topk(min(_MOST_CONSTRAINTS, violation.shape[1]))
    index, column = (top.values > -slack).nonzero().T
    return index, top.values[index, column], constraints.normals(index, top.indices[index, column])
