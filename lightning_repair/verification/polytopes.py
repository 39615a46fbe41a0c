"""Reduce segments and polygons to finitely many key points (the paper's Algorithm 2), and check them exactly."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from ..decoupling.jvp import jvp
from ..decoupling.model import DecoupledModel
from ..errors import RepairError
from ..models.copying import exact_eval_mode, working_copy
from ..models.runner import Runner
from ..regions.argmax import Corners, corners
from ..regions.evaluation import KeyPointEvaluation, OutputsOf
from ..regions.faces import same_points
from ..regions.partition import RegionBudget, linear_regions
from ..regions.restriction import Restriction
from ..samples import Samples
from ..spec.constraints import Constraints
from ..spec.polytopes import Polygons, Segments
from ..tracing.program import Program
from .counterexamples import CounterexampleSearch, KeyPointResults
from .points import CheckResult

MAX_REGIONS = 2_000_000
COINCIDING = (
    "Some activation breakpoints coincide on these regions. Within rounding error of them a decoupled model can take a "
    "pattern that was not tried, so nothing is proved there; ordinary weights (plain=True) have no such gap."
)


@dataclass(frozen=True)
class KeyPoints:
    """Finitely many samples on which a change meets a property's requirement exactly when it meets the property."""

    samples: Samples
    spec_index: Tensor
    """The input, segment or polygon of each key point."""
    winners: Tensor | None
    """Where the requirement leaves a choice: the class that must win at each key point."""
    constraints: Constraints | None = None
    """The key points' own constraints, where their outputs are not the model's and so the property's do not fit."""
    are_corners: bool = False
    """Whether the requirement must hold between them too."""


