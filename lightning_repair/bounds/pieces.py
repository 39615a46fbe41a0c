"""The parts of the boxes that are still to be proved, and what one look at them finds."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields

import torch
from torch import Tensor

from .nodes import Range


@dataclass(frozen=True)
class Pieces:
    """Every field has the pieces on its first axis."""

    owners: Tensor
    shares: Tensor
    """Of the owner's volume."""
    lower: Tensor
    upper: Tensor
    open: Tensor
    """Which clauses are not proved yet."""
    floors: Tensor
    ceilings: Tensor
    """With `floors`, the ranges of the activations' inputs."""
    multipliers: Tensor
    """Where units are split: the values from which the next bound's optimisation starts."""

    def __len__(self) -> int:
        return len(self.owners)

    def __getitem__(self, index: Tensor | slice) -> "Pieces":
        return Pieces(*(getattr(self, field.name)[index] for field in fields(self)))

    @staticmethod
    def join(parts: Sequence["Pieces"]) -> "Pieces":
        return Pieces(*(torch.cat([getattr(part, field.name) for part in parts]) for field in fields(Pieces)))

    @property
    def box(self) -> Range:
        return Range(self.lower, self.upper)

    @property
    def known(self) -> Range:
        return Range(self.floors, self.ceilings)


@dataclass(frozen=True)
class Look:
    """The pieces that a bound did not prove."""

    pieces: Pieces
    misses: Tensor
    """By how much each one's bound misses."""
    rounded: Tensor
    """How much of that is for rounding."""
    suspects: Tensor
    """`(pieces, k, inputs)`: where each is likeliest to fail."""
    divisible: Tensor
    split: Callable[[Tensor], Pieces]
    """Two pieces, side by side, for each of these places."""
