"""The constraints of a label for each position: all of them, and the few that a solver is shown."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .constraints import Constraints
from .grid import Grid, Position

FREE = -1
"""The class at a position that nothing is asked of."""


@dataclass(frozen=True, eq=False)
class Positions(Constraints):
    """At each position that is not free, the best of the `winners` beats every other class.

    There is a slot for each position and class, which suits small outputs. Points are judged by `pairs` instead, and
    repaired through `PairwiseMargins`. `margin` has one column, or one for each position.
    """

    winners: Tensor
    """`(inputs, positions, choices)` classes. Where there are fewer choices, one is repeated."""
    grid: Grid
    ranks_classes = True

    @property
    def has_choice(self) -> bool:
        return bool((self.winners != self.winners[..., :1]).any())

    @property
    def judged(self) -> Tensor:
        return self.winners[..., 0] != FREE

    def pairs(self, outputs: Tensor) -> tuple["PairwiseMargins", Tensor]:
        """Each position's best winner against its best rival: those contests, and their scores."""
        scores = self.grid.scores(outputs.detach())
        judged = self.judged.expand(len(outputs), -1)
        winners = self.winners.expand(len(outputs), -1, -1)[judged].to(scores.device)
        scores = scores[judged.to(scores.device)]
        best = scores.gather(1, winners).amax(1)
        pairs = torch.zeros(*judged.shape, 2, dtype=scores.dtype)
        pairs[judged] = torch.stack([best, scores.scatter_(1, winners, -torch.inf).amax(1)], 1).cpu()
        places = torch.where(judged, torch.arange(self.grid.size), FREE)
        return PairwiseMargins(self.margin, places, torch.zeros_like(judged), self.grid), pairs.flatten(1)

    def _slot_margin(self, margin: Tensor) -> Tensor:
        return margin.repeat_interleave(self._width, 1) if margin.shape[1] > 1 else margin

    def normals(self, index: Tensor, slots: Tensor) -> Tensor:
        rows, places = torch.arange(len(index)), slots // self._width
        normals = torch.zeros(len(index), self.grid.size, self._width, dtype=torch.float64)
        normals[rows, places, self.winners[index % len(self.winners), places, 0]] = -1.0
        normals[rows, places, slots % self._width] = 1.0
        return self.grid.flat(normals)

    @property
    def _width(self) -> int:
        return max(2, self.grid.classes)

    def _sides(self, outputs: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        scores, winners = self.grid.scores(outputs), self.winners.clamp(min=0).expand(len(outputs), -1, -1)
        competitors = torch.ones_like(scores, dtype=torch.bool).scatter_(2, winners, False) & self.judged[..., None]
        return scores, scores.gather(2, winners).amax(2, keepdim=True), competitors

    def _residual(self, outputs: Tensor) -> Tensor:
        scores, best, competitors = self._sides(outputs)
        return torch.where(competitors, scores - best, -torch.inf).flatten(1)

    def _size(self, outputs: Tensor) -> Tensor:
        scores, best, competitors = self._sides(outputs)
        return torch.where(competitors, torch.maximum(scores.abs(), best.abs()), 0.0).flatten(1)


@dataclass(frozen=True, eq=False)
class PairwiseMargins(Constraints):
    """Outputs come in pairs, a winner's score and then a rival's, and each slot asks that the winner beat the rival."""

    places: Tensor
    """The flat position of each slot, or `FREE` for an unused one."""
    choices: Tensor
    """Whether each slot's winner was chosen from several."""
    grid: Grid
    ranks_classes = True

    def normals(self, index: Tensor, slots: Tensor) -> Tensor:
        normals = torch.zeros(len(index), self.places.shape[1], 2, dtype=torch.float64)
        normals[torch.arange(len(index)), slots] = normals.new_tensor([-1.0, 1.0])
        return normals.flatten(1)

    def chosen(self, index: Tensor, slots: Tensor) -> Tensor:
        return self.choices[index, slots]

    def positions(self, index: Tensor, slots: Tensor) -> list[Position]:
        return self.grid.named(self.places[index, slots])

    def _residual(self, outputs: Tensor) -> Tensor:
        return torch.where(self.places != FREE, outputs[:, 1::2] - outputs[:, ::2], -torch.inf)

    def _size(self, outputs: Tensor) -> Tensor:
        return torch.where(self.places != FREE, outputs.abs().unflatten(1, (-1, 2)).amax(2), 0.0)
