"""Levenberg-Marquardt steps for labels under the ℓ2 norm: cheap, and steady where inputs are hard to tell apart.

A step minimises `‖Z‖² + ‖what the linearised rows still miss‖² / λ`. An exact solution would use every difference
between two similar inputs, however small, and the real network does not follow it that far. `λ` falls while the
network does what its linearisation predicts, and rises when it does not.
"""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from ..rows import Rows
from ..solving.backends.daqp_solver import shortest
from ..spec.polytopes import Polygons, Segments
from .job import Job
from .near_rows import near_rows
from .trials import Trial

_FIRST_DAMPING = 0.1  # λ, as a share of a row's squared length
_LEAST_DAMPING = 1e-6
_TRIES = 5  # with more damping each, of one step
_CUSHION = 0.05  # of the usual violation at the start: how far past every label to aim
_REACH = 0.5  # of the usual violation now: how near to failing a label is given a row
_OVER = 0.1
_SHARE = 0.5
_SLACK = 1.2
_STALL = 8, 0.8  # the iteration ends when this many steps leave this share of the shortfall


def suits(job: Job) -> bool:
    labels = all(p.constraints.margin is not None and not isinstance(p.part, Segments | Polygons) for p in job.parts)
    return labels and job.norm.name == "l2" and (job.layer.several or any(part.needs_plain for part in job.stated))


def damped_steps(job: Job, trial: Trial) -> Iterator[Trial]:
    """The trial after each step, for as long as they make headway."""
    damping, shortfalls, exact = _FIRST_DAMPING, [trial.shortfall], [0.0] * len(trial.parts)
    first = _usual(trial)
    while 0 < trial.shortfall < np.inf:
        cushion = max(_CUSHION * first, _OVER * _usual(trial))
        local = _Linearised(job, trial, cushion)
        coordinates, predicted = local.solve(damping)
        change = coordinates if job.weighting is None else job.weighting.change(coordinates)
        for share in (_SHARE, _SHARE / 2, _SHARE / 4, _SHARE / 10):
            moved = trial.moved(job, share * coordinates, share * change, exact)
            before, after = (float((each.excess + cushion).clamp(min=0).sum()) for each in (trial, moved))
            if after < _SLACK * before or moved.served is not None:
                break
        del local
        yield (trial := moved)
        shortfalls.append(trial.shortfall)
        if len(shortfalls) > _STALL[0] and shortfalls[-1] > _STALL[1] * shortfalls[-1 - _STALL[0]]:
            return


class _Linearised:
    def __init__(self, job: Job, trial: Trial, cushion: float) -> None:
        self._watch, self._rows = job.watch, Rows(job.layer.shapes)
        reach, rhs, owners, first = cushion + _REACH * _usual(trial), [], [], 0
        weighting = job.weighting
        with job.watch.phase("jacobians"):
            for part, excess in zip(trial.parts, trial.by_part(trial.excess), strict=True):
                for near in near_rows(part, job.layer, excess, reach):
                    job.watch.tick()
                    self._rows += near.rows if weighting is None else near.rows.weighted(weighting)
                    rhs.append(near.rhs + cushion)
                    owners.append(first + near.owners)
                first += len(excess)
        self._rhs, self._owners = torch.cat(rhs), torch.cat(owners)
        with job.watch.phase("solver"):
            gram = self._rows.gram(0, job.watch.tick)
        self._unit = float(gram.diagonal()[self._rhs > 0].mean()) or 1.0
        self._gram = gram / self._unit
        self._duals = np.zeros(len(gram))
        job.counts.update(rows=len(gram), rounds=job.counts["rounds"] + 1)

    def solve(self, damping: float) -> tuple[Tensor, float]:
        """The step, and the misses that it should leave."""
        with self._watch.phase("solver"):
            scale = float(self._rhs.max())
            gram = self._gram.numpy() + damping * np.eye(len(self._gram))
            self._duals = shortest(gram, self._rhs.numpy() / scale, self._duals, self._watch)
            duals = torch.from_numpy(self._duals) * scale
            left = self._rhs.new_zeros(int(self._owners.max()) + 1).scatter_reduce_(0, self._owners, damping * duals, "amax")
            return self._rows.combined(duals / self._unit), _misses(left)


def _usual(trial: Trial) -> float:
    return float(trial.excess[trial.excess > 0].mean())


def _misses(excess: Tensor) -> float:
    return float(excess.clamp(min=0).square().sum())
