"""Repair with few negative flips: gradient descent on the change in the outputs, and then the exact step."""
