"""The normalisation that a `.nnet` header applies around its network."""

from dataclasses import dataclass

import torch
from torch import Tensor, nn


@dataclass(frozen=True)
class Scaling:
    """Input limits, means and ranges, with one entry for each input, and one mean and range for all outputs."""

    minimums: list[float]
    maximums: list[float]
    means: list[float]
    ranges: list[float]
    output_mean: float = 0.0
    output_range: float = 1.0

    def around(self, network: nn.Module) -> nn.Module:
        """The network with this normalisation before it and the rescaling after it."""
        return nn.Sequential(_Normalise(self), network, _Rescale(self))

    def raw_inputs(self, normalised: Tensor) -> Tensor:
        values = normalised.double()
        return values * values.new_tensor(self.ranges) + values.new_tensor(self.means)

    def network_outputs(self, raw: Tensor) -> Tensor:
        return (raw.double() - self.output_mean) / self.output_range


class _Normalise(nn.Module):
    def __init__(self, scaling: Scaling) -> None:
        super().__init__()
        self.scaling = scaling

    def forward(self, x: Tensor) -> Tensor:
        own = self.scaling
        lower, upper, means, ranges = map(torch.tensor, (own.minimums, own.maximums, own.means, own.ranges))
        return (x.maximum(lower).minimum(upper) - means) / ranges


class _Rescale(nn.Module):
    def __init__(self, scaling: Scaling) -> None:
        super().__init__()
        self.scaling = scaling

    def forward(self, y: Tensor) -> Tensor:
        return y * self.scaling.output_range + self.scaling.output_mean
