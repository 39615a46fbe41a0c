"""The paper's linear program, `a · (N(x) + J(x)Δ) ≤ b` at every key point, as a separation oracle.

Constraint generation asks it for the rows that a change violates, so the whole matrix is never built.
"""

from collections.abc import Mapping, Sequence
from functools import reduce
from operator import add

import torch
from torch import Tensor

from ..deadline import Deadline
from ..decoupling.layers import Layer
from ..decoupling.linearisation import Linearisation, MemoryBudget
from ..decoupling.saturation import flat_operators
from ..errors import RepairError
from ..solvers.constraint_generation import Cuts
from ..spec.constraints import relative_tolerance
from ..verification.polytopes import KeyPoints
from ..verification.properties import CompiledProperty

_LABEL_TIGHTENING = 1 / 16  # As a fraction of the tolerance: enough to win strictly in any order of summation.
_REGION_TIGHTENING = 1 / 2  # The same between a region's vertices, which is over 40 roundings in float32.
_OUTLIER = 100  # A mean tolerance of this many times an output's own is inflated by outliers.
_TERM_FACTOR = 4  # One random sum of an output's terms is often this many times smaller than they are.
# A violation below this fraction of its tolerance gets no row.
_IGNORED = 1 / 64
# The usual number of rows that one iteration adds, and the most memory that they may take.
_ROWS_AN_ITERATION = 300
_ITERATION_BYTES = 256 << 20
# Key points are put in about this many groups of neighbours.
_GROUPS = 64


