"""Weights that a file stores in half precision, and the ways in which such a file is deployed."""

from collections.abc import Iterator, Mapping
from itertools import chain

import torch
from torch import Tensor, nn

from ...models.copying import private_copy

HALF_DTYPES = (torch.float16, torch.bfloat16)


def dtype_name(dtype: torch.dtype) -> str:
    return str(dtype).removeprefix("torch.")


def named_tensors(module: nn.Module) -> Iterator[tuple[str, Tensor]]:
    return chain(module.named_parameters(remove_duplicate=False), module.named_buffers(remove_duplicate=False))


def half_precision(module: nn.Module, stored: Mapping[str, torch.dtype]) -> torch.dtype | None:
    """The half precision in which a file stores some of the parameters that the module holds in a wider one."""
    wide = (name for name, weight in module.named_parameters() if weight.dtype not in HALF_DTYPES)
    return next((stored[name] for name in wide if stored.get(name) in HALF_DTYPES), None)


class Rounded:
    """A function for `deploy=`. It copies a module, and rounds each tensor to the `stored` dtype.

    With `cast`, the tensors stay in that dtype, so that the copy computes in it too.
    """

    def __init__(self, stored: Mapping[str, torch.dtype], half: torch.dtype, *, cast: bool = False) -> None:
        self._stored, self._cast = stored, cast
        self.__name__ = dtype_name(half) if cast else f"float32_with_{dtype_name(half)}_weights"

    def __call__(self, module: nn.Module) -> nn.Module:
        rounded = private_copy(module)
        for name, tensor in named_tensors(rounded):
            if (dtype := self._stored.get(name)) in HALF_DTYPES:
                tensor.data = tensor.data.to(dtype).to(dtype if self._cast else tensor.dtype)
        return rounded
