"""Whether two runs of a model gave the same outputs but for rounding."""

import torch
from torch import Tensor

_LEAST_MASK = 1e4  # the smallest score in common use for "not this class"


def agree(first: Tensor, second: Tensor, share: float, noise: float = 0.0) -> bool:
    """Whether they differ by at most `noise` and a share of their size. A masked score widens only its own room."""
    first, second = (each.detach().cpu().double() for each in (first, second))
    sizes = first.abs().nan_to_num(nan=0.0, posinf=0.0)
    # Outputs may all be large. A mask is told from those by coming out the same both times.
    masked = (sizes >= _LEAST_MASK / 2) & (first == second)
    room = noise + share * sizes.masked_fill(masked, 0.0).max()
    return bool(torch.isclose(first, second, rtol=0, atol=float(room), equal_nan=True).all())
