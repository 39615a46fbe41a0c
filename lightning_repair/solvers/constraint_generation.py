"""The lazy loop: solve over a few rows, ask which others that answer violates, and add only those."""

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

_ROUGH_GAP = 0.1  # new rows are sought once the columns are this close to right
_OPTIMAL_GAP = 1e-4
_MOST_ROUNDING = 0.02  # of what the change does to the binding rows
_ROUNDINGS = 8  # that an entry of a row may be off by, for the lower bound
_MOST_ROW_BYTES = 3 << 30
_MOST_ROWS = 20_000
_MOST_STEPS = 200  # without a new row
_LIMIT_ROWS = 500


@dataclass(frozen=True)
class Cuts:
    """Rows `AΔ ≥ rhs`, each of which may be missed by its tolerance and is best met with its cushion to spare."""

    rows: Rows
    rhs: Tensor
    tolerance: Tensor
    tightening: Tensor
    confirmed: bool = True
    """Whether the rows are known to be the problem's. No bound is taken from any that are not."""

    def __add__(self, other: "Cuts") -> "Cuts":
        pairs = (self.rhs, other.rhs), (self.tolerance, other.tolerance), (self.tightening, other.tightening)
        rhs, tolerance, tightening = map(torch.cat, pairs)
        return Cuts(self.rows + other.rows, rhs, tolerance, tightening, self.confirmed and other.confirmed)


class Master(Protocol):
    @property
    def name(self) -> str: ...
    @property
    def columns(self) -> int | None: ...
    def step(self, rows: Rows, targets: Tensor) -> MasterSolution: ...
    def insist(self) -> bool: ...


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
        # Limits are a program's own bounds where they can be, and otherwise more rows that join when violated.
        as_bounds = norm.name != "l2" and weighting is None and limits.origin is None and limits.size > 0
        self._bound = limits.size if as_bounds else math.inf
        self.master: Master = (
            QuadraticMaster(deadline) if norm.name == "l2" else LinearMaster(norm, self._bound, backend(), deadline)
        )
        empty = torch.zeros(0, dtype=torch.float64)
        self._given = Cuts(Rows(shapes), empty, empty, empty)
        self._push = empty  # what each given row's target adds to its rhs
        self._rows, self._rhs = Rows(shapes), empty  # in Z, with the limits' rows among them
        self._is_given = torch.zeros(0, dtype=torch.bool)
        self._limited = torch.zeros(0, dtype=torch.long)
        self.coordinates = torch.zeros(size_of(shapes), dtype=torch.float64)
        self.fallback: Tensor | None = None
        """The latest coordinates that violated nothing, for when the search is cut short."""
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
        """Leave the smallest solution in `coordinates`, or return what stands in the way of any."""
        self._add_rows()
        if not len(self):
            return None
        idle = 0
        while (idle := idle + 1) < _MOST_STEPS:
            with self._deadline.phase("solver"):
                step = self._step()
                if not step.feasible and (step.settled or idle % 4 == 0):
                    if (certificate := self._unblock(step)) is not None:
                        return certificate
                    continue
            if step.feasible and (step.settled or step.gap < _ROUGH_GAP):
                self.coordinates = step.change
                if self._add_rows():
                    idle = 0
                    continue
                # Rows that contradict each other but for their rounding are met by a huge change, perhaps by luck.
                if self._rounding_share(step, _MOST_ROUNDING):
                    if (certificate := self._certificate()) is not None and certificate.proved:
                        return certificate
                    raise IllConditioned("the only change found is so large that rounding decides the outputs")
                self.fallback = step.change
                if step.settled:
                    return None
        raise SolverFailure("the solver's answers did not converge")

    def tighten(self, tolerances: float) -> None:
        """Aim this many tolerances inside every row that has room for it."""
        self._push = torch.where(self._push < 0, self._push, self._push.maximum(self._given.tolerance * tolerances))
        self.fallback = None

    def _rounding_share(self, step: MasterSolution, least: float) -> float:
        """How much of what the change does to the binding rows may be their own rounding; 0 if under `least`."""
        effect = float(step.prices @ step.change) / self._rounding
        if not step.prices.any() or self._rows.reach() @ step.duals * step.change.norm() <= least * effect:
            return 0.0
        terms = float(self._rows.combined(step.duals, magnitudes=True) @ step.change.abs())
        return 0.0 if terms <= least * effect else terms / effect if effect > 0 else math.inf

    def _certificate(self) -> InfeasibilityCertificate | None:
        given = self._given
        targets, weakest = given.rhs + self._push, given.rhs - given.tolerance
        return find_certificate(given.rows, targets, weakest, self._limits, self._backend(), self._deadline)

    def _step(self) -> MasterSolution:
        targets = self._rhs.clone()
        targets[self._is_given] += self._push
        if (targets <= 0).all():
            return MasterSolution.empty(self._rows, feasible=True)
        step = self.master.step(self._rows, targets)
        if step.feasible and self._given.confirmed:
            needed = float(step.duals @ self._rhs)
            spare = float(step.duals[self._is_given] @ self._push.minimum(self._given.tolerance))
            bound, with_tightening = (self._norm.lower_bound(step.prices, needed + x, self._bound) for x in (0, spare))
            if max(bound, with_tightening) < math.inf:
                doubt = 1 + _ROUNDINGS * self._rounding_share(step, _OPTIMAL_GAP)
                self.lower_bound, self._bound_with_tightening = (
                    max(self.lower_bound, bound / doubt),
                    with_tightening / doubt,
                )
        if self._limits.size < math.inf and step.feasible and len(self._limited):
            # Limits that no change can meet would otherwise have to join one by one before that shows.
            ray, given = step.duals[self._is_given], self._given
            if refutes(ray, given.rows, given.rhs - given.tolerance, self._limits):
                return replace(step, feasible=False, settled=True)
        return step

    def _unblock(self, step: MasterSolution) -> InfeasibilityCertificate | None:
        """The working rows were not met. Prove that they cannot be, or clear the way."""
        given = self._given
        weakest, ray = given.rhs - given.tolerance, step.duals[self._is_given]
        if self._limits.size < math.inf and refutes(ray, given.rows, weakest, self._limits):
            return InfeasibilityCertificate(ray, ray > 0, True)
        if (certificate := self._certificate()) is None:
            if step.settled and not self.master.insist():
                raise IllConditioned("the problem is too ill-conditioned for the solver")
            return None
        # Some specifications have no slack at all. Give up the cushion first, and then a little of the tolerance.
        involved = certificate.ray > 0
        eased = torch.where(self._push > 0, 0.0, -given.tolerance / 16)
        if (involved & (self._push > 0)).any():
            involved &= self._push > 0
        if certificate.proved or (eased == self._push)[involved].all():
            return certificate
        self._push = torch.where(involved, eased, self._push)
        return None

    def _add_rows(self) -> bool:
        self.rounds += 1
        before, change = len(self), self.change(self.coordinates)
        if (cuts := self._violated(change)) is not None:
            self._given, self._push = self._given + cuts, torch.cat([self._push, cuts.tightening])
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
            self._append(rows, -self._limits.room(keys // 2, signs), given=False)

    def _append(self, rows: Rows, rhs: Tensor, *, given: bool) -> None:
        if self._weighting is None and given and self._is_given.all():
            self._rows = self._given.rows
        else:
            self._rows += rows if self._weighting is None else rows.weighted(self._weighting)
        self._rhs = torch.cat([self._rhs, rhs])
        self._is_given = torch.cat([self._is_given, torch.full((len(rhs),), given)])
