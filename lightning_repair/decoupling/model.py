"""The decoupled network: the original weights decide the activations, and the changed ones only the values."""

import copy
from collections.abc import Mapping
from typing import Any, Self

import torch
from torch import Tensor, nn
from torch.utils import _pytree as pytree

from .calling import main_output
from .jvp import differentiable_kernels, is_recurrent, jvp_of_several
from .tail import TailTracker


class DecoupledModel(nn.Module):
    """Computes `N(x) + J(x)Δ`, where `N` is `base` and `J` its Jacobian in the parameters that `deltas` names.

    With `before_tail`, that is done to the scores, and a trailing softmax or sigmoid then runs on the result.
    The module stays in eval mode, which is what a repair is proved for.
    """

    def __init__(self, base: nn.Module, deltas: Mapping[str, Tensor], *, before_tail: bool = True) -> None:
        super().__init__()
        self.base = base
        self.before_tail = before_tail
        self._recurrent = is_recurrent(base)
        self._buffer_names = {name: f"delta_{name.replace('.', '__')}" for name in deltas}
        for name, buffer in self._buffer_names.items():
            self.register_buffer(buffer, deltas[name].detach().to(base.get_parameter(name), copy=True))
        self.eval()

    @property
    def deltas(self) -> dict[str, Tensor]:
        return {name: self.get_buffer(buffer) for name, buffer in self._buffer_names.items()}

    @property
    def _described_by(self) -> nn.Module:
        """The module whose `forward` has this one's real signature."""
        return self.base

    def train(self, mode: bool = True) -> Self:
        return super().train(False)

    def forward(self, *args: Any, **kwargs: Any) -> Any:
        grad = torch.is_grad_enabled()
        # Inference mode turns forward-mode derivatives off.
        with torch.inference_mode(False), torch.set_grad_enabled(grad):
            return self._decoupled(args, kwargs)

    def _decoupled(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        seen: dict[str, Any] = {}

        def run(parameters: Mapping[str, Tensor]) -> list[Tensor]:
            own_args, own_kwargs = pytree.tree_map_only(Tensor, Tensor.clone, (args, kwargs))
            with TailTracker() as tracker:
                result = torch.func.functional_call(self.base, dict(parameters), own_args, own_kwargs)
            main = main_output(result)
            tail = tracker.tail(main) if self.before_tail else None
            others = [t for t in pytree.tree_leaves(result) if isinstance(t, Tensor) and t.is_floating_point()]
            others = [t for t in others if t is not main]
            seen.update(result=result, tail=tail, originals=[main, *others])
            return [main if tail is None else tail.start, *others]

        deltas = self.deltas
        with differentiable_kernels(recurrent=self._recurrent):
            values, products = jvp_of_several(run, {name: self.base.get_parameter(name) for name in deltas}, deltas)
        moved = [value + product for value, product in zip(values, products, strict=True)]
        if seen["tail"] is not None:
            moved[0] = seen["tail"].apply(moved[0])
        new = dict(zip(map(id, seen["originals"]), moved, strict=True))
        result = pytree.tree_map(lambda leaf: new.get(id(leaf), leaf), seen["result"])
        if main_output(result) is not moved[0]:  # an object of the user's own that holds `logits`
            result = copy.copy(result)
            object.__setattr__(result, "logits", moved[0])
        return result
