"""Repair a model to pass a suite, by distillation, with layers and a margin that are chosen to suit the model."""

import math
import numbers
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils.data import Dataset, IterableDataset

from ..core import outcomes
from ..core.deploy import formats_of, repair_for_deployment
from ..core.distillation.activations import module_flops
from ..core.distillation.descent import soap_flops
from ..core.distillation.distiller import Distiller
from ..core.job import Job, Options
from ..core.repair import finished, repair_exactly, reusable
from ..core.result import Result, Status
from ..deadline import Deadline, Progress
from ..decoupling.layers import ALL, LayerChoice, owner
from ..errors import OutOfTime, RepairError
from ..evaluation.data import labelled
from ..language.generation import early_mlp
from ..models.copying import isolated_eval_mode, plain_name, uncompiled, working_copy
from ..spec.batches import take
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
_ENCODED_AT_ONCE = 64


@dataclass(frozen=True)
class _Named:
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
    encode: Callable[[list[Any]], Any] | None = None,
    ids: Sequence[str] | None = None,
    previous: nn.Module | None = None,
    deploy: Any = None,
    time_limit: float | None = None,
    layer: LayerChoice = None,
    margin: float | None = None,
    progress: Progress = True,
) -> Result:
    """`Suite.repair`, for a suite or for any specification with `ids`. With `previous`, it may have no cases."""
    if margin is not None and not (isinstance(margin, numbers.Real) and 0 <= margin < math.inf):
        raise RepairError(f"margin is {margin!r}. Give a number from 0 up, or None to follow the model's scale.")
    formats_of(deploy)
    options, deadline = Options(norm="l2", plain=True, time_limit=time_limit), Deadline(time_limit, progress)
    with closing(deadline):
        with isolated_eval_mode():
            is_empty = not (spec.ids if isinstance(spec, NamedSpecification) else spec)
            if not is_empty and not isinstance(spec, NamedSpecification):
                items = properties_of(spec)
                spec = _Named(items, ids or range(sum(map(len, items))))  # type: ignore[arg-type]
            if previous is not None and data is None:
                raise RepairError("previous= needs labelled data, on which to compare the two models. Pass some.")
            if is_empty and previous is not None:
                data = reusable(_encoded(data, encode))
                spec, encode = _Named([_asking_nothing(model, data)], ["the first ordinary input"]), None
            names, least = names_of(spec), 0.0 if is_empty else DEFAULT_MARGIN if margin is None else margin
            job = Job(
                model, properties_of(spec, margin=least), None if layer == "auto" else layer, options, deadline, names
            )
            try:
                data = data if job.user_properties[0].is_generated else _encoded(data, encode)
                distiller = Distiller(job, data, repair_exactly, previous)
                failing = _count_failing(job)
            except OutOfTime:
                return finished(model, outcomes.out_of_time(job), deadline)
            if margin is None and failing:  # A suite that passes is left alone.
                least = max(least, float(f"{MARGIN_FRACTION * distiller.median_margin:.2g}"))
            choices = _layer_choices(job, failing) if layer in (None, "auto") else [layer]

        def solve(properties: Sequence[Property], start: Result | None) -> Result:
            with isolated_eval_mode():
                while True:
                    job = Job(model, properties, choices[0], options, deadline, names)
                    result = distiller.repair(job, start)
                    is_final = result.status is Status.INFEASIBLE and not job.is_affine
                    if result.model is not None or result.timed_out or is_final or len(choices) == 1:
                        return result
                    del choices[0]

        result = repair_for_deployment(spec, None if is_empty else deploy, solve, deadline, margin=least)
    if result.patch is not None:
        stated = {"specification": []} if is_empty else {}
        result = replace(result, patch=replace(result.patch, proof=result.patch.proof | {"margin": least} | stated))
    return finished(model, result, deadline)


def _count_failing(job: Job) -> int:
    """Boxes count as failing, as their proof would take as long as their repair."""
    checked = (torch.ones(len(p.part)) if p.is_box else p.check(job.runners.model).broken for p in job.user_properties)
    return sum(int(each.sum()) for each in checked)


