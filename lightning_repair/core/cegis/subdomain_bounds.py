"""The bound on a piece of a box as a function of the weights, for pieces that are not worth splitting further."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from ...bounds.crown import CrownBounds
from ...bounds.network import BoundedNetwork
from ...bounds.neuron_split import plain_misses
from ...bounds.relaxations import Interval
from ...decoupling.layers import Layer
from ...rows import Dense, Rows, size_of
from ...solvers.constraint_generation import Cuts
from ...verification.boxes import BoxVerifier

_BATCH_VALUES = 1 << 19  # of nodes, in the leaves that are bounded together
_ROW_VALUES = 1 << 25  # in the rows of one step
_ROWS = 96  # of one step, unless that leaves fewer than three for each whole box
_TOGETHER = 16  # leaves with known ranges in one graph


@dataclass(frozen=True)
class SubdomainBounds:
    """Nothing is proved from these bounds. They only steer."""

    spec_index: Tensor
    box: Interval
    known: Interval | None = None
    """The ranges of the activations' inputs when a search left them. Without these, they follow the weights."""

    def __len__(self) -> int:
        return len(self.spec_index)

    def __getitem__(self, index: Tensor) -> Self:
        box, known = (
            None if each is None else Interval(*(side[index] for side in each)) for each in (self.box, self.known)
        )
        return type(self)(self.spec_index[index], box, known)  # type: ignore[arg-type]

    def misses(self, prover: BoxVerifier, weights: Mapping[str, Tensor], check_deadline: Callable[[], None]) -> Tensor:
        """`(leaves, clauses)`: by how much each bound misses, when the prover's model has these weights."""
        network = BoundedNetwork(prover.program, {name: value.double() for name, value in weights.items()})
        groups = torch.arange(len(self), device=self.spec_index.device).split(max(1, _BATCH_VALUES // prover.width))
        return torch.cat([self[some]._misses(prover, network, check_deadline) for some in groups])

    def cuts(
        self,
        prover: BoxVerifier,
        weights: Mapping[str, Tensor],
        layer: Layer,
        needed: Tensor,
        check_deadline: Callable[[], None],
    ) -> Cuts | None:
        """Rows that ask each bound to fall by what is `needed`, `(leaves, clauses)`: the worst, while there is room."""
        wanted = self._worst(needed, max(4, _ROW_VALUES // size_of(layer.shapes)))
        variables = {name: weights[name].detach().double().requires_grad_() for name in layer.parameters}
        gradients, rhs = [], []
        with torch.enable_grad():
            network = BoundedNetwork(prover.program, variables)
            for some in (
                wanted.any(1).nonzero()[:, 0].split(1 if self.known is None else _TOGETHER) if wanted.any() else ()
            ):
                own = self[some]._misses(prover, network, check_deadline)
                for miss, amount in (
                    zip(own[wanted[some]], needed[some][wanted[some]], strict=True) if own.requires_grad else ()
                ):
                    found = torch.autograd.grad(miss, [*variables.values()], retain_graph=True, materialize_grads=True)
                    gradients.append([-each.nan_to_num(0.0, 0.0, 0.0).float() for each in found])
                    rhs.append(amount)
        if not rhs:
            return None
        stacked = dict(zip(variables, map(torch.stack, zip(*gradients, strict=True)), strict=True))
        rows = Rows(layer.shapes, [[Dense(matrix.join(stacked)) for matrix in layer.matrices]])
        targets = torch.stack(rhs).cpu()
        return Cuts(rows, targets, 1e-6 * targets.abs(), torch.zeros_like(targets), confirmed=False)

    def _worst(self, needed: Tensor, room: int) -> Tensor:
        """A whole box also gets rows for clauses that hold, which a step could otherwise trade for the worst."""
        each = min(needed.shape[1], max(3, _ROWS // len(self)))
        is_open = (needed >= needed.topk(each).values[:, -1:]) & needed.isfinite()
        is_open &= True if self.known is None else needed > 0
        count = min(room, int(is_open.sum()), room if self.known is None else _ROWS)
        top = needed.where(is_open, -torch.inf).flatten().topk(count).indices
        return torch.zeros_like(is_open).flatten().index_fill_(0, top, True).view_as(is_open)

    def _misses(self, prover: BoxVerifier, network: BoundedNetwork, check_deadline: Callable[[], None]) -> Tensor:
        clauses, spec_index = prover.attack.clauses, self.spec_index
        crown = CrownBounds(network, self.box, self.known, tighten=self.known is None, check_deadline=check_deadline)
        is_used = (clauses.take(spec_index).limits < torch.inf).all(2).expand(len(spec_index), -1)
        place, clause = is_used.nonzero().unbind(1)
        found = torch.full(is_used.shape, -torch.inf, dtype=torch.float64, device=spec_index.device)
        if not len(place):
            return found
        each = plain_misses(crown, clauses, spec_index[place], clause, place)
        if self.known is not None:  # as the search does
            each = each.minimum(plain_misses(crown, clauses, spec_index[place], clause, place, crown.leaning(0.0)))
        return found.index_put((place, clause), each.amin(1).nan_to_num(torch.inf, torch.inf))
