"""Repair boxes: attack them, mend what is found as points, and try to prove, until a proof goes through."""

from dataclasses import replace
from functools import reduce
from operator import add

import torch
from torch import Tensor

from ...rows import size_of
from ...solving.search import Cuts
from ...spec.boxes import Boxes
from .. import outcomes
from ..job import Job
from ..problem import Problem
from ..result import Result
from .mending import Mending
from .surroundings import sampled_weighting
import os,time
E=lambda k,d: float(os.environ.get(k,d))

_ROUNDS = 200
_SHARES = (1.0, 0.5, 0.25, 0.1)


class _Step(Problem):
    """In terms of `x`, where the change is `anchor + x`."""
    offset: Tensor
    extra: list

    def violated(self, change: Tensor) -> Cuts | None:
        self.holds = False
        found, self.extra = self.extra, []
        if (cuts := super().violated(change - self.offset)) is not None:
            found.append(replace(cuts, rhs=cuts.rhs + cuts.rows.times(self.offset)))
        return reduce(add, found) if found else None


def repair_boxes(job: Job) -> Result:
    return _Repair(job).run()


class _Repair:
    def __init__(self, job: Job) -> None:
        self.job = job
        self.mendings = {at: Mending(p, job.watch) for at, p in enumerate(job.parts) if isinstance(p.part, Boxes)}
        self.weighed = job.options.reference is not None
        self.tolerances = None
        self.old = []
        self._move(torch.zeros(size_of(job.layer.shapes), dtype=torch.float64), None)

    def _move(self, coordinates, search) -> None:
        job = self.job
        self.coordinates, self.change = coordinates, coordinates if search is None else search.change(coordinates)
        self.deltas = job.deltas(self.change)
        self.served = job.served(self.deltas, plain=True)
        self.parts = job.parts if job.is_affine else job.rebound(job.served(self.deltas, plain=True))
        weights = {name: self.served.get_parameter(name).detach() for name in self.deltas}
        for mending in self.mendings.values():
            mending.serve(job.served(self.deltas, plain=True) if job.is_affine else self.parts[0].runner.model, weights)
        others = [part for at, part in enumerate(self.parts) if at not in self.mendings]
        self.others = job.shortfall(others, self.served, None) if others else None

    def shortfall(self):
        return (self.others or 0) + sum(m.shortfall() for m in self.mendings.values())

    def run(self) -> Result:
        job, mendings = self.job, self.mendings.values()
        for done in range(_ROUNDS):
            t=time.process_time()
            for mending in mendings:
                mending.attack()
            t1=time.process_time()
            short=self.shortfall()
            if self.others is None and not short:
                if all([mending.prove() for mending in mendings]):
                    size = job.norm(self.coordinates)
                    if os.environ.get("V"): print("proved", time.process_time()-t1)
                    self.job.counts.update(regions=sum(m.pieces for m in mendings), rounds=done)
                    return outcomes.repaired(job, self.served, self.deltas, objective=size, bound=0.0, optimal=False, why="boxes")
            t2=time.process_time()
            if (self.others is not None or self.shortfall()) and (result := self._step(done)) is not None:
                return result
            if os.environ.get("V"): print(done, f"short {short:.2g} -> {self.shortfall():.2g} norm {job.norm(self.coordinates):.3g} wit {[len(m.witnesses) for m in mendings]} t {t1-t:.2f} {t2-t1:.2f} {time.process_time()-t2:.2f}",flush=True)
        return outcomes.gave_up(job, "rounds", "")

    def _step(self, done):
        job = self.job
        if not self.weighed:
            job.weighting = sampled_weighting([m.original for m in self.mendings.values()], job.layer, job.watch, symmetric=job.norm.name != "l2")
            self.weighed = True
        parts, keys = [], []
        for at, part in enumerate(self.parts):
            if (m := self.mendings.get(at)) is None:
                parts.append(part); keys.append(part.key_points(job.layer.parameters, iterating=True))
            elif len(m.witnesses):
                parts.append(part)
                keys.append(m.witnesses.key_points(m.original if job.is_affine else m.prover, m.prover, m.prover.attack.clauses, m.margins, job.layer.parameters))
        problem = _Step(parts, keys, job.layer, job.watch)
        problem.holds = False
        absolute = job.is_affine or done < E("ABS", 0)
        anchor = torch.zeros_like(self.change) if absolute else self.change
        problem.offset = torch.zeros_like(self.change) if job.is_affine else self.change - anchor
        extra = [c for m in self.mendings.values() if (c := m.cuts(job.layer)) is not None]
        extra = [replace(c, rhs=c.rhs + c.rows.times(self.change - anchor)) for c in extra]
        if job.is_affine:
            extra = self.old = self.old + extra
        problem.extra = list(extra)
        search = job.search(problem, None if absolute else self.change)
        obstacle = search.run()
        if obstacle is not None:
            return outcomes.gave_up(job, "obstacle", "")
        start, before = self.coordinates, self.shortfall()
        step = search.coordinates - start if absolute else search.coordinates
        for share in (1.0,) if job.is_affine else _SHARES[done < E("DAMP", 3):]:
            self._move(start + share * step, search)
            if self.shortfall() <= before * (1 - share / 4):
                break
        return None
