"""Repair boxes by counterexample-guided inductive synthesis (CEGIS).

Each iteration attacks the boxes, repairs the counterexamples as points with a margin, and tries to prove the boxes. A
model is returned only when that proof succeeds.
"""

from dataclasses import replace
from functools import cached_property, reduce
from operator import add

import torch
from torch import Tensor

from ...rows import Weighting, size_of
from ...solvers.constraint_generation import ConstraintGeneration, Cuts
from ...solvers.program import IllConditioned
from ...spec.points import Points
from ...verification.polytopes import KeyPoints
from .. import outcomes
from ..job import Job
from ..problem import Problem
from ..result import Result, Status
from .sampling import sampled_weighting
from .state import CegisState

_MOST_ITERATIONS = 200
_STEP_SIZES = (1.0, 0.5, 0.25, 0.1)  # The backtracking line search, for layers that the output is not affine in.
_DAMPED_STEPS = 3  # This many first steps start at half size, since the linearisation is then at its worst.
# A linearised constraint asks for this fraction more than its violation.
_OVERSHOOT = 0.1
# The same for a CROWN bound, which is convex in a last layer, so that its tangent always promises too much.
_BOUND_OVERSHOOT = 0.5
_MOST_RELAXATIONS = 3
_ADVICE = "Try layer='all' with norm='l2', smaller boxes, or a time_limit that allows more work."


def repair_boxes(job: Job) -> Result:
    return _CegisLoop(job).run()


