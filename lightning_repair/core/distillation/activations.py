"""Cache the activations below the layers that are trained, so that a step runs only the rest of the model.

A module whose output does not depend on the trained parameters runs once for each sample. After that, its `forward` is
replaced by a look-up. An output that nothing later reads is not stored: NaN of the same shape stands in for it. The
result is compared with the whole model, and a model on which they disagree is not cached.
"""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_flatten, tree_leaves, tree_map_only, tree_unflatten

from ...models.allclose import agree
from ...samples import Samples
from ...spec.batches import Batch, batch_size, concatenate, map_tensors, take

_PROBED = 3  # The model is probed on this many samples.
_LEAST_SAVED = 2e6  # A model is cached only if that saves this many operations for each sample.
_CHUNK = 256  # At most this many cached samples are run at once.
_INPUTS = ""  # Under this name, the model's own floating-point inputs are stored or left out.


def module_flops(model: nn.Module, samples: Samples) -> dict[str, float]:
    """About how many operations the matrices that belong to each module cost for one sample."""
    probe, flops = take(samples.inputs, slice(_PROBED)), dict[str, float]()

    def count(name: str, size: float, module: nn.Module, args: Any, output: Any) -> None:
        first = next((leaf for leaf in tree_leaves(output) if isinstance(leaf, Tensor) and leaf.ndim), torch.ones(1))
        uses = first.numel() / getattr(module, "out_channels", first.shape[-1]) / batch_size(probe)
        flops[name] += 2 * size * uses

    with ExitStack() as stack:
        for name, module in model.named_modules():
            flops[name] = 0.0
            size = sum(weight.numel() for weight in module.parameters(recurse=False) if weight.ndim > 1)
            if size and not isinstance(module, nn.Embedding | nn.EmbeddingBag | torch.jit.ScriptModule):
                stack.enter_context(module.register_forward_hook(partial(count, name, size)))
        samples.run({}, probe)
    return flops


class ActivationCache:
    """Turns `Samples` of `model` into ones that give the same values for any trained parameters, at less cost."""

    def __init__(self, model: nn.Module, example: Samples) -> None:
        self._model, self._modules = model, dict(model.named_modules())
        probe = take(example.inputs, slice(_PROBED))
        self._frozen, flops = self._frozen_modules(example, probe), module_flops(model, example)
        saved = sum(cost for name, cost in flops.items() if _is_within(name, self._frozen))
        self._unread: set[str] = set()
        if saved < _LEAST_SAVED or not self._agrees(example, probe):
            self._frozen, saved = [], 0.0
        for name in [_INPUTS, *self._frozen] if self._frozen else ():
            self._unread.add(name)
            if not self._agrees(example, probe):
                self._unread.remove(name)
        self.flops = max(1.0, sum(flops.values()) - saved)
        """What one cached sample costs."""
        self._speedup = 1 + saved / self.flops

    def __call__(self, samples: Samples, check_deadline: Callable[[], None]) -> Samples:
        if not self._frozen or not self._agrees(samples, take(samples.inputs, slice(_PROBED))):
            return samples
        cached = []
        for _, batch in samples.chunks():
            check_deadline()
            cached.append(self._recorded(samples, batch)[0])
        chunk = max(samples.chunk, min(_CHUNK, int(samples.chunk * self._speedup)))
        return replace(cached[0], inputs=concatenate([each.inputs for each in cached]), chunk=chunk)

    def _frozen_modules(self, samples: Samples, probe: Batch) -> list[str]:
        """The outermost modules that run once, and give batch-first outputs that the trained parameters leave alone."""
        calls, found = Counter[str](), []

        def observe(name: str, forward: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
            output = forward(*args, **kwargs)
            calls[name] += 1
            leaves = [leaf for leaf in tree_leaves(output) if isinstance(leaf, Tensor)]
            if leaves and not any(leaf.requires_grad or leaf.shape[:1] != (batch_size(probe),) for leaf in leaves):
                found.append(name)
            return output

        names = [name for name, each in self._modules.items() if name and not isinstance(each, torch.jit.ScriptModule)]
        with self._replaced(names, observe), torch.enable_grad():
            samples.run({name: value.detach().requires_grad_() for name, value in samples.parameters.items()}, probe)
        once = [name for name in found if calls[name] == 1]
        return [name for name in once if not _is_within(name.rpartition(".")[0], once)]

    def _recorded(self, samples: Samples, batch: Batch) -> tuple[Samples, Tensor]:
        """Run the whole model on one batch. Returns the cached samples, and the model's values."""
        stored: dict[str, Any] = {}
        layouts: dict[str, Any] = {}

        def record(name: str, forward: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
            leaves, layout = tree_flatten(output := forward(*args, **kwargs))
            keep = _placeholder if name in self._unread else torch.clone
            stored[name] = tuple(keep(leaf) for leaf in leaves if isinstance(leaf, Tensor))
            layouts[name] = [... if isinstance(leaf, Tensor) else leaf for leaf in leaves], layout
            return output

        def run(parameters: Mapping[str, Tensor], chunk: Any) -> Tensor:
            def look_up(name: str, *args: Any, **kwargs: Any) -> Any:
                (leaves, layout), supply = layouts[name], map(_restored, chunk[1][name])
                return tree_unflatten([next(supply) if leaf is ... else leaf for leaf in leaves], layout)

            def restore(model: nn.Module, args: Any, kwargs: Any) -> Any:
                return tree_map_only(Tensor, _restored, (args, kwargs))

            with (
                self._replaced(list(layouts), look_up),
                self._model.register_forward_pre_hook(restore, with_kwargs=True),
            ):
                return samples.run(parameters, chunk[0])

        with self._replaced(self._frozen, record):
            values = samples.run({}, batch)
        inputs = map_tensors(_placeholder, batch) if _INPUTS in self._unread else batch
        return replace(samples, run=run, inputs=(inputs, stored)), values

    def _agrees(self, samples: Samples, probe: Batch) -> bool:
        """Whether the cache gives the model's values, on a batch of another size and order than it was made from."""
        with suppress(RuntimeError, ValueError, TypeError, IndexError, KeyError, AssertionError, AttributeError):
            cached, values = self._recorded(samples, probe)
            order = [*range(len(values)), 0][::-1]
            again = cached.run({}, take(cached.inputs, order))
            return not again.isnan().any() and agree(values[order], again, 1e-3)
        return False

    @contextmanager
    def _replaced(self, names: list[str], function: Callable[..., Any]) -> Iterator[None]:
        """Make each of these modules call `function(name, forward, ...)` in place of its `forward`."""
        with ExitStack() as stack:
            for name in names:
                own = vars(module := self._modules[name])
                undo = partial(own.update, forward=own["forward"]) if "forward" in own else partial(own.pop, "forward")
                stack.callback(undo)
                own["forward"] = partial(function, name, module.forward)
            yield


def _is_within(name: str, modules: list[str]) -> bool:
    return any(f"{name}.".startswith(f"{module}.") for module in modules)


def _placeholder(values: Tensor) -> Tensor:
    """An empty tensor that remembers the shape of a floating-point batch, and can be indexed and joined as it can."""
    return values.new_empty(len(values), 0, *values.shape[1:]) if values.is_floating_point() else values.clone()


def _restored(values: Tensor) -> Tensor:
    """NaN for a placeholder. Anything else is copied, because the model may overwrite it."""
    if values.shape[1:2] != (0,):
        return values.clone()
    return values.new_full((), torch.nan).expand(len(values), *values.shape[2:])
