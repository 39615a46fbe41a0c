"""The regions tile their polytope, and the faces cover every pattern that a decoupled model takes on it."""

import pytest
import torch
from torch import nn
from torch.nn import functional as F

import lightning_repair as lr
from lightning_repair.regions import evaluation, splitting
from lightning_repair.tracing import program
from lightning_repair.verification.polytopes import Polytopes

from . import geometry
from .networks import (
    around,
    cells_of_arrangement,
    from_weights,
    grid,
    inside,
    neighbours,
    polygon,
    residual,
    square,
    whole_numbers,
)
from .test_operators import ANYTHING, assert_affine_on_regions

KINKS = {
    "relu": nn.ReLU(),
    "leaky": nn.LeakyReLU(0.5),
    "prelu": lambda x: F.prelu(x, x.new_tensor([0.5])),
    "abs": torch.abs,
    "hardtanh": F.hardtanh,
    "clamp": lambda x: x.clamp(-1, 1),
    "clamp to tensors": lambda x: x.clamp(x.new_tensor(-1), x.new_tensor(1)),
    "softshrink": lambda x: F.softshrink(x, 1.0),
    "maximum": lambda x: torch.maximum(x[:, :3], x[:, 3:]),
    "amax": lambda x: x.view(-1, 2, 3).amax(2),
    "max-pool": lambda x: F.max_pool1d(x[:, None], 3, 1)[:, 0],
    "relu, then max-pool": lambda x: F.max_pool1d(x.relu()[:, None], 3, 2, 1)[:, 0],
}


def uncovered(model, part, inputs, layer="0", slack=1e-9):
    """The inputs at which a randomly decoupled model agrees with none of the faces that they lie in."""
    deltas = {f"{layer}.{name}": torch.randn_like(p) for name, p in model.get_submodule(layer).named_parameters()}
    served = lr.DecoupledModel(model, deltas)
    polytopes = Polytopes(model, part)
    found, points = polytopes._evaluation(list(deltas)), geometry.coordinates(part, inputs)
    lies_in = torch.stack([geometry.contains(corners, points, slack) for corners in geometry.outlines(found.faces)])
    face, sample = lies_in.nonzero().T
    samples = found.samples(face, points[sample], {})
    predicted = polytopes._change(served)[1](lambda moved: samples.run(moved, samples.inputs))
    agrees = (predicted - served(inputs)[sample]).abs().amax(1) < 1e-4
    return inputs[torch.bincount(sample[agrees], minlength=len(inputs)) == 0]


@pytest.mark.parametrize("seed", range(4))
def test_regions_tile_the_polygon_and_are_affine(seed):
    model = residual(seed)
    vertices = polygon((2, 4, 4), 3 + seed)
    part = lr.Polygons(vertices[None], ANYTHING)
    polytopes = Polytopes(model, part)
    outlines = geometry.outlines(polytopes.faces)
    areas = [geometry.area(corners) for corners in outlines]
    assert len(areas) > 100
    assert min(areas) > 0
    assert sum(areas) == pytest.approx(geometry.area(part.outlines[0]), rel=1e-10)
    points = geometry.coordinates(part, vertices.mean(0).lerp(inside(vertices, 300), 0.999))
    assert (sum(geometry.contains(corners, points, 0.0).long() for corners in outlines) == 1).all()
    assert_affine_on_regions(model, part, polytopes)


@pytest.mark.parametrize("seed", range(10))
def test_degenerate_arrangements_have_the_exact_number_of_cells(seed):
    model = whole_numbers(nn.Sequential(nn.Linear(2, 12), nn.ReLU(), nn.Linear(12, 1)), seed)
    model[0].weight.mul_(torch.randint(1, 4, (12, 2)))
    lines = torch.cat([model[0].weight, model[0].bias[:, None]], 1).tolist()
    assert lr.count_regions(model, lr.Polygons(square(1.0)[None], ANYTHING)) == cells_of_arrangement(lines, 1)


def test_a_segment_is_cut_only_where_the_maximum_changes():
    torch.manual_seed(3)
    model = nn.Sequential(nn.Linear(1, 60), nn.Unflatten(1, (1, 60)), nn.MaxPool1d(20), nn.Flatten()).double()
    line = torch.linspace(-3, 3, 100_001, dtype=torch.float64)[:, None]
    winners = model[0](line).view(-1, 3, 20).argmax(2)
    pieces = 1 + int((winners.diff(dim=0) != 0).any(1).sum())
    assert lr.count_regions(model, lr.Segments(line[:1], line[-1:], ANYTHING)) == pieces > 3


@pytest.mark.parametrize("activation", KINKS)
def test_faces_cover_the_patterns_on_kinks_and_ties(activation):
    for seed in range(8, 11):
        model = whole_numbers(around(KINKS[activation]), seed)
        assert not len(uncovered(model, lr.Polygons(square()[None], ANYTHING), grid()))
        for line in grid().view(33, 33, 2)[16], grid().view(33, 33, 2).diagonal().T:
            assert not len(uncovered(model, lr.Segments(line[:1], line[-1:], ANYTHING), line))


@pytest.mark.parametrize("layer", ["stem", "norm", "branch"])
def test_faces_cover_a_convolutional_network(layer):
    model, vertices = residual(1), polygon((2, 4, 4), radius=0.3)
    assert not len(uncovered(model, lr.Polygons(vertices[None], ANYTHING), inside(vertices, 500), layer, slack=1e-5))


