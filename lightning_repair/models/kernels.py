"""Choose kernels that support forward-mode differentiation. PyTorch's switches for this are global to the process."""

import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

import torch
from torch import nn
from torch.autograd import forward_ad
from torch.nn.attention import SDPBackend, sdpa_kernel

LOCK = threading.RLock()  # Forward-mode levels are global to the process too.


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
