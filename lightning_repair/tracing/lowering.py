"""Lower a graph of ATen operators to affine steps and activations, or say which operators prevent that."""

import math
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad

from ..models.kernels import forward_mode
from ..models.operators import RESHAPES
from .ir import Affine, SmoothActivation, Step, TwoSlope, WindowMax
from .operators import batched, why_not_affine
from .recorder import AtenGraph, AtenNode, derived, finite

_POOLS = {
    "max_pool2d_with_indices": 2,
    "max_pool3d_with_indices": 3,
    "adaptive_max_pool2d": 2,
    "adaptive_max_pool3d": 3,
}
_REDUCTIONS = {"amax": 1, "max": 1, "amin": -1, "min": -1}
_PAIRWISE = {"maximum": 1.0, "fmax": 1.0, "clamp_min": 1.0, "minimum": 0.0, "fmin": 0.0, "clamp_max": 0.0}
_SMOOTH = {"sigmoid", "tanh"}
_TWO_SLOPE = {
    *("relu", "leaky_relu", "rrelu_with_noise", "_prelu_kernel", "abs", "threshold"),
    *("clamp", "hardtanh", "hardsigmoid", "softshrink", *_PAIRWISE),
}


def unsupported_operators(graph: AtenGraph, *, smooth: bool = False) -> list[str]:
    """Every reason why the graph is not piecewise linear. With `smooth`, sigmoid and tanh are allowed."""
    nodes = [node for node in graph.nodes if not (smooth and node.name in _SMOOTH)]
    found = [f"{node.module} uses {reason}" for node in nodes if (reason := _why_unsupported(node))]
    return list(dict.fromkeys(graph.branches + found))


