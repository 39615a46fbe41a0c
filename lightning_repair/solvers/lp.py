"""The master problem for the ℓ1 and ℓ∞ norms: a linear program, solved by column generation.

Every row has an expensive slack, so that each program is feasible and has duals to price the missing columns with.

ℓ∞ needs no row for each weight: put `Δ = z/s` with `|z| ≤ 1`, so that the rows read `Az ≥ r·s` and the norm is the
ratio `(1 + c·Σ|z|)/s`. Dinkelbach's iteration minimises it through the programs `c·Σ|z| - λs`, where `λ` is the
last ratio found.
"""

import math
from dataclasses import replace

import numpy as np
import torch
from scipy import linalg, sparse
from torch import Tensor

from ..deadline import Deadline
from ..rows import Rows
from .column_aggregation import AggregatedColumns
from .columns import Columns
from .norms import Norm
from .program import Backend, LinearProgram, MasterSolution, SolverFailure, Vector

_GAP = 1e-7
_SLACK = 1e-8
_MOST_PENALTY = 1e13
_MOST_STALLS = 4
# Columns are aggregated when one for each weight would make the program both this large and this wide.
_AGGREGATE_NONZEROS = 1_000_000
_AGGREGATE_COLUMNS_PER_ROW = 15


class LinearMaster:
    def __init__(self, norm: Norm, limit: float, backend: Backend, deadline: Deadline) -> None:
        self._norm, self._limit, self._backend, self._deadline = norm, limit, backend, deadline
        self._columns: Columns | AggregatedColumns = Columns(drop_noise=True)
        self._penalty = 10.0 if norm.largest else 1e4
        self._cost = float(norm.name != "linf")  # The cost of moving one weight.
        self._stalls = 0
        self._targets = torch.zeros(0, dtype=torch.float64)
        self._ratio = 0.0  # Dinkelbach's λ, in the units of Δ.
        self._best = math.inf  # The least ratio for the present rows and penalty.

    @property
    def name(self) -> str:
        return self._backend.name

    @property
    def columns(self) -> int | None:
        return len(self._columns.keys)

    def raise_penalty(self) -> bool:
        """Raise the cost of slack, since the rows are known to be feasible. Say whether it could be raised."""
        self._penalty, self._best = 1e3 * self._penalty, math.inf
        return self._penalty <= _MOST_PENALTY

    def step(self, rows: Rows, targets: Tensor) -> MasterSolution:
        """Solve over the present columns, then add those with a negative reduced cost."""
        columns, norm = self._columns, self._norm
        if columns.extend(rows) or not torch.equal(targets, self._targets):
            self._targets = targets
            self._ratio, self._best = 1.2 * self._ratio, math.inf
        rhs = (targets / columns.lengths).numpy()
        unit = min(rhs.max(), self._limit) or 1.0
        rhs = rhs / unit
        if norm.largest:
            values, slack, duals, stalled = self._solve_ratio(rhs, unit, rows.size)
        else:
            values, slack, duals = self._solve(rhs, 1.0, self._limit / unit)
            stalled = True
        feasible = slack.max() <= _SLACK * max(1.0, rhs.max())
        if feasible:
            values = _refined(columns.matrix, rhs, values, values.max() if norm.largest else self._limit / unit)
        change = columns.change(values * unit, rows.size).clamp(-self._limit, self._limit)

        weights = torch.from_numpy(duals) / columns.lengths
        prices = rows.combined(weights)
        bound = norm.lower_bound(prices, float(weights @ targets), self._limit)
        step = MasterSolution(
            change, weights, prices, self._gap(change, bound, feasible), bool(feasible), converged=False
        )
        if isinstance(columns, AggregatedColumns):
            return self._regroup(columns, rows, step, stalled=stalled)
        wanted = columns.missing(prices, self._cost + _GAP)
        if (feasible and step.gap <= _GAP) or (stalled and not len(wanted)):
            return replace(step, converged=True)
        width = len(columns.keys) + len(wanted)
        nonzeros = width * columns.matrix.nnz / len(columns.keys)
        if norm.largest and nonzeros > _AGGREGATE_NONZEROS and width > _AGGREGATE_COLUMNS_PER_ROW * len(rows):
            self._columns = AggregatedColumns(norm, self._limit, rows.size, self._deadline.check)
            self._columns.extend(rows)
            return self._regroup(self._columns, rows, step, stalled=False)
        columns.add(rows, self._best_priced(wanted, prices, rows))
        return step

    def _gap(self, change: Tensor, bound: float, feasible: bool) -> float:
        return 1 - bound / max(self._norm(change), 1e-300) if feasible else 1.0

    def _regroup(
        self, aggregated: AggregatedColumns, rows: Rows, step: MasterSolution, *, stalled: bool
    ) -> MasterSolution:
        """Aggregate by the smoothed prices or, once the ratio has stopped falling, by the program's own."""
        self._stalls = self._stalls + 1 if stalled else 0
        prices, cutoff = step.prices, self._cost
        if (best := aggregated.stabilised(step.duals, step.prices, self._targets)) is not None:
            if not stalled:
                prices, cutoff = best.prices, best.cutoff
            if step.feasible:
                step = replace(step, duals=best.duals, prices=best.prices, gap=self._gap(step.change, best.bound, True))
        if step.gap <= _GAP or self._stalls >= _MOST_STALLS:
            self._stalls = 0
            return replace(step, converged=True)
        aggregated.regroup(rows, step.change, prices, cutoff)
        return step

    def _best_priced(self, keys: Tensor, prices: Tensor, rows: Rows) -> Tensor:
        """The columns to add. ℓ1 moves about one weight for each row, while the other norms move most weights."""
        capacity = max(2000, len(self._columns.keys)) if self._norm.largest else max(50, len(rows) // 2)
        return keys[prices[keys // 2].abs().topk(min(capacity, len(keys))).indices]

    def _solve(self, rhs: Vector, cost: float, limit: float) -> tuple[Vector, Vector, Vector]:
        program = elastic_program(self._columns.matrix, self._columns.keys, rhs, cost, limit, self._penalty)
        values, duals = checked_solution(self._backend, program, self._deadline)
        return values[len(rhs) :], values[: len(rhs)], duals

    def _solve_ratio(self, rhs: Vector, unit: float, size: int) -> tuple[Vector, Vector, Vector, bool]:
        """One step of Dinkelbach's iteration. The costs are scaled by `size`, so that a weight costs 1 or 0."""
        count, costs = len(rhs), self._cost * self._columns.counts
        base = elastic_program(self._columns.matrix, self._columns.keys, rhs, costs, 1.0, self._penalty * size)
        matrix = sparse.hstack([base.matrix, sparse.csc_array(-rhs[:, None])], format="csc")
        least = min(unit / self._limit, 1e12) if self._limit else 1e12
        ratio = self._ratio / unit or 1.0
        for _ in range(40):
            # A ratio above the cost of paying for every row with slack would leave s unbounded.
            ratio = min(ratio, 0.999 * self._penalty * np.maximum(rhs, 0).sum())
            program = LinearProgram(
                np.append(base.cost, -ratio * size),
                matrix,
                np.zeros(count),
                np.append(base.lower, least),
                np.append(base.upper, math.inf),
                np.append(base.keys, -count - 1 - (1 << 40)),
            )
            values, duals = checked_solution(self._backend, program, self._deadline)
            # An answer with every weight short of the largest is `z = 0`, give or take the solver's tolerance.
            if values[-1] > (1e-12 if values[count:-1].max() > 0.5 else 1e-6):
                break
            if ratio > 0.99 * self._penalty * np.maximum(rhs, 0).sum():
                return np.zeros(len(values) - count - 1), np.maximum(rhs, 0), duals, True
            ratio *= 4
        else:
            raise SolverFailure("the solver's answers were not those of the program it was given")
        found = (1 + float(base.cost @ values[:-1]) / size) / values[-1]
        self._ratio = found * unit
        # The ratio falls with every step that starts from the last one's, until it is the least.
        stalled = self._ratio >= (1 - _GAP) * self._best
        self._best = min(self._best, self._ratio)
        return values[count:-1] / values[-1], values[:count] / values[-1], duals, stalled


def elastic_program(
    matrix: sparse.csc_array, keys: Tensor, rhs: Vector, cost: Vector | float, limit: Vector | float, penalty: float
) -> LinearProgram:
    """`matrix @ x + slack ≥ rhs` with `0 ≤ x ≤ limit`. The slacks are the first variables."""
    rows, columns = matrix.shape
    return LinearProgram(
        np.concatenate([np.full(rows, penalty), np.broadcast_to(cost, columns)]),
        sparse.hstack([sparse.eye_array(rows, format="csc"), matrix], format="csc"),
        rhs,
        np.zeros(rows + columns),
        np.concatenate([np.full(rows, math.inf), np.broadcast_to(limit, columns)]),
        np.concatenate([-1 - np.arange(rows), keys.numpy()]),
    )


def checked_solution(backend: Backend, program: LinearProgram, deadline: Deadline) -> tuple[Vector, Vector]:
    """The solver's values and duals, clipped to their bounds, after checking that the values meet the rows."""
    solution = backend.solve(program, deadline)
    values = np.clip(solution.values, program.lower, program.upper)
    finite = np.isfinite(values).all() and np.isfinite(solution.duals).all()
    if not finite or (program.rhs - program.matrix @ values > 1e-4 * (1 + abs(program.matrix) @ values)).any():
        raise SolverFailure(f"{backend.name} returned values that do not meet the program's rows")
    return values, np.maximum(solution.duals, 0.0)


def _refined(matrix: sparse.csc_array, rhs: Vector, values: Vector, limit: float) -> Vector:
    """Iterative refinement on the active rows, which recovers the digits that a solver's text output loses."""
    short = rhs - matrix @ values
    free = (values > 0) & (values < limit * (1 - 1e-7))
    if short.max() < 1e-11 or not free.any():
        return values
    tight = short > -1e-7 * (abs(matrix) @ values)
    better = values.copy()
    better[free] += linalg.lstsq(matrix[:, free][tight].toarray(), short[tight], cond=1e-10, lapack_driver="gelsy")[0]
    return better if (rhs - matrix @ better).max() < short.max() else values
