"""CROWN bounds on subdomains as differentiable functions of the weights, so that a repair can lower them directly."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from ...bounds.crown import CrownBounds
from ...bounds.network import BoundedNetwork
from ...bounds.neuron_split import crown_violation_bounds
from ...bounds.relaxations import Interval
from ...decoupling.layers import Layer
from ...rows import Dense, Rows, size_of
from ...solvers.constraint_generation import Cuts
from ...verification.boxes import BoxVerifier

_BATCH_VALUES = 1 << 19  # The number of node values in the subdomains that are bounded together.
_ROW_VALUES = 1 << 25  # The most values in the constraint rows of one step.
_ROWS = 96  # The rows of one step, unless that leaves fewer than three for each unsplit box.
_TOGETHER = 16  # How many subdomains with fixed pre-activation bounds share one autograd graph.


@dataclass(frozen=True)
class SubdomainBounds:
    """Subdomains whose bounds guide the repair. Nothing is proved from them: the proof is a separate search."""

    spec_index: Tensor
    box: Interval
    known: Interval | None = None
    """Pre-activation bounds as a search left them. Without these, they are recomputed from the weights."""

    @property
    def is_unsplit(self) -> bool:
        """Whether these are whole boxes, and not subdomains from a search."""
        return self.known is None

    def __len__(self) -> int:
        return len(self.spec_index)

    def __getitem__(self, index: Tensor) -> "SubdomainBounds":
        known = None if self.known is None else Interval(*(side[index] for side in self.known))
        return SubdomainBounds(self.spec_index[index], Interval(*(side[index] for side in self.box)), known)

    def violation_bounds(self, verifier: BoxVerifier, weights: Mapping[str, Tensor]) -> Tensor:
        """The upper bound on each violation, as `(subdomains, clauses)`, for these weights."""
        network = BoundedNetwork(verifier.program, {name: value.double() for name, value in weights.items()})
        groups = torch.arange(len(self), device=self.spec_index.device).split(max(1, _BATCH_VALUES // verifier.width))
        return torch.cat([self[some]._violation_bounds(verifier, network) for some in groups])

    def cuts(self, verifier: BoxVerifier, weights: Mapping[str, Tensor], layer: Layer, needed: Tensor) -> Cuts | None:
        """Linearised constraints that lower each bound by `needed`, `(subdomains, clauses)`, worst first."""
        wanted = self._worst(needed, max(4, _ROW_VALUES // size_of(layer.shapes)))
        if not wanted.any():
            return None
        variables = {name: weights[name].detach().double().requires_grad_() for name in layer.parameters}
        gradients, rhs = [], []
        with torch.enable_grad():
            network = BoundedNetwork(verifier.program, variables)
            for some in wanted.any(1).nonzero()[:, 0].split(1 if self.is_unsplit else _TOGETHER):
                values = self[some]._violation_bounds(verifier, network)
                if not values.requires_grad:
                    continue
                for bound, amount in zip(values[wanted[some]], needed[some][wanted[some]], strict=True):
                    found = torch.autograd.grad(bound, [*variables.values()], retain_graph=True, materialize_grads=True)
                    gradients.append([-each.nan_to_num(0.0, 0.0, 0.0).float() for each in found])
                    rhs.append(amount)
        if not rhs:
            return None
        stacked = dict(zip(variables, map(torch.stack, zip(*gradients, strict=True)), strict=True))
        rows = Rows(layer.shapes, [[Dense(matrix.join(stacked)) for matrix in layer.matrices]])
        targets = torch.stack(rhs).cpu()
        return Cuts(rows, targets, 1e-6 * targets.abs(), torch.zeros_like(targets), confirmed=False)

    def _worst(self, needed: Tensor, capacity: int) -> Tensor:
        """Choose the bounds to constrain. An unsplit box also gets clauses that hold, or a step could break them."""
        each = min(needed.shape[1], max(3, _ROWS // len(self)))
        is_open = (needed >= needed.topk(each).values[:, -1:]) & needed.isfinite()
        is_open &= True if self.is_unsplit else needed > 0
        count = min(capacity, int(is_open.sum()), capacity if self.is_unsplit else _ROWS)
        worst = needed.where(is_open, -torch.inf).flatten().topk(count).indices
        return torch.zeros_like(is_open).flatten().index_fill_(0, worst, True).view_as(is_open)

    def _violation_bounds(self, verifier: BoxVerifier, network: BoundedNetwork) -> Tensor:
        clauses, spec_index, check_deadline = verifier.attack.clauses, self.spec_index, verifier.deadline.check
        crown = CrownBounds(network, self.box, self.known, tighten=self.is_unsplit, check_deadline=check_deadline)
        is_used = (clauses.take(spec_index).limits < torch.inf).all(2).expand(len(spec_index), -1)
        row, clause = is_used.nonzero().unbind(1)
        found = torch.full(is_used.shape, -torch.inf, dtype=torch.float64, device=spec_index.device)
        if not len(row):
            return found
        bound = partial(crown_violation_bounds, crown, clauses, spec_index[row], clause, row)
        each = bound()
        if not self.is_unsplit:  # The search tries both relaxations too.
            each = each.minimum(bound(crown.relaxations_with(0.0)))
        return found.index_put((row, clause), each.amin(1).nan_to_num(torch.inf, torch.inf))
