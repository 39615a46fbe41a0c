"""The normalisation that a `.nnet` header applies around its network."""

from collections.abc import Callable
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
        return nn.Sequential(_Function(self._normalised), network, _Function(self._rescaled))

    def raw_inputs(self, normalised: Tensor) -> Tensor:
        values = normalised.double()
        return values * values.new_tensor(self.ranges) + values.new_tensor(self.means)

    def network_outputs(self, raw: Tensor) -> Tensor:
        return (raw.double() - self.output_mean) / self.output_range

    def _normalised(self, x: Tensor) -> Tensor:
        lower, upper, means, ranges = map(torch.tensor, (self.minimums, self.maximums, self.means, self.ranges))
        return (x.maximum(lower).minimum(upper) - means) / ranges

    def _rescaled(self, y: Tensor) -> Tensor:
        return y * self.output_range + self.output_mean


class _Function(nn.Module):
    def __init__(self, function: Callable[[Tensor], Tensor]) -> None:
        super().__init__()
        self.function = function

    def forward(self, x: Tensor) -> Tensor:
        return self.function(x)
