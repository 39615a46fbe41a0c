"""The Jacobian of one call in its repaired parameters, for each kind of layer."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from ..rows import Block, Dense, Factored, Gathered
from .layers import WeightMatrix

Pick = Callable[[Tensor], Tensor]
"""Takes a tensor with the leading axes of the call's output, and stacks the part for each row's sample."""


@dataclass(frozen=True, eq=False)
class LayerJacobian(ABC):
    """One call. `perturbation` is a zero that is added to its output, and so has that output's gradient."""

    matrix: WeightMatrix
    perturbation: Tensor
    input: Tensor

    @property
    def names(self) -> tuple[str, ...]:
        """The parameters that the call uses."""
        return (self.matrix.weight,)

    @property
    def axes(self) -> Sequence[int]:
        """The axes of the output that may run over the samples."""
        return range(self.perturbation.ndim - 1)

    @abstractmethod
    def change(self, deltas: Mapping[str, Tensor]) -> Tensor:
        """How the call's output moves when its parameters do."""

    @abstractmethod
    def rows(self, gradients: Tensor, pick: Pick) -> Block:
        """`gradients` has, for each row, the part of the output's gradient that belongs to the row's sample."""

    def _widened(self, h: Tensor) -> Tensor:
        """With the bias's column, if the matrix has one."""
        return h if self.matrix.bias is None else functional.pad(h, (0, 1), value=float(len(self.names) > 1))


@dataclass(frozen=True, eq=False)
class _Product(LayerJacobian):
    has_bias: bool

    @property
    def names(self) -> tuple[str, ...]:
        return self.matrix.names if self.has_bias else (self.matrix.weight,)

    def _moves(self, deltas: Mapping[str, Tensor]) -> tuple[Tensor, Tensor | None]:
        weight, *bias = (deltas[name].to(self.input) for name in self.names)
        return weight, bias[0] if bias else None


@dataclass(frozen=True, eq=False)
class LinearJacobian(_Product):
    transposed: bool
    """Whether the call takes the parameter as `(in, out)`."""

    def change(self, deltas: Mapping[str, Tensor]) -> Tensor:
        weight, bias = self._moves(deltas)
        return functional.linear(self.input, weight.T if self.transposed else weight, bias)

    def rows(self, gradients: Tensor, pick: Pick) -> Block:
        g, h = gradients.flatten(1, -2), pick(self.input).flatten(1, -2)
        g, h = (g, h) if self.transposed == self.matrix.transposed else (h, g)
        return Factored(g, self._widened(h))


@dataclass(frozen=True, eq=False)
class ConvJacobian(_Product):
    function: Callable[..., Tensor]
    options: dict[str, Any]

    @property
    def axes(self) -> Sequence[int]:
        return (0,)

    def change(self, deltas: Mapping[str, Tensor]) -> Tensor:
        return self.function(self.input, *self._moves(deltas), **self.options)

    def rows(self, gradients: Tensor, pick: Pick) -> Block:
        g, groups = gradients.movedim(2, -1).flatten(1, -2), self.options.get("groups", 1)
        h = self._widened(self._windows(pick(self.input).flatten(0, 1)).reshape(*g.shape[:2], groups, -1))
        if groups == 1:
            return Factored(g, h[:, :, 0])
        return Dense(torch.einsum("rtgo,rtgi->rgoi", g.unflatten(2, (groups, -1)), h).flatten(1, 2))

    def _windows(self, images: Tensor) -> Tensor:
        """The convolution's input windows, as `(images, *positions, channels, *kernel)`."""
        kernel = self.matrix.weight_shape[2:]
        stride, dilation = (_each(self.options.get(name, 1), len(kernel)) for name in ("stride", "dilation"))
        reach = [step * (size - 1) for step, size in zip(dilation, kernel, strict=True)]
        padding = self.options.get("padding", 0)
        if padding == "same":
            sides = [(extent // 2, extent - extent // 2) for extent in reach]
        else:
            sides = [(amount, amount) for amount in _each(0 if padding == "valid" else padding, len(kernel))]
        images = functional.pad(images, [amount for pair in reversed(sides) for amount in pair])
        for axis in range(len(kernel)):
            images = images.unfold(2 + axis, reach[axis] + 1, stride[axis])[..., :: dilation[axis]]
        return images.movedim(1, 1 + len(kernel))


@dataclass(frozen=True, eq=False)
class EmbeddingJacobian(LayerJacobian):
    """An embedding. `input` holds the token at each position of the output."""

    def change(self, deltas: Mapping[str, Tensor]) -> Tensor:
        return deltas[self.matrix.weight].to(self.perturbation)[self.input]

    def rows(self, gradients: Tensor, pick: Pick) -> Block:
        return Gathered(pick(self.input).flatten(1), self._widened(gradients.flatten(1, -2)))


@dataclass(frozen=True, eq=False)
class ScaleJacobian(LayerJacobian):
    """The output holds `input` times entries of the parameter: a norm's scale or shift, or a learnt token."""

    indices: Tensor
    """Which entry of the flat parameter, with an axis of length 1 wherever it is broadcast."""

    @property
    def axes(self) -> Sequence[int]:
        return [axis for axis, size in enumerate(self.indices.shape) if size == 1]

    def change(self, deltas: Mapping[str, Tensor]) -> Tensor:
        entries = deltas[self.matrix.weight].to(self.perturbation).flatten()[self.indices]
        return (entries * self.input).to(self.perturbation)

    def rows(self, gradients: Tensor, pick: Pick) -> Block:
        is_constant = not any(self.input.stride())
        terms = gradients * (self.input[(0,) * self.input.ndim] if is_constant else pick(self.input))
        sums = terms.sum_to_size(len(terms), *self.indices.shape).flatten(1)
        flat = sums.new_zeros(len(sums), torch.Size(self.matrix.weight_shape).numel())
        flat.index_add_(1, self.indices.flatten(), sums)
        return Dense(self.matrix.join({self.matrix.weight: flat.unflatten(1, self.matrix.weight_shape or (1,))}))


def _each(value: int | Sequence[int], count: int) -> list[int]:
    values = [value] if isinstance(value, int) else list(value)
    return values * count if len(values) == 1 else values
