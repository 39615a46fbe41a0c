"""Ordinary inputs for a user who gave none: drawn around the boxes, with the model's closest decisions among them."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional as F

from ...deadline import Deadline
from ...decoupling.kfac import weighting
from ...decoupling.layers import Layer
from ...decoupling.moments import RIDGE
from ...rows import Weighting
from ...samples import Samples
from ...spec.clauses import Outside
from ...verification.boxes import SOME_AXES, BoxVerifier

_DRAWN_VALUES = 1 << 26  # of nodes, in all the inputs that are drawn
_MOST_DRAWN = 1 << 17
_FEWEST_DRAWN = 1024
_COMPETITORS = 4
_SMALLEST_PICTURE = 8
_CLOSEST = 0.03  # of the inputs: the gap that this share of them is under counts as a near tie
_ORDINARY = 10  # one kept input in this many is kept whatever its decision
_RIDGE = 0.001  # a few inputs are sampled so densely that what the sample does not use is all but free
_CLEARER = 2  # times, by which the winner leads the next, against the loser's lag
_KEPT = 32  # one drawn input in this many


def surroundings(lower: Tensor, upper: Tensor, shape: Sequence[int], count: int, generator: torch.Generator) -> Tensor:
    """Flat inputs from where the model is likely to be used, which neither a module nor a property states.

    Pictures are the boxes' centres, turned and moved. Otherwise a third each: from the range that all axes have
    together, as normalised inputs do; from each axis's own range, mirrored about zero if any input is negative; and
    from the boxes, widened by up to that range.
    """
    if (picture := _as_picture(shape)) is not None:
        return _moved_about(((lower + upper) / 2).view(-1, *picture), count, generator).flatten(1)
    low, high = lower.amin(0), upper.amax(0)
    reach = high.maximum(-low)
    own = (-reach, reach) if low.min() < 0 else (torch.zeros_like(low), high)
    third = count // 3 + 1
    shares = torch.rand(4, third, len(low), generator=generator).to(lower)
    some = torch.randint(len(lower), (third,), generator=generator).to(lower.device)
    away = torch.rand(third, 1, generator=generator).to(lower).square()
    near = lower[some].lerp(upper[some], shares[2]).lerp(own[0].lerp(own[1], shares[3]), away)
    return torch.cat([low.min() + (high.max() - low.min()) * shares[0], own[0].lerp(own[1], shares[1]), near])[:count]


def _as_picture(shape: Sequence[int]) -> tuple[int, int, int] | None:
    """Channels, height and width; of a vector too, if it is a large square."""
    sizes = [size for size in shape if size > 1]
    if len(sizes) == 1 and (side := math.isqrt(sizes[0])) ** 2 == sizes[0]:
        sizes = [side, side]
    is_picture = len(sizes) in (2, 3) and min(sizes[-2:]) >= _SMALLEST_PICTURE
    return (math.prod(sizes[:-2]), sizes[-2], sizes[-1]) if is_picture else None


def _moved_about(pictures: Tensor, count: int, generator: torch.Generator) -> Tensor:
    """Turned, stretched and shifted at random, so that they keep a picture's statistics and little of its content."""
    some = pictures[torch.randint(len(pictures), (count,), generator=generator).to(pictures.device)]
    angle = 2 * math.pi * torch.rand(count, generator=generator)
    turn = torch.stack([angle.cos(), -angle.sin(), angle.sin(), angle.cos()], 1).view(count, 2, 2)
    stretch = (0.25 * torch.randn(count, 2, 1, generator=generator)).exp()
    mirror = 1 - 2 * torch.randint(2, (count, 1, 1), generator=generator) * torch.tensor([[1.0], [0.0]])
    shift = 0.15 * torch.randn(count, 2, 1, generator=generator)
    grid = F.affine_grid(torch.cat([stretch * mirror * turn, shift], 2), list(some.shape), align_corners=False)
    return F.grid_sample(some.float(), grid.to(some.device), padding_mode="border", align_corners=False).to(some)


