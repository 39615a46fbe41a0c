"""The Gram matrix of some rows, by whichever of three methods is cheapest for the form of their blocks."""

import math
from collections.abc import Callable, Sequence
from itertools import pairwise, product

import torch
from torch import Tensor

from .blocks import Block, Factored, Gathered, Shape, count_of, narrowed

_TILE = 512  # The positions on the short side of one product.
_LARGE = 1 << 18  # From this many weights, float32 rows are multiplied in float32.
_TILE_VALUES = 1 << 21  # The numbers that are made dense at a time, which stay in the cache.
_LEAST_TILE_VALUES = 2048  # The fewest entries of each row in a tile, so that summing the tiles' products is cheap.
_STRIPS = 4  # New rows are cut into this many strips, so that most of the upper triangle is skipped.


def add_gram(total: Tensor, blocks: Sequence[Block], shape: Shape, check_deadline: Callable[[], None]) -> None:
    """Add the products of the last `len(total)` rows with all rows. Entries above the diagonal are left undefined."""
    new, count = total.shape
    out, width = shape
    gathered = [block for block in blocks if isinstance(block, Gathered)]
    factored = [block for block in blocks if isinstance(block, Factored)]
    if len(gathered) == len(blocks):
        return _of_lookups(total, gathered, check_deadline)
    if len(factored) == len(blocks):
        positions = sum(block.g.shape[:2].numel() for block in factored)
        by_factors, pairs = (positions / count) ** 2 * (out + width), new * (count - new / 2)
        if positions == count or pairs * by_factors < (pairs + positions) * out * width:
            return _of_factors(total, factored, check_deadline)
    # Rounding here costs a solution a few of its last digits, which its check would show. No bound is taken from it.
    is_single = out * width >= _LARGE and all(block.tensors()[-1].dtype == torch.float32 for block in blocks)
    return _of_tiles(total, blocks, shape, torch.float32 if is_single else torch.float64, check_deadline)


def _of_tiles(
    total: Tensor, blocks: Sequence[Block], shape: Shape, dtype: torch.dtype, check_deadline: Callable[[], None]
) -> None:
    """Make all rows dense on one tile of the weight matrix at a time. A square tile reads the least of both factors."""
    (new, count), (out, width) = total.shape, shape
    edges = [count - new + new * strip // _STRIPS for strip in range(_STRIPS + 1)]
    entries = max(_TILE_VALUES // count, _LEAST_TILE_VALUES)
    high = min(out, max(math.isqrt(entries), entries // width))
    wide = min(width, entries // high)
    for top, left in product(range(0, out, high), range(0, width, wide)):
        check_deadline()
        units = slice(top, min(out, top + high))
        tile = torch.cat([narrowed(block, slice(left, left + wide)).slab(units, dtype).flatten(1) for block in blocks])
        for start, stop in pairwise(edges):
            total[start - edges[0] : stop - edges[0], :stop] += tile[start:stop] @ tile[:stop].T


def _of_factors(total: Tensor, blocks: Sequence[Factored], check_deadline: Callable[[], None]) -> None:
    """`(GGᵀ) ∘ (HHᵀ)` over the positions, summed within each pair of rows. No row is expanded."""
    first = total.shape[1] - len(total)
    row_of, g, h = _positions(blocks, [block.g.any(2) for block in blocks])
    g, h = g[:, g.any(0)].double(), h.double()
    for start in range(int((row_of < first).sum()), len(row_of), _TILE):
        check_deadline()
        tile = slice(start, start + _TILE)
        seen = slice(int((row_of <= row_of[tile][-1]).sum()))
        products = (g[seen] @ g[tile].T).mul_(h[seen] @ h[tile].T)
        _add_by_row(total, products, row_of[seen], row_of[tile] - first)


def _of_lookups(total: Tensor, blocks: Sequence[Gathered], check_deadline: Callable[[], None]) -> None:
    """For embeddings. Only positions with the same token have a nonzero product, and sorting brings them together."""
    first = total.shape[1] - len(total)
    row_of, units, h = _positions(blocks, [block.h.any(2) for block in blocks])
    # Merge a row's repeats of one token, such as padding.
    keys, merged = (units * total.shape[1] + row_of).unique(return_inverse=True)
    h = total.new_zeros(len(keys), h.shape[1]).index_add_(0, merged, h.double())
    units, row_of = keys // total.shape[1], keys % total.shape[1]
    new = (row_of >= first).nonzero()[:, 0]
    for tile in new.split(_TILE) if len(new) else ():
        check_deadline()
        near = slice(int((units < units[tile[0]]).sum()), int((units <= units[tile[-1]]).sum()))
        products = (h[near] @ h[tile].T).mul_(units[near, None] == units[tile])
        _add_by_row(total, products, row_of[near], row_of[tile] - first)


def _positions(blocks: Sequence[Block], live: Sequence[Tensor]) -> tuple[Tensor, ...]:
    """The row of each nonzero position, in order, and its two factors."""
    found, first = [], 0
    for block, mask in zip(blocks, live, strict=True):
        found.append((first + mask.nonzero()[:, 0], *(tensor[mask] for tensor in block.tensors())))
        first += count_of(block)
    return tuple(map(torch.cat, zip(*found, strict=True)))


def _add_by_row(total: Tensor, products: Tensor, columns: Tensor, rows: Tensor) -> None:
    sums = total.new_zeros(total.shape[1], len(rows)).index_add_(0, columns, products)
    total.index_add_(0, rows, sums.T)
