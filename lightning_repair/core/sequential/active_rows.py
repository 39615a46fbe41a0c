"""The linearised constraints that a model violates or nearly violates, from one forward and one backward pass.

Nothing is proved from them. They only steer an iteration in which every step is checked on the real network.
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

_WIDE = 64  # With more classes than this, an input has one row for all its competing classes together.
_COMPETITORS = 16  # how many of the best competing classes take part in that row
_SOFTNESS = 0.25  # The softmax temperature of their weights, as a fraction of the violation.
_MOST_CONSTRAINTS = 16  # for one input, the worst first


@dataclass(frozen=True)
class ActiveRows:
    """The constraints `rows · Δ ≥ rhs`."""

    rows: Rows
    rhs: Tensor


def active_rows(prop: CompiledProperty, layer: Layer, violation: Tensor, slack: float) -> Iterator[ActiveRows]:
    """The constraints that hold by less than `slack`, a chunk at a time. `violation` is each input's worst."""
    keys = prop.key_points(layer.parameters, iterating=True)
    samples, constraints = keys.samples, keys.constraints or prop.constraints.take(keys.spec_index)
    near = (violation[keys.spec_index] > -slack).nonzero()[:, 0]
    for points in near.split(samples.chunk) if len(near) else ():
        batch = take(samples.inputs, points.repeat(2) if len(points) == 1 else points)
        graph = RecordedPass(samples, batch, layer, trusting=True)
        index, rhs, normals = _active(constraints.take(points), graph.output.detach()[: len(points)], slack)
        if len(index):
            rows = Rows(layer.shapes, [chunk_rows(samples, layer, graph, batch, index, -normals)])
            del graph
            yield ActiveRows(rows, rhs)


def _active(constraints: Constraints, outputs: Tensor, slack: float) -> tuple[Tensor, Tensor, Tensor]:
    """The sample, the violation and the normal of each constraint that holds by less than `slack`."""
    outputs = outputs.cpu().double()
    if (allowed := constraints.allowed) is not None:  # The allowed class that the model prefers now has to win.
        constraints = constraints.choosing(torch.where(allowed, outputs, -torch.inf).argmax(1))
    violation = constraints.violation(outputs)
    if isinstance(constraints, Ranking) and outputs.shape[1] > _WIDE:
        index = (violation.amax(1) > -slack).nonzero()[:, 0]
        top = violation[index].topk(_COMPETITORS)
        weights = (top.values / (_SOFTNESS * top.values[:, :1].clamp(min=slack))).softmax(1)
        normals = torch.stack([constraints.normals(index, competitors) for competitors in top.indices.T], 2)
        return index, top.values[:, 0], (normals @ weights[..., None])[..., 0]
    top = violation.topk(min(_MOST_CONSTRAINTS, violation.shape[1]))
    index, column = (top.values > -slack).nonzero().T
    return index, top.values[index, column], constraints.normals(index, top.indices[index, column])
