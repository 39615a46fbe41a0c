"""What a repair has learnt about one `Boxes`: where it fails, how much room a proof needs, and what to ask for next."""

from collections import deque
from collections.abc import Iterable, Iterator, Mapping

import torch
from torch import Tensor, nn

from ...bounds.relaxations import Interval
from ...bounds.subdomains import BoundResult, Subdomains
from ...deadline import Deadline
from ...decoupling.layers import Layer
from ...solvers.constraint_generation import Cuts
from ...verification.boxes import FEW_AXES, SOME_AXES, BoxVerifier, worst_of_each
from ...verification.properties import CompiledProperty
from .counterexamples import Counterexamples
from .subdomain_bounds import SubdomainBounds

# Chosen on ACAS Xu, where more room makes a proof shorter and changes more decisions.
_MARGIN = 0.2  # of how far the outputs usually are from the requirement's border
_ENOUGH = 0.5  # of the margin
_WIDENING = 2.0  # of the margin, after a proof that did not end
_FIRST_EFFORT = 0.004
_GRACE = 3.0  # a first proof that is well under way is cheaper to finish than to repair for
_MOST_EFFORT = 0.25
_MORE_EFFORT = 1.35
_DOUBTS = 64, 256  # open pieces that are remembered of each batch, and batches
_FAR = 50  # times that usual distance: a bound that misses by more needs splitting, not repair
_MOST = 0.9  # of the slow pieces, which have to hold before the next proof
_CLIMBED = 32
_AFTER_A_FAILURE = 1.5, 2000  # a search goes on to this many times its pieces, and so many more, to find other failures


