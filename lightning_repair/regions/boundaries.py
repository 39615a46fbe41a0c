"""The patterns that a decoupled network takes on the borders of its regions, where they are no neighbour's.

Exactly on a kink or a tie, autodiff takes a slope of its own. And where borders coincide, rounding in the model's own
precision can put a point on one side of one and on the other side of the next. Each such pattern becomes one more face.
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

_ROUNDINGS = 4  # a unit this many roundings from its kink may fall on either side
_TRIALS = (2, 512)  # the least and the most inputs tried on each face in doubt
_TRIAL_VALUES = 1 << 23  # what more than the least may cost, in units evaluated
_SPREAD = 0x2545F4914F6CDD1D  # mixes two integers into one key; products wrap round


def with_borders(restriction: Restriction, regions: Faces, kinks: list[int]) -> tuple[Faces, Values, bool]:
    """The regions followed by the faces with other patterns at these kinks, and the patterns that some refer to.

    The last result says whether borders coincide anywhere, so that the patterns are a search's and may not be all.
    """
    cells, reader = _FaceLattice(regions), _PatternReader(restriction, kinks)
    codes, ties, doubts = reader.read(cells.faces.spec_index, cells.faces.anchors)
    found, covered = [], codes[:0]
    for dimension in cells.dimensions:
        new = dimension.cells[~_contains(covered, _key(dimension.cells, codes[dimension.cells]))]
        covered = cells.cover(covered, new, codes[new])
        found.append(cells.faces.take(new))

    recorded: list[Values] = []
    rows, coincide = 0, False
    for dimension in cells.dimensions:
        doubtful = cells.in_doubt(dimension, ties, doubts)
        coincide |= len(doubtful) > 0
        trials = min(max(_TRIAL_VALUES // max(1, len(doubtful) * reader.units), _TRIALS[0]), _TRIALS[1])
        for span in spans(len(doubtful), max(1, reader.chunk // trials)):
            tried, points = cells.points_near(dimension, doubtful[span], trials)
            patterns, codes = reader.rounded(cells.faces.spec_index[tried], cells.faces.anchors[tried], points)
            new = distinct(tried, codes)[0]
            new = new[~_contains(covered, _key(tried[new], codes[new]))]
            if len(new):
                covered = cells.cover(covered, tried[new], codes[new])
                numbers = torch.arange(rows, rows := rows + len(new), device=new.device)
                found.append(replace(cells.faces.take(tried[new]), anchors=points[new], recorded=numbers))
                recorded.append({position: pattern[new] for position, pattern in patterns.items()})
            if rows * reader.units > 8 * MOST_NUMBERS:
                raise RepairError(
                    "Rounding gives the model more activation patterns on these polytopes than fit in memory. "
                    "Repair its last layer, or use a wider dtype."
                )
    return Faces.join(found), {at: torch.cat([part[at] for part in recorded]) for at in kinks if recorded}, coincide


@dataclass(frozen=True)
class _Dimension:
    """All regions, all edges or all vertices."""

    cells: Tensor
    of_corner: Tensor
    """For each corner of a region: its region, the edge that leaves it, or its vertex."""
    extent: int
    borders: int
    """How many borders meet there in general position."""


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

    def cover(self, covered: Tensor, cells: Tensor, codes: Tensor) -> Tensor:
        """Add to a sorted set of keys that these cells, with their edges and vertices, are held to these patterns."""
        if not len(cells):
            return covered
        counts = self._touches[cells]
        corners = self._corners[self._firsts[cells].repeat_interleave(counts) + rank_within(counts)]
        cells, codes = cells.repeat_interleave(counts), codes.repeat_interleave(counts)
        keys = [_key(d.of_corner[corners], codes)[cells <= d.cells[-1]] for d in self.dimensions]
        vertices = self.dimensions[-1]
        keys.append(_key(vertices.of_corner[self._next[corners]], codes)[cells < vertices.cells[0]])
        return torch.cat([covered, *keys]).unique()

    def in_doubt(self, dimension: _Dimension, ties: Tensor, doubts: Tensor) -> Tensor:
        """The cells near more borders than it takes to part the regions round them."""
        cells = dimension.cells
        if not dimension.borders:
            return cells[doubts[cells] > 0]
        inherited = torch.zeros_like(ties).scatter_reduce_(
            0, dimension.of_corner, ties[self._regions.face_of_corner], "amax"
        )
        needed = self._touches[cells].double().log2().floor().clamp_max(dimension.borders)
        return cells[doubts[cells] - inherited[cells] > needed]

    def points_near(self, dimension: _Dimension, cells: Tensor, trials: int) -> tuple[Tensor, Tensor]:
        """Each cell's anchor, then random points on it or a few roundings into a cell that it touches."""
        cells, regions = cells.repeat_interleave(trials), self._regions
        pick, along, inward = torch.rand(3, len(cells), 1, generator=self._generator).to(regions.corners)
        corner = self._corners[self._firsts[cells] + (pick[:, 0] * self._touches[cells]).long()]
        points = regions.corners[corner]
        following, inside = regions.corners[self._next[corner]], regions.anchors[regions.face_of_corner[corner]]
        if dimension.extent:
            points = points.lerp(following, along)
        else:
            inside = torch.where(along < 0.5, following, inside)
        if dimension.borders:  # mostly at the scale of float32's rounding, and else at that of float64's
            inward = 10 ** torch.where(inward < 0.8, -4.5 - 6 * inward, -13 - 15 * (inward - 0.8))
        points = points.lerp(inside, inward)
        points[::trials] = self.faces.anchors[cells[::trials]]
        return cells, points

    def _faces(self, corners: Tensor) -> Faces:
        spec_index, points = (
            self._regions.spec_index[self._regions.face_of_corner[corners[:, 0]]],
            self._regions.corners[corners],
        )
        counts = torch.full_like(spec_index, corners.shape[1])
        return Faces(spec_index, counts, points.flatten(0, 1), points.mean(1), torch.full_like(spec_index, -1))


