"""Temporarily route the calls of some modules' methods through a handler.

Methods are patched on the instance. Forward hooks would miss `self.forward(x)`. They would also turn off the fast paths
of transformer layers, and so change what validation computes.
"""

import copy
import functools
import inspect
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch import nn

from ....models.copying import uncompiled

Handler = Callable[[nn.Module, Callable[..., Any], tuple[Any, ...], dict[str, Any]], Any]

_ABSENT = object()


class _PatchedMethod:
    """Stands in for one method of one module."""

    def __init__(self, module: nn.Module, name: str, handler: Handler) -> None:
        method = getattr(module, name)
        functools.update_wrapper(self, inspect.unwrap(method, stop=inspect.ismethod), updated=())
        self.module, self.name, self.method = module, name, method
        self.handler: Handler | None = handler
        self.replaced = vars(module).get(name, _ABSENT)

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        if self.handler is None:
            return self.method(*args, **kwargs)
        return self.handler(self.module, self.method, args, kwargs)

    def __deepcopy__(self, memo: dict[int, Any]) -> Any:
        """A copy of the module gets the unpatched method, so that it runs its own weights."""
        return copy.deepcopy(self.method, memo)

    def remove(self) -> None:
        """Patches can be removed in any order. One that lies under another is disabled until that one is removed."""
        self.handler = None
        attributes = vars(self.module)
        while isinstance(top := attributes.get(self.name), _PatchedMethod) and top.handler is None:
            if top.replaced is _ABSENT:
                del attributes[self.name]
            else:
                attributes[self.name] = top.replaced


@contextmanager
def patched_methods(
    modules: Iterable[nn.Module], handler: Handler, methods: Iterable[str] = ("forward", "_call_impl")
) -> Iterator[None]:
    with ExitStack() as undo:
        for module in modules:
            for name in methods:
                vars(module)[name] = patch = _PatchedMethod(module, name, handler)
                undo.callback(patch.remove)
        yield


def patchable(model: nn.Module) -> list[nn.Module]:
    """The model, and each submodule that has weights and is not inside a compiled one."""
    modules = list(model.modules())
    compiled = {each for module in modules if uncompiled(module) is not module for each in uncompiled(module).modules()}
    return [
        module
        for module in modules
        if module not in compiled
        and not isinstance(module, torch.jit.ScriptModule)
        and (module is model or next(module.parameters(), None) is not None)
    ]


def compiles_whole_methods(pl_module: nn.Module) -> bool:
    """Whether a compiled method could call a patched one. In a module wrapped by `torch.compile` it cannot."""
    return any(
        hasattr(inspect.getattr_static(module, name, None), "_torchdynamo_orig_callable")
        for module in pl_module.modules()
        if uncompiled(module) is module
        for name in ("forward", "validation_step", "_compiled_call_impl")
    )
