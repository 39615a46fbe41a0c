"""Convert a traced program to the graph that CROWN bounds, whose nodes are sums of linear maps and activations."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import torch
from torch import Tensor

from ..errors import RepairError
from ..tracing.ir import Affine, SmoothActivation, Step, TwoSlope, WindowMax
from ..tracing.program import ConstantValues, Program
from .linear_maps import Function, GatherMap, LinearMap, MatrixMap, OperatorMap, jvp, vjp
from .relaxations import Activation, MinMax, Rearrangement, ReluRelaxation, SigmoidRelaxation, Sum
from .rounding import Rounding

_PRODUCTS = {"mm", "bmm", "mv", "dot", "addmm", "addmv", "baddbmm", "convolution", "_convolution"}
_SUMS = ("avg_pool", "sum", "mean", "trace", "col2im", "index_add", "scatter_add", "index_put")
_INTERPOLATIONS = ("linear", "cubic", "grid_sampler", "lerp")
_SMALL_MATRIX = 1 << 18  # Up to this many entries, an explicit matrix is faster than the operator.
_LARGEST_MATRIX = 1 << 26
_PADDING = -torch.finfo(torch.float32).max  # A traced program holds this in place of -inf.


class BoundedNetwork:
    """A network's graph for one set of weights. Node 0 is the flat input.

    With `parameters`, those weights replace the program's, and the bounds are differentiable in them.
    """

    def __init__(self, program: Program, parameters: Mapping[str, Tensor] | None = None) -> None:
        self._program = program
        self._weights = program.weights.replacing(parameters) if parameters else program.weights
        recorded = [step.node.dtype for step in program.steps if isinstance(step, Affine) and step.node]
        dtype = max([program.dtype, *recorded], key=lambda each: torch.finfo(each).eps)
        self._in_model_precision = ConstantValues(dtype)
        self.nodes: list[Sum | Activation] = [Sum(terms=(), bias=self._zeros(program.steps[0].width))]
        self.widths = [program.steps[0].width]
        self._node_of_step = [0]
        for step in program.steps[1:]:
            self._node_of_step.append(self._add_step(step))
        self.output = self._node_of_step[-1]
        self.rounding = Rounding.of(dtype, sum(self.widths))
        self.activations = {at: node for at, node in enumerate(self.nodes) if isinstance(node, Activation)}

    def is_shallow(self, at: int) -> bool:
        """Whether a node's interval is exact already: a single matrix, and scalings, lie between it and the input."""
        mixed = 0
        while at:
            node = self.nodes[at]
            if not isinstance(node, Sum) or len(node.terms) != 1:
                return False
            at, linear = node.terms[0]
            mixed += not isinstance(linear, GatherMap)
        return mixed <= 1

    def _add_step(self, step: Step) -> int:
        """Add the nodes for one step of the program, and return the index of the one that holds its value."""
        if isinstance(step, Affine):
            return self._affine(step)
        if isinstance(step, SmoothActivation):
            shape = (1.0, 0.0) if step.name == "tanh" else (0.5, 0.5)
            return self._add(SigmoidRelaxation(self._node_of_step[step.operands[0]], *shape), step.width)
        assert isinstance(step, TwoSlope | WindowMax)
        return self._two_slope(step) if isinstance(step, TwoSlope) else self._window_max(step)

    def _add(self, node: Sum | Activation, width: int) -> int:
        self.nodes.append(node)
        self.widths.append(width)
        return len(self.nodes) - 1

    def _zeros(self, *shape: int) -> Tensor:
        return torch.zeros(shape, dtype=torch.float64, device=self._program.device)

    def _affine(self, step: Affine) -> int:
        operands = [
            self._zeros(1, self._program.steps[key].width) if isinstance(key, int) else self._weights[key]
            for key in step.operands
        ]
        name, bias = step.node.name if step.node else "", step.value(operands)[0]
        varying = [position for position, key in enumerate(step.operands) if isinstance(key, int)]
        terms = tuple((self._node_of_step[step.operands[n]], self._map(step, operands, n)) for n in varying)
        if any(word in name for word in _INTERPOLATIONS):
            return self._add(Sum(terms=terms, bias=bias, interpolates=True), step.width)
        if "batch_norm" in name:  # A kernel may subtract the mean before or after scaling, which rounds differently.
            _, gain, shift = step.operands
            scaled_mean = (self._weights[shift.args[0]][:, None] * self._weights[gain]).abs()
            cancelled = step.value([operands[0], operands[1], 2 * scaled_mean])[0]
            return self._add(Sum(terms=terms, bias=bias, cancelled=cancelled), step.width)
        fixed = [key for key in step.operands if not isinstance(key, int)]
        (source, linear), weight_error = terms[0], max(map(self._weight_error, fixed), default=0.0)
        is_exact = not (bias.any() or weight_error or _depends_on_parameters(fixed))
        if len(terms) == 1 and isinstance(linear, GatherMap) and is_exact:
            if linear.index is None and linear.scale is None:
                return source
            if not fixed and (linear.scale is None or (linear.scale == linear.scale.sign()).all()):
                return self._add(Rearrangement(terms=terms, bias=bias), step.width)
        return self._add(Sum(terms=terms, bias=bias, weight_error=weight_error), step.width)

    def _weight_error(self, node: object) -> float:
        """Twice the relative error of a weight that the model computes from others, as under weight normalisation."""
        exact, rounded = self._program.weights[node], self._in_model_precision[node]  # type: ignore[index]
        if not exact.is_floating_point() or not exact.numel() or not _depends_on_parameters([node]):
            return 0.0
        return 2 * float(((rounded - exact) / exact).abs().nan_to_num(nan=0.0).max())

    def _map(self, step: Affine, operands: list[Tensor], position: int) -> LinearMap:
        node, inputs = step.node, operands[position].shape[1]
        name, function = node.name if node else "", _as_function_of(step, operands, position)
        if node and name in ("addmm", "mm") and position == 0 and _is_linear_layer(step, inputs):
            return MatrixMap(operands[1])
        if name not in _PRODUCTS and (gather_map := _as_gather(function, operands[position], step.width)) is not None:
            return gather_map
        assert node is not None
        has_signed_rows = name in _PRODUCTS or any(word in name for word in _SUMS)
        if inputs * step.width <= (_SMALL_MATRIX if has_signed_rows else _LARGEST_MATRIX):
            return MatrixMap(vjp(function, inputs, torch.eye(step.width).to(operands[position])))
        if not has_signed_rows:
            raise RepairError(
                f"Boxes cannot be bounded through {name} at this size, which {node.module} uses. "
                "Repair sampled Points instead."
            )
        if name not in _PRODUCTS:
            kernel = node.named.get("kernel_size") if name.startswith("avg_pool") else None
            return OperatorMap(inputs, function, function, max(kernel) ** int(name[-2]) if kernel else inputs)
        unsigned = _as_function_of(step, [each.abs() for each in operands], position)
        if "convolution" in name:
            kernel = node.args[1].shape
            return OperatorMap(inputs, function, unsigned, math.prod(kernel[2:]) * kernel[not node.named["transposed"]])
        return OperatorMap(inputs, function, unsigned, node.args[-2].shape[-1])

    def _two_slope(self, step: TwoSlope) -> int:
        x, width = self._node_of_step[step.operands[0]], step.width
        if len(step.operands) == 1:
            return self._add(ReluRelaxation(x, float(step.below)), width)
        other = step.operands[1]
        if step.at_zero:  # This is a PReLU, whose second operand is the first times its slopes.
            return self._add(ReluRelaxation(x, self._weights[self._program.steps[other].operands[1]]), width)
        if not isinstance(other, int):
            return self._add(ReluRelaxation(x, float(step.below), float(step.above), self._weights[other]), width)
        same = GatherMap(width)
        return self._max_or_min((x, same), (self._node_of_step[other], same), width, larger=bool(step.above))

    def _window_max(self, step: WindowMax) -> int:
        """The maximum of each window, as a tree of pairwise maxima."""
        at, windows = self._node_of_step[step.operands[0]], step.windows
        if isinstance(node := self.nodes[at], Sum) and (is_padding := node.bias <= _PADDING).any():
            # Such padding is never the maximum, and its rounding would swamp every bound. So it is replaced by another
            # entry of its window.
            real = windows.gather(1, is_padding[windows].byte().argmin(1, keepdim=True))
            if not is_padding[real].any():
                windows = windows.where(~is_padding[windows], real)
                at = self._add(replace(node, bias=node.bias.masked_fill(is_padding, 0.0)), self.widths[at])
        while (count := windows.shape[1]) > 1:
            half, inputs = (count + 1) // 2, self.widths[at]
            x, y = (GatherMap(inputs, side.flatten()) for side in (windows[:, :half], windows[:, -half:]))
            at = self._max_or_min((at, x), (at, y), step.width * half, larger=True)
            windows = torch.arange(step.width * half, device=windows.device).view(-1, half)
        return at

    def _max_or_min(self, x: tuple[int, GatherMap], y: tuple[int, GatherMap], width: int, *, larger: bool) -> int:
        zero, minus = self._zeros(width), self._zeros(width) - 1
        minus_y = y[0], replace(y[1], scale=minus)
        difference = self._add(Sum(terms=(x, minus_y), bias=zero, rounds=False), width)
        relu = self._add(ReluRelaxation(difference), width)
        terms = (y, (relu, GatherMap(width))) if larger else (x, (relu, GatherMap(width, scale=minus)))
        return self._add(MinMax(terms=terms, bias=zero, competitors=(x, y), larger=larger), width)


