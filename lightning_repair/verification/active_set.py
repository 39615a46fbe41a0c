"""The check of points that have a label for each position, and an active set of their constraints for the solver.

Each position and competing class give one pairwise margin constraint, and there can be billions. The solver is given
those that are violated or nearest to it. That is a relaxation, so its proofs of infeasibility and its lower bounds hold
for the full problem. The check covers every constraint, and finds those that the active set lacks.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ..errors import RepairError
from ..models.runner import Runner
from ..spec.batches import Batch, batch_size, spans, take
from ..spec.positions import FREE, PairwiseMargins, Positions
from .evaluator import Evaluator
from .points import CheckResult
from .polytopes import KeyPoints

# How many constraints one check may add, in all and (least, most) for one input. These bound memory: the solver keeps
# about ten float64 numbers for each.
_MOST_PAIRS = 1 << 20
_PAIRS_PER_INPUT = (64, 8192)
_COMPETITORS = 16  # One check adds at most this many competing classes for a position.
_MANY_CLASSES = 64  # With more classes, an iterative repair merges a position's competitors into one smooth maximum.
_TEMPERATURE = 1.0  # The temperature of that smooth maximum.


class ActiveSet:
    """Pairwise margin constraints, numbered `(input * positions + position) * classes + competitor`."""

    def __init__(self, runner: Runner, inputs: Batch, positions: Positions, check_deadline: Callable[[], None]) -> None:
        self._runner, self._inputs, self._positions, self._check_deadline = runner, inputs, positions, check_deadline
        self._count, self._grid = batch_size(inputs), positions.grid
        self._classes = max(2, self._grid.classes)
        if runner.output_activation_axis not in (None, self._grid.axis + 1):
            raise RepairError(
                f"The model ends in a softmax over axis {runner.output_activation_axis}, but the labels put the "
                f"classes on axis {self._grid.axis + 1}. Correct class_axis, or the softmax."
            )
        self._labelled = positions.labelled.expand(self._count, -1)
        self._allowed = positions.winners.expand(self._count, -1, -1)
        self._winners = None if positions.has_choice else self._allowed[..., 0]
        self._most_labels = int(self._labelled.sum(1).max())
        self._budget = min(max(_MOST_PAIRS // self._count, _PAIRS_PER_INPUT[0]), _PAIRS_PER_INPUT[1])
        self._is_complete = self._most_labels * (self._classes - 1) <= self._budget
        self._active = torch.zeros(0, dtype=torch.long)
        self._candidates: tuple[Tensor, Tensor] | None = None
        """The tightest constraints at the last check, and which of them were violated."""

    @property
    def needs_more_constraints(self) -> bool:
        """Whether the last check found a violated constraint that is not in the active set."""
        if self._is_complete or self._candidates is None:
            return False
        pairs, violated = self._candidates
        return not torch.isin(pairs[violated], self._active).all()

    def check(self, runner: Runner, positions: Positions) -> CheckResult:
        """Check every position. `positions` may differ from this set's in its margin."""
        violation, missed, winners, candidates = [], [], [], []
        for span in spans(self._count, runner.chunk):
            self._check_deadline()
            scores, outputs = runner.both(take(self._inputs, span))
            found = Evaluator(runner.output_activation).check(positions.take(span), outputs, scores)
            violation.append(found.violation.amax(1))
            missed.append(~found.holds)
            winners.append(self._preferred(scores, span) if self._winners is None else self._winners[span])
            if not self._is_complete:
                candidates.append(self._nearest(scores, span, found.violation, winners[-1]))
        if self._winners is None:
            self._winners = torch.cat(winners)
        if candidates:
            pairs, violated = map(torch.cat, zip(*candidates, strict=True))
            self._candidates = pairs, violated
        failing = torch.cat(missed)
        return CheckResult(torch.cat(violation), failing.any(1), positions=failing)

    def key_points(self, runner: Runner, parameters: tuple[str, ...], *, iterating: bool) -> KeyPoints:
        """The active set as key points. With `iterating` nothing is proved from them, so competitors may be merged."""
        smooth = iterating and self._classes > _MANY_CLASSES
        complete = self._most_labels <= self._budget if smooth else self._is_complete
        if self._winners is None or (self._candidates is None and not complete):
            self.check(self._runner, self._positions)
        if complete:
            indices = self._labelled.flatten().nonzero()
            pairs = (indices * self._classes + torch.arange(1 if smooth else self._classes)).flatten()
        else:
            assert self._candidates is not None
            pairs = self._active = torch.cat([self._active, self._candidates[0]]).unique()
        indices, competitors = pairs // self._classes, pairs % self._classes
        if smooth:
            return self._keys(runner, parameters, indices.unique(), None)
        beaten = (self._allowed[indices // self._grid.size, indices % self._grid.size] != competitors[:, None]).all(1)
        return self._keys(runner, parameters, indices[beaten], competitors[beaten])

    def _preferred(self, scores: Tensor, span: slice) -> Tensor:
        """At each position, the allowed class with the highest score."""
        allowed = self._allowed[span]
        best = self._grid.scores(scores).gather(2, allowed.clamp(min=0).to(scores.device)).argmax(2, keepdim=True)
        return allowed.gather(2, best.cpu())[..., 0]

    def _nearest(self, scores: Tensor, span: slice, violation: Tensor, winners: Tensor) -> tuple[Tensor, Tensor]:
        """Each input's constraints with the largest residuals, and whether they are violated."""
        indices = violation.topk(min(self._budget, self._most_labels), 1).indices
        each = torch.arange(len(indices))[:, None]
        allowed, labelled = self._allowed[span][each, indices], self._labelled[span][each, indices]
        scores = self._grid.scores(scores, indices)
        best = scores.gather(2, winners[each, indices, None].clamp(min=0).to(scores.device)).cpu().double()
        top = scores.scatter_(2, allowed.clamp(min=0).to(scores.device), -torch.inf).topk(
            min(_COMPETITORS, self._classes)
        )
        residual = top.values.cpu() - best + self._margin[span][each, indices, None]
        residual = (
            residual.nan_to_num(nan=torch.inf, neginf=-torch.inf)
            .masked_fill(~labelled[..., None], -torch.inf)
            .flatten(1)
        )
        pairs = ((each + span.start) * self._grid.size + indices)[..., None] * self._classes + top.indices.cpu()
        residual, order = residual.topk(min(self._budget, residual.shape[1]), 1)
        real = residual > -torch.inf
        return pairs.flatten(1).gather(1, order)[real], residual[real] >= 0

    @property
    def _margin(self) -> Tensor:
        assert self._positions.margin is not None
        return self._positions.margin.expand(self._labelled.shape)

    def _keys(
        self, runner: Runner, parameters: tuple[str, ...], indices: Tensor, competitors: Tensor | None
    ) -> KeyPoints:
        """Key points for sorted positions, counted through all inputs. With no `competitors`, each has one smooth
        margin.
        """
        assert self._winners is not None
        size, empty = self._grid.size, not len(indices)
        if empty:  # The solver needs at least one constraint, so give it an unused one.
            indices, competitors = torch.zeros(1, dtype=torch.long), torch.zeros(1, dtype=torch.long)
        distinct, of_pair = indices.unique_consecutive(return_inverse=True)
        spec_index, cells, used = _grouped_by_input(indices // size)
        distinct_cells = _grouped_by_input(distinct // size)[1]
        where, at, who = distinct[distinct_cells] % size, indices[cells] % size, spec_index[:, None]
        column = of_pair[cells] - distinct_cells[:, :1]
        winner = self._winners[who, at].clamp(min=0)
        allowed = self._allowed[who, at].clamp(min=0)
        other = allowed if competitors is None else competitors[cells]
        inputs = self._inputs if len(spec_index) == self._count else take(self._inputs, spec_index)
        samples = runner.samples(inputs, parameters, scores=True)

        def run(values: Mapping[str, Tensor], chunk: Any) -> Tensor:
            batch, where, *selectors = chunk
            scores = self._grid.scores(samples.run(values, batch), where)
            column, winner, other = (index.to(scores.device) for index in selectors)
            if competitors is None:
                return _smooth_margins(scores, winner, other)
            columns = column[..., None] * self._classes + torch.stack([winner, other], 2)
            return scores.flatten(1).gather(1, columns.flatten(1))

        choices = (allowed != allowed[..., :1]).any(2)
        margins = PairwiseMargins(self._margin[who, at], torch.where(used & (not empty), at, FREE), choices, self._grid)
        return KeyPoints(
            replace(samples, run=run, inputs=(inputs, where, column, winner, other)), spec_index, None, margins
        )


def _grouped_by_input(inputs: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Lay out sorted items with a row for each input: the inputs, each cell's item, and whether it is not a repeat."""
    spec_index, counts = inputs.unique_consecutive(return_counts=True)
    columns = torch.arange(int(counts.max()))
    used = columns < counts[:, None]
    return spec_index, (counts.cumsum(0) - counts)[:, None] + columns * used, used


def _smooth_margins(scores: Tensor, winner: Tensor, allowed: Tensor) -> Tensor:
    """Pairs of the winner's score and the best competitor's. The latter has the gradient of their smooth maximum."""
    competitors = scores.detach().scatter(2, allowed, -torch.inf)
    weights = (competitors / _TEMPERATURE).softmax(2)
    moving = torch.where(weights > 0, scores, 0.0).mul(weights).sum(2)
    best = competitors.amax(2) + (moving - moving.detach())
    return torch.stack([scores.gather(2, winner[..., None])[..., 0], best], 2).flatten(1)
