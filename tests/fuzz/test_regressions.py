"""Problems on which the fuzzer found a fault, written out so that they do not change with its generator."""

import copy

import torch
from torch import inf, nn

import lightning_repair as lr

from .networks import Wired

OPTIONS = {"solver": "highs", "progress": False}


def three_layers(seed, width, classes, activation):
    torch.manual_seed(seed)
    return nn.Sequential(
        nn.Linear(3, width), activation, nn.Linear(width, width), activation, nn.Linear(width, classes)
    )


def test_a_lower_bound_allows_for_the_rounding_of_its_rows():
    """The change is huge, because a later LayerNorm nearly undoes it."""
    torch.manual_seed(6889)
    block, places = nn.TransformerEncoderLayer(4, 2, 6, dropout=0.0), nn.Parameter(torch.randn(3, 1, 4))
    model = Wired(
        lambda m, x: m.head(m.block(x.transpose(0, 1) + m.places)[0]), places=places, block=block, head=nn.Linear(4, 4)
    )
    targets = [[0, -1, 1, -1], [-1, 0, -1, -1], [1, 0, 0, 1], [1, -1, -1, -1], [0, 0, 1, 0]]
    spec = lr.Points(torch.randn(5, 3, 4), lr.MultiLabel(targets))
    in_float64 = lr.repair(copy.deepcopy(model).double(), spec, "block.norm1", norm="linf", **OPTIONS)
    assert in_float64.objective > 1e4
    result = lr.repair(model, spec, "block.norm1", norm="linf", **OPTIONS)
    assert result.status is not lr.Status.INFEASIBLE
    assert (result.lower_bound or 0.0) <= 1.001 * in_float64.objective


def test_a_unit_at_its_breakpoint_hides_no_contradiction_between_polygons():
    model = three_layers(6029, 3, 2, nn.ReLU())
    bounds = lr.Bounds([[-0.2729, -inf], [-0.7305, -inf]], [[-0.0729, inf], [-0.5305, inf]])
    spec = lr.Polygons(torch.randn(6, 3).view(2, 3, 3), bounds)
    assert lr.repair(model, spec, "2", norm="linf", **OPTIONS).status is lr.Status.INFEASIBLE


def test_a_unit_at_its_breakpoint_hides_no_contradiction_between_segments():
    model = three_layers(8545, 4, 3, nn.ReLU())
    spec = lr.Segments(*torch.randn(4, 3).view(2, 2, 3).unbind(1), lr.MultiLabel([[1, -1, 0], [0, 0, 1]]))
    assert lr.repair(model, spec, **OPTIONS).status is lr.Status.INFEASIBLE


def test_an_iteration_that_overflows_does_not_blame_the_input():
    """One bound is out of a sigmoid's reach, so the steps grow without end."""

    def wiring(m, x):
        x = m.first(x)
        return m.head(x + m.twice(m.twice(m.norm(x)).tanh())).sigmoid()

    torch.manual_seed(16159)
    model = Wired(wiring, norm=nn.RMSNorm(4), first=nn.Linear(3, 4), twice=nn.Linear(4, 4), head=nn.Linear(4, 3))
    values = torch.tensor(
        [[0.4743, 0.5618, 0.3978], [0.5494, inf, 1.0299], [inf, 0.5107, -0.061], [0.1761, inf, 0.2044]]
    )
    spec = lr.Points(torch.randn(4, 3), lr.Bounds(values.nan_to_num(posinf=-inf), values))
    assert lr.repair(model, spec, "all", norm="linf", **OPTIONS).status is lr.Status.UNKNOWN
