"""Repair boxes: attack them, mend what is found as points, and try to prove, until a proof goes through."""

from dataclasses import replace
from functools import cached_property, reduce
from operator import add

import torch
from torch import Tensor

from ...rows import Weighting, size_of
from ...solvers.constraint_generation import ConstraintGeneration, Cuts
from ...solvers.program import IllConditioned
from ...spec.boxes import Boxes
from ...spec.points import Points
from ...verification.polytopes import KeyPoints
from .. import outcomes
from ..job import Job
from ..problem import Problem
from ..result import Result, Status
from .sampling import sampled_weighting
from .state import CegisState

_ROUNDS = 200
_SHARES = (1.0, 0.5, 0.25, 0.1)  # of a step through hidden layers
_HALVED = 3  # first steps
_OVERSHOOT = 0.1
_PAST_A_BOUND = 0.5  # of its miss. Planes under a convex bound always promise too much.
_EASINGS = 3
_WAY_OUT = "Try layer='all' with norm='l2', smaller boxes, or a time_limit that allows more work."


def repair_boxes(job: Job) -> Result:
    return _Repair(job).run()


class _Repair:
    """A last layer is solved for afresh in each round. Other layers take a step from where they are."""

    def __init__(self, job: Job) -> None:
        self._job = job
        self._mendings = {
            at: CegisState(p, job.deadline) for at, p in enumerate(job.parts) if isinstance(p.part, Boxes)
        }
        self._bounds: list[Cuts] = []
        self._easings = 0
        zero = torch.zeros(size_of(job.layer.shapes), dtype=torch.float64)
        self._move(zero, zero)

    def run(self) -> Result:
        job, mendings = self._job, self._mendings.values()
        for done in range(_ROUNDS):
            self._attack()
            if not self._is_short() and all([mending.prove() for mending in mendings]):  # noqa: C419 (each learns)
                return self._repaired()
            if any(mending.is_exhausted for mending in mendings):
                return outcomes.gave_up(job, "no input was found that fails, but the proof did not end", _WAY_OUT)
            if self._is_short() and (result := self._step(done)) is not None:
                return result
        return outcomes.gave_up(job, f"the boxes were not proved in {_ROUNDS} rounds", _WAY_OUT)

    def _move(self, coordinates: Tensor, change: Tensor) -> None:
        job = self._job
        self._coordinates, self._change, self._deltas = coordinates, change, job.deltas(change)
        self._served = job.repaired_model(self._deltas, plain=True)
        self._parts = job.parts if job.is_affine else job.rebound(self._deltas)
        weights = {name: self._served.get_parameter(name).detach() for name in self._deltas}
        for mending in self._mendings.values():
            mending.serve(self._served, weights)
        others = [part for at, part in enumerate(self._parts) if at not in self._mendings]
        check_results = job.check_results(others, self._served) if others else []
        self._others_pass = job.passes(check_results, None)
        self._others_short = sum(float(check_result.violation.clamp(min=0).sum()) for check_result in check_results)

    def _shortfall(self) -> float:
        return self._others_short + sum(mending.shortfall() for mending in self._mendings.values())

    def _is_short(self) -> bool:
        return not self._others_pass or any(mending.shortfall() for mending in self._mendings.values())

    def _attack(self) -> None:
        """An input that one box or point asks about is tried in every box that holds it, so that conflicts show."""
        mendings, job = self._mendings.values(), self._job
        for mending in mendings:
            mending.attack()
        if len(job.parts) > 1 or len(job.parts[0].part) > 1:
            given = [p.part.inputs for p in job.parts if isinstance(p.part, Points)]
            known = [each for each in given if isinstance(each, Tensor)] + [m.witnesses.points for m in mendings]
            for mending in mendings:
                for points in known:
                    mending.witnesses.adopt(points.reshape(len(points), points.shape[1:].numel()), mending.prover)
                mending.witnesses.forget_repeats()

    def _repaired(self) -> Result:
        job, mendings, size = self._job, self._mendings.values(), self._job.norm(self._coordinates)
        job.counts["regions"] += sum(mending.pieces for mending in mendings)
        terms = {"aimed_margin": max(float(mending.margins.max()) for mending in mendings), "weighted": True}
        why = "a proof for boxes needs room to spare"
        return outcomes.repaired(
            job, self._served, self._deltas, objective=size, bound=0.0, optimal=not size, why=why, terms=terms
        )

    @cached_property
    def _weighting(self) -> Weighting:
        job, provers = self._job, [mending.original for mending in self._mendings.values()]
        return job.weighting or sampled_weighting(provers, job.layer, job.deadline, symmetric=job.norm.name != "l2")

    def _step(self, done: int) -> Result | None:
        """Move the weights, or say why that is no use."""
        job, start, before = self._job, (self._coordinates, self._change), self._shortfall()
        search = self._search(self._problem(aiming=True))
        try:
            is_blocked = search.run() is not None
        except IllConditioned:
            is_blocked = True
        job.solver = search.master.name
        job.counts.update(rows=len(search), columns=size_of(job.layer.shapes), rounds=done + 1)
        if is_blocked:
            return self._blocked()
        coordinates, change = search.coordinates, search.change(search.coordinates)
        if job.is_affine:
            self._move(coordinates, change)
            return None
        for share in _SHARES[done < _HALVED :]:
            self._move(start[0] + share * coordinates, start[1] + share * change)
            if self._shortfall() <= before * (1 - share / 4):
                break
        return None

    def _problem(self, *, aiming: bool) -> Problem:
        """The witnesses and the other parts. Unless `aiming`, they are asked for just as the user stated them."""
        job, keys = self._job, list[KeyPoints | None]()
        is_original = job.is_affine or not aiming
        parts = job.parts if is_original else self._parts
        for at, part in enumerate(parts):
            if (own := self._mendings.get(at)) is None:
                keys.append(part.key_points(job.layer.parameters, iterating=not is_original))
                continue
            base, now, known = own.original if is_original else own.prover, own.prover, own.witnesses
            asked = (now.attack.clauses, own.margins) if aiming else (now.user_properties, 0 * own.margins)
            keys.append(known.key_points(base, now, *asked, job.layer.parameters) if len(known) else None)
        problem = Problem(parts, keys, job.layer, job.deadline)
        if aiming:
            problem.tighten(1.0)
            if not job.is_affine:
                problem.overshoot(_OVERSHOOT)
        return problem

    def _search(self, problem: Problem) -> ConstraintGeneration:
        job = self._job
        bounds = [
            cuts
            for mending in self._mendings.values()
            for cuts in mending.cuts(job.layer, _PAST_A_BOUND if job.is_affine else 0.0)
        ]
        if job.is_affine:  # each is a plane that touches the bound, and those of earlier rounds still help
            self._bounds += [replace(cuts, rhs=cuts.rhs + cuts.rows.times(self._change)) for cuts in bounds]
            bounds = list(self._bounds)
        problem.holds = False

        def violated(change: Tensor) -> Cuts | None:
            found = [*bounds, *filter(None, [problem.violated(change)])]
            bounds.clear()
            return reduce(add, found) if found else None

        origin = None if job.is_affine or not self._change.any() else self._change
        return job.search_over(violated, self._weighting, origin, problem.rounding)

    def _blocked(self) -> Result | None:
        """Only the user's own requirement at real inputs can prove that there is no repair."""
        job, problem = self._job, self._problem(aiming=False)
        certificate = job.search_over(problem.violated, None, None, problem.rounding).run() if job.is_affine else None
        result = None if certificate is None else outcomes.blocked(job, problem, certificate)
        self._easings += 1
        if result is not None and (result.status is Status.INFEASIBLE or self._easings > _EASINGS):
            return result
        if self._easings > _EASINGS:
            return outcomes.gave_up(job, "no change was found that leaves the room that a proof needs", _WAY_OUT)
        self._bounds = []
        for mending in self._mendings.values():
            mending.ease()
        return None
