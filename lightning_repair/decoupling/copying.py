"""Private copies of a model, and the mode to work on them in. The user's own module is never run or touched."""

import copy
import sys
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from ..errors import RepairError
from ..spec.batches import tensors


@contextmanager
def ordinary_mode() -> Iterator[None]:
    """Leave inference mode, autocast and compilation, with gradients off."""
    with ExitStack() as stack:
        stack.enter_context(torch.inference_mode(False))
        stack.enter_context(torch.no_grad())
        for device in ("cpu", "cuda"):
            if torch.is_autocast_enabled(device):
                stack.enter_context(torch.autocast(device, enabled=False))
        if "torch._dynamo" in sys.modules and not torch.compiler.is_compiling():
            stack.enter_context(torch.compiler.set_stance("force_eager"))
        yield


def uncompiled(model: nn.Module) -> nn.Module:
    """The module inside `torch.compile`'s wrapper."""
    if not isinstance(model, nn.Module):
        raise RepairError(f"The model is a {type(model).__name__}. Pass a torch.nn.Module.")
    inner = model._modules.get("_orig_mod")
    return model if inner is None else inner


def private_copy(model: nn.Module, dtype: torch.dtype | None = None) -> nn.Module:
    """A copy in eval mode that shares no tensor with `model`: uncompiled, and of ordinary (not inference) tensors."""
    model = uncompiled(model)
    with ordinary_mode(), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            duplicate = copy.deepcopy(model, _stand_ins(model))
        except (TypeError, RuntimeError, copy.Error) as error:
            if isinstance(error, torch.OutOfMemoryError):
                raise
            raise RepairError(
                f"{type(model).__name__} cannot be copied ({error}), and the original is never changed. "
                "Leave that attribute out in the module's __getstate__."
            ) from error
        _drop_compilation(duplicate)
        return (duplicate if dtype is None else duplicate.to(dtype)).eval()


def plain_name(name: str) -> str:
    """A parameter's name without the step that `torch.compile` adds to it."""
    return name.replace("_orig_mod.", "")


def _drop_compilation(module: nn.Module) -> None:
    # Compiled methods that Lightning stores on an instance stay bound to the original module.
    for name in [name for name, value in vars(module).items() if hasattr(value, "_torchdynamo_orig_callable")]:
        if hasattr(type(module), name):
            delattr(module, name)
    if vars(module).get("_compiler_ctx") is not None:
        vars(module)["_compiler_ctx"] = None
    for name, child in module._modules.items():
        if child is not None:
            module._modules[name] = child = uncompiled(child)
            _drop_compilation(child)


def _stand_ins(model: nn.Module) -> dict[int, Any]:
    """A `deepcopy` memo for what it would refuse: results that a module kept from a pass with gradients."""
    memo: dict[int, Any] = {}
    for module in model.modules():
        for tensor in tensors(list(vars(module).values())):
            if isinstance(tensor, Tensor) and not tensor.is_leaf:
                memo[id(tensor)] = tensor.detach().clone()
    return memo
