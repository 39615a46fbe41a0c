"""Run a float64 copy of a model whose `forward` casts to a narrower type, or makes tensors of one."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_map

_CASTS = {Tensor.float, Tensor.half, Tensor.bfloat16}


class Float64Mode(TorchFunctionMode):
    def __torch_function__(self, func: Any, types: Any, args: Sequence[Any] = (), kwargs: Any = None) -> Any:
        args, kwargs = tree_map(_widened, (args, kwargs or {}))
        result = (Tensor.double if func in _CASTS else func)(*args, **kwargs)
        return _widened(result) if isinstance(result, Tensor) else result


def _widened(value: Any) -> Any:
    if isinstance(value, torch.dtype) and value.is_floating_point:
        return torch.float64
    return value.double() if isinstance(value, Tensor) and value.is_floating_point() else value
