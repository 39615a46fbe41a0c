"""The three forms in which some rows' entries for one `(out, in)` matrix are stored."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

Shape = tuple[int, int]

SLAB = 1 << 24  # How many numbers are made dense at a time.
_CAST_VALUES = 1 << 21  # How many numbers are cast to float64 at a time.
_SPARSE_WIDTH = 128  # From this many outputs, sparse products are faster than dense ones.


def size_of(shapes: Sequence[Shape]) -> int:
    return sum(out * width for out, width in shapes)


def matrices(vector: Tensor, shapes: Sequence[Shape]) -> list[Tensor]:
    views = vector.split([out * width for out, width in shapes])
    return [view.view(shape) for view, shape in zip(views, shapes, strict=True)]


def slabs(shape: Shape, rows: int, numbers: int = SLAB) -> list[slice]:
    """Runs of output units that take about this many numbers when `rows` rows are expanded."""
    out, width = shape
    step = max(1, numbers // (rows * width))
    return [slice(first, min(out, first + step)) for first in range(0, out, step)]


@dataclass(frozen=True)
class Factored:
    """Row `r` is `Σ_t g[r, t] ⊗ h[r, t]`: output gradient times layer input, summed over positions `t`."""

    g: Tensor
    h: Tensor

    def tensors(self) -> tuple[Tensor, ...]:
        return self.g, self.h

    @cached_property
    def _sparse(self) -> tuple[Tensor, ...] | None:
        """A sparse form for a last layer with many classes, where `g` is nearly all zero and many rows have one `h`.

        It has the row, the output and the value of each nonzero in `g`, the distinct `h`, and the index of each
        nonzero's.
        """
        count, positions, outputs = self.g.shape
        if not count or positions > 1 or outputs < _SPARSE_WIDTH or (self.g[:16].count_nonzero(2) > 2).any():
            return None
        (row, _, unit), h = self.g.nonzero(as_tuple=True), self.h[:, 0]
        is_new = torch.cat([h.new_ones(1, dtype=torch.bool), (h[1:] != h[:-1]).any(1)])
        inputs, index = h[is_new].unique(dim=0, return_inverse=True)
        return row, unit, self.g[row, 0, unit].double(), inputs.double(), index[is_new.cumsum(0) - 1][row]

    def slab(self, units: slice, dtype: torch.dtype = torch.float64) -> Tensor:
        return self.g[:, :, units].mT.to(dtype) @ self.h.to(dtype)

    def times(self, matrix: Tensor) -> Tensor:
        if self._sparse is not None:
            row, unit, value, inputs, input_index = self._sparse
            terms = (inputs @ matrix.T)[input_index, unit] * value
            return terms.new_zeros(len(self.g)).index_add_(0, row, terms)
        return ((self.h.double() @ matrix.T) * self.g).sum((1, 2))

    def add_to(self, total: Tensor, weights: Tensor) -> None:
        if self._sparse is not None:
            row, unit, value, inputs, input_index = self._sparse
            sums = total.new_zeros(len(total), len(inputs))
            total.addmm_(sums.index_put_((unit, input_index), value * weights[row], accumulate=True), inputs)
            return
        step = max(1, _CAST_VALUES // self.h.shape[1:].numel())
        for g, h, band_weights in zip(self.g.split(step), self.h.split(step), weights.split(step), strict=True):
            total.addmm_((g * band_weights[:, None, None]).flatten(0, 1).T, h.flatten(0, 1).double())

    def entries(self, units: Tensor, inputs: Tensor) -> Tensor:
        step = max(1, SLAB // self.g.shape[:2].numel())
        pairs = zip(units.split(step), inputs.split(step), strict=True)
        return torch.cat([(self.g[:, :, u].double() * self.h[:, :, i]).sum(1) for u, i in pairs], 1)


@dataclass(frozen=True)
class Gathered:
    """Rows for an embedding, with no one-hot vectors: row `r` adds `h[r, t]` to the embedding of `units[r, t]`."""

    units: Tensor
    h: Tensor

    def tensors(self) -> tuple[Tensor, ...]:
        return self.units, self.h

    def factored(self, out: int) -> Factored:
        return Factored(self.h.new_zeros(*self.units.shape, out).scatter_(2, self.units[..., None], 1.0), self.h)

    def slab(self, units: slice, dtype: torch.dtype = torch.float64) -> Tensor:
        row, position = ((self.units >= units.start) & (self.units < units.stop)).nonzero().T
        slab = self.h.new_zeros(len(self.h), units.stop - units.start, self.h.shape[2], dtype=dtype)
        indices = row, self.units[row, position] - units.start
        return slab.index_put_(indices, self.h[row, position].to(dtype), accumulate=True)

    def times(self, matrix: Tensor) -> Tensor:
        return (matrix[self.units] * self.h).sum((1, 2))

    def add_to(self, total: Tensor, weights: Tensor) -> None:
        total.index_add_(0, self.units.flatten(), (self.h * weights[:, None, None]).flatten(0, 1))

    def entries(self, units: Tensor, inputs: Tensor) -> Tensor:
        step = max(1, SLAB // self.units.numel())
        pairs = zip(units.split(step), inputs.split(step), strict=True)
        return torch.cat([((self.units[..., None] == u) * self.h[:, :, i].double()).sum(1) for u, i in pairs], 1)


@dataclass(frozen=True)
class Dense:
    """Rows that are written out, as `(rows, out, in)`."""

    values: Tensor

    def tensors(self) -> tuple[Tensor, ...]:
        return (self.values,)

    def slab(self, units: slice, dtype: torch.dtype = torch.float64) -> Tensor:
        return self.values[:, units].to(dtype)

    def times(self, matrix: Tensor) -> Tensor:
        return self.values.flatten(1).double() @ matrix.flatten()

    def add_to(self, total: Tensor, weights: Tensor) -> None:
        total += (weights @ self.values.flatten(1).double()).view_as(total)

    def entries(self, units: Tensor, inputs: Tensor) -> Tensor:
        return self.values[:, units, inputs].double()


Block = Factored | Gathered | Dense


def count_of(block: Block) -> int:
    return len(block.tensors()[0])


def selected(block: Block, index: Tensor | slice) -> Block:
    return type(block)(*(tensor[index] for tensor in block.tensors()))


def narrowed(block: Block, inputs: slice) -> Block:
    """The rows' entries for these inputs of the matrix."""
    return Dense(block.values[..., inputs]) if isinstance(block, Dense) else replace(block, h=block.h[..., inputs])
