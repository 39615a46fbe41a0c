"""Synthetic reference inputs for a box repair that was given none.

They are drawn around the boxes, with preference for inputs near the model's decision boundaries.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional as F

from ...decoupling.kfac import weighting
from ...decoupling.layers import Layer
from ...decoupling.moments import RIDGE
from ...rows import Weighting
from ...samples import Samples
from ...spec.clauses import Outside
from ...verification.boxes import SOME_AXES, BoxVerifier

_DRAWN_VALUES = 1 << 26  # The number of node values in all the inputs that are drawn.
_MOST_DRAWN = 1 << 17
_FEWEST_DRAWN = 1024
_COMPETITORS = 4
_SMALLEST_IMAGE = 8
_CLOSEST = 0.03  # The quantile of the logit margins below which a decision counts as a near tie.
_UNIFORM = 10  # One kept input in this many is drawn without regard to its margin.
_RIDGE = 0.001  # A space of few inputs is sampled so densely that the weighting needs little regularisation.
_CLEARER = 2  # One end of the outputs is taken to decide if its margins are this many times those at the other end.
_KEPT = 32  # One drawn input in this many is kept.


def surroundings(lower: Tensor, upper: Tensor, shape: Sequence[int], count: int, generator: torch.Generator) -> Tensor:
    """Flat inputs from where the model is likely to be used, which neither a module nor a property states.

    Images are random affine transformations of the boxes' centres. Otherwise, a third come from the range of all axes
    together, as normalised inputs do. A third come from each axis's own range, mirrored about zero if any input is
    negative. The rest come from the boxes, widened by up to that range.
    """
    if (image := _image_shape(shape)) is not None:
        return _random_affine(((lower + upper) / 2).view(-1, *image), count, generator).flatten(1)
    low, high = lower.amin(0), upper.amax(0)
    reach = high.maximum(-low)
    axis_range = (-reach, reach) if low.min() < 0 else (torch.zeros_like(low), high)
    third = count // 3 + 1
    fractions = torch.rand(4, third, len(low), generator=generator).to(lower)
    some = torch.randint(len(lower), (third,), generator=generator).to(lower.device)
    away = torch.rand(third, 1, generator=generator).to(lower).square()
    near = lower[some].lerp(upper[some], fractions[2]).lerp(axis_range[0].lerp(axis_range[1], fractions[3]), away)
    overall = low.min() + (high.max() - low.min()) * fractions[0]
    return torch.cat([overall, axis_range[0].lerp(axis_range[1], fractions[1]), near])[:count]


def _image_shape(shape: Sequence[int]) -> tuple[int, int, int] | None:
    """The channels, height and width if the input is an image, or a long vector whose length is a square."""
    sizes = [size for size in shape if size > 1]
    if len(sizes) == 1 and (side := math.isqrt(sizes[0])) ** 2 == sizes[0]:
        sizes = [side, side]
    is_image = len(sizes) in (2, 3) and min(sizes[-2:]) >= _SMALLEST_IMAGE
    return (math.prod(sizes[:-2]), sizes[-2], sizes[-1]) if is_image else None


def _random_affine(images: Tensor, count: int, generator: torch.Generator) -> Tensor:
    """Rotate, stretch and shift images at random, so that they keep their statistics and little of their content."""
    some = images[torch.randint(len(images), (count,), generator=generator).to(images.device)]
    angle = 2 * math.pi * torch.rand(count, generator=generator)
    turn = torch.stack([angle.cos(), -angle.sin(), angle.sin(), angle.cos()], 1).view(count, 2, 2)
    stretch = (0.25 * torch.randn(count, 2, 1, generator=generator)).exp()
    mirror = 1 - 2 * torch.randint(2, (count, 1, 1), generator=generator) * torch.tensor([[1.0], [0.0]])
    shift = 0.15 * torch.randn(count, 2, 1, generator=generator)
    grid = F.affine_grid(torch.cat([stretch * mirror * turn, shift], 2), list(some.shape), align_corners=False)
    return F.grid_sample(some.float(), grid.to(some.device), padding_mode="border", align_corners=False).to(some)


def sampled_weighting(verifiers: Sequence[BoxVerifier], layer: Layer, *, symmetric: bool) -> Weighting:
    """A weighting that measures a change by how far it moves the logit margins of the synthetic inputs."""
    generator, deadline = torch.Generator().manual_seed(0), verifiers[0].deadline
    alike: dict[tuple[object, ...], list[BoxVerifier]] = {}
    for verifier in verifiers:
        alike.setdefault((verifier.boxes.lower.shape[1:], verifier.boxes.requirement.on_scores), []).append(verifier)

    def reference(rest: Layer) -> Iterator[Samples]:
        return (_samples(group, rest, generator) for group in alike.values())

    deadline.say("sampling around the boxes")
    with deadline.phase("jacobians"):
        ridge = _RIDGE if max(verifier.attack.lower.shape[1] for verifier in verifiers) <= SOME_AXES else RIDGE
        return weighting(
            reference,
            layer,
            centred=False,
            affine=False,
            symmetric=symmetric,
            known={},
            check_deadline=deadline.check,
            ridge=ridge,
        )


def _samples(verifiers: Sequence[BoxVerifier], layer: Layer, generator: torch.Generator) -> Samples:
    first = verifiers[0]
    count = max(_FEWEST_DRAWN, min(_MOST_DRAWN, _DRAWN_VALUES // first.width))
    lower, upper = map(torch.cat, zip(*((each.attack.lower, each.attack.upper) for each in verifiers), strict=True))
    points = surroundings(lower, upper, first.boxes.lower.shape[1:], count, generator)
    outputs = first.attack.outputs(points)
    points, outputs = points[usable := outputs.isfinite().all(1)], outputs[usable]
    kept, signs = max(_FEWEST_DRAWN, count // _KEPT), _deciding_signs(verifiers, outputs)
    if points.shape[1] > SOME_AXES:  # In many dimensions, random near ties say nothing about the real ones.
        signs = []
    chosen = [torch.randperm(len(points), generator=generator)[: kept // (_UNIFORM if signs else 1)].to(points.device)]
    directions = [torch.randn(len(chosen[0]), outputs.shape[1], generator=generator).to(outputs)]
    directions[0] /= outputs.shape[1] ** 0.5
    for sign in signs:
        close, class_pairs = _near_ties(sign * outputs, kept, generator)
        chosen.append(close)
        directions.append(class_pairs)
    inputs = points[torch.cat(chosen)].view(-1, *first.boxes.lower.shape[1:])
    samples = first.runner.samples(inputs, layer.parameters, scores=first.boxes.requirement.on_scores)

    def run(parameters: Mapping[str, Tensor], batch: Any) -> Tensor:
        return (samples.run(parameters, batch[0]) * batch[1]).sum(1, keepdim=True)

    return replace(samples, run=run, inputs=(inputs, torch.cat(directions)))


def _deciding_signs(verifiers: Sequence[BoxVerifier], outputs: Tensor) -> list[float]:
    """1 if the largest output gives the decision, and -1 if the smallest does.

    A property that compares outputs does not say which. Training separates the winning output from the rest, so the
    deciding end has the wider margins. If neither end has, both are returned. A wrong guess makes a repair change more
    decisions, but never makes it unsound.
    """
    if outputs.shape[1] < 2 or not len(outputs):
        return []
    if any(verifier.constraints.ranks_classes for verifier in verifiers):
        return [1.0]
    limits = (verifier.constraints.b for verifier in verifiers if isinstance(verifier.constraints, Outside))
    if all(each.nan_to_num(0.0, 0.0, 0.0).any() for each in limits):
        return []
    margins = {sign: -float((sign * outputs).topk(2).values.diff().median()) for sign in (-1.0, 1.0)}
    return [sign for sign in margins if _CLEARER * margins[sign] >= margins[-sign]]


def _near_ties(scores: Tensor, count: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
    """Draw inputs with preference for a small logit margin. Return them, and each margin as a direction of outputs."""
    top = scores.topk(min(_COMPETITORS + 1, scores.shape[1]))
    margins = (top.values[:, :1] - top.values[:, 1:]).double().cpu()
    near = margins[:, 0].quantile(_CLOSEST).clamp(min=1e-30)
    drawn = torch.multinomial((near / (margins + near)).flatten().square(), count, True, generator=generator)
    close, competitor = (drawn // margins.shape[1]).to(scores.device), (1 + drawn % margins.shape[1]).to(scores.device)
    pairs = torch.stack([top.indices[close, 0], top.indices[close, competitor]], 1)
    return close, torch.zeros_like(scores[close]).scatter_(1, pairs, scores.new_tensor([1.0, -1.0]).expand(count, 2))
