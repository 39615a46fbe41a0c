"""`Suite.repair`: what it chooses by itself, the forms of data that it takes, and `previous=`."""

import numpy as np
import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader, StackDataset

import lightning_repair as lr
from lightning_repair.core.distillation import distiller
from lightning_repair.suite.repair import repair_suite
from tests.core.test_distill import changed, mlp, short, wrong_labels  # noqa: F401

pytestmark = pytest.mark.usefixtures("short")


def suite_of(path, model, count=3):
    suite, cases = lr.Suite(path / "cases"), wrong_labels(model, count)
    suite.add(cases.inputs, cases.requirement.labels, ids=[f"bug-{number}" for number in range(count)])
    return suite, cases


def test_the_margin_follows_the_scale_of_the_logits(tmp_path):
    model = mlp()
    (suite, cases), data = suite_of(tmp_path, model), torch.randn(300, 6)
    for weight in model[2].parameters():
        weight.data *= 50
    result = suite.repair(model, data)
    median = float(-model(data).topk(2).values.diff().median().detach())
    assert result.patch.proof["margin"] == pytest.approx(0.25 * median, rel=0.4)
    assert lr.verify(result.model, lr.Points(cases.inputs, lr.Labels(cases.requirement.labels, 0.08 * median))).holds
    assert suite.repair(result.model, data).objective == 0
    assert suite.repair(model, data, margin=0.5).patch.proof["margin"] == 0.5


def test_frozen_parameters_stay_unless_all_are_frozen_or_they_are_named(tmp_path):
    model = mlp()
    (suite, _), data = suite_of(tmp_path, model), torch.randn(100, 6)
    model[0].requires_grad_(False)
    model[2].bias.requires_grad_(False)
    assert set(suite.repair(model, data).patch.deltas) == {"2.weight"}
    assert set(suite.repair(model, data, layer="0").patch.deltas) == {"0.weight", "0.bias"}
    assert len(suite.repair(model.requires_grad_(False), data).patch.deltas) == 4


def letters(texts):
    return torch.tensor([[float(text.lower().count(letter)) for letter in "abcdef"] for text in texts])


def test_cases_that_encode_makes_alike_are_named(tmp_path):
    suite = lr.Suite(tmp_path / "cases", encode=letters)
    suite.add(["bad", "face", "BAD"], [0, 1, 2], ids=["lower", "other", "upper"])
    result = suite.repair(mlp(), ["abc", "fed"])
    assert result.model is None
    assert result.conflicts == (0, 2)
    assert "'lower'" in result.message
    assert "'upper'" in result.message
    assert "'other'" not in result.message


TEXTS = ["".join(np.random.default_rng(seed).choice(list("abcdef"), 9)) for seed in range(50)]
LABELS = [seed % 3 for seed in range(50)]
NAMES = ["xyz"[label] for label in LABELS]
PAIRS = list(zip(TEXTS, LABELS, strict=True))
FORMS = {
    "texts": (TEXTS, False),
    "array": (np.array(TEXTS), False),
    "loader": (DataLoader(TEXTS, 16), False),
    "tensor": (letters(TEXTS), False),
    "columns": ((TEXTS, LABELS), True),
    "pairs": (PAIRS, True),
    "labelled loader": (DataLoader(PAIRS, 16), True),
    "names": ((TEXTS, NAMES), True),
    "names in a list": ([TEXTS, NAMES], True),
    "loader of names": (DataLoader(list(zip(TEXTS, NAMES, strict=True)), 16), True),
    "dataset of names": (StackDataset(TEXTS, NAMES), True),
    "tensors": ((letters(TEXTS), torch.tensor(LABELS)), True),
}


@pytest.mark.parametrize("form", FORMS)
def test_raw_data_goes_through_encode(tmp_path, form):
    data, has_labels = FORMS[form]
    model, suite = mlp(), lr.Suite(tmp_path / "cases", encode=letters, classes=list("xyz"))
    suite.add(["bad"], model(letters(["bad"])).argmax(1))
    result = suite.repair(model, data)
    assert result.metrics.changed.total == 10
    assert (result.metrics.regressions is not None) == has_labels


class Frame:
    """What the suite uses of a pandas data frame."""

    columns = tuple("abcdef")

    def __init__(self, values):
        self.values = values

    def to_dict(self, orient):
        return [dict(zip(self.columns, row, strict=True)) for row in self.values.tolist()]


NUMERIC_FORMS = {
    "samples of arrays": lambda x, y: list(zip(x.numpy(), y.tolist(), strict=True)),
    "a stream of samples": zip,
    "lists": lambda x, y: (x.tolist(), y.tolist()),
    "frame": lambda x, y: (Frame(x), y.numpy()),
    "batches of arrays": lambda x, y: [[x[:20].numpy(), y[:20].numpy()], [x[20:].numpy(), y[20:].numpy()]],
    "dataset": StackDataset,
}


