"""The solver back ends, and the choice between them."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

from ...deadline import Deadline
from ...errors import RepairError
from ..program import Backend, LinearProgram, Solution, SolverFailure
from .highs import Highs
from .pulp_solver import PulpBackend, is_pulp_solver

_CBC_NONZEROS = 10_000
_CBC_PROGRAMS = 20  # Each one starts a process, and this many take about half a second.


class Auto:
    """The back end for `solver="auto"`: CBC while the programs are small and few, and HiGHS from then on."""

    def __init__(self) -> None:
        self._current: Backend = PulpBackend()
        self._solved = 0

    @property
    def name(self) -> str:
        return self._current.name

    def solve(self, program: LinearProgram, deadline: Deadline) -> Solution:
        if not isinstance(self._current, Highs):
            if program.matrix.nnz <= _CBC_NONZEROS and self._solved < _CBC_PROGRAMS:
                self._solved += 1
                with suppress(SolverFailure):
                    return self._current.solve(program, deadline)
            self._current = Highs()
        return self._current.solve(program, deadline)


def backend_maker(solver: Any) -> Callable[[], Backend]:
    """What makes a back end with no history, for each sequence of programs."""
    named: dict[str, Callable[[], Backend]] = {"auto": Auto, "cbc": PulpBackend, "highs": Highs}
    if isinstance(solver, str) and solver.lower() in named:
        return named[solver.lower()]
    if not is_pulp_solver(solver):
        raise RepairError(f"No solver {solver!r}. Choose from {', '.join(named)}, or pass a PuLP solver object.")
    return lambda: PulpBackend(solver)
