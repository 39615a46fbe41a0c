"""Linear maps between flat values, each with what a bound needs: its transpose, and its entries' sizes."""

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
    """None if each output has the input at its own place."""
    scale: Tensor | None = None
    """None for 1."""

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
    """The same with the sizes of its weights, so that the entries of each row share a sign."""
    longest_row: int

    def apply(self, x: Tensor) -> Tensor:
        return _less_its_constant(self.function, x)

    def absolute(self, x: Tensor) -> Tensor:
        return _less_its_constant(self.unsigned, x).abs()

    def transposed(self, a: Tensor) -> Tensor:
        return pulled_back(self.function, self.inputs, a)

    def terms(self, size: Tensor) -> int:
        return self.longest_row


def pulled_back(function: Function, inputs: int, a: Tensor) -> Tensor:
    """`Wᵀa` for an affine function."""
    is_followed = torch.is_grad_enabled()
    with torch.enable_grad():
        x = a.new_zeros(len(a), inputs, requires_grad=True)
        if not (y := function(x)).requires_grad:
            return x.detach()
        return torch.autograd.grad(y, x, a, create_graph=is_followed, materialize_grads=True)[0]


def pushed_forward(function: Function, outputs: int, x: Tensor) -> Tensor:
    """`W x` for an affine function, with none of the rounding that taking off its constant would leave."""
    return pulled_back(lambda a: pulled_back(function, x.shape[1], a), outputs, x)


def _less_its_constant(function: Function, x: Tensor) -> Tensor:
    values = function(torch.cat([x, torch.zeros_like(x[:1])]))
    return values[:-1] - values[-1:]
