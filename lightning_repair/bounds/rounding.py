"""How far rounding can move a value: in the model's own run, and in our float64 arithmetic.

A sum of `n` products, taken in any order and with or without fused multiply-adds, is within `nu / (1 - nu)` times the
sum of its terms' sizes of the exact one, where `u` is the unit roundoff (Higham, Accuracy and Stability of Numerical
Algorithms, section 3.1). Each node of a network may be off by that much, and the bounds cover every such run.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

_SPARE = 4  # roundings beside a sum's own: of a scalar, a reciprocal, a root, a scaling
_CURVE_ULPS = 8  # vectorised sigmoids and tanhs are accurate to a few units in the last place of 1


@dataclass(frozen=True)
class Rounding:
    dtype: torch.dtype
    """The coarsest precision in which the model computes."""
    own: float
    """The share of its terms' sizes by which any one float64 sum of ours may be off."""

    @classmethod
    def of(cls, dtype: torch.dtype, values: int) -> "Rounding":
        """For a network that computes this many `values`. None of our sums has four times as many terms."""
        return cls(dtype, (4 * values + 64) * torch.finfo(torch.float64).eps)

    @property
    def unit(self) -> float:
        return torch.finfo(self.dtype).eps / 2

    @property
    def curve(self) -> float:
        return _CURVE_ULPS * torch.finfo(self.dtype).eps + self.own

    def of_sum(self, size: Tensor, terms: Tensor | int, drift: float = 0.0) -> Tensor:
        """The error of sums of this many `terms`, whose sizes add up to `size`. It is infinite if one can overflow.

        Half precision sums in float32, and rounds the result. `drift` is the relative error of the coefficients.
        """
        stored, summed = torch.finfo(self.dtype), torch.finfo(torch.promote_types(self.dtype, torch.float32))
        share = torch.as_tensor(terms + _SPARE).to(size) * (summed.eps / 2)
        coarse = _SPARE * self.unit if stored.eps > summed.eps else 0.0
        underflow = share / summed.eps * 2 * summed.tiny + stored.tiny * stored.eps
        error = torch.addcmul(underflow, size, share / (1 - share).clamp(min=0) + (coarse + drift + self.own))
        return error if float(size.detach().max()) < stored.max / 2 else error.where(size < stored.max / 2, torch.inf)


def outwards(lower: Tensor, upper: Tensor, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
    """The box, in float64, that holds whatever an input between these corners becomes in `dtype`."""
    return lower.double().minimum(lower.to(dtype).double()), upper.double().maximum(upper.to(dtype).double())


def inwards(lower: Tensor, upper: Tensor, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
    """The corners in `dtype` of the inputs that lie between these. An axis that has none gets the nearest."""
    low, high = lower.to(dtype), upper.to(dtype)
    inner_low = low.where(low.double() >= lower.double(), low.nextafter(torch.full_like(low, torch.inf)))
    inner_high = high.where(high.double() <= upper.double(), high.nextafter(torch.full_like(high, -torch.inf)))
    has_none = inner_low > inner_high
    return low.where(has_none, inner_low), low.where(has_none, inner_high)
