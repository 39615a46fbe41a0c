"""Look for inputs that break a requirement, by running the real model."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..spec.clauses import Clauses

_STEPS = 12
_FIRST_STEP = 0.5  # of a box's width
_LAST_STEP = 0.002


@dataclass(frozen=True)
class PgdAttack:
    """`run` takes at most `chunk` flat inputs to flat outputs. The corners are flat, and in the model's precision."""

    run: Callable[[Tensor], Tensor]
    chunk: int
    clauses: Clauses
    lower: Tensor
    upper: Tensor
    check_deadline: Callable[[], Any]

    def inside(self, points: Tensor, spec_index: Tensor) -> Tensor:
        return points.to(self.lower).clamp(self.lower[spec_index], self.upper[spec_index])

    def sample(self, spec_index: Tensor, generator: torch.Generator) -> Tensor:
        """One input from each owner's box. Extremes lie on faces, so a share of the coordinates is put on one."""
        shares = torch.rand(len(spec_index), self.lower.shape[1], generator=generator).to(self.lower) * 1.2 - 0.1
        return self.inside(self.lower[spec_index].lerp(self.upper[spec_index], shares), spec_index)

    def outputs(self, points: Tensor) -> Tensor:
        return torch.cat([self.check_deadline() or self.run(some) for some in points.split(self.chunk)])

    def violation(self, points: Tensor, spec_index: Tensor) -> Tensor:
        chunks = zip(points.split(self.chunk), spec_index.split(self.chunk), strict=True)
        return torch.cat(
            [self.check_deadline() or self.clauses.take(own).violation(self.run(some)) for some, own in chunks]
        )

    def climb(self, points: Tensor, spec_index: Tensor, first_step: float = _FIRST_STEP) -> tuple[Tensor, Tensor]:
        """The worst input that projected gradient ascent meets from each of these, and its excess."""
        chunks = zip(points.split(self.chunk), spec_index.split(self.chunk), strict=True)
        found = [self._climb(*chunk, first_step) for chunk in chunks]
        return torch.cat([points for points, _ in found]), torch.cat([violation for _, violation in found])

    def _climb(self, points: Tensor, spec_index: Tensor, first_step: float) -> tuple[Tensor, Tensor]:
        clauses, widths = self.clauses.take(spec_index), self.upper[spec_index] - self.lower[spec_index]
        best, worst = points, torch.full((len(points),), -torch.inf, dtype=torch.float64, device=points.device)
        for step in range(_STEPS + 1):
            self.check_deadline()
            with torch.enable_grad():
                violation = clauses.violation(self.run((points := points.detach().requires_grad_()).clone()))
                best, worst = (
                    points.detach().where((violation > worst)[:, None], best),
                    worst.maximum(violation.detach()),
                )
                if step == _STEPS or not violation.requires_grad:
                    break
                (gradient,) = torch.autograd.grad(violation.sum(), points, materialize_grads=True)
            share = first_step * (_LAST_STEP / _FIRST_STEP) ** (step / _STEPS) ** 1.5
            points = self.inside(points.detach() + share * widths * gradient.nan_to_num(0.0).sign(), spec_index)
        return best, worst
