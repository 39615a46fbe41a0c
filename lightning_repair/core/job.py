"""One call of `repair`, validated and prepared: a copy of the model, the layer, the properties and the options."""

import copy
import math
import numbers
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor, nn
from torch.jit import ScriptModule

from ..deadline import Deadline
from ..decoupling.gradcheck import GradCheck
from ..decoupling.kfac import LayerInputs, Reference, weighting
from ..decoupling.layers import Layer, LayerChoice, candidates, choose_layer
from ..decoupling.model import DecoupledModel
from ..errors import RepairError
from ..evaluation.data import CleanBatch, clean_batches
from ..language.reference import TextReference
from ..language.texts import token_rows
from ..models.copying import plain_name, private_copy, uncompiled, working_copy
from ..models.weight_sharing import own_weights
from ..rows import Weighting, size_of
from ..samples import Samples
from ..solvers.backends import backend_maker
from ..solvers.constraint_generation import ConstraintGeneration, Cuts
from ..solvers.farkas import Limits
from ..solvers.norms import Norm
from ..spec.properties import Property
from ..verification.polytopes import MAX_REGIONS
from ..verification.properties import CompiledProperty, Runners
from ..verification.quantized import check_repairable
from .keep import KeptPredictions, top_class_only
from .patch import with_change
from .problem import Problem
from .reference_inputs import reference_samples
from .result import Result, Status

_TOLERANCE_GROWTH = 4  # A repair that enlarges the outputs may enlarge their tolerances by at most this factor.
_REFUSED: dict[type, str] = {
    DecoupledModel: "The model is already decoupled. Repair its .base with the old and the new specification.",
    ScriptModule: "The model is TorchScript, whose layers are sealed. Pass the module that it was made from.",
    nn.DataParallel: "The model is wrapped in DataParallel. Pass its .module.",
    nn.parallel.DistributedDataParallel: "The model is wrapped in DistributedDataParallel. Pass its .module.",
}


@dataclass(frozen=True, kw_only=True)
class Options:
    """The keyword arguments of `repair` that shape the problem."""

    norm: str = "l1"
    solver: Any = "auto"
    reference: Any = None
    keep: Any = None
    plain: bool = False
    max_change: float | None = None
    time_limit: float | None = None
    max_regions: int = MAX_REGIONS

    def __post_init__(self) -> None:
        Norm.named(self.norm, 1)
        backend_maker(self.solver)
        for name in ("max_change", "time_limit", "max_regions"):
            value = getattr(self, name)
            if value is not None and not (isinstance(value, numbers.Real) and float(value) >= 0):
                raise RepairError(f"{name} is {value!r}. Give a number from 0 up.")


