"""Every repaired box is attacked, and the small ones are also decided exactly."""

import pytest
import torch
from torch import nn

import lightning_repair as lr
from lightning_repair import files

from ..bounds.referee import attacked, behind, largest
from ..plugin.kit import Lit, loader, noisy, same_weights, validate, weights
from .models import mlp


def repaired(model, spec, layer=None, **options):
    before = weights(model)
    result = lr.repair(model, spec, layer, progress=False, **options)
    assert result.status is lr.Status.FEASIBLE, result.message
    assert result.patch.is_plain
    assert same_weights(weights(result.patch.apply(model)), weights(result.model))
    assert same_weights(weights(model), before)
    return result.model


@pytest.mark.parametrize(
    ("layer", "norm"), [(None, "l1"), (None, "l2"), (None, "linf"), ("2", "l2"), ("all", "l2"), (["0", "4"], "l1")]
)
def test_few_inputs(layer, norm):
    model = mlp(2, 10, 10, 3)
    spec = lr.Boxes.around(torch.tensor([[-1.5, 0.0], [1.5, 0.5]]), 0.5, lr.Labels([0, 2]))
    assert not lr.verify(model, spec).holds
    fixed = repaired(model, spec, layer, norm=norm)
    for box, label in enumerate([0, 2]):
        for other in {0, 1, 2} - {label}:
            assert largest(fixed, spec.lower[box], spec.upper[box], torch.eye(3)[other] - torch.eye(3)[label]) < -0.0499


@pytest.mark.parametrize("activation", [nn.ReLU, nn.Tanh, nn.Sigmoid])
def test_balls_around_images(activation):
    layers = [nn.Conv2d(1, 3, 3), nn.BatchNorm2d(3), activation(), nn.AvgPool2d(2), nn.Flatten(), nn.Linear(27, 3)]
    spec = lr.Boxes.around(torch.rand(2, 1, 8, 8), 0.02, lr.Labels([0, 1]), clip=(0, 1))
    fixed = repaired(nn.Sequential(*layers, nn.Softmax(1)).eval(), spec, "all", norm="l2")
    assert attacked(fixed[:-1], spec, behind([0, 1])) < -0.0499


@pytest.mark.parametrize(
    ("requirement", "excess"),
    [
        (lr.Bounds(0.5, 0.9), lambda y, _: (y - 0.7).abs().amax(1) - 0.2),
        (lr.Halfspaces([[1.0, 1.0, -1.0]], [-1.0]), lambda y, _: y[:, 0] + y[:, 1] - y[:, 2] + 1),
        (lr.AnyLabel([0, 1], margin=0.5), lambda y, _: y[:, 2] - y[:, :2].amax(1) + 0.5),
        (lr.MultiLabel([[1, 0, -1]], margin=0.5), lambda y, _: 0.5 - torch.minimum(y[:, 0], -y[:, 1])),
    ],
)
@pytest.mark.parametrize("layer", [None, "all"])
def test_every_requirement(requirement, excess, layer):
    spec = lr.Boxes.around(torch.zeros(1, 3), 1.0, requirement)
    assert attacked(repaired(mlp(3, 12, 3), spec, layer, norm="l2"), spec, excess) < 1e-4


@pytest.mark.parametrize("layer", [None, "all"])
def test_boxes_with_points_segments_kept_inputs_and_a_limit(layer):
    model, kept = mlp(2, 24, 3), torch.randn(5, 2) + torch.tensor([0.0, 9.0])
    spec = [
        lr.Points(torch.tensor([[4.0, 0.0]]), lr.Labels(1)),
        boxes := lr.Boxes.around(torch.zeros(1, 2), 0.5, lr.Labels(0)),
        lr.Segments(torch.tensor([[-4.0, 0.0]]), torch.tensor([[-4.0, -2.0]]), lr.Labels(2)),
    ]
    result = lr.repair(model, spec, layer, norm="l2", keep=kept, max_change=0.5, reference=torch.randn(200, 2))
    assert lr.verify(result.model, spec).holds
    assert attacked(result.model, boxes, behind([0])) < 0
    assert torch.equal(result.model(kept).argmax(1), model(kept).argmax(1))
    assert max(delta.abs().max() for delta in result.patch.deltas.values()) <= 0.5


