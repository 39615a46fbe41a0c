"""The rows of the labels that a model misses or nearly misses, from one pass forward and one back.

Nothing is proved from them. They steer an iteration in which the real network shows what each step has overlooked.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from ...decoupling.graph import RecordedPass
from ...decoupling.layers import Layer
from ...decoupling.linearisation import chunk_rows
from ...rows import Rows
from ...spec.batches import take
from ...spec.constraints import Constraints, Ranking
from ...verification.properties import CompiledProperty

_WIDE = 64  # classes, beyond which an input's rivals make one row together
_COMPETITORS = 16  # that take part in that row
_SOFTNESS = 0.25  # of the shortfall: how far behind the best rival another still counts
_SLOTS = 16  # of one input, the worst first


@dataclass(frozen=True)
class ActiveRows:
    """`AΔ ≥ rhs`."""

    rows: Rows
    rhs: Tensor


def near_rows(part: CompiledProperty, layer: Layer, violation: Tensor, reach: float) -> Iterator[ActiveRows]:
    """A chunk at a time, the slots that hold by less than `reach`. `violation` is that of each input's worst slot."""
    keys = part.key_points(layer.parameters, iterating=True)
    samples, constraints = keys.samples, keys.constraints or part.constraints.take(keys.spec_index)
    near = (violation[keys.spec_index] > -reach).nonzero()[:, 0]
    for points in near.split(samples.chunk) if len(near) else ():
        batch = take(samples.inputs, points.repeat(2) if len(points) == 1 else points)
        graph = RecordedPass(samples, batch, layer, trusting=True)
        index, rhs, normals = _slots(constraints.take(points), graph.output.detach()[: len(points)], reach)
        if len(index):
            rows = Rows(layer.shapes, [chunk_rows(samples, layer, graph, batch, index, -normals)])
            del graph
            yield ActiveRows(rows, rhs)


def _slots(constraints: Constraints, outputs: Tensor, reach: float) -> tuple[Tensor, Tensor, Tensor]:
    """The sample, the excess and the normal of each near slot."""
    outputs = outputs.cpu().double()
    if (allowed := constraints.allowed) is not None:  # the allowed class that the model prefers now has to win
        constraints = constraints.choosing(torch.where(allowed, outputs, -torch.inf).argmax(1))
    violation = constraints.violation(outputs)
    if isinstance(constraints, Ranking) and outputs.shape[1] > _WIDE:
        index = (violation.amax(1) > -reach).nonzero()[:, 0]
        top = violation[index].topk(_COMPETITORS)
        weights = (top.values / (_SOFTNESS * top.values[:, :1].clamp(min=reach))).softmax(1)
        normals = torch.stack([constraints.normals(index, competitors) for competitors in top.indices.T], 2)
        return index, top.values[:, 0], (normals @ weights[..., None])[..., 0]
    top = violation.topk(min(_SLOTS, violation.shape[1]))
    index, place = (top.values > -reach).nonzero().T
    return index, top.values[index, place], constraints.normals(index, top.indices[index, place])
