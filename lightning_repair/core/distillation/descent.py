"""Gradient descent with Adam on copies of some of a model's parameters."""

import math
from collections.abc import Callable, Mapping

import torch
from torch import Tensor

_WARM_UP = 0.15  # the fraction of a one-cycle schedule during which the learning rate rises


class Descent:
    """An optimiser whose `weights` start as copies of `parameters`, in float32 or wider. No module is changed.

    `learning_rate` is one number, or one for each parameter. With `steps`, it is the peak of a one-cycle schedule.
    """

    def __init__(
        self, parameters: Mapping[str, Tensor], *, learning_rate: float | Mapping[str, float], steps: int | None = None
    ) -> None:
        self._start = {name: value.detach() for name, value in parameters.items()}
        self.weights = {
            name: value.to(torch.promote_types(value.dtype, torch.float32), copy=True).requires_grad_()
            for name, value in self._start.items()
        }
        self._peaks = [
            learning_rate[name] if isinstance(learning_rate, Mapping) else learning_rate for name in parameters
        ]
        groups = [{"params": [weight]} for weight in self.weights.values()]
        dense = all(weight.is_cpu and weight.is_contiguous() for weight in self.weights.values())
        self._optimizer = torch.optim.Adam(groups, fused=dense or None)
        self._steps, self._done = steps, 0

    def step(self, objective: Callable[[dict[str, Tensor]], Tensor]) -> float:
        """Take one step down `objective(weights)`, and return its value. No step is taken if that is not finite."""
        with torch.enable_grad():
            loss = objective(self.weights)
        value = float(loss.detach())
        if loss.requires_grad and math.isfinite(value):
            weights = list(self.weights.values())
            for weight, gradient in zip(weights, torch.autograd.grad(loss, weights, allow_unused=True), strict=True):
                weight.grad = None if gradient is None else gradient.to_dense().contiguous()
            for group, peak in zip(self._optimizer.param_groups, self._peaks, strict=True):
                group["lr"] = peak * self._schedule()
            self._optimizer.step()
        self._done += 1
        return value

    def deltas(self) -> dict[str, Tensor]:
        """How far each parameter has moved."""
        return {name: weight.detach() - self._start[name] for name, weight in self.weights.items()}

    def _schedule(self) -> float:
        if self._steps is None:
            return 1.0
        progress = min(1.0, (self._done + 1) / (self._steps + 1))
        if progress < _WARM_UP:
            return progress / _WARM_UP
        return (1 + math.cos(math.pi * (progress - _WARM_UP) / (1 - _WARM_UP))) / 2
