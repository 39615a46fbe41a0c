"""Linear maps between flat vectors, each with what a bound needs: its transpose and its absolute value."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

Function = Callable[[Tensor], Tensor]


class LinearMap(ABC):
    """A matrix `W`. Methods take and give a batch of vectors."""

    @abstractmethod
    def apply(self, x: Tensor) -> Tensor:
        """`W x`."""

    @abstractmethod
    def absolute(self, x: Tensor) -> Tensor:
        """`|W| x`, for `x ≥ 0`."""

    @abstractmethod
    def transposed(self, a: Tensor) -> Tensor:
        """`Wᵀa`."""

    def terms(self, size: Tensor) -> Tensor | int:
        """At most how many nonzero products meet in one output, for inputs of this size."""
        return 1


@dataclass(frozen=True, eq=False)
class MatrixMap(LinearMap):
    """A matrix that is written out."""

    values: Tensor

    @cached_property
    def _sizes(self) -> Tensor:
        return self.values.abs()

    @cached_property
    def _longest_row(self) -> int:
        return int(self.values.count_nonzero(1).max())

    def apply(self, x: Tensor) -> Tensor:
        return x @ self.values.T

    def absolute(self, x: Tensor) -> Tensor:
        return x @ (self.values.abs() if self.values.requires_grad else self._sizes).T

    def transposed(self, a: Tensor) -> Tensor:
        return a @ self.values

    def terms(self, size: Tensor) -> Tensor:
        return size.count_nonzero(1)[:, None].clamp(max=self._longest_row)


@dataclass(frozen=True, eq=False)
class GatherMap(LinearMap):
    """Each output is one input, scaled."""

    inputs: int
    index: Tensor | None = None
    """The input of each output, or None if that is the one with the same index."""
    scale: Tensor | None = None
    """Each output's factor, or None for 1."""

    def apply(self, x: Tensor) -> Tensor:
        x = x if self.index is None else x[:, self.index]
        return x if self.scale is None else x * self.scale

    def absolute(self, x: Tensor) -> Tensor:
        return self.apply(x).abs()

    def transposed(self, a: Tensor) -> Tensor:
        a = a if self.scale is None else a * self.scale
        return a if self.index is None else a.new_zeros(len(a), self.inputs).index_add(1, self.index, a)


@dataclass(frozen=True, eq=False)
class OperatorMap(LinearMap):
    """The linear part of a function, such as a convolution, whose matrix is too large to write out."""

    inputs: int
    function: Function
    unsigned: Function
    """The same function with the absolute values of its weights, so that the entries of each row share a sign."""
    longest_row: int

    def apply(self, x: Tensor) -> Tensor:
        return _linear_part(self.function, x)

    def absolute(self, x: Tensor) -> Tensor:
        return _linear_part(self.unsigned, x).abs()

    def transposed(self, a: Tensor) -> Tensor:
        return vjp(self.function, self.inputs, a)

    def terms(self, size: Tensor) -> int:
        return self.longest_row


def vjp(function: Function, inputs: int, a: Tensor) -> Tensor:
    """`Wᵀa` for an affine function."""
    needs_graph = torch.is_grad_enabled()
    with torch.enable_grad():
        x = a.new_zeros(len(a), inputs, requires_grad=True)
        if not (y := function(x)).requires_grad:
            return x.detach()
        return torch.autograd.grad(y, x, a, create_graph=needs_graph, materialize_grads=True)[0]


def jvp(function: Function, outputs: int, x: Tensor) -> Tensor:
    """`W x` for an affine function, with none of the rounding that taking off its constant would leave."""
    return vjp(lambda a: vjp(function, x.shape[1], a), outputs, x)


def _linear_part(function: Function, x: Tensor) -> Tensor:
    values = function(torch.cat([x, torch.zeros_like(x[:1])]))
    return values[:-1] - values[-1:]