def sampled_weighting(
    provers: Sequence[BoxVerifier], layer: Layer, deadline: Deadline, *, symmetric: bool
) -> Weighting:
    """Weigh a change by how far it moves the gaps between the scores that decide."""
    generator = torch.Generator().manual_seed(0)
    alike: dict[tuple[object, ...], list[BoxVerifier]] = {}
    for prover in provers:
        alike.setdefault((prover.part.lower.shape[1:], prover.part.requirement.on_scores), []).append(prover)

    def reference(rest: Layer) -> Iterator[Samples]:
        return (_samples(group, rest, generator) for group in alike.values())

    deadline.say("sampling around the boxes")
    with deadline.phase("jacobians"):
        ridge = _RIDGE if max(prover.attack.lower.shape[1] for prover in provers) <= SOME_AXES else RIDGE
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


def _samples(provers: Sequence[BoxVerifier], layer: Layer, generator: torch.Generator) -> Samples:
    first = provers[0]
    count = max(_FEWEST_DRAWN, min(_MOST_DRAWN, _DRAWN_VALUES // first.width))
    lower, upper = (torch.cat([getattr(prover.attack, side) for prover in provers]) for side in ("lower", "upper"))
    points = surroundings(lower, upper, first.part.lower.shape[1:], count, generator)
    outputs = first.attack.outputs(points)
    points, outputs = points[usable := outputs.isfinite().all(1)], outputs[usable]
    kept, signs = max(_FEWEST_DRAWN, count // _KEPT), _deciding_signs(provers, outputs)
    signs = (
        signs if points.shape[1] <= SOME_AXES else []
    )  # among many inputs, a sample's near ties are not the real ones
    chosen = [torch.randperm(len(points), generator=generator)[: kept // (_ORDINARY if signs else 1)].to(points.device)]
    directions = [torch.randn(len(chosen[0]), outputs.shape[1], generator=generator).to(outputs)]
    directions[0] /= outputs.shape[1] ** 0.5
    for sign in signs:
        close, contests = _near_ties(sign * outputs, kept, generator)
        chosen.append(close)
        directions.append(contests)
    inputs = points[torch.cat(chosen)].view(-1, *first.part.lower.shape[1:])
    samples = first.runner.samples(inputs, layer.parameters, scores=first.part.requirement.on_scores)

    def run(parameters: Mapping[str, Tensor], batch: Any) -> Tensor:
        return (samples.run(parameters, batch[0]) * batch[1]).sum(1, keepdim=True)

    return replace(samples, run=run, inputs=(inputs, torch.cat(directions)))


def _deciding_signs(provers: Sequence[BoxVerifier], outputs: Tensor) -> list[float]:
    """1 if the largest output decides, and -1 if the smallest does.

    A property that compares outputs does not say which. Training sets the winner apart, so that end has the wider
    gaps; failing that, both are guarded. A wrong reading makes a repair less gentle, and never less sound.
    """
    if outputs.shape[1] < 2 or not len(outputs):
        return []
    if any(prover.constraints.ranks_classes for prover in provers):
        return [1.0]
    limits = (prover.constraints.b for prover in provers if isinstance(prover.constraints, Outside))
    if all(each.nan_to_num(0.0, 0.0, 0.0).any() for each in limits):
        return []
    gaps = {sign: -float((sign * outputs).topk(2).values.diff().median()) for sign in (-1.0, 1.0)}
    return [sign for sign in gaps if _CLEARER * gaps[sign] >= gaps[-sign]]


def _near_ties(scores: Tensor, count: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
    """Inputs, drawn the likelier the closer a rival is to their best score, and that contest as a direction."""
    top = scores.topk(min(_COMPETITORS + 1, scores.shape[1]))
    gaps = (top.values[:, :1] - top.values[:, 1:]).double().cpu()
    near = gaps[:, 0].quantile(_CLOSEST).clamp(min=1e-30)
    drawn = torch.multinomial((near / (gaps + near)).flatten().square(), count, True, generator=generator)
    close, competitor = (drawn // gaps.shape[1]).to(scores.device), (1 + drawn % gaps.shape[1]).to(scores.device)
    pairs = torch.stack([top.indices[close, 0], top.indices[close, competitor]], 1)
    return close, torch.zeros_like(scores[close]).scatter_(1, pairs, scores.new_tensor([1.0, -1.0]).expand(count, 2))
