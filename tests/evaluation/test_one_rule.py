"""Whether an output is right is decided by one rule, wherever the question is asked."""

import math
from types import SimpleNamespace
from xml.etree import ElementTree

import numpy as np
import pytest
import torch
from torch import nn

import lightning_repair as lr
from lightning_repair.cli.main import main

from ..plugin.kit import Lit, loader, validate

ACTIVATIONS = {None: nn.Identity(), "sigmoid": nn.Sigmoid(), "softmax": nn.Softmax(1), "log_softmax": nn.LogSoftmax(1)}
# Each is a kind of label, the number of outputs, the output activation and the threshold.
TASKS = [("multiclass", 4, activation, 0.5) for activation in ACTIVATIONS]
TASKS += [("multiclass", 2, activation, 0.3) for activation in (None, "softmax", "log_softmax")]
TASKS += [
    (kind, width, activation, threshold)
    for kind, width in (("binary", 1), ("multilabel", 3))
    for activation in (None, "sigmoid")
    for threshold in (0.5, 0.8)
]


def drawn(kind, width, activation, threshold):
    """A model whose logits are its inputs. They lie on a coarse grid, so that many tie or are on the threshold."""
    torch.manual_seed(width)
    layer = nn.Linear(width, width)
    layer.load_state_dict({"weight": torch.eye(width), "bias": torch.zeros(width)})
    logits = torch.randint(-3, 5, (120, width)) / 2
    labels = torch.randint(2, logits.shape) if kind == "multilabel" else torch.randint(max(2, width), (120,))
    requirement = (lr.MultiLabel if kind == "multilabel" else lr.Labels)(labels, margin=0.0, threshold=threshold)
    return nn.Sequential(layer, ACTIVATIONS[activation]), logits, labels, requirement


def by_definition(kind, logits, labels, threshold):
    def is_right(row, label):
        if kind == "multiclass" and threshold == 0.5:
            return all(row[label] > score for other, score in enumerate(row) if other != label)
        odds = [row[1] - row[0]] if kind == "multiclass" else row
        pairs = zip([1 / (1 + math.exp(-z)) for z in odds], label if kind == "multilabel" else [label], strict=True)
        return all(p > threshold if yes else p < threshold for p, yes in pairs)

    return [is_right(row, label) for row, label in zip(logits.tolist(), labels.tolist(), strict=True)]


@pytest.mark.parametrize(("kind", "width", "activation", "threshold"), TASKS)
def test_every_check_agrees_with_the_definition(kind, width, activation, threshold):
    model, logits, labels, requirement = drawn(kind, width, activation, threshold)
    right = by_definition(kind, logits, labels, threshold)
    wrong = tuple(i for i, is_right in enumerate(right) if not is_right)
    assert 0 < len(wrong) < len(right)

    points = lr.Points(logits, requirement)
    assert lr.verify(model, points).failing == wrong
    assert lr.evaluate(model, model, repair_set=points).efficacy.count == sum(right)
    if threshold == 0.5:
        assert lr.evaluate(model, model, repair_set=(logits, labels)).efficacy.count == sum(right)
    for region in (lr.Segments, lr.Boxes):
        report = lr.verify(model, region(logits, logits, requirement).take(slice(12)))
        assert set(report.failing) <= {i for i in wrong if i < 12} <= {*report.failing, *report.undecided}


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("kind", "width", "activation", "threshold"),
    [pytest.param(*task, marks=[pytest.mark.slow] * (number % 3 != 1)) for number, task in enumerate(TASKS)],
)
def test_the_suite_the_callback_and_the_command_agree_with_it_too(kind, width, activation, threshold, tmp_path):
    model, logits, labels, requirement = drawn(kind, width, activation, threshold)
    wrong = [i for i, is_right in enumerate(by_definition(kind, logits, labels, threshold)) if not is_right]
    # An input that the model ignores makes every case distinct.
    inputs = torch.cat([logits, torch.arange(len(logits))[:, None]], 1)
    model.insert(0, nn.Linear(width + 1, width, bias=False))
    model[0].weight.data = torch.eye(width, width + 1)
    ids = [str(i) for i in range(len(inputs))]

    stated, bare = lr.Suite(tmp_path / "stated"), lr.Suite(tmp_path / "bare")
    stated.add(inputs, requirement, ids=ids)
    bare.add(inputs, lr.MultiLabel(labels) if kind == "multilabel" else labels, ids=ids)
    assert list(map(int, stated.check(model).failing)) == wrong
    assert list(map(int, stated.check(model, deploy=lambda module: module).failing)) == wrong

    if threshold == 0.5:
        callback = lr.RepairCallback(task=kind, holdout=0, min_failures=1000)
        validate(callback, Lit(model), loader(inputs, labels))
        assert callback.metrics["repair/failures"] == len(wrong)

    path, junit = tmp_path / "net.onnx", tmp_path / "cases.xml"
    torch.onnx.export(model, (inputs,), path, input_names=["x"], dynamic_axes={"x": {0: "n"}}, dynamo=False)
    np.savez(tmp_path / "cases.npz", inputs=inputs.numpy(), labels=labels.numpy())
    for cases in (f"suite={bare.path}", f"failures={tmp_path / 'cases.npz'}"):
        thresholds = [f"model.threshold={threshold}"] * (threshold != 0.5)
        assert main(["mode=verify", f"model={path}", cases, f"junit={junit}", *thresholds]) == 6
        found = ElementTree.parse(junit).iter("testcase")
        assert [i for i, case in enumerate(found) if case.find("failure") is not None] == wrong


