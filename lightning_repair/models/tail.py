"""Find the scores that a model feeds to a trailing softmax, log-softmax or sigmoid, however it spells that step."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

_SQUASHING = {"softmax", "log_softmax", "special_softmax", "special_log_softmax"}
_SIGMOIDS = {"sigmoid", "sigmoid_", "special_expit", "expit"}
_RESHAPING = {"view", "reshape", "flatten", "squeeze", "unsqueeze", "contiguous", "clone", "float", "double", "to"}
_UNDOING = {("softmax", "log"): "log_softmax", ("log_softmax", "exp"): "softmax"}

Step = Callable[[Tensor], Tensor]


@dataclass(frozen=True)
class Tail:
    """`output = steps(start)`; `scores` is `start` in the output's shape."""

    kind: str
    start: Tensor
    scores: Tensor
    steps: tuple[Step, ...]
    output: Tensor
    version: int

    def apply(self, start: Tensor) -> Tensor:
        for step in self.steps:
            start = step(start)
        return start


class TailTracker(TorchFunctionMode):
    """Run one forward pass inside this context, then ask about its output."""

    def __init__(self) -> None:
        super().__init__()
        self._tails: dict[int, Tail] = {}

    def tail(self, output: Tensor) -> Tail | None:
        found = self._tails.get(id(output))
        return found if found is not None and found.version == _version(output) else None

    def scores(self, output: Tensor) -> Tensor:
        found = self.tail(output)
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

        before = self.tail(source)
        if name in _SIGMOIDS or (name in _SQUASHING and _over_classes(source, rest, kwargs)):
            kind = "sigmoid" if name in _SIGMOIDS else name.removeprefix("special_")
            start = source.clone() if name == "sigmoid_" else source
            output = step(source)
            steps: tuple[Step, ...] = (torch.sigmoid if kind == "sigmoid" else step,)
            self._tails[id(output)] = Tail(kind, start, start, steps, output, _version(output))
            return output
        output = step(source)
        if before is not None and isinstance(output, Tensor) and output.is_floating_point():
            if name in _RESHAPING or (name == "__getitem__" and _same_order(source, output)):
                kind, scores = before.kind, step(before.scores)
            elif (before.kind, name) in _UNDOING:
                kind, scores = _UNDOING[before.kind, name], before.scores
            else:
                return output
            self._tails[id(output)] = Tail(kind, before.start, scores, (*before.steps, step), output, _version(output))
        return output


def _version(tensor: Tensor) -> int:
    return 0 if tensor.is_inference() else tensor._version


def _over_classes(source: Tensor, rest: Sequence[Any], kwargs: dict[str, Any]) -> bool:
    """Whether a softmax spans all of a sample's values, and so keeps their order."""
    dim = rest[0] if rest else kwargs.get("dim")
    if source.ndim < 2:
        return source.ndim == 1  # a lone sample, squeezed
    dim = (1 if dim is None else dim) % source.ndim
    return dim > 0 and source.shape[dim] > 1 and source.shape[dim] * source.shape[0] == source.numel()


def _same_order(source: Tensor, output: Tensor) -> bool:
    return output.numel() == source.numel() and output._is_view()
