"""Rows of a Jacobian, stored as outer products where that is smaller. `decoupling` makes them for `solvers`.

A change Δ is one flat vector that holds a few `(out, in)` matrices end to end, and so is a row. Rows stay on the
device that made them; vectors go in and come out on the CPU, in float64.
"""

from .blocks import Block, Dense, Factored, Gathered, Shape, matrices, size_of
from .stack import Rows
from .weighting import Root, Weighting

__all__ = ["Block", "Dense", "Factored", "Gathered", "Root", "Rows", "Shape", "Weighting", "matrices", "size_of"]
