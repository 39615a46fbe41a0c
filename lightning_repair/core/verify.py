"""Decide whether a model meets a specification."""

from dataclasses import dataclass, field
from itertools import accumulate
from typing import Any

import torch
from torch import Tensor, nn

from ..models.copying import private_copy
from ..spec.batches import tensors
from ..watch import Watch
from .parts import BoundPart, Part, Runners, Specification, inputs_of, parts_of
from .polytopes import MAX_REGIONS
from .streams import undisturbed


@dataclass(frozen=True, kw_only=True)
class Report:
    holds: bool
    worst: float
    """The largest violation, margin included; 0 if there is none."""
    failing: tuple[int, ...]
    """The inputs, segments and polygons that fail, counted through the specification's parts in order."""
    counterexamples: Tensor | list[Any] = field(repr=False)
    """Inputs on which the model fails: one batch if the inputs are tensors of one shape, else a list of single ones."""
    positions: tuple[tuple[int, ...], ...] = field(default=(), repr=False)
    """With a label for each position: those that fail, each as `(input, *position)`."""


def verify(model: nn.Module, spec: Specification, *, max_regions: int = MAX_REGIONS) -> Report:
    """Judge `model`, in eval mode and its own precision, at every point that the specification covers."""
    parts = parts_of(spec)
    with undisturbed():
        runners = Runners(private_copy(model))
        bound = [BoundPart(part, runners, Watch(), max_regions) for part in parts]
        bound[0].runner.check_independent()
        verdicts = [part.check(runners.model, counterexamples=True) for part in bound]
    broken = torch.cat([verdict.broken.cpu() for verdict in verdicts])
    firsts = accumulate(map(len, parts), initial=0)
    each = zip(firsts, bound, verdicts, strict=False)
    return Report(
        positions=tuple((first + i, *at) for first, part, verdict in each for i, *at in part.positions(verdict)),
        holds=not broken.any(),
        worst=max(0.0, *(float(verdict.excess.max()) for verdict in verdicts)),
        failing=tuple(broken.nonzero()[:, 0].tolist()),
        counterexamples=_gathered([found for verdict in verdicts for found in verdict.counterexamples], parts),
    )


def _gathered(found: list[Any], parts: list[Part]) -> Tensor | list[Any]:
    batches = [inputs_of(part) for part in parts]
    if not all(isinstance(batch, Tensor) for batch in batches) or len({t.shape[1:] for t in tensors(batches)}) > 1:
        return found
    return torch.stack([single.to(found[0].device) for single in found]) if found else tensors(batches)[0][:0]
