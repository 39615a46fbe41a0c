"""Properties compiled for one model: each with its constraints, its key points and its check.

Each kind of property has a subclass of `CompiledProperty`, through which `verify` and `repair` treat all alike.
"""

import copy
from collections.abc import Iterable
from dataclasses import replace
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from ..deadline import Deadline
from ..decoupling.model import DecoupledModel
from ..errors import RepairError
from ..language.generation import repetition_penalty, restrictions
from ..models.calling import undecoupled
from ..models.copying import private_copy
from ..models.runner import Runner
from ..spec.batches import Batch, map_tensors, take
from ..spec.boxes import Boxes
from ..spec.completions import Completions
from ..spec.constraints import Constraints, Intervals
from ..spec.points import Points
from ..spec.polytopes import Polygons, Segments
from ..spec.positions import Positions
from ..spec.properties import Property, inputs_of
from .active_set import ActiveSet
from .boxes import BoxVerifier
from .completions import Decoding, check_fits
from .evaluator import Evaluator, check_returns_logits
from .model_files import check_conversions, file_outputs
from .points import CheckResult, check_points
from .polytopes import MAX_REGIONS, KeyPoints, Polytopes


class Runners:
    """A cache of `Runner`s for a private model, with one for each shape of input."""

    def __init__(self, model: nn.Module) -> None:
        self.model = model
        self._known: dict[str, Runner] = {}

    def __call__(self, batch: Batch) -> Runner:
        key = repr(map_tensors(lambda t: (t.shape[1:], t.is_floating_point()), batch))
        if key not in self._known:
            self._known[key] = Runner(self.model, batch)
        return self._known[key]

    def compile(
        self, properties: Iterable[Property], deadline: Deadline, max_regions: int = MAX_REGIONS
    ) -> list["CompiledProperty"]:
        """Bind each property to the model."""
        return [_compiled_kind(prop)(prop, self, deadline, max_regions) for prop in properties]

    def with_model(self, model: nn.Module) -> "Runners":
        """The same probes for the model with other weights."""
        runners = Runners(model)
        runners._known = {key: runner.with_model(model) for key, runner in self._known.items()}
        return runners


class CompiledProperty:
    """A property bound to a model. `Runners.compile` makes the subclass for the property's kind."""

    is_finite: ClassVar[bool] = False
    """Whether it is about finitely many inputs: points or prompts."""
    is_generated: ClassVar[bool] = False
    """Whether it is about what `generate` returns."""
    is_box: ClassVar[bool] = False
    partition: Polytopes | None = None
    """The linear regions of segments or polygons, once they have been needed."""

    def __init__(self, prop: Property, runners: Runners, deadline: Deadline, max_regions: int) -> None:
        self.source: Any = prop
        """The property as the user gave it."""
        self._deadline, self._max_regions = deadline, max_regions
        self.inputs, self.on_scores = inputs_of(prop), prop.requirement.on_scores
        self.runner, self.constraints = self._bind(runners)

    def _bind(self, runners: Runners) -> tuple[Runner, Constraints]:
        runner = runners(self.inputs)
        constraints = self.source.requirement.bind(len(self.source), runner.output_shape)
        one_score = isinstance(constraints, Positions) and constraints.grid.classes == 1
        if self.on_scores and (one_score or isinstance(constraints, Intervals)):
            check_returns_logits(runner)
        if not self.is_finite:
            check_conversions(runner.undecoupled(), self.source)
        return runner, constraints

    @property
    def needs_weight_update(self) -> bool:
        """Whether it can be proved only of ordinary weights: a decoupled model has no `generate`, and no bounds."""
        return self.is_generated or self.is_box

    def is_affine_in(self, parameters: tuple[str, ...]) -> bool:
        """Whether what the requirement compares is an affine function of these parameters."""
        return self.runner.trace.is_affine_in(parameters, scores=self.on_scores)

    @property
    def needs_more_constraints(self) -> bool:
        """Whether the last check failed at something that the last key points lack, so that new ones are needed."""
        return False

    def key_points(self, parameters: tuple[str, ...], *, exact: bool = False, iterating: bool = False) -> KeyPoints:
        """The samples at which a change to these parameters must meet the requirement.

        With `exact`, points are differentiated in float64, as the key points of polytopes always are. With `iterating`,
        the rows only steer a search whose result is checked, and nothing is proved from them.
        """
        raise NotImplementedError(f"{type(self.source).__name__} have no key points.")

    def check(self, model: nn.Module, *, counterexamples: bool = False) -> CheckResult:
        """Check the model that this was compiled for, or a repaired version of it."""
        raise NotImplementedError

    def right(self) -> Tensor:
        """Whether each input, or each labelled position, meets the requirement with the margin aside."""
        lenient = copy.copy(self)
        lenient.constraints = self.constraints.without_margin()
        found = lenient.check(self.runner.model)
        if found.positions is None or not isinstance(self.constraints, Positions):
            return ~found.broken
        return ~found.positions[self.constraints.labelled.expand_as(found.positions)]

    def positions(self, found: CheckResult) -> list[tuple[int, ...]]:
        """The positions that a check found broken, each as `(input, *position)`."""
        if found.positions is None or not isinstance(self.constraints, Positions):
            return []
        inputs, flat = found.positions.nonzero().T
        return [(i, *at) for i, at in zip(inputs.tolist(), self.constraints.grid.named(flat), strict=True) if at]


