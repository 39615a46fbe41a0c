"""Sequential linear or quadratic programming: solve, add Δ to the weights, linearise again, until the model passes.

The iteration need not converge, and a linearisation with no solution proves nothing about the real weights.
"""

import math
from functools import partial
from itertools import islice

from .. import outcomes
from ..job import Job
from ..problem import Problem
from ..result import Result
from . import levenberg_marquardt
from .iterate import Iterate

_STEPS = 60
_HALVED = 3  # With several layers, this many steps at the start are at most half as long.
# A linearised constraint asks for this fraction more than its violation.
_OVERSHOOT = 0.1
_STEP_SIZES = (1.0, 0.5, 0.25, 0.1, 0.03)
_ADVICE = "Try plain=False, the last layer, or reference inputs with norm='l2'."


def repair_sequentially(job: Job) -> Result:
    """Repair with ordinary weights. Levenberg-Marquardt steps go first where they apply, as they cost less."""
    iterate, tolerances = Iterate.unchanged(job), None
    if iterate.repaired_model is None and levenberg_marquardt.suits(job):
        _announce(job, iterate, 0)
        for done, step in enumerate(islice(levenberg_marquardt.damped_steps(job, iterate), _STEPS), 1):
            if (iterate := step).repaired_model is not None:
                break
            _announce(job, iterate, done)
    for done in range(_STEPS):
        if iterate.repaired_model is not None:
            break
        _announce(job, iterate, done)
        keys = [prop.key_points(job.layer.parameters, iterating=True) for prop in iterate.properties]
        problem = Problem(iterate.properties, keys, job.layer, job.deadline)
        tolerances = tolerances or problem.tolerances
        if done:  # Each step falls a little short where activations switch, so aim past the target.
            problem.overshoot(_OVERSHOOT)
            problem.tighten(min(2.0 ** (done - 8), 16.0))
        search = job.search(problem, iterate.change if iterate.change.any() else None)
        try:
            certificate = search.run()
        finally:
            job.record(iterate.properties, problem, search)
        if certificate is not None:
            return outcomes.blocked(job, problem, certificate)
        direction = search.coordinates, search.change(search.coordinates)
        sizes = _STEP_SIZES[job.layer.several and done < _HALVED :]
        iterate, _ = iterate.backtrack(job, direction, sizes, tolerances, partial(_decreases_enough, iterate))
        if not math.isfinite(iterate.total_violation):
            return outcomes.gave_up(job, "the steps of the iteration grew until the outputs overflowed", _ADVICE)
    if iterate.repaired_model is None:
        return outcomes.gave_up(job, f"plain weights did not converge in {_STEPS} steps", _ADVICE)
    why, size = "plain weights for a hidden layer are found by iteration", job.norm(iterate.coordinates)
    deltas = job.deltas(iterate.change)
    return outcomes.repaired(job, iterate.repaired_model, deltas, objective=size, bound=0.0, optimal=False, why=why)


def _decreases_enough(start: Iterate, moved: Iterate, size: float) -> bool:
    """Armijo's condition: the violation falls by at least a quarter of what the linearisation promised."""
    return moved.total_violation <= start.total_violation * (1 - size / 4)


def _announce(job: Job, iterate: Iterate, done: int) -> None:
    job.deadline.say(f"step {done + 1}, {int((iterate.violation > 0).sum()):,} inputs still fail")
