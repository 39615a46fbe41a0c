"""The state of a counterexample-guided repair (CEGIS) of one `Boxes`.

It holds the counterexamples, each box's margin, and the slow subdomains: those that the last proof left unverified.
"""

from collections import deque
from collections.abc import Iterable, Iterator, Mapping

import torch
from torch import Tensor, nn

from ...bounds.branch_and_bound import BranchAndBound
from ...bounds.relaxations import Interval
from ...bounds.subdomains import BoundResult, Subdomains
from ...deadline import Deadline
from ...decoupling.layers import Layer
from ...solvers.constraint_generation import Cuts
from ...verification.boxes import FEW_AXES, SOME_AXES, BoxVerifier, worst_of_each
from ...verification.properties import CompiledProperty
from .counterexamples import Counterexamples
from .subdomain_bounds import SubdomainBounds

# These constants were tuned on ACAS Xu, where a wider margin makes the proof shorter but changes more decisions.
# A box's first margin, as a fraction of its typical slack: the outputs' median distance from the requirement's border.
_MARGIN = 0.2
_SUFFICIENT = 0.5  # A proof is tried once this fraction of the margin is reached.
_WIDENING = 2.0  # The factor by which the margin grows after a proof that did not finish.
# The first proof's work, as a fraction of what `verify` allows. It grows by `_MORE_EFFORT`, up to `_MOST_EFFORT`.
_FIRST_EFFORT = 0.004
# Once the first proof has covered half of a box, its budget grows by this factor, as finishing beats repairing.
_FIRST_EXTENSION = 3.0
_MOST_EFFORT = 0.25
_MORE_EFFORT = 1.35
_UNVERIFIED_KEPT = 64, 256  # How many unverified subdomains are kept from each batch, and from how many batches.
_FAR = 50  # A bound that is more than this many typical slacks too high needs splitting, not repair.
_QUANTILE = 0.9  # The fraction of the slow subdomains whose bounds must hold before the next proof is tried.
_ASCENTS = 32  # PGD restarts from about this many known counterexamples, over all boxes.
# A search whose first counterexample came after n subdomains stops at `_EXTRA_FACTOR * n + _EXTRA_SUBDOMAINS`.
_EXTRA_FACTOR, _EXTRA_SUBDOMAINS = 1.5, 2000


