"""Copy a user's model, and set PyTorch's modes for exact evaluation. The original is never run or changed."""

import copy
import sys
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from itertools import chain
from typing import Any

import torch
from torch import nn
from torch.utils import _pytree as pytree

from ..errors import RepairError
from ..spec.batches import tensors
from .closures import rebind_functions
from .devices import cpu_by_default
from .precision import full_precision
from .weight_sharing import note_original, own_weights, sharing_memo

_PROFILER_HOOK = object()
_WITHOUT_FLOAT64 = {"mps"}


@contextmanager
def exact_eval_mode() -> Iterator[None]:
    """Turn off gradients, inference mode, autocast, TF32 and compilation, and make our own tensors on the CPU."""
    with ExitStack() as stack:
        stack.enter_context(torch.inference_mode(False))
        stack.enter_context(torch.no_grad())
        stack.enter_context(full_precision())
        stack.enter_context(cpu_by_default())
        for device in ("cpu", "cuda"):
            if torch.is_autocast_enabled(device):
                stack.enter_context(torch.autocast(device, enabled=False))
        if "torch._dynamo" in sys.modules and not torch.compiler.is_compiling():
            stack.enter_context(torch.compiler.set_stance("force_eager"))
        yield


@contextmanager
def isolated_eval_mode() -> Iterator[None]:
    """`exact_eval_mode`, with the random state put back afterwards: even starting a loader draws from it."""
    with exact_eval_mode(), torch.random.fork_rng(devices=[]):
        yield


def uncompiled(model: nn.Module) -> nn.Module:
    """The module inside `torch.compile`'s wrapper."""
    if not isinstance(model, nn.Module):
        raise RepairError(f"The model is a {type(model).__name__}. Pass a torch.nn.Module.")
    return dict(model.named_children()).get("_orig_mod", model)


def private_copy(model: nn.Module, dtype: torch.dtype | None = None) -> nn.Module:
    """A copy in eval mode that shares no tensor with `model`. It is uncompiled, and has no inference-mode tensors."""
    duplicate = _copy(uncompiled(model), shares_weights=False)
    with exact_eval_mode():
        return duplicate if dtype is None else duplicate.to(dtype)


def working_copy(model: nn.Module) -> nn.Module:
    """Like `private_copy`, but its large weights share storage with `model`, and so change if that is trained.

    Run it through `call`, and never keep it or hand it out. `own_weights` makes a weight safe to change in place.
    Apple's MPS has no float64, so the working copy of a model there is on the CPU.
    """
    model = uncompiled(model)
    duplicate = _copy(model, shares_weights=True)
    if any(tensor.device.type in _WITHOUT_FLOAT64 for tensor in chain(model.parameters(), model.buffers())):
        with exact_eval_mode():
            return own_weights(duplicate.cpu())
    return duplicate


def _copy(model: nn.Module, *, shares_weights: bool) -> nn.Module:
    with exact_eval_mode(), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            duplicate, memo = _deep_copy(model, sharing_memo(model) if shares_weights else {})
        except (TypeError, RuntimeError, copy.Error) as error:
            if isinstance(error, torch.OutOfMemoryError):
                raise
            raise RepairError(
                f"{type(model).__name__} cannot be copied ({error}), and the original is never changed. "
                "Leave that attribute out in the module's __getstate__."
            ) from error
        own = {id(weight) for weight in model.parameters()}
        if shared := [name for name, weight in duplicate.named_parameters() if id(weight) in own]:
            raise RepairError(
                f"A copy of {type(model).__name__} shares '{shared[0]}' with the original, which is never changed. "
                "Let the module's __deepcopy__ copy its parameters."
            )
        _drop_compilation(duplicate)
        for module in duplicate.modules():
            _drop_profiler_hooks(module)
        rebind_functions(memo)
        note_original(duplicate, model)
        return duplicate.eval()


def plain_name(name: str) -> str:
    """A parameter's name without the prefix that `torch.compile` adds to it."""
    return name.replace("_orig_mod.", "")


def _drop_compilation(module: nn.Module) -> None:
    # Compiled methods that Lightning stores on an instance stay bound to the original module.
    for name in [name for name, value in vars(module).items() if hasattr(value, "_torchdynamo_orig_callable")]:
        if hasattr(type(module), name):
            delattr(module, name)
    if vars(module).get("_compiler_ctx") is not None:
        vars(module)["_compiler_ctx"] = None
    for name, child in list(module.named_children()):
        if uncompiled(child) is not child:
            setattr(module, name, uncompiled(child))
        _drop_compilation(uncompiled(child))


def _deep_copy(model: nn.Module, shared_storage: dict[int, Any]) -> tuple[nn.Module, dict[int, Any]]:
    """The copy, and the memo that made it. Open files, locks and the like are shared with the original."""
    with suppress(TypeError):
        return copy.deepcopy(model, memo := _substitutes(model) | shared_storage), memo
    own = {id(each): each for each in chain(model.modules(), model.parameters(), model.buffers())}
    memo, builtin = _substitutes(model) | shared_storage, vars(nn.Module()).keys()
    for module in model.modules():
        for value in (value for name, value in vars(module).items() if name not in builtin):
            if not own.keys() & map(id, pytree.tree_leaves(value)) and not _can_copy(value, own | memo):
                memo[id(value)] = value
    return copy.deepcopy(model, memo), memo


def _can_copy(value: Any, memo: dict[int, Any]) -> bool:
    try:
        copy.deepcopy(value, memo)
    except torch.OutOfMemoryError:
        raise
    except (TypeError, RuntimeError):
        return False
    return True


def _drop_profiler_hooks(module: nn.Module) -> None:
    for hooks in (module._forward_pre_hooks, module._forward_hooks):
        for key in [key for key, hook in hooks.items() if hook is _PROFILER_HOOK]:
            del hooks[key]


def _substitutes(model: nn.Module) -> dict[int, Any]:
    """A `deepcopy` memo for what it would refuse: results kept from a pass with gradients, and a profiler's hooks."""
    memo: dict[int, Any] = {}
    for module in model.modules():
        for hook in (*module._forward_pre_hooks.values(), *module._forward_hooks.values()):
            if getattr(getattr(hook, "func", None), "__qualname__", "").startswith("RegisterRecordFunction."):
                memo[id(hook)] = _PROFILER_HOOK
        for tensor in tensors(list(vars(module).values())):
            if not tensor.is_leaf:
                memo[id(tensor)] = tensor.detach().clone()
    return memo
