"""Repair boxes by counterexample-guided inductive synthesis (CEGIS).

Each iteration attacks the boxes, repairs the counterexamples as points with a margin, and tries to prove the boxes. A
model is returned only when that proof succeeds.
"""

from dataclasses import replace
from functools import cached_property, reduce
from operator import add

from torch import Tensor

from ...rows import Weighting, size_of
from ...solvers.constraint_generation import ConstraintGeneration, Cuts
from ...solvers.program import IllConditioned
from ...verification.polytopes import KeyPoints
from .. import outcomes
from ..job import Job
from ..problem import Problem
from ..result import Result, Status
from ..sequential.iterate import HALVED_STEPS, OVERSHOOT, Iterate, Update, decreases_enough
from .sampling import sampled_weighting
from .state import CegisState

_MOST_ITERATIONS = 200
_STEP_SIZES = (1.0, 0.5, 0.25, 0.1)  # The backtracking line search, for layers that the output is not affine in.
# The overshoot for a CROWN bound, which is convex in a last layer, so that its tangent always promises too much.
_BOUND_OVERSHOOT = 0.5
_MOST_RELAXATIONS = 3
_ADVICE = "Try layer='all' with norm='l2', smaller boxes, or a time_limit that allows more work."


def repair_boxes(job: Job) -> Result:
    return _CegisLoop(job).run()


class _CegisLoop:
    """The loop. A last layer is solved from the original weights each time, and others step from the current ones."""

    def __init__(self, job: Job) -> None:
        self._job = job
        self._states = {at: CegisState(p, job.deadline) for at, p in enumerate(job.properties) if p.is_box}
        self._bounds: list[Cuts] = []
        self._relaxations = 0
        self._move(Iterate(job, Update.zero(job)))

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

    def _move(self, iterate: Iterate) -> None:
        assert iterate.model is not None
        self._iterate, self._model = iterate, iterate.model
        weights = {name: self._model.get_parameter(name).detach() for name in self._job.layer.parameters}
        for state in self._states.values():
            state.set_model(self._model, weights)

    def _total_violation(self) -> float:
        return self._iterate.total_violation + sum(state.total_violation() for state in self._states.values())

    def _is_violated(self) -> bool:
        return not self._iterate.passes or any(state.total_violation() for state in self._states.values())

    def _attack(self) -> None:
        """Attack every box. Each known input is also tried in every other box that contains it, to expose conflicts."""
        states, job = self._states.values(), self._job
        for state in states:
            state.attack()
        if len(job.properties) > 1 or len(job.properties[0].source) > 1:
            given = [p.inputs for p in job.properties if p.is_finite and isinstance(p.inputs, Tensor)]
            known = [each.reshape(len(each), -1) for each in given] + [s.counterexamples.points for s in states]
            for state in states:
                for points in known:
                    state.counterexamples.add_failing(points, state.verifier)
                state.counterexamples.deduplicate()

    def _repaired(self) -> Result:
        job, states, total = self._job, self._states.values(), self._iterate.total
        size, deltas = job.norm(total.coordinates), job.deltas(total.change)
        job.counts["regions"] += sum(state.visited for state in states)
        terms = {"aimed_margin": max(float(state.margins.max()) for state in states), "weighted": True}
        why = "a proof for boxes needs a margin beyond the requirement"
        return outcomes.repaired(
            job, self._model, deltas, objective=size, bound=0.0, optimal=not size, why=why, terms=terms
        )

    @cached_property
    def _weighting(self) -> Weighting:
        job, verifiers = self._job, [state.original for state in self._states.values()]
        return job.weighting or sampled_weighting(verifiers, job.layer, symmetric=job.norm.name != "l2")

    def _step(self, iteration: int) -> Result | None:
        """Solve for new weights and move to them. Return a result only if the repair has to stop."""
        job, before = self._job, self._total_violation()
        search = self._search(self._problem(with_margins=True))
        try:
            is_infeasible = search.run() is not None
        except IllConditioned:
            is_infeasible = True
        job.solver = search.master.name
        job.counts.update(rows=len(search), columns=size_of(job.layer.shapes), rounds=iteration + 1)
        if is_infeasible:
            return self._explain_infeasible()

        def accepts(moved: Iterate, size: float) -> bool:
            self._move(moved)
            return decreases_enough(before, self._total_violation(), size)

        if job.is_affine:
            self._move(Iterate(job, Update.found_by(search)))
        else:
            self._iterate.backtrack(Update.found_by(search), _STEP_SIZES[iteration < HALVED_STEPS :], accepts)
        return None

    def _problem(self, *, with_margins: bool) -> Problem:
        """The constraints from the counterexamples and the other properties, with margins or as the user gave them."""
        job, keys = self._job, list[KeyPoints | None]()
        is_original = job.is_affine or not with_margins
        properties = job.properties if is_original else self._iterate.properties
        for at, prop in enumerate(properties):
            if (state := self._states.get(at)) is None:
                keys.append(prop.key_points(job.layer.parameters, iterating=not is_original))
                continue
            base, now, known = state.original if is_original else state.verifier, state.verifier, state.counterexamples
            asked = (now.attack.clauses, state.margins) if with_margins else (now.clauses, 0 * state.margins)
            keys.append(known.key_points(base, now, *asked, job.layer.parameters) if len(known) else None)
        problem = Problem(properties, keys, job.layer, job.deadline)
        if with_margins:
            problem.tighten(1.0)
            if not job.is_affine:
                problem.overshoot(OVERSHOOT)
        return problem

    def _search(self, problem: Problem) -> ConstraintGeneration:
        job, overshoot = self._job, _BOUND_OVERSHOOT if self._job.is_affine else 0.0
        bounds = [cuts for state in self._states.values() for cuts in state.cuts(job.layer, overshoot)]
        if job.is_affine:  # Each row is a tangent of a convex bound, so those of earlier iterations remain valid.
            change = self._iterate.total.change
            self._bounds += [replace(cuts, rhs=cuts.rhs + cuts.rows.times(change)) for cuts in bounds]
            bounds = list(self._bounds)
        problem.holds = False

        def violated(step: Tensor) -> Cuts | None:
            found = [*bounds, *filter(None, [problem.violated(step)])]
            bounds.clear()
            return reduce(add, found) if found else None

        origin = None if job.is_affine else self._iterate.origin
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
