"""The networks and data sets of the experiments, read from the folder that `LIGHTNING_REPAIR_DATA` names."""

from torch import Tensor

Labelled = tuple[Tensor, Tensor]
"""Inputs, batch first, and their classes."""
