"""Outputs, `JΔ` and Jacobian rows of a user's own module. Knows nothing of solvers or requirements."""
