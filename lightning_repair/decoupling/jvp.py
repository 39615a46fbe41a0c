"""Jacobian-vector products that work on any differentiable module."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn
from torch.autograd import forward_ad
from torch.autograd.graph import saved_tensors_hooks
from torch.overrides import TorchFunctionMode

from ..models.kernels import forward_mode

# An embedding bag leaves its padding out of the forward pass too, so its zero gradient there is right.
_TRUE_GRADIENTS: dict[Any, dict[str, Any]] = {
    nn.functional.embedding: {"padding_idx": None, "scale_grad_by_freq": False, "sparse": False},
    nn.functional.embedding_bag: {"scale_grad_by_freq": False, "sparse": False},
}


class KeepGradients(TorchFunctionMode):
    """Override whatever makes autograd's gradient differ from the true derivative, so that both modes agree.

    That is a `no_grad` inside the model, and an embedding's frozen padding row or scaling by frequency.
    """

    def __torch_function__(self, func: Any, types: Any, args: Sequence[Any] = (), kwargs: Any = None) -> Any:
        if func is torch._C._set_grad_enabled:
            return None
        if func is torch.embedding:
            args, kwargs = args[:2], {name: v for name, v in (kwargs or {}).items() if name in ("weight", "indices")}
        return func(*args, **{**(kwargs or {}), **_TRUE_GRADIENTS.get(func, {})})


class _SaveCopies(KeepGradients):
    """Put our hooks inside those of activation checkpointing, which would run the model again with other weights."""

    def __init__(self, hooks: saved_tensors_hooks) -> None:
        super().__init__()
        self._hooks = hooks

    def __torch_function__(self, func: Any, types: Any, args: Sequence[Any] = (), kwargs: Any = None) -> Any:
        with self._hooks:
            return super().__torch_function__(func, types, args, kwargs)


@contextmanager
def recording() -> Iterator[list[int]]:
    """Enable gradients, and save copies of tensors for the backward pass. Yields the copies' sizes in bytes.

    Copies are not harmed by the in-place operators that a model made only for inference may use.
    """
    copies: dict[tuple[int, int], tuple[Tensor, Tensor]] = {}
    sizes: list[int] = []

    def save(tensor: Tensor) -> Tensor:
        if isinstance(tensor, nn.Parameter) or isinstance(tensor._base, nn.Parameter):
            return tensor.detach()
        key = id(tensor), tensor._version
        if key not in copies:
            copies[key] = tensor, tensor.detach().clone()
            sizes.append(tensor.nbytes if tensor.layout == torch.strided else 0)
        return copies[key][1]

    hooks = saved_tensors_hooks(save, lambda tensor: tensor)
    try:
        with torch.enable_grad(), hooks, _SaveCopies(hooks):
            yield sizes
    finally:
        copies.clear()


def jvp(
    function: Callable[[Mapping[str, Tensor]], Tensor], parameters: Mapping[str, Tensor], tangents: Mapping[str, Tensor]
) -> tuple[Tensor, Tensor]:
    """`function(parameters)` and its derivative along `tangents`, which name the parameters that move."""
    (value,), (product,) = jvp_of_several(lambda moved: [function(moved)], parameters, tangents)
    return value, product


def jvp_of_several(
    function: Callable[[Mapping[str, Tensor]], Sequence[Tensor]],
    parameters: Mapping[str, Tensor],
    tangents: Mapping[str, Tensor],
) -> tuple[list[Tensor], list[Tensor]]:
    """`jvp` for a function with several results: in forward mode, or by two backward passes where that is missing."""
    fixed = {name: value.detach() for name, value in parameters.items()}
    tangents = {name: tangent.to(fixed[name].device).to(fixed[name].dtype) for name, tangent in tangents.items()}
    try:
        with forward_mode():
            duals = {name: forward_ad.make_dual(fixed[name], tangent) for name, tangent in tangents.items()}
            pairs = [forward_ad.unpack_dual(result) for result in function(fixed | duals)]
        products = [torch.zeros_like(p.primal) if p.tangent is None else p.tangent for p in pairs]
        return [p.primal for p in pairs], products
    except NotImplementedError:
        pass
    with recording():
        leaves = {name: fixed[name].detach().requires_grad_() for name in tangents}
        values = list(function(fixed | leaves))
        products = [Pushforward(value, list(leaves.values()))(list(tangents.values())) for value in values]
    return [value.detach() for value in values], products


class Pushforward:
    """The derivative of `output` along changes of `sources`, from a recorded backward graph.

    The backward pass is linear in its seed, so differentiating it in the seed gives the forward product.
    """

    def __init__(self, output: Tensor, sources: Sequence[Tensor]) -> None:
        self._seed = torch.zeros_like(output, requires_grad=True)
        self._gradients: Sequence[Tensor | None] = [None] * len(sources)
        if output.requires_grad:
            with torch.enable_grad():
                self._gradients = torch.autograd.grad(output, sources, self._seed, create_graph=True, allow_unused=True)

    def __call__(self, changes: Sequence[Tensor]) -> Tensor:
        live = [(g, c) for g, c in zip(self._gradients, changes, strict=True) if g is not None and g.requires_grad]
        if not live:
            if any(g is not None and g.any() for g in self._gradients):
                raise NotImplementedError("an operator has neither a forward-mode nor a second derivative")
            return torch.zeros_like(self._seed)
        gradients, directions = zip(*live, strict=True)
        return torch.autograd.grad(gradients, self._seed, directions, retain_graph=True, materialize_grads=True)[0]
