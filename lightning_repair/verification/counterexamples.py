"""Run a model at the key points of segments and polygons, and turn violated key points into real counterexamples."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ..models.runner import Runner
from ..regions.faces import Faces
from ..regions.restriction import Restriction
from ..spec.batches import spans
from ..spec.constraints import Constraints
from .points import check_alone, check_points

# The fractions of the way from a key point to the centre of its face at which to look for a counterexample. A decoupled
# model is discontinuous at the key point itself.
_INWARDS = (1e-3, 1e-2, 1e-4, 1e-5, 1e-6, 0.0, *(step / 16 for step in range(1, 17)))
_BETWEEN = (64, 4096)  # The least and the most inputs that are tried between key points.
_BETWEEN_EACH = 32  # How many of them are tried near each key point.
_INPUT_VALUES = 1 << 20  # The most input values in one batch.


@dataclass(frozen=True)
class KeyPointResults:
    """For some key points: the face that each belongs to, its coordinates, its violation and whether it fails."""

    face: Tensor
    points: Tensor
    violation: Tensor
    broken: Tensor


@dataclass(frozen=True)
class CounterexampleSearch:
    """The model that the user will run, on the faces of some segments or polygons."""

    runner: Runner
    constraints: Constraints
    restriction: Restriction
    faces: Faces

    def run(self, face: Tensor, points: Tensor) -> KeyPointResults:
        """Check the model's own outputs at these points, which are rounded to its precision."""
        spec_index, found = self.faces.spec_index[face], []
        chunk = max(3, min(self.runner.chunk, _INPUT_VALUES // self.restriction.frames.shape[2]))
        for span in spans(len(face), chunk):
            inputs = self.restriction.inputs(index := spec_index[span], points[span])
            found.append(check_points(self.runner, self.constraints, inputs, index, self.restriction.check_deadline))
        return KeyPointResults(face, points, *map(torch.cat, zip(*found, strict=True)))

    def between(self, exact: KeyPointResults) -> tuple[Tensor, Tensor]:
        """Random points, and their faces, near the tightest key points that pass. Rounding could make one fail."""
        count, generator = min(max(self.runner.chunk, _BETWEEN[0]), _BETWEEN[1]), torch.Generator().manual_seed(0)
        violation = exact.violation.masked_fill(exact.broken, -torch.inf)
        rows = violation.topk(min(len(violation), count // _BETWEEN_EACH)).indices.repeat_interleave(_BETWEEN_EACH)
        face, faces = exact.face[rows], self.faces
        pick, along = torch.rand(2, len(rows), generator=generator).to(exact.points)
        towards = faces.corners[faces.firsts[face] + (pick * faces.counts[face]).long()]
        return face, exact.points[rows].lerp(towards, along[:, None] ** 4)

    def counterexamples(
        self, exact: KeyPointResults, run: KeyPointResults, *, regions: int, jumps: bool
    ) -> list[Tensor]:
        """For each polytope that fails, an input near its worst key point, if there is one that fails when run.

        The faces after the first `regions` are so thin that no input of the model's precision may lie on them.
        """
        inwards = _INWARDS if jumps else (0.0, *_INWARDS)
        found: dict[int, Tensor] = {}
        self._search(found, exact, exact.broken, inwards)
        self._search(found, exact, exact.broken & (exact.face < regions).cpu(), inwards)
        self._search(found, run, run.broken, [0.0])
        return [found[region] for region in sorted(found)]

    def _search(
        self, found: dict[int, Tensor], results: KeyPointResults, among: Tensor, fractions: Sequence[float]
    ) -> None:
        rows = among.nonzero()[:, 0]
        rows = rows[results.violation[rows].argsort()]
        worst = dict(zip(self.faces.spec_index[results.face[rows]].tolist(), rows.tolist(), strict=True))
        for fraction in fractions:
            wanted = [row for region, row in worst.items() if region not in found]
            if not wanted:
                return
            wanted *= 2 if len(wanted) == 1 else 1
            face = results.face[wanted]
            points = results.points[wanted].lerp(self.faces.anchors[face], fraction)
            for row in self.run(face, points).broken.nonzero().to(face.device):
                region = self.faces.spec_index[face[row]]
                example = self.restriction.inputs(region, points[row])[0]
                if check_alone(self.runner, self.constraints, example, int(region))[1]:
                    found[int(region)] = example
