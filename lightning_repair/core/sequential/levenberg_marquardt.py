"""Levenberg-Marquardt steps for labels under the ℓ2 norm: cheap, and steady where inputs are hard to tell apart.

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
from ...spec.polytopes import Polygons, Segments
from ..job import Job
from .active_rows import near_rows
from .iterate import Iterate

# These were chosen on small digit classifiers and on GPT-2, for the fewest steps at the same held-out accuracy.
_FIRST_DAMPING = 0.1  # λ, as a share of a row's squared length
_LEAST_DAMPING = 1e-5
_EASING, _STIFFENING = 0.5, 1.5
_SHARES = (0.5, 0.25, 0.1)  # of a step. Whole ones switch so many units that they undo each other.
_LAST = 0.1  # of the first shortfall: below it the steps are short, and a whole one is tried first
_CUSHION = 0.1  # of the usual violation at the start: how far past every label to aim
_REACH = 0.5  # of the usual violation now: how near to failing a label is given a row
_SLACK = 1.1  # by which a step may add to the violations
_STALL = 8, 0.7  # the iteration ends when this many steps leave this share of the shortfall
_MOST_ROWS = 4000


def suits(job: Job) -> bool:
    labels = all(p.constraints.margin is not None and not isinstance(p.part, Segments | Polygons) for p in job.parts)
    is_free = job.norm.name == "l2" and job.options.max_change is None
    return (
        labels and is_free and (job.layer.several or not all(isinstance(p.part, Points) for p in job.user_properties))
    )


def damped_steps(job: Job, trial: Iterate) -> Iterator[Iterate]:
    """The trial after each step, for as long as they make headway."""
    damping, shortfalls = _FIRST_DAMPING, [trial.shortfall]
    tightening, exact = _CUSHION * _usual(trial), [0.0] * len(trial.parts)
    while 0 < trial.shortfall < np.inf:
        if (coordinates := _step(job, trial, tightening, damping)) is None:
            return
        change = coordinates if job.weighting is None else job.weighting.change(coordinates)
        shares = _SHARES if trial.shortfall > _LAST * shortfalls[0] else (1.0, *_SHARES)
        for share in shares:
            moved = trial.moved(job, share * coordinates, share * change, exact)
            before, after = (float((each.violation + tightening).clamp(min=0).sum()) for each in (trial, moved))
            if after < _SLACK * before or moved.repaired_model is not None:
                break
        if not moved.shortfall < np.inf:
            return
        is_good = share >= _SHARES[0] and after < before
        damping = max(_LEAST_DAMPING, damping * (_EASING if is_good else _STIFFENING))
        yield (trial := moved)
        shortfalls.append(trial.shortfall)
        if len(shortfalls) > _STALL[0] and min(shortfalls[-_STALL[0] :]) > _STALL[1] * min(shortfalls[: -_STALL[0]]):
            return


def _step(job: Job, trial: Iterate, tightening: float, damping: float) -> Tensor | None:
    """In the coordinates of which the norm is taken. None if no row can move a violation."""
    rows, found, reach = Rows(job.layer.shapes), [], tightening + _REACH * _usual(trial)
    weighting, ranked = job.weighting, trial.violation.sort(descending=True).values
    if len(ranked) > _MOST_ROWS:
        reach = min(reach, -float(ranked[_MOST_ROWS]))
    with job.deadline.phase("jacobians"):
        for part, violation in zip(trial.parts, trial.by_part(trial.violation), strict=True):
            for near in near_rows(part, job.layer, violation, reach):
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


def _usual(trial: Iterate) -> float:
    return float(trial.violation[trial.violation > 0].mean())
