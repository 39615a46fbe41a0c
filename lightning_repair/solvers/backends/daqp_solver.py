"""The shortest vector that meets some inequalities, from their Gram matrix, by DAQP's dual active-set method."""

from functools import partial

import daqp
import numpy as np
import torch
from scipy.linalg import lapack

from ...deadline import Deadline
from ..program import Vector
from .waiting import wait_for

_UNBOUNDED = 1e30
_LEAST_PIVOT = 1e-4  # Below this, rows of length 1 are nearly dependent, and a factorisation needs pivoting.


def cholesky(gram: Vector) -> torch.Tensor | None:
    """The Cholesky factor of a Gram matrix, or None if its rows are nearly dependent."""
    factor, failed = torch.linalg.cholesky_ex(torch.from_numpy(gram))
    return None if failed or not len(gram) or factor.diagonal().min() < _LEAST_PIVOT else factor


def shortest(gram: Vector, rhs: Vector, start: Vector, deadline: Deadline) -> Vector | None:
    """The `y ≥ 0` for which `Aᵀy` is the shortest Δ with `AΔ ≥ rhs`, given `AAᵀ`; None if DAQP finds none.

    Any `L` with `LLᵀ = AAᵀ` gives the same `y` as `A` does, so the width of the layer does not matter.
    """
    if (whole := cholesky(gram)) is not None:
        factor = whole.contiguous().numpy()
    else:
        triangle, pivots, rank, _ = lapack.dpstrf(gram, lower=1, tol=1e-14)
        if not rank:
            return None
        factor = np.empty((len(rhs), rank))
        factor[pivots - 1] = np.tril(triangle)[:, :rank]
    upper, kinds = np.full(len(rhs), _UNBOUNDED), np.zeros(len(rhs), dtype=np.intc)
    for warm in [{"dual_start": -start}, {}] if start.any() else [{}]:
        options = {"primal_tol": 1e-10, "sing_tol": 1e-13, "iter_limit": 1000 + 50 * len(rhs), **warm}
        options["time_limit"] = min(max(0.0, deadline.remaining) + 0.1, _UNBOUNDED)
        _, _, flag, info = wait_for(
            partial(daqp.solve, None, None, factor, upper, rhs, kinds.copy(), **options), deadline
        )
        if flag == 1:
            return np.maximum(-info["lam"], 0.0)
        deadline.check()
    return None
