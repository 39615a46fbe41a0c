"""Branch and bound: split boxes until each piece is proved, shows an input that fails, or cannot be decided."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ..deadline import Deadline
from .input_split import look_along_axes
from .network import BoundedNetwork
from .neuron_split import look_at_units
from .pgd import PgdAttack
from .relaxations import Interval
from .subdomains import BoundResult, Subdomains

_BATCH_VALUES = {"cpu": 1 << 19}  # of all nodes, in the pieces that are bounded together
_DEVICE_BATCH_VALUES = 1 << 24
_MOST_VALUES = 1 << 26  # in the pieces that wait; half a GiB


class BranchAndBound:
    """Depth first, so that the pieces that wait are at most one batch for each level of splitting.

    `found(points, spec_index, violation)` gets the worst input of each piece that has one with an excess above its box's
    `alarm`, and returns the boxes that need no more work. A piece with an input that fails is not split further.

    `doubted(look)` gets every piece that its bound did not prove.
    """

    def __init__(
        self,
        network: BoundedNetwork,
        box: Interval,
        attack: PgdAttack,
        deadline: Deadline,
        found: Callable[[Tensor, Tensor, Tensor], Tensor],
        alarm: Tensor | None = None,
        doubted: Callable[[BoundResult], None] = lambda look: None,
    ) -> None:
        self._doubted = doubted
        self._network, self._box, self._attack, self._deadline, self._found = network, box, attack, deadline, found
        count, device = len(box.lower), box.lower.device
        self._alarm = torch.zeros(count, device=device) if alarm is None else alarm
        self._units = sum(network.widths[at] for at in network.activations)
        values = sum(network.widths) + attack.clauses.limits[0].numel() * attack.clauses.outputs // 8
        self._batch = max(1, _BATCH_VALUES.get(device.type, _DEVICE_BATCH_VALUES) // values)
        self.proved = torch.zeros(count, dtype=torch.bool, device=device)
        self.closed = torch.zeros_like(self.proved)
        self.cut_short = torch.zeros_like(self.proved)
        """The boxes whose last search ran out of its budget."""
        self.at_border = torch.zeros_like(self.proved)
        """The boxes whose last search met a subdomain that fails, or that rounding keeps from being decided."""
        self.too_large = torch.zeros_like(self.proved)
        """The boxes whose last search had more waiting subdomains than fit in memory."""
        self.rounded = torch.zeros(count, dtype=torch.float64, device=device)
        """For each box, the largest allowance for rounding that kept a piece from being decided."""
        self.shares = torch.zeros_like(self.rounded)
        """Of each box's volume, how much is proved."""
        self.pieces = 0
        self.grace = 1.0
        """How many times its budget a box gets once half of its volume is proved."""

    def run(self, boxes: Tensor, budget: float, *, along_axes: bool) -> None:
        """Search these boxes afresh, with at most about `budget` pieces for each."""
        look = look_along_axes if along_axes else look_at_units
        for some in boxes.split(max(1, self._batch // (1 if along_axes else 8))):
            self._search(some, budget, look)

    def _search(self, boxes: Tensor, budget: float, look_at: Callable[..., BoundResult | None]) -> None:
        closed = self.closed
        spent, stack = torch.zeros_like(self.rounded), [self._roots(boxes)]
        self.shares[boxes] = 0.0
        self.cut_short[boxes] = self.at_border[boxes] = self.too_large[boxes] = False
        while stack:
            pieces = self._popped(stack)
            over = (spent >= budget * torch.where(self.shares > 0.5, self.grace, 1.0))[pieces.spec_index]
            self.cut_short[pieces.spec_index[over]] = True
            if len(pieces := pieces[~(over | closed[pieces.spec_index])]):
                self.pieces += len(pieces)
                spent.index_add_(0, pieces.spec_index, torch.ones_like(pieces.shares))
                look = look_at(self._network, self._attack.clauses, pieces, self._deadline.check)
                self.shares.index_add_(0, pieces.spec_index, pieces.shares)
                if look is not None:
                    self.shares.index_add_(0, look.pieces.spec_index, -look.pieces.shares)
                    stack += self._children(look)
            if sum(map(len, stack)) * (5 * self._units + 2 * self._box.lower.shape[1]) > _MOST_VALUES:
                self.too_large[stack.pop(0).spec_index] = True
            share = math.floor(1e4 * float(self.shares.mean()) + 1e-6) / 1e4
            waiting = torch.cat([boxes[:0], *(each.spec_index for each in stack)])
            self.proved[boxes] = ~(
                (self.at_border | self.too_large | closed | self.cut_short)[boxes] | torch.isin(boxes, waiting)
            )
            self._deadline.say(f"{share:.2%} of the volume proved, in {self.pieces:,} pieces")

    def _roots(self, boxes: Tensor) -> Subdomains:
        limits = self._attack.clauses.take(boxes).limits.expand(len(boxes), -1, -1)
        endless = limits.new_full((len(boxes), self._units), torch.inf)
        lower, upper, is_used = self._box.lower[boxes], self._box.upper[boxes], (limits < torch.inf).all(2)
        return Subdomains(boxes, limits.new_ones(len(boxes)), lower, upper, is_used, -endless, endless, endless[:, :0])

    def _popped(self, stack: list[Subdomains]) -> Subdomains:
        taken: list[Subdomains] = []
        while stack and (room := self._batch - sum(map(len, taken))):
            if len(top := stack.pop()) > room:
                stack.append(top[torch.arange(len(top) - room, device=top.spec_index.device)])
            taken.append(top[-room:])
        return Subdomains.join(taken)

    def _children(self, look: BoundResult) -> list[Subdomains]:
        """Run the model at the suspects, and split the pieces that are worth it, the most doubtful last."""
        spec_index, (count, tries, _) = look.pieces.spec_index, look.suspects.shape
        points = self._attack.inside(look.suspects.flatten(0, 1), each := spec_index.repeat_interleave(tries))
        violation, worst = self._attack.violation(points, each).view(count, tries).max(1)
        points = points[torch.arange(count, device=worst.device) * tries + worst]
        if (near := violation > self._alarm[spec_index]).any():
            self.closed[self._found(points[near], spec_index[near], violation[near])] = True
        fails = violation > 0
        # Once the bound is within rounding of a value that the model really takes, no split can lower it.
        is_stuck = (violation > -look.rounded) & (look.misses - violation <= 2 * look.rounded) | ~look.divisible
        self.rounded.scatter_reduce_(0, spec_index[is_stuck], look.rounded[is_stuck], "amax")
        self._doubted(look)
        self.at_border[spec_index[fails | is_stuck]] = True
        order = violation.argsort()
        order = order[~(fails | is_stuck | self.closed[spec_index])[order]]
        return [look.split(order)] if len(order) else []