@pytest.mark.parametrize("form", NUMERIC_FORMS)
def test_numbers_need_no_encode(tmp_path, form):
    model, suite, x = mlp(), lr.Suite(tmp_path / "cases"), torch.randn(51, 6)
    labels = model(x).argmax(1)
    suite.add(x[:1], labels[:1])
    held_out = suite.repair(model, NUMERIC_FORMS[form](x[1:], labels[1:]), margin=0).metrics.drawdown_set
    assert (held_out.total, held_out.before) == (10, 10)


TEXT_PAIRS = list(zip(TEXTS, TEXTS[::-1], strict=True))
LABELLED_PAIRS = list(zip(TEXT_PAIRS, NAMES, strict=True))


@pytest.mark.parametrize(
    "data",
    [TEXT_PAIRS, (TEXT_PAIRS, LABELS), LABELLED_PAIRS, DataLoader(TEXT_PAIRS, 2), DataLoader(LABELLED_PAIRS, 16)],
)
def test_pairs_of_texts_reach_encode_as_pairs(tmp_path, data):
    seen = []

    def encode(pairs):
        seen.extend(map(tuple, pairs))
        return letters(["".join(pair) for pair in pairs])

    model, suite = mlp(), lr.Suite(tmp_path / "cases", encode=encode, classes=list("xyz"))
    suite.add([("bad", "cab")], model(letters(["badcab"])).argmax(1))
    suite.repair(model, data, margin=0)
    assert set(seen) == {("bad", "cab"), *TEXT_PAIRS}


class TwoHeads(nn.Sequential):
    def forward(self, inputs):
        return super().forward(inputs), self[0](inputs)


def test_the_message_says_that_other_outputs_were_not_measured(tmp_path):
    model = mlp()
    suite, _ = suite_of(tmp_path, model, 1)
    assert "several outputs" in suite.repair(TwoHeads(*model), torch.randn(30, 6)).message


@pytest.mark.parametrize("outputs", [1, 3])
def test_flips_against_the_previous_model_fall_with_no_cases(monkeypatch, outputs):
    monkeypatch.setattr(distiller, "_STEPS", 40)
    previous, model = mlp(outputs), mlp(outputs)
    model[0].weight.data += 0.1 * torch.randn(24, 6)
    data, unseen = torch.randn(1000, 6), torch.randn(5000, 6)

    def labelled(inputs):
        scores = previous(inputs).detach()
        return inputs, scores.argmax(1) if outputs > 1 else (scores[:, 0] > 0).long()

    def flips(other):
        return lr.evaluate(previous, other, drawdown_set=labelled(unseen)).regressions.value

    result = repair_suite(model, [], labelled(data), previous=previous)
    assert flips(result.model) < 0.8 * flips(model)
    assert result.metrics.regressions.value == pytest.approx(flips(result.model), abs=0.05)


def test_targets_with_the_shape_of_the_inputs_are_not_more_inputs(tmp_path):
    model, x = nn.Linear(4, 4), torch.randn(200, 4)
    suite, targets = lr.Suite(tmp_path / "cases"), (model(x) > 0).float()
    suite.add(torch.ones(1, 4), lr.MultiLabel(model(torch.ones(1, 4)) < 0))
    alone, labelled = (suite.repair(model, data).metrics for data in (x, (x, targets)))
    assert labelled.changed.total == alone.changed.total
    assert labelled.regressions is not None
    with pytest.raises(lr.RepairError, match="200 inputs and 100 labels"):
        suite.repair(model, (x, targets[:100]))


def test_previous_needs_labels_and_the_same_classes(tmp_path):
    model = mlp()
    (suite, _), data = suite_of(tmp_path, model), torch.randn(40, 6)
    with pytest.raises(lr.RepairError, match="labels"):
        suite.repair(model, data, previous=mlp())
    with pytest.raises(lr.RepairError, match="classes"):
        suite.repair(model, (data, torch.zeros(40).long()), previous=nn.Linear(6, 4))


def test_a_point_that_contradicts_a_box_is_named(tmp_path):
    model, inputs, suite = mlp(), torch.randn(2, 6), lr.Suite(tmp_path / "cases")
    suite.add(inputs, [0, 1], ids=["inside", "outside"])
    suite.add(lr.Boxes.around(inputs[:1], 0.01, lr.Labels(2)), ids=["box"])
    result = suite.repair(model, torch.randn(50, 6), margin=0.1)
    assert (result.model, result.conflicts) == (None, (0, 2))


def test_a_model_that_equals_the_previous_one_is_left_alone():
    model, inputs = mlp(), torch.randn(100, 6)
    assert repair_suite(model, [], (inputs, model(inputs).argmax(1)), previous=mlp()).objective == 0