class _LinearisedProperty:
    """The key points of one property, with the model linearised at them."""

    def __init__(
        self, prop: CompiledProperty, keys: KeyPoints, layer: Layer, budget: MemoryBudget, deadline: Deadline
    ) -> None:
        self.linearisation = Linearisation(keys.samples, layer, budget, deadline.check)
        self.spec_index, self._outputs = keys.spec_index, self.linearisation.outputs.cpu().double()
        written = keys.constraints or prop.constraints.take(keys.spec_index)
        self.holds = not written.broken(self._outputs, dtype=prop.runner.dtype).any()
        self.constraints, self.chosen = written, torch.zeros(len(keys.spec_index), dtype=torch.bool)
        if (allowed := written.allowed) is not None:
            best = torch.where(allowed, self._outputs, -torch.inf).argmax(1)
            self.constraints = written.choosing(best if keys.winners is None else keys.winners)
            self.chosen = allowed.sum(1) > 1
        self.rhs = self.constraints.violation(self._outputs)
        if (unusable := (self.rhs == torch.inf).any(1)).any():
            raise RepairError(
                f"The model gives NaN or infinity for input {int(keys.spec_index[unusable][0])}. Remove that input."
            )
        self.tolerance, self.tightening = self._tolerances(prop.runner.dtype, between=keys.are_corners)
        self._given = torch.zeros_like(self.rhs, dtype=torch.bool)
        # Neighbouring key points have nearly the same rows, so each group of them offers only its worst.
        count, items = len(keys.spec_index), len(prop.source)
        splits = max(1, _GROUPS // items)
        self._group_count = items * splits
        self._groups = keys.spec_index * splits + torch.arange(count) * self._group_count // count % splits

    def _tolerances(self, dtype: torch.dtype, *, between: bool) -> tuple[Tensor, Tensor]:
        """Each constraint's tolerance, and how far inside it to aim.

        With `between`, the constraint must survive rounding between the key points too.
        """
        rtol, margin = relative_tolerance(dtype), self.constraints.margin
        now = self.constraints.tolerance(self._outputs, dtype=dtype)
        own = now + rtol * self.rhs.clamp(min=0)  # Rounding follows the larger of the old and the required output.
        # A relative tolerance vanishes near zero, so add this constraint's mean tolerance over all key points. If
        # outliers inflate that mean, cap it by the size of the terms that are summed for this output.
        usual = own.mean(0)
        if (usual > _OUTLIER * own).any():
            terms = self.constraints.tolerance(_TERM_FACTOR * self.linearisation.sensitivity(), dtype=dtype)
            usual = usual.minimum(own + terms)
        tolerance = own + usual
        tightening = tolerance * (0.0 if margin is None else _LABEL_TIGHTENING)
        if between:
            # The check allows a fraction of the bound, which near zero is nothing. An output that is exactly on its
            # bound is taken to be a constant, and is left there.
            allowed = (now - rtol * self.rhs.abs()).abs() if margin is None else margin
            tightening = tightening.maximum((tolerance * _REGION_TIGHTENING - allowed) * (self.rhs != 0))
        return tolerance, tightening

    def candidates(self, deltas: Mapping[str, Tensor] | None) -> tuple[Tensor, Tensor]:
        """For each group and constraint, the largest violation that has no row yet (or 0), and its key point."""
        violation = self.rhs
        if deltas is not None:
            violation = self.constraints.violation(self._outputs + self.linearisation.product(deltas).cpu())
        violation = violation + self.tightening
        violation = torch.where((violation > self.tolerance * _IGNORED) & ~self._given, violation, 0.0)
        points = violation.any(1).nonzero()[:, 0]
        live, groups = self._groups[points].unique(return_inverse=True)
        violation, groups = violation[points], groups[:, None].expand(-1, violation.shape[1])
        worst = violation.new_zeros(len(live), violation.shape[1]).scatter_reduce_(0, groups, violation, "amax")
        worst_points = torch.where(violation == worst.gather(0, groups), points[:, None], -1)
        return worst, torch.full_like(worst, -1, dtype=torch.long).scatter_reduce_(0, groups, worst_points, "amax")

    def cuts(self, points: Tensor, which: Tensor) -> Cuts:
        """The rows for sorted key `points`. `which` has the index of each row's constraint."""
        self._given[points, which] = True
        rows = self.linearisation.rows(points, -self.constraints.normals(points, which))
        rhs, tolerance, tightening = (values[points, which] for values in (self.rhs, self.tolerance, self.tightening))
        return Cuts(rows, rhs, tolerance, tightening, self.linearisation.confirmed)


class Problem:
    """The linearised constraints of several properties. A property whose `keys` are None asks for nothing."""

    def __init__(
        self, properties: Sequence[CompiledProperty], keys: Sequence[KeyPoints | None], layer: Layer, deadline: Deadline
    ) -> None:
        self._layer, self._deadline = layer, deadline
        budget = MemoryBudget()
        deadline.say("linearising")
        with deadline.phase("jacobians"):
            self._blocks = [
                _LinearisedProperty(prop, own, layer, budget, deadline)
                for prop, own in zip(properties, keys, strict=True)
                if own
            ]
        self._firsts = [sum(len(prop.source) for prop in properties[:index]) for index, own in enumerate(keys) if own]
        self.holds = all(block.holds for block in self._blocks)
        """Whether the model needs no change."""
        self.reached = set().union(*(block.linearisation.reached for block in self._blocks))
        epsilon = max((torch.finfo(block.linearisation.outputs.dtype).eps for block in self._blocks), default=0.0)
        self.rounding = min(epsilon, torch.finfo(torch.float32).eps)  # Half precision is summed in float32.
        self.is_coarse = epsilon > self.rounding
        """Whether the rows are in half precision, where small entries are lost."""
        self.key_points = sum(len(block.spec_index) for block in self._blocks)
        self.inputs = torch.zeros(0, dtype=torch.long)
        """For each row given so far, the index of its input in the specification."""
        self.chosen = torch.zeros(0, dtype=torch.bool)
        """For each row given so far, whether it rests on a choice among allowed classes."""
        self.positions: list[tuple[int, ...]] = []
        """For each row given so far, its position in the output; empty where outputs have no positions."""
        self._origins = torch.zeros(0, 3, dtype=torch.long)  # each row's block, key point and constraint
        self._iteration = 0

    @property
    def confirmed(self) -> bool:
        """Whether every row given so far agrees with plain autodiff."""
        return all(block.linearisation.confirmed for block in self._blocks)

    def flat_operators(self, ray: Tensor) -> list[str]:
        """The operators whose zero slopes the infeasibility certificate `ray` relies on."""
        found = []
        for index, block in enumerate(self._blocks):
            if (here := (self._origins[:, 0] == index) & (ray > 0)).any():
                _, points, which = self._origins[here].T
                found.append(
                    (block.linearisation.samples, points, block.constraints.normals(points, which) * ray[here, None])
                )
        return flat_operators(found)

    @property
    def tolerances(self) -> list[float]:
        """For each property, the largest tolerance at the size that the outputs had before any change."""
        return [float(block.tolerance.max()) for block in self._blocks]

    def tighten(self, tolerances: float) -> None:
        """Aim inside every constraint by at least this many tolerances."""
        for block in self._blocks:
            block.tightening = block.tightening.maximum(block.tolerance * tolerances)

    def overshoot(self, fraction: float) -> None:
        """Aim past every constraint by this fraction of its worst violation at any key point."""
        for block in self._blocks:
            worst = block.rhs.clamp(min=0).amax(0)
            block.tightening = block.tightening + fraction * (
                worst if block.constraints.margin is None else worst.max()
            )

    def violated(self, change: Tensor) -> Cuts | None:
        """The worst rows that `change` violates, found with one product `JΔ`."""
        if self.holds:
            return None
        self._iteration += 1
        with self._deadline.phase("jacobians"):
            deltas = self._layer.deltas(change) if change.any() else None
            found = [block.candidates(deltas) for block in self._blocks]
            left = sum(int(worst.count_nonzero()) for worst, _ in found)
            self._deadline.say(f"round {self._iteration}, {left} violations left")
            return self._worst_rows(found) if left else None

    def _worst_rows(self, found: list[tuple[Tensor, Tensor]]) -> Cuts:
        groups = sum(len(worst) for worst, _ in found)
        limit = max(_ROWS_AN_ITERATION, min(groups, 3 * _ROWS_AN_ITERATION), len(self.inputs) // 2)
        limit = min(limit, max(8, _ITERATION_BYTES // max(block.linearisation.row_bytes for block in self._blocks)))
        each = max(1, min(limit // groups, 64))
        tops = [worst.topk(min(each, worst.shape[1]), 1) for worst, _ in found]
        values = torch.cat([top.values.flatten() for top in tops])
        wanted = torch.zeros(len(values), dtype=torch.bool)
        wanted[values.topk(min(limit, int(values.count_nonzero()))).indices] = True
        masks = wanted.split([top.values.numel() for top in tops])
        cuts = []
        for index, (block, (_, worst_points), top, mask) in enumerate(
            zip(self._blocks, found, tops, masks, strict=True)
        ):
            if mask.any():
                points, order = worst_points.gather(1, top.indices).flatten()[mask].sort(stable=True)
                which = top.indices.flatten()[mask][order]
                cuts.append(block.cuts(points, which))
                self.inputs = torch.cat([self.inputs, self._firsts[index] + block.spec_index[points]])
                self._origins = torch.cat(
                    [self._origins, torch.stack([torch.full_like(points, index), points, which], 1)]
                )
                self.chosen = torch.cat([self.chosen, block.chosen[points] | block.constraints.chosen(points, which)])
                self.positions += block.constraints.positions(points, which)
        return reduce(add, cuts)
