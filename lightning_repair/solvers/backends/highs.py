"""HiGHS, in process, starting each program from the last one's basis."""

from typing import Any

import highspy
import numpy as np

from ...deadline import Deadline
from ..program import LinearProgram, Solution, SolverFailure
from .waiting import wait_for

_BASIS = highspy.HighsBasisStatus
_CHOOSE, _DUAL = 0, 1
_OPTIONS: dict[str, Any] = {
    "output_flag": False,
    "presolve": "off",
    "solver": "simplex",
    "simplex_scale_strategy": 0,  # The rows have length 1, and scaling them again doubles the iterations.
    "primal_feasibility_tolerance": 1e-9,
    "small_matrix_value": 1e-12,
}


class Highs:
    name = "highs"

    def __init__(self) -> None:
        self._columns: dict[int, Any] = {}
        self._rows: list[Any] = []

    def solve(self, program: LinearProgram, deadline: Deadline) -> Solution:
        # The dual method flips many bounded columns in one step. Otherwise HiGHS takes the primal after new columns.
        options = {**_OPTIONS, "simplex_strategy": _DUAL if np.isfinite(program.upper).any() else _CHOOSE}
        if self._rows:
            try:
                return self._run(program, deadline, options)
            except SolverFailure:  # The last basis can be too ill-conditioned to start from.
                self._rows = []
        try:
            return self._run(program, deadline, options)
        except SolverFailure:
            return self._run(program, deadline, {"output_flag": False})

    def _run(self, program: LinearProgram, deadline: Deadline, options: dict[str, Any]) -> Solution:
        solver, matrix = highspy.Highs(), program.matrix
        for option, value in options.items():
            solver.setOptionValue(option, value)
        solver.setOptionValue("time_limit", max(0.0, deadline.remaining) + 0.1)
        rows, columns = matrix.shape
        shape = (columns, rows, matrix.nnz, int(highspy.MatrixFormat.kColwise), int(highspy.ObjSense.kMinimize), 0.0)
        limits = (program.cost, program.lower, program.upper, program.rhs, np.full(rows, np.inf))
        solver.passModel(*shape, *limits, matrix.indptr, matrix.indices, matrix.data, np.zeros(columns, np.int32))
        keys = program.keys.tolist()
        if self._rows:
            basis = highspy.HighsBasis()
            basis.col_status = [self._columns.get(key, _BASIS.kLower) for key in keys]
            basis.row_status = self._rows + [_BASIS.kBasic] * (rows - len(self._rows))
            solver.setBasis(basis)
        solver.HandleUserInterrupt = True
        try:
            wait_for(solver.run, deadline, solver.cancelSolve)
        finally:
            solver.HandleUserInterrupt = False  # The callback would keep the solver's memory alive.
        status = solver.getModelStatus()
        if status != highspy.HighsModelStatus.kOptimal:
            deadline.check()
            raise SolverFailure(f"HiGHS stopped with the status '{solver.modelStatusToString(status)}'")
        basis, solution = solver.getBasis(), solver.getSolution()
        self._columns, self._rows = dict(zip(keys, basis.col_status, strict=True)), basis.row_status
        return Solution(np.array(solution.col_value), np.array(solution.row_dual))
