"""A specification bound to one model: each part with its constraints, its key points and its check."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, TypeAlias

import torch
from torch import nn

from ..decoupling.model import DecoupledModel
from ..errors import RepairError
from ..models.copying import private_copy
from ..models.running import Runner
from ..spec.batches import Batch, map_tensors, take
from ..spec.points import Points
from ..spec.polytopes import Polygons, Segments
from ..watch import Watch
from .checking import Verdict, judge_points
from .polytopes import MAX_REGIONS, KeyPoints, Polytopes

Part: TypeAlias = Points | Segments | Polygons
Specification: TypeAlias = Part | Sequence[Part]


def parts_of(spec: Any) -> list[Part]:
    if isinstance(spec, Part):
        return [spec]
    if not isinstance(spec, list | tuple):
        raise RepairError(
            f"The specification holds a {type(spec).__name__}. Pass Points, Segments or Polygons, or a list of them."
        )
    if not spec:
        raise RepairError("The specification is empty. Give at least one Points, Segments or Polygons.")
    return [part for item in spec for part in parts_of(item)]


def inputs_of(part: Part) -> Batch:
    """The points, or the corners of the polytopes."""
    return part.inputs if isinstance(part, Points) else part.corners


class Runners:
    """One probe of a private model for each shape of input."""

    def __init__(self, model: nn.Module) -> None:
        self.model = model
        self._known: dict[str, Runner] = {}

    def __call__(self, batch: Batch) -> Runner:
        key = repr(map_tensors(lambda t: (t.shape[1:], t.is_floating_point()), batch))
        if key not in self._known:
            self._known[key] = Runner(self.model, batch)
        return self._known[key]

    def serving(self, model: nn.Module) -> "Runners":
        """The same probes for the model with other weights."""
        runners = Runners(model)
        runners._known = {key: runner.serving(model) for key, runner in self._known.items()}
        return runners


class BoundPart:
    def __init__(self, part: Part, runners: Runners, watch: Watch, max_regions: int = MAX_REGIONS) -> None:
        self.part, self._watch, self._max_regions = part, watch, max_regions
        self.runner = runners(inputs_of(part))
        self.on_scores = part.requirement.on_scores
        self.constraints = part.requirement.bind(len(part), self.runner.output_shape)

    @property
    def regions(self) -> int:
        return self._polytopes.regions if "_polytopes" in vars(self) else 0

    @cached_property
    def _polytopes(self) -> Polytopes:
        assert not isinstance(self.part, Points)
        model = self.runner.model
        self._watch.say("finding the linear regions")
        with self._watch.phase("regions"):
            base = model.base if isinstance(model, DecoupledModel) else model
            return Polytopes(base, self.part, max_regions=self._max_regions, tick=self._watch.tick)

    def key_points(self, parameters: tuple[str, ...], *, exact: bool = False) -> KeyPoints:
        """With `exact`, points are differentiated in float64, as the key points of polytopes always are."""
        if isinstance(self.part, Points):
            runner = self.runner.serving(private_copy(self.runner.model, torch.float64)) if exact else self.runner
            samples = runner.samples(self.part.inputs, parameters, scores=self.on_scores)
            return KeyPoints(samples, torch.arange(len(self.part)), None)
        polytopes = self._polytopes
        with self._watch.phase("regions"):
            return polytopes.key_points(parameters, self.constraints)

    def check(self, served: nn.Module, *, counterexamples: bool = False, margin: bool = True) -> Verdict:
        """Judge a model with the same linear regions as this part's: itself, decoupled, or with a new final layer."""
        constraints = self.constraints
        if not margin and constraints.margin is not None:
            constraints = replace(constraints, margin=torch.zeros(1, 1, dtype=torch.float64))
        if not isinstance(self.part, Points):
            return self._polytopes.check(served, constraints, counterexamples=counterexamples)
        inputs = self.part.inputs
        excess, broken = judge_points(self.runner.serving(served), constraints, inputs, tick=self._watch.tick)
        failing = broken.nonzero()[:, 0].tolist() if counterexamples else []
        return Verdict(excess, broken, [take(inputs, i) for i in failing])
