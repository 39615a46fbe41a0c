"""What a model's gaps say: how sharp its scores are, which labels to doubt, and whether a repair helps."""

import math
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

_BINS = 64
_SCALES = torch.logspace(-6, 1, 29, base=2, dtype=torch.float64)  # in medians of the gaps' size
_FLOORS = torch.cat([torch.zeros(1), torch.logspace(-3, math.log10(0.6), 24)]).double()
_ODDS = torch.tensor([0.0, 0.5, 1.0, 1.5, 2.0], dtype=torch.float64)  # with many classes, most near ties are lost


@dataclass(frozen=True)
class Calibration:
    """A place whose gap has size `g` fails with probability `floor + (1 - floor) · sigmoid(odds - g / scale)`.

    The model's own errors die away as it gets surer. Wrong labels do not, so they are the floor.
    """

    scale: float
    floor: float
    odds: float

    @classmethod
    def fitted(cls, gaps: Tensor) -> Self:
        """The likeliest on a grid."""
        gaps = gaps[gaps.isfinite()].double()
        if not (typical := float(gaps.abs().median()) if len(gaps) else 0.0):
            return cls(1.0, 0.0, 0.0)
        bins = gaps[gaps.abs().argsort()].tensor_split(min(_BINS, len(gaps)))
        sizes, failed, counts = torch.tensor([[b.abs().mean(), (b >= 0).sum(), len(b)] for b in bins]).double().T
        grid = torch.cartesian_prod(_SCALES * typical, _FLOORS, _ODDS)
        scale, floor, odds = grid.T[..., None]
        chance = (floor + (1 - floor) * torch.sigmoid(odds - sizes / scale)).clamp(1e-12, 1 - 1e-12)
        likelihood = (failed * chance.log() + (counts - failed) * (1 - chance).log()).sum(1)
        return cls(*grid[likelihood.argmax()].tolist())

    def credible(self, gaps: Tensor) -> Tensor:
        """For each of these failures, the probability that the model is wrong, and not the label."""
        own = (1 - self.floor) * torch.sigmoid(self.odds - gaps.double() / self.scale)
        return own / (own + self.floor) if self.floor else torch.ones_like(own)


@dataclass(frozen=True)
class Gain:
    """The accuracy that a repair gains on some samples, and its standard error."""

    mean: float
    error: float

    @classmethod
    def between(cls, before: Tensor, after: Tensor, places: Tensor, blur: float) -> Self:
        """From the gaps, where each sample has this many `places`.

        A gap within `blur` of zero counts as partly right. That estimates what counting would, with less noise.
        """
        changes = _rightness(after, blur) - _rightness(before, blur)
        if not len(changes):
            return cls(0.0, 0.0)
        sums = changes.new_zeros(len(places)).index_add_(0, torch.repeat_interleave(places), changes)
        mean = float(changes.mean())
        return cls(mean, float((sums - mean * places).norm()) / len(changes))


def movement(before: Tensor, after: Tensor) -> float:
    """The root mean square change of the gaps, in their median size. Few samples show it, with none flipped."""
    before, after = before[finite := before.isfinite()].double(), after[finite].double()
    return float((after - before).square().mean().sqrt() / before.abs().median()) if len(before) else 0.0


def _rightness(gaps: Tensor, blur: float) -> Tensor:
    return torch.sigmoid(-gaps.double().nan_to_num(nan=math.inf) / blur)
