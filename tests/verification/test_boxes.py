"""`verify` on boxes, against the exact answer of a mixed-integer program."""

import pytest
import torch

import lightning_repair as lr
from lightning_repair import files

from ..bounds.referee import largest
from ..core.models import mlp

NEAR = 0.004


def decided(seed, inputs, hidden, time_limit=None):
    """Our verdicts on a property that holds by `NEAR`, and on one that fails by it."""
    torch.manual_seed(seed)
    model, normal = mlp(inputs, *hidden, 3), torch.randn(1, 3)
    for layer in model[::2]:
        layer.weight.data *= 2
    centre, radius = torch.randn(1, inputs), 1.0 if inputs < 8 else 0.3
    most, found = largest(model, centre[0] - radius, centre[0] + radius, normal[0]), []
    for slack in (NEAR, -NEAR):
        spec = lr.Boxes.around(centre, radius, lr.Halfspaces(normal, [most + slack]))
        found.append(report := lr.verify(model, spec, time_limit=time_limit, progress=False))
        if report.failing:
            assert (report.counterexamples - centre).abs().max() <= radius * (1 + 1e-6)
            assert model(report.counterexamples) @ normal[0] > most + slack
    assert not found[0].failing
    assert not found[1].holds
    return found


@pytest.mark.parametrize(
    ("seed", "inputs", "hidden"), [(0, 2, (12, 12)), (1, 4, (10, 10)), (2, 12, (8, 6)), (3, 40, (8, 6))]
)
def test_verdicts_agree_with_the_exact_answer(seed, inputs, hidden):
    true, false = decided(seed, inputs, hidden)
    assert true.holds
    assert false.failing == (0,)


@pytest.mark.slow
def test_at_most_one_in_thirty_is_undecided():
    shapes = [(2, (20, 20)), (3, (12, 12, 12)), (5, (16, 16)), (10, (12, 12)), (20, (12, 12)), (50, (12, 12))]
    reports = [each for seed in range(60) for each in decided(100 + seed, *shapes[seed % 6], time_limit=20)]
    undecided = sum(bool(report.undecided) for report in reports)
    print(f"{undecided} of {len(reports)} undecided")
    assert undecided <= len(reports) / 30


def test_what_is_open_at_the_time_limit_is_undecided_and_does_not_hold():
    spec = lr.Boxes.around(torch.zeros(2, 3), 1.0, lr.Bounds(upper=100.0))
    report = lr.verify(mlp(3, 8, 2), spec, time_limit=0)
    assert (report.holds, report.failing, report.undecided) == (False, (), (0, 1))


def test_a_narrow_spike_that_sampling_misses_is_found():
    model = mlp(1, 3, 1)
    model[0].weight.data, model[0].bias.data = torch.ones(3, 1), -torch.tensor([0.5, 0.500002, 0.500004])
    model[2].weight.data, model[2].bias.data = 5e5 * torch.tensor([[1.0, -2.0, 1.0]]), torch.zeros(1)
    report = lr.verify(model.double(), lr.Boxes(torch.zeros(1, 1), torch.full((1, 1), 0.9), lr.Bounds(upper=0.8)))
    assert report.failing == (0,)
    assert model(report.counterexamples) > 0.8


def test_boxes_are_numbered_among_other_parts_and_progress_shows_the_volume():
    model, said = mlp(2, 8, 2), []
    points = lr.Points(torch.zeros(2, 2), lr.Bounds(upper=100.0))
    limits = torch.tensor([[100.0], [-100.0]])
    report = lr.verify(
        model, [points, lr.Boxes.around(torch.zeros(2, 2), 1.0, lr.Bounds(upper=limits))], progress=said.append
    )
    assert (report.failing, report.undecided) == ((3,), ())
    assert any("of the volume proved" in line for line in said)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: lr.Boxes(torch.ones(1, 2), torch.zeros(1, 2), lr.Labels(0)), "lower corner above"),
        (lambda: lr.Boxes(torch.zeros(1, 2), torch.ones(1, 3), lr.Labels(0)), "shape"),
        (lambda: lr.Boxes.around(torch.zeros(1, 2), -1, lr.Labels(0)), "radius"),
        (lambda: lr.Boxes.around(torch.zeros(1, 2), 0.1, lr.Labels(0), clip=(2, 3)), "within clip"),
    ],
)
def test_bad_boxes_are_refused(make, cause):
    with pytest.raises(lr.RepairError, match=cause):
        make()


def test_a_property_with_opposite_options_is_proved(data_dir):
    """Its options `y > c` and `y < -c` cancel in a combined bound, which then cannot choose an axis to split."""
    folder = data_dir / "vnncomp/reach_prob_density"
    model = files.load_model(folder / "robot.onnx")
    assert lr.verify(model, files.read_vnnlib(folder / "robot_3.vnnlib", model), progress=False).holds


@pytest.mark.parametrize(("threshold", "holds"), [(0.9, True), (0.6, False)])
def test_a_threshold_on_a_softmax_is_not_taken_for_a_half(threshold, holds):
    model = torch.nn.Sequential(torch.nn.Linear(2, 2), torch.nn.Softmax(1))
    model[0].weight.data *= 0.01
    model[0].bias.data = torch.tensor([0.0, 0.8])  # Class 1 has a probability of about 0.69.
    report = lr.verify(model, lr.Boxes.around(torch.zeros(1, 2), 1.0, lr.Labels(0, threshold=threshold)))
    assert (report.holds, report.undecided) == (holds, ())


def test_a_ball_around_a_half_precision_input_has_its_whole_radius():
    ball = lr.Boxes.around(torch.tensor([[0.703125]], dtype=torch.bfloat16), 0.7, lr.Labels(0))
    assert float(ball.lower) == pytest.approx(0.003125, abs=1e-6)
