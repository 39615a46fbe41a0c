"""`repair` and `verify` on polytopes, judged by running the model on dense samples."""

import pytest
import torch
from torch import nn
from torch.nn import functional as F

import lightning_repair as lr

from .networks import (
    Apply,
    around,
    from_weights,
    grid,
    inside,
    paper_network,
    polygon,
    residual,
    square,
    whole_numbers,
)
from .test_regions import KINKS


def lead(outputs, allowed):
    """By how much the best allowed class beats the best of the others."""
    mask = torch.isin(torch.arange(outputs.shape[1]), torch.as_tensor(allowed))
    return outputs[:, mask].amax(1) - outputs[:, ~mask].amax(1)


def interval(start, end, requirement):
    return lr.Segments(torch.tensor([[start]]), torch.tensor([[end]]), requirement)


def test_the_papers_polytope_example():
    result = lr.repair(paper_network(), interval(0.5, 1.5, lr.Bounds(-0.8, -0.4)), "0.weight")
    assert result.status == lr.Status.OPTIMAL
    assert result.patch.deltas["0.weight"].flatten().tolist() == pytest.approx([0, -0.2, 0], abs=1e-5)
    outputs = result.model(torch.linspace(0.5, 1.5, 1001)[:, None])
    assert -0.8 - 1e-5 <= outputs.min() <= outputs.max() <= -0.4 + 1e-5


@pytest.mark.parametrize(("seed", "layer"), list(enumerate(["head", "hidden", "branch", "stem", "norm"])))
@pytest.mark.parametrize("allowed", [[0], [0, 2]])
def test_dense_samples_meet_a_repaired_polygon(seed, layer, allowed):
    model, vertices = residual(seed), polygon((2, 4, 4), radius=0.4)
    samples = inside(vertices, 5000)
    margin = float(lead(model(samples), allowed).quantile(0.1))
    model.head.bias[1] += margin - 0.05 if len(allowed) == 2 else 0
    model.head.bias[0] -= margin - 0.05 if len(allowed) == 1 else 0
    part = lr.Polygons(vertices[None], lr.AnyLabel(allowed))
    assert not lr.verify(model, part).holds
    result = lr.repair(model, part, layer)
    assert result.model is not None, result.message
    assert lead(result.model(samples), allowed).min() >= 0.05 - 1e-5
    assert lr.verify(result.model, part).holds


@pytest.mark.parametrize("activation", KINKS)
def test_a_repair_holds_on_kinks_and_ties(activation):
    """The bound is the peak of a random decoupled model, so some repair meets it."""
    vertices, changes = square()[None], []
    for seed in range(4):
        model = whole_numbers(around(lambda x: torch.cat([KINKS[activation](x), x[:, :1]], 1), outputs=1), seed)
        model[3] = nn.LeakyReLU(0.5)
        weight, bias = 0.1 * torch.randn(6, 2), 0.1 * torch.randn(6)
        targets = [lr.DecoupledModel(model, {"0.weight": sign * weight, "0.bias": sign * bias}) for sign in (1, -1)]
        peaks = [lr.verify(target, lr.Polygons(vertices, lr.Bounds(upper=0))).worst for target in targets]
        result = lr.repair(model, lr.Polygons(vertices, lr.Bounds(upper=min(peaks) + 1e-3)), "0", solver="highs")
        assert result.status == lr.Status.OPTIMAL, result.message
        changes.append(result.objective)
        for served, peak in zip([*targets, result.model], [*peaks, min(peaks) + 1e-3], strict=True):
            assert served(grid(steps=128)).max() <= peak + 1e-4
    assert max(changes) > 0


def test_a_kink_whose_pattern_is_no_neighbours_is_not_overlooked():
    """|x| has slope 0 at zero, so no change to the first layer moves the output there."""
    model = from_weights(([[1], [0]], [0.0, 1.0]), ([[1, 0]], None), activation=lambda: Apply(torch.abs))
    part = interval(0.0, 1.0, lr.Bounds(lower=0.5))
    assert lr.repair(model, part, "0").status == lr.Status.INFEASIBLE
    report = lr.verify(lr.DecoupledModel(model, {"0.bias": torch.tensor([1.0, 0.0])}), part)
    assert not report.holds
    assert report.worst == pytest.approx(0.5)
    assert report.counterexamples[0].tolist() == [0.0]


def test_verify_finds_a_spike_that_sampling_misses():
    model = from_weights(([[1], [1], [1]], [-0.25 + 2**-20, -0.25, -0.25 - 2**-20]), ([[2**20, -(2**21), 2**20]], None))
    assert model(torch.linspace(0, 0.7, 10_000)[:, None]).max() < 0.5
    report = lr.verify(model, interval(0.0, 0.7, lr.Bounds(upper=0.5)))
    assert report.worst == pytest.approx(0.5)
    assert model(report.counterexamples[0][None]) > 0.5


@pytest.mark.parametrize("seed", range(3))
def test_a_bound_of_zero_that_is_met_exactly_holds(seed):
    model = nn.Sequential(*around(nn.ReLU(), seed=seed)[:4])
    decoupled = lr.DecoupledModel(model, {"2.bias": torch.rand(5)})
    assert lr.verify(decoupled, lr.Polygons(square()[None], lr.Bounds(lower=0))).holds
    box = (square() + 2) * torch.rand(2)
    assert lr.verify(nn.Identity(), lr.Polygons(box[None], lr.Bounds(0, box.amax(0)))).holds


