"""Each experiment's model, specification and held-out sets.

With `tuning`, a task uses other data to measure on, so that nothing is chosen by looking at a reported result.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

import lightning_repair as lr
from experiments.data import Labelled, acas, images, mnist
from experiments.sampling import uniform

FOLDS = 5
"""MNIST has this many disjoint repair sets of up to `_FOLD_SIZE` to report on, and one more for tuning."""
_FOLD_SIZE = 100


@dataclass(frozen=True, kw_only=True)
class Task:
    """What a method is given, and what it is measured on. A set is anything that `lr.evaluate` takes."""

    model: nn.Module
    spec: Any
    drawdown_set: Any
    generalization_set: Any = None
    reference: Tensor | None = None
    other_sets: Mapping[str, Any] = field(default_factory=dict)
    """More drawdown sets, logged as `NAME/drawdown` and `NAME/regressions`."""
    snapshot: Callable[[nn.Module], np.ndarray] | None = None
    """What to save of a model's behaviour before and after, for a picture."""
    previous: nn.Module | None = None
    """The model in service, against which negative flips are counted."""
    training: Labelled | None = None
    """The data that the model was trained on."""
    validation: Labelled | None = None
    """What a callback is run on."""
    measure: Callable[[nn.Module], dict[str, float]] | None = None
    """The task's own metrics, in place of the usual four."""


def mnist_points(*, model: nn.Module, size: int, margin: float, fold: int, tuning: bool) -> Task:
    inputs, labels = mnist.fog_points(size, start=_first_of_fold(size, fold, tuning))
    if size > mnist.FIRST_UNSEEN_FOG:
        raise lr.RepairError(f"{size} points reach into the generalization set. Use {mnist.FIRST_UNSEEN_FOG} at most.")
    unseen = mnist.fog("train", stop=1_000) if tuning else mnist.fog("test", mnist.FIRST_UNSEEN_FOG)
    return _mnist_task(model, lr.Points(inputs, lr.Labels(labels, margin)), unseen, tuning)


def mnist_lines(*, model: nn.Module, size: int, margin: float, fold: int, tuning: bool) -> Task:
    starts, ends, labels = mnist.fog_lines(model, size, start=_first_of_fold(size, fold, tuning))
    # The tuning lines start at the 501st image or later.
    unseen = mnist.fog("train", stop=FOLDS * _FOLD_SIZE) if tuning else mnist.fog("test")
    return _mnist_task(model, lr.Segments(starts, ends, lr.Labels(labels, margin)), unseen, tuning)


def mnist_balls(*, model: nn.Module, size: int, margin: float, radius: float, **unused: object) -> Task:
    """Every image within `radius` of the first `size` training digits, from the 3,001st, that an attack flips."""
    inputs, labels = attackable(model, mnist.clean("train", 3_000, 3_000 + 40 * size), radius)
    spec = lr.Boxes.around(inputs[:size], radius, lr.Labels(labels[:size], margin), clip=(0, 1))
    return Task(model=model, spec=spec, drawdown_set=mnist.clean("test"), reference=mnist.reference()[0])


def acas_xu(*, model: nn.Module, size: int, margin: float, samples: int, seed: int, tuning: bool) -> Task:
    """`samples` points are drawn on each held-out slice. All that violate φ8, and 2,000 that do not, are measured."""
    repair, held_out = acas.search_slices(seed=1) if tuning else (acas.slices("repair"), acas.slices("held_out"))
    if not 1 <= size <= len(repair):
        raise lr.RepairError(f"There are {len(repair)} repair slices, not {size}. Use size=1 to {len(repair)}.")
    generator = torch.Generator().manual_seed(seed)
    violating, safe = [], []
    for corners in held_out:
        points = uniform(corners, samples, generator)
        violates = acas.violates(model, points)
        violating.append(points[violates])
        safe.append(points[~violates][:2_000])
    anywhere = acas.anywhere(20_000, generator)
    allowed = lr.AnyLabel(acas.ALLOWED, margin)
    violations = torch.cat(violating)
    return Task(
        model=model,
        spec=lr.Polygons(repair[:size], allowed),
        generalization_set=lr.Points(violations, allowed) if len(violations) else None,
        drawdown_set=lr.Points(torch.cat(safe), allowed),
        reference=acas.anywhere(2_000, generator),
        other_sets={"advisories": (anywhere, predictions(model, anywhere))},
        snapshot=partial(acas.advisory_maps, polygons=repair[:size]),
    )