class _CompiledPoints(CompiledProperty):
    """Points, each of which is its own key point. Labels for positions go through an active set."""

    is_finite = True
    _active_set: ActiveSet | Decoding | None = None

    def _bind(self, runners: Runners) -> tuple[Runner, Constraints]:
        runner, constraints = super()._bind(runners)
        if isinstance(constraints, Positions):
            self._active_set = ActiveSet(runner, self.inputs, constraints, self._deadline.check)
        return runner, constraints

    @property
    def needs_more_constraints(self) -> bool:
        return self._active_set is not None and self._active_set.needs_more_constraints

    def key_points(self, parameters: tuple[str, ...], *, exact: bool = False, iterating: bool = False) -> KeyPoints:
        runner = self.runner.with_model(private_copy(self.runner.model, torch.float64)) if exact else self.runner
        if self._active_set is not None:
            return self._active_set.key_points(runner, parameters, iterating=iterating)
        samples = runner.samples(self.inputs, parameters, scores=self.on_scores)
        return KeyPoints(samples, torch.arange(len(self.source)), None)

    def check(self, model: nn.Module, *, counterexamples: bool = False) -> CheckResult:
        runner, constraints = self.runner.with_model(model), self.constraints
        if self._active_set is not None and isinstance(constraints, Positions):
            found = self._active_set.check(runner, constraints)
        else:
            found = CheckResult(*check_points(runner, constraints, self.inputs, check_deadline=self._deadline.check))
        if not (self.is_generated or isinstance(model, DecoupledModel)) and (counterexamples or not found.broken.any()):
            outputs = file_outputs(runner, self.inputs)
            if outputs is not None:  # The model is a copy of a file, whose own runtime rounds differently.
                right = Evaluator(runner.output_activation).check(constraints, outputs.reshape(len(outputs), -1)).right
                found = replace(found, broken=found.broken | ~right.all(1))
        return self._with_counterexamples(model, found) if counterexamples else found

    def _with_counterexamples(self, model: nn.Module, found: CheckResult) -> CheckResult:
        return replace(found, counterexamples=[take(self.inputs, i) for i in found.broken.nonzero()[:, 0].tolist()])


class _CompiledCompletions(_CompiledPoints):
    """Prompts, with a label for each token of their targets."""

    is_generated = True
    _active_set: Decoding

    def _bind(self, runners: Runners) -> tuple[Runner, Constraints]:
        check_fits(runners.model, self.source)
        runner = runners(self.inputs)
        self._active_set = Decoding(runner, self.source, self._deadline.check)
        return runner, self._active_set.constraints

    def is_affine_in(self, parameters: tuple[str, ...]) -> bool:
        model = self.runner.model
        return repetition_penalty(model) == 1 and not restrictions(model) and super().is_affine_in(parameters)

    def right(self) -> Tensor:
        differences = (self._active_set.first_difference(self.runner.model, i) for i in range(len(self.source)))
        return torch.tensor([difference is None for difference in differences])

    def _with_counterexamples(self, model: nn.Module, found: CheckResult) -> CheckResult:
        found = self._active_set.decoded(model, found) if found.broken.any() else found
        return replace(found, counterexamples=[self.source.prompts[i] for i in found.broken.nonzero()[:, 0].tolist()])


class _CompiledPolytopes(CompiledProperty):
    """Segments or polygons, whose key points are the vertices of their linear regions."""

    def _bind(self, runners: Runners) -> tuple[Runner, Constraints]:
        runner, constraints = super()._bind(runners)
        if isinstance(constraints, Positions) and constraints.has_choice:
            raise RepairError(f"{type(self.source).__name__} take one class for each position. Use Labels, or Points.")
        return runner, constraints

    def _partitioned(self) -> Polytopes:
        if self.partition is None:
            self._deadline.say("finding the linear regions")
            base, check = undecoupled(self.runner.model), self._deadline.check
            with self._deadline.phase("regions"):
                self.partition = Polytopes(base, self.source, max_regions=self._max_regions, check_deadline=check)
        return self.partition

    def key_points(self, parameters: tuple[str, ...], *, exact: bool = False, iterating: bool = False) -> KeyPoints:
        with self._deadline.phase("regions"):
            return self._partitioned().key_points(parameters, self.constraints)

    def check(self, model: nn.Module, *, counterexamples: bool = False) -> CheckResult:
        return self._partitioned().check(model, self.constraints, counterexamples=counterexamples)


class _CompiledBoxes(CompiledProperty):
    """Boxes, which are proved by branch and bound."""

    is_box = True

    def check(self, model: nn.Module, *, counterexamples: bool = False) -> CheckResult:
        return BoxVerifier(self.runner.with_model(model), self.source, self.constraints, self._deadline).check_result()


_KINDS: dict[type, type[CompiledProperty]] = {
    Points: _CompiledPoints,
    Completions: _CompiledCompletions,
    Segments: _CompiledPolytopes,
    Polygons: _CompiledPolytopes,
    Boxes: _CompiledBoxes,
}


def _compiled_kind(prop: Property) -> type[CompiledProperty]:
    for kind, compiled in _KINDS.items():
        if isinstance(prop, kind):
            return compiled
    raise RepairError(f"{type(prop).__name__} is no known property. Use {', '.join(k.__name__ for k in _KINDS)}.")
