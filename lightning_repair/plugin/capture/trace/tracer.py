"""Record a validation step as a data-flow graph, with a `TorchFunctionMode` and patched module methods.

Each torch function that the step calls is a node, and so is each call of a metric. A module's call is one node too,
unless the calls inside it matter, for example because it computes the loss. Such a module is called open.
"""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, nullcontext
from dataclasses import dataclass, field
from itertools import chain, count
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode, _get_current_function_mode
from torch.utils import _pytree as pytree

from ....models.copying import plain_name, uncompiled
from .dataflow import Node, Value, WeightUse, named_tensors
from .loss_detection import LABEL_KEYS, compares_with_labels, is_known_metric
from .method_patching import compiles_whole_methods, patchable, patched_methods

_FROM_PYTHON = ("tensor", "as_tensor", "asarray", "new_tensor")
_WRITING = ("__setitem__", "__iadd__", "__isub__", "__imul__", "__itruediv__", "__idiv__", "__iand__", "__ior__")


@dataclass
class Scope:
    """What the tracers of one validation share. `model` is what is repaired within `pl_module`.

    Names of modules and tensors are relative to `model`.
    """

    pl_module: nn.Module
    model: nn.Module
    traces_all: bool = False
    """Whether every torch call is recorded, also those inside modules. A repair from last-layer inputs needs that."""
    is_alone: bool = False
    """Whether this process runs the step without the others, so that a collective operation would never return."""
    called: dict[int, dict[nn.Module, bool]] = field(default_factory=dict)
    """For each loader, the modules that its first step called, and whether each had to stay open."""
    logit_metrics: set[nn.Module] = field(default_factory=set)
    """The binary metrics that are known to be given logits, not probabilities."""

    def __post_init__(self) -> None:
        model = uncompiled(self.model)
        self.module_names = {each: plain_name(f"{name}.").rstrip(".") for name, each in self.model.named_modules()}
        self.tensor_names = {id(t): plain_name(n) for n, t in chain(model.named_parameters(), model.named_buffers())}
        self.metrics = [each for each in self.pl_module.modules() if is_known_metric(each)]
        self.must_stay_eager = compiles_whole_methods(self.pl_module)
        self._weights: dict[nn.Module, WeightUse] = {}

    def weights_of(self, item: nn.Module | Tensor) -> WeightUse:
        if isinstance(item, Tensor):
            is_weight = isinstance(item, nn.Parameter) and id(item) in self.tensor_names
            return WeightUse(1 + item.requires_grad) if is_weight else WeightUse.NONE
        if item not in self._weights:
            self._weights[item] = max(map(self.weights_of, item.parameters()), default=WeightUse.NONE)
        return self._weights[item]


