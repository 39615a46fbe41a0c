"""Ordinary weights for a hidden layer: solve, add Δ to the real weights, linearise again, until the model passes."""

from dataclasses import dataclass

import torch
from torch import Tensor, nn

from ..rows import size_of
from . import outcomes
from .job import Job
from .parts import BoundPart
from .problem import Problem
from .result import Result

_ROUNDS = 60
_DAMPED = 3
_OVERSHOOT = 0.1
_SHARES = (1.0, 0.5, 0.25, 0.1, 0.03)


@dataclass(frozen=True)
class _Trial:
    coordinates: Tensor
    change: Tensor
    served: nn.Module
    parts: list[BoundPart]
    shortfall: float | None


def repair_plainly(job: Job) -> Result:
    """The iteration need not converge, and a linearisation with no solution proves nothing about the real weights."""
    zero, tolerances = torch.zeros(size_of(job.layer.shapes), dtype=torch.float64), None
    trial = _try(job, zero, zero, tolerances)
    for done in range(_ROUNDS):
        if trial.shortfall is None:
            break
        keys = [part.key_points(job.layer.parameters, iterating=True) for part in trial.parts]
        problem = Problem(trial.parts, keys, job.layer, job.watch)
        tolerances = tolerances or problem.tolerances
        if done:  # each step falls a little short where activations flip, so aim past the target
            problem.overshoot(_OVERSHOOT)
            problem.tighten(min(2.0 ** (done - 8), 16.0))
        search = job.search(problem, trial.change if done else None)
        try:
            obstacle = search.run()
        finally:
            job.record(trial.parts, problem, search)
        if obstacle is not None:
            return outcomes.blocked(job, problem, obstacle)
        trial = _advance(job, trial, search.coordinates, search.change(search.coordinates), tolerances, done)
    if trial.shortfall is not None:
        way_out = "Try plain=False, the last layer, or reference inputs with norm='l2'."
        return outcomes.gave_up(job, f"plain weights did not settle in {_ROUNDS} rounds", way_out)
    why, size = "plain weights for a hidden layer are found by iteration", job.norm(trial.coordinates)
    deltas = job.deltas(trial.change)
    return outcomes.repaired(job, trial.served, deltas, objective=size, bound=0.0, optimal=False, why=why)


def _advance(
    job: Job, start: _Trial, coordinates: Tensor, change: Tensor, tolerances: list[float], done: int
) -> _Trial:
    """Take the whole step, or less where the real network is too curved for that to help."""
    assert start.shortfall is not None
    for share in _SHARES[job.layer.several and done < _DAMPED :]:
        trial = _try(job, start.coordinates + share * coordinates, start.change + share * change, tolerances)
        if trial.shortfall is None or trial.shortfall <= start.shortfall * (1 - share / 4):
            break
    return trial


def _try(job: Job, coordinates: Tensor, change: Tensor, tolerances: list[float] | None) -> _Trial:
    deltas = job.deltas(change)
    served = job.served(deltas, plain=True)
    parts = job.rebound(job.served(deltas, plain=True))  # the regions move with the weights
    return _Trial(coordinates, change, served, parts, job.shortfall(parts, served, tolerances))
