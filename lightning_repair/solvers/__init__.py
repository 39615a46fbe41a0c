"""Find the smallest Δ with `AΔ ≥ r`, by constraint generation and column generation. Nothing here knows of modules."""
