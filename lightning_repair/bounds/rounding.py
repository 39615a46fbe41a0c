"""How far rounding can move a value: in the model's own run, and in our float64 arithmetic.

A sum of `n` products, taken in any order and with or without fused multiply-adds, is within `nu / (1 - nu)` times the
sum of its terms' sizes of the exact one, where `u` is the unit roundoff (Higham, Accuracy and Stability of Numerical
Algorithms, section 3.1). Each node of a network may be off by that much, and the bounds cover every such run.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

_EXTRA_ROUNDINGS = 4  # Roundings besides those of the sum itself: of a scalar, a reciprocal, a root and a scaling.
_SIGMOID_ULPS = 8  # Vectorised sigmoid and tanh are accurate to a few units in the last place of 1.


@dataclass(frozen=True)
class Rounding:
    """Bounds on rounding errors. They assume IEEE arithmetic in the model's own precision, and so no TF32."""

    dtype: torch.dtype
    """The coarsest precision in which the model computes."""
    float64: float
    """A bound on the error of any float64 sum in the verifier, relative to the sum of its terms' magnitudes."""

    @classmethod
    def of(cls, dtype: torch.dtype, values: int) -> "Rounding":
        """For a network that computes this many `values`. None of our sums has four times as many terms."""
        return cls(dtype, (4 * values + 64) * torch.finfo(torch.float64).eps)

    @property
    def unit(self) -> float:
        return torch.finfo(self.dtype).eps / 2

    @property
    def sigmoid_error(self) -> float:
        return _SIGMOID_ULPS * torch.finfo(self.dtype).eps + self.float64

    def of_sum(self, size: Tensor, terms: Tensor | int, weight_error: float = 0.0) -> Tensor:
        """The error of sums of this many `terms`, whose sizes add up to `size`. It is infinite if one can overflow.

        Half precision sums in float32, and rounds the result. `weight_error` is the relative error of the coefficients.
        """
        stored, summed = torch.finfo(self.dtype), torch.finfo(torch.promote_types(self.dtype, torch.float32))
        relative = torch.as_tensor(terms + _EXTRA_ROUNDINGS).to(size) * (summed.eps / 2)
        coarse = _EXTRA_ROUNDINGS * self.unit if stored.eps > summed.eps else 0.0
        underflow = relative / summed.eps * 2 * summed.tiny + stored.tiny * stored.eps
        factor = relative / (1 - relative).clamp(min=0) + (coarse + weight_error + self.float64)
        error = torch.addcmul(underflow, size, factor)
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