class Job:
    """What every repair method works on. Making one raises all the errors about the input that are quick to find.

    `names` are what messages call the specification's items. By default they are their numbers.
    """

    def __init__(
        self,
        model: nn.Module,
        properties: Sequence[Property],
        layer: LayerChoice,
        options: Options,
        deadline: Deadline,
        names: Sequence[str] = (),
    ) -> None:
        for kind, refusal in _REFUSED.items():
            if isinstance(uncompiled(model), kind):
                raise RepairError(refusal)
        self.model, self.options, self.deadline = model, options, deadline
        self.names = list(names) or [str(number) for number in range(sum(map(len, properties)))]
        self.start: dict[str, Tensor] = {}
        """A change that has been made already, to which the job's own is added."""
        self._change_left = options.max_change
        self.runners = Runners(working_copy(model))
        self.user_properties = self.runners.compile(properties, deadline, options.max_regions)
        check_repairable(self.user_properties)
        used = list(dict.fromkeys(name for p in self.user_properties for name in p.runner.trace.parameters_used()))
        self.layer = choose_layer(self.runners.model, layer, used)
        self.candidates = candidates(self.runners.model, used)
        self._used = set(used)
        self.norm = Norm.named(options.norm, size_of(self.layer.shapes))
        self.dtype = self.user_properties[0].runner.dtype
        self.counts = dict.fromkeys(("key_points", "regions", "rows", "columns", "rounds"), 0)
        self.solver, self.precision = "", str(self.dtype).removeprefix("torch.")
        self.keeps_top_class_only = False
        self._given_batches: list[CleanBatch] = []

    @cached_property
    def properties(self) -> list[CompiledProperty]:
        """The user's properties, and then those that `keep=` adds."""
        if self.options.keep is None:
            return self.user_properties
        self.deadline.say("reading the kept inputs")
        kept = KeptPredictions(self.user_properties, self.runners, self.deadline)
        properties = self.runners.compile(kept.properties(self.batches(self.options.keep, "kept")), self.deadline)
        # A softmax keeps the order of the classes, so they can be compared on either side of it.
        for prop in properties:
            prop.on_scores &= any(other.on_scores for other in self.user_properties)
        return self.user_properties + properties

    @property
    def kept(self) -> list[Property]:
        """The properties that `keep=` adds."""
        return [prop.source for prop in self.properties[len(self.user_properties) :]]

    def relax_keep(self) -> bool:
        """Hold only the top class where kept outputs may be logits. Return whether that changes the problem."""
        if (weaker := list(map(top_class_only, self.kept))) == self.kept:
            return False
        self.properties = self.user_properties + self.runners.compile(weaker, self.deadline)
        self.keeps_top_class_only = True
        return True

    @property
    def on_scores(self) -> bool:
        """Whether every requirement is on the logits, before the output activation."""
        return all(prop.on_scores for prop in self.user_properties)

    @cached_property
    def is_affine(self) -> bool:
        """Whether the decoupled model is just the model with changed weights, as for a final linear layer."""
        names = self.layer.parameters
        if not all(prop.is_affine_in(names) for prop in self.user_properties):
            return False
        distinct = {(id(prop.runner), prop.on_scores): prop for prop in self.user_properties}.values()
        samples = (prop.runner.samples(prop.runner.example, names, scores=prop.on_scores) for prop in distinct)
        return all(GradCheck(each, self.layer).confirms_affine() for each in samples)

    @property
    def must_iterate(self) -> bool:
        """Whether the repair needs ordinary weights that one linear program does not give.

        That includes labels before a softmax with bounds after it, as no decoupled model is linear in both.
        """
        activated = any(prop.on_scores and prop.runner.has_output_activation for prop in self.user_properties)
        split = activated and not self.on_scores
        plain = self.options.plain or any(prop.needs_weight_update for prop in self.user_properties)
        return self.layer.several or (not self.is_affine and (plain or split))

    @cached_property
    def text_reference(self) -> TextReference | None:
        """For completions, a long reference text is read in a cheaper way, and shows which tokens are rare."""
        if self.options.reference is None or not all(prop.is_generated for prop in self.user_properties):
            return None
        specs = [prop.source for prop in self.user_properties]
        self._given_batches = list(self.batches(self.options.reference, "reference"))
        rows = [row for data in self._given_batches for row in token_rows(data.inputs, specs[0], "reference")]
        model = self.runners.model
        return TextReference(model, rows, specs) if TextReference.suits(model, self.layer, rows) else None

    @cached_property
    def weighting(self) -> Weighting | None:
        """The K-FAC metric in which a change is measured, if there are reference inputs."""
        if (given := self.options.reference) is None:
            return None
        self.deadline.say("reading the reference inputs")
        centred = all(prop.constraints.ranks_classes for prop in self.user_properties)
        with self.deadline.phase("jacobians"):
            return weighting(
                self._reference,
                self.layer,
                centred=centred,
                affine=self.is_affine,
                symmetric=self.norm.name != "l2",
                known=given.known if isinstance(given, Reference) else {},
                check_deadline=self.deadline.check,
            )

    def search(self, problem: Problem, origin: Tensor | None = None) -> ConstraintGeneration:
        """The solver for `problem`. `origin` is a change already made, which counts towards `max_change`."""
        hidden = self._used.intersection(self.layer.parameters) - problem.reached
        if hidden and not problem.holds:
            raise RepairError(
                f"No gradient gets back to {', '.join(sorted(hidden))}: forward hides it with detach, .data or "
                "inference_mode. Remove that, or choose another layer."
            )
        return self.search_over(problem.violated, None if problem.holds else self.weighting, origin, problem.rounding)

    def search_over(
        self,
        violated: Callable[[Tensor], Cuts | None],
        weighting: Weighting | None,
        origin: Tensor | None,
        rounding: float,
    ) -> ConstraintGeneration:
        """The solver for the constraints that the separation oracle `violated` gives."""
        size = math.inf if self._change_left is None else float(self._change_left)
        return ConstraintGeneration(
            violated,
            self.layer.shapes,
            norm=self.norm,
            limits=Limits(size, origin if size < math.inf else None),
            rounding=rounding,
            weighting=weighting,
            backend=backend_maker(self.options.solver),
            deadline=self.deadline,
        )

    def record(self, properties: list[CompiledProperty], problem: Problem, search: ConstraintGeneration) -> None:
        """Note the solver and the problem's size, for the result."""
        self.solver = search.master.name
        columns = size_of(self.layer.shapes) if search.master.columns is None else search.master.columns
        regions = sum(prop.partition.regions for prop in properties if prop.partition)
        self.counts.update(key_points=problem.key_points, regions=regions)
        self.counts.update(rows=len(search), columns=columns, rounds=self.counts["rounds"] + search.rounds)

    def deltas(self, change: Tensor) -> dict[str, Tensor]:
        """A flat change in the parameters' own precision, still within `max_change` after rounding."""
        weights, exact = self.runners.model.get_parameter, self.layer.deltas(change)
        deltas = {name: delta.to(weights(name), copy=True).contiguous() for name, delta in exact.items()}
        return {name: _within(self._change_left, weights(name), delta) for name, delta in deltas.items()}

    def restarted(self, start: dict[str, Tensor]) -> "Job":
        """The same job, going on from a change. The kept predictions and the metric stay the original model's."""
        job = copy.copy(self)
        job.start = {name: delta.to(self.runners.model.get_parameter(name)) for name, delta in start.items()}
        job.properties = self.rebound(job.start)
        job.user_properties, job.counts = job.properties[: len(self.user_properties)], dict(self.counts)
        job.runners = self.runners.with_model(job.properties[0].runner.model)
        if self._change_left is not None:
            used = max(float(delta.abs().max()) for delta in job.start.values())
            job._change_left = max(0.0, self._change_left - used)
        return job

    def total(self, deltas: dict[str, Tensor]) -> dict[str, Tensor]:
        """The whole change to the original model: `start`, and then `deltas`."""
        if not self.start:
            return deltas
        weights = {plain_name(name): weight for name, weight in uncompiled(self.model).named_parameters()}
        total = {name: self.start[name] + delta for name, delta in deltas.items()}
        return {name: _within(self.options.max_change, weights[name].to(each), each) for name, each in total.items()}

    def repaired_model(self, deltas: dict[str, Tensor], *, plain: bool) -> nn.Module:
        """The model that a patch with these changes gives."""
        return with_change(private_copy(self.model), self.total(deltas), plain=plain, before_tail=self.on_scores)

    def check(
        self, properties: list[CompiledProperty], model: nn.Module, tolerances: list[float] | None
    ) -> tuple[Tensor, bool]:
        """Each item's violation, and whether `model` passes.

        `tolerances` has each property's largest from before the change.
        """
        self.deadline.say("checking the repaired model")
        found = [prop.check(model) for prop in properties]
        limits = zip(found, tolerances or [math.inf] * len(found), strict=True)
        fails = any(each.broken.any() or each.violation.max() > _TOLERANCE_GROWTH * limit for each, limit in limits)
        return torch.cat([each.violation for each in found]), not fails

    def result(self, status: Status, message: str, **values: Any) -> Result:
        values.update(layer=self.layer.name, norm=self.norm.name, solver=self.solver, precision=self.precision)
        return Result(status=status, message=message, counts=dict(self.counts), **values)

    def rebound(self, deltas: dict[str, Tensor]) -> list[CompiledProperty]:
        """The same properties, compiled for the model with these changes, whose linear regions may differ."""
        changed = with_change(own_weights(working_copy(self.model), deltas), self.total(deltas), plain=True)
        sources = (prop.source for prop in self.properties)
        return self.runners.with_model(changed).compile(sources, self.deadline, self.options.max_regions)

    def batches(self, data: Any, name: str) -> Iterator[CleanBatch]:
        return clean_batches(data, self.user_properties[0], name)

    def _reference(self, layer: Layer) -> Iterator[Samples | LayerInputs]:
        generator = torch.Generator().manual_seed(0)
        if self.text_reference is not None:
            yield from self.text_reference.layer_inputs(layer)
            batches: Iterable[CleanBatch] = [CleanBatch(self.text_reference.gradient_sample())]
        else:
            batches = self._given_batches or self.batches(self.options.reference, "reference")
        for data in batches:
            runner = self.runners(data.inputs)
            samples = reference_samples(data, runner, self.user_properties, layer.parameters, generator)
            if samples is not None:
                yield samples


def _within(size: float | None, weight: Tensor, delta: Tensor) -> Tensor:
    """`delta`, shortened until neither it nor the rounded sum with `weight` moves a weight by more than `size`."""
    if size is None:
        return delta
    delta, zero = delta.clamp(-size, size), torch.zeros_like(delta)
    while True:
        moved = weight + delta
        too_far = (moved.double() - weight.double()).abs() > size
        if not (too_far | (delta.double().abs() > size)).any():
            return delta
        shorter, stepped_back = delta.nextafter(zero), moved.nextafter(weight) - weight
        delta = torch.where(delta.double().abs() > size, shorter, delta)
        delta = torch.where(too_far, torch.where(stepped_back.abs() < shorter.abs(), stepped_back, shorter), delta)
