"""The constraints of a label for each position: all of them, and the active set that the solver is given."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .constraints import Constraints
from .grid import Grid, Position

FREE = -1
"""The label of a position that has no requirement."""


@dataclass(frozen=True, eq=False)
class Positions(Constraints):
    """At each labelled position, the best of the `winners` beats every other class.

    There is an inequality for each position and class, which suits small outputs. Points are checked through `pairs`
    instead, and repaired through `PairwiseMargins`. `margin` has one column, or one for each position.
    """

    winners: Tensor
    """`(inputs, positions, choices)` classes. Where there are fewer choices, one is repeated."""
    grid: Grid
    ranks_classes = True

    @property
    def has_choice(self) -> bool:
        return bool((self.winners != self.winners[..., :1]).any())

    @property
    def labelled(self) -> Tensor:
        return self.winners[..., 0] != FREE

    def pairs(self, outputs: Tensor) -> tuple["PairwiseMargins", Tensor]:
        """The logit margin at each position, as one pairwise constraint, and the two scores that it compares."""
        scores = self.grid.scores(outputs.detach())
        labelled = self.labelled.expand(len(outputs), -1)
        winners = self.winners.expand(len(outputs), -1, -1)[labelled].to(scores.device)
        scores = scores[labelled.to(scores.device)]
        best = scores.gather(1, winners).amax(1)
        pairs = torch.zeros(*labelled.shape, 2, dtype=scores.dtype)
        pairs[labelled] = torch.stack([best, scores.scatter_(1, winners, -torch.inf).amax(1)], 1).cpu()
        indices = torch.where(labelled, torch.arange(self.grid.size), FREE)
        return PairwiseMargins(self.margin, indices, torch.zeros_like(labelled), self.grid), pairs.flatten(1)

    def _each_margin(self, margin: Tensor) -> Tensor:
        return margin.repeat_interleave(self._width, 1) if margin.shape[1] > 1 else margin

    def normals(self, index: Tensor, numbers: Tensor) -> Tensor:
        rows, indices = torch.arange(len(index)), numbers // self._width
        normals = torch.zeros(len(index), self.grid.size, self._width, dtype=torch.float64)
        normals[rows, indices, self.winners[index % len(self.winners), indices, 0]] = -1.0
        normals[rows, indices, numbers % self._width] = 1.0
        return self.grid.flat(normals)

    @property
    def _width(self) -> int:
        return max(2, self.grid.classes)

    def _sides(self, outputs: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        scores, winners = self.grid.scores(outputs), self.winners.clamp(min=0).expand(len(outputs), -1, -1)
        competitors = torch.ones_like(scores, dtype=torch.bool).scatter_(2, winners, False) & self.labelled[..., None]
        return scores, scores.gather(2, winners).amax(2, keepdim=True), competitors

    def _residual(self, outputs: Tensor) -> Tensor:
        scores, best, competitors = self._sides(outputs)
        return torch.where(competitors, scores - best, -torch.inf).flatten(1)

    def _size(self, outputs: Tensor) -> Tensor:
        scores, best, competitors = self._sides(outputs)
        return torch.where(competitors, torch.maximum(scores.abs(), best.abs()), 0.0).flatten(1)


@dataclass(frozen=True, eq=False)
class PairwiseMargins(Constraints):
    """Constraints on outputs that are pairs of scores: the label's, which must win, and a competing class's."""

    indices: Tensor
    """The flat position of each constraint, or `FREE` for an unused one."""
    choices: Tensor
    """Whether each constraint's winner was chosen from several allowed classes."""
    grid: Grid
    ranks_classes = True

    def normals(self, index: Tensor, numbers: Tensor) -> Tensor:
        normals = torch.zeros(len(index), self.indices.shape[1], 2, dtype=torch.float64)
        normals[torch.arange(len(index)), numbers] = normals.new_tensor([-1.0, 1.0])
        return normals.flatten(1)

    def chosen(self, index: Tensor, numbers: Tensor) -> Tensor:
        return self.choices[index, numbers]

    def positions(self, index: Tensor, numbers: Tensor) -> list[Position]:
        return self.grid.named(self.indices[index, numbers])

    def _residual(self, outputs: Tensor) -> Tensor:
        return torch.where(self.indices != FREE, outputs[:, 1::2] - outputs[:, ::2], -torch.inf)

    def _size(self, outputs: Tensor) -> Tensor:
        return torch.where(self.indices != FREE, outputs.abs().unflatten(1, (-1, 2)).amax(2), 0.0)
