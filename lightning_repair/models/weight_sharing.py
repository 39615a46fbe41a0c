"""Copy-on-write sharing of large weights between a model and its working copy, which saves memory."""

import weakref
from collections.abc import Iterable, Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import cache
from itertools import chain
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only
from torch.utils.weak import WeakIdKeyDictionary

from ..errors import RepairError

_LEAST_BYTES = 64 << 10  # Below this size, tracking a weight costs more than copying it.

_SHARED_STORAGE = WeakIdKeyDictionary()  # Maps each sharing parameter to the original's storage.
# Maps each copy to the names of its original's tensors, with weak references to them.
_ORIGINALS = WeakIdKeyDictionary()


def sharing_memo(model: nn.Module) -> dict[int, Any]:
    """A `deepcopy` memo in which each large, dense parameter maps to a new parameter on the same storage."""
    memo = {}
    for weight in model.parameters():
        is_dense = type(weight) is nn.Parameter and weight.layout == torch.strided and not weight.is_inference()
        if is_dense and _LEAST_BYTES <= weight.nbytes == weight.untyped_storage().nbytes():
            alias = memo[id(weight)] = nn.Parameter(weight.data, weight.requires_grad)
            _SHARED_STORAGE[alias] = weight.untyped_storage()
    return memo


def own_weights(model: nn.Module, names: Iterable[str] | None = None) -> nn.Module:
    """Give a working copy its own storage for these parameters, or for all, so that they may be changed in place."""
    with torch.inference_mode(False):
        for weight in model.parameters() if names is None else map(model.get_parameter, names):
            if (storage := _SHARED_STORAGE.pop(weight, None)) is not None and storage_key(weight) == storage._cdata:
                weight.data = weight.data.clone()
    return model


def note_original(duplicate: nn.Module, model: nn.Module) -> None:
    """Remember what `duplicate` was copied from, for `guarded`."""
    own = [(name, weakref.ref(tensor)) for name, tensor in chain(model.named_parameters(), model.named_buffers())]
    _ORIGINALS[duplicate] = own + _originals(model)


def guarded(model: nn.Module, *, probing: bool = False) -> AbstractContextManager[Any]:
    """A context to run a copy in, which copies a shared weight before anything writes to it.

    While `probing`, an operator on a tensor of the original itself is refused before it runs.
    """
    shared: dict[int, Tensor] = (
        {_SHARED_STORAGE[w]._cdata: w for w in model.parameters() if w in _SHARED_STORAGE} if _SHARED_STORAGE else {}
    )
    originals = [(name, t) for name, ref in _originals(model) if (t := ref()) is not None] if probing else []
    return _CopyOnWrite(shared, originals) if shared or originals else nullcontext()


def _originals(model: nn.Module) -> list[tuple[str, "weakref.ref[Tensor]"]]:
    return [pair for module in model.modules() for pair in _ORIGINALS.get(module, ())]


def storage_key(tensor: Tensor) -> int:
    """A key for the tensor's storage, which its views and in-place results share."""
    return tensor.untyped_storage()._cdata if torch._C._has_storage(tensor) else id(tensor)


@cache
def _written(operator: Any) -> list[tuple[int, str]]:
    """The position and name of each argument that an operator may write to."""
    arguments = enumerate(operator._schema.arguments)
    return [(position, a.name) for position, a in arguments if a.alias_info is not None and a.alias_info.is_write]


class EagerDispatchMode(TorchDispatchMode):
    """A dispatch mode that does not import the compiler, which would take a second."""

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False


class _CopyOnWrite(EagerDispatchMode):
    def __init__(self, shared: dict[int, Tensor], originals: list[tuple[str, Tensor]]) -> None:
        super().__init__()
        self._shared = shared
        self._moved = {key for key, weight in shared.items() if storage_key(weight) != key}
        self._names = {id(t): name for name, t in originals}
        self._names |= {storage_key(t): name for name, t in originals if storage_key(t) not in shared}

    def __torch_dispatch__(self, func: Any, types: Any, args: Sequence[Any] = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if self._names:
            tree_map_only(Tensor, self._refuse_original, (args, kwargs))
        for position, name in _written(func):
            for target in tree_leaves(args[position] if position < len(args) else kwargs.get(name)):
                if isinstance(target, Tensor) and (key := storage_key(target)) in self._shared.keys() - self._moved:
                    self._shared[key].data = self._shared[key].data.clone()
                    self._moved.add(key)
        if self._moved:
            args, kwargs = tree_map_only(Tensor, self._in_copied_storage, (args, kwargs))
        return func(*args, **kwargs)

    def _in_copied_storage(self, tensor: Tensor) -> Tensor:
        """A view taken before its weight was copied, as the same view of the copy."""
        if (key := storage_key(tensor)) not in self._moved:
            return tensor
        storage = self._shared[key].untyped_storage()
        return tensor.new_empty(0).set_(storage, tensor.storage_offset(), tensor.shape, tensor.stride())

    def _refuse_original(self, tensor: Tensor) -> None:
        if name := self._names.get(id(tensor)) or self._names.get(storage_key(tensor)):
            raise RepairError(
                f"A copy of the model still uses '{name}' of the original, through a global, a closure or an object "
                "that copies share. The original is never run or changed. Reach that part through self instead."
            )
