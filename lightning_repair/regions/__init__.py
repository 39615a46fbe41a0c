"""Segments and polygons to key points: the linear regions of a user's own module. Knows nothing of solvers."""