def imagenet_points(
    *, model: nn.Module, size: int, margin: float, source: str, held_out: int | None, tuning: bool
) -> Task:
    """`held_out` caps the number of photos in each set but the repair set.

    The paper has no generalization set here. Up to 200 photos that a smaller repair set leaves over serve as one.
    """
    inputs, labels = images.photos("repair", size, source=source)
    if size > len(inputs):
        raise lr.RepairError(f"There are {len(inputs)} repair photos, not {size}. Use a smaller size.")
    reference = images.photos("reference", held_out, source=source)
    unseen = None
    if tuning:
        drawdown_set, reference = _halves(reference)
    else:
        drawdown_set = images.photos("drawdown", held_out, source=source)
        unseen = images.photos("repair", min(200, held_out or 200), start=size, source=source)
    return Task(
        model=_channels_last(model),
        spec=lr.Points(inputs, lr.Labels(labels, margin)),
        generalization_set=unseen if unseen and len(unseen[0]) else None,
        drawdown_set=drawdown_set,
        reference=reference[0],
    )


def imagenet_field(*, model: nn.Module, size: int, margin: float, held_out: int | None, tuning: bool) -> Task:
    """Every failure of an ImageNet model among the first `size` field photos."""
    model = _channels_last(model)
    inputs, labels = failures(model, images.imagenet("field", size))
    reference = images.imagenet("reference", held_out)
    drawdown_set, reference = _halves(reference) if tuning else (images.imagenet("drawdown", held_out), reference)
    spec = lr.Points(inputs, lr.Labels(labels, margin))
    return Task(model=model, spec=spec, drawdown_set=drawdown_set, reference=reference[0])


def failures(model: nn.Module, data: Labelled) -> Labelled:
    inputs, labels = data
    wrong = predictions(model, inputs) != labels
    return inputs[wrong], labels[wrong]


def attackable(model: nn.Module, data: Labelled, radius: float, steps: int = 20) -> Labelled:
    """The images that the model gets right, and that projected gradient ascent flips within `radius`."""
    inputs, labels = data
    moved = inputs
    for _ in range(steps):
        moved = moved.detach().requires_grad_()
        (gradient,) = torch.autograd.grad(nn.functional.cross_entropy(model(moved), labels), moved)
        moved = (moved + 4 * radius / steps * gradient.sign()).clamp(inputs - radius, inputs + radius).clamp(0, 1)
    flipped = (predictions(model, inputs) == labels) & (predictions(model, moved) != labels)
    return inputs[flipped], labels[flipped]


@torch.no_grad()
def outputs(model: nn.Module, inputs: Tensor) -> Tensor:
    """The model's outputs, in batches of about a million input values: a CPU is fastest on small activations."""
    return torch.cat([model(batch) for batch in inputs.split(max(1, min(4_096, 1_250_000 // inputs[0].numel())))])


def predictions(model: nn.Module, inputs: Tensor) -> Tensor:
    return outputs(model, inputs).argmax(1)


def _mnist_task(model: nn.Module, spec: lr.Points | lr.Segments, unseen: Labelled, tuning: bool) -> Task:
    drawdown_set = mnist.clean("train", -10_000) if tuning else mnist.clean("test")
    reference, _ = mnist.reference()
    return Task(model=model, spec=spec, generalization_set=unseen, drawdown_set=drawdown_set, reference=reference)


def _first_of_fold(size: int, fold: int, tuning: bool) -> int:
    if not 0 <= fold < FOLDS or (fold and size > _FOLD_SIZE):
        raise lr.RepairError(
            f"No fold {fold} of size {size}. Use fold=0 to {FOLDS - 1} with size={_FOLD_SIZE} or less."
        )
    return _FOLD_SIZE * (FOLDS if tuning else fold)


def _halves(data: Labelled) -> tuple[Labelled, Labelled]:
    inputs, labels = data
    return (inputs[::2], labels[::2]), (inputs[1::2], labels[1::2])


def _channels_last(model: nn.Module) -> nn.Module:
    """The same function, and about twice as fast on a CPU."""
    return model.to(memory_format=torch.channels_last)
