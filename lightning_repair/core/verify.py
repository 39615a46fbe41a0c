"""Decide whether a model meets a specification."""

from dataclasses import dataclass, field
from typing import Any

import torch
from torch import nn

from ..decoupling.copying import private_copy
from ..watch import Watch
from .parts import MAX_REGIONS, BoundPart, Runners, Specification, parts_of
from .streams import undisturbed


@dataclass(frozen=True, kw_only=True)
class Report:
    holds: bool
    worst: float
    """The largest violation, margin included; 0 if there is none."""
    failing: tuple[int, ...]
    """The inputs, segments and polygons that fail, counted through the specification's parts in order."""
    counterexamples: list[Any] = field(repr=False)
    """Single inputs, with no batch axis, on which the model fails."""


def verify(model: nn.Module, spec: Specification, *, max_regions: int = MAX_REGIONS) -> Report:
    """Judge `model`, in eval mode and its own precision, at every point that the specification covers."""
    parts = parts_of(spec)
    with undisturbed():
        runners = Runners(private_copy(model))
        bound = [BoundPart(part, runners, Watch(), max_regions) for part in parts]
        bound[0].runner.check_independent()
        verdicts = [part.check(runners.model, counterexamples=True) for part in bound]
    broken = torch.cat([verdict.broken.cpu() for verdict in verdicts])
    return Report(
        holds=not broken.any(),
        worst=max(0.0, *(float(verdict.excess.max()) for verdict in verdicts)),
        failing=tuple(broken.nonzero()[:, 0].tolist()),
        counterexamples=[found for verdict in verdicts for found in verdict.counterexamples],
    )