def lower(graph: AtenGraph, copies: int, device: torch.device) -> list[Step]:
    """Steps from one flat input, at position 0, to its flat output. The graph ran on `copies` of that input."""
    builder = _Builder(graph.input.shape.numel() // copies, device)
    start = builder.affine([0], graph.input.shape.numel(), lambda x: x.repeat(1, copies)) if copies > 1 else 0
    builder.positions[graph.input] = start
    for node in graph.nodes:
        builder.positions[node] = builder.lower(node)
    width = graph.output.shape.numel() // copies
    builder.affine([builder.spread(graph.output, graph.output.shape)], width, lambda x: x[:, :width])
    return builder.steps


def _why_unsupported(node: AtenNode) -> str | None:
    if node.name in _POOLS or node.name in _REDUCTIONS:
        return f"the indices of {node.name.removesuffix('_with_indices')}" if node.item else None
    if node.name == "threshold" and node.named["threshold"] != node.named["value"]:
        return "threshold with a jump"
    if node.name == "rrelu_with_noise" and node.named["training"]:
        return "rrelu (random)"
    if node.name == "_prelu_kernel" and node.args[1].varies:
        return "prelu with a slope that depends on the input"
    return None if node.name in _TWO_SLOPE else why_not_affine(node)


class _Builder:
    def __init__(self, width: int, device: torch.device) -> None:
        self.steps: list[Step] = [Affine((), width, torch.clone)]  # This stands for the input, and is never computed.
        self.positions: dict[AtenNode, int] = {}
        self._device = device

    def lower(self, node: AtenNode) -> int:
        if node.name in RESHAPES:
            return self.positions[node.args[0]]
        if node.name in _TWO_SLOPE:
            return self._two_slope(node)
        if node.name in _POOLS:
            return self._largest(node, _pool_windows(node), sign=1, shared=False)
        if node.name in _REDUCTIONS:
            return self._reduction(node)
        if node.name in _SMOOTH:
            return self._add(SmoothActivation((self.positions[node.args[0]],), node.shape.numel(), node.name))
        operands, function = batched(node)
        keys = tuple(self.positions.get(operand, operand) for operand in operands)
        return self._add(Affine(keys, node.shape.numel(), function, node))

    def affine(self, operands: Sequence[int | AtenNode], width: int, function: Callable[..., Tensor]) -> int:
        return self._add(Affine(tuple(operands), width, function))

    def spread(self, node: AtenNode, shape: torch.Size) -> int:
        """The position of a step that holds `node`, broadcast to `shape`."""
        if not node.varies:
            return self.affine([0, self._fixed(node, shape)], shape.numel(), lambda x, fixed: fixed.expand(len(x), -1))
        if node.shape.numel() == shape.numel():
            return self.positions[node]
        padded = (1,) * (len(shape) - len(node.shape)) + node.shape
        return self.affine([self.positions[node]], shape.numel(), lambda x: x.reshape(-1, *padded).expand(-1, *shape))

    def _add(self, step: Step) -> int:
        self.steps.append(step)
        return len(self.steps) - 1

    def _fixed(self, value: AtenNode | float, shape: torch.Size) -> AtenNode:
        if isinstance(value, AtenNode):
            return derived(lambda fixed: fixed.expand(shape).reshape(-1), [value], [shape.numel()], value.dtype)
        number = torch.tensor([finite(float(value))], dtype=torch.float64, device=self._device)
        return AtenNode(number.shape, number.dtype, value=number)

    def _two_slope(self, node: AtenNode) -> int:
        name, options, width = node.name, node.named, node.shape.numel()
        x, rest = self.spread(node.args[0], node.shape), node.args[1:]

        def slope(at: float, *args: Any, then: Callable[[float], float] = float) -> Callable[[], float]:
            return cache(lambda: then(_slope(node.operator, at, args, self._device)))

        def like(bound: Any, number: float) -> Any:
            """A dummy of the same type, since the slope at a breakpoint differs between tensor and scalar bounds."""
            dummy = torch.tensor([number], dtype=torch.float64, device=self._device)
            return dummy if isinstance(bound, AtenNode) else None if bound is None else number

        def limit(source: int, bound: AtenNode | float, above: float, on: Callable[[], float]) -> int:
            if isinstance(bound, AtenNode) and bound.varies:
                return self._add(TwoSlope((source, self.spread(bound, node.shape)), width, 1 - above, on, above))
            other = self._fixed(bound, node.shape)
            return self._add(TwoSlope((source, other), width, 1 - above, on, above))

        if name in ("relu", "abs", "leaky_relu", "rrelu_with_noise"):
            rest = (like(rest[0], 0.0), *rest[1:]) if name == "rrelu_with_noise" else rest
            below = -float(node.operator(like(node, -1.0), *rest))
            return x if below == 1 else self._add(TwoSlope((x,), width, below, slope(0, *rest), 1.0))
        if name == "_prelu_kernel":
            scaled = self.affine([x, self._fixed(rest[0], node.shape)], width, torch.mul)
            return self._add(TwoSlope((x, scaled), width, 0.0, slope(0, like(rest[0], 0.0)), 1.0, at_zero=True))
        if name == "threshold":
            return limit(x, options["value"], 1.0, slope(0, 0.0, 0.0))
        if name in _PAIRWISE:
            return limit(x, rest[0], _PAIRWISE[name], slope(0, like(rest[0], 0.0)))
        if name == "hardsigmoid":
            low, high = (slope(at, then=lambda found: 6 * found) for at in (-3, 3))
            clamped = limit(limit(x, -3.0, 1.0, low), 3.0, 0.0, high)
            return self.affine([clamped], width, lambda v: (v + 3) / 6)
        if name == "softshrink":
            low, high = (slope(at, 1.0, then=lambda found: 1 - found) for at in (-1, 1))
            clamped = limit(limit(x, -options["lambd"], 1.0, low), options["lambd"], 0.0, high)
            return self.affine([x, clamped], width, torch.sub)
        lower, upper = list(options.values())[1:3]
        bounds = like(lower, 0.0), like(upper, 1.0)
        x = x if lower is None else limit(x, lower, 1.0, slope(0, *bounds))
        return x if upper is None else limit(x, upper, 0.0, slope(1, *bounds))

    def _reduction(self, node: AtenNode) -> int:
        shape, axes = node.args[0].shape or torch.Size([1]), node.named.get("dim")
        axes = [axes] if isinstance(axes, int) else axes or range(len(shape))
        axes = sorted(axis % len(shape) for axis in axes)
        indices = torch.arange(shape.numel()).reshape(shape).movedim(axes, list(range(-len(axes), 0)))
        windows = indices.reshape(node.shape.numel(), -1)
        return self._largest(node, windows, sign=_REDUCTIONS[node.name], shared=node.item is None)

    def _largest(self, node: AtenNode, windows: Tensor, *, sign: int, shared: bool) -> int:
        x, width, windows = self.positions[node.args[0]], len(windows), windows.to(self._device).contiguous()
        if windows.shape[1] == 1:
            return self.affine([x], width, lambda v: v[:, windows[:, 0]])
        if sign > 0:
            return self._add(WindowMax((x,), width, windows, shared))
        negated = self.affine([x], self.steps[x].width, torch.neg)
        return self.affine([self._add(WindowMax((negated,), width, windows, shared))], width, torch.neg)


def _slope(operator: Any, at: float, args: Sequence[Any], device: torch.device) -> float:
    """PyTorch's slope at a breakpoint, which differs even between operators that compute the same function."""
    x = torch.tensor([at], dtype=torch.float64, device=device)
    with forward_mode():
        return float(forward_ad.unpack_dual(operator(forward_ad.make_dual(x, torch.ones_like(x)), *args)).tangent)


def _pool_windows(node: AtenNode) -> Tensor:
    """Each window's indices in the order PyTorch scans them. A window that is cut short repeats its first."""
    shape, axes, options = node.args[0].shape, _POOLS[node.name], node.named

    def option(name: str, axis: int) -> int:
        values = options[name] if options[name] != [] else options["kernel_size"]
        return int(values if isinstance(values, int) else values[axis % len(values)])

    windows = torch.arange(math.prod(shape[:-axes]))[:, None]
    for axis, (size, count) in enumerate(zip(shape[-axes:], node.shape[-axes:], strict=True)):
        outputs = torch.arange(count)[:, None]
        if "kernel_size" in options:
            offsets = torch.arange(option("kernel_size", axis)) * option("dilation", axis)
            along, ends = outputs * option("stride", axis) - option("padding", axis) + offsets, torch.tensor(size)
        else:
            starts, ends = outputs * size // count, -(-(outputs + 1) * size // count)
            along = starts + torch.arange(int((ends - starts).max()))
        inside = (along >= 0) & (along < ends)
        along = torch.where(inside, along, torch.where(inside, along, size - 1).amin(1, keepdim=True))
        windows = (windows[:, None, :, None] * size + along[None, :, None, :]).flatten(0, 1).flatten(1)
    return windows
