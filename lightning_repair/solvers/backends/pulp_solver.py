"""A back end for any PuLP solver. The default is the CBC that ships with PuLP."""

import contextlib
import copy
import os
import tempfile
import warnings
from typing import Any

import numpy as np
import psutil
import pulp
from scipy import sparse

from ...deadline import Deadline
from ..program import LinearProgram, Solution, SolverFailure, Vector
from .waiting import wait_for


def is_pulp_solver(solver: Any) -> bool:
    return isinstance(solver, pulp.LpSolver)


class PulpBackend:
    def __init__(self, solver: Any = None) -> None:
        self.name = "cbc" if solver is None else str(getattr(solver, "name", type(solver).__name__))
        if solver is None:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", DeprecationWarning)
                solver = pulp.PULP_CBC_CMD(msg=False, mip=False, options=["primalT 1e-9"])
        self._solver = solver

    def solve(self, program: LinearProgram, deadline: Deadline) -> Solution:
        values, duals = self._run(program, deadline)
        if duals is None:  # Some solvers, such as GLPK's command, report no duals.
            duals = self._run(_dual(program), deadline)[0][: len(program.rhs)]
        return Solution(values, duals)

    def _run(self, program: LinearProgram, deadline: Deadline) -> tuple[Vector, Vector | None]:
        problem, variables, constraints = _build(program, deadline)
        with tempfile.TemporaryDirectory(prefix="lightning-repair-", dir=_folder_without_spaces()) as folder:
            solver = self._solver
            if hasattr(solver, "tmpDir"):
                solver = copy.copy(solver)
                solver.tmpDir = folder
            wait_for(lambda: problem.solve(solver), deadline, lambda: _kill_processes_using(folder))
        # PuLP calls a run that CBC cut short "Optimal" too; only the solution's status tells.
        if problem.status != pulp.LpStatusOptimal or problem.sol_status != pulp.LpSolutionOptimal:
            outcome = pulp.LpSolution.get(problem.sol_status, "no solution")
            raise SolverFailure(f"{self.name} stopped without an optimum ({outcome.lower()})")
        values = np.array([variable.varValue or 0.0 for variable in variables], dtype=float)
        duals = [constraint.pi for constraint in constraints]
        return values, None if all(dual is None for dual in duals) else np.array([dual or 0.0 for dual in duals])


def _build(program: LinearProgram, deadline: Deadline) -> tuple[Any, list[Any], list[Any]]:
    problem = pulp.LpProblem("repair", pulp.LpMinimize)
    variables = [
        problem.add_variable(f"x{index}", low, None if high == np.inf else high)
        for index, (low, high) in enumerate(zip(program.lower.tolist(), program.upper.tolist(), strict=True))
    ]
    problem.setObjective(pulp.LpAffineExpression(zip(variables, program.cost.tolist(), strict=True)))
    matrix, constraints = program.matrix.tocsr(), []
    for row, rhs in enumerate(program.rhs.tolist()):
        deadline.check()
        span = slice(matrix.indptr[row], matrix.indptr[row + 1])
        terms = zip([variables[column] for column in matrix.indices[span]], matrix.data[span].tolist(), strict=True)
        constraints.append(pulp.LpConstraint(pulp.LpAffineExpression(terms), pulp.LpConstraintGE, f"r{row}", rhs))
        problem.addConstraint(constraints[-1])
    return problem, variables, constraints


def _dual(program: LinearProgram) -> LinearProgram:
    """The dual program. Its first variables are the rows' duals."""
    bounded = np.isfinite(program.upper)
    matrix = sparse.hstack([-program.matrix.T, sparse.eye_array(len(bounded), format="csc")[:, bounded]], format="csc")
    cost = np.concatenate([program.matrix @ program.lower - program.rhs, (program.upper - program.lower)[bounded]])
    size = len(cost)
    return LinearProgram(cost, matrix, -program.cost, np.zeros(size), np.full(size, np.inf), np.arange(size))


def _folder_without_spaces() -> str:
    """A folder for the solver's files. PuLP splits a solver's command line at spaces."""
    for folder in (tempfile.gettempdir(), "/tmp", os.path.expandvars("%SystemRoot%/Temp")):
        if len(folder.split()) == 1 and os.access(folder, os.W_OK):
            return folder
    raise SolverFailure("PuLP cannot use a temporary folder with a space in its path; set TMPDIR to another")


def _kill_processes_using(folder: str) -> None:
    """PuLP keeps no handle on the solver's process, but its command line names our folder."""
    for child in psutil.Process().children():
        with contextlib.suppress(psutil.Error):
            if any(folder in word for word in child.cmdline()):
                for process in [child, *child.children(recursive=True)]:
                    with contextlib.suppress(psutil.Error):
                        process.kill()