class CegisState:
    """Collects counterexamples, and decides how far inside the requirement the next repair should aim."""

    def __init__(self, prop: CompiledProperty, deadline: Deadline) -> None:
        self._generator = torch.Generator().manual_seed(0)
        self.original = self.verifier = BoxVerifier(prop.runner, prop.source, prop.constraints, deadline)
        self.counterexamples = Counterexamples(self.verifier)
        self._typical_slacks = self._typical_slack()
        self.margins = torch.zeros_like(self._typical_slacks)
        """What the repair adds to each box's requirement. It is zero until the box fails or is slow to prove."""
        self._whole = torch.zeros_like(self.margins, dtype=torch.bool)
        """The boxes that have too many inputs to split. Their CROWN bound over the whole box becomes a constraint."""
        self._weights: Mapping[str, Tensor] = {}
        self._slow: SubdomainBounds | None = None
        """Subdomains on which a proof was slow. Their CROWN bounds become constraints too."""
        self._violation_bounds: dict[bool, Tensor] = {}
        """The cached CROWN bounds of the unsplit boxes (under True) and of the slow subdomains (under False)."""
        self._effort, self._is_proved = _FIRST_EFFORT, False
        self.visited = 0

    @property
    def is_exhausted(self) -> bool:
        """Whether to give up: there is no time limit, and the proofs so far have used about `verify`'s budget."""
        return self._effort > _MOST_EFFORT and self.original.deadline.remaining == torch.inf

    def set_model(self, model: nn.Module, weights: Mapping[str, Tensor]) -> None:
        """From now on, verify this model, whose repaired parameters have these values."""
        self.verifier, self._weights = self.original.with_model(model), weights
        self._violation_bounds, self._is_proved = {}, False

    def total_violation(self) -> float:
        """By how much the counterexamples and bounds miss their margins. At zero, a proof is worth trying."""
        known = self.counterexamples
        violation = known.violation(self.verifier) + _SUFFICIENT * self.margins[known.spec_index]
        total = torch.zeros_like(self.margins).scatter_reduce_(0, known.spec_index, violation, "amax")
        for bounds, needed in self._required_decreases():
            left = (needed.amax(1) - (1 - _SUFFICIENT) * self.margins[bounds.spec_index]).clamp(min=0)
            total = torch.cat([total, left if bounds.is_unsplit else left.nan_to_num().quantile(_QUANTILE)[None]])
        return float(total.sum())

    def attack(self) -> None:
        """Run PGD from the worst known counterexamples, and from random inputs."""
        verifier, known = self.verifier, self.counterexamples
        known.prune(verifier)
        if len(known):
            each = max(1, _ASCENTS // len(verifier.box_indices))
            starts = worst_of_each(known.violation(verifier), known.spec_index, each)
            points, violation = verifier.attack.ascend(known.points[starts], known.spec_index[starts], first_step=0.02)
            self._record(points, known.spec_index[starts], violation)
        self._record(*verifier.attack_boxes(verifier.box_indices, self._generator))

    def prove(self) -> bool:
        """Try to prove every box. A failure leaves new counterexamples or wider margins for the next repair."""
        if self._is_proved:
            return True
        verifier, failed, first = self.verifier, torch.zeros_like(self._whole), None

        def found(points: Tensor, spec_index: Tensor, violation: Tensor) -> Tensor:
            nonlocal first
            self._record(points, spec_index, violation)
            failed[spec_index[violation > 0]] = True
            first = first or (search.visited if failed.any() else None)
            is_enough = first is not None and search.visited > _EXTRA_FACTOR * first + _EXTRA_SUBDOMAINS
            return verifier.box_indices[failed & is_enough]

        def on_unverified(bounded: BoundResult) -> None:
            order = torch.randperm(len(bounded.domains), generator=self._generator).to(failed.device)
            some = order[: _UNVERIFIED_KEPT[0]]
            unverified.append(bounded.domains[some[verifier.free_axes[bounded.domains.spec_index[some]] <= FEW_AXES]])

        unverified: deque[Subdomains] = deque(maxlen=_UNVERIFIED_KEPT[1])
        search = BranchAndBound(
            verifier.network, verifier.box, verifier.attack, verifier.deadline, found, -self.margins, on_unverified
        )
        search.budget_extension = _FIRST_EXTENSION if self._effort == _FIRST_EFFORT else 1.0
        verifier.prove(search, verifier.box_indices, self._effort)
        self.visited += search.visited
        if len(undecided := verifier.box_indices[~search.proved & ~failed]):
            self.margins[undecided] = self.margins[undecided].maximum(4 * search.rounding_error[undecided])
            self._start_margins(undecided)
            self._bound_whole(undecided[verifier.free_axes[undecided] > FEW_AXES])
            self.margins[undecided] *= _WIDENING
            is_mostly_proved = search.budget_extension > 1 and bool((search.proved_fraction[undecided] > 0.5).all())
            self._keep_slow(unverified, undecided, 0.0 if is_mostly_proved else _FAR)
            self._effort *= _MORE_EFFORT
        self._is_proved = bool(search.proved.all() and not failed.any())
        return self._is_proved

    def reduce_margins(self) -> None:
        """Aim for smaller margins, because the present ones cannot be met."""
        self.margins, self._typical_slacks = self.margins / _WIDENING**2, self._typical_slacks / _WIDENING**2
        self._slow = None

    def cuts(self, layer: Layer, overshoot: float) -> Iterator[Cuts]:
        """The linearised constraints on the CROWN bounds, in terms of a change from the current weights.

        A tangent underestimates a convex bound, so an unsplit box's decrease is multiplied by `1 + overshoot`.
        """
        for bounds, needed in self._required_decreases():
            asked = needed + overshoot * needed.clamp(min=0) * bounds.is_unsplit
            if cuts := bounds.cuts(self.original, self._weights, layer, asked):
                yield cuts

    def _typical_slack(self) -> Tensor:
        verifier = self.verifier
        points, spec_index = verifier.samples(verifier.box_indices, self._generator)
        slacks = verifier.attack.violation(points, spec_index).nan_to_num(0.0, 0.0, 0.0).abs()
        ranked = slacks.view(len(verifier.box_indices), -1).sort(1).values
        return ranked[:, (ranked.shape[1] - 1) // 2]  # CUDA's median is not deterministic.

    def _required_decreases(self) -> Iterator[tuple[SubdomainBounds, Tensor]]:
        """The unsplit boxes and the slow subdomains, each with the amount by which each clause's bound should fall."""
        whole = SubdomainBounds(self.verifier.box_indices, Interval(*self.verifier.box))[self._whole]
        for bounds in filter(None, (whole, self._slow)):
            if (key := bounds is whole) not in self._violation_bounds:
                self._violation_bounds[key] = bounds.violation_bounds(self.original, self._weights)
            yield bounds, self._violation_bounds[key] + self.margins[bounds.spec_index, None]

    def _record(self, points: Tensor, spec_index: Tensor, violation: Tensor) -> None:
        self._start_margins(failed := spec_index[violation > 0])
        self._bound_whole(failed[self.verifier.free_axes[failed] > SOME_AXES])
        near = violation > -self.margins[spec_index]
        self.counterexamples.add(points[near], spec_index[near])

    def _keep_slow(self, unverified: Iterable[Subdomains], boxes: Tensor, far: float) -> None:
        """Keep unverified subdomains, so that their CROWN bounds become constraints.

        The bounds are loose mostly because of ReLUs that are inactive on real inputs. Changing their weights costs
        little, but no counterexample has a gradient in them. The half of the subdomains that are nearest to being
        proved are kept, and any other within `far` typical slacks.
        """
        if not (some := [each for each in unverified if len(each)]):
            return
        domains = Subdomains.join(some)
        bounds = SubdomainBounds(domains.spec_index, domains.box, domains.known)[torch.isin(domains.spec_index, boxes)]
        if len(bounds):
            worst = bounds.violation_bounds(self.original, self._weights).amax(1)
            near = worst <= (far * self._typical_slacks[bounds.spec_index]).clamp(min=worst.median())
            self._slow, self._violation_bounds = bounds[near], {}

    def _start_margins(self, boxes: Tensor) -> None:
        self.margins[boxes] = self.margins[boxes].where(self.margins[boxes] > 0, _MARGIN * self._typical_slacks[boxes])

    def _bound_whole(self, boxes: Tensor) -> None:
        if not self._whole[boxes].all():
            self._whole[boxes], self._violation_bounds = True, {}
