"""Record one forward pass as a graph of ATen operators, with in-place operators and views made functional."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only

from ..models.calling import call, main_output
from ..models.output_activation import OutputActivationTracker

_READ_ONLY_THE_SHAPE = {
    *("empty_like", "zeros_like", "ones_like", "full_like", "zero"),
    *("new_empty", "new_empty_strided", "new_zeros", "new_ones", "new_full"),
}
_LEAVE_TORCH = {"tolist", "numpy", "__array__", "__dlpack__"}


@dataclass(frozen=True, eq=False)
class AtenNode:
    """One tensor: `operator(*args, **kwargs)[item]`, or else the input, a parameter or a constant."""

    shape: torch.Size
    dtype: torch.dtype
    operator: Any = None
    args: tuple[Any, ...] = ()
    kwargs: dict[str, Any] = field(default_factory=dict)
    item: int | None = None
    value: Tensor | None = None
    varies: bool = False
    """Whether it depends on the input."""
    parameters: frozenset[str] = frozenset()
    """The parameters that it depends on."""
    module: str = ""
    """The module that computed it, in words."""

    @property
    def name(self) -> str:
        return _name(self.operator)

    @cached_property
    def operands(self) -> list["AtenNode"]:
        return [leaf for leaf in tree_leaves((self.args, self.kwargs)) if isinstance(leaf, AtenNode)]

    @cached_property
    def named(self) -> dict[str, Any]:
        """An ATen operator's arguments by name, defaults included."""
        schema = self.operator._schema.arguments
        given = {argument.name: value for argument, value in zip(schema, self.args, strict=False)} | self.kwargs
        return {argument.name: given.get(argument.name, argument.default_value) for argument in schema}

    def compute(self, operands: Sequence[Tensor]) -> Tensor:
        """Apply the operator to values for `self.operands`, in their precision rather than the recorded one."""
        if self.name == "_to_copy" and self.dtype.is_floating_point and operands[0].is_floating_point():
            return operands[0]
        values = iter(operands)
        args, kwargs = tree_map_only(AtenNode, lambda _: next(values), (self.args, self.kwargs))
        args, kwargs = tree_map_only(float, finite, (args, kwargs))
        if self.dtype.is_floating_point and all(operand.is_floating_point() for operand in operands):
            kwargs.pop("dtype", None)
        result = self.operator(*args, **kwargs)
        return result if self.item is None else result[self.item]


def derived(operator: Any, args: Sequence[Any], shape: Sequence[int], dtype: torch.dtype, **details: Any) -> AtenNode:
    """A node that inherits what its arguments depend on."""
    operands = [leaf for leaf in tree_leaves((args, details.get("kwargs"))) if isinstance(leaf, AtenNode)]
    varies = any(operand.varies for operand in operands) or _has_tag(operator, torch.Tag.nondeterministic_seeded)
    parameters = frozenset().union(*(operand.parameters for operand in operands))
    return AtenNode(torch.Size(shape), dtype, operator, tuple(args), varies=varies, parameters=parameters, **details)


def finite(number: float) -> float:
    """Infinite masks and paddings become merely huge, so that they can be interpolated."""
    return min(max(number, -torch.finfo(torch.float32).max), torch.finfo(torch.float32).max)


@dataclass(frozen=True)
class AtenGraph:
    input: AtenNode
    output: AtenNode
    nodes: list[AtenNode]
    """The operators that the output needs and that depend on the input, in the order they ran."""
    branches: list[str]
    """Where a value that depends on the input was read into Python."""


def record(model: nn.Module, batch: Tensor, *, scores: bool) -> AtenGraph:
    """Run the model on `batch`. With `scores`, the graph ends before a trailing softmax or sigmoid."""
    recorder = _DispatchRecorder(model, batch)
    source = recorder.read(batch)
    tracker = OutputActivationTracker()
    with (
        torch.random.fork_rng(devices=[]),
        recorder.tracking_modules(model),
        recorder,
        _HostReadDetector(recorder),
        tracker,
    ):
        output = main_output(call(model, batch))
    end = recorder.read(tracker.scores(output) if scores else output)
    needed = {end}
    for node in reversed(recorder.nodes):
        if node in needed:
            needed.update(node.operands)
    return AtenGraph(
        source, end, [node for node in recorder.nodes if node in needed and node.varies], recorder.branches
    )


