"""A stack of rows, and the products that the solvers take with it."""

from collections.abc import Callable, Iterator, Sequence
from itertools import accumulate

import torch
from torch import Tensor

from .blocks import Block, Factored, Shape, count_of, matrices, selected, size_of, slabs
from .gram import add_gram
from .weighting import Weighting

_TILE = 1 << 21  # The numbers in a dense tile that stays in the cache.
_MERGE_BYTES = 1 << 26


class Rows:
    """A stack of rows `A`. It is stored as bands of consecutive rows, each with one block for each weight matrix."""

    def __init__(self, shapes: Sequence[Shape], bands: Sequence[Sequence[Block]] = ()) -> None:
        self.shapes = tuple(shapes)
        self.size = size_of(shapes)
        self._starts = [0, *accumulate(out * width for out, width in shapes)]
        self.bands: list[Sequence[Block]] = []
        for band in bands:
            self._append(band)

    @classmethod
    def units(cls, shapes: Sequence[Shape], columns: Tensor, signs: Tensor, device: torch.device) -> "Rows":
        """Rows that each pick one signed entry of Δ."""
        band, start, each = [], 0, torch.arange(len(columns))
        for out, width in shapes:
            local = columns - start
            here = (local >= 0) & (local < out * width)
            g, h = (torch.zeros(len(columns), 1, size, dtype=torch.float64) for size in (out, width))
            g[each[here], 0, local[here] // width] = signs[here]
            h[each[here], 0, local[here] % width] = 1.0
            band.append(Factored(g.to(device), h.to(device)))
            start += out * width
        return cls(shapes, [band])

    def __len__(self) -> int:
        return sum(map(_count, self.bands))

    def __add__(self, other: "Rows") -> "Rows":
        return Rows(self.shapes, [*self.bands, *other.bands])

    @property
    def device(self) -> torch.device:
        return self.bands[0][0].tensors()[0].device

    @property
    def bytes(self) -> int:
        return sum(map(_bytes, self.bands))

    def select(self, mask: Tensor) -> "Rows":
        masks = mask.to(self.device).split([_count(band) for band in self.bands])
        pairs = zip(self.bands, masks, strict=True)
        return Rows(self.shapes, [b if m.all() else [selected(x, m) for x in b] for b, m in pairs if m.any()])

    def weighted(self, weighting: Weighting) -> "Rows":
        """The same rows as functions of `Z`."""
        return Rows(self.shapes, [[weighting.of_block(*each) for each in enumerate(band)] for band in self.bands])

    def times(self, vector: Tensor) -> Tensor:
        """`AΔ`."""
        views = matrices(vector.to(self.device), self.shapes)
        terms = [[block.times(view) for block, view in zip(band, views, strict=True)] for band in self.bands]
        return torch.cat([torch.stack(band).sum(0) for band in terms]).cpu()

    def combined(self, weights: Tensor, *, magnitudes: bool = False) -> Tensor:
        """`Aᵀy`, or with `magnitudes` the sum of the absolute values of the terms that make it."""
        total = torch.zeros(self.size, dtype=torch.float64, device=self.device)
        for band, band_weights in zip(
            self.bands, weights.to(self.device).split(list(map(_count, self.bands))), strict=True
        ):
            for block, view in zip(band, matrices(total, self.shapes), strict=True) if band_weights.any() else ():
                block = selected(block, band_weights != 0)
                block = type(block)(*(t.abs() for t in block.tensors())) if magnitudes else block
                block.add_to(view, band_weights[band_weights != 0])
        return total.cpu()

    def norm_bounds(self) -> Tensor:
        """For each row, a cheap bound on the ℓ2 norm that it would have if none of its terms cancelled."""
        return torch.cat([sum(map(_norm_bounds, band[1:]), _norm_bounds(band[0])) for band in self.bands]).cpu()

    def columns(self, index: Tensor) -> Tensor:
        """`A[:, index]`, dense."""
        index = index.to(self.device)
        found = torch.empty(len(self), len(index), dtype=torch.float64, device=self.device)
        for matrix, (out, width) in enumerate(self.shapes):
            local = index - self._starts[matrix]
            here = (local >= 0) & (local < out * width)
            if here.any():
                local = local[here]
                found[:, here] = torch.cat([band[matrix].entries(local // width, local % width) for band in self.bands])
        return found.cpu()

    def column_sums(self, groups: Tensor, signs: Tensor, count: int, check_deadline: Callable[[], None]) -> Tensor:
        """For each of `count` groups, the sum of `signs[j] · A[:, j]` over its columns."""
        groups, signs = groups.to(self.device), signs.to(self.device)
        sums = torch.zeros(len(self), count, dtype=torch.float64, device=self.device)
        for rows, columns, tile in self._tiles(check_deadline):
            sums[rows].scatter_add_(1, groups[columns].expand_as(tile), tile * signs[columns])
        return sums.cpu()

    def column_squares(self, scales: Tensor, check_deadline: Callable[[], None]) -> Tensor:
        """The squared length of each column, with each row multiplied by its scale."""
        scales, squares = scales.to(self.device), torch.zeros(self.size, dtype=torch.float64, device=self.device)
        for rows, columns, tile in self._tiles(check_deadline):
            squares[columns] += scales[rows].square() @ tile.square()
        return squares.cpu()

    def profile(self) -> tuple[Tensor, Tensor, Tensor]:
        """For each row: its ℓ2 norm, and the column and value of its largest entry."""
        squares, columns, values = [], [], []
        for band in self.bands:
            parts = [part for index, block in enumerate(band) for part in self._profiles(index, block)]
            square, column, value = (torch.stack(each, 1) for each in zip(*parts, strict=True))
            best = value.abs().argmax(1, keepdim=True)
            squares.append(square.sum(1))
            columns.append(column.gather(1, best)[:, 0])
            values.append(value.gather(1, best)[:, 0])
        return torch.cat(squares).sqrt().cpu(), torch.cat(columns).cpu(), torch.cat(values).cpu()

    def gram(self, first: int, check_deadline: Callable[[], None] = lambda: None) -> Tensor:
        """`A[first:] Aᵀ`."""
        total = torch.zeros(len(self) - first, len(self), dtype=torch.float64, device=self.device)
        for index, shape in enumerate(self.shapes):
            add_gram(total, [band[index] for band in self.bands], shape, check_deadline)
        total[:, first:] = total[:, first:].tril() + total[:, first:].tril(-1).T
        return total.cpu()

    def _profiles(self, index: int, block: Block) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
        start, width = self._starts[index], self.shapes[index][1]
        if isinstance(block, Factored) and block.g.shape[1] == 1:
            g, h = block.g[:, 0].double(), block.h[:, 0].double()
            unit, entry = g.abs().argmax(1, keepdim=True), h.abs().argmax(1, keepdim=True)
            value = g.gather(1, unit) * h.gather(1, entry)
            yield g.square().sum(1) * h.square().sum(1), (start + unit * width + entry)[:, 0], value[:, 0]
            return
        for units in slabs(self.shapes[index], count_of(block)):
            slab = block.slab(units).flatten(1)
            entry = slab.abs().argmax(1, keepdim=True)
            yield slab.square().sum(1), start + units.start * width + entry[:, 0], slab.gather(1, entry)[:, 0]

    def _tiles(self, check_deadline: Callable[[], None]) -> Iterator[tuple[slice, slice, Tensor]]:
        """All of `A`, as one dense tile at a time."""
        for band, end in zip(self.bands, accumulate(map(_count, self.bands)), strict=True):
            for index, block in enumerate(band):
                for units in slabs(self.shapes[index], _count(band), _TILE):
                    check_deadline()
                    tile = block.slab(units).flatten(1)
                    first = self._starts[index] + units.start * self.shapes[index][1]
                    yield slice(end - len(tile), end), slice(first, first + tile.shape[1]), tile

    def _append(self, band: Sequence[Block]) -> None:
        last = self.bands[-1] if self.bands else ()
        if last and _form(last) == _form(band) and _bytes(last) + _bytes(band) < _MERGE_BYTES:
            self.bands[-1] = [
                type(old)(*map(torch.cat, zip(old.tensors(), new.tensors(), strict=True)))
                for old, new in zip(last, band, strict=True)
            ]
        else:
            self.bands.append(band)


def _count(band: Sequence[Block]) -> int:
    return count_of(band[0])


def _norm_bounds(block: Block) -> Tensor:
    lengths = torch.linalg.vector_norm(block.tensors()[-1], dim=2).double()
    return (lengths * torch.linalg.vector_norm(block.g, dim=2) if isinstance(block, Factored) else lengths).sum(1)


def _bytes(band: Sequence[Block]) -> int:
    return sum(tensor.nbytes for block in band for tensor in block.tensors())


def _form(band: Sequence[Block]) -> list[list[torch.Size]]:
    return [[tensor.shape[1:] for tensor in block.tensors()] for block in band]
