"""Ordinary weights for a hidden layer: solve, add Δ to the real weights, and linearise again until the model passes."""

import torch

from ..rows import size_of
from . import outcomes
from .job import Job
from .problem import Problem
from .result import Result

_ROUNDS = 40
_OVERSHOOT = 0.1


def repair_plainly(job: Job) -> Result:
    """The iteration need not converge, and a linearisation with no solution proves nothing about the real weights."""
    change = torch.zeros(size_of(job.layer.shapes), dtype=torch.float64)
    coordinates, limits = torch.zeros_like(change), None
    for done in range(_ROUNDS + 1):
        deltas = job.deltas(change)
        served = job.served(deltas, plain=True)
        parts = job.rebound(job.served(deltas, plain=True))  # the regions move with the weights
        if job.passes(parts, served, limits):
            why, objective = "plain weights for a hidden layer are found by iteration", job.norm(coordinates)
            return outcomes.repaired(job, served, deltas, objective=objective, bound=0.0, optimal=False, why=why)
        if done == _ROUNDS:
            break
        keys = [part.keys(job.layer.parameters, affine=False, exact=False) for part in parts]
        problem = Problem(parts, keys, job.layer, job.watch)
        limits = limits or problem.tolerances
        if done:  # each step falls a little short where activations flip, so aim past the target
            problem.overshoot(_OVERSHOOT)
            problem.tighten(min(2.0 ** (done - 8), 16.0))
        search = job.search(problem, change if done else None)
        try:
            obstacle = search.run()
        finally:
            job.record(parts, problem, search)
        if obstacle is not None:
            return outcomes.blocked(job, problem, obstacle)
        coordinates += search.coordinates
        change = change + search.change(search.coordinates)
    way_out = "Try plain=False, the last layer, or reference inputs with norm='l2'."
    return outcomes.gave_up(job, f"plain weights did not settle in {_ROUNDS} rounds", way_out)
