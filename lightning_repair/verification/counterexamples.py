"""Run a model at key points, and turn those that fail into real inputs that fail."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ..models.runner import Runner
from ..regions.faces import Faces
from ..regions.restriction import Restriction
from ..spec.batches import spans
from ..spec.constraints import Constraints
from .points import check_points

# How far from a key point towards the inside of its face to look. A decoupled model jumps at the key point itself.
_INWARDS = (1e-3, 1e-2, 1e-4, 1e-5, 1e-6, 0.0, *(step / 16 for step in range(1, 17)))
_BETWEEN = (64, 4096)  # the least and the most inputs tried between key points
_BETWEEN_EACH = 32
_INPUT_VALUES = 1 << 20


@dataclass(frozen=True)
class KeyPointResults:
    """How some key points fare."""

    face: Tensor
    points: Tensor
    violation: Tensor
    broken: Tensor


@dataclass(frozen=True)
class CounterexampleSearch:
    """A served model on some faces."""

    runner: Runner
    constraints: Constraints
    restriction: Restriction
    faces: Faces

    def run(self, face: Tensor, points: Tensor) -> KeyPointResults:
        """Judge the model's own outputs at these points, rounded to its precision."""
        spec_index, found = self.faces.spec_index[face], []
        chunk = max(3, min(self.runner.chunk, _INPUT_VALUES // self.restriction.frames.shape[2]))
        for span in spans(len(face), chunk):
            inputs = self.restriction.inputs(spec_index[span], points[span])
            found.append(
                check_points(self.runner, self.constraints, inputs, spec_index[span], self.restriction.check_deadline)
            )
        return KeyPointResults(face, points, *map(torch.cat, zip(*found, strict=True)))

    def between(self, exact: KeyPointResults) -> tuple[Tensor, Tensor]:
        """Faces and random points on them, round the tightest key points that pass, where rounding might not."""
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
        return [found[owner] for owner in sorted(found)]

    def _search(
        self, found: dict[int, Tensor], findings: KeyPointResults, among: Tensor, shares: Sequence[float]
    ) -> None:
        rows = among.nonzero()[:, 0]
        rows = rows[findings.violation[rows].argsort()]
        worst = dict(zip(self.faces.spec_index[findings.face[rows]].tolist(), rows.tolist(), strict=True))
        for share in shares:
            wanted = [row for owner, row in worst.items() if owner not in found]
            if not wanted:
                return
            wanted *= 2 if len(wanted) == 1 else 1
            face = findings.face[wanted]
            points, spec_index = (
                findings.points[wanted].lerp(self.faces.anchors[face], share),
                self.faces.spec_index[face],
            )
            for row in self.run(face, points).broken.nonzero().to(face.device):
                example = self.restriction.inputs(spec_index[row], points[row])
                if self._fails_alone(example, spec_index[row]):
                    found[int(spec_index[row])] = example[0]

    def _fails_alone(self, example: Tensor, owner: Tensor) -> bool:
        """Rounding differs with the size of the batch, and can move an input across a border."""
        try:
            return bool(check_points(self.runner, self.constraints, example, owner, self.restriction.check_deadline)[1])
        except (RuntimeError, IndexError, ValueError):  # the model takes no batch of one
            return True