def test_a_model_that_holds_is_left_alone():
    result = lr.repair(mlp(2, 8, 2), lr.Boxes.around(torch.zeros(1, 2), 1.0, lr.Bounds(upper=50.0)))
    assert (result.status, result.objective) == (lr.Status.OPTIMAL, 0)


def test_only_points_prove_that_there_is_no_repair():
    model, box = mlp(2, 8, 3).double(), lr.Boxes.around(torch.zeros(1, 2), 1.0, lr.Labels(0))
    clash = [box, lr.Points(torch.tensor([[0.25, 0.5]]), lr.Labels(1))]
    result = lr.repair(model, clash, norm="l2")
    assert (result.status, result.conflicts) == (lr.Status.INFEASIBLE, (0, 1))
    assert lr.repair(model, clash, "all", norm="l2").status is lr.Status.UNKNOWN


def test_no_model_is_returned_without_a_proof():
    spec = lr.Boxes.around(torch.zeros(1, 2), 1.0, lr.Labels(0, margin=1.0))
    result = lr.repair(mlp(2, 8, 3), spec, time_limit=0)
    assert (result.status, result.timed_out, result.model) == (lr.Status.UNKNOWN, True, None)


def test_a_large_box_of_a_steep_network_is_repaired_and_keeps_most_other_decisions():
    model = mlp(4, 20, 20, 20, 2)
    for layer in model[::2]:
        layer.weight.data *= 3
    spec = lr.Boxes.around(torch.zeros(1, 4), 3.0, lr.Labels(0))
    outputs = model(6 * torch.rand(5000, 4) - 3).detach()
    model[-1].bias.data[0] += (outputs[:, 1] - outputs[:, 0]).quantile(0.99)
    assert attacked(model, spec, behind([0])) > 0
    fixed, around = repaired(model, spec, norm="l2"), 8 * torch.rand(2000, 4) - 4
    assert attacked(fixed, spec, behind([0])) < 0
    assert (fixed(around).argmax(1) == model(around).argmax(1)).float().mean() > 0.9


def test_a_callback_keeps_a_standing_box(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    spec = lr.Boxes.around(torch.full((1, 8), 6.0), 0.1, lr.Labels(1))
    callback = lr.RepairCallback(norm="l2", spec=spec)
    validate(callback, Lit(), loader(*noisy(40)))
    assert callback.metrics["repair/efficacy"] == 1
    assert attacked(callback.result.model, spec, behind([1])) < 0


def test_acas_xu(data_dir):
    model = files.load_model(data_dir / "acasxu/all/ACASXU_run2a_5_3_batch_2000.onnx")
    spec = files.read_vnnlib(data_dir / "acasxu/all/prop_2.vnnlib", model)
    assert attacked(repaired(model, spec, norm="l2"), spec, lambda y, _: y[:, 0] - y[:, 1:].amax(1)) < 0


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(6))
def test_larger_repairs_are_confirmed_by_a_mixed_integer_program(seed):
    torch.manual_seed(seed)
    inputs = (5, 5, 20, 20, 64, 64)[seed]
    spec = lr.Boxes.around(torch.randn(1, inputs), 0.5 if inputs < 9 else 0.1, lr.Labels(1, margin=0.3))
    fixed = repaired(mlp(inputs, 20, 20, 3), spec, [None, "all"][seed % 2], norm="l2")
    for other in (0, 2):
        assert largest(fixed, spec.lower[0], spec.upper[0], torch.eye(3)[other] - torch.eye(3)[1]) < -0.2999


@pytest.mark.slow
def test_mnistfc_is_decided_or_repaired(data_dir):
    model = files.load_model(data_dir / "mnistfc/mnist-net_256x2.onnx")
    for path in sorted((data_dir / "mnistfc").glob("*.vnnlib")):
        spec = files.read_vnnlib(path, model)
        label = [int(spec.requirement.a[0, 0, 0].argmax())]
        report = lr.verify(model, spec, time_limit=30, progress=False)
        print(path.name, "fails" if report.failing else "holds" if report.holds else "undecided")
        if report.failing:
            assert model(report.counterexamples).argmax(1) != label[0]
        if not report.undecided:
            assert attacked(model if report.holds else repaired(model, spec, "all", norm="l2"), spec, behind(label)) < 0
