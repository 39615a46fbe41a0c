"""Record the calls that a validation step makes to a model and its parts, and answer repeats from the record.

Methods are wrapped on the instance for the length of one batch. Forward hooks would miss `self.forward(x)`, and
would turn off the fast paths of transformer layers, and so change what validation computes.
"""

import copy
import functools
import inspect
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_map_only

from ...models.copying import uncompiled
from ...spec.batches import map_tensors

_METHODS = ("forward", "_call_impl")
_ABSENT = object()
_MOST_CALLS = 64  # each keeps a copy of its arguments and result

Handler = Callable[[nn.Module, Callable[..., Any], tuple[Any, ...], dict[str, Any]], Any]


@dataclass(frozen=True, eq=False)
class Call:
    """An outermost call. Arguments are copied before it and the result after, so in-place changes do not reach them."""

    module: nn.Module
    args: tuple[Any, ...]
    kwargs: dict[str, Any]
    result: Any


class Recording:
    """The calls of one validation step. Callbacks that watch the same model share one."""

    def __init__(self, modules: Iterable[nn.Module], *, eager: bool) -> None:
        self.calls: list[Call] = []
        self.on_first_call: list[Callable[[], None]] = []
        self._inside = False
        self._undo = ExitStack()
        if eager:
            # Otherwise the wrappers would be traced into the user's graphs, or skipped by those already made.
            self._undo.enter_context(torch.compiler.set_stance("force_eager"))
        self._undo.enter_context(tapped(modules, self._record))

    @staticmethod
    def running_on(model: nn.Module) -> "Recording | None":
        tap = vars(model).get("forward")
        found = getattr(tap.handler, "__self__", None) if isinstance(tap, _Tap) else None
        return found if isinstance(found, Recording) else None

    @property
    def is_full(self) -> bool:
        return len(self.calls) >= _MOST_CALLS

    def stop(self) -> None:
        self._undo.close()

    def _record(self, module: nn.Module, method: Callable[..., Any], args: Any, kwargs: Any) -> Any:
        if self._inside or self.is_full:
            return method(*args, **kwargs)
        while self.on_first_call:
            self.on_first_call.pop()()
        own_args, own_kwargs = map_tensors(_snapshot, (args, kwargs))
        self._inside = True
        try:
            result = method(*args, **kwargs)
        finally:
            self._inside = False
        self.calls.append(Call(module, own_args, own_kwargs, copied(result)))
        return result


def copied(result: Any) -> Any:
    return tree_map_only(Tensor, _snapshot, result)


def _snapshot(tensor: Tensor) -> Tensor:
    return tensor.detach().clone()


class _Tap:
    """Stands in for one method of one module."""

    def __init__(self, module: nn.Module, name: str, handler: Handler) -> None:
        method = getattr(module, name)
        functools.update_wrapper(self, method, updated=())
        self.module, self.name, self.method = module, name, method
        self.handler: Handler | None = handler
        self.replaced = vars(module).get(name, _ABSENT)

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        # DDP reaches `validation_step` by swapping it in for `forward` and calling the module: not a forward pass.
        if self.handler is None or not isinstance(vars(self.module).get("forward"), _Tap):
            return self.method(*args, **kwargs)
        return self.handler(self.module, self.method, args, kwargs)

    def __deepcopy__(self, memo: dict[int, Any]) -> Any:
        """A step that copies its module gets an ordinary one, which runs its own weights."""
        return copy.deepcopy(self.method, memo)

    def remove(self) -> None:
        """Taps may be removed in any order: one that lies under another only goes quiet until that one goes."""
        self.handler = None
        attributes = vars(self.module)
        while isinstance(top := attributes.get(self.name), _Tap) and top.handler is None:
            if top.replaced is _ABSENT:
                del attributes[self.name]
            else:
                attributes[self.name] = top.replaced


@contextmanager
def tapped(modules: Iterable[nn.Module], handler: Handler) -> Iterator[None]:
    """Send the calls to these modules through `handler`."""
    with ExitStack() as undo:
        for module in modules:
            for name in _METHODS:
                vars(module)[name] = tap = _Tap(module, name, handler)
                undo.callback(tap.remove)
        yield


def tappable(model: nn.Module) -> list[nn.Module]:
    """The model, and each part of it that has weights and is not inside a compiled one."""
    modules = list(model.modules())
    compiled = {part for module in modules if uncompiled(module) is not module for part in uncompiled(module).modules()}
    return [
        module
        for module in modules
        if module not in compiled
        and not isinstance(module, torch.jit.ScriptModule)
        and (module is model or next(module.parameters(), None) is not None)
    ]


def compiles_whole_methods(owner: nn.Module) -> bool:
    """Whether a compiled region can start above a tap. A part wrapped by `torch.compile` starts one below."""
    return any(
        hasattr(inspect.getattr_static(module, name, None), "_torchdynamo_orig_callable")
        for module in owner.modules()
        if uncompiled(module) is module
        for name in ("forward", "validation_step", "_compiled_call_impl")
    )


def same(first: Any, second: Any) -> bool:
    """Whether two structures of tensors hold the same values."""
    if isinstance(first, Tensor) and isinstance(second, Tensor):
        if (first.shape, first.dtype, first.device) != (second.shape, second.dtype, second.device):
            return False
        return torch.equal(first, second) or bool(((first == second) | (first.isnan() & second.isnan())).all())
    if isinstance(first, Mapping) and isinstance(second, Mapping):
        return first.keys() == second.keys() and all(same(first[key], second[key]) for key in first)
    if isinstance(first, tuple | list) and isinstance(second, tuple | list):
        return len(first) == len(second) and all(map(same, first, second))
    return first is second or (
        isinstance(first, bool | int | float | str) and type(first) is type(second) and first == second
    )
