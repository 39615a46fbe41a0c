"""The counterexamples found in some boxes, which become the key points of the next repair."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ...spec.clauses import Clauses
from ...spec.constraints import Inequalities
from ...verification.boxes import BoxVerifier
from ...verification.polytopes import KeyPoints

_MOST = 8192
_MOST_VALUES = 1 << 23  # The most node values that all counterexamples together may have.
_CLAUSES = 4  # Only this many of each counterexample's most violated clauses become constraints.


@dataclass(frozen=True, eq=False)
class _ChosenOptions(Inequalities):
    """One inequality from each of some disjunctive clauses."""

    is_one_of_several: Tensor

    def chosen(self, index: Tensor, numbers: Tensor) -> Tensor:
        return self.is_one_of_several[index, numbers]


class Counterexamples:
    """Flat inputs that fail or nearly fail, with the index of each one's box."""

    def __init__(self, verifier: BoxVerifier) -> None:
        self.points, self.spec_index = verifier.attack.lower[:0], verifier.box_indices[:0]
        self._most = max(2 * len(verifier.box_indices), min(_MOST, _MOST_VALUES // verifier.width))

    def __len__(self) -> int:
        return len(self.spec_index)

    def add(self, points: Tensor, spec_index: Tensor) -> None:
        self.points, self.spec_index = torch.cat([self.points, points]), torch.cat([self.spec_index, spec_index])

    def deduplicate(self) -> None:
        if len(self):
            both = torch.cat([self.spec_index[:, None].double(), self.points.double()], 1).unique(dim=0)
            self.points, self.spec_index = both[:, 1:].to(self.points), both[:, 0].long()

    def add_failing(self, points: Tensor, verifier: BoxVerifier) -> None:
        """Add those of these flat inputs that lie in a box and fail there."""
        lower, upper = verifier.attack.lower, verifier.attack.upper
        if points.shape[1:] != lower.shape[1:] or not len(points):
            return
        for some in points.to(lower).split(max(1, _MOST_VALUES // lower.numel())):
            rows, spec_index = ((lower <= some[:, None]) & (some[:, None] <= upper)).all(2).nonzero().unbind(1)
            if len(rows):
                fails = verifier.attack.violation(some[rows], spec_index) > 0
                self.add(some[rows[fails]], spec_index[fails])

    def violation(self, verifier: BoxVerifier) -> Tensor:
        return verifier.attack.violation(self.points, self.spec_index) if len(self) else self.spec_index.double()

    def prune(self, verifier: BoxVerifier) -> None:
        """Forget those that the model now passes most easily, beyond a fixed number."""
        if len(self) > self._most:
            kept = self.violation(verifier).topk(self._most).indices
            self.points, self.spec_index = self.points[kept], self.spec_index[kept]

    def key_points(
        self, base: BoxVerifier, current: BoxVerifier, clauses: Clauses, margins: Tensor, parameters: tuple[str, ...]
    ) -> KeyPoints:
        """Key points on the `base` model, with each clause's option that the `current` one is nearest to meeting."""
        violation, options = clauses.take(self.spec_index).violations(current.attack.outputs(self.points)).min(2)
        worst = violation.topk(min(_CLAUSES, violation.shape[1])).indices
        normals, limits = clauses.rows(self.spec_index.repeat_interleave(worst.shape[1]), worst.flatten())
        each, option = torch.arange(len(limits), device=limits.device), options.gather(1, worst).flatten()
        a, b = normals[each, option].unflatten(0, worst.shape), limits[each, option].view_as(worst)
        several = ((limits > -torch.inf).sum(1) > 1).view_as(worst)
        constraints = _ChosenOptions(None, a.cpu(), (b - margins[self.spec_index, None]).cpu(), several.cpu())
        inputs = self.points.view(-1, *base.boxes.lower.shape[1:])
        samples = base.runner.samples(inputs, parameters, scores=base.boxes.requirement.on_scores)
        return KeyPoints(samples, self.spec_index.cpu(), None, constraints)
