"""Models that nothing can be proved about are refused, with every reason and its place."""

import pytest
import torch
from torch import nn
from torch.nn import functional as F

import lightning_repair as lr
from lightning_repair.errors import OutOfTime
from lightning_repair.regions import partition as splitting
from lightning_repair.regions import restriction
from lightning_repair.verification.polytopes import Polytopes

from .networks import Apply, around, polygon, residual, square

SQUARE = lr.Polygons(square()[None], lr.Labels(0))


def test_every_offender_is_named():
    block = nn.Sequential(nn.Linear(4, 4), nn.GELU(), nn.LayerNorm(4))
    model = nn.Sequential(nn.Linear(2, 4), block, Apply(lambda x: x * x.tanh_()), nn.Linear(4, 3), nn.Softmax(1))
    with pytest.raises(lr.RepairError) as error:
        lr.repair(model, SQUARE)
    assert str(error.value).splitlines() == [
        "Polygons need a piecewise-linear model, but",
        "  '1.1' (GELU) uses gelu",
        "  '1.2' (LayerNorm) uses layer_norm",
        "  '2' (Apply) uses tanh",
        "  '2' (Apply) uses mul (a product of two values that depend on the input)",
        "Repair sampled Points instead.",
    ]


@pytest.mark.parametrize(
    ("function", "reason"),
    [
        (lambda x: x if x.sum() > -1e9 else -x, "control flow"),
        (lambda x: x + 0 * x[0, 0].item(), "control flow"),
        (lambda x: torch.tensor(x.tolist()), r"tolist\(\)"),
        (lambda x: torch.from_numpy(x.numpy()), r"numpy\(\)"),
        (lambda x: x + 0 * torch.tensor([x[0, 0]]), "control flow"),
        (lambda x: x + 0 * len(x[x > 0]), "shape that index returns"),
        (lambda x: x * (x > 0), r"gt \(a comparison\)"),
        (lambda x: x / (1 + x.abs()), "div with a divisor"),
        (lambda x: x.div(2, rounding_mode="floor"), r"div \(floor\)"),
        (lambda x: x.long().float(), "a cast to int64"),
        (lambda x: x.half().float(), "a cast to float16"),
        (lambda x: F.threshold(x, 0.5, 0.0), "threshold with a jump"),
        (lambda x: x + x.max(1, keepdim=True).indices, "the indices of max"),
        (lambda x: F.instance_norm(x[:, None])[:, 0], "statistics of the input"),
        (lambda x: x.softmax(1), "softmax"),
        (lambda x: x + 1e-9 * torch.randn_like(x), "random"),
    ],
)
def test_operators_that_are_not_piecewise_linear(function, reason):
    model = around(function)
    state = torch.get_rng_state()
    with pytest.raises(lr.RepairError, match=rf"'1' \(Apply\) .*{reason}"):
        Polytopes(model, SQUARE)
    assert torch.equal(torch.get_rng_state(), state)


def test_samples_that_mix_across_the_batch():
    with pytest.raises(lr.RepairError, match=r"'1' \(Apply\) mixes the samples"):
        Polytopes(around(lambda x: x - x.mean(0)), SQUARE)


def test_a_trailing_softmax_is_an_obstacle_only_without_labels():
    model = nn.Sequential(*around(nn.ReLU()), nn.Softmax(1))
    assert lr.repair(model, SQUARE).status == lr.Status.OPTIMAL
    with pytest.raises(lr.RepairError, match=r"'5' \(Softmax\) uses softmax"):
        lr.verify(model, lr.Polygons(SQUARE.vertices, lr.Bounds(upper=0.9)))


def test_a_decoupled_model_inside_another_is_pointed_out():
    inner = lr.DecoupledModel(around(nn.ReLU()), {"0.bias": torch.ones(6)})
    with pytest.raises(lr.RepairError, match="decoupled model '1' inside Sequential"):
        lr.verify(nn.Sequential(nn.Linear(2, 2), inner), SQUARE)


def test_weights_that_are_not_finite():
    model = around(nn.ReLU())
    model[2].weight[0, 0] = torch.nan
    with pytest.raises(lr.RepairError, match="NaN"):
        lr.count_regions(model, SQUARE)


@pytest.mark.parametrize("part", [SQUARE, lr.Segments(square()[:2], square()[2:], lr.Labels(0))])
def test_the_limit_on_regions_is_exact(part):
    model = around(nn.ReLU())
    count = lr.count_regions(model, part)
    assert lr.count_regions(model, part, max_regions=count) == count
    for call in lr.count_regions, lr.verify, lr.repair:
        with pytest.raises(lr.RepairError, match=f"more than {count - 1} linear regions. Raise max_regions"):
            call(model, part, max_regions=count - 1)


@pytest.mark.parametrize("module", [splitting, restriction])
def test_wide_models_are_refused_before_memory_runs_out(module, monkeypatch):
    monkeypatch.setattr(module, "MOST_NUMBERS", 50)
    with pytest.raises(lr.RepairError, match="sampled Points"):
        lr.count_regions(residual(0), lr.Polygons(polygon((2, 4, 4))[None], lr.Labels(0)))


def test_cutting_can_be_interrupted():
    ticks = iter(range(5))

    def tick():
        if next(ticks, None) is None:
            raise OutOfTime

    with pytest.raises(OutOfTime):
        Polytopes(around(nn.ReLU()), SQUARE, check_deadline=tick)
