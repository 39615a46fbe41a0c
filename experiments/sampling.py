"""Random points of segments and polygons."""

import torch
from torch import Tensor


def uniform(vertices: Tensor, count: int, generator: torch.Generator) -> Tensor:
    """`count` inputs drawn uniformly from a segment or a convex polygon, whose `vertices` are `(k, *input_shape)`."""
    flat = vertices.flatten(1)
    edges = flat[1:] - flat[0]
    if len(edges) == 1:
        offsets = torch.rand(count, 1, generator=generator) * edges
    else:
        left, right = edges[:-1], edges[1:]
        areas = (left.square().sum(1) * right.square().sum(1) - (left * right).sum(1).square()).clamp(min=0).sqrt()
        triangle = torch.multinomial(areas, count, replacement=True, generator=generator)
        steps = torch.rand(count, 2, generator=generator)
        steps = torch.where(steps.sum(1, keepdim=True) > 1, 1 - steps, steps)
        offsets = steps[:, :1] * left[triangle] + steps[:, 1:] * right[triangle]
    return (flat[0] + offsets).reshape(count, *vertices.shape[1:])
