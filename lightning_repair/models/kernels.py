"""The process-wide switches that choose torch's kernels."""

import threading
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from typing import Any

import torch
from torch import nn
from torch.autograd import forward_ad
from torch.nn.attention import SDPBackend, sdpa_kernel

# Forward-mode levels and the kernel switches below are global to the process.
LOCK = threading.RLock()


class _FullPrecision:
    """Counts its users, so that the last thread to leave is the one that puts the switches back."""

    def __init__(self) -> None:
        self._lock, self._users, self._restore = threading.Lock(), 0, ExitStack()

    @contextmanager
    def __call__(self) -> Iterator[None]:
        """Make float32 mean float32: no TF32, which cuDNN's convolutions use by default, and no bfloat16 products."""
        with self._lock:
            if not self._users:
                self._switch_off()
            self._users += 1
        try:
            yield
        finally:
            with self._lock:
                self._users -= 1
                if not self._users:
                    self._restore.close()

    def _switch_off(self) -> None:
        # torch 2.9 added a switch for each kind of kernel. The older two overwrite those, and cannot be read once
        # the user has set them apart.
        kinds = [(torch.backends.cuda, "matmul")]
        kinds += [(b, k) for b in (torch.backends.cudnn, torch.backends.mkldnn) for k in ("matmul", "conv", "rnn")]
        switches: list[Any] = [
            s for backend, kind in kinds if hasattr(s := getattr(backend, kind, None), "fp32_precision")
        ]
        for switch in switches:
            self._restore.callback(setattr, switch, "fp32_precision", switch.fp32_precision)
        with suppress(RuntimeError):
            self._restore.callback(torch.set_float32_matmul_precision, torch.get_float32_matmul_precision())
            torch.set_float32_matmul_precision("highest")
        with suppress(RuntimeError):
            self._restore.callback(torch._C._set_cudnn_allow_tf32, torch.backends.cudnn.allow_tf32)
            torch._C._set_cudnn_allow_tf32(False)
        for switch in switches:
            switch.fp32_precision = "ieee"


full_precision = _FullPrecision()


@contextmanager
def differentiable_kernels(*, recurrent: bool = False) -> Iterator[None]:
    """Avoid the fused attention and recurrent kernels, which have no forward-mode or second derivative."""
    with LOCK, sdpa_kernel(SDPBackend.MATH):
        backends = torch.backends
        saved = backends.mha.get_fastpath_enabled(), backends.mkldnn.enabled, backends.cudnn.enabled
        backends.mha.set_fastpath_enabled(False)
        if recurrent:
            torch._C._set_mkldnn_enabled(False)
            torch._C._set_cudnn_enabled(False)
        try:
            yield
        finally:
            backends.mha.set_fastpath_enabled(saved[0])
            torch._C._set_mkldnn_enabled(bool(saved[1]))
            torch._C._set_cudnn_enabled(bool(saved[2]))


@contextmanager
def forward_mode() -> Iterator[None]:
    """A level of forward-mode differentiation, of which the process has only one."""
    with LOCK, forward_ad.dual_level():
        _load_forward_formulas()
        yield


@cache
def _load_forward_formulas() -> None:
    """The first dual tensor makes torch script some formulas, and warn about its own use of TorchScript."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        forward_ad.make_dual(torch.zeros(1), torch.zeros(1))


def is_recurrent(model: nn.Module) -> bool:
    return any(isinstance(module, nn.RNNBase | nn.RNNCellBase) for module in model.modules())
