"""The change of variables that turns a norm weighted by reference inputs into an unweighted one."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .blocks import Block, Dense, Factored, Gathered, matrices


@dataclass(frozen=True)
class Root:
    """A matrix `R` with `RᵀR = M⁻¹`, for a moment `M`. Both methods multiply the last axis.

    `values` is `R`, symmetric or a diagonal as a vector; or, if `triangular`, the Cholesky factor `R⁻¹` of `M`.
    """

    values: Tensor
    triangular: bool = False

    def of_rows(self, vectors: Tensor) -> Tensor:
        """`v Rᵀ`."""
        return self._times(vectors, transposed=True)

    def of_change(self, vectors: Tensor) -> Tensor:
        """`v R`."""
        return self._times(vectors, transposed=False)

    def _times(self, vectors: Tensor, *, transposed: bool) -> Tensor:
        vectors = vectors.to(self.values.dtype)
        if not self.triangular:
            return vectors @ self.values if self.values.ndim == 2 else vectors * self.values
        factor, flat = self.values if transposed else self.values.T, vectors.flatten(0, -2)
        return torch.linalg.solve_triangular(factor, flat.T, upper=not transposed).T.reshape(vectors.shape)


@dataclass(frozen=True)
class Weighting:
    """`Δ = scale · leftᵀ Z right`, with one such triple for each matrix."""

    factors: tuple[tuple[Root, Root, float], ...]

    def change(self, z: Tensor) -> Tensor:
        shapes = [(len(left.values), len(right.values)) for left, right, _ in self.factors]
        change = torch.zeros_like(z)
        for old, new, (left, right, scale) in zip(
            *(matrices(v, shapes) for v in (z, change)), self.factors, strict=True
        ):
            if old.any():
                new.copy_(left.of_change(right.of_change(old.to(right.values.device)).T).T * scale)
        return change

    def of_block(self, index: int, block: Block) -> Block:
        """Rows for the matrix with this index, as functions of `Z`."""
        left, right, scale = self.factors[index]
        dtype = torch.promote_types(block.tensors()[-1].dtype, torch.float32)
        if isinstance(block, Dense):
            return Dense((left.of_rows(right.of_rows(block.values).mT).mT * scale).to(dtype).contiguous())
        if isinstance(block, Gathered):
            if left.values.ndim == 1:
                return Gathered(
                    block.units, (right.of_rows(block.h) * left.values[block.units, None] * scale).to(dtype)
                )
            block = block.factored(len(left.values))
        dtype = torch.float64 if block.g.shape[1] == 1 else dtype
        return Factored((left.of_rows(block.g) * scale).to(dtype), right.of_rows(block.h).to(dtype))