@pytest.mark.parametrize("seed", range(8))
def test_faces_cover_the_patterns_that_rounding_makes_where_breakpoints_coincide(seed):
    torch.manual_seed(seed)
    place, scales = 0.1 + float(torch.rand(())), torch.randn(3, 1)
    model = from_weights((scales.tolist(), (-place * scales[:, 0]).tolist()), ([[1, 1, 1]], None))
    part = lr.Segments(torch.tensor([[0.0]]), torch.tensor([[2.0]]), ANYTHING)
    assert not len(uncovered(model, part, neighbours(place, 8)[:, None], slack=1e-6))


@pytest.mark.parametrize("activation", ["relu", "abs", "maximum", "max-pool"])
def test_kinks_that_coincide_only_before_rounding_are_covered_or_owned_up_to(activation):
    for seed in 4, 10:
        model = whole_numbers(around(KINKS[activation]), seed)
        for parameter, factor in (model[0].weight, 0.3), (model[0].bias, 0.3), (model[2].weight, 0.7):
            parameter.mul_(factor)
        part, inputs = lr.Polygons(square(1.7)[None], ANYTHING), grid(1.7, 34)
        # Which patterns rounding makes depends on the kernel and the batch. The search may miss one, and says so.
        missed = uncovered(model, part, inputs, slack=1e-6)
        assert not len(missed) or Polytopes(model, part)._evaluation(["0.weight"]).breakpoints_coincide
        assert len(missed) < len(inputs) / 30
        assert not len(uncovered(model, part, inputs.lerp(torch.randn_like(inputs).tanh(), 1e-3), slack=1e-6))


def test_faces_cover_a_unit_that_is_zero_but_for_rounding():
    model = from_weights(([[3, 7]], [-21.0]), ([[1]], None))
    ends = torch.tensor([[7.0, 0.0], [0.0, 3.0]])
    part, inputs = lr.Segments(ends[:1], ends[1:], ANYTHING), inside(ends, 500)
    assert lr.count_regions(model, part) == 1
    assert (model(inputs) > 0).any()
    assert not len(uncovered(model, part, inputs, slack=1e-6))


def test_generic_segments_need_two_key_points_for_each_piece():
    model, (starts, ends) = around(nn.ReLU(), width=20), 2 * torch.randn(2, 10, 2)
    polytopes, constraints = Polytopes(model, lr.Segments(starts, ends, ANYTHING)), ANYTHING.bind(10, (3,))
    assert len(polytopes.key_points(["0.weight"], constraints).samples) == 2 * polytopes.regions
    assert len(polytopes.key_points(["4.weight"], constraints).samples) == polytopes.regions + 10


@pytest.mark.parametrize("scale", [1e-20, 1e12])
def test_units_of_any_size_are_cut_alike(scale):
    model, part = around(nn.ReLU()), lr.Polygons(square()[None], ANYTHING)
    expected = lr.count_regions(model, part)
    model[0].weight[:3] *= scale
    model[0].bias[:3] *= scale
    model[2].weight[:, :3] /= scale
    assert lr.count_regions(model, part) == expected


def test_polygons_that_collapse_have_the_regions_of_what_is_left():
    model = around(nn.ReLU(), width=20)
    a, b = square()[::2]
    on_line = lr.count_regions(model, lr.Segments(a[None], b[None], ANYTHING))
    on_square = lr.count_regions(model, lr.Polygons(square()[None], ANYTHING))
    padded = torch.cat([square()[:1], square()[:2].mean(0, keepdim=True), square()[1:], square()[3:]])
    shapes = [torch.stack([a, (a + b) / 2, b, b]), a[None], a.expand(3, 2), square().flip(0), padded]
    assert lr.count_regions(model, lr.Polygons(shapes, ANYTHING)) == on_line + 2 + 2 * on_square
    assert lr.count_regions(model, lr.Segments(a[None], a[None], ANYTHING)) == 1


def test_small_chunks_and_nothing_kept_change_no_result(monkeypatch):
    model = around(nn.Hardtanh(), inputs=3)
    part = lr.Polygons([polygon((3,), corners) for corners in (3, 7, 4)], lr.AnyLabel([0, 1]))

    def outputs():
        found = Polytopes(model, part).key_points(["2.bias"], part.requirement.bind(3, (3,)))
        values = torch.cat([found.samples.run(found.samples.parameters, batch) for _, batch in found.samples.chunks()])
        return torch.cat([values, found.spec_index[:, None], found.winners[:, None]], 1).sort(0).values

    expected = outputs()
    monkeypatch.setitem(program._CHUNK_VALUES, "cpu", 200)
    monkeypatch.setitem(splitting._STEP_VALUES, "cpu", 4)
    monkeypatch.setattr(evaluation, "_KEPT_BYTES", 0)
    monkeypatch.setattr(evaluation, "MOST_NUMBERS", 1 << 14)
    torch.testing.assert_close(outputs(), expected)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
def test_a_gpu_finds_the_same_regions():
    model, part = residual(0), lr.Polygons(polygon((2, 4, 4))[None], ANYTHING)
    assert lr.count_regions(model, part) == lr.count_regions(model.cuda(), part)