class Polytopes:
    """Segments or polygons, cut into the linear regions of one model. Use it inside `exact_eval_mode`."""

    def __init__(
        self,
        model: nn.Module,
        prop: Segments | Polygons,
        *,
        max_regions: int = MAX_REGIONS,
        check_deadline: Callable[[], None] = lambda: None,
    ) -> None:
        if not isinstance(max_regions, int) or max_regions < 1:
            raise RepairError(f"max_regions is {max_regions!r}. Give a whole number from 1 up.")
        for name, module in model.named_modules():
            if isinstance(module, DecoupledModel):
                raise RepairError(
                    f"{type(prop).__name__} cannot be followed through the decoupled model '{name}' inside "
                    f"{type(model).__name__}. Pass that module itself, or repair with plain=True."
                )
        self._property, self._max_regions, self._check_deadline = prop, max_regions, check_deadline
        frames = prop.frames
        self._examples = _examples(frames)
        program = Program(model, self._examples, scores=prop.requirement.on_scores, what=type(prop).__name__)
        self._parameters = {name: value.detach().clone() for name, value in model.named_parameters()}
        self.restriction = Restriction(program, frames, check_deadline)
        self.faces = linear_regions(self.restriction, prop.outlines, max_regions)
        self._evaluations: dict[tuple[int, ...], KeyPointEvaluation] = {}

    @property
    def regions(self) -> int:
        return len(self.faces)

    @property
    def breakpoints_coincide(self) -> bool:
        """Whether breakpoints coincide after a changed layer, so that activation patterns had to be searched for."""
        return any(evaluation.breakpoints_coincide for evaluation in self._evaluations.values())

    def key_points(self, parameters: Sequence[str], constraints: Constraints) -> KeyPoints:
        """The corners of every face, each under that face's activation pattern.

        If no piecewise-linear activation follows the parameters, neighbouring faces share their corners.
        """
        evaluation = self._evaluation(parameters)
        faces, winners, vertices = evaluation.faces, None, None
        face, points = faces.face_of_corner, faces.corners
        if constraints.allowed is not None:
            found = self._corners(evaluation, lambda run: run({}), constraints.allowed)
            columns = zip(*((c.faces, c.points, c.winners, c.vertices) for c in found), strict=True)
            face, points, winners, vertices = map(torch.cat, columns)
        if not evaluation.is_continuous:
            order = (faces.spec_index[face] * len(faces) + face).argsort(stable=True)
        elif winners is None:
            order, vertices = faces.vertices
        else:
            order = same_points(faces.spec_index[face] * (int(winners.max()) + 1) + winners, points)[0]
        vertices = None if vertices is None else vertices[order]
        samples = evaluation.samples(face[order], points[order], self._exact(parameters), vertices)
        winners = None if winners is None else winners[order].cpu()
        return KeyPoints(samples, faces.spec_index[face[order]].cpu(), winners, are_corners=True)

    def check(self, repaired_model: nn.Module, constraints: Constraints, *, counterexamples: bool) -> CheckResult:
        """Check `repaired_model` at every key point twice: exactly, and by running it in its own precision."""
        changed, outputs_of = self._change(repaired_model)
        if not self._keeps_regions(repaired_model, changed):
            base = repaired_model.base if isinstance(repaired_model, DecoupledModel) else repaired_model
            again = Polytopes(base, self._property, max_regions=self._max_regions, check_deadline=self._check_deadline)
            return again.check(repaired_model, constraints, counterexamples=counterexamples)
        evaluation = self._evaluation(changed)
        faces, exact = evaluation.faces, self._exactly(evaluation, outputs_of, constraints)
        search = CounterexampleSearch(Runner(repaired_model, self._examples), constraints, self.restriction, faces)
        face, points = exact.face, exact.points
        # At a vertex, the model has the activation pattern of only one of the faces that meet there.
        if not evaluation.is_continuous:
            shared = same_points(faces.spec_index[face], points)[0]
            face = torch.cat([face[shared], torch.arange(len(faces), device=face.device)])
            points = torch.cat([points[shared], faces.anchors])
        # A margin would leave slack for rounding between the key points.
        if constraints.margin is None or not constraints.margin.all():
            face, points = map(torch.cat, zip((face, points), search.between(exact), strict=True))
        run = search.run(face, points)

        spec_index = faces.spec_index[torch.cat([exact.face, run.face])].cpu()
        violation = torch.full((len(self._property),), -torch.inf, dtype=torch.float64)
        violation.scatter_reduce_(0, spec_index, torch.cat([exact.violation, run.violation]), "amax")
        broken = torch.bincount(spec_index[torch.cat([exact.broken, run.broken])], minlength=len(self._property)) > 0
        if not counterexamples:
            return CheckResult(violation, broken)
        if evaluation.breakpoints_coincide and not broken.any():
            warnings.warn(COINCIDING, stacklevel=2)
        jumps = not evaluation.is_continuous
        return CheckResult(violation, broken, search.counterexamples(exact, run, regions=self.regions, jumps=jumps))

    def outputs(self, repaired_model: nn.Module) -> Tensor:
        """The exact outputs of `repaired_model` at the corners of the regions, in the order of `faces.corners`."""
        changed, outputs_of = self._change(repaired_model)
        blocks = self._evaluation(changed).blocks(outputs_of)
        return torch.cat([block.outputs[block.sharing[1]] for block in blocks])[: len(self.faces.corners)]

    def _evaluation(self, parameters: Sequence[str]) -> KeyPointEvaluation:
        moved = tuple(self.restriction.program.moved_by(parameters))
        if moved not in self._evaluations:
            self._evaluations[moved] = KeyPointEvaluation(self.restriction, self.faces, moved)
        return self._evaluations[moved]

    def _exact(self, names: Sequence[str]) -> dict[str, Tensor]:
        return {name: self._parameters[name].to(torch.float64, copy=True) for name in names}

    def _corners(
        self, evaluation: KeyPointEvaluation, outputs_of: OutputsOf, allowed: Tensor | None
    ) -> Iterator[Corners]:
        budget = RegionBudget(self.restriction, self._max_regions, self.regions)
        return (corners(block, allowed, budget) for block in evaluation.blocks(outputs_of))

    def _moved(self, model: nn.Module) -> dict[str, Tensor]:
        """The model's parameters that differ from those that the regions were computed with."""
        own = self._parameters
        theirs = {name: p.detach().to(own[name].device) for name, p in model.named_parameters()}
        return {name: p.double() for name, p in theirs.items() if not torch.equal(p, own[name])}

    def _change(self, repaired_model: nn.Module) -> tuple[list[str], OutputsOf]:
        """The parameters that `repaired_model` changes, and how to get its outputs from `run(parameters)`."""
        if not isinstance(repaired_model, DecoupledModel):
            moved = self._moved(repaired_model)
            return list(moved), lambda run: run(moved)
        if (
            not repaired_model.before_tail
            and self._property.requirement.on_scores
            and Runner(repaired_model.base, self._examples).has_output_activation
        ):
            raise RepairError(
                f"This model was repaired after its softmax or sigmoid, so it is not piecewise linear and "
                f"{type(self._property).__name__} cannot be proved on it. Verify sampled Points instead."
            )
        names, deltas = list(repaired_model.deltas), repaired_model.deltas
        parameters = self._exact(names)
        return names, lambda run: torch.add(*jvp(run, parameters, deltas))

    def _keeps_regions(self, repaired_model: nn.Module, changed: Sequence[str]) -> bool:
        if isinstance(repaired_model, DecoupledModel):
            return not self._moved(repaired_model.base)
        program = self.restriction.program
        return program.activations.keys().isdisjoint(program.moved_by(changed))

    def _exactly(
        self, evaluation: KeyPointEvaluation, outputs_of: OutputsOf, constraints: Constraints
    ) -> KeyPointResults:
        found, dtype = [], self.restriction.program.dtype
        for some in self._corners(evaluation, outputs_of, constraints.allowed):
            spec_index = evaluation.faces.spec_index[some.faces]
            # Tolerances follow the size of an output, so one that is zero but for our own rounding must be zero.
            is_zero = some.outputs.abs() < self.restriction.output_tolerance.index_select(0, spec_index)
            own, outputs = constraints.take(spec_index.cpu()), some.outputs.masked_fill(is_zero, 0.0).cpu()
            found.append((some.faces, some.points, own.violation(outputs).amax(1), own.broken(outputs, dtype=dtype)))
        return KeyPointResults(*map(torch.cat, zip(*found, strict=True)))


def count_regions(model: nn.Module, part: Segments | Polygons, *, max_regions: int = MAX_REGIONS) -> int:
    """How many linear regions the model has on these segments or polygons."""
    if not isinstance(part, Segments | Polygons):
        raise RepairError(f"Regions are counted on Segments or Polygons, not on a {type(part).__name__}.")
    with exact_eval_mode():
        base = working_copy(model.base if isinstance(model, DecoupledModel) else model)
        Runner(base, _examples(part.frames))  # This refuses inputs that the model cannot take.
        return Polytopes(base, part, max_regions=max_regions).regions


def _examples(frames: Tensor) -> Tensor:
    """A few real inputs, as unlike each other as the polytopes allow."""
    return torch.cat([frames[0], frames[-1].mean(0, keepdim=True), frames[len(frames) // 2, 1:2]])