def _depends_on_parameters(nodes: Sequence[object]) -> bool:
    return any(getattr(node, "parameters", None) for node in nodes)


def _is_linear_layer(step: Affine, inputs: int) -> bool:
    """Whether the step is `F.linear` on one vector, so that its second operand is its matrix."""
    assert step.node is not None
    matrix, weight = step.node.args[-1], step.operands[1]
    return matrix.name == "t" and weight is matrix.args[0] and weight.shape == (step.width, inputs)


def _as_function_of(step: Affine, operands: list[Tensor], position: int) -> Function:
    """The step as a function of one operand, with the others that vary at zero."""

    def function(x: Tensor) -> Tensor:
        pairs = zip(step.operands, operands, strict=True)
        given = [each.expand(len(x), -1) if isinstance(key, int) else each for key, each in pairs]
        return step.value([*given[:position], x, *given[position + 1 :]])

    return function


def _as_gather(function: Function, zero: Tensor, outputs: int) -> GatherMap | None:
    """The function's linear part, if each output depends on just one input. This is confirmed on a random vector."""
    inputs = zero.shape[1]
    indices = torch.arange(inputs).to(zero)
    random = torch.rand(inputs, generator=torch.Generator().manual_seed(0), dtype=torch.float64).to(zero) + 1
    scale, moment, image = jvp(function, outputs, torch.stack([torch.ones_like(indices), indices, random]))
    index = (moment / scale).detach().nan_to_num(0.0, 0.0, 0.0).round().long().clamp(0, inputs - 1)
    if not torch.allclose(image, random[index] * scale, rtol=1e-14, atol=0):
        return None
    is_in_place = inputs == outputs and bool(((index == indices) | (scale == 0)).all())
    is_unscaled = bool((scale == 1).all()) and not scale.requires_grad
    return GatherMap(inputs, None if is_in_place else index, None if is_unscaled else scale)
