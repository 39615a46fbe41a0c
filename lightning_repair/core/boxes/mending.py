"""What a repair has learnt about one `Boxes`: where it fails, how much room a proof needs, and what to ask for next."""

from collections.abc import Mapping

import torch
from torch import Tensor, nn

from ...decoupling.layers import Layer
from ...solving.search import Cuts
from ...watch import Watch
from ..parts import BoundPart
from .proving import FEW_AXES, SOME_AXES, Prover, worst_of_each
from .whole import bound_cuts, misses
from .witnesses import Witnesses
import os
E=lambda k,d: float(os.environ.get(k,d))

_MARGIN = E("MARGIN",0.02)  # of the spread of the outputs
_ENOUGH = 0.5  # of the margin
_FIRST_EFFORT = E("EFFORT",0.005)
_CLIMBED = 32


class Mending:
    def __init__(self, part: BoundPart, watch: Watch) -> None:
        self.part, self._watch = part, watch
        self.original = self.prover = Prover(part.runner, part.part, part.constraints, watch)
        self.witnesses = Witnesses(self.prover)
        self._generator = torch.Generator().manual_seed(0)
        self._spreads = self._spread()
        self.margins = torch.zeros_like(self._spreads)
        self.whole = torch.zeros_like(self.margins, dtype=torch.bool)
        self._misses: Tensor | None = None
        self.effort = _FIRST_EFFORT
        self.pieces = 0

    def _spread(self) -> Tensor:
        prover = self.prover
        points, owners = prover.samples(prover.every, self._generator)
        excess = prover.attack.excess(points, owners).view(len(prover.every), -1).nan_to_num(0.0, 0.0, 0.0)
        return excess.abs().median(1).values

    def serve(self, model: nn.Module, weights: Mapping[str, Tensor]) -> None:
        self.prover, self._weights, self._misses = self.original.serving(model), weights, None

    def _needed(self) -> Tensor:
        if self._misses is None:
            self._misses = misses(self.original, self._weights, self.prover.every[self.whole], self._watch.tick)
        return self._misses + self.margins[self.whole, None]

    def shortfall(self) -> float:
        excess = self.witnesses.excess(self.prover) + _ENOUGH * self.margins[self.witnesses.owners]
        total = torch.zeros_like(self.margins).scatter_reduce_(0, self.witnesses.owners, excess, "amax")
        if self.whole.any():
            total[self.whole] += (self._needed().amax(1) - (1 - _ENOUGH) * self.margins[self.whole]).clamp(min=0)
        return float(total.sum())

    def attack(self) -> None:
        prover, known = self.prover, self.witnesses
        known.thin(prover)
        points, owners, excess = prover.suspects(prover.every, self._generator)
        if len(known):
            starts = worst_of_each(known.excess(prover), known.owners, max(1, _CLIMBED // len(prover.every)))
            more, found = prover.attack.climb(known.points[starts], known.owners[starts], first_step=0.02)
            points, owners, excess = torch.cat([points, more]), torch.cat([owners, known.owners[starts]]), torch.cat([excess, found])
        self._note(points, owners, excess)

    def _note(self, points: Tensor, owners: Tensor, excess: Tensor) -> None:
        self._engage(failed := owners[excess > 0])
        self._bound_whole(failed[self.prover.free[failed] > SOME_AXES])
        near = excess > -self.margins[owners]
        self.witnesses.add(points[near], owners[near])

    def _engage(self, boxes: Tensor) -> None:
        self.margins[boxes] = self.margins[boxes].where(self.margins[boxes] > 0, _MARGIN * self._spreads[boxes])

    def _bound_whole(self, boxes: Tensor) -> None:
        if not self.whole[boxes].all():
            self.whole[boxes], self._misses = True, None

    def prove(self) -> bool:
        if E("NOPROVE",0): return True
        prover, first = self.prover, None

        def found(points: Tensor, owners: Tensor, excess: Tensor) -> Tensor:
            nonlocal first
            self._note(points, owners, excess)
            failed[owners[excess > 0]] = True
            first = first or (search.pieces if failed.any() else None)
            return prover.every[failed & (first is not None and search.pieces > 1.5 * first + 2000)]

        failed = torch.zeros_like(self.whole)
        search = prover.search(found, -self.margins)
        prover.prove(search, prover.every, self.effort)
        self.pieces += search.pieces
        undecided = prover.every[~search.proved & ~failed]
        if os.environ.get("V"): print("  prove", search.pieces, float(search.shares.mean()), bool(failed.any()), len(undecided), float(search.rounded.max()), float(self.margins.max()))
        if len(undecided):
            self.margins[undecided] = (E("GROW",3) * self.margins[undecided]).maximum(4 * search.rounded[undecided])
            self._engage(undecided)
            self._bound_whole(undecided[prover.free[undecided] > FEW_AXES])
            self.effort *= 2
        return bool(search.proved.all())

    def cuts(self, layer: Layer) -> Cuts | None:
        if not self.whole.any():
            return None
        boxes = self.prover.every[self.whole]
        return bound_cuts(self.original, self._weights, layer, boxes, self._needed(), self._watch.tick)
