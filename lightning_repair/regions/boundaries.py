"""The activation patterns that a decoupled network has on the boundaries of its linear regions.

They may be those of no neighbouring region. Exactly on a breakpoint or a tie, autodiff chooses a slope of its own. And
where boundaries coincide, rounding in the model's precision can put a point on one side of one and on the other side of
the next. Each such pattern becomes one more face.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..errors import RepairError
from ..spec.batches import spans
from ..tracing.ir import PiecewiseLinear
from ..tracing.program import ConstantValues, Values
from .cells import distinct, rank_within
from .faces import Faces
from .restriction import MOST_NUMBERS, RESOLUTION, Restriction

_ROUNDINGS = 4  # A neuron within this many roundings of its breakpoint may fall on either side.
_SAMPLES = (2, 512)  # The fewest and the most inputs that are tried on each ambiguous face.
_SAMPLE_VALUES = 1 << 23  # The neuron evaluations that may be spent on trying more than the fewest.
_HASH_MULTIPLIER = 0x2545F4914F6CDD1D  # Mixes two integers into one hash. The products wrap around.


def with_boundary_faces(restriction: Restriction, regions: Faces, activations: list[int]) -> tuple[Faces, Values, bool]:
    """The regions followed by the faces with other patterns at these activations, and the patterns that some refer to.

    The last result says whether boundaries coincide anywhere, in which case the patterns were found by sampling
    and some may be missing.
    """
    cells, reader = _FaceLattice(regions), _PatternReader(restriction, activations)
    hashes, ties, near_ties = reader.read(cells.faces.spec_index, cells.faces.anchors)
    found, covered = [], hashes[:0]
    for dimension in cells.dimensions:
        new = dimension.cells[~_contains(covered, _key(dimension.cells, hashes[dimension.cells]))]
        covered = cells.cover(covered, new, hashes[new])
        found.append(cells.faces.take(new))

    recorded: list[Values] = []
    rows, coincide = 0, False
    for dimension in cells.dimensions:
        ambiguous = cells.ambiguous_cells(dimension, ties, near_ties)
        coincide |= len(ambiguous) > 0
        samples = min(max(_SAMPLE_VALUES // max(1, len(ambiguous) * reader.units), _SAMPLES[0]), _SAMPLES[1])
        for span in spans(len(ambiguous), max(1, reader.chunk // samples)):
            tried, points = cells.points_near(dimension, ambiguous[span], samples)
            patterns, hashes = reader.rounded(cells.faces.spec_index[tried], cells.faces.anchors[tried], points)
            new = distinct(tried, hashes)[0]
            new = new[~_contains(covered, _key(tried[new], hashes[new]))]
            if len(new):
                covered = cells.cover(covered, tried[new], hashes[new])
                numbers = torch.arange(rows, rows := rows + len(new), device=new.device)
                found.append(replace(cells.faces.take(tried[new]), anchors=points[new], recorded=numbers))
                recorded.append({position: pattern[new] for position, pattern in patterns.items()})
            if rows * reader.units > 8 * MOST_NUMBERS:
                raise RepairError(
                    "Rounding gives the model more activation patterns on these polytopes than fit in memory. "
                    "Repair its last layer, or use a wider dtype."
                )
    patterns = {at: torch.cat([some[at] for some in recorded]) for at in activations if recorded}
    return Faces.join(found), patterns, coincide


@dataclass(frozen=True)
class _Dimension:
    """All regions, all edges or all vertices."""

    cells: Tensor
    of_corner: Tensor
    """For each corner of a region: its region, the edge that leaves it, or its vertex."""
    extent: int
    codimension: int
    """How many boundaries meet there in general position."""


class _FaceLattice:
    """The regions, then their edges, then their vertices, each once."""

    def __init__(self, regions: Faces) -> None:
        self._regions, self._generator = regions, torch.Generator().manual_seed(0)
        region, (firsts, vertex) = regions.face_of_corner, regions.vertices
        self._next = regions.firsts[region] + (rank_within(regions.counts) + 1) % regions.counts[region]
        extent = regions.corners.shape[1]
        groups = [(regions, region, extent)]
        if extent == 2:
            ends = torch.stack([vertex, vertex[self._next]])
            starts, edge = distinct(ends.amin(0) * len(firsts) + ends.amax(0))
            groups.append((self._faces(torch.stack([starts, self._next[starts]], 1)), edge, 1))
        groups.append((self._faces(firsts[:, None]), vertex, 0))
        self.faces = Faces.join([faces for faces, _, _ in groups])
        self.dimensions: list[_Dimension] = []
        offset = 0
        for faces, of_corner, own in groups:
            cells = torch.arange(offset, offset + len(faces), device=region.device)
            self.dimensions.append(_Dimension(cells, of_corner + offset, own, extent - own))
            offset += len(faces)
        of_corners = torch.cat([dimension.of_corner for dimension in self.dimensions])
        self._touches = torch.bincount(of_corners)
        self._corners = of_corners.argsort(stable=True) % len(region)  # grouped by the cell that they touch
        self._firsts = self._touches.cumsum(0) - self._touches

    def cover(self, covered: Tensor, cells: Tensor, hashes: Tensor) -> Tensor:
        """Add to a sorted set of keys that these cells, with their edges and vertices, are held to these patterns."""
        if not len(cells):
            return covered
        counts = self._touches[cells]
        corners = self._corners[self._firsts[cells].repeat_interleave(counts) + rank_within(counts)]
        cells, hashes = cells.repeat_interleave(counts), hashes.repeat_interleave(counts)
        keys = [_key(d.of_corner[corners], hashes)[cells <= d.cells[-1]] for d in self.dimensions]
        vertices = self.dimensions[-1]
        keys.append(_key(vertices.of_corner[self._next[corners]], hashes)[cells < vertices.cells[0]])
        return torch.cat([covered, *keys]).unique()

    def ambiguous_cells(self, dimension: _Dimension, ties: Tensor, near_ties: Tensor) -> Tensor:
        """The cells near more boundaries than are needed to separate the regions around them."""
        cells = dimension.cells
        if not dimension.codimension:
            return cells[near_ties[cells] > 0]
        inherited = torch.zeros_like(ties).scatter_reduce_(
            0, dimension.of_corner, ties[self._regions.face_of_corner], "amax"
        )
        needed = self._touches[cells].double().log2().floor().clamp_max(dimension.codimension)
        return cells[near_ties[cells] - inherited[cells] > needed]

    def points_near(self, dimension: _Dimension, cells: Tensor, samples: int) -> tuple[Tensor, Tensor]:
        """Each cell's anchor, then random points on it or a few roundings into a cell that it touches."""
        cells, regions = cells.repeat_interleave(samples), self._regions
        pick, along, inward = torch.rand(3, len(cells), 1, generator=self._generator).to(regions.corners)
        corner = self._corners[self._firsts[cells] + (pick[:, 0] * self._touches[cells]).long()]
        points = regions.corners[corner]
        following, inside = regions.corners[self._next[corner]], regions.anchors[regions.face_of_corner[corner]]
        if dimension.extent:
            points = points.lerp(following, along)
        else:
            inside = torch.where(along < 0.5, following, inside)
        if dimension.codimension:  # Most distances are at the scale of float32's rounding, and the rest at float64's.
            inward = 10 ** torch.where(inward < 0.8, -4.5 - 6 * inward, -13 - 15 * (inward - 0.8))
        points = points.lerp(inside, inward)
        points[::samples] = self.faces.anchors[cells[::samples]]
        return cells, points

    def _faces(self, corners: Tensor) -> Faces:
        spec_index = self._regions.spec_index[self._regions.face_of_corner[corners[:, 0]]]
        points = self._regions.corners[corners]
        counts = torch.full_like(spec_index, corners.shape[1])
        return Faces(spec_index, counts, points.flatten(0, 1), points.mean(1), torch.full_like(spec_index, -1))


