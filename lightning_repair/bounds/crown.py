"""Linear bounds by back-substitution (CROWN; Zhang et al., 2018), on a batch of subdomains of the input space."""

from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from .network import BoundedNetwork
from .relaxations import Interval, LinearRelaxation, Sum

_ROW_VALUES = {"cpu": 1 << 17}  # The values in the widest node of a chunk of rows. This many stay in the cache.
_DEVICE_ROW_VALUES = 1 << 24
_FEWEST_ROWS = 32  # The rows in a chunk, however wide the network is.
_KEPT_VALUES = 1 << 21  # Beyond this many unstable neurons times node values, each chunk is recomputed for gradients.


class LinearBound(NamedTuple):
    """For each row, `slopes · x + shift` is an upper bound on a subdomain, and is at most `upper_bound` there."""

    slopes: Tensor
    shift: Tensor
    upper_bound: Tensor


class CrownBounds:
    """The interval of every node on each subdomain, and the linear relaxation of every activation.

    `known` holds pre-activation bounds that are already valid on these subdomains. With `tighten`, each unstable neuron
    is then bounded by back-substitution to the input. With `sensitivity`, those bounds also record how much each input
    axis contributes to the neuron's interval.
    """

    def __init__(
        self,
        network: BoundedNetwork,
        box: Interval,
        known: Interval | None = None,
        *,
        tighten: bool = True,
        sensitivity: bool = False,
        check_deadline: Callable[[], None] = lambda: None,
    ) -> None:
        self.network, self._check_deadline, rounding = network, check_deadline, network.rounding
        self.centre = (box.lower + box.upper) / 2
        self.radius = (box.upper - box.lower) / 2 + box.size * rounding.float64
        self.ranges = [box]
        self.inputs: dict[int, Interval] = {}
        """The bounds on each activation's input."""
        self.relaxations: dict[int, LinearRelaxation] = {}
        self.sensitivity: dict[int, tuple[Tensor, Tensor, Tensor]] = {}
        """For each activation: the subdomains and neurons that were tightened, and each axis's effect on them."""
        self.roundoff: dict[int, Tensor] = {}
        inherited = {}
        if known is not None:
            inherited = dict(
                zip(network.activations, map(Interval, *map(self.split_by_activation, known)), strict=True)
            )
        for at, node in enumerate(network.nodes[1:], 1):
            if isinstance(node, Sum):
                result, self.roundoff[at] = node.range(self.ranges, rounding)
            else:
                inputs = self.ranges[node.source].within(inherited[at]) if inherited else self.ranges[node.source]
                if tighten and (sensitivity or not network.is_shallow(node.source)):
                    inputs = self._tightened(at, inputs, sensitivity)
                self.inputs[at] = self.ranges[node.source] = inputs
                self.relaxations[at], result = node.relaxations(inputs, rounding), node.range(inputs, rounding)
            self.ranges.append(result)

    @property
    def known(self) -> Interval:
        none = self.centre[:, :0]
        return Interval(*(torch.cat([none, *(each[side] for each in self.inputs.values())], 1) for side in (0, 1)))

    def split_by_activation(self, neurons: Tensor) -> tuple[Tensor, ...]:
        """Split values for the neurons of all activations into one tensor for each activation."""
        widths = [self.network.widths[at] for at in self.network.activations]
        return neurons.split(widths, 1) if widths else ()

    def relaxations_with(self, alpha: float) -> dict[int, LinearRelaxation]:
        """Equally valid relaxations, with the slope `alpha` for the lower line of each unstable ReLU."""
        nodes, rounding = self.network.activations, self.network.rounding
        return {at: nodes[at].relaxations(inputs, rounding, alpha) for at, inputs in self.inputs.items()}

    def interval_bound(self, normals: Tensor, domains: Tensor) -> Tensor:
        """The most that `normals · output` can be, by the output's interval alone."""
        lower, upper = (side[domains] for side in self.ranges[self.network.output])
        terms = normals * upper.where(normals > 0, lower)
        return terms.sum(1) + terms.abs().sum(1) * self.network.rounding.float64

    def linear_bound(
        self,
        normals: Tensor,
        domains: Tensor,
        *,
        start: int | None = None,
        relaxations: Mapping[int, LinearRelaxation] | None = None,
        betas: Mapping[int, Tensor] | None = None,
        coefficients: dict[int, Tensor] | None = None,
    ) -> LinearBound:
        """Bound `normals · value` from above on each row's subdomain, where `value` is the output or node `start`.

        `betas` are Lagrange multipliers for the pre-activation bounds, one for each row and neuron. If `coefficients`
        is given, it receives each node's coefficients in the back-substitution.
        """
        result = self._back_substitute(normals[:, None], domains, start, relaxations, betas, coefficients)
        return LinearBound(*(each[:, 0] for each in result))

    def _back_substitute(
        self,
        normals: Tensor,
        domains: Tensor,
        start: int | None,
        relaxations: Mapping[int, LinearRelaxation] | None = None,
        betas: Mapping[int, Tensor] | None = None,
        coefficients: dict[int, Tensor] | None = None,
    ) -> LinearBound:
        """`linear_bound` for `(subdomains, rows, width)`, where the rows of one subdomain share its relaxations."""
        start, relaxations = self.network.output if start is None else start, relaxations or self.relaxations
        pending, shift = {start: normals}, normals.new_zeros(normals.shape[:2])
        for at in range(start, 0, -1):
            if (a := pending.pop(at, None)) is None:
                continue
            node, sizes = self.network.nodes[at], a.abs()
            if coefficients is not None:
                coefficients[at] = a[:, 0]
            if isinstance(node, Sum):
                shift = shift + a @ node.bias + _row_products(sizes, self.roundoff[at].index_select(0, domains))
                flat = a.flatten(0, 1)
                steps = [(source, linear.transposed(flat).unflatten(0, a.shape[:2])) for source, linear in node.terms]
            else:
                # A neuron takes its upper line where its coefficient is positive, and otherwise its lower line.
                halves = (each.index_select(0, domains) / 2 for each in relaxations[at])
                under_slope, under_shift, over_slope, over_shift = halves
                shift = shift + _row_products(a, over_shift + under_shift)
                shift = shift + _row_products(sizes, over_shift - under_shift)
                a = torch.addcmul(a * (over_slope + under_slope)[:, None], sizes, (over_slope - under_slope)[:, None])
                if betas is not None:
                    beta, inputs = betas[at], Interval(*(side[domains] for side in self.inputs[at]))
                    slack = beta.abs() * inputs.size * self.network.rounding.float64
                    gained = (slack - beta * inputs.lower.where(beta > 0, inputs.upper)).sum(1, keepdim=True)
                    a, shift = a + beta[:, None], shift + gained
                steps = [(node.source, a)]
            for source, step in steps:
                pending[source] = pending[source] + step if source in pending else step
        slopes = pending[0]
        at_centre = shift + _row_products(slopes, self.centre[domains])
        return LinearBound(slopes, shift, at_centre + _row_products(slopes.abs(), self.radius[domains]))

    def linear_bounds(
        self, normals: Tensor, domains: Tensor, relaxations: Mapping[int, LinearRelaxation] | None = None
    ) -> LinearBound:
        """`linear_bound` for any number of rows."""
        result = []
        for rows, indices in zip(normals.split(self._rows), domains.split(self._rows), strict=True):
            self._check_deadline()
            result.append(self.linear_bound(rows, indices, relaxations=relaxations))
        return LinearBound(*map(torch.cat, zip(*result, strict=True)))

    def slack(self, coefficients: Mapping[int, Tensor], domains: Tensor) -> dict[int, Tensor]:
        """For each activation, row and neuron: how much the relaxation's gap can add to the row's bound."""
        result = {}
        for at, (under_slope, under_shift, over_slope, over_shift) in self.relaxations.items():
            cut = self.network.activations[at].split_point(self.inputs[at])
            gap = ((over_slope - under_slope) * cut + over_shift - under_shift)[domains]
            result[at] = coefficients[at].abs() * gap if at in coefficients else torch.zeros_like(gap)
        return result

    def rounding_error(self, coefficients: Mapping[int, Tensor], domains: Tensor) -> Tensor:
        """The part of each row's bound that allows for rounding."""
        terms = [a.abs() * self.roundoff[at][domains] for at, a in coefficients.items() if at in self.roundoff]
        return sum((each.sum(1) for each in terms), self.centre.new_zeros(len(domains)))

    @property
    def _rows(self) -> int:
        values = _ROW_VALUES.get(self.centre.device.type, _DEVICE_ROW_VALUES)
        return max(_FEWEST_ROWS, values // max(self.network.widths))

    def _tightened(self, at: int, inputs: Interval, sensitivity: bool) -> Interval:
        node, width = self.network.activations[at], self.network.widths[at]
        is_unstable = node.is_unstable(inputs)
        if not is_unstable.any():
            return inputs

        def bound(indices: Tensor, neurons: Tensor) -> tuple[Tensor, Tensor, Tensor]:
            self._check_deadline()
            normals = self.centre.new_zeros(*neurons.shape, width).scatter_(2, neurons[..., None], 1.0)
            both = self._back_substitute(torch.cat([-normals, normals], 1), indices, node.source)
            below, above = (side.flatten() for side in both.upper_bound.chunk(2, 1))
            slopes = torch.add(*both.slopes.abs().chunk(2, 1)).flatten(0, 1) if sensitivity else below[:, None]
            return -below, above, slopes

        is_large = torch.is_grad_enabled() and int(is_unstable.sum()) * sum(self.network.widths[:at]) > _KEPT_VALUES
        chunks = list(_grouped_by_count(is_unstable, self._rows // 2))
        result = [checkpoint(bound, *chunk, use_reentrant=False) if is_large else bound(*chunk) for chunk in chunks]
        domains = torch.cat([indices.repeat_interleave(neurons.shape[1]) for indices, neurons in chunks])
        neurons = torch.cat([neurons.flatten() for _, neurons in chunks])
        wanted = is_unstable[domains, neurons]
        domains, neurons = domains[wanted], neurons[wanted]
        lower, upper, slopes = (torch.cat(each)[wanted] for each in zip(*result, strict=True))
        if sensitivity:
            moves = slopes * self.radius[domains]
            self.sensitivity[at] = domains, neurons, moves / moves.sum(1, keepdim=True).clamp(min=1e-300)
        index = domains, neurons
        return inputs.within(Interval(inputs.lower.index_put(index, lower), inputs.upper.index_put(index, upper)))


def _grouped_by_count(is_unstable: Tensor, rows: int) -> Iterator[tuple[Tensor, Tensor]]:
    """Groups of subdomains with about as many unstable neurons each, and those neurons, padded with stable ones."""
    counts, order = is_unstable.sum(1).sort(descending=True, stable=True)
    neurons, sizes, first = (~is_unstable).byte().argsort(dim=1, stable=True), counts[counts > 0].tolist(), 0
    while first < len(sizes):
        indices = order[first : min(len(sizes), first + max(1, rows // sizes[first]))]
        yield from ((indices, some) for some in neurons[indices, : sizes[first]].split(rows, 1))
        first += len(indices)


def _row_products(rows: Tensor, vectors: Tensor) -> Tensor:
    """The product of each subdomain's rows with its vector."""
    return (rows * vectors[:, None]).sum(2) if rows.shape[1] == 1 else (vectors[:, None] @ rows.mT)[:, 0]
