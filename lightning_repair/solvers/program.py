"""Solver-neutral linear programs, and what a back end must do with one."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
import torch
from numpy.typing import NDArray
from scipy import sparse
from torch import Tensor

from ..deadline import Deadline
from ..rows import Rows

Vector = NDArray[np.float64]


class SolverFailure(Exception):
    """The solver crashed, stopped early or gave no usable answer. Nothing is proved."""


class IllConditioned(SolverFailure):
    """The rows can be met, if at all, only by a change too large to find reliably."""


@dataclass(frozen=True)
class LinearProgram:
    """Minimise `cost · x` with `matrix @ x ≥ rhs` and `lower ≤ x ≤ upper`. It is always feasible and bounded.

    Rows are only ever appended from one program to the next. `keys` name the columns, for warm starts.
    """

    cost: Vector
    matrix: sparse.csc_array
    rhs: Vector
    lower: Vector
    upper: Vector
    keys: NDArray[np.int64]


@dataclass(frozen=True)
class Solution:
    values: Vector
    duals: Vector
    """One non-negative multiplier for each row."""


class Backend(Protocol):
    @property
    def name(self) -> str: ...

    def solve(self, program: LinearProgram, deadline: Deadline) -> Solution:
        """An optimal solution. Raises `SolverFailure` or `OutOfTime` instead of returning anything less."""


@dataclass(frozen=True)
class MasterSolution:
    """One solution of the master problem."""

    change: Tensor
    duals: Tensor
    prices: Tensor
    """The price `Aᵀy` of every column."""
    gap: float
    """The relative duality gap, over all columns."""
    feasible: bool
    """Whether `change` meets the working rows."""
    converged: bool
    """Whether another step on the same rows would be of no use."""

    @classmethod
    def empty(cls, rows: Rows, *, feasible: bool) -> "MasterSolution":
        zero = torch.zeros(rows.size, dtype=torch.float64)
        return cls(zero, torch.zeros(len(rows), dtype=torch.float64), zero, 0.0, feasible, True)
