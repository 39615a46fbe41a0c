"""Weigh a change by its effect on the reference inputs, with a Kronecker-factored approximation (K-FAC).

Let `C` be the second moment of a layer's inputs and `S` that of its output gradients, each scaled to a mean eigenvalue
of 1, plus a ridge. With `Δ = S^-½ Z C^-½`, `‖Z‖₂²` approximates the squared change of the outputs. Among several
layers, a matrix to which the outputs are more sensitive also costs more to change.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from ..errors import RepairError
from ..rows import Block, Factored, Root, Weighting, size_of
from ..samples import Samples
from ..spec.batches import Batch, take
from .graph import RecordedPass
from .layers import Layer, WeightMatrix
from .linearisation import chunk_rows
from .moments import LARGEST_FULL, RIDGE, Moments

_EXACT_OUTPUTS = 16  # With more outputs than this, a few random directions are used in their place.
_DIRECTIONS = 4
_ROW_BYTES = 128 << 20
_POWER = 0.5  # A matrix's cost is its sensitivity to this power. With 1, repairs did no less harm and generalised less.
_FLOOR = 0.01  # No matrix counts as less sensitive than this fraction of the mean.

LayerInputs = dict[WeightMatrix, Tensor]
"""Reference data that adds to `C` alone: `(count, width)` inputs of each matrix."""


@dataclass(frozen=True)
class _Statistics:
    left: Root
    right: Root
    squared_norm: float


@dataclass(frozen=True, eq=False)
class Reference:
    """Batches for `reference=` that remember their statistics, for repeated repairs of one model's same weights."""

    batches: Iterable[Any]
    known: dict[Any, _Statistics] = field(default_factory=dict, repr=False)

    def __iter__(self) -> Iterator[Any]:
        return iter(self.batches)


def weighting(
    reference: Callable[[Layer], Iterable[Samples | LayerInputs]],
    layer: Layer,
    *,
    centred: bool,
    affine: bool,
    symmetric: bool,
    known: dict[Any, _Statistics],
    check_deadline: Callable[[], None],
    ridge: float = RIDGE,
) -> Weighting:
    """Stream over the reference, for the matrices that are not `known` yet.

    `centred` ignores a shift of all classes together, which changes no prediction. See `Moment.root` for `symmetric`.
    """
    keys = {matrix: (matrix, layer.several, centred, symmetric) for matrix in layer.matrices}
    if missing := tuple(matrix for matrix in layer.matrices if keys[matrix] not in known):
        rest = replace(layer, matrices=missing)
        moments = _moments(reference(rest), rest, centred=centred, affine=affine, check_deadline=check_deadline)
        for matrix, own in moments.items():
            check_deadline()
            left = own.s.root(symmetric=symmetric, shrunk=layer.several or own.is_sampled, ridge=ridge)
            known[keys[matrix]] = _Statistics(left, own.c.root(symmetric=symmetric, ridge=ridge), own.squared_norm)
    found = [known[key] for key in keys.values()]
    scales = _scales([each.squared_norm for each in found], layer) if layer.several else [1.0] * len(found)
    return Weighting(tuple((each.left, each.right, scale) for each, scale in zip(found, scales, strict=True)))


def _scales(squared_norms: list[float], layer: Layer) -> list[float]:
    mean = sum(squared_norms) / size_of(layer.shapes)
    ratios = (
        squared_norm / size_of([shape]) / mean if squared_norm else 1.0
        for squared_norm, shape in zip(squared_norms, layer.shapes, strict=True)
    )
    return [max(ratio, _FLOOR) ** (-_POWER / 2) for ratio in ratios]


def _moments(
    reference: Iterable[Samples | LayerInputs],
    layer: Layer,
    *,
    centred: bool,
    affine: bool,
    check_deadline: Callable[[], None],
) -> dict[WeightMatrix, Moments]:
    moments = [Moments(matrix, diagonal_embeddings=layer.several) for matrix in layer.matrices]
    generator, chunks = torch.Generator().manual_seed(0), 0
    for samples in reference:
        if not isinstance(samples, Samples):
            check_deadline()
            for matrix, own in zip(layer.matrices, moments, strict=True):
                if matrix in samples:
                    own.c.add(samples[matrix])
                    own.is_sampled = True
            continue
        for _, batch in samples.chunks():
            graph = RecordedPass(samples, batch, layer, trusting=True, aligned=not samples.by_position)
            outputs, constant = graph.output.shape[1], False
            shift = (centred and outputs > 1) / outputs
            directions = _directions(graph.output, generator, exact=samples.by_position, single=layer.several)
            directions = directions - shift * directions.sum(2, keepdim=True)
            for blocks, each, is_first in _rows(samples, layer, graph, batch, directions):
                check_deadline()
                # A final linear layer's gradients are the same for every input, so one input gives them exactly.
                constant = affine and len(blocks) == 1 and _is_outer(blocks[0]) and outputs <= LARGEST_FULL
                constant &= not (samples.by_position or layer.several)
                for block, own in zip(blocks, moments, strict=True):
                    if samples.by_position:
                        own.add_positions(block, each, with_c=is_first)
                    else:
                        own.add(block, each, with_s=not constant)
            if constant and not chunks:
                g = _gradients_of_each_output(RecordedPass(samples, take(batch, slice(2)), layer))
                moments[0].s.add(g - shift * g.sum(0))
            chunks += 1
    if not chunks:
        raise RepairError("The reference holds no inputs. Pass some, or reference=None.")
    return dict(zip(layer.matrices, moments, strict=True))


def _directions(outputs: Tensor, generator: torch.Generator, *, exact: bool, single: bool) -> Tensor:
    """The output directions, as `(samples, directions, outputs)`. Several layers get a `single` one, to save time."""
    count, width = outputs.shape
    if width == 1 or (not single and (exact or width <= _EXACT_OUTPUTS)):
        return torch.eye(width).expand(count, -1, -1)
    return torch.randn(count, 1 if single else _DIRECTIONS, width, generator=generator)


def _rows(
    samples: Samples, layer: Layer, graph: RecordedPass, batch: Batch, directions: Tensor
) -> Iterator[tuple[list[Block], int, bool]]:
    """Blocks of bounded size, with their number of directions for each sample, and whether those are its first."""
    capacity = max(1, _ROW_BYTES // graph.row_bytes)
    for number, group in enumerate(directions.split(capacity, 1) if samples.by_position else [directions]):
        each = group.shape[1]
        for some in torch.arange(len(group)).split(max(1, capacity // each)):
            index, normals = some.repeat_interleave(each), group[some].flatten(0, 1)
            yield chunk_rows(samples, layer, graph, batch, index, normals), each, not number


def _is_outer(block: Block) -> bool:
    return isinstance(block, Factored) and block.g.shape[1] == 1


def _gradients_of_each_output(graph: RecordedPass) -> Tensor:
    outputs = graph.output.shape[1]
    (factors,) = graph.factors(torch.zeros(outputs, dtype=torch.long), torch.eye(outputs))
    assert isinstance(factors, Factored)
    return factors.g[:, 0].double()
