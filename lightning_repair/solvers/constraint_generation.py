"""Constraint generation, or the cutting-plane method: solve over a few rows, add the violated ones, and repeat."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol

import torch
from torch import Tensor

from ..deadline import Deadline
from ..rows import Rows, Shape, Weighting, size_of
from .farkas import InfeasibilityCertificate, Limits, find_certificate, refutes
from .lp import LinearMaster
from .norms import Norm
from .program import Backend, IllConditioned, MasterSolution, SolverFailure
from .qp import QuadraticMaster

_PRICING_GAP = 0.1  # New rows are sought once the duality gap of column generation is below this.
_OPTIMAL_GAP = 1e-4
_MOST_ROUNDING = 0.02  # The largest fraction of the change's effect on the active rows that may be rounding error.
_ROUNDINGS = 8  # For the lower bound, each entry of a row may be off by this many roundings.
_MOST_ROW_BYTES = 3 << 30
_MOST_ROWS = 20_000
_MOST_STEPS = 200  # The most steps without a new row.
_LIMIT_ROWS = 500


@dataclass(frozen=True)
class Cuts:
    """Rows `AΔ ≥ rhs`. Each may be violated by its `tolerance`, and should be met with its `tightening` to spare."""

    rows: Rows
    rhs: Tensor
    tolerance: Tensor
    tightening: Tensor
    confirmed: bool = True
    """Whether the rows passed the gradient check. No bound is taken from rows that did not."""

    def __add__(self, other: "Cuts") -> "Cuts":
        pairs = (self.rhs, other.rhs), (self.tolerance, other.tolerance), (self.tightening, other.tightening)
        rhs, tolerance, tightening = map(torch.cat, pairs)
        return Cuts(self.rows + other.rows, rhs, tolerance, tightening, self.confirmed and other.confirmed)


class Master(Protocol):
    """The master problem: the least norm over the rows so far."""

    @property
    def name(self) -> str: ...
    @property
    def columns(self) -> int | None: ...
    def step(self, rows: Rows, targets: Tensor) -> MasterSolution: ...
    def raise_penalty(self) -> bool: ...


class ConstraintGeneration:
    """`violated(Δ)` gives rows that Δ violates and that it has not given before, or None when there are none.

    With a `weighting`, the norm is that of `Z`, while the limits stay on Δ. `rounding` is the rows' epsilon.
    """

    def __init__(
        self,
        violated: Callable[[Tensor], Cuts | None],
        shapes: list[Shape],
        *,
        norm: Norm,
        limits: Limits,
        rounding: float,
        weighting: Weighting | None,
        backend: Callable[[], Backend],
        deadline: Deadline,
    ) -> None:
        self._violated, self._norm, self._limits, self._weighting = violated, norm, limits, weighting
        self._rounding, self._backend, self._deadline = rounding, backend, deadline
        # Limits are bounds on the variables where possible. Otherwise they are rows that are added when violated.
        as_bounds = norm.name != "l2" and weighting is None and limits.origin is None and limits.size > 0
        self._bound = limits.size if as_bounds else math.inf
        self.master: Master = (
            QuadraticMaster(deadline) if norm.name == "l2" else LinearMaster(norm, self._bound, backend(), deadline)
        )
        empty = torch.zeros(0, dtype=torch.float64)
        self._given = Cuts(Rows(shapes), empty, empty, empty)
        self._tightening = empty  # What each given row's target adds to its right-hand side.
        self._rows, self._rhs = Rows(shapes), empty  # All rows in terms of `Z`, with those for the limits.
        self._is_given = torch.zeros(0, dtype=torch.bool)
        self._limited = torch.zeros(0, dtype=torch.long)
        self.coordinates = torch.zeros(size_of(shapes), dtype=torch.float64)
        self.fallback: Tensor | None = None
        """The latest coordinates that violated nothing, for when the search is interrupted."""
        self.lower_bound = 0.0
        self._bound_with_tightening = 0.0
        self.rounds = 0

    def __len__(self) -> int:
        return len(self._rhs)

    def change(self, coordinates: Tensor) -> Tensor:
        return coordinates if self._weighting is None else self._weighting.change(coordinates)

    def is_optimal(self, coordinates: Tensor) -> bool:
        """Whether the duals prove that nothing smaller meets the rows, give or take their tolerance."""
        return self._norm(coordinates) * (1 - _OPTIMAL_GAP) <= max(self.lower_bound, self._bound_with_tightening)

    def run(self) -> InfeasibilityCertificate | None:
        """Leave the smallest solution in `coordinates`, or return a certificate that there is none."""
        self._add_rows()
        if not len(self):
            return None
        steps_since_new_rows = 0
        while (steps_since_new_rows := steps_since_new_rows + 1) < _MOST_STEPS:
            with self._deadline.phase("solver"):
                step = self._step()
                if not step.feasible and (step.converged or steps_since_new_rows % 4 == 0):
                    if (certificate := self._resolve_infeasible(step)) is not None:
                        return certificate
                    continue
            if step.feasible and (step.converged or step.gap < _PRICING_GAP):
                self.coordinates = step.change
                if self._add_rows():
                    steps_since_new_rows = 0
                    continue
                # Rows that conflict but for their rounding errors can be met by a huge, meaningless change.
                if self._rounding_fraction(step, _MOST_ROUNDING):
                    if (certificate := self._certificate()) is not None and certificate.proved:
                        return certificate
                    raise IllConditioned("the only change found is so large that rounding decides the outputs")
                self.fallback = step.change
                if step.converged:
                    return None
        raise SolverFailure("the solver's answers did not converge")

    def tighten(self, tolerances: float) -> None:
        """Tighten every row that has not been relaxed by this many tolerances."""
        self._tightening = torch.where(
            self._tightening < 0, self._tightening, self._tightening.maximum(self._given.tolerance * tolerances)
        )
        self.fallback = None

    def _rounding_fraction(self, step: MasterSolution, least: float) -> float:
        """The fraction of the change's effect on the active rows that may be rounding error, or 0 if under `least`."""
        effect = float(step.prices @ step.change) / self._rounding
        if not step.prices.any() or self._rows.norm_bounds() @ step.duals * step.change.norm() <= least * effect:
            return 0.0
        terms = float(self._rows.combined(step.duals, magnitudes=True) @ step.change.abs())
        return 0.0 if terms <= least * effect else terms / effect if effect > 0 else math.inf

    def _certificate(self) -> InfeasibilityCertificate | None:
        given = self._given
        targets, loosest = given.rhs + self._tightening, given.rhs - given.tolerance
        return find_certificate(given.rows, targets, loosest, self._limits, self._backend(), self._deadline)

    def _step(self) -> MasterSolution:
        targets = self._rhs.clone()
        targets[self._is_given] += self._tightening
        if (targets <= 0).all():
            return MasterSolution.empty(self._rows, feasible=True)
        step = self.master.step(self._rows, targets)
        if step.feasible and self._given.confirmed:
            needed = float(step.duals @ self._rhs)
            tightened_by = float(step.duals[self._is_given] @ self._tightening.minimum(self._given.tolerance))
            bound, with_tightening = (
                self._norm.lower_bound(step.prices, needed + x, self._bound) for x in (0, tightened_by)
            )
            if max(bound, with_tightening) < math.inf:
                allowance = 1 + _ROUNDINGS * self._rounding_fraction(step, _OPTIMAL_GAP)
                self.lower_bound = max(self.lower_bound, bound / allowance)
                self._bound_with_tightening = with_tightening / allowance
        if self._limits.size < math.inf and step.feasible and len(self._limited):
            # Otherwise, limits that no change can meet would all have to be added before that showed.
            ray, given = step.duals[self._is_given], self._given
            if refutes(ray, given.rows, given.rhs - given.tolerance, self._limits):
                return replace(step, feasible=False, converged=True)
        return step

    def _resolve_infeasible(self, step: MasterSolution) -> InfeasibilityCertificate | None:
        """The master problem was infeasible. Return a certificate, or relax the tightening and return None."""
        given = self._given
        loosest, ray = given.rhs - given.tolerance, step.duals[self._is_given]
        if self._limits.size < math.inf and refutes(ray, given.rows, loosest, self._limits):
            return InfeasibilityCertificate(ray, ray > 0, True)
        if (certificate := self._certificate()) is None:
            if step.converged and not self.master.raise_penalty():
                raise IllConditioned("the problem is too ill-conditioned for the solver")
            return None
        # Some specifications have no slack at all. Give up the tightening first, and then a little of the tolerance.
        involved = certificate.ray > 0
        relaxed = torch.where(self._tightening > 0, 0.0, -given.tolerance / 16)
        if (involved & (self._tightening > 0)).any():
            involved &= self._tightening > 0
        if certificate.proved or (relaxed == self._tightening)[involved].all():
            return certificate
        self._tightening = torch.where(involved, relaxed, self._tightening)
        return None

    def _add_rows(self) -> bool:
        self.rounds += 1
        before, change = len(self), self.change(self.coordinates)
        if (cuts := self._violated(change)) is not None:
            self._given, self._tightening = self._given + cuts, torch.cat([self._tightening, cuts.tightening])
            self._append(cuts.rows, cuts.rhs, given=True)
        if self._bound > self._limits.size and len(self):
            self._add_limits(change)
        if len(self) > _MOST_ROWS or self._rows.bytes > _MOST_ROW_BYTES:
            raise SolverFailure(f"the working set outgrew its memory at {len(self):,} rows; try a smaller layer")
        return len(self) > before

    def _add_limits(self, change: Tensor) -> None:
        total = change if self._limits.origin is None else change + self._limits.origin
        weights = (total.abs() > self._limits.size * (1 + 1e-9)).nonzero()[:, 0]
        keys = 2 * weights + (total[weights] < 0)
        keys = keys[~torch.isin(keys, self._limited)]
        if len(keys):
            keys = keys[total[keys // 2].abs().topk(min(_LIMIT_ROWS, len(keys))).indices]
            signs = total[keys // 2].sign()
            self._limited = torch.cat([self._limited, keys])
            rows = Rows.units(self._rows.shapes, keys // 2, -signs, self._rows.device)
            self._append(rows, -self._limits.distance(keys // 2, signs), given=False)

    def _append(self, rows: Rows, rhs: Tensor, *, given: bool) -> None:
        if self._weighting is None and given and self._is_given.all():
            self._rows = self._given.rows
        else:
            self._rows += rows if self._weighting is None else rows.weighted(self._weighting)
        self._rhs = torch.cat([self._rhs, rhs])
        self._is_given = torch.cat([self._is_given, torch.full((len(rhs),), given)])
