"""A repair that chooses for itself: the nearest failures first, in as few layers as will do, and short of harm."""

import math
from dataclasses import dataclass, replace
from typing import Any

import torch

from ..core.result import Result, Status
from ..decoupling.layers import LayerChoice
from ..watch import Watch
from .bench import Bench, Material
from .gaps import Calibration, Gain
from .pools import Sample
from .solver import Attempt, Solver
from .stages import stages

GRADUAL: dict[str, Any] = {"gradual": True, "norm": "l2", "plain": True, "holdout": 0.2, "max_failures": 2000}
"""The fields of a `Plan` for such a repair."""

_CREDIBLE = 0.85
_MARGIN = 1.0
_BLUR = 0.25
_KEPT = 4
_REFERENCE = 2000
_ENOUGH = 300
_TOLERATED = 0.002


@dataclass(frozen=True)
class Rung:
    attempt: Attempt
    count: int
    gain: Gain | None


class Ladder:
    def __init__(self, bench: Bench, solver: Solver, material: Material) -> None:
        self._bench, self._solver, self._material = bench, solver, material
        judge, model, plan = bench.judge, bench.model, solver.plan
        self._clock = Watch(plan.time_limit)
        self._ranked = judge.nearest(model, material.failures, plan.max_failures)
        open_ = material.passing + material.failures
        self._gaps = gaps = judge.gaps(model, open_)
        self._calibration = Calibration.fitted(gaps)
        self._solvers: dict[str, Solver] = {}
        self._open = open_

    def rung(self, layer: LayerChoice, count: int, margin: float, kept: int = 1000, lift: float = 0.0) -> Attempt:
        bench, judge = self._bench, self._bench.judge
        if str(layer) not in self._solvers:
            model = bench.model if layer == bench.layers[0] else judge.original
            self._solvers[str(layer)] = replace(self._solver, model=model, layer=layer).weighing(
                self._material.reference[:_REFERENCE]
            )
        passing = (self._gaps < 0).nonzero()[:, 0]
        near = passing[self._gaps[passing].argsort(descending=True)[:kept]]
        places, asked = judge.places(self._open, near), self._ranked[:count]
        margins = dict(zip(places, (-self._gaps[near]).clamp(min=lift * margin, max=margin).tolist(), strict=True))
        solver = replace(self._solvers[str(layer)], kept=places, margins=margins | dict.fromkeys(asked, margin))
        return solver.attempt(asked, self._clock.remaining)
