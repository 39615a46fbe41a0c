"""The paper's decoupled network: the original weights decide the activations, and the changed ones only the values."""

import copy
from collections.abc import Mapping, MutableMapping
from typing import Any, Self

import torch
from torch import Tensor, nn
from torch.utils import _pytree as pytree

from ..models.calling import functional_call
from ..models.kernels import differentiable_kernels, is_recurrent
from ..models.output_activation import OutputActivationTracker
from .jvp import jvp_of_several


class DecoupledModel(nn.Module):
    """Computes `N(x) + J(x)Δ`, where `N` is `base` and `J` its Jacobian in the parameters that `deltas` names.

    With `before_tail`, this is applied to the logits, and the model's final softmax or sigmoid then runs on the result.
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
            with OutputActivationTracker() as tracker:
                result = functional_call(self.base, parameters, own_args, own_kwargs)
            outputs = [leaf for leaf in map(_tensor_of, pytree.tree_leaves(result)) if leaf is not None]
            activations = [tracker.activation_of(output) if self.before_tail else None for output in outputs]
            seen.update(result=result, activations=activations)
            return [
                output if activation is None else activation.start
                for output, activation in zip(outputs, activations, strict=True)
            ]

        deltas = self.deltas
        with differentiable_kernels(recurrent=self._recurrent):
            values, products = jvp_of_several(run, {name: self.base.get_parameter(name) for name in deltas}, deltas)
        moved = (
            value + product if activation is None else activation.apply(value + product)
            for value, product, activation in zip(values, products, seen["activations"], strict=True)
        )
        return pytree.tree_map(
            lambda leaf: leaf if _tensor_of(leaf) is None else _with(leaf, next(moved)), seen["result"]
        )


def _tensor_of(leaf: Any) -> Tensor | None:
    """A floating-point result, bare or as the `logits` of an object of the user's own."""
    tensor = leaf if isinstance(leaf, Tensor) else _logits(leaf)
    return tensor if isinstance(tensor, Tensor) and tensor.is_floating_point() else None


def _logits(leaf: Any) -> Any:
    return leaf.get("logits") if isinstance(leaf, Mapping) else getattr(leaf, "logits", None)


def _with(leaf: Any, tensor: Tensor) -> Any:
    if isinstance(leaf, Tensor):
        return tensor
    leaf = copy.copy(leaf)
    if isinstance(leaf, MutableMapping):
        leaf["logits"] = tensor
    else:
        object.__setattr__(leaf, "logits", tensor)
    return leaf