def test_any_label_is_judged_inside_a_region_and_as_written():
    """Class 0 wins at one end and class 1 at the other. Class 2 is level, and can win in the middle."""
    part = interval(-1.0, 1.0, lr.AnyLabel([0, 1], margin=0.0))
    assert lr.verify(from_weights(([[-1], [1], [0]], [0, 0, -0.1])), part).holds
    model = from_weights(([[-1], [1], [0]], [0, 0, 0.1]))
    report = lr.verify(model, part)
    assert report.worst == pytest.approx(0.1)
    assert model(report.counterexamples[0]).argmax() == 2
    result = lr.repair(model, lr.Segments(part.starts, part.ends, lr.AnyLabel([0, 1])))
    assert result.objective == pytest.approx(0.15, rel=1e-3)
    assert lead(result.model(torch.linspace(-1, 1, 201)[:, None]), [0, 1]).min() >= 0.05 - 1e-6


def test_an_infeasible_choice_of_label_proves_nothing():
    model = from_weights(([[0], [0], [0]], [1.0, 0.0, 0.5]))
    spec = [interval(0.0, 1.0, lr.AnyLabel([0, 1])), interval(0.0, 1.0, lr.Halfspaces([1, 0, -1], 0))]
    assert lr.repair(model, spec).status == lr.Status.UNKNOWN
    assert lr.verify(from_weights(([[0], [0], [0]], [0.0, 1.0, 0.5])), spec).holds


@pytest.mark.parametrize("layer", [None, "hidden", "stem"])
@pytest.mark.parametrize("allowed", [[1], [0, 1]])
def test_verify_is_exact_and_its_counterexamples_fail(layer, allowed):
    model = residual(2)
    if layer:
        weight = model.get_parameter(f"{layer}.weight")
        model = lr.DecoupledModel(model, {f"{layer}.weight": 0.1 * torch.randn_like(weight)})
    starts, ends = torch.randn(2, 12, 2, 4, 4)
    shares = torch.linspace(0, 1, 2001).view(-1, 1, 1, 1)
    least = torch.stack(
        [lead(model(start.lerp(end, shares)), allowed).min() for start, end in zip(starts, ends, strict=True)]
    )
    middle = float(least.sort().values[5:7].mean())
    (model.base if layer else model).head.bias[allowed] += 0.05 - middle
    report = lr.verify(model, lr.Segments(starts, ends, lr.AnyLabel(allowed)))
    assert report.worst == pytest.approx(middle - float(least.min()), abs=2e-3)
    assert set(report.failing) >= set((least < middle - 1e-5).nonzero()[:, 0].tolist())
    assert set(report.failing) <= set((least < middle + 2e-3).nonzero()[:, 0].tolist())
    assert len(report.counterexamples) == len(report.failing)
    for owner, example in zip(report.failing, report.counterexamples, strict=True):
        assert lead(model(example[None]), allowed) < 0.05
        way = (example - starts[owner]).norm() + (example - ends[owner]).norm()
        assert way == pytest.approx(float((starts[owner] - ends[owner]).norm()), rel=1e-5)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"layer": "2", "norm": "l1+linf"},
        {"layer": "2", "norm": "l2", "reference": grid(steps=8)},
        {"layer": "2", "norm": "l2", "plain": True},
    ],
    ids=str,
)
def test_a_mixed_specification_with_every_requirement(options):
    model = nn.Sequential(nn.Linear(2, 24), nn.ReLU(), nn.Linear(24, 24), nn.LeakyReLU(0.1), nn.Linear(24, 3))
    triangle, line = 3 + square(0.5)[:3], torch.tensor([[-3.0, -3.0], [-2.0, -3.0]])
    other = line * torch.tensor([-1, 1])
    spec = [
        lr.Points(torch.tensor([[-3.0, 3.0]]), lr.Labels(1)),
        lr.Polygons([triangle, triangle[:1]], lr.AnyLabel([[0, 2], [0, 2]])),
        lr.Segments(line[:1], line[1:], lr.Bounds(0.1, 0.3)),
        lr.Segments(other[:1], other[1:], lr.MultiLabel([1, 0, -1])),
        lr.Polygons(square(0.2)[None], lr.Halfspaces([[1, 1, 1]], [-0.5])),
    ]
    result = lr.repair(model, spec, **options)
    assert result.model is not None, result.message
    assert result.patch.is_plain == (options.get("plain") or not options)
    assert lr.verify(result.model, spec).holds
    assert result.model(spec[0].inputs).argmax() == 1
    assert lead(result.model(inside(triangle, 2000)), [0, 2]).min() >= 0.05 - 1e-5
    assert (result.model(inside(line, 2000)) - 0.2).abs().max() <= 0.1 + 1e-5
    assert (result.model(inside(other, 2000))[:, :2] * torch.tensor([1, -1])).min() >= 0.05 - 1e-5
    assert result.model(grid(0.2)).sum(1).max() <= -0.5 + 1e-5


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_hidden_layer_behind_a_log_softmax(dtype):
    model = nn.Sequential(*around(nn.ReLU(), width=12), Apply(lambda x: F.log_softmax(x, 1))).to(dtype)
    label = int(model(torch.zeros(1, 2, dtype=dtype)).argmin())
    model[3] = nn.LeakyReLU(0.5)
    result = lr.repair(model, lr.Polygons(square()[None], lr.Labels(label)), "2")
    outputs = result.model(grid(dtype=dtype))
    assert lead(outputs, [label]).min() >= 0.05 - 1e-5
    torch.testing.assert_close(outputs.exp().sum(1), torch.ones(len(outputs), dtype=dtype))