@pytest.mark.parametrize(("kind", "width", "activation", "threshold"), [task for task in TASKS if task[3] != 0.5])
def test_a_repair_clears_the_deployed_threshold(kind, width, activation, threshold):
    model, logits, labels, requirement = drawn(kind, width, activation, threshold)
    wrong = by_definition(kind, logits, labels, threshold).index(False)
    spec = lr.Points(logits[[wrong]], type(requirement)(labels[[wrong]], threshold=threshold))
    repaired = lr.repair(model, spec, norm="l2").model
    assert by_definition(kind, repaired[0](logits[[wrong]]), labels[[wrong]], threshold) == [True]


class Ending(nn.Linear):
    def __init__(self, width, end):
        super().__init__(3, width)
        self.end = end

    def forward(self, x):
        return self.end(super().forward(x))


@pytest.mark.parametrize(
    ("width", "end"),
    [
        (1, lambda z: 0.01 + 0.98 * z.sigmoid()),
        (1, lambda z: (z.tanh() + 1) / 2),
        (1, nn.functional.logsigmoid),
        (2, lambda z: z.softmax(1)[:, 1:]),
    ],
)
def test_a_probability_with_no_sigmoid_at_the_end_is_not_taken_for_a_logit(width, end):
    torch.manual_seed(0)
    model, x = Ending(width, end), torch.randn(4, 3)
    with pytest.raises(lr.RepairError, match="probability"):
        lr.verify(model, lr.Points(x, lr.Labels(1)))
    assert lr.verify(model, lr.Points(x, lr.Bounds(upper=1.0))).holds


def test_logits_that_happen_to_lie_between_zero_and_one_are_logits():
    torch.manual_seed(0)
    model = nn.Linear(3, 1)
    model.weight.data *= 0.01
    model.bias.data.fill_(0.3)
    assert lr.verify(model, lr.Points(torch.randn(4, 3), lr.Labels(1))).holds


def test_one_hot_labels_are_refused_only_if_their_reading_matters_and_nothing_shows_it():
    model, one_hot = nn.Identity(), torch.eye(3)
    x = one_hot + 1  # Each row has the right top class, and says yes to every output.

    def right(model, inputs=x, **others):
        return lr.evaluate(model, model, repair_set=(inputs, one_hot), **others).efficacy.count

    with pytest.raises(lr.RepairError, match="one-hot"):
        right(model)
    assert right(model, 2 * one_hot - 1) == 3
    assert right(model, drawdown_set=(x, torch.arange(3))) == right(nn.Softmax(1)) == 3
    assert right(model, drawdown_set=(x, 1 - one_hot)) == 0
    with pytest.warns(UserWarning, match="multilabel"):
        assert right(nn.Sigmoid()) == 0
    assert lr.evaluate(model, model, repair_set=[(x, one_hot), (x, 1 - one_hot)]).efficacy == lr.Share(0, 6)


def test_a_suite_takes_its_class_names_from_the_model_everywhere(tmp_path):
    model, x, suite = nn.Linear(4, 3), torch.randn(3, 4), lr.Suite(tmp_path / "cases")
    model.config = SimpleNamespace(id2label=dict(enumerate("abc")))
    suite.add(x, ["abc"[index] for index in model(x).argmin(1)])
    repaired = lr.compare_layers(model, suite, norm="l2").best.result.model
    assert lr.evaluate(model, repaired, generalization_set=suite).generalization == lr.Share(3, 3)


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_half_precision_gets_no_wider_tolerance(dtype):
    model = nn.Linear(2, 2, bias=False).to(dtype)
    model.weight.data = torch.eye(2, dtype=dtype)
    x = torch.tensor([[100.5, 100.0]])
    for requirement in (lr.Bounds(upper=100.4), lr.Halfspaces([1.0, 0.0], 100.4), lr.Labels(0, margin=0.6)):
        for spec in (lr.Points(x, requirement), lr.Segments(x, x, requirement)):
            assert not lr.verify(model, spec).holds
            repaired = lr.repair(model, spec, norm="l2").model
            first, second = repaired(x.to(dtype))[0].tolist()
            assert first - second >= 0.6 if isinstance(requirement, lr.Labels) else first <= 100.4


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
@pytest.mark.parametrize("value", [100.0, 100.01, -0.3, 127.6, 127.99, 128.0])
def test_a_pinned_output_must_be_the_nearest_number_of_its_format(dtype, value):
    model = nn.Linear(1, 1, bias=False).to(dtype)
    model.weight.data.fill_(1.0)
    nearest = torch.tensor([[value]], dtype=dtype)
    inputs = torch.cat([nearest, nearest.nextafter(nearest + 9), nearest.nextafter(nearest - 9)])
    assert lr.verify(model, lr.Points(inputs, lr.Bounds(value, value))).failing == (1, 2)
