"""The subdomains of branch and bound that are still to be proved, and the result of bounding them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace

import torch
from torch import Tensor

from .relaxations import Interval


@dataclass(frozen=True)
class Subdomains:
    """A batch of subdomains, which lie on the first axis of every field."""

    spec_index: Tensor
    """The box that each one belongs to."""
    volumes: Tensor
    """The fraction of its box's volume that each one has."""
    lower: Tensor
    upper: Tensor
    open: Tensor
    """Which clauses are not proved yet."""
    preactivation_lower: Tensor
    preactivation_upper: Tensor
    """With `preactivation_lower`, the bounds on the inputs of all activations, side by side."""
    multipliers: Tensor
    """For neuron splitting: the multipliers from which the next bound's optimisation starts."""

    def __len__(self) -> int:
        return len(self.spec_index)

    def __getitem__(self, index: Tensor | slice) -> "Subdomains":
        return Subdomains(*(getattr(self, field.name)[index] for field in fields(self)))

    @staticmethod
    def join(batches: Sequence["Subdomains"]) -> "Subdomains":
        names = [field.name for field in fields(Subdomains)]
        return Subdomains(*(torch.cat([getattr(batch, name) for batch in batches]) for name in names))

    def with_known(self, known: Interval, rows: Tensor) -> "Subdomains":
        """These rows, with the pre-activation bounds that `known` has for them."""
        return replace(self[rows], preactivation_lower=known.lower[rows], preactivation_upper=known.upper[rows])

    def halves(self, rows: Tensor, axes: Tensor, cuts: Tensor, *, of_neurons: bool = False) -> "Subdomains":
        """The two halves of each of these rows, side by side. Each row is cut on one input axis, or on one neuron."""
        halves, first = self[rows.repeat_interleave(2)], 2 * torch.arange(len(rows)).to(rows)
        lower, upper = halves.known if of_neurons else halves.box
        upper[first, axes] = lower[first + 1, axes] = cuts
        return replace(halves, volumes=halves.volumes / 2)

    @property
    def box(self) -> Interval:
        return Interval(self.lower, self.upper)

    @property
    def known(self) -> Interval:
        return Interval(self.preactivation_lower, self.preactivation_upper)


@dataclass(frozen=True)
class BoundResult:
    """The subdomains that a bound did not prove."""

    domains: Subdomains
    violation_bounds: Tensor
    """An upper bound on each one's violation. It is positive, or the subdomain would be proved."""
    rounding_error: Tensor
    """The part of that bound which allows for rounding."""
    candidates: Tensor
    """The inputs at which each is likeliest to fail, as `(subdomains, k, inputs)`."""
    divisible: Tensor
    split: Callable[[Tensor], Subdomains]
    """Splits the subdomains with these indices, and returns the two halves of each side by side."""
