"""The smallest Δ with `AΔ ≥ r`, where rows and columns join only when needed. Knows nothing of `nn.Module`."""
