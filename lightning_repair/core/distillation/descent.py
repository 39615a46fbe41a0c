"""Gradient descent on copies of some of a model's parameters, with Adam or with SOAP (Vyas et al., 2024).

SOAP is Adam in the eigenbasis of the covariance of a matrix's gradients. Matching a teacher is ill-conditioned, and
there SOAP left fewer negative flips than Adam did in twice as many steps.
"""

import math
from collections.abc import Callable, Mapping

import torch
from torch import Tensor

_WARM_UP = 0.15  # The learning rate rises during this fraction of a one-cycle schedule.
_MOMENTUM, _ADAM_DECAY, _SOAP_DECAY = 0.9, 0.999, 0.96
_LARGEST_ROTATED = (128, 1024)  # A matrix's outputs and inputs are rotated only if there are at most this many.
_EARLY_BASES, _BASIS_INTERVAL = (1, 4, 12), 50  # The eigenbases are computed at these steps, and at this interval.
# The step in a direction of a matrix's inputs is divided by (ridge + that direction's relative size) ** power, as in
# K-FAC. The features of a fine-tuned transformer differ in size too much for equal steps to work.
_RIDGE, _POWER = 0.01, 0.75
_FLOOR = 1e-3  # A gradient below this fraction of its tensor's mean is mostly rounding error, and is not scaled up.


class Descent:
    """An optimiser whose `weights` start as copies of `parameters`, in float32 or wider. No module is changed.

    `learning_rate` is one number, or one for each parameter.
    """

    def __init__(
        self, parameters: Mapping[str, Tensor], *, learning_rate: float | Mapping[str, float], soap: bool = False
    ) -> None:
        self._start = {name: value.detach() for name, value in parameters.items()}
        self.weights = {
            name: value.to(torch.promote_types(value.dtype, torch.float32), copy=True).requires_grad_()
            for name, value in self._start.items()
        }
        self._peaks = learning_rate if isinstance(learning_rate, Mapping) else dict.fromkeys(parameters, learning_rate)
        self._moments = {name: _AdamState(weight, soap) for name, weight in self.weights.items()}

    def step(self, objective: Callable[[dict[str, Tensor]], Tensor], progress: float | None = None) -> float:
        """Take one step down `objective(weights)`, and return its value. No step is taken if that is not finite.

        With `progress`, from 0 to 1, the learning rate is the peak of a one-cycle schedule.
        """
        with torch.enable_grad():
            loss = objective(self.weights)
        value, factor = float(loss.detach()), 1.0 if progress is None else one_cycle(progress)
        if loss.requires_grad and math.isfinite(value):
            gradients = torch.autograd.grad(loss, list(self.weights.values()), allow_unused=True)
            for (name, weight), gradient in zip(self.weights.items(), gradients, strict=True):
                if gradient is not None and (gradient := gradient.to_dense()).sum().isfinite():
                    weight.data.sub_(self._moments[name].direction(gradient), alpha=self._peaks[name] * factor)
        return value

    def deltas(self) -> dict[str, Tensor]:
        """How far each parameter has moved."""
        return {name: weight.detach() - self._start[name] for name, weight in self.weights.items()}


def soap_flops(weight: Tensor) -> float:
    """About how many operations SOAP spends on a parameter in each step."""
    return weight.numel() * (100 + 6 * sum(_matrix(weight).shape[axis] for axis in _rotated_axes(weight)))


class _AdamState:
    """The moments of one parameter's gradients. With `soap`, they are kept in the eigenbases."""

    def __init__(self, weight: Tensor, soap: bool) -> None:
        self._decay, self._count = _SOAP_DECAY if soap else _ADAM_DECAY, 0
        self._first, self._second = (torch.zeros_like(_matrix(weight)) for _ in range(2))
        sizes = {axis: self._first.shape[axis] for axis in _rotated_axes(weight) if soap}
        self._covariances = {axis: weight.new_zeros(size, size) for axis, size in sizes.items()}
        self._bases: dict[int, Tensor] = {}

    def direction(self, gradient: Tensor) -> Tensor:
        self._count += 1
        matrix, renew = _matrix(gradient), self._count in _EARLY_BASES or self._count % _BASIS_INTERVAL == 0
        if self._count % 2 or renew:
            for axis, covariance in self._covariances.items():
                covariance.addmm_(matrix.movedim(axis, 0), matrix.movedim(axis, 1), beta=self._decay)
        if renew and self._covariances:
            momentum = self._rotated(self._first, back=True)
            self._bases = {axis: _eigenbasis(covariance) for axis, covariance in self._covariances.items()}
            self._first = self._rotated(momentum)
        matrix = self._rotated(matrix)
        self._first.lerp_(matrix, 1 - _MOMENTUM)
        size = self._second.mul_(self._decay).addcmul_(matrix, matrix, value=1 - self._decay).sqrt()
        size += _FLOOR * size.mean() + torch.finfo(size.dtype).tiny
        if 1 in self._bases:
            spread = size.square().mean(0)
            size *= ((spread / spread.mean()).nan_to_num(1.0).sqrt() + _RIDGE) ** _POWER
        correction = math.sqrt(1 - self._decay**self._count) / (1 - _MOMENTUM**self._count)
        return self._rotated((self._first / size).mul_(correction), back=True).view(gradient.shape)

    def _rotated(self, matrix: Tensor, *, back: bool = False) -> Tensor:
        for axis, basis in self._bases.items():
            basis = basis.T if back else basis
            matrix = matrix @ basis if axis else basis.T @ matrix
        return matrix.contiguous()


def _matrix(weight: Tensor) -> Tensor:
    return weight.detach().flatten(1) if weight.ndim > 1 else weight.detach().reshape(1, -1)


def _rotated_axes(weight: Tensor) -> list[int]:
    return [axis for axis in (0, 1) if weight.ndim > 1 and 1 < _matrix(weight).shape[axis] <= _LARGEST_ROTATED[axis]]


def _eigenbasis(covariance: Tensor) -> Tensor:
    """The eigenvectors. A small ridge with distinct entries keeps the solver converging where units are dead."""
    scaled = (covariance / covariance.trace()).nan_to_num(0.0, 0.0, 0.0)
    scaled.diagonal().add_(torch.linspace(1e-8, 2e-8, len(scaled), device=scaled.device))
    try:
        return torch.linalg.eigh(scaled).eigenvectors
    except torch.linalg.LinAlgError:
        return torch.eye(len(scaled), dtype=scaled.dtype, device=scaled.device)


def one_cycle(progress: float) -> float:
    if progress < _WARM_UP:
        return progress / _WARM_UP
    return (1 + math.cos(math.pi * (progress - _WARM_UP) / (1 - _WARM_UP))) / 2
