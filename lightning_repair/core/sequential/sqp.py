"""Ordinary weights for hidden layers: solve, add Δ to the real weights, linearise again, until the model passes.

The iteration need not converge, and a linearisation with no solution proves nothing about the real weights.
"""

import math
from itertools import islice

from torch import Tensor

from .. import outcomes
from ..job import Job
from ..problem import Problem
from ..result import Result
from . import levenberg_marquardt as damped
from .iterate import Iterate

_STEPS = 60
_HALVED = 3  # first steps of several layers
_OVERSHOOT = 0.1
_SHARES = (1.0, 0.5, 0.25, 0.1, 0.03)
_WAY_OUT = "Try plain=False, the last layer, or reference inputs with norm='l2'."


def repair_sequentially(job: Job) -> Result:
    trial, tolerances = Iterate.unchanged(job), None
    if trial.repaired_model is None and damped.suits(job):
        _announce(job, trial, 0)
        for done, step in enumerate(islice(damped.damped_steps(job, trial), _STEPS), 1):
            if (trial := step).repaired_model is not None:
                break
            _announce(job, trial, done)
    for done in range(_STEPS):
        if trial.repaired_model is not None:
            break
        _announce(job, trial, done)
        keys = [part.key_points(job.layer.parameters, iterating=True) for part in trial.parts]
        problem = Problem(trial.parts, keys, job.layer, job.deadline)
        tolerances = tolerances or problem.tolerances
        if done:  # each step falls a little short where activations flip, so aim past the target
            problem.overshoot(_OVERSHOOT)
            problem.tighten(min(2.0 ** (done - 8), 16.0))
        search = job.search(problem, trial.change if trial.change.any() else None)
        try:
            certificate = search.run()
        finally:
            job.record(trial.parts, problem, search)
        if certificate is not None:
            return outcomes.blocked(job, problem, certificate)
        trial = _advance(job, trial, search.coordinates, search.change(search.coordinates), tolerances, done)
        if not math.isfinite(trial.shortfall):
            return outcomes.gave_up(job, "the steps of the iteration grew until the outputs overflowed", _WAY_OUT)
    if trial.repaired_model is None:
        return outcomes.gave_up(job, f"plain weights did not settle in {_STEPS} rounds", _WAY_OUT)
    why, size = "plain weights for a hidden layer are found by iteration", job.norm(trial.coordinates)
    deltas = job.deltas(trial.change)
    return outcomes.repaired(job, trial.repaired_model, deltas, objective=size, bound=0.0, optimal=False, why=why)


def _announce(job: Job, trial: Iterate, done: int) -> None:
    job.deadline.say(f"step {done + 1}, {int((trial.violation > 0).sum()):,} inputs to mend")


def _advance(
    job: Job, start: Iterate, coordinates: Tensor, change: Tensor, tolerances: list[float], done: int
) -> Iterate:
    """Take the whole step, or less where the real network is too curved for that to help."""
    for share in _SHARES[job.layer.several and done < _HALVED :]:
        trial = start.moved(job, share * coordinates, share * change, tolerances)
        if trial.repaired_model is not None or trial.shortfall <= start.shortfall * (1 - share / 4):
            break
    return trial
