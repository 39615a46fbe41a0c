"""A specification bound to one model: each part with its constraints, its key points and its check."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, TypeAlias

import torch
from torch import Tensor, nn

from ..deadline import Deadline
from ..decoupling.model import DecoupledModel
from ..errors import RepairError
from ..language.generation import repetition_penalty, steering
from ..models.copying import private_copy
from ..models.runner import Runner
from ..spec.batches import Batch, map_tensors, take
from ..spec.boxes import Boxes
from ..spec.completions import Completions
from ..spec.constraints import Constraints
from ..spec.points import Points
from ..spec.polytopes import Polygons, Segments
from ..spec.positions import Positions
from .active_set import ActiveSet
from .boxes import BoxVerifier
from .completions import Decoding, check_fits
from .points import CheckResult, check_points
from .polytopes import MAX_REGIONS, KeyPoints, Polytopes

Property: TypeAlias = Points | Segments | Polygons | Boxes | Completions
Specification: TypeAlias = Property | Sequence[Property]


def properties_of(spec: Any) -> list[Property]:
    if isinstance(spec, Property):
        return [spec]
    if not isinstance(spec, list | tuple):
        raise RepairError(
            f"The specification holds a {type(spec).__name__}. "
            "Pass Points, Segments, Polygons, Boxes or Completions, or a list of them."
        )
    if not spec:
        raise RepairError("The specification is empty. Give at least one Points, Segments, Polygons or Boxes.")
    return [part for item in spec for part in properties_of(item)]


def inputs_of(part: Property) -> Batch:
    """The points, or the corners of the polytopes or boxes."""
    return part.inputs if isinstance(part, Points | Completions) else part.corners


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

    def with_model(self, model: nn.Module) -> "Runners":
        """The same probes for the model with other weights."""
        runners = Runners(model)
        runners._known = {key: runner.with_model(model) for key, runner in self._known.items()}
        return runners


class CompiledProperty:
    def __init__(self, part: Property, runners: Runners, deadline: Deadline, max_regions: int = MAX_REGIONS) -> None:
        self.part, self._deadline, self._max_regions = part, deadline, max_regions
        if isinstance(part, Completions):
            check_fits(runners.model, part)
        self.runner = runners(inputs_of(part))
        self.on_scores = part.requirement.on_scores
        self._contests: ActiveSet | Decoding | None = None
        self.constraints: Constraints
        if isinstance(part, Completions):
            self._contests = Decoding(self.runner, part, deadline.check)
            self.constraints = self._contests.constraints
            return
        self.constraints = part.requirement.bind(len(part), self.runner.output_shape)
        if isinstance(self.constraints, Positions) and isinstance(part, Points):
            self._contests = ActiveSet(self.runner, part.inputs, self.constraints, deadline.check)
        elif isinstance(self.constraints, Positions) and self.constraints.has_choice and not isinstance(part, Boxes):
            raise RepairError(f"{type(part).__name__} take one class for each position. Use Labels, or Points.")

    @property
    def needs_weight_update(self) -> bool:
        """Whether the promise is about ordinary weights: a decoupled model has no `generate`, and no bounds."""
        return isinstance(self.part, Completions | Boxes)

    def is_affine_in(self, parameters: tuple[str, ...]) -> bool:
        """Whether what is judged is an affine function of these parameters."""
        model = self.runner.model
        if isinstance(self.part, Completions) and (repetition_penalty(model) != 1 or steering(model)):
            return False
        return self.runner.trace.is_affine_in(parameters, scores=self.on_scores)

    @property
    def outgrown(self) -> bool:
        """Whether the last check failed at something that the last key points lack, so that new ones are needed."""
        return self._contests is not None and self._contests.outgrown

    def positions(self, check_result: CheckResult) -> list[tuple[int, ...]]:
        """The positions that a check found broken, each as `(input, *position)`."""
        if check_result.positions is None or not isinstance(self.constraints, Positions):
            return []
        inputs, places = check_result.positions.nonzero().T
        return [(i, *at) for i, at in zip(inputs.tolist(), self.constraints.grid.named(places), strict=True) if at]

    @property
    def regions(self) -> int:
        return self._polytopes.regions if "_polytopes" in vars(self) else 0

    @property
    def breakpoints_coincide(self) -> bool:
        return "_polytopes" in vars(self) and self._polytopes.breakpoints_coincide

    @cached_property
    def _polytopes(self) -> Polytopes:
        assert isinstance(self.part, Segments | Polygons)
        model = self.runner.model
        self._deadline.say("finding the linear regions")
        with self._deadline.phase("regions"):
            base = model.base if isinstance(model, DecoupledModel) else model
            return Polytopes(base, self.part, max_regions=self._max_regions, check_deadline=self._deadline.check)

    def key_points(self, parameters: tuple[str, ...], *, exact: bool = False, iterating: bool = False) -> KeyPoints:
        """With `exact`, points are differentiated in float64, as the key points of polytopes always are.

        With `iterating`, the rows only steer a search whose result is checked, and nothing is proved from them.
        """
        if isinstance(self.part, Points | Completions):
            runner = self.runner.with_model(private_copy(self.runner.model, torch.float64)) if exact else self.runner
            if self._contests is not None:
                return self._contests.key_points(runner, parameters, iterating=iterating)
            samples = runner.samples(self.part.inputs, parameters, scores=self.on_scores)
            return KeyPoints(samples, torch.arange(len(self.part)), None)
        polytopes = self._polytopes
        with self._deadline.phase("regions"):
            return polytopes.key_points(parameters, self.constraints)

    def check(self, repaired_model: nn.Module, *, counterexamples: bool = False, margin: bool = True) -> CheckResult:
        """Judge a model with the same linear regions as this part's: itself, decoupled, or with a new final layer."""
        constraints = self.constraints
        if not margin and constraints.margin is not None:
            constraints = replace(constraints, margin=torch.zeros(1, 1, dtype=torch.float64))
        if isinstance(self.part, Boxes):
            return BoxVerifier(
                self.runner.with_model(repaired_model), self.part, constraints, self._deadline
            ).check_result()
        if not isinstance(self.part, Points | Completions):
            return self._polytopes.check(repaired_model, constraints, counterexamples=counterexamples)
        runner = self.runner.with_model(repaired_model)
        if self._contests is not None and isinstance(constraints, Positions):
            check_result = self._contests.check(runner, constraints)
        else:
            check_result = CheckResult(
                *check_points(runner, constraints, self.part.inputs, check_deadline=self._deadline.check)
            )
        if not counterexamples:
            return check_result
        if isinstance(self._contests, Decoding) and check_result.broken.any():
            check_result = self._contests.decoded(repaired_model, check_result)
        failing = check_result.broken.nonzero()[:, 0].tolist()
        if isinstance(self.part, Completions):
            return replace(check_result, counterexamples=[self.part.prompts[i] for i in failing])
        return replace(check_result, counterexamples=[take(self.part.inputs, i) for i in failing])

    def right(self, repaired_model: nn.Module) -> Tensor:
        """Whether each input, or each labelled position, meets the requirement with the margin aside."""
        if isinstance(self._contests, Decoding):
            return torch.tensor(
                [self._contests.first_difference(repaired_model, i) is None for i in range(len(self.part))]
            )
        check_result = self.check(repaired_model, margin=False)
        if check_result.positions is None or not isinstance(self.constraints, Positions):
            return ~check_result.broken
        return ~check_result.positions[self.constraints.judged.expand_as(check_result.positions)]
