"""Weigh a change by its effect on ordinary inputs.

With `C` the second moment of a layer's inputs and `S` that of its output gradients, each scaled to a mean eigenvalue
of 1 plus a ridge, `Δ = S^-½ Z C^-½` makes `‖Z‖₂²` approximate the squared movement of the outputs. Rows that are
not outer products (convolutions, attention, norms) give `S = Σ AAᵀ` and `C = Σ AᵀA` over their matrices `A`.
"""

from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor

from ..errors import RepairError
from ..rows import Block, Factored, Weighting
from ..samples import Samples
from ..spec.batches import Batch, take
from .graph import Graph
from .layers import Layer
from .linearisation import chunk_rows

RIDGE = 0.1
_LARGEST_FULL = 5000  # a longer side keeps only its diagonal
_EXACT_OUTPUTS = 16  # with more outputs, a few random directions stand in for them
_DIRECTIONS = 4
_ROW_BYTES = 128 << 20


class _Moment:
    def __init__(self, size: int) -> None:
        self._full = size <= _LARGEST_FULL
        self._total: Tensor | None = None

    def add(self, vectors: Tensor, others: Tensor | None = None) -> None:
        """Add `Σ v wᵀ` over the last axis's vectors, with `w = v` unless given."""
        dtype = torch.promote_types(vectors.dtype, torch.float32)
        left, right = (each.flatten(0, -2).to(dtype) for each in (vectors, vectors if others is None else others))
        term = left.T @ right if self._full else (left * right).sum(0)
        self._total = term.double() if self._total is None else self._total.add_(term)

    def inverse_root(self) -> Tensor:
        assert self._total is not None
        if not self._total.isfinite().all():
            raise RepairError("The model gives NaN or infinity on the reference inputs. Remove those that cause it.")
        values, vectors = torch.linalg.eigh(self._total) if self._full else (self._total, None)
        values = values.clamp(min=0)
        roots = (values / values.mean().clamp(min=1e-300) + RIDGE).rsqrt()
        return roots if vectors is None else (vectors * roots) @ vectors.T


def weighting(
    reference: Iterable[Samples], layer: Layer, *, centred: bool, affine: bool, tick: Callable[[], None]
) -> Weighting:
    """Stream over the reference. `centred` ignores a shift of all classes together, which changes no prediction."""
    moments = [(_Moment(out), _Moment(width)) for out, width in layer.shapes]
    generator = torch.Generator().manual_seed(0)
    chunks = 0
    for samples in reference:
        for _, batch in samples.chunks():
            graph = Graph(samples, batch, layer)
            count, outputs = graph.output.shape
            if samples.by_position:
                _accumulate_positions(samples, layer, graph, batch, moments)
                chunks += 1
                continue
            shift = (centred and outputs > 1) / outputs
            if outputs <= _EXACT_OUTPUTS:
                directions = torch.eye(outputs).expand(count, -1, -1)
            else:
                directions = torch.randn(count, _DIRECTIONS, outputs, generator=generator)
            directions = directions - shift * directions.sum(2, keepdim=True)
            each = directions.shape[1]
            for some in torch.arange(count).split(max(1, _ROW_BYTES // (graph.row_bytes * each))):
                tick()
                normals = directions[some].flatten(0, 1)
                blocks = chunk_rows(samples, layer, graph, batch, some.repeat_interleave(each), normals)
                # A final linear layer's gradients are the same for every input, so one input gives them exactly.
                constant = affine and len(blocks) == 1 and _is_outer(blocks[0]) and outputs <= _LARGEST_FULL
                for block, (s, c) in zip(blocks, moments, strict=True):
                    _accumulate(block, each, None if constant else s, c)
            if constant and not chunks:
                g = _gradients_of_each_output(Graph(samples, take(batch, slice(2)), layer))
                moments[0][0].add(g - shift * g.sum(0))
            chunks += 1
    if not chunks:
        raise RepairError("The reference holds no inputs. Pass some, or reference=None.")
    return Weighting(tuple((s.inverse_root(), c.inverse_root()) for s, c in moments))


def _accumulate_positions(
    samples: Samples, layer: Layer, graph: Graph, batch: Batch, moments: list[tuple[_Moment, _Moment]]
) -> None:
    """Each position that a gradient reaches counts as an input of its own. Padding gets none."""
    count, outputs = graph.output.shape
    for normal in torch.eye(outputs):
        index, normals = torch.arange(count), normal.expand(count, -1)
        blocks: list[Any] = graph.factors(index, normals)
        if None in blocks:
            dense = chunk_rows(samples, layer, graph, batch, index, normals)
            blocks = [other if block is None else block for block, other in zip(blocks, dense, strict=True)]
        for block, (s, c) in zip(blocks, moments, strict=True):
            if isinstance(block, Factored):
                real = block.g.any(2)
                s.add(block.g[real])
                c.add(block.h[real])
            else:
                _accumulate(block, 1, s, c)


def _is_outer(block: Block) -> bool:
    return isinstance(block, Factored) and block.g.shape[1] == 1


def _gradients_of_each_output(graph: Graph) -> Tensor:
    outputs = graph.output.shape[1]
    (factors,) = graph.factors(torch.zeros(outputs, dtype=torch.long), torch.eye(outputs))
    assert factors is not None
    return factors.g[:, 0].double()


def _accumulate(block: Block, directions: int, s: _Moment | None, c: _Moment) -> None:
    """`block` has `directions` rows for each sample, one after another."""
    if not isinstance(block, Factored):
        assert s is not None
        s.add(block.values.mT)
        c.add(block.values)
        return
    h = block.h[::directions]
    if h.shape[1] == 1:
        c.add(h.double())
        if s is not None:
            s.add(block.g)
        return
    assert s is not None
    g = block.g.unflatten(0, (-1, directions))
    s.add(g, (h @ h.mT)[:, None] @ g)
    c.add(h, (g @ g.mT).sum(1) @ h)
