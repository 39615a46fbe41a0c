"""The data-flow graph of a validation step. Its values are states of tensors, and its nodes are the calls made."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, fields
from enum import IntEnum
from typing import Any

from torch import Tensor, nn
from torch.utils import _pytree as pytree

KeyPath = tuple[Any, ...]
"""The keys, indices and attribute names that lead to a tensor within a batch or a result."""

SAME_ORDER = {
    *("view", "view_as", "reshape", "reshape_as", "flatten", "unflatten", "ravel", "squeeze", "unsqueeze"),
    *("contiguous", "clone", "detach", "data", "to", "type", "type_as", "cpu", "cuda"),
    *("float", "double", "half", "bfloat16", "long", "int", "byte", "bool"),
}
"""Operations that change only a tensor's shape, type or device."""
MOVING = {
    *("getitem", "select", "narrow", "index_select", "masked_select", "unbind", "split", "chunk"),
    *("permute", "transpose", "t", "T", "mT", "movedim", "moveaxis", "swapaxes"),
}
"""Operations that pick or move a tensor's items."""

_MAX_DEPTH = 3  # How deeply objects are searched for tensors. A graph batch holds a store, which holds a dict.


class WeightUse(IntEnum):
    """Which of the model's weights a value depends on."""

    NONE = 0
    FROZEN = 1
    TRAINED = 2


@dataclass(eq=False, slots=True)
class Value:
    """One state of a tensor, as in static single assignment: an in-place operation makes a new value."""

    live: Tensor
    """The tensor object, whose content a later operation may have overwritten. `tensor` has this state's content."""
    time: int
    weights: WeightUse
    from_data: bool
    """Whether it depends on anything but constants and the model's own parameters and buffers."""
    node: "Node | None" = None
    path: KeyPath = ()
    """Its path within the node's result."""
    replaced: "Value | None" = None
    """The same tensor's previous state."""
    snapshot: Tensor | None = None
    """A copy, made when something was about to overwrite the tensor."""
    returned_by: "tuple[Node, KeyPath] | None" = None
    """The outermost module call that returned it, if the calls inside that module were traced too."""

    @property
    def tensor(self) -> Tensor:
        return self.live if self.snapshot is None else self.snapshot

    @property
    def source(self) -> "Value":
        """The first argument of the node that made it."""
        assert self.node is not None
        return self.node.sources[0]

    def made_by(self, *names: str) -> bool:
        return self.node is not None and self.node.name in names and bool(self.node.sources)

    def lineage(self) -> list["Value"]:
        """This value and all that it was computed from, the oldest first."""
        found, waiting = {self: None}, [self]
        while waiting:
            node = waiting.pop().node
            new = [] if node is None else [source for source in node.sources if source not in found]
            found.update(dict.fromkeys(new))
            waiting += new
        return sorted(found, key=lambda value: value.time)


@dataclass(eq=False, slots=True)
class Node:
    """A call of a torch function, of a module or of a metric."""

    function: Any
    name: str
    """The function's name without leading and trailing underscores, or else "module" or "metric"."""
    leaves: list[Any]
    """The flattened arguments, with a `Value` in place of each tensor."""
    structure: pytree.TreeSpec
    sources: list[Value]
    """The arguments whose content is used. Those that give only a shape or a dtype are left out."""
    time: int
    result: Any = None
    values: list[Value] = field(default_factory=list)

    def arguments(self, convert: Callable[[Value], Any] = lambda value: value) -> tuple[Any, dict[str, Any]]:
        leaves = [convert(leaf) if isinstance(leaf, Value) else leaf for leaf in self.leaves]
        return pytree.tree_unflatten(leaves, self.structure)

    def argument(self, position: int, name: str, default: Any = None) -> Any:
        args, kwargs = self.arguments()
        return args[position] if position < len(args) else kwargs.get(name, default)

    @property
    def rearranges(self) -> bool:
        """Whether the result holds items of the first argument, picked in a way that no weight decides."""
        is_listed = self.name in SAME_ORDER or self.name in MOVING
        return is_listed and bool(self.sources) and not any(source.weights for source in self.sources[1:])


def rearranged(value: Value, substitute: Tensor) -> Tensor:
    """Repeat the rearrangement that made `value`, with `substitute` as its first argument."""
    node = value.node
    assert node is not None
    if node.name not in MOVING:
        return substitute.reshape(value.live.shape)
    args, kwargs = node.arguments(lambda other: substitute if other is node.sources[0] else other.tensor)
    return named_tensors(node.function(*args, **kwargs))[value.path]


def named_tensors(container: Any) -> dict[KeyPath, Tensor]:
    """The tensors in a batch or a result by their paths, also those that are an object's attributes."""
    return {(): container} if isinstance(container, Tensor) else dict(_members(container, _MAX_DEPTH))


def _members(container: Any, depth: int) -> Iterator[tuple[KeyPath, Tensor]]:
    def is_leaf(item: Any) -> bool:
        return not isinstance(item, tuple | list) and type(item) is not dict

    for keys, leaf in pytree.tree_flatten_with_path(container, is_leaf)[0]:
        path = tuple(getattr(key, fields(key)[0].name) for key in keys)  # type: ignore[arg-type]
        if isinstance(leaf, Tensor):
            yield path, leaf
        elif depth and not isinstance(leaf, nn.Module | type | str | int | float | None):
            slots = {name: getattr(leaf, name, None) for name in getattr(leaf, "__slots__", ())}
            inside = dict(leaf if isinstance(leaf, Mapping) else getattr(leaf, "__dict__", slots))
            yield from ((path + rest, tensor) for rest, tensor in _members(inside, depth - 1))
