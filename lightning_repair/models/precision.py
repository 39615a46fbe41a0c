"""Make float32 mean float32: turn off TF32 and bfloat16 products, and leave PyTorch's switches as they were.

PyTorch has two sets of switches. The older are `cudnn.allow_tf32` and `set_float32_matmul_precision`. From torch 2.9
there is also an `fp32_precision` for each kind of kernel, which inherits the general one until it is set. Its getter
does not tell the two apart, so a switch is only ever written where it has the wrong value.
"""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import torch

_lock = threading.Lock()
_users = 0
_restore = ExitStack()


@contextmanager
def full_precision() -> Iterator[None]:
    """The switches are global to the process, so the last thread to leave puts them back."""
    global _users
    with _lock:
        if not _users:
            _switch_off()
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if not _users:
                _restore.close()


def _switch_off() -> None:
    switches = _kernel_switches()
    _restore.callback(_set, switches, [switch.fp32_precision for switch in switches])
    # Each of the older getters raises if the user has set the two sets of switches apart.
    with suppress(RuntimeError):
        if (precision := torch.get_float32_matmul_precision()) != "highest":
            _restore.callback(torch.set_float32_matmul_precision, precision)
            torch.set_float32_matmul_precision("highest")
    with suppress(RuntimeError):
        if torch.backends.cudnn.allow_tf32:
            _restore.enter_context(_cudnn_tf32_off(has_kernel_switches=bool(switches)))
    _set(switches, ["ieee"] * len(switches))


def _kernel_switches() -> list[Any]:
    """Each object that has an `fp32_precision`, after those that it inherits from."""
    backends = torch.backends
    groups = [backends.cudnn, backends.mkldnn]
    kernels = [getattr(group, kind, None) for group in groups for kind in ("matmul", "conv", "rnn")]
    return [each for each in (backends, *groups, backends.cuda.matmul, *kernels) if hasattr(each, "fp32_precision")]


def _set(switches: list[Any], values: list[str]) -> None:
    for switch, value in zip(switches, values, strict=True):
        if switch.fp32_precision != value:
            switch.fp32_precision = value


@contextmanager
def _cudnn_tf32_off(*, has_kernel_switches: bool) -> Iterator[None]:
    """Make the older cuDNN switch read False.

    Writing it would stop the newer ones from inheriting, for good. But its getter raises while they disagree with it,
    and `cudnn.flags`, which models and `torch.export` use, calls that getter. So the getter is replaced instead.
    """
    getter = torch._C._get_cudnn_allow_tf32
    if has_kernel_switches:
        torch._C._get_cudnn_allow_tf32 = lambda: False
    else:
        torch._C._set_cudnn_allow_tf32(False)
    try:
        yield
    finally:
        torch._C._get_cudnn_allow_tf32 = getter
        with suppress(RuntimeError):  # The getter raises if nothing has written the switch.
            if not getter():
                torch._C._set_cudnn_allow_tf32(True)
