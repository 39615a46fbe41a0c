"""The outputs of a user's module as a linear function of a change to its weights: `N(x) + JΔ`, and rows of `J`."""
