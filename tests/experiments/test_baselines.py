from dataclasses import replace

import pytest
import torch
from torch import nn

import lightning_repair as lr
from experiments import baselines, cell, tasks
from experiments.data import acas, mnist

SGD = baselines.Sgd(learning_rate=0.003, batch_size=8, momentum=0.9)


@pytest.fixture
def task(tiny_data):
    return tasks.mnist_points(model=mnist.network(), size=24, margin=0.05, fold=0, tuning=False)


def changed(task, outcome):
    return {
        name for name, weight in outcome.model.named_parameters() if not weight.equal(task.model.get_parameter(name))
    }


def test_ft_fits_its_points_and_replay_forgets_less(task):
    plain, replayed = (
        baselines.fine_tune(task, sgd=SGD, replay=each, time_limit=None, seed=0) for each in (False, True)
    )
    for outcome in (plain, replayed):
        assert outcome.model(task.spec.inputs).argmax(1).equal(task.spec.requirement.labels)
        assert len(changed(task, outcome)) == 6
    drift = [(each.model(task.reference) - task.model(task.reference)).square().mean() for each in (plain, replayed)]
    assert drift[1] < drift[0]


def test_mft_trains_only_its_layer(task):
    outcome = baselines.modified_fine_tune(task, layer="fc2", sgd=replace(SGD, epochs=3), time_limit=None, seed=0)
    assert changed(task, outcome) == {"fc2.weight", "fc2.bias"}
    with pytest.raises(lr.RepairError, match="fc1, fc2, fc3"):
        baselines.modified_fine_tune(task, layer="fc", sgd=SGD, time_limit=None, seed=0)


@pytest.mark.parametrize(
    ("status", "sgd", "time_limit"),
    [
        ("timed out", SGD, 0),
        ("out of epochs", replace(SGD, learning_rate=1e-9, epochs=2), None),
        ("diverged", replace(SGD, learning_rate=1e30), None),
    ],
)
def test_the_status_says_why_training_ended(task, status, sgd, time_limit):
    assert baselines.fine_tune(task, sgd=sgd, replay=False, time_limit=time_limit, seed=0).status == status


def test_a_baseline_gets_as_many_samples_as_there_are_key_points():
    model = nn.Sequential(nn.Linear(2, 2), nn.ReLU(), nn.Linear(2, 3))
    model[0].load_state_dict({"weight": torch.eye(2), "bias": torch.zeros(2)})
    square = torch.tensor([[-1.0, -1], [2, -1], [2, 1], [-1, 1]])
    for spec, count in (
        (lr.Segments(square[:1], square[2:3], lr.Labels([1])), 3 * 2),
        (lr.Polygons(square[None], lr.AnyLabel([1])), 4 * 4),
    ):
        examples = baselines.draw_examples(tasks.Task(model=model, spec=spec, drawdown_set=None), torch.Generator())
        assert examples.labels.tolist() == [1] * count


def test_verify_shows_what_a_baseline_missed(tiny_data):
    task = tasks.acas_xu(model=acas.network(), size=2, margin=1e-4, samples=100, seed=0, tuning=False)
    outcome = baselines.fine_tune(task, sgd=SGD, replay=False, time_limit=0, seed=0)
    metrics = cell.measure(task, outcome.model)
    assert (metrics["repair/efficacy"], metrics["verify/holds"], metrics["verify/failing"]) == (0, 0, 2)
    assert 0 < outcome.metrics["samples/efficacy"] < 1