class _PatternReader:
    """Reads the patterns of some activations, and tells them apart by their hashes."""

    def __init__(self, restriction: Restriction, activations: list[int]) -> None:
        self._restriction, self._activations, program = restriction, activations, restriction.program
        self._own = ConstantValues(program.dtype)
        self._rounding_factor = max(1.0, _ROUNDINGS * torch.finfo(program.dtype).eps / RESOLUTION)
        self._salts: Values = {}
        self.chunk = program.chunk()
        self.units = sum(activation.width * activation.competitor_count for activation in program.activations.values())

    def read(self, spec_index: Tensor, points: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """For each point: its pattern's hash, how many boundaries it lies on, and how many are within rounding."""
        chunks = spans(len(spec_index), self._restriction.chunk(self._activations[0]))
        hashes, ties, near_ties = torch.cat([self._read(spec_index[span], points[span]) for span in chunks], 1)
        return hashes, ties, near_ties

    def rounded(self, spec_index: Tensor, anchors: Tensor, points: Tensor) -> tuple[Values, Tensor]:
        """The anchors' patterns, but each ambiguous neuron is as the model's own precision has it at the point."""
        self._restriction.check_deadline()
        patterns: Values = {}

        def at_activation(position: int, activation: PiecewiseLinear, operands: list[Tensor]) -> Tensor:
            if position in self._activations:
                patterns[position] = activation.pattern(operands, 0.0)
            return activation.value(operands)

        def visitor(position: int, activation: PiecewiseLinear, operands: list[Tensor], tolerance: Tensor) -> None:
            exact = activation.pattern(operands, tolerance)
            is_ambiguous = activation.ties(operands, self._rounding_factor * tolerance) > 0
            patterns[position] = torch.where(is_ambiguous[(..., *[None] * (exact.ndim - 2))], patterns[position], exact)

        inputs = self._restriction.inputs(spec_index, points).reshape(len(spec_index), -1)
        self._restriction.program.advance({0: inputs}, 1, self._activations[-1] + 1, self._own, at_activation)
        self._restriction.visit(spec_index, anchors, self._activations, visitor)
        return patterns, torch.stack([self._hash(at, pattern) for at, pattern in patterns.items()]).sum(0)

    def _read(self, spec_index: Tensor, points: Tensor) -> Tensor:
        self._restriction.check_deadline()
        totals = spec_index.new_zeros(3, len(spec_index))

        def visitor(position: int, activation: PiecewiseLinear, operands: list[Tensor], tolerance: Tensor) -> None:
            totals[0] += self._hash(position, activation.pattern(operands, tolerance))
            totals[1] += activation.ties(operands, tolerance).sum(1)
            totals[2] += activation.ties(operands, self._rounding_factor * tolerance).sum(1)

        self._restriction.visit(spec_index, points, self._activations, visitor)
        return totals

    def _hash(self, position: int, pattern: Tensor) -> Tensor:
        flat = pattern.flatten(1).double()
        if position not in self._salts:  # These integers are small enough that their sums are exact in any order.
            generator = torch.Generator().manual_seed(position)
            self._salts[position] = torch.randint(1 << 26, (flat.shape[1], 2), generator=generator).to(flat)
        return _key(*(flat @ self._salts[position]).long().T)


def _key(first: Tensor, second: Tensor) -> Tensor:
    return first * _HASH_MULTIPLIER + second


def _contains(ordered: Tensor, keys: Tensor) -> Tensor:
    if not len(ordered):
        return torch.zeros_like(keys, dtype=torch.bool)
    return ordered[torch.searchsorted(ordered, keys).clamp_max(len(ordered) - 1)] == keys
