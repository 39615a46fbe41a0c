"""The bound on a whole box as a function of the weights, for boxes that are too wide to be split."""

from collections.abc import Callable, Mapping

import torch
from torch import Tensor

from ...bounds.enclosure import Enclosure
from ...bounds.network import Network
from ...bounds.nodes import Range
from ...bounds.units import plain_misses
from ...decoupling.layers import Layer
from ...rows import Dense, Rows, size_of
from ...solving.search import Cuts
from .proving import Prover

_BATCH_VALUES = 1 << 19  # of nodes, in the boxes that are bounded together
_ROW_VALUES = 1 << 25  # in the rows of one step
_CLAUSES = 3  # of each box, the worst


def misses(prover: Prover, weights: Mapping[str, Tensor], boxes: Tensor, tick: Callable[[], None]) -> Tensor:
    """`(boxes, clauses)`: by how much each bound misses, when the prover's model has these weights."""
    network = Network(prover.program, {name: value.double() for name, value in weights.items()})
    groups = boxes.split(max(1, _BATCH_VALUES // prover.width))
    return torch.cat([_misses(prover, network, some, tick) for some in groups])


def bound_cuts(
    prover: Prover,
    weights: Mapping[str, Tensor],
    layer: Layer,
    boxes: Tensor,
    needed: Tensor,
    tick: Callable[[], None],
) -> Cuts | None:
    """Rows that ask each bound to fall by what is `needed`, `(boxes, clauses)`: the worst, as far as there is room."""
    top = needed.topk(min(_CLAUSES, needed.shape[1]))
    room = max(4, _ROW_VALUES // size_of(layer.shapes))
    wanted = (top.values >= top.values.flatten().topk(min(room, top.values.numel())).values[-1]) & top.values.isfinite()
    gradients, rhs = [], []
    leaves = {name: weights[name].detach().double().requires_grad_() for name in layer.parameters}
    for place in wanted.any(1).nonzero()[:, 0].tolist():
        with torch.enable_grad():
            own = _misses(prover, Network(prover.program, leaves), boxes[place : place + 1], tick)[0]
            for clause in top.indices[place][wanted[place]].tolist() if own.requires_grad else ():
                found = torch.autograd.grad(own[clause], [*leaves.values()], retain_graph=True, materialize_grads=True)
                gradients.append([-each.nan_to_num(0.0, 0.0, 0.0).float() for each in found])
                rhs.append(needed[place, clause])
    if not rhs:
        return None
    stacked = dict(zip(leaves, map(torch.stack, zip(*gradients, strict=True)), strict=True))
    rows = Rows(layer.shapes, [[Dense(matrix.join(stacked)) for matrix in layer.matrices]])
    targets = torch.stack(rhs).cpu()
    return Cuts(rows, targets, 1e-6 * targets.abs(), torch.zeros_like(targets), confirmed=False)


def _misses(prover: Prover, network: Network, boxes: Tensor, tick: Callable[[], None]) -> Tensor:
    clauses = prover.attack.clauses
    enclosure = Enclosure(network, Range(*(side[boxes] for side in prover.box)), tick=tick)
    is_used = (clauses.take(boxes).limits < torch.inf).all(2).expand(len(boxes), -1)
    place, clause = is_used.nonzero().unbind(1)
    found = torch.full(is_used.shape, -torch.inf, dtype=torch.float64, device=boxes.device)
    if not len(place):
        return found
    each = plain_misses(enclosure, clauses, boxes[place], clause, place).amin(1)
    return found.index_put((place, clause), each.nan_to_num(torch.inf, torch.inf))
