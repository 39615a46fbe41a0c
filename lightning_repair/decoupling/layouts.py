"""Where the samples lie in a tensor inside a model, which may transpose or fold its batch as it likes."""

from collections.abc import Iterable
from dataclasses import dataclass

import torch
from torch import Tensor

# Exact in floating point, and different for neighbouring samples.
_SIGNATURE = (1.0, 2.0, -1.0, 4.0, -2.0, 0.5, -4.0)
_SLACK = 1e-4  # for kernels that add in another order each time


@dataclass(frozen=True)
class Layout:
    """`count` samples share an axis: each has one run of it or, if `interleaved`, every `count`th place."""

    count: int
    axis: int
    interleaved: bool

    def split(self, tensor: Tensor, leading: int = 0) -> Tensor:
        """A view with a new axis for the samples, after `leading` axes that the layout does not count."""
        axis, sizes = self.axis + leading, (-1, self.count) if self.interleaved else (self.count, -1)
        return tensor.unflatten(axis, sizes).movedim(axis + self.interleaved, leading)

    def explains(self, gradients: Tensor) -> bool:
        """Whether the second of the gradients for the `probe` is the first times the signature of each sample."""
        first, second = self.split(gradients, 1).reshape(2, self.count, -1)
        slack = max(_SLACK, 8 * torch.finfo(first.dtype).eps) * second.abs().amax(1)
        return bool(((first * _signature(first)).sub_(second).abs_().amax(1) <= slack).all())


def layouts(shape: torch.Size, axes: Iterable[int], count: int) -> list[Layout]:
    """Those that the shape allows."""
    fitting = [axis for axis in axes if shape.numel() and shape[axis] % count == 0]
    return [Layout(count, axis, mixed) for axis in fitting for mixed in (False, True)[: 1 + (shape[axis] > count)]]


def probe(output: Tensor) -> Tensor:
    """Two seeds that reach every output of every sample. In the second, each sample is scaled by its signature."""
    seed = torch.randn(output.shape, generator=torch.Generator().manual_seed(0)).to(output)
    return torch.stack([seed, seed * _signature(seed)])


def _signature(like: Tensor) -> Tensor:
    return like.new_tensor(_SIGNATURE).repeat(len(like) // len(_SIGNATURE) + 1)[: len(like), None]
