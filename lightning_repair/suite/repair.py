"""Repair a model to pass a suite, by distillation, with layers and a margin that are chosen to suit the model."""

import math
import numbers
from collections.abc import Iterable, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from torch import nn

from ..core import outcomes
from ..core.deploy import formats_of, repair_for_deployment
from ..core.distillation.activations import module_flops
from ..core.distillation.descent import soap_flops
from ..core.distillation.distiller import Distiller
from ..core.job import Job, Options
from ..core.repair import finished, repair_exactly, reusable
from ..core.result import Result
from ..deadline import Deadline, Progress
from ..decoupling.layers import ALL, LayerChoice, layer_of
from ..errors import OutOfTime, RepairError
from ..evaluation.data import labelled
from ..language.generation import early_mlp
from ..models.calling import call, to_model
from ..models.copying import isolated_eval_mode, plain_name, uncompiled, working_copy
from ..spec.batches import take, tensors
from ..spec.points import Points
from ..spec.positions import Positions
from ..spec.properties import NamedSpecification, Property, inputs_of, names_of, properties_of, tightened
from ..spec.requirements import DEFAULT_MARGIN, DEFAULT_THRESHOLD, IGNORE_INDEX, Labels, MultiLabel
from ..verification.properties import Runners

# The margin, as a fraction of the median logit margin of the ordinary inputs. With 0.15, a greeting before a fixed
# Banking77 text undid one fix in five, and with this it undid one in ten.
MARGIN_FRACTION = 0.25
# Layers are taken from the end of the model while they cost at most this many operations for one input and, in the
# optimiser, for one step. In any case they are taken until their matrices have so many inputs for each failing case.
_INPUT_FLOPS, _STEP_FLOPS, _WIDTH = 2e7, 6e9, 4
_OTHER_HEADS = "The model has several outputs. Only its main one was preserved and measured, so test the others."


@dataclass(frozen=True)
class _NamedProperties:
    """Properties under the user's ids. Their labels take a margin as the least that they must have."""

    items: Sequence[Property]
    ids: Sequence[str]

    def properties(self, margin: float = DEFAULT_MARGIN) -> list[Property]:
        return [tightened(each, least=margin) if each.requirement.on_scores else each for each in self.items]


def repair_suite(
    model: nn.Module,
    spec: Any,
    data: Any = None,
    *,
    ids: Sequence[str] | None = None,
    previous: nn.Module | None = None,
    deploy: Any = None,
    time_limit: float | None = None,
    layer: LayerChoice = None,
    margin: float | None = None,
    progress: Progress = True,
) -> Result:
    """`Suite.repair` on encoded data, for a suite or any specification with `ids`. With `previous`, it may be empty."""
    if margin is not None and not (isinstance(margin, numbers.Real) and 0 <= margin < math.inf):
        raise RepairError(f"margin is {margin!r}. Give a number from 0 up, or None to follow the model's scale.")
    formats_of(deploy)
    options, deadline = Options(norm="l2", plain=True, time_limit=time_limit), Deadline(time_limit, progress)
    is_empty = not (spec.ids if isinstance(spec, NamedSpecification) else spec)
    if not isinstance(previous, nn.Module | None):
        raise RepairError(f"previous is a {type(previous).__name__}. Load the model in service, and pass that module.")
    if previous is not None and data is None:
        raise RepairError("previous= needs labelled data, on which to compare the two models. Pass some.")
    if is_empty and previous is not None:
        with isolated_eval_mode():
            data = reusable(data)
            spec, deploy = _empty_specification(model, data), None
    if not isinstance(spec, NamedSpecification):
        spec = _NamedProperties(properties_of(spec), ids or names_of(spec))

    def job_for(properties: Sequence[Property], choice: LayerChoice) -> Job:
        return Job(model, properties, choice, options, deadline, names_of(spec))

    def solve(choice: LayerChoice, properties: Sequence[Property], start: Result | None) -> Result:
        with isolated_eval_mode():
            job = job_for(properties, choice)
            # For prompts, a descent took five times as long as the exact repair on DistilGPT-2, and changed more.
            return distiller.repair(job, start, descends=not job.user_properties[0].is_generated)

    with closing(deadline):
        least, layer = DEFAULT_MARGIN if margin is None else margin, None if layer == "auto" else layer
        with isolated_eval_mode():
            job = job_for(spec.properties(least), layer)
            try:
                distiller, failing = Distiller(job, data, repair_exactly, previous), _count_failing(job)
            except OutOfTime:
                return finished(model, outcomes.out_of_time(job), deadline)
            choices = _layer_choices(job, failing) if layer is None else [layer]
        # A suite that passes is left alone. Where the scaled margin is out of reach, the least one is tried last.
        scaled = float(f"{MARGIN_FRACTION * distiller.selection.median_margin:.2g}")
        wanted = max(least, scaled) if margin is None and failing else least
        attempts = [(choice, wanted) for choice in choices] + [(choices[-1], least)] * (wanted > least)
        for choice, aimed in attempts:
            result = repair_for_deployment(spec, deploy, partial(solve, choice), deadline, margin=aimed)
            if result.model is not None or result.timed_out:
                break
        if result.patch is not None:
            terms: dict[str, Any] = {"margin": aimed} | ({"specification": []} if is_empty else {})
            result = replace(result, patch=replace(result.patch, proof=result.patch.proof | terms))
            if result.objective and _has_other_heads(job):
                result = replace(result, message=f"{result.message} {_OTHER_HEADS}")
        elif not (result.conflicts or result.timed_out):
            with isolated_eval_mode():  # A last layer gives a certificate, which names the cases that conflict.
                last = repair_exactly(job_for(spec.properties(least), None))
            if last.conflicts:
                message = f"{result.message} The likely cause shows in the last layer: {last.message}"
                result = replace(result, message=message, conflicts=last.conflicts, culprits=last.culprits)
    return finished(model, result, deadline)


