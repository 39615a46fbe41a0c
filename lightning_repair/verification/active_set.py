"""Points with a label for each position: their check, and a working set of contests for the solver.

A position and a rival class make a contest, and there can be billions. The solver sees those that are lost or nearest
to it. That is a relaxation, so its proofs of infeasibility and its lower bounds hold for the whole; the check looks at
every contest, and finds those that the set lacks.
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

# Contests that one check may offer, in all and for one input. The search holds about ten float64 numbers for each.
_ROOM = 1 << 20
_ROOM_OF_AN_INPUT = (64, 8192)
_COMPETITORS = 16  # that one check offers for a position
_WIDE = 64  # classes, beyond which an iteration sees each position's rivals as one
_TEMPERATURE = 1.0  # of that smooth maximum


class ActiveSet:
    """Contests are numbered `(input * positions + position) * classes + competitor`."""

    def __init__(self, runner: Runner, inputs: Batch, positions: Positions, check_deadline: Callable[[], None]) -> None:
        self._runner, self._inputs, self._positions, self._check_deadline = runner, inputs, positions, check_deadline
        self._count, self._grid = batch_size(inputs), positions.grid
        self._classes = max(2, self._grid.classes)
        if runner.output_activation_axis not in (None, self._grid.axis + 1):
            raise RepairError(
                f"The model ends in a softmax over axis {runner.output_activation_axis}, but the labels put the "
                f"classes on axis {self._grid.axis + 1}. Correct class_axis, or the softmax."
            )
        self._judged = positions.judged.expand(self._count, -1)
        self._allowed = positions.winners.expand(self._count, -1, -1)
        self._winners = None if positions.has_choice else self._allowed[..., 0]
        self._busiest = int(self._judged.sum(1).max())
        self._room = min(max(_ROOM // self._count, _ROOM_OF_AN_INPUT[0]), _ROOM_OF_AN_INPUT[1])
        self._is_whole = self._busiest * (self._classes - 1) <= self._room
        self._shown = torch.zeros(0, dtype=torch.long)
        self._offered: tuple[Tensor, Tensor] | None = None
        """The last check's nearest contests, and which of them it found violated."""

    @property
    def outgrown(self) -> bool:
        """Whether the last check found a violated contest that the last key points lack."""
        if self._is_whole or self._offered is None:
            return False
        contests, violated = self._offered
        return not torch.isin(contests[violated], self._shown).all()

    def check(self, runner: Runner, positions: Positions) -> CheckResult:
        """Judge every position. `positions` may differ from this set's in its margin."""
        violation, missed, winners, offered = [], [], [], []
        for span in spans(self._count, runner.chunk):
            self._check_deadline()
            scores, outputs = runner.both(take(self._inputs, span))
            found = Evaluator(runner.tail).check(positions.take(span), outputs, scores)
            violation.append(found.violation.amax(1))
            missed.append(~found.holds)
            winners.append(self._preferred(scores, span) if self._winners is None else self._winners[span])
            if not self._is_whole:
                offered.append(self._nearest(scores, span, found.violation, winners[-1]))
        if self._winners is None:
            self._winners = torch.cat(winners)
        if offered:
            contests, violated = map(torch.cat, zip(*offered, strict=True))
            self._offered = contests, violated
        failing = torch.cat(missed)
        return CheckResult(torch.cat(violation), failing.any(1), positions=failing)

    def key_points(self, runner: Runner, parameters: tuple[str, ...], *, iterating: bool) -> KeyPoints:
        """With `iterating`, nothing will be proved from the rows, and a wide head's rivals make one row together."""
        smooth = iterating and self._classes > _WIDE
        whole = self._busiest <= self._room if smooth else self._is_whole
        if self._winners is None or (self._offered is None and not whole):
            self.check(self._runner, self._positions)
        if whole:
            places = self._judged.flatten().nonzero()
            contests = (places * self._classes + torch.arange(1 if smooth else self._classes)).flatten()
        else:
            assert self._offered is not None
            contests = self._shown = torch.cat([self._shown, self._offered[0]]).unique()
        places, competitors = contests // self._classes, contests % self._classes
        if smooth:
            return self._keys(runner, parameters, places.unique(), None)
        beaten = (self._allowed[places // self._grid.size, places % self._grid.size] != competitors[:, None]).all(1)
        return self._keys(runner, parameters, places[beaten], competitors[beaten])

    def _preferred(self, scores: Tensor, span: slice) -> Tensor:
        """At each position, the allowed class with the highest score."""
        allowed = self._allowed[span]
        best = self._grid.scores(scores).gather(2, allowed.clamp(min=0).to(scores.device)).argmax(2, keepdim=True)
        return allowed.gather(2, best.cpu())[..., 0]

    def _nearest(self, scores: Tensor, span: slice, violation: Tensor, winners: Tensor) -> tuple[Tensor, Tensor]:
        """Each input's contests with the largest excess, and whether they are violated."""
        places = violation.topk(min(self._room, self._busiest), 1).indices
        each = torch.arange(len(places))[:, None]
        allowed, judged = self._allowed[span][each, places], self._judged[span][each, places]
        scores = self._grid.scores(scores, places)
        best = scores.gather(2, winners[each, places, None].clamp(min=0).to(scores.device)).cpu().double()
        top = scores.scatter_(2, allowed.clamp(min=0).to(scores.device), -torch.inf).topk(
            min(_COMPETITORS, self._classes)
        )
        over = top.values.cpu() - best + self._margin[span][each, places, None]
        over = over.nan_to_num(nan=torch.inf, neginf=-torch.inf).masked_fill(~judged[..., None], -torch.inf).flatten(1)
        contests = ((each + span.start) * self._grid.size + places)[..., None] * self._classes + top.indices.cpu()
        over, order = over.topk(min(self._room, over.shape[1]), 1)
        real = over > -torch.inf
        return contests.flatten(1).gather(1, order)[real], over[real] >= 0

    @property
    def _margin(self) -> Tensor:
        assert self._positions.margin is not None
        return self._positions.margin.expand(self._judged.shape)

    def _keys(
        self, runner: Runner, parameters: tuple[str, ...], places: Tensor, competitors: Tensor | None
    ) -> KeyPoints:
        """`places` count through all inputs, and are sorted. With no `competitors`, each has one smooth contest."""
        assert self._winners is not None
        size, empty = self._grid.size, not len(places)
        if empty:  # one unused slot
            places, competitors = torch.zeros(1, dtype=torch.long), torch.zeros(1, dtype=torch.long)
        distinct, of_contest = places.unique_consecutive(return_inverse=True)
        spec_index, slots, used = _by_input(places // size)
        spots = _by_input(distinct // size)[1]
        where, at, who = distinct[spots] % size, places[slots] % size, spec_index[:, None]
        column = of_contest[slots] - spots[:, :1]
        winner = self._winners[who, at].clamp(min=0)
        allowed = self._allowed[who, at].clamp(min=0)
        other = allowed if competitors is None else competitors[slots]
        inputs = self._inputs if len(spec_index) == self._count else take(self._inputs, spec_index)
        samples = runner.samples(inputs, parameters, scores=True)

        def run(values: Mapping[str, Tensor], chunk: Any) -> Tensor:
            batch, where, *indices = chunk
            scores = self._grid.scores(samples.run(values, batch), where)
            column, winner, other = (index.to(scores.device) for index in indices)
            if competitors is None:
                return _against_all(scores, winner, other)
            pairs = column[..., None] * self._classes + torch.stack([winner, other], 2)
            return scores.flatten(1).gather(1, pairs.flatten(1))

        choices = (allowed != allowed[..., :1]).any(2)
        contests = PairwiseMargins(
            self._margin[who, at], torch.where(used & (not empty), at, FREE), choices, self._grid
        )
        return KeyPoints(
            replace(samples, run=run, inputs=(inputs, where, column, winner, other)), spec_index, None, contests
        )


def _by_input(inputs: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Lay out sorted items with a row for each input: the inputs, each cell's item, and whether it is not a repeat."""
    spec_index, counts = inputs.unique_consecutive(return_counts=True)
    columns = torch.arange(int(counts.max()))
    used = columns < counts[:, None]
    return spec_index, (counts.cumsum(0) - counts)[:, None] + columns * used, used


def _against_all(scores: Tensor, winner: Tensor, allowed: Tensor) -> Tensor:
    """Pairs of the winner's score and the best rival's. The latter moves as the rivals' smooth maximum does."""
    competitors = scores.detach().scatter(2, allowed, -torch.inf)
    weights = (competitors / _TEMPERATURE).softmax(2)
    moving = torch.where(weights > 0, scores, 0.0).mul(weights).sum(2)
    best = competitors.amax(2) + (moving - moving.detach())
    return torch.stack([scores.gather(2, winner[..., None])[..., 0], best], 2).flatten(1)
