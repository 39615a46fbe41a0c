"""The working set under the ℓ2 norm."""

import numpy as np
import torch
from torch import Tensor

from ..deadline import Deadline
from ..rows import Rows
from .backends.daqp_solver import shortest
from .program import MasterSolution, Vector

_JOINING = 300  # rows at a time, or half as many as bind


def shortest_lazily(
    gram: Vector, rhs: Vector, start: Vector, deadline: Deadline, slack: float = 1e-10
) -> Vector | None:
    """As `shortest`, but rows that neither bind nor miss by more than `slack` stay out of the solver's way."""
    duals, chosen, is_first = start.copy(), start > 0, True
    while True:
        misses = np.where(chosen, 0.0, rhs - gram @ duals)
        worst = np.argsort(-misses)[: max(_JOINING, int(chosen.sum()) // 2)]
        if not len(worst := worst[misses[worst] > slack]) and not is_first:
            return duals
        chosen[worst], is_first = True, False
        if (found := shortest(gram[np.ix_(chosen, chosen)], rhs[chosen], duals[chosen], deadline)) is None:
            return None
        duals[chosen] = found


class QuadraticMaster:
    """Solves over the Gram matrix of the rows, each scaled to length 1, which covers every column at once."""

    name = "daqp"

    def __init__(self, deadline: Deadline) -> None:
        self._deadline = deadline
        self._gram = np.zeros((0, 0))
        self._duals = np.zeros(0)
        self._lengths = np.zeros(0)

    def step(self, rows: Rows, targets: Tensor) -> MasterSolution:
        self._extend(rows)
        rhs = targets.numpy() / self._lengths
        unit = rhs.max()
        if (duals := shortest_lazily(self._gram, rhs / unit, self._duals / unit, self._deadline)) is None:
            return MasterSolution.empty(rows, feasible=False)
        self._duals = duals * unit
        weights = torch.from_numpy(self._duals / self._lengths)
        change = rows.combined(weights)
        return MasterSolution(change, weights, change, 0.0, True, True)

    def insist(self) -> bool:
        return False

    @property
    def columns(self) -> int | None:
        return None

    def _extend(self, rows: Rows) -> None:
        old = len(self._gram)
        if old == len(rows):
            return
        new = rows.gram(old, self._deadline.check).numpy()
        lengths = np.sqrt(np.diagonal(new, old))
        self._lengths = np.concatenate([self._lengths, np.where(lengths > 0, lengths, 1.0)])
        new = new / self._lengths[old:, None] / self._lengths
        self._gram = np.block([[self._gram, new[:, :old].T], [new]])
        self._duals = np.pad(self._duals, (0, len(rows) - old))
