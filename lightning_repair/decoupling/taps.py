"""Catch each linear or convolution call on the repaired weights, to keep its input and mark its output."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional
from torch.overrides import TorchFunctionMode

from .layers import Matrix

_ARGUMENTS = ("input", "weight", "bias", "stride", "padding", "dilation", "groups")
_CONVOLUTIONS = (torch.conv1d, torch.conv2d, torch.conv3d)


@dataclass(frozen=True)
class Tap:
    """One call. `mark` is a zero added to its output, so the gradient in `mark` is the gradient in that output."""

    matrix: Matrix
    function: Callable[..., Tensor]
    options: dict[str, Any]
    input: Tensor
    mark: Tensor

    def change(self, deltas: Mapping[str, Tensor]) -> Tensor:
        """How the call's output moves when its parameters do."""
        bias = None if self.matrix.bias is None else deltas[self.matrix.bias].to(self.input)
        return self.function(self.input, deltas[self.matrix.weight].to(self.input), bias, **self.options)

    def channels_last(self, gradient: Tensor) -> Tensor:
        """A stack of gradients in `mark`, with the output units on the last axis."""
        return gradient if self.function is functional.linear else gradient.movedim(2, -1)

    def patches(self, count: int, axis: int, index: Tensor) -> Tensor:
        """`(len(index), positions, in)`: what the weights multiply, for some of the `count` samples along `axis`."""
        inputs = self.input.movedim(axis, 0)
        if self.function is functional.linear:
            found = inputs.reshape(count, -1, inputs.shape[-1])[index]
        else:
            windows = self._windows(inputs.unflatten(0, (count, -1))[index].flatten(0, 1))
            found = windows.reshape(len(index), -1, torch.Size(self.matrix.weight_shape[1:]).numel())
        return found if self.matrix.bias is None else functional.pad(found, (0, 1), value=1.0)

    def _windows(self, images: Tensor) -> Tensor:
        """`(images, *positions, channels, *kernel)`."""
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


def _each(value: int | Sequence[int], count: int) -> list[int]:
    values = [value] if isinstance(value, int) else list(value)
    return values * count if len(values) == 1 else values


class Tapping(TorchFunctionMode):
    """Tapped calls use detached parameters, so a gradient reaches `leaves` only through uses of other kinds."""

    def __init__(self, matrices: Sequence[Matrix], leaves: Mapping[str, Tensor]) -> None:
        super().__init__()
        self._matrices = {id(leaves[matrix.weight]): matrix for matrix in matrices}
        self._leaves = leaves
        self.taps: list[Tap] = []

    def __torch_function__(self, func: Any, types: Any, args: Sequence[Any] = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if func is not functional.linear and func not in _CONVOLUTIONS:
            return func(*args, **kwargs)
        options = dict(zip(_ARGUMENTS, args, strict=False)) | kwargs
        inputs, weight, bias = (options.pop(name, None) for name in _ARGUMENTS[:3])
        matrix = self._matrices.get(id(weight))
        if (
            matrix is None
            or (matrix.bias is not None and bias is not self._leaves[matrix.bias])
            or options.get("groups", 1) != 1
            or min(inputs.ndim, weight.ndim) < (2 if func is functional.linear else 3 + _CONVOLUTIONS.index(func))
        ):
            return func(*args, **kwargs)
        output = func(inputs, weight.detach(), bias if matrix.bias is None else bias.detach(), **options)
        mark = output.new_zeros(()).expand(output.shape).requires_grad_()
        self.taps.append(Tap(matrix, func, options, inputs.detach().clone(), mark))
        return output + mark
