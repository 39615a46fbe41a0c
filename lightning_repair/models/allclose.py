"""The one test of whether two runs of a model gave the same outputs, up to rounding."""

import torch
from torch import Tensor

_LEAST_MASK = 1e4  # The smallest magnitude in common use for a logit that masks a class.


def agree(first: Tensor, second: Tensor, rtol: float, atol: float = 0.0) -> bool:
    """Whether they differ by at most `atol` plus `rtol` times the largest output, not counting masked logits."""
    first, second = (each.detach().cpu().double() for each in (first, second))
    sizes = first.abs().nan_to_num(nan=0.0, posinf=0.0)
    # Real outputs can be large too. A masked logit differs from those in being identical in both runs.
    masked = (sizes >= _LEAST_MASK / 2) & (first == second)
    tolerance = atol + rtol * sizes.masked_fill(masked, 0.0).max()
    return bool(torch.isclose(first, second, rtol=0, atol=float(tolerance), equal_nan=True).all())
