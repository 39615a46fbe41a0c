"""The master problem for the ℓ2 norm: a least-distance quadratic program, solved in its dual.

Products and factorisations go through PyTorch. NumPy and SciPy have thread pools of their own, which compete with
PyTorch's for the cores when calls alternate, and made a solve take twice as long.
"""

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ..deadline import Deadline
from ..rows import Rows
from .backends.daqp_solver import cholesky, shortest
from .program import MasterSolution, Vector

_ROWS_PER_STEP = 300  # The rows that are added at a time, unless half the number of active rows is more.
_WHOLE_GRAM_ROWS = 800  # Up to this many rows, the Gram matrix holds them all.
_PIVOTING_ROWS = 150  # From this many active rows, a Cholesky factorisation is faster than DAQP's warm start.
_PIVOTING_STEPS = 10
_SLACK = 1e-10  # The violation that is ignored, relative to the largest right-hand side.


def shortest_lazily(
    gram: Vector, rhs: Vector, start: Vector, deadline: Deadline, slack: float = _SLACK
) -> Vector | None:
    """As `shortest`, but the solver is only given the rows that are active or violated by more than `slack`."""
    duals, chosen, is_first = start.copy(), start > 0, True
    while True:
        violation = np.where(chosen, 0.0, rhs - _times(gram, duals))
        worst = np.argsort(-violation)[: max(_ROWS_PER_STEP, int(chosen.sum()) // 2)]
        if not len(worst := worst[violation[worst] > slack]) and not is_first:
            return duals
        chosen[worst], is_first = True, False
        problem = gram[chosen][:, chosen], rhs[chosen], duals[chosen]
        if (found := _by_block_pivoting(*problem)) is None and (found := shortest(*problem, deadline)) is None:
            return None
        duals[chosen] = found


def _by_block_pivoting(gram: Vector, rhs: Vector, start: Vector) -> Vector | None:
    """As `shortest`, by exchanging many active rows at once. None if that does not soon meet the KKT conditions."""
    if np.count_nonzero(start) < _PIVOTING_ROWS:
        return None
    active = (start > 0) | (rhs - _times(gram, start) > _SLACK)
    for _ in range(_PIVOTING_STEPS):
        if (factor := cholesky(gram[active][:, active])) is None:
            return None
        duals = np.zeros(len(rhs))
        duals[active] = torch.cholesky_solve(torch.from_numpy(rhs[active, None]), factor)[:, 0].numpy()
        violation = rhs - _times(gram, duals)
        if (duals >= 0).all() and violation.max() <= _SLACK:
            return duals
        active = np.where(active, duals > 0, violation > _SLACK)
        if not active.any():
            break
    return None


def _times(matrix: Vector, vector: Vector) -> Vector:
    return (torch.from_numpy(matrix) @ torch.from_numpy(vector)).numpy()


class QuadraticMaster:
    """Solves through the Gram matrix of the rows, which covers every column at once.

    Of many rows, most are inactive. The Gram matrix then holds only those that are active or found to be violated.
    """

    name = "daqp"

    def __init__(self, deadline: Deadline) -> None:
        self._deadline = deadline
        self._index = torch.zeros(0, dtype=torch.long)  # The sorted rows of the Gram matrix, each scaled to length 1.
        self._gram, self._duals, self._lengths = np.zeros((0, 0)), np.zeros(0), np.zeros(0)
        self._change: Tensor | None = None

    def step(self, rows: Rows, targets: Tensor) -> MasterSolution:
        if len(rows) > _WHOLE_GRAM_ROWS:
            self._take(np.flatnonzero(self._duals > 0))
        solution, row_norms = None, rows.norm_bounds() if len(rows) > _WHOLE_GRAM_ROWS else None
        while self._extend(rows, self._joining(rows, targets, row_norms)) or solution is None:
            rhs = targets[self._index].numpy() / self._lengths
            if (unit := rhs.max(initial=0.0)) > 0:
                if (duals := shortest_lazily(self._gram, rhs / unit, self._duals / unit, self._deadline)) is None:
                    return MasterSolution.empty(rows, feasible=False)
                self._duals = duals * unit
            else:
                self._duals[:] = 0.0
            weights = torch.zeros_like(targets).index_copy_(
                0, self._index, torch.from_numpy(self._duals / self._lengths)
            )
            self._change = rows.combined(weights)
            solution = MasterSolution(self._change, weights, self._change, 0.0, True, True)
        return solution

    def raise_penalty(self) -> bool:
        return False

    @property
    def columns(self) -> int | None:
        return None

    def _joining(self, rows: Rows, targets: Tensor, row_norms: Tensor | None) -> Tensor:
        """A mask of the rows to add to the Gram matrix: all that it lacks, or of many rows the most violated."""
        missing = torch.ones(len(rows), dtype=torch.bool).index_fill_(0, self._index, False)
        if row_norms is None:
            return missing
        row_norms = row_norms.where(row_norms > 0, 1.0)
        violation = (targets if self._change is None else targets - rows.times(self._change)) / row_norms
        violation = violation.where(missing & (violation > _SLACK * (targets / row_norms).max()), 0.0)
        count = min(max(_ROWS_PER_STEP, len(self._index) // 2), int(violation.count_nonzero()))
        return torch.zeros_like(missing).index_fill_(0, violation.topk(count).indices, True)

    def _extend(self, rows: Rows, joining: Tensor) -> bool:
        """Add these rows to the Gram matrix, and say whether there were any."""
        if not joining.any():
            return False
        old, index = len(self._index), torch.cat([self._index, joining.nonzero()[:, 0]])
        if not torch.equal(index, torch.arange(len(rows))):
            rows = rows.select(torch.zeros_like(joining).index_fill_(0, self._index, True)) + rows.select(joining)
        new = rows.gram(old, self._deadline.check).numpy()
        lengths = np.sqrt(np.diagonal(new, old))
        self._lengths = np.concatenate([self._lengths, np.where(lengths > 0, lengths, 1.0)])
        new = new / self._lengths[old:, None] / self._lengths
        self._gram = np.block([[self._gram, new[:, :old].T], [new]])
        self._index, self._duals = index, np.pad(self._duals, (0, len(index) - old))
        self._take(index.argsort().numpy())
        return True

    def _take(self, kept: NDArray[np.int64]) -> None:
        self._index, self._duals, self._lengths = self._index[kept], self._duals[kept], self._lengths[kept]
        self._gram = self._gram[kept][:, kept]
