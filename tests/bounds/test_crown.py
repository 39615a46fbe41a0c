"""Every bound holds at every sampled input, through each operator and in each precision."""

import copy

import pytest
import torch
from torch import nn

import lightning_repair as lr
from lightning_repair.bounds.crown import CrownBounds
from lightning_repair.bounds.network import BoundedNetwork
from lightning_repair.bounds.relaxations import Interval
from lightning_repair.models.copying import exact_eval_mode
from lightning_repair.tracing.program import Program

from ..core.models import mlp
from ..regions.networks import around
from ..regions.test_operators import ACTIVATIONS

OPERATORS = ACTIVATIONS | {"sigmoid": lambda x: torch.sigmoid(4 * x), "tanh": lambda x: (3 * x).tanh() + x.relu()}


def gaps(model, centres, radii, samples=400):
    """How far random planes lie over the real model's outputs, at random points and corners of each box."""
    dtype = next(model.parameters()).dtype
    lower, upper = (centres - radii).to(dtype), (centres + radii).to(dtype)
    with exact_eval_mode():
        network = BoundedNetwork(Program(model.eval(), centres[:3].to(dtype), scores=False, what="Boxes", smooth=True))
        crown = CrownBounds(network, Interval(lower.double(), upper.double()))
        normals = torch.randn(len(centres), network.widths[network.output], dtype=torch.float64)
        fractions = (1.5 * torch.rand(samples, *centres.shape) - 0.25).clamp(0, 1)
        points = lower.float().lerp(upper.float(), fractions).to(dtype).clamp(lower, upper)
        outputs = model(points.flatten(0, 1).clone()).double().unflatten(0, points.shape[:2])
        found = []
        for relaxations in (None, crown.relaxations_with(0.0), crown.relaxations_with(0.6)):
            linear_bound = crown.linear_bound(normals, torch.arange(len(centres)), relaxations=relaxations)
            heights = (linear_bound.slopes * points.double()).sum(2) + linear_bound.shift
            assert (heights <= linear_bound.upper_bound).all()
            found.append(heights - (outputs * normals).sum(2))
    assert ((crown.ranges[network.output].lower <= outputs) & (outputs <= crown.ranges[network.output].upper)).all()
    return torch.stack(found)


@pytest.mark.parametrize("name", OPERATORS)
def test_bounds_hold_and_close_in_on_small_boxes(name):
    model = around(copy.deepcopy(OPERATORS[name]), inputs=3)
    radii = torch.tensor([2.0, 0.5, 0.1, 1e-5, 0.0]).repeat_interleave(4)[:, None] * torch.rand(20, 3)
    found = gaps(model, torch.randn(20, 3), radii)
    assert found.min() >= 0
    assert found[..., 12:].max() < 5e-3


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16, torch.float64])
def test_bounds_cover_the_models_own_rounding(dtype):
    """Large terms cancel, so the computed outputs are far from the exact ones."""
    model = mlp(3, 32, 32, 2)
    model[0].bias.data += 1000
    model[2].bias.data -= 1000 * model[2].weight.data.sum(1)
    assert gaps(model.to(dtype), torch.randn(30, 3), torch.full((30, 3), 1e-4)).min() >= 0


def test_what_new_memory_held_is_no_part_of_the_bounds():
    """Circular padding writes into an empty tensor. Deterministic algorithms fill those with NaN."""
    torch.use_deterministic_algorithms(True)
    try:
        assert gaps(around(OPERATORS["circular padding"], inputs=3), torch.randn(4, 3), torch.ones(4, 3)).min() >= 0
    finally:
        torch.use_deterministic_algorithms(False)


def test_another_operator_is_named():
    with pytest.raises(lr.RepairError, match="gelu"):
        lr.verify(mlp(2, 4, 2, activation=nn.GELU), lr.Boxes(torch.zeros(1, 2), torch.ones(1, 2), lr.Labels(0)))
