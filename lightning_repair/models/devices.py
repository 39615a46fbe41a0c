"""Keep this package's own tensors on the CPU when the user has set another default device.

Indices, constraints and the solvers' data are made with no device, and are meant for the CPU. The user's models and
data loaders, which this package calls, may rely on `torch.set_default_device`, so their tensors are left alone.
"""

import inspect
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._device import _device_constructors

_PACKAGE = __name__.partition(".")[0] + "."


@contextmanager
def cpu_by_default() -> Iterator[None]:
    """Inside, a factory function that this package calls with no device makes a CPU tensor. It is also a decorator."""
    with nullcontext() if torch.empty(0).device.type == "cpu" else _CpuFactories():
        yield


class _CpuFactories(TorchFunctionMode):
    def __torch_function__(self, func: Any, types: Any, args: Sequence[Any] = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if func in _device_constructors() and kwargs.get("device") is None and _is_called_by_this_package():
            # `torch.as_tensor` leaves a tensor on its own device.
            is_tensor = args and isinstance(args[0], Tensor) and args[0].ndim
            kwargs = {**kwargs, "device": args[0].device if is_tensor else "cpu"}
        return func(*args, **kwargs)


def _is_called_by_this_package() -> bool:
    """Whether the torch function now running was called from this package. Modes that pass it on are skipped."""
    frame = inspect.currentframe()
    while frame is not None and frame.f_code.co_name in ("_is_called_by_this_package", "__torch_function__"):
        frame = frame.f_back
    return frame is not None and frame.f_globals.get("__name__", "").startswith(_PACKAGE)
