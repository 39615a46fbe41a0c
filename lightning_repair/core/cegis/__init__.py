"""Counterexample-guided repair of boxes."""