class CegisState:
    def __init__(self, part: CompiledProperty, deadline: Deadline) -> None:
        self._deadline, self._generator = deadline, torch.Generator().manual_seed(0)
        self.original = self.prover = BoxVerifier(part.runner, part.part, part.constraints, deadline)  # type: ignore[arg-type]
        self.witnesses = Counterexamples(self.prover)
        self._spreads = self._spread()
        self.margins = torch.zeros_like(self._spreads)
        """How far inside the requirement each box is aimed. It is zero until the box has given trouble."""
        self._whole = torch.zeros_like(self.margins, dtype=torch.bool)
        """The boxes whose bound is repaired, because they cannot be split."""
        self._weights: Mapping[str, Tensor] = {}
        self._slow: SubdomainBounds | None = None
        """Pieces on which a proof was slow. Their bounds are repaired too."""
        self._misses: dict[bool, Tensor] = {}
        self._effort, self._is_proved = _FIRST_EFFORT, False
        self.pieces = 0

    @property
    def is_exhausted(self) -> bool:
        """Whether, with no time limit, the proofs have had about as much work together as `verify` would give one."""
        return self._effort > _MOST_EFFORT and self._deadline.remaining == torch.inf

    def serve(self, model: nn.Module, weights: Mapping[str, Tensor]) -> None:
        """From now on, judge this model, which has these values in the repaired parameters."""
        self.prover, self._weights = self.original.with_model(model), weights
        self._misses, self._is_proved = {}, False

    def shortfall(self) -> float:
        """Zero when a proof is worth trying."""
        violation = self.witnesses.violation(self.prover) + _ENOUGH * self.margins[self.witnesses.spec_index]
        total = torch.zeros_like(self.margins).scatter_reduce_(0, self.witnesses.spec_index, violation, "amax")
        for leaves, needed in self._needs():
            short = (needed.amax(1) - (1 - _ENOUGH) * self.margins[leaves.spec_index]).clamp(min=0)
            total = torch.cat([total, short if leaves.known is None else short.nan_to_num().quantile(_MOST)[None]])
        return float(total.sum())

    def attack(self) -> None:
        """Climb from random inputs, and from the worst that are known."""
        prover, known = self.prover, self.witnesses
        known.thin(prover)
        if len(known):
            starts = worst_of_each(known.violation(prover), known.spec_index, max(1, _CLIMBED // len(prover.every)))
            points, violation = prover.attack.climb(known.points[starts], known.spec_index[starts], first_step=0.02)
            self._note(points, known.spec_index[starts], violation)
        self._note(*prover.suspects(prover.every, self._generator))

    def prove(self) -> bool:
        """Whether every box is proved. If not, there are new witnesses, or wider margins."""
        if self._is_proved:
            return True
        prover, failed, first = self.prover, torch.zeros_like(self._whole), None

        def found(points: Tensor, spec_index: Tensor, violation: Tensor) -> Tensor:
            nonlocal first
            self._note(points, spec_index, violation)
            failed[spec_index[violation > 0]] = True
            first = first or (search.pieces if failed.any() else None)
            is_enough = first is not None and search.pieces > _AFTER_A_FAILURE[0] * first + _AFTER_A_FAILURE[1]
            return prover.every[failed & is_enough]

        def doubted(look: BoundResult) -> None:
            some = torch.randperm(len(look.pieces), generator=self._generator)[: _DOUBTS[0]].to(failed.device)
            doubts.append(look.pieces[some[prover.free[look.pieces.spec_index[some]] <= FEW_AXES]])

        doubts: deque[Subdomains] = deque(maxlen=_DOUBTS[1])
        search = prover.search(found, -self.margins, doubted)
        search.grace = _GRACE if self._effort == _FIRST_EFFORT else 1.0
        prover.prove(search, prover.every, self._effort)
        self.pieces += search.pieces
        if len(undecided := prover.every[~search.proved & ~failed]):
            self.margins[undecided] = self.margins[undecided].maximum(4 * search.rounded[undecided])
            self._engage(undecided)
            self._bound_whole(undecided[prover.free[undecided] > FEW_AXES])
            self.margins[undecided] *= _WIDENING
            was_near = search.grace > 1 and bool((search.shares[undecided] > 0.5).all())
            self._keep_slow(doubts, undecided, 0.0 if was_near else _FAR)
            self._effort *= _MORE_EFFORT
        self._is_proved = bool(search.proved.all() and not failed.any())
        return self._is_proved

    def ease(self) -> None:
        """Ask for less room, where there is not that much."""
        self.margins, self._spreads = self.margins / _WIDENING**2, self._spreads / _WIDENING**2
        self._slow = None

    def cuts(self, layer: Layer, overshoot: float) -> list[Cuts]:
        """Rows for the bounds that are repaired, in the change from the served weights."""
        asked = (
            (leaves, needed + overshoot * needed.clamp(min=0) * (leaves.known is None))
            for leaves, needed in self._needs()
        )
        found = (
            leaves.cuts(self.original, self._weights, layer, needed, self._deadline.check) for leaves, needed in asked
        )
        return list(filter(None, found))

    def _spread(self) -> Tensor:
        prover = self.prover
        points, spec_index = prover.samples(prover.every, self._generator)
        violation = prover.attack.violation(points, spec_index).view(len(prover.every), -1).nan_to_num(0.0, 0.0, 0.0)
        return violation.abs().sort(1).values[:, (violation.shape[1] - 1) // 2]  # CUDA's median is not deterministic.

    def _needs(self) -> Iterator[tuple[SubdomainBounds, Tensor]]:
        """The whole boxes and the slow pieces, with by how much each clause's bound should fall."""
        whole = SubdomainBounds(self.prover.every, Interval(*self.prover.box))[self._whole]
        for leaves in filter(None, (whole, self._slow)):
            if (key := leaves is whole) not in self._misses:
                self._misses[key] = leaves.misses(self.original, self._weights, self._deadline.check)
            yield leaves, self._misses[key] + self.margins[leaves.spec_index, None]

    def _note(self, points: Tensor, spec_index: Tensor, violation: Tensor) -> None:
        self._engage(failed := spec_index[violation > 0])
        self._bound_whole(failed[self.prover.free[failed] > SOME_AXES])
        near = violation > -self.margins[spec_index]
        self.witnesses.add(points[near], spec_index[near])

    def _keep_slow(self, doubts: Iterable[Subdomains], boxes: Tensor, far: float) -> None:
        """A bound is mostly loose through units that are off. Their weights are cheap, and no input shows them.

        The nearer half of the pieces is kept, and any other that misses by less than `far` times the usual distance.
        """
        if not (some := [each for each in doubts if len(each)]):
            return
        pieces = Subdomains.join(some)
        leaves = SubdomainBounds(pieces.spec_index, pieces.box, pieces.known)[torch.isin(pieces.spec_index, boxes)]
        if len(leaves):
            misses = leaves.misses(self.original, self._weights, self._deadline.check).amax(1)
            near = misses <= (far * self._spreads[leaves.spec_index]).clamp(min=misses.median())
            self._slow, self._misses = leaves[near], {}

    def _engage(self, boxes: Tensor) -> None:
        self.margins[boxes] = self.margins[boxes].where(self.margins[boxes] > 0, _MARGIN * self._spreads[boxes])

    def _bound_whole(self, boxes: Tensor) -> None:
        if not self._whole[boxes].all():
            self._whole[boxes], self._misses = True, {}
