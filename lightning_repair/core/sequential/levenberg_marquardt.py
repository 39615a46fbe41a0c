"""Levenberg-Marquardt steps for labels under the ℓ2 norm: cheap, and stable where inputs are hard to tell apart.

A step minimises `‖Z‖² + ‖what the linearised rows still miss‖² / λ`. An exact solution would use every difference
between two similar inputs, however small, and the real network does not follow it that far. `λ` falls while the
steps help, and rises when one has to be shortened.
"""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from ...language.reference import focused
from ...rows import Rows
from ...solvers.qp import shortest_lazily
from ...spec.points import Points
from ..job import Job
from .active_rows import active_rows
from .iterate import Iterate

# These were chosen on small digit classifiers and on GPT-2, for the fewest steps at the same held-out accuracy.
_FIRST_DAMPING = 0.1  # λ, as a fraction of a row's squared length
_LEAST_DAMPING = 1e-5
_LESS_DAMPING, _MORE_DAMPING = 0.5, 1.5
_STEP_SIZES = (0.5, 0.25, 0.1)  # Whole steps switch so many ReLUs that they undo each other.
_NEARLY_DONE = 0.1  # Below this fraction of the first violation, a whole step is tried first.
_TIGHTENING = 0.1  # how far inside each constraint to aim, as a fraction of the first mean violation
_SLACK = 0.5  # A constraint gets a row if it holds by less than this fraction of the mean violation.
_ALLOWED_RISE = 1.1  # the factor by which a step may increase the total violation
_STALL = 8, 0.7  # The iteration ends when this many steps leave this fraction of the violation.
_MOST_ROWS = 4000


def suits(job: Job) -> bool:
    """Whether these steps apply: only labels at points, the ℓ2 norm, no limit, and several layers or prompts."""
    labels = all(p.constraints.margin is not None and not p.is_polytope for p in job.properties)
    is_free = job.norm.name == "l2" and job.options.max_change is None
    return (
        labels and is_free and (job.layer.several or not all(isinstance(p.source, Points) for p in job.user_properties))
    )


def damped_steps(job: Job, iterate: Iterate) -> Iterator[Iterate]:
    """The iterate after each step, for as long as the violation falls."""
    damping, violations = _FIRST_DAMPING, [iterate.total_violation]
    tightening, exact = _TIGHTENING * _mean_violation(iterate), [0.0] * len(iterate.properties)

    def merit(each: Iterate) -> float:
        return float((each.violation + tightening).clamp(min=0).sum())

    def is_acceptable(moved: Iterate, size: float) -> bool:
        return merit(moved) < _ALLOWED_RISE * merit(iterate)

    while 0 < iterate.total_violation < np.inf:
        if (coordinates := _step(job, iterate, tightening, damping)) is None:
            return
        change = coordinates if job.weighting is None else job.weighting.change(coordinates)
        sizes = _STEP_SIZES if iterate.total_violation > _NEARLY_DONE * violations[0] else (1.0, *_STEP_SIZES)
        moved, size = iterate.backtrack(job, (coordinates, change), sizes, exact, is_acceptable)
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
    with job.deadline.phase("jacobians"):
        for prop, violation in zip(iterate.properties, iterate.by_property(iterate.violation), strict=True):
            for near in active_rows(prop, job.layer, violation, slack):
                job.deadline.check()
                whitened = near.rows if weighting is None else near.rows.weighted(weighting)
                rows += whitened if job.text_reference is None else focused(whitened)
                found.append(near.rhs + tightening)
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
