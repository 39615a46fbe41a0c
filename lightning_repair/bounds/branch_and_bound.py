"""Branch and bound: split each box until every subdomain is proved, has a counterexample, or cannot be decided."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ..deadline import Deadline
from .input_split import bound_and_split_inputs
from .network import BoundedNetwork
from .neuron_split import bound_and_split_neurons
from .pgd import PgdAttack
from .relaxations import Interval
from .subdomains import BoundResult, Subdomains

_BATCH_VALUES = {"cpu": 1 << 19}  # The number of node values in the subdomains that are bounded together.
_DEVICE_BATCH_VALUES = 1 << 24
_MOST_VALUES = 1 << 26  # The most values that waiting subdomains may hold, which is half a GiB.


class BranchAndBound:
    """A depth-first search, so that at most one batch of subdomains waits at each level of splitting.

    `found(points, spec_index, violation)` is given the worst input of each subdomain whose violation is above its box's
    `report_above`. It returns the boxes that need no more work. A subdomain with a counterexample is not split further.
    `on_unverified` is given every subdomain that its bound did not prove.
    """

    def __init__(
        self,
        network: BoundedNetwork,
        box: Interval,
        attack: PgdAttack,
        deadline: Deadline,
        found: Callable[[Tensor, Tensor, Tensor], Tensor],
        report_above: Tensor | None = None,
        on_unverified: Callable[[BoundResult], None] = lambda bounded: None,
    ) -> None:
        self._on_unverified = on_unverified
        self._network, self._box, self._attack, self._deadline, self._found = network, box, attack, deadline, found
        count, device = len(box.lower), box.lower.device
        self._report_above = torch.zeros(count, device=device) if report_above is None else report_above
        self._neurons = sum(network.widths[at] for at in network.activations)
        values = sum(network.widths) + attack.clauses.limits[0].numel() * attack.clauses.outputs // 8
        self._batch = max(1, _BATCH_VALUES.get(device.type, _DEVICE_BATCH_VALUES) // values)
        self.proved = torch.zeros(count, dtype=torch.bool, device=device)
        self.closed = torch.zeros_like(self.proved)
        """The boxes that `found` has said need no more work."""
        self.out_of_budget = torch.zeros_like(self.proved)
        """The boxes whose last search ran out of its budget."""
        self.at_border = torch.zeros_like(self.proved)
        """The boxes whose last search met a subdomain that fails, or that rounding keeps from being decided."""
        self.too_large = torch.zeros_like(self.proved)
        """The boxes whose last search had more waiting subdomains than fit in memory."""
        self.rounding_error = torch.zeros(count, dtype=torch.float64, device=device)
        """For each box, the largest allowance for rounding that kept a subdomain from being decided."""
        self.proved_fraction = torch.zeros_like(self.rounding_error)
        """The fraction of each box's volume that is proved."""
        self.visited = 0
        self.budget_extension = 1.0
        """How many times its budget a box gets once half of its volume is proved."""

    def run(self, boxes: Tensor, budget: float, *, split_inputs: bool) -> None:
        """Search these boxes from the start, with about `budget` subdomains at most for each."""
        bounded = bound_and_split_inputs if split_inputs else bound_and_split_neurons
        for some in boxes.split(max(1, self._batch // (1 if split_inputs else 8))):
            self._search(some, budget, bounded)

    def _search(self, boxes: Tensor, budget: float, bound_step: Callable[..., BoundResult | None]) -> None:
        work, stack = torch.zeros_like(self.rounding_error), [self._roots(boxes)]
        self.proved_fraction[boxes] = 0.0
        self.out_of_budget[boxes] = self.at_border[boxes] = self.too_large[boxes] = False
        while stack:
            domains = self._popped(stack)
            budgets = budget * torch.where(self.proved_fraction > 0.5, self.budget_extension, 1.0)
            exhausted = (work >= budgets)[domains.spec_index]
            self.out_of_budget[domains.spec_index[exhausted]] = True
            if len(domains := domains[~(exhausted | self.closed[domains.spec_index])]):
                self.visited += len(domains)
                work.index_add_(0, domains.spec_index, torch.ones_like(domains.volumes))
                bounded = bound_step(self._network, self._attack.clauses, domains, self._deadline.check)
                self.proved_fraction.index_add_(0, domains.spec_index, domains.volumes)
                if bounded is not None:
                    self.proved_fraction.index_add_(0, bounded.domains.spec_index, -bounded.domains.volumes)
                    stack += self._children(bounded)
            if sum(map(len, stack)) * (5 * self._neurons + 2 * self._box.lower.shape[1]) > _MOST_VALUES:
                self.too_large[stack.pop(0).spec_index] = True
            fraction = math.floor(1e4 * float(self.proved_fraction.mean()) + 1e-6) / 1e4
            waiting = torch.cat([boxes[:0], *(each.spec_index for each in stack)])
            abandoned = self.at_border | self.too_large | self.closed | self.out_of_budget
            self.proved[boxes] = ~(abandoned[boxes] | torch.isin(boxes, waiting))
            self._deadline.say(f"{fraction:.2%} of the volume proved, in {self.visited:,} subdomains")

    def _roots(self, boxes: Tensor) -> Subdomains:
        limits = self._attack.clauses.take(boxes).limits.expand(len(boxes), -1, -1)
        unbounded = limits.new_full((len(boxes), self._neurons), torch.inf)
        lower, upper, is_used = self._box.lower[boxes], self._box.upper[boxes], (limits < torch.inf).all(2)
        volumes, no_multipliers = limits.new_ones(len(boxes)), unbounded[:, :0]
        return Subdomains(boxes, volumes, lower, upper, is_used, -unbounded, unbounded, no_multipliers)

    def _popped(self, stack: list[Subdomains]) -> Subdomains:
        """Take one batch from the top of the stack."""
        taken: list[Subdomains] = []
        while stack and (space := self._batch - sum(map(len, taken))):
            if len(top := stack.pop()) > space:
                stack.append(top[torch.arange(len(top) - space, device=top.spec_index.device)])
            taken.append(top[-space:])
        return Subdomains.join(taken)

    def _children(self, bounded: BoundResult) -> list[Subdomains]:
        """Run the model on the candidate counterexamples, and split the subdomains that may still be proved.

        Those nearest to failing come last, so that they are searched first.
        """
        spec_index, (count, per_domain, _) = bounded.domains.spec_index, bounded.candidates.shape
        points = self._attack.inside(bounded.candidates.flatten(0, 1), each := spec_index.repeat_interleave(per_domain))
        violation, worst = self._attack.violation(points, each).view(count, per_domain).max(1)
        points = points[torch.arange(count, device=worst.device) * per_domain + worst]
        if (near := violation > self._report_above[spec_index]).any():
            self.closed[self._found(points[near], spec_index[near], violation[near])] = True
        fails = violation > 0
        # Once the bound is within rounding of a value that the model really takes, no split can lower it.
        error = bounded.rounding_error
        is_stuck = (violation > -error) & (bounded.violation_bounds - violation <= 2 * error) | ~bounded.divisible
        self.rounding_error.scatter_reduce_(0, spec_index[is_stuck], error[is_stuck], "amax")
        self._on_unverified(bounded)
        self.at_border[spec_index[fails | is_stuck]] = True
        order = violation.argsort()
        order = order[~(fails | is_stuck | self.closed[spec_index])[order]]
        return [bounded.split(order)] if len(order) else []
