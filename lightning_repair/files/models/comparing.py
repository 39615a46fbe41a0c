"""How far two runs of what should be one model are apart."""

import torch
from torch import Tensor


def disagreement(actual: Tensor, expected: Tensor) -> float:
    """The largest difference between two sets of outputs, as a share of the largest expected output."""
    actual, expected = actual.double().reshape(len(actual), -1), expected.double().reshape(len(expected), -1)
    if actual.shape != expected.shape or not torch.equal(actual.isfinite(), expected.isfinite()):
        return float("inf")
    actual, expected = actual.nan_to_num(0, 0, 0), expected.nan_to_num(0, 0, 0)
    return float((actual - expected).abs().max() / expected.abs().max().clamp(min=1e-6))