class StepTracer(TorchFunctionMode):
    """Traces one step.

    In a loader's first step, every module that is not torch's own is traced inside, and then collapsed to one node if
    nothing in it concerns labels. Later steps run those modules untraced, at their usual speed.
    """

    def __init__(self, scope: Scope, loader: int, *, only_calls: bool = False) -> None:
        super().__init__()
        self.scope, self._loader, self._only_calls = scope, loader, only_calls
        self.nodes: list[Node] = []
        self.calls: list[Node] = []
        """The outermost calls of the model or its submodules."""
        self.result: Any = None
        """What the step returned."""
        self.logged: list[tuple[str, Any]] = []
        """The names and values that it logged."""
        self.swaps_weights = False
        self._linear_calls: Counter[nn.Module] = Counter()
        self._last_linear: tuple[nn.Module, Tensor] | None = None
        self._values: dict[int, Value] = {}
        self._clock = count(1)
        self._opens_by_module = {scope.model: True} if scope.traces_all else scope.called.get(loader)
        self._opened: set[nn.Module] = set()
        self._inside: list[nn.Module] = []
        self._paused = False
        self._eager_mode = ExitStack()

    def run(self, step: Callable[..., Any], args: Any, kwargs: Any) -> Any:
        scope = self.scope
        with (
            patched_methods(self._opens_by_module or patchable(scope.pl_module), self._call_module),
            patched_methods(scope.metrics, self._call_metric, ("forward", "update")),
            patched_methods([scope.pl_module], self._log, ["log"]),
            self._eager_mode,
        ):
            # Otherwise the tracer itself would be compiled.
            self._eager_mode.enter_context(torch.compiler.set_stance("force_eager"))
            with nullcontext() if self._only_calls else self:
                self.result = step(*args, **kwargs)
        if self._opens_by_module is None and self.calls:
            called = [scope.model, *self._opened, *(node.function for node in self.nodes if node.name == "module")]
            called += self._last_linear[:1] if self._last_linear else ()
            scope.called[self._loader] = {module: module in self._opened for module in called}
        return self.result

    @property
    def features(self) -> tuple[str, Tensor] | None:
        """The name and the input of the last linear layer that ran, if it ran once."""
        if self._last_linear is None or self._linear_calls[self._last_linear[0]] > 1:
            return None
        return self.scope.module_names[self._last_linear[0]], self._last_linear[1]

    def value(self, tensor: Tensor) -> Value:
        """The present state of a tensor."""
        if id(tensor) not in self._values:
            is_data = id(tensor) not in self.scope.tensor_names
            self._values[id(tensor)] = Value(tensor, next(self._clock), self.scope.weights_of(tensor), is_data)
        return self._values[id(tensor)]

    def as_of(self, tensor: Tensor, time: float = 0) -> Value:
        """The state that a tensor had at that time, or else its first."""
        value = self.value(tensor)
        while value.replaced is not None and value.time > time:
            value = value.replaced
        return value

    def clear(self) -> None:
        """Nodes and values refer to each other, and would hold a batch's tensors until a garbage collection."""
        for node in (*self.nodes, *self.calls):
            node.values, node.result = [], None
        self.nodes, self.calls, self._values, self._last_linear = [], [], {}, None
        self.result, self.logged = None, []

    def __torch_function__(self, func: Any, types: Any, args: Sequence[Any] = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if self._paused:
            return func(*args, **kwargs)
        if self.scope.is_alone and (getattr(func, "__module__", None) or "").startswith("torch.distributed"):
            raise RuntimeError("The step communicates with other processes, which are not running it.")
        name = getattr(func, "__name__", "")
        in_place = name in _WRITING or (name.endswith("_") and not name.endswith("__")) or kwargs.get("inplace")
        if name == "copy_" or (name == "__set__" and func.__self__.__name__ == "data"):
            target = self.value(args[0])
            self.swaps_weights |= bool(target.weights) and not target.from_data and not self._inside
        if in_place and args and isinstance(args[0], Tensor):
            # What a module gives to an in-place activation is large. Only a repair from features reads it,
            # unless a loss or a metric already has.
            is_hidden = kwargs.get("inplace") and self._inside and self.value(args[0]).weights
            if self.scope.traces_all or not is_hidden or any(map(compares_with_labels, self.nodes)):
                self._snapshot_before_write(self.value(args[0]))
        result = func(*args, **kwargs)
        made = args[0] if name == "__setitem__" else result
        if isinstance(made[0] if isinstance(made, tuple | list) and made else made, Tensor):
            name = getattr(func.__self__, "__name__", name) if name == "__get__" else name
            self._add(self._node(func, name.strip("_"), args, kwargs), made, WeightUse.NONE)
        return result

    def _call_module(self, module: nn.Module, method: Callable[..., Any], args: Any, kwargs: Any) -> Any:
        if type(module) is nn.Linear and method.__name__ == "forward" and args and module in self.scope.module_names:
            self._linear_calls[module] += 1
            self._last_linear = module, args[0]
        if self._paused or self._inside[-1:] == [module]:
            return method(*args, **kwargs)
        with self.pause():
            node, start = self._node(module, "module", args, kwargs), len(self.nodes)
            objects = [leaf for leaf in node.leaves if not isinstance(leaf, Value)]
            in_objects = [tensor for each in objects for tensor in named_tensors(each).values()]
            for value in (*node.sources, *map(self.value, in_objects)):
                if not value.weights:  # The module may overwrite its input.
                    self._snapshot_before_write(value)
        names = self.scope.module_names
        if module in names and not any(outer in names for outer in self._inside):
            self.calls.append(node)
        holds_model = module not in names and self.scope.weights_of(module)
        stays_open = holds_model or self.scope.traces_all
        opens = stays_open or self._opens(module, kwargs)
        self._inside.append(module)
        try:
            with patched_methods(self._compiled_submodules(module), self._call_module) if opens else self._untraced():
                node.result = method(*args, **kwargs)
        finally:
            self._inside.pop()
        with self.pause():
            values = {path: self.value(tensor) for path, tensor in named_tensors(node.result).items() if opens}
            made = {path: value for path, value in values.items() if value.weights and value.time > node.time}
            returns_data = made and any(v.from_data and not v.weights and v.live.numel() for v in values.values())
            # A module stays open if labels may be compared in it, or may pass into or out of it unseen.
            matters = stays_open or in_objects or returns_data or any(map(compares_with_labels, self.nodes[start:]))
            if opens and (matters or any(map(_is_smoothed_probability, made.values()))):
                self._opened.add(module)
                node.values = list(values.values()) if node in self.calls else []
                for path, value in made.items() if module in names and not in_objects else ():
                    value.returned_by = node, path
            else:
                self._drop_nodes_from(start)
                self._add(node, node.result, self.scope.weights_of(module))
        return node.result

    def _call_metric(self, metric: nn.Module, method: Callable[..., Any], args: Any, kwargs: Any) -> Any:
        # A subclass that takes a third tensor, such as a mask, is understood only from the calls inside it.
        if self._paused or len(named_tensors((args, kwargs))) > 2:
            return method(*args, **kwargs)
        with self._untraced():
            self.nodes.append(self._node(metric, "metric", args, kwargs))
            return method(*args, **kwargs)

    def _log(self, pl_module: nn.Module, method: Callable[..., Any], args: Any, kwargs: Any) -> Any:
        named = dict(zip(("name", "value"), args, strict=False)) | kwargs
        self.logged.append((named.get("name", ""), named.get("value")))
        with self.pause():
            return method(*args, **kwargs)

    def _opens(self, module: nn.Module, kwargs: dict[str, Any]) -> bool:
        if self._only_calls or (type(module).forward.__module__ or "").startswith("torch.nn."):
            return False
        if uncompiled(module) is not module:
            return any(kwargs.get(name) is not None for name in LABEL_KEYS)
        return self._opens_by_module is None or self._opens_by_module.get(module, True)

    def _compiled_submodules(self, module: nn.Module) -> list[nn.Module]:
        return [] if uncompiled(module) is module or self.scope.traces_all else patchable(uncompiled(module))[1:]

    def _node(self, function: Any, name: str, args: Any, kwargs: Any) -> Node:
        flat, structure = pytree.tree_flatten((tuple(args), kwargs))
        leaves = [self.value(leaf) if isinstance(leaf, Tensor) else leaf for leaf in flat]
        sources = [leaf for leaf in leaves if isinstance(leaf, Value)]
        if name.endswith("_like") or name.startswith("new_"):
            sources = []
        elif name == "to" or name.endswith("_as"):
            sources = sources[:1]
        return Node(function, name, leaves, structure, sources, next(self._clock))

    def _add(self, node: Node, result: Any, own: WeightUse) -> None:
        weights = max([own, *(source.weights for source in node.sources)])
        from_data = node.name in _FROM_PYTHON or any(source.from_data for source in node.sources)
        for path, tensor in named_tensors(result).items():
            before = self._values.get(id(tensor))
            self._values[id(tensor)] = made = Value(tensor, node.time, weights, from_data, node, path, before)
            node.values.append(made)
        self.nodes.append(node)

    def _drop_nodes_from(self, start: int) -> None:
        """Remove the nodes from this index on, which a module made inside, and release their tensors."""
        while len(self.nodes) > start:
            node = self.nodes.pop()
            for value in reversed(node.values):
                if value.replaced is None:
                    del self._values[id(value.live)]
                else:
                    self._values[id(value.live)] = value.replaced
            node.values = []

    def _snapshot_before_write(self, target: Value) -> None:
        """Copy the values that a write to this one would change."""
        memory = _storage_id(target.live)
        for latest in self._values.values():
            value: Value | None = latest
            while value is not None and value.snapshot is None and _storage_id(value.live) == memory:
                value.snapshot, value = value.live.detach().clone(), value.replaced

    @contextmanager
    def pause(self) -> Iterator[None]:
        """Stop tracing, so that torch takes the fast paths that it would take with no tracer."""
        is_on_top, was_paused, self._paused = _get_current_function_mode() is self, self._paused, True
        if is_on_top:
            self.__exit__(None, None, None)
        try:
            yield
        finally:
            self._paused = was_paused
            if is_on_top:
                self.__enter__()

    @contextmanager
    def _untraced(self) -> Iterator[None]:
        """Like `pause`, but also let compiled modules run compiled, unless the patches would be compiled with them."""
        is_in_compiled = any(uncompiled(outer) is not outer for outer in self._inside[:-1])
        allows_compilation = not self.scope.must_stay_eager and not is_in_compiled
        with self.pause():
            if allows_compilation:
                self._eager_mode.close()
            try:
                yield
            finally:
                if allows_compilation:
                    self._eager_mode.enter_context(torch.compiler.set_stance("force_eager"))


def _is_smoothed_probability(value: Value) -> bool:
    """A repair must see through such smoothing to the sigmoid or softmax, since their gradients vanish."""
    is_shifted = value.node is not None and value.made_by("add", "radd") and len(value.node.sources) == 1
    return is_shifted and bool(((value.tensor >= 0) & (value.tensor <= 1.01)).all())


def _storage_id(tensor: Tensor) -> int:
    return tensor.untyped_storage()._cdata if torch._C._has_storage(tensor) else id(tensor)
