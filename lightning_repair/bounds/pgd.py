"""Search boxes for counterexamples on the real model, by projected gradient descent (PGD; Madry et al., 2018)."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..spec.clauses import Clauses

_STEPS = 12
_FIRST_STEP = 0.5  # The first and last step sizes are fractions of a box's width.
_LAST_STEP = 0.002


@dataclass(frozen=True)
class PgdAttack:
    """An attack on some boxes, whose corners are flat and in the model's precision.

    `run` maps at most `chunk` flat inputs to flat outputs.
    """

    run: Callable[[Tensor], Tensor]
    chunk: int
    clauses: Clauses
    lower: Tensor
    upper: Tensor
    check_deadline: Callable[[], Any]

    def inside(self, points: Tensor, spec_index: Tensor) -> Tensor:
        return points.to(self.lower).clamp(self.lower[spec_index], self.upper[spec_index])

    def sample(self, spec_index: Tensor, generator: torch.Generator) -> Tensor:
        """One random input from each of these boxes. Some coordinates are on a face, where outputs are extreme."""
        fractions = torch.rand(len(spec_index), self.lower.shape[1], generator=generator).to(self.lower) * 1.2 - 0.1
        return self.inside(self.lower[spec_index].lerp(self.upper[spec_index], fractions), spec_index)

    def outputs(self, points: Tensor) -> Tensor:
        return torch.cat([self._run(some) for some in points.split(self.chunk)])

    def violation(self, points: Tensor, spec_index: Tensor) -> Tensor:
        chunks = zip(points.split(self.chunk), spec_index.split(self.chunk), strict=True)
        return torch.cat([self.clauses.take(indices).violation(self._run(some)) for some, indices in chunks])

    def ascend(self, points: Tensor, spec_index: Tensor, first_step: float = _FIRST_STEP) -> tuple[Tensor, Tensor]:
        """From each of these starts, the worst input that projected gradient ascent finds, and its violation."""
        chunks = zip(points.split(self.chunk), spec_index.split(self.chunk), strict=True)
        found = [self._ascend(*chunk, first_step) for chunk in chunks]
        return torch.cat([points for points, _ in found]), torch.cat([violation for _, violation in found])

    def _run(self, points: Tensor) -> Tensor:
        self.check_deadline()
        return self.run(points)

    def _ascend(self, points: Tensor, spec_index: Tensor, first_step: float) -> tuple[Tensor, Tensor]:
        clauses, widths = self.clauses.take(spec_index), self.upper[spec_index] - self.lower[spec_index]
        best, worst = points, torch.full((len(points),), -torch.inf, dtype=torch.float64, device=points.device)
        for step in range(_STEPS + 1):
            with torch.enable_grad():
                violation = clauses.violation(self._run((points := points.detach().requires_grad_()).clone()))
                best = points.detach().where((violation > worst)[:, None], best)
                worst = worst.maximum(violation.detach())
                if step == _STEPS or not violation.requires_grad:
                    break
                (gradient,) = torch.autograd.grad(violation.sum(), points, materialize_grads=True)
            step_size = first_step * (_LAST_STEP / _FIRST_STEP) ** (step / _STEPS) ** 1.5
            points = self.inside(points.detach() + step_size * widths * gradient.nan_to_num(0.0).sign(), spec_index)
        return best, worst
