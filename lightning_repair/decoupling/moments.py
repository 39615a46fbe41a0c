"""K-FAC's factors for a matrix's Jacobian rows `A`: `S = Σ AAᵀ` for its outputs and `C = Σ AᵀA` for its inputs."""

import torch
from torch import Tensor

from ..errors import RepairError
from ..rows import Block, Dense, Factored, Gathered, Root
from .layers import WeightMatrix

RIDGE = 0.1
LARGEST_FULL = 5000  # A larger moment keeps only its diagonal.


class Moment:
    def __init__(self, size: int, *, diagonal: bool = False) -> None:
        self.size, self.is_full = size, size <= LARGEST_FULL and not diagonal
        self._total: Tensor | None = None
        self._count = 0

    def add(self, vectors: Tensor, others: Tensor | None = None) -> None:
        """Add `Σ v wᵀ` over the last axis's vectors, with `w = v` unless given."""
        dtype = torch.promote_types(vectors.dtype, torch.float32)
        left, right = (each.flatten(0, -2).to(dtype) for each in (vectors, vectors if others is None else others))
        self.add_term(left.T @ right if self.is_full else (left * right).sum(0))
        self._count += len(left)

    def add_term(self, term: Tensor) -> None:
        self._total = term.double() if self._total is None else self._total.add_(term)

    def root(self, *, symmetric: bool, shrunk: bool = False, ridge: float = RIDGE) -> Root:
        """The inverse root of the moment, after scaling it to a mean eigenvalue of 1 and adding the ridge.

        This overwrites the moment. Every norm but ℓ2 needs a `symmetric` root. `shrunk` applies shrinkage to
        correlations that were estimated from few vectors.
        """
        total, self._total = self._total, None
        assert total is not None
        if not total.isfinite().all():
            raise RepairError("The model gives NaN or infinity on the reference inputs. Remove those that cause it.")
        diagonal = total.diagonal() if self.is_full else total
        total /= diagonal.mean().clamp(min=1e-300)
        ridged = diagonal.clamp(min=0) + ridge
        if not self.is_full:
            return Root(ridged.rsqrt())
        if shrunk:
            total *= self._count / (self._count + self.size)
        diagonal.copy_(ridged)
        if not symmetric:
            factor, failed = torch.linalg.cholesky_ex(total)
            if not failed:  # It can fail on sums that were taken in half precision.
                return Root(factor, triangular=True)
        values, vectors = torch.linalg.eigh(total)
        return Root((vectors * values.clamp(min=ridge).rsqrt()) @ vectors.T)


class Moments:
    def __init__(self, matrix: WeightMatrix, *, diagonal_embeddings: bool) -> None:
        out, width = matrix.shape
        self.s, self.c = Moment(out, diagonal=diagonal_embeddings and matrix.is_embedding), Moment(width)
        self.is_sampled = False
        """Whether `S` rests on only a small sample of the reference."""
        self.squared_norm = 0.0
        """The sum of the rows' squared norms."""

    def add(self, block: Block, directions: int, *, with_s: bool = True) -> None:
        """`block` has `directions` rows for each sample, one after another."""
        if isinstance(block, Gathered) and not self.s.is_full:
            return self._add_embeddings(block)
        block = block.factored(self.s.size) if isinstance(block, Gathered) else block
        if isinstance(block, Dense):
            self.s.add(block.values.mT)
            self.c.add(block.values)
            self.squared_norm += _dot(block.values, block.values)
        elif block.h.shape[1] == 1:
            self.c.add(block.h[::directions].double())
            if with_s:
                self.s.add(block.g)
            self.squared_norm += _dot(_squares(block.g), _squares(block.h))
        else:
            g, h = _widened(block.g).unflatten(0, (-1, directions)), _widened(block.h[::directions])
            self.s.add(g, mixed := (h @ h.mT)[:, None] @ g)
            self.c.add(h, (g @ g.mT).sum(1) @ h)
            self.squared_norm += _dot(g, mixed)
        return None

    def add_positions(self, block: Block, directions: int, *, with_c: bool) -> None:
        """Each position that a gradient reaches counts as a sample of its own."""
        if not isinstance(block, Factored):
            return self.add(block, directions)
        live = block.g.any(2)
        self.s.add(block.g[live])
        if with_c:
            self.c.add(block.h[::directions][live.unflatten(0, (-1, directions)).any(1)])
        self.squared_norm += _dot(_squares(block.g), _squares(block.h))
        return None

    def _add_embeddings(self, block: Gathered) -> None:
        rows = torch.arange(len(block.units), device=block.units.device)[:, None]
        keys, merged = (rows * self.s.size + block.units).flatten().unique(return_inverse=True)
        h = _widened(block.h).flatten(0, 1)
        vectors = h.new_zeros(len(keys), h.shape[1]).index_add_(0, merged, h)
        self.s.add_term(h.new_zeros(self.s.size).index_add_(0, keys % self.s.size, _squares(vectors)))
        self.c.add(vectors)
        self.squared_norm += _dot(vectors, vectors)


def _widened(values: Tensor) -> Tensor:
    return values.to(torch.promote_types(values.dtype, torch.float32))


def _squares(vectors: Tensor) -> Tensor:
    return torch.linalg.vector_norm(_widened(vectors), dim=-1).square()


def _dot(first: Tensor, second: Tensor) -> float:
    return float(_widened(first).flatten() @ _widened(second).flatten())
