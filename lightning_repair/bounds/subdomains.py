"""The parts of the boxes that are still to be proved, and what one look at them finds."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields

import torch
from torch import Tensor

from .relaxations import Interval


@dataclass(frozen=True)
class Subdomains:
    """Every field has the pieces on its first axis."""

    spec_index: Tensor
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
        return len(self.spec_index)

    def __getitem__(self, index: Tensor | slice) -> "Subdomains":
        return Subdomains(*(getattr(self, field.name)[index] for field in fields(self)))

    @staticmethod
    def join(parts: Sequence["Subdomains"]) -> "Subdomains":
        return Subdomains(*(torch.cat([getattr(part, field.name) for part in parts]) for field in fields(Subdomains)))

    @property
    def box(self) -> Interval:
        return Interval(self.lower, self.upper)

    @property
    def known(self) -> Interval:
        return Interval(self.floors, self.ceilings)


@dataclass(frozen=True)
class BoundResult:
    """The pieces that a bound did not prove."""

    pieces: Subdomains
    misses: Tensor
    """By how much each one's bound misses."""
    rounded: Tensor
    """How much of that is for rounding."""
    suspects: Tensor
    """`(pieces, k, inputs)`: where each is likeliest to fail."""
    divisible: Tensor
    split: Callable[[Tensor], Subdomains]
    """Two pieces, side by side, for each of these places."""