class _CegisLoop:
    """The loop. A last layer is solved from the original weights each time. Other layers step from their current
    values.
    """

    def __init__(self, job: Job) -> None:
        self._job = job
        self._states = {at: CegisState(p, job.deadline) for at, p in enumerate(job.properties) if p.is_box}
        self._bounds: list[Cuts] = []
        self._relaxations = 0
        zero = torch.zeros(size_of(job.layer.shapes), dtype=torch.float64)
        self._move(zero, zero)

    def run(self) -> Result:
        job, states = self._job, self._states.values()
        for iteration in range(_MOST_ITERATIONS):
            self._attack()
            if not self._is_violated() and all([state.prove() for state in states]):  # noqa: C419 (Every state must run.)
                return self._repaired()
            if any(state.is_exhausted for state in states):
                return outcomes.gave_up(job, "no input was found that fails, but the proof did not end", _ADVICE)
            if self._is_violated() and (result := self._step(iteration)) is not None:
                return result
        return outcomes.gave_up(job, f"the boxes were not proved in {_MOST_ITERATIONS} iterations", _ADVICE)

    def _move(self, coordinates: Tensor, change: Tensor) -> None:
        job = self._job
        self._coordinates, self._change, self._deltas = coordinates, change, job.deltas(change)
        self._model = job.repaired_model(self._deltas, plain=True)
        self._properties = job.properties if job.is_affine else job.rebound(self._deltas)
        weights = {name: self._model.get_parameter(name).detach() for name in self._deltas}
        for state in self._states.values():
            state.set_model(self._model, weights)
        others = [prop for at, prop in enumerate(self._properties) if at not in self._states]
        check_results = job.check_results(others, self._model) if others else []
        self._others_pass = job.passes(check_results, None)
        self._other_violation = sum(float(check_result.violation.clamp(min=0).sum()) for check_result in check_results)

    def _total_violation(self) -> float:
        return self._other_violation + sum(state.total_violation() for state in self._states.values())

    def _is_violated(self) -> bool:
        return not self._others_pass or any(state.total_violation() for state in self._states.values())

    def _attack(self) -> None:
        """Attack every box. Each known input is also tried in every other box that contains it, to expose conflicts."""
        states, job = self._states.values(), self._job
        for state in states:
            state.attack()
        if len(job.properties) > 1 or len(job.properties[0].source) > 1:
            given = [p.source.inputs for p in job.properties if isinstance(p.source, Points)]
            known = [each for each in given if isinstance(each, Tensor)] + [m.counterexamples.points for m in states]
            for state in states:
                for points in known:
                    state.counterexamples.add_failing(
                        points.reshape(len(points), points.shape[1:].numel()), state.verifier
                    )
                state.counterexamples.deduplicate()

    def _repaired(self) -> Result:
        job, states, size = self._job, self._states.values(), self._job.norm(self._coordinates)
        job.counts["regions"] += sum(state.visited for state in states)
        terms = {"aimed_margin": max(float(state.margins.max()) for state in states), "weighted": True}
        why = "a proof for boxes needs a margin beyond the requirement"
        return outcomes.repaired(
            job, self._model, self._deltas, objective=size, bound=0.0, optimal=not size, why=why, terms=terms
        )

    @cached_property
    def _weighting(self) -> Weighting:
        job, verifiers = self._job, [state.original for state in self._states.values()]
        return job.weighting or sampled_weighting(verifiers, job.layer, job.deadline, symmetric=job.norm.name != "l2")

    def _step(self, iteration: int) -> Result | None:
        """Solve for new weights and move to them. Return a result only if the repair has to stop."""
        job, start, before = self._job, (self._coordinates, self._change), self._total_violation()
        search = self._search(self._problem(with_margins=True))
        try:
            is_infeasible = search.run() is not None
        except IllConditioned:
            is_infeasible = True
        job.solver = search.master.name
        job.counts.update(rows=len(search), columns=size_of(job.layer.shapes), rounds=iteration + 1)
        if is_infeasible:
            return self._explain_infeasible()
        coordinates, change = search.coordinates, search.change(search.coordinates)
        if job.is_affine:
            self._move(coordinates, change)
            return None
        for step_size in _STEP_SIZES[iteration < _DAMPED_STEPS :]:
            self._move(start[0] + step_size * coordinates, start[1] + step_size * change)
            if self._total_violation() <= before * (1 - step_size / 4):
                break
        return None

    def _problem(self, *, with_margins: bool) -> Problem:
        """The constraints from the counterexamples and the other properties, with the margins or exactly as the user
        gave them.
        """
        job, keys = self._job, list[KeyPoints | None]()
        is_original = job.is_affine or not with_margins
        properties = job.properties if is_original else self._properties
        for at, prop in enumerate(properties):
            if (state := self._states.get(at)) is None:
                keys.append(prop.key_points(job.layer.parameters, iterating=not is_original))
                continue
            base, now, known = state.original if is_original else state.verifier, state.verifier, state.counterexamples
            asked = (now.attack.clauses, state.margins) if with_margins else (now.user_properties, 0 * state.margins)
            keys.append(known.key_points(base, now, *asked, job.layer.parameters) if len(known) else None)
        problem = Problem(properties, keys, job.layer, job.deadline)
        if with_margins:
            problem.tighten(1.0)
            if not job.is_affine:
                problem.overshoot(_OVERSHOOT)
        return problem

    def _search(self, problem: Problem) -> ConstraintGeneration:
        job = self._job
        bounds = [
            cuts
            for state in self._states.values()
            for cuts in state.cuts(job.layer, _BOUND_OVERSHOOT if job.is_affine else 0.0)
        ]
        if job.is_affine:  # Each row is a tangent of a convex bound, so those of earlier iterations remain valid.
            self._bounds += [replace(cuts, rhs=cuts.rhs + cuts.rows.times(self._change)) for cuts in bounds]
            bounds = list(self._bounds)
        problem.holds = False

        def violated(change: Tensor) -> Cuts | None:
            found = [*bounds, *filter(None, [problem.violated(change)])]
            bounds.clear()
            return reduce(add, found) if found else None

        origin = None if job.is_affine or not self._change.any() else self._change
        return job.search_over(violated, self._weighting, origin, problem.rounding)

    def _explain_infeasible(self) -> Result | None:
        """Report infeasibility, or go on with smaller margins.

        Only the user's own requirement at real inputs, with no added margin, can prove that there is no repair.
        """
        job, problem = self._job, self._problem(with_margins=False)
        certificate = job.search_over(problem.violated, None, None, problem.rounding).run() if job.is_affine else None
        result = None if certificate is None else outcomes.blocked(job, problem, certificate)
        self._relaxations += 1
        if result is not None and (result.status is Status.INFEASIBLE or self._relaxations > _MOST_RELAXATIONS):
            return result
        if self._relaxations > _MOST_RELAXATIONS:
            return outcomes.gave_up(job, "no change was found that leaves the margin that a proof needs", _ADVICE)
        self._bounds = []
        for state in self._states.values():
            state.reduce_margins()
        return None