def overwrite(old: Tensor, new: Tensor, sources: Tensor) -> Tensor:
    """`old`, with each entry whose source is not negative taken from the flattened `new`."""
    return torch.where(sources >= 0, new.reshape(-1)[sources.clamp_min(0)], old)


@dataclass(frozen=True)
class _StorageLayout:
    """Where a tensor's entries lie in its storage."""

    shape: torch.Size
    strides: tuple[int, ...]
    offset: int

    @classmethod
    def of(cls, tensor: Tensor) -> "_StorageLayout":
        return cls(tensor.shape, tensor.stride(), int(tensor.storage_offset()))

    def sources(self, tensor: Tensor) -> Tensor:
        """For each entry of `tensor`, the flat index of our entry at the same address, or -1."""
        addresses = torch.arange(tensor.untyped_storage().nbytes() // tensor.element_size(), device=tensor.device)
        ours = addresses.as_strided(self.shape, self.strides, self.offset).reshape(-1)
        table = torch.full_like(addresses, -1)
        table[ours] = addresses.new_ones(len(ours)).cumsum(0) - 1
        return table.as_strided(tensor.shape, tensor.stride(), tensor.storage_offset()).contiguous()


class _DispatchRecorder(TorchDispatchMode):
    """Keeps a log of the writes to each storage, and brings a view up to date when it is next read."""

    def __init__(self, model: nn.Module, batch: Tensor) -> None:
        super().__init__()
        self.nodes: list[AtenNode] = []
        self.branches: list[str] = []
        self._modules = [f"{type(model).__name__}.forward"]
        self._names = {id(parameter): name for name, parameter in model.named_parameters()}
        # Holding each tensor keeps its id and address unique.
        self._known: dict[int, tuple[Tensor, AtenNode, int]] = {}
        self._writes: dict[int, list[tuple[_StorageLayout, AtenNode]]] = defaultdict(list)
        self._assign(batch, AtenNode(batch.shape, batch.dtype, varies=True), writes=True)

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # This avoids importing the compiler, which takes seconds.

    @contextmanager
    def tracking_modules(self, model: nn.Module) -> Iterator[None]:
        """Keep track of the module that is running."""

        def entering(module: str) -> Callable[..., None]:
            return lambda *_: self._modules.append(module)

        def leave(*_: Any) -> None:
            self._modules.pop()

        with ExitStack() as hooks:
            for name, module in model.named_modules():
                if name:
                    with suppress(RuntimeError):  # Scripted modules take no hooks.
                        enter = entering(f"'{name}' ({type(module).__name__})")
                        hooks.enter_context(module.register_forward_pre_hook(enter))
                        hooks.enter_context(module.register_forward_hook(leave))
            yield

    def read(self, tensor: Tensor) -> AtenNode:
        """The node for what the tensor holds now."""
        if id(tensor) in self._known:
            _, node, seen = self._known[id(tensor)]
        elif id(tensor) in self._names:
            name = self._names[id(tensor)]
            node, seen = AtenNode(tensor.shape, tensor.dtype, value=tensor.detach(), parameters=frozenset([name])), 0
        else:
            node, seen = _constant(tensor), 0
        for layout, written in self._log(tensor)[seen:]:
            if layout == _StorageLayout.of(tensor):
                node = written
            elif ((sources := layout.sources(tensor)) >= 0).any():
                node = self._add(overwrite, (node, written, sources), tensor)
        self._assign(tensor, node, writes=False)
        return node

    def may_vary(self, tensor: Tensor) -> bool:
        return any(node.varies for _, node in self._log(tensor))

    def note_branch(self, what: str) -> None:
        self.branches.append(f"{self._modules[-1]} has data-dependent control flow ({what})")

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        given = [leaf for leaf in tree_leaves((args, kwargs)) if isinstance(leaf, Tensor)]
        nodes, options = tree_map_only(Tensor, self.read, (args, {k: v for k, v in kwargs.items() if k != "out"}))
        operator, storages = _functional(func, "out" in kwargs), {_address(tensor) for tensor in given}
        before = _StorageLayout.of(args[0]) if _name(operator) == "as_strided" else None
        result = func(*args, **kwargs)

        varying = [leaf for leaf in tree_leaves((nodes, options)) if isinstance(leaf, AtenNode) and leaf.varies]
        is_several = isinstance(result, tuple | list)
        if varying and isinstance(result, bool | int | float):
            self.note_branch("it reads a value with item(), bool() or the like")
        elif varying and _shape_follows_values(func, varying):
            self.note_branch(f"the shape that {_name(func)} returns follows the input")
        changes = func._schema.is_mutable and not _has_tag(func, torch.Tag.inplace_view)
        for item, output in enumerate(result if is_several else [result]):
            if not isinstance(output, Tensor):
                continue
            if "empty" in _name(operator).split("_"):
                # Otherwise the memory's old content, perhaps a NaN, would become a constant of the graph.
                output.zero_()
            if before is not None and ((sources := before.sources(output)) >= 0).all():
                node = self._add(overwrite, (_constant(output), nodes[0], sources), output)
            else:
                node = self._add(operator, nodes, output, kwargs=options, item=item if is_several else None)
            self._assign(output, node, writes=changes or _address(output) not in storages)
        return result

    def _add(self, operator: Any, args: Sequence[Any], output: Tensor, **details: Any) -> AtenNode:
        node = derived(operator, args, output.shape, output.dtype, module=self._modules[-1], **details)
        is_fill = node.name == "fill" and not isinstance(args[1], AtenNode)
        if node.name in _READ_ONLY_THE_SHAPE or is_fill or not (node.varies or node.parameters):
            return _constant(output)
        self.nodes.append(node)
        return node

    def _log(self, tensor: Tensor) -> list[tuple[_StorageLayout, AtenNode]]:
        return self._writes[address] if (address := _address(tensor)) else []

    def _assign(self, tensor: Tensor, node: AtenNode, *, writes: bool) -> None:
        log = self._log(tensor)
        if writes and _address(tensor):
            log.append((_StorageLayout.of(tensor), node))
        self._known[id(tensor)] = tensor, node, len(log)


class _HostReadDetector(TorchFunctionMode):
    """Detects calls that read a tensor's values into Python without reaching the dispatcher."""

    def __init__(self, recorder: _DispatchRecorder) -> None:
        super().__init__()
        self._recorder = recorder

    def __torch_function__(self, func: Any, types: Any, args: Sequence[Any] = (), kwargs: Any = None) -> Any:
        name = getattr(func, "__name__", "")
        if name in ("tensor", "as_tensor", "new_tensor") and args and isinstance(args[-1], list | tuple):
            leaving = tree_leaves(args[-1])
        else:
            leaving = list(args[:1]) if name in _LEAVE_TORCH else []
        if any(isinstance(leaf, Tensor) and self._recorder.may_vary(leaf) for leaf in leaving):
            self._recorder.note_branch(f"it reads values with {name}()")
        return func(*args, **(kwargs or {}))


def _constant(tensor: Tensor) -> AtenNode:
    return AtenNode(tensor.shape, tensor.dtype, value=tensor.detach().clone())


def _address(tensor: Tensor) -> int:
    return tensor.untyped_storage().data_ptr() if tensor.layout == torch.strided and tensor.numel() else 0


def _name(operator: Any) -> str:
    return str(getattr(operator, "__name__", "")).partition(".")[0]


def _has_tag(operator: Any, tag: torch.Tag) -> bool:
    return tag in getattr(operator, "tags", ())


def _shape_follows_values(operator: Any, varying: list[AtenNode]) -> bool:
    if _name(operator) in ("index", "masked_select"):
        return any(node.dtype == torch.bool for node in varying)
    return _has_tag(operator, torch.Tag.dynamic_output_shape)


def _functional(operator: Any, has_out: bool) -> Any:
    """The operator that returns what this one writes in place, or to `out`."""
    name, overload = _name(operator), operator._overloadname
    if operator.namespace != "aten" or not (has_out or name.endswith("_")):
        return operator
    packet = getattr(torch.ops.aten, name.removesuffix("_"), None)
    wanted = [(a.name, str(a.type)) for a in operator._schema.arguments if a.name != "out"]
    for candidate in (getattr(packet, key) for key in (packet.overloads() if packet else ())):
        if [(a.name, str(a.type)) for a in candidate._schema.arguments] == wanted:
            return candidate
    return getattr(packet, overload, operator)
