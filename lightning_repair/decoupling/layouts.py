"""Where the samples lie in a tensor inside a model, which may transpose or fold its batch as it likes."""

from collections.abc import Iterable
from dataclasses import dataclass

import torch
from torch import Tensor

# Factors for the samples' gradients, which are exact in floating point and differ between neighbours.
_SAMPLE_SCALES = (1.0, 2.0, -1.0, 4.0, -2.0, 0.5, -4.0)
_SLACK = 1e-4  # Allows for kernels that add in another order each time.


@dataclass(frozen=True)
class Layout:
    """`count` samples lie along an axis, each in one run or, if `interleaved`, at every `count`th index."""

    count: int
    axis: int
    interleaved: bool

    def split(self, tensor: Tensor, leading: int = 0) -> Tensor:
        """A view with a new axis for the samples, after `leading` axes that the layout does not count."""
        axis, sizes = self.axis + leading, (-1, self.count) if self.interleaved else (self.count, -1)
        return tensor.unflatten(axis, sizes).movedim(axis + self.interleaved, leading)

    def explains(self, gradients: Tensor) -> bool:
        """Whether, under this layout, each sample's second gradient from `probe` is its first times its factor."""
        first, second = self.split(gradients, 1).reshape(2, self.count, -1)
        slack = max(_SLACK, 8 * torch.finfo(first.dtype).eps) * second.abs().amax(1)
        return bool(((first * _sample_scales(first)).sub_(second).abs_().amax(1) <= slack).all())


def layouts(shape: torch.Size, axes: Iterable[int], count: int) -> list[Layout]:
    """The layouts that the shape allows."""
    fitting = [axis for axis in axes if shape.numel() and shape[axis] % count == 0]
    return [Layout(count, axis, mixed) for axis in fitting for mixed in (False, True)[: 1 + (shape[axis] > count)]]


def probe(output: Tensor) -> Tensor:
    """Two output gradients that reach every output. In the second, each sample is multiplied by its own factor."""
    seed = torch.randn(output.shape, generator=torch.Generator().manual_seed(0)).to(output)
    return torch.stack([seed, seed * _sample_scales(seed)])


def _sample_scales(like: Tensor) -> Tensor:
    return like.new_tensor(_SAMPLE_SCALES).repeat(len(like) // len(_SAMPLE_SCALES) + 1)[: len(like), None]
