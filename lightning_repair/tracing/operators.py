"""Which ATen operators are affine in the input, and how to run one that was recorded for one sample on many."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional as F
from torch.utils._pytree import tree_leaves

from ..models.operators import AFFINE_IN, BATCH_NORMS, RESHAPES, SPATIAL
from .recorder import AtenNode, derived, overwrite

# For each affine operator, the sets of argument positions that may depend on the input together.
_MAY_VARY = AFFINE_IN | {name: [{0}] for name in BATCH_NORMS | {"detach"}}


def why_not_affine(node: AtenNode) -> str | None:
    """What keeps this operator from being affine in the input, in words that follow "uses"."""
    if node.operator is overwrite:
        return None
    if node.name not in _MAY_VARY or node.operator.namespace != "aten":
        is_random = torch.Tag.nondeterministic_seeded in node.operator.tags and "attention" not in node.name
        kind = " (random)" if is_random else " (a comparison)" if node.dtype == torch.bool else ""
        return node.name.lstrip("_").removeprefix("native_") + kind
    options = node.named
    varying = {index for index, value in enumerate(options.values()) if any(map(_varies, tree_leaves(value)))}
    if not any(varying <= allowed for allowed in _MAY_VARY[node.name]):
        if len(_MAY_VARY[node.name]) > 1:
            return f"{node.name} (a product of two values that depend on the input)"
        return f"{node.name} with a divisor, index or condition that depends on the input"
    if node.name in BATCH_NORMS and (options.get("training") or node.item):
        return "batch_norm or instance_norm with statistics of the input"
    if options.get("rounding_mode") or options.get("reduce"):
        return f"{node.name} ({options.get('rounding_mode') or options.get('reduce')})"
    if node.name in RESHAPES and node.dtype != (source := node.args[0].dtype):
        rounds = node.dtype.itemsize < min(source.itemsize, 4) or not node.dtype.is_floating_point
        if rounds or node.name != "_to_copy":
            return f"a cast to {str(node.dtype).removeprefix('torch.')}"
    return None


def batched(node: AtenNode) -> tuple[list[AtenNode], Callable[..., Tensor]]:
    """The operands, and a function of them in which those that vary are `(batch, width)`."""
    varying = [operand for operand in node.operands if operand.varies]
    if node.name in ("addmm", "mm"):
        x, matrix = node.args[-2:]
        bias = node.args[0] if node.name == "addmm" else None
        is_plain = not node.kwargs and (bias is None or bias.shape == node.shape[1:])
        if varying == [x] and matrix.name == "t" and is_plain:
            return _present(x, matrix.args[0], bias), _linear(x.shape)
    if node.name in ("convolution", "_convolution") and varying == [node.args[0]]:
        return _present(*node.args[:3]), _convolution(node.args[0].shape, node.named)
    if node.name in BATCH_NORMS:
        return _batch_norm(node)
    if node.name in SPATIAL:
        return node.operands, lambda x: node.compute([x.reshape(-1, *varying[0].shape[1:])])
    if node.name in ("copy", "fill"):
        return node.operands, _mapped(node, lambda old, new: new.to(old.dtype).expand_as(old))
    return node.operands, _mapped(node, lambda *operands: node.compute(operands))


def _mapped(node: AtenNode, function: Callable[..., Tensor]) -> Callable[..., Tensor]:
    mapped = torch.vmap(function, in_dims=tuple(0 if operand.varies else None for operand in node.operands))

    def run(*values: Tensor) -> Tensor:
        pairs = zip(node.operands, values, strict=True)
        return mapped(*(x.reshape(len(x), *operand.shape) if operand.varies else x for operand, x in pairs))

    return run


def _linear(shape: torch.Size) -> Callable[..., Tensor]:
    # Weights go straight to F.linear and F.conv, where the decoupling finds them and keeps Jacobian rows as factors.
    return lambda x, *weights: F.linear(x if shape[0] == 1 else x.reshape(-1, *shape), *weights)


def _convolution(shape: torch.Size, options: dict[str, Any]) -> Callable[..., Tensor]:
    names = ["stride", "padding", "dilation", "groups"] + ["output_padding"] * options["transposed"]
    function = getattr(F, f"conv{'_transpose' * options['transposed']}{len(shape) - 2}d")
    return lambda x, *weights: function(x.reshape(-1, *shape[1:]), *weights, **{name: options[name] for name in names})


def _batch_norm(node: AtenNode) -> tuple[list[AtenNode], Callable[..., Tensor]]:
    options = node.named
    x, mean = node.args[0], options["running_mean"]
    epsilon = options.get("eps", options.get("epsilon"))
    gain = derived(_gain, (options["running_var"], epsilon, options["weight"]), mean.shape, mean.dtype)
    shift = derived(_shift, (mean, gain, options["bias"]), mean.shape, mean.dtype)
    return [x, gain, shift], lambda v, gain, shift: torch.addcmul(shift, v.reshape(len(v), *x.shape[:2], -1), gain)


def _gain(variance: Tensor, epsilon: float, weight: Tensor | None) -> Tensor:
    return ((1.0 if weight is None else weight) * (variance + epsilon).rsqrt())[:, None]


def _shift(mean: Tensor, gain: Tensor, bias: Tensor | None) -> Tensor:
    return (0.0 if bias is None else bias[:, None]) - mean[:, None] * gain


def _present(*nodes: AtenNode | None) -> list[AtenNode]:
    return [node for node in nodes if node is not None]


def _varies(value: Any) -> bool:
    return isinstance(value, AtenNode) and value.varies
