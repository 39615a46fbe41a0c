"""Sequential programming for hidden layers: linearise, solve, update the weights, and repeat."""
