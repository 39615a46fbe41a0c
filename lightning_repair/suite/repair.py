"""Repair a model to pass a suite, by distillation, with layers and a margin that are chosen to suit the model."""

import math
import numbers
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial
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
from ..core.result import Result
from ..deadline import Deadline, Progress
from ..decoupling.layers import ALL, LayerChoice, layer_of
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
_ENCODED_AT_ONCE, _SORTED_AT_ONCE = 64, 1024  # raw inputs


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
    is_empty = not (spec.ids if isinstance(spec, NamedSpecification) else spec)
    if not isinstance(previous, nn.Module | None):
        raise RepairError(f"previous is a {type(previous).__name__}. Load the model in service, and pass that module.")
    if previous is not None and data is None:
        raise RepairError("previous= needs labelled data, on which to compare the two models. Pass some.")
    if is_empty and previous is not None:
        with isolated_eval_mode():
            data = reusable(_encoded(data, encode))
            spec, encode, deploy = _asking_nothing(model, data), None, None
    if not isinstance(spec, NamedSpecification):
        spec = _Named(properties_of(spec), ids or names_of(spec))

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
                data = data if job.user_properties[0].is_generated else _encoded(data, encode)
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
        elif not (result.conflicts or result.timed_out):
            with isolated_eval_mode():  # A last layer gives a certificate, which names the cases that conflict.
                last = repair_exactly(job_for(spec.properties(least), None))
            if last.conflicts:
                message = f"{result.message} The likely cause shows in the last layer: {last.message}"
                result = replace(result, message=message, conflicts=last.conflicts, culprits=last.culprits)
    return finished(model, result, deadline)


def _count_failing(job: Job) -> int:
    """Boxes are slow to prove, so they are counted only if everything else holds."""

    def count(*, boxes: bool) -> int:
        return sum(int(p.check(job.runners.model).broken.sum()) for p in job.user_properties if p.is_box == boxes)

    return count(boxes=False) or count(boxes=True)


def _layer_choices(job: Job, failing: int) -> list[LayerChoice]:
    """The layers to repair, and then wider choices for when that fails. Frozen ones are left out, unless all are."""
    model, first = job.runners.model, job.user_properties[0]
    trainable = {plain_name(name) for name, weight in uncompiled(job.model).named_parameters() if weight.requires_grad}
    owned: dict[str, list[str]] = {name: [] for name in job.candidates}
    for name, _ in model.named_parameters():
        owned.get(layer_of(model, name), []).append(name)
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
    """The data, with its raw inputs passed through `encode` in batches. Tensors and arrays are left as they are."""
    if isinstance(data, tuple) and len(data) == 2 and all(isinstance(each, Tensor | np.ndarray) for each in data):
        if len(data[0]) != len(data[1]):
            raise RepairError(f"The data has {len(data[0])} inputs and {len(data[1])} labels. Give one for each.")
        return [data]  # One batch. Targets with the inputs' shape would otherwise be taken for more inputs.
    if encode is None or data is None or isinstance(data, Mapping | Property) or _is_numeric(data):
        return data
    if isinstance(data, str | bytes) or not isinstance(data, Iterable | Dataset):
        raise RepairError(f"The data is a {type(data).__name__}. Pass a list of inputs, a batch or a loader.")
    if isinstance(data, tuple | list) and _has_labels(data):
        if _is_numeric(data[0]) or isinstance(data[0], Mapping) or _is_encoded(data[0]):
            return data
        if len(data[0]) != len(data[1]):
            raise RepairError(f"The data has {len(data[0])} inputs and {len(data[1])} labels. Give one for each.")
        data = zip(*data, strict=True)
    elif isinstance(data, Dataset) and not isinstance(data, IterableDataset):
        if _is_encoded(data[0][0] if _has_labels(data[0]) else data[0]):
            return data
        data = map(data.__getitem__, range(len(data)))  # type: ignore[arg-type]
    return _encoded_batches(data, encode)


def _encoded_batches(items: Iterable[Any], encode: Callable[[list[Any]], Any]) -> Iterator[Any]:
    """`items` are raw inputs or batches of them, each with or without its labels, or batches that need no encoding."""
    waiting: list[tuple[Any, Any]] = []
    for item in chain(items, [None]):
        inputs, labels = item if item is not None and _has_labels(item) else (item, None)
        if _is_encoded(inputs):
            yield item
        elif isinstance(inputs, list | tuple) and not _is_numeric(inputs) and (labels is None or np.ndim(labels)):
            waiting += zip(inputs, [None] * len(inputs) if labels is None else labels, strict=True)
        elif item is not None:
            waiting.append((inputs, labels))
        if len(waiting) >= _SORTED_AT_ONCE or item is None:
            waiting.sort(key=lambda pair: len(pair[0]) if isinstance(pair[0], str) else 0)  # for less padding
            for first in range(0, len(waiting), _ENCODED_AT_ONCE):
                raw, own = zip(*waiting[first : first + _ENCODED_AT_ONCE], strict=True)
                batch = encode(list(raw))
                yield (batch,) if own[0] is None else (batch, torch.stack(list(map(torch.as_tensor, own))))
            waiting = []


def _has_labels(item: Any) -> bool:
    """Whether this is a pair of inputs and labels, and not two inputs or one row of two numbers."""
    if not isinstance(item, tuple | list) or len(item) != 2 or _is_numeric(item):
        return False
    return _is_numeric(item[1]) and (isinstance(item, tuple) or isinstance(item[1], Tensor) or not _is_numeric(item[0]))


def _is_encoded(inputs: Any) -> bool:
    values = inputs if isinstance(inputs, tuple | list) else [inputs]
    return any(
        isinstance(each, Tensor | Property) for each in (inputs.values() if isinstance(inputs, Mapping) else values)
    )


def _is_numeric(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return bool(value) and all(isinstance(each, numbers.Number) for each in value)
    return isinstance(value, Tensor | numbers.Number) or getattr(getattr(value, "dtype", None), "kind", "O") in "biuf"
