"""Find the logits that a model feeds to its output activation: a final softmax, log-softmax or sigmoid.

The torch functions of one forward pass are traced, so it does not matter how the model spells that step.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from ..spec.grid import has_positions

_SOFTMAXES = {"softmax", "log_softmax", "special_softmax", "special_log_softmax"}
_SIGMOIDS = {"sigmoid", "sigmoid_", "special_expit", "expit"}
_RESHAPING = {"view", "reshape", "flatten", "squeeze", "unsqueeze", "contiguous", "clone", "float", "double", "to"}
_PERMUTING = {"transpose", "permute", "movedim", "moveaxis", "swapaxes", "swapdims"}
_CONVERSIONS = {("softmax", "log"): "log_softmax", ("log_softmax", "exp"): "softmax"}

Transform = Callable[[Tensor], Tensor]


@dataclass(frozen=True)
class OutputActivation:
    """A model's output activation: `output = steps(start)`. `scores` is `start` in the output's shape."""

    kind: str
    start: Tensor
    scores: Tensor
    steps: tuple[Transform, ...]
    output: Tensor
    version: int
    classes: tuple[int, int] | None = None
    """For a softmax at each position: the number of classes, and the stride from one class to the next."""

    @property
    def axis(self) -> int | None:
        """The output's axis that a softmax at each position runs over, if it still is one."""
        shape = self.output.shape
        return next((a for a in range(1, len(shape)) if _classes_on(shape, a) == self.classes), None)

    def apply(self, start: Tensor) -> Tensor:
        for step in self.steps:
            start = step(start)
        return start


class OutputActivationTracker(TorchFunctionMode):
    """Traces output activations. Run one forward pass inside this context, then ask about its output."""

    def __init__(self) -> None:
        super().__init__()
        self._activations: dict[int, OutputActivation] = {}

    def activation_of(self, output: Tensor) -> OutputActivation | None:
        """The activation that gave this output, if there is one."""
        found = self._current(output)
        return found if found is not None and (found.classes is None or found.axis is not None) else None

    def _current(self, output: Tensor) -> OutputActivation | None:
        found = self._activations.get(id(output))
        return found if found is not None and found.version == _version(output) else None

    def scores(self, output: Tensor) -> Tensor:
        found = self.activation_of(output)
        return output if found is None else found.scores

    def __torch_function__(self, func: Any, types: Any, args: Sequence[Any] = (), kwargs: Any = None) -> Any:
        kwargs = dict(kwargs or {})
        name = getattr(func, "__name__", "")
        if not args and "input" in kwargs:
            args = (kwargs.pop("input"),)
        if not args or not isinstance(args[0], Tensor):
            return func(*args, **kwargs)
        source, rest = args[0], args[1:]

        def step(tensor: Tensor) -> Tensor:
            return func(tensor, *rest, **kwargs)

        dim = _class_dim(source, rest, kwargs) if name in _SOFTMAXES else None
        if name in _SIGMOIDS or dim is not None:
            kind = "sigmoid" if name in _SIGMOIDS else name.removeprefix("special_")
            start = source.clone() if name == "sigmoid_" else source
            output = step(source)
            steps: tuple[Transform, ...] = (torch.sigmoid if kind == "sigmoid" else step,)
            whole = dim is None or source.ndim == 1 or source.shape[dim] * len(source) == source.numel()
            classes = None if whole or dim is None else _classes_on(source.shape, dim)
            found = OutputActivation(kind, start, start, steps, output, _version(output), classes)
            self._activations[id(output)] = found
            return output
        before, output = self._current(source), step(source)
        is_float = isinstance(output, Tensor) and output.is_floating_point()
        if before is not None and is_float and (after := _followed(before, name, step, rest, output)):
            steps = (*before.steps, step)
            self._activations[id(output)] = replace(after, steps=steps, output=output, version=_version(output))
        return output


def _followed(
    before: OutputActivation, name: str, step: Transform, rest: Sequence[Any], output: Tensor
) -> OutputActivation | None:
    """The activation after one more step, unless that step does more than rearrange it or take its logarithm."""
    is_same_order = name == "__getitem__" and output.numel() == before.output.numel() and output._is_view()
    if name in _RESHAPING or is_same_order:
        return replace(before, scores=step(before.scores))
    if (before.kind, name) in _CONVERSIONS:
        return replace(before, kind=_CONVERSIONS[before.kind, name])
    is_rearranged = name in _PERMUTING or (name == "__getitem__" and _only_slices(rest[0]))
    return _rearranged(before, step, output) if is_rearranged else None


def _version(tensor: Tensor) -> int:
    return 0 if tensor.is_inference() else tensor._version


def _class_dim(source: Tensor, rest: Sequence[Any], kwargs: dict[str, Any]) -> int | None:
    """The axis of a softmax, if it may be one of classes: neither the batch's nor of length one."""
    dim = rest[0] if rest else kwargs.get("dim")
    if source.ndim < 2:
        return 0 if source.ndim == 1 else None  # One axis means a single sample whose batch axis was squeezed.
    if dim is None:
        dim = 0 if source.ndim == 3 else 1  # This is PyTorch's own default.
    dim %= source.ndim
    return dim if dim > 0 and source.shape[dim] > 1 else None


def _classes_on(shape: Sequence[int], axis: int) -> tuple[int, int]:
    return shape[axis], math.prod(shape[axis + 1 :])


def _only_slices(index: Any) -> bool:
    return all(item is ... or isinstance(item, slice) for item in (index if isinstance(index, tuple) else (index,)))


def _rearranged(before: OutputActivation, step: Transform, output: Tensor) -> OutputActivation | None:
    """The activation of an output with positions, after a step that permutes its axes or slices off some positions."""
    source = before.output
    if source.ndim < 3 or not has_positions(source.shape[1:]):
        return None
    if before.classes is None:
        return replace(before, scores=step(before.scores))
    axis = next((a for a in range(source.ndim) if _classes_on(source.shape, a) == before.classes), None)
    if axis is None:
        return None
    # A dummy tensor whose only nonzero stride is along the classes shows where the step moves that axis.
    strides = [int(each == axis) for each in range(source.ndim)]
    moved = step(torch.empty(source.shape[axis]).as_strided(source.shape, strides))
    found = [a for a in range(moved.ndim) if moved.stride(a) and moved.shape[a] == source.shape[axis]]
    return replace(before, scores=step(before.scores), classes=_classes_on(output.shape, found[0])) if found else None