def _has_other_heads(job: Job) -> bool:
    """Whether the model returns several tensors. Hugging Face's extras, such as hidden states, do not count."""
    runner = job.user_properties[0].runner
    with isolated_eval_mode():
        outputs = call(runner.model, to_model(runner.model, runner.example))
    return not hasattr(outputs, "to_tuple") and len(tensors(outputs)) > 1


def _count_failing(job: Job) -> int:
    """Boxes are slow to prove, so they are counted only if everything else holds."""

    def count(*, boxes: bool) -> int:
        return sum(int(p.check(job.runners.model).broken.sum()) for p in job.user_properties if p.is_box == boxes)

    return count(boxes=False) or count(boxes=True)


def _layer_choices(job: Job, failing: int) -> list[LayerChoice]:
    """The layers to repair, and then wider choices for when that fails. Frozen ones are left out, unless all are."""
    model, first = job.runners.model, job.user_properties[0]
    trainable = {plain_name(name) for name, weight in uncompiled(job.model).named_parameters() if weight.requires_grad}
    parameters: dict[str, list[str]] = {name: [] for name in job.candidates}
    for name, _ in model.named_parameters():
        parameters.get(layer_of(model, name), []).append(name)
    unfrozen = {layer: names for layer, own in parameters.items() if (names := [n for n in own if n in trainable])}
    unfrozen = unfrozen or {layer: own for layer, own in parameters.items() if own}
    flops = module_flops(model, first.runner.samples(first.runner.example, (), scores=False))
    taken, input_flops, step_flops, width = list[str](), 0.0, 0.0, 0
    for count, (layer, names) in enumerate(unfrozen.items(), 1):
        weights = [model.get_parameter(name) for name in names]
        input_flops, step_flops = input_flops + flops.get(layer, 0.0), step_flops + sum(map(soap_flops, weights))
        if (input_flops > _INPUT_FLOPS or step_flops > _STEP_FLOPS) and width >= _WIDTH * max(failing, 1):
            break
        width += sum(weight[0].numel() for weight in weights if weight.ndim > 1)
        if count == len(unfrozen) or any(weight.ndim > 1 for weight in weights):  # A norm alone is not worth its pass.
            taken = list(unfrozen)[:count]
    if first.is_generated and len(taken) < len(unfrozen) and (mlp := early_mlp(reversed(unfrozen))):
        taken = [mlp]

    def choice(layers: list[str]) -> LayerChoice:
        whole = {layer: [layer] for layer in layers if unfrozen[layer] == parameters[layer]}
        names = [name for layer in reversed(layers) for name in whole.get(layer, unfrozen[layer])]
        is_all = len(layers) == len(parameters) > 1 and unfrozen == parameters and ALL not in parameters
        return ALL if is_all else names[0] if len(names) == 1 else names

    wider = list(dict.fromkeys([*taken, *list(unfrozen)[: max(4 * len(taken), len(unfrozen) // 4)]]))
    return [choice(taken), *[choice(wider)] * (len(wider) > len(taken))]


def _empty_specification(model: nn.Module, data: Any) -> Points:
    """A point of which nothing is asked. It stands for an empty suite, and shows what the model's outputs mean."""
    first = data if isinstance(data, Mapping | Property) or not isinstance(data, Iterable) else next(iter(data), None)
    if isinstance(first, Mapping) and (key := next((key for key in ("labels", "label") if key in first), None)):
        data = {name: values for name, values in first.items() if name != key}, first[key]
    if (given := next(labelled(data, "data for previous="), None)) is None:
        raise RepairError("previous= needs labelled data, but the data is empty. Pass some.")
    inputs, threshold = take(inputs_of(given), [0]), getattr(given.requirement, "threshold", DEFAULT_THRESHOLD)
    shape = Runners(working_copy(model))(inputs_of(given)).output_shape
    constraints, is_one_hot = given.requirement.bind(len(given), shape), getattr(given.requirement, "is_one_hot", None)
    if isinstance(constraints, Positions):
        ignored = torch.full((1, *constraints.grid.positions), IGNORE_INDEX)
        return Points(inputs, Labels(ignored, class_axis=constraints.grid.axis + 1))
    if constraints.ranks_classes or (is_one_hot is not None and is_one_hot(shape)):
        return Points(inputs, Labels([IGNORE_INDEX], threshold=threshold))
    if not given.requirement.on_scores:
        raise RepairError("previous= needs data with class labels, to tell where the previous model is right.")
    return Points(inputs, MultiLabel(torch.full((1, *shape), -1), threshold=threshold))