class _PatternReader:
    """Reads the patterns of some kinks, and tells them apart by a hash: their code."""

    def __init__(self, restriction: Restriction, kinks: list[int]) -> None:
        self._restriction, self._kinks, program = restriction, kinks, restriction.program
        self._own = ConstantValues(program.dtype)
        self._doubt = max(1.0, _ROUNDINGS * torch.finfo(program.dtype).eps / RESOLUTION)
        self._salts: Values = {}
        self.chunk = program.chunk()
        self.units = sum(kink.width * kink.contestants for kink in program.kinks.values())

    def read(self, spec_index: Tensor, points: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """At each point: the code, how many borders it lies on, and how many are within the model's rounding."""
        chunks = spans(len(spec_index), self._restriction.chunk(self._kinks[0]))
        codes, ties, doubts = torch.cat([self._read(spec_index[span], points[span]) for span in chunks], 1)
        return codes, ties, doubts

    def rounded(self, spec_index: Tensor, anchors: Tensor, points: Tensor) -> tuple[Values, Tensor]:
        """The anchors' patterns, but with each unit in doubt as the model's own precision has it at the point."""
        self._restriction.check_deadline()
        patterns: Values = {}

        def at_kink(position: int, kink: PiecewiseLinear, operands: list[Tensor]) -> Tensor:
            if position in self._kinks:
                patterns[position] = kink.pattern(operands, 0.0)
            return kink.value(operands)

        def look(position: int, kink: PiecewiseLinear, operands: list[Tensor], tolerance: Tensor) -> None:
            exact, in_doubt = kink.pattern(operands, tolerance), kink.ties(operands, self._doubt * tolerance) > 0
            patterns[position] = torch.where(in_doubt[(..., *[None] * (exact.ndim - 2))], patterns[position], exact)

        inputs = self._restriction.inputs(spec_index, points).reshape(len(spec_index), -1)
        self._restriction.program.advance({0: inputs}, 1, self._kinks[-1] + 1, self._own, at_kink)
        self._restriction.visit(spec_index, anchors, self._kinks, look)
        return patterns, torch.stack([self._code(at, pattern) for at, pattern in patterns.items()]).sum(0)

    def _read(self, spec_index: Tensor, points: Tensor) -> Tensor:
        self._restriction.check_deadline()
        totals = spec_index.new_zeros(3, len(spec_index))

        def look(position: int, kink: PiecewiseLinear, operands: list[Tensor], tolerance: Tensor) -> None:
            totals[0] += self._code(position, kink.pattern(operands, tolerance))
            totals[1] += kink.ties(operands, tolerance).sum(1)
            totals[2] += kink.ties(operands, self._doubt * tolerance).sum(1)

        self._restriction.visit(spec_index, points, self._kinks, look)
        return totals

    def _code(self, position: int, pattern: Tensor) -> Tensor:
        flat = pattern.flatten(1).double()
        if position not in self._salts:  # whole numbers small enough that their sums are exact in any order
            generator = torch.Generator().manual_seed(position)
            self._salts[position] = torch.randint(1 << 26, (flat.shape[1], 2), generator=generator).to(flat)
        return _key(*(flat @ self._salts[position]).long().T)


def _key(first: Tensor, second: Tensor) -> Tensor:
    return first * _SPREAD + second


def _contains(ordered: Tensor, keys: Tensor) -> Tensor:
    if not len(ordered):
        return torch.zeros_like(keys, dtype=torch.bool)
    return ordered[torch.searchsorted(ordered, keys).clamp_max(len(ordered) - 1)] == keys