def _layer_choices(job: Job, failing: int) -> list[LayerChoice]:
    """The layers to repair, and then wider choices for when that fails. Frozen ones are left out, unless all are."""
    model, first = job.runners.model, job.user_properties[0]
    trainable = {plain_name(name) for name, weight in uncompiled(job.model).named_parameters() if weight.requires_grad}
    owned: dict[str, list[str]] = {name: [] for name in job.candidates}
    for name, _ in model.named_parameters():
        owned.get(owner(model, name), []).append(name)
    free = {layer: names for layer, own in owned.items() if (names := [n for n in own if n in trainable])}
    free = free or {layer: own for layer, own in owned.items() if own}
    flops = module_flops(model, first.runner.samples(first.runner.example, (), scores=False))
    taken, input_flops, step_flops, width = list[str](), 0.0, 0.0, 0
    for count, (layer, names) in enumerate(free.items(), 1):
        weights = [model.get_parameter(name) for name in names]
        input_flops, step_flops = input_flops + flops.get(layer, 0.0), step_flops + sum(map(soap_flops, weights))
        if (input_flops > _INPUT_FLOPS or step_flops > _STEP_FLOPS) and width >= _WIDTH * max(failing, 1):
            break
        width += sum(weight[0].numel() for weight in weights if weight.ndim > 1)
        if count == len(free) or any(weight.ndim > 1 for weight in weights):  # A norm alone is not worth its pass.
            taken = list(free)[:count]
    if first.is_generated and len(taken) < len(free) and (mlp := early_mlp(reversed(free))):
        taken = [mlp]

    def choice(layers: list[str]) -> LayerChoice:
        names = [
            name for layer in reversed(layers) for name in ([layer] if free[layer] == owned[layer] else free[layer])
        ]
        is_all = len(layers) == len(owned) > 1 and free == owned and ALL not in owned
        return ALL if is_all else names[0] if len(names) == 1 else names

    wider = list(dict.fromkeys([*taken, *list(free)[: max(4 * len(taken), len(free) // 4)]]))
    return [choice(taken), *[choice(wider)] * (len(wider) > len(taken))]


def _asking_nothing(model: nn.Module, data: Any) -> Points:
    """A stand-in for an empty suite, which only shows what the model's inputs and outputs are."""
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


def _encoded(data: Any, encode: Callable[[list[Any]], Any] | None) -> Any:
    """The data, with its raw inputs passed through `encode` in batches. Tensors are left as they are."""
    if encode is None or data is None or isinstance(data, Tensor | Mapping | Property) or _is_numeric(data):
        return data
    if isinstance(data, tuple | list) and len(data) == 2 and _is_column(data[1]) and _is_column(data[0]):
        labels = np.asarray(data[1].cpu() if isinstance(data[1], Tensor) else list(data[1]))
        if labels.dtype.kind in "biuf" and not _is_numeric(data[0]):
            if len(data[0]) != len(labels):
                raise RepairError(f"The data has {len(data[0])} inputs and {len(labels)} labels. Give one for each.")
            data = zip(data[0], labels, strict=True)
        elif labels.dtype.kind in "biuf":
            return data
    elif isinstance(data, Dataset) and not isinstance(data, IterableDataset):
        if isinstance(first := data[0], Mapping) or _is_numeric(first[0] if isinstance(first, tuple | list) else first):
            return data
        data = map(data.__getitem__, range(len(data)))  # type: ignore[arg-type]
    elif isinstance(data, str | bytes) or not isinstance(data, Iterable):
        raise RepairError(f"The data is a {type(data).__name__}. Pass a list of inputs, a batch or a loader.")
    return _encoded_batches(data, encode)


def _encoded_batches(items: Iterable[Any], encode: Callable[[list[Any]], Any]) -> Iterator[Any]:
    """`items` are raw inputs or batches of them, each with or without its labels, or batches that need no encoding."""
    raw: list[Any] = []
    labels: list[Any] = []
    for item in chain(items, [None]):
        inputs, label = item, None
        if isinstance(item, tuple | list) and len(item) == 2 and _is_numeric(item[1]):
            inputs, label = item
        if isinstance(inputs, Tensor | Property) or (
            isinstance(inputs, Mapping) and isinstance(next(iter(inputs.values())), Tensor)
        ):
            yield item
        elif item is not None:
            is_batch = isinstance(inputs, list | tuple) and (label is None or np.ndim(label) > 0)
            raw += inputs if is_batch else [inputs]
            labels += [] if label is None else list(label) if is_batch else [label]
        if len(raw) >= 16 * _ENCODED_AT_ONCE or item is None:
            # Texts of like length go together, so that a batch has little padding.
            order = sorted(range(len(raw)), key=lambda index: len(raw[index]) if isinstance(raw[index], str) else 0)
            for first in range(0, len(order), _ENCODED_AT_ONCE):
                some = order[first : first + _ENCODED_AT_ONCE]
                batch = encode([raw[index] for index in some])
                yield (
                    (batch, torch.stack([torch.as_tensor(labels[i]) for i in some]))
                    if len(labels) == len(raw)
                    else (batch,)
                )
            raw, labels = [], []


def _is_column(value: Any) -> bool:
    return hasattr(value, "__len__") and not isinstance(value, str | bytes | Mapping) and len(value) > 0


def _is_numeric(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return bool(value) and all(isinstance(each, numbers.Number) for each in value)
    return isinstance(value, Tensor | numbers.Number) or (isinstance(value, np.ndarray) and value.dtype.kind in "biuf")
