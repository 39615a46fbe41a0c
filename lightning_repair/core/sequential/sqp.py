"""Sequential linear or quadratic programming: solve, add Δ to the weights, linearise again, until the model passes.

The iteration need not converge, and a linearisation with no solution proves nothing about the real weights.
"""

import math
from itertools import islice

from .. import outcomes
from ..job import Job
from ..problem import Problem
from ..result import Result
from . import levenberg_marquardt
from .iterate import HALVED_STEPS, OVERSHOOT, Iterate, Update, decreases_enough

_STEPS = 60
_STEP_SIZES = (1.0, 0.5, 0.25, 0.1, 0.03)
_ADVICE = "Try plain=False, the last layer, or reference inputs with norm='l2'."


def repair_sequentially(job: Job) -> Result:
    """Repair with ordinary weights. Levenberg-Marquardt steps go first where they apply, as they cost less."""
    iterate, tolerances = Iterate(job, Update.zero(job)), None
    if not iterate.passes and levenberg_marquardt.suits(job):
        _announce(job, iterate, 0)
        for done, step in enumerate(islice(levenberg_marquardt.damped_steps(job, iterate), _STEPS), 1):
            if (iterate := step).passes:
                break
            _announce(job, iterate, done)

    def accepts(moved: Iterate, size: float) -> bool:
        return moved.passes or decreases_enough(iterate.total_violation, moved.total_violation, size)

    for done in range(_STEPS):
        if iterate.passes:
            break
        _announce(job, iterate, done)
        keys = [prop.key_points(job.layer.parameters, iterating=True) for prop in iterate.properties]
        problem = Problem(iterate.properties, keys, job.layer, job.deadline)
        tolerances = tolerances or problem.tolerances
        if done:
            problem.overshoot(OVERSHOOT)
            problem.tighten(min(2.0 ** (done - 8), 16.0))
        search = job.search(problem, iterate.origin)
        try:
            certificate = search.run()
        finally:
            job.record(iterate.properties, problem, search)
        if certificate is not None:
            return outcomes.blocked(job, problem, certificate)
        sizes = _STEP_SIZES[job.layer.several and done < HALVED_STEPS :]
        iterate, _ = iterate.backtrack(Update.found_by(search), sizes, accepts, tolerances)
        if not math.isfinite(iterate.total_violation):
            return outcomes.gave_up(job, "the steps of the iteration grew until the outputs overflowed", _ADVICE)
    if iterate.model is None:
        return outcomes.gave_up(job, f"plain weights did not converge in {_STEPS} steps", _ADVICE)
    why, size = "plain weights for a hidden layer are found by iteration", job.norm(iterate.total.coordinates)
    deltas = job.deltas(iterate.total.change)
    return outcomes.repaired(job, iterate.model, deltas, objective=size, bound=0.0, optimal=False, why=why)


def _announce(job: Job, iterate: Iterate, done: int) -> None:
    job.deadline.say(f"step {done + 1}, {int((iterate.violation > 0).sum()):,} inputs still fail")
