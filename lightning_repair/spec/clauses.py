"""Any requirement in conjunctive normal form: an `and` of clauses, each an `or` of linear inequalities.

Branch and bound works on this form. `Avoid`, the requirement of a VNN-LIB property, is naturally written in it.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..errors import RepairError
from .batches import Index
from .constraints import Constraints, Inequalities, Intervals, Ranking, relative_allowance
from .positions import Positions
from .requirements import Requirement


@dataclass(frozen=True, eq=False)
class Clauses:
    """Each clause needs one of its options, `Σ weights · y[indices] ≤ limit`.

    The axes are `(inputs, clauses, options, terms)`, with one input if all share them. An unused option has a limit of
    -inf, and an unused clause one of inf.
    """

    indices: Tensor
    weights: Tensor
    limits: Tensor
    outputs: int

    @classmethod
    def of(cls, constraints: Constraints, outputs: int) -> "Clauses":
        """The clauses of these constraints on so many outputs. The margin is included in each limit."""
        margin = torch.zeros(1, 1, dtype=torch.float64) if constraints.margin is None else constraints.margin
        if isinstance(constraints, Ranking):
            top = constraints.winners.byte().topk(int(constraints.winners.sum(1).max()))
            winners = top.indices.where(top.values > 0, top.indices[:, :1])
            competitors = constraints.competitors[:, None]
            return _pairwise_margins(winners[:, None], torch.arange(outputs)[None], competitors, margin)
        if isinstance(constraints, Positions):
            output_index = constraints.grid.scores(torch.arange(1, outputs + 1)[None])[0] - 1
            winners = constraints.winners.clamp(min=0)
            competitors = (winners[..., None] != torch.arange(output_index.shape[1])).all(2)
            return _pairwise_margins(winners, output_index, competitors & constraints.labelled[..., None], margin)
        if isinstance(constraints, Intervals):
            limits = torch.cat(torch.broadcast_tensors(constraints.upper, -constraints.lower), 1) - margin
            signs = torch.tensor([1.0, -1.0], dtype=torch.float64).repeat_interleave(outputs)
            indices = torch.arange(outputs).repeat(2)
            return cls(indices.view(1, -1, 1, 1), signs.view(1, -1, 1, 1), limits[..., None], outputs)
        every = torch.arange(outputs).view(1, 1, 1, -1)
        if isinstance(constraints, Outside):
            return cls(every, -constraints.a, -constraints.b - margin[..., None], outputs)
        assert isinstance(constraints, Inequalities)
        return cls(every, constraints.a[:, :, None], (constraints.b - margin)[..., None], outputs)

    def lenient(self, constraints: Constraints, dtype: torch.dtype) -> "Clauses":
        """The clauses that a proof needs: relaxed by no more than a point's tolerance, and strict for labels."""
        size = self.limits.abs().nan_to_num(posinf=0.0)
        if isinstance(constraints, Intervals):
            size = size.maximum(constraints.floor.expand(-1, self.outputs).repeat(1, 2)[..., None])
        allowance = size * relative_allowance(dtype) / 4
        if isinstance(constraints, Intervals | Inequalities | Outside) and constraints.margin is not None:
            allowance = allowance.minimum(constraints.margin[..., None])
        limits = self.limits + allowance
        if constraints.margin is not None:
            limits = limits.where(limits.isinf(), limits.nextafter(limits.new_tensor(-torch.inf)))
        return replace(self, limits=limits)

    def to(self, device: torch.device) -> "Clauses":
        return Clauses(self.indices.to(device), self.weights.to(device), self.limits.to(device), self.outputs)

    def take(self, index: Index) -> "Clauses":
        indices, weights, limits = (t if len(t) == 1 else t[index] for t in (self.indices, self.weights, self.limits))
        return Clauses(indices, weights, limits, self.outputs)

    def violations(self, outputs: Tensor) -> Tensor:
        """`(inputs, clauses, options)`: positive where an option is not met, and inf for a NaN."""
        indices = self.indices.expand(len(outputs), -1, -1, -1)
        values = outputs.double().gather(1, indices.flatten(1)).view(indices.shape)
        violation = (values * self.weights).sum(3) - self.limits
        return violation.nan_to_num(torch.inf, torch.inf, -torch.inf).masked_fill(self.limits == torch.inf, -torch.inf)

    def violation(self, outputs: Tensor) -> Tensor:
        """For each input, by how much the best option of its worst clause is missed."""
        return self.violations(outputs).amin(2).amax(1)

    def rows(self, inputs: Tensor, clauses: Tensor) -> tuple[Tensor, Tensor]:
        """The normals, `(pairs, options, outputs)`, and the limits of these clauses of these inputs."""
        indices, weights, limits = (
            t[inputs % len(t), clauses % t.shape[1]] for t in (self.indices, self.weights, self.limits)
        )
        shape = (*limits.shape, indices.shape[2])
        normals = limits.new_zeros(*limits.shape, self.outputs)
        return normals.scatter_add_(2, indices.expand(shape), weights.expand(shape)), limits


def _pairwise_margins(winners: Tensor, output_index: Tensor, competitors: Tensor, margin: Tensor) -> Clauses:
    """Clauses in which one of each position's `winners` beats each of its `competitors`.

    `output_index` has the index of each class's output, or -1 for a class whose score is always zero.
    """
    best = output_index.expand(len(winners), -1, -1).gather(2, winners)
    indices = torch.stack(torch.broadcast_tensors(output_index[None, :, :, None], best[:, :, None]), 4).flatten(1, 2)
    weights = (indices >= 0) * torch.tensor([1.0, -1.0], dtype=torch.float64)
    limits = torch.where(competitors, -margin[..., None], torch.inf).flatten(1)[..., None]
    return Clauses(indices.clamp(min=0), weights, limits.expand(-1, -1, winners.shape[2]), int(output_index.max()) + 1)


@dataclass(frozen=True, eq=False)
class Avoid(Requirement):
    """The flattened output lies in none of some closed regions `a @ output ≤ b`, as a VNN-LIB property asks.

    `a` is `(1 or n, regions, k, outputs)` and `b` `(1 or n, regions, k)`, both float64. Rows are padded with a `b` of
    inf, and regions with one of -inf.
    """

    a: Tensor
    b: Tensor

    def bind(self, count: int, shape: Sequence[int]) -> Constraints:
        if self.a.shape[3] != math.prod(shape):
            raise RepairError(
                f"The property is about {self.a.shape[3]} outputs, but the model has {math.prod(shape)}. "
                "Give the model that it was written for."
            )
        return Outside(torch.zeros(1, 1, dtype=torch.float64), self.a, self.b)


@dataclass(frozen=True, eq=False)
class Outside(Constraints):
    """The constraints of `Avoid`: one for each unsafe region."""

    a: Tensor
    b: Tensor

    def normals(self, index: Tensor, numbers: Tensor) -> Tensor:
        raise RepairError("A property's requirement is repaired on Boxes. For one input, give it as both corners.")

    def _residual(self, outputs: Tensor) -> Tensor:
        return (self.b - (self.a @ outputs[:, None, :, None])[..., 0]).amin(2)

    def _size(self, outputs: Tensor) -> Tensor:
        return outputs.new_zeros(len(outputs), self.a.shape[1])
