"""The NumPy gate gives the full check's answer, or none."""

import subprocess
import sys

import pytest
import torch
from torch import nn

import lightning_repair as lr
from lightning_repair.suite.gate import check_arrays

ACTIVATIONS = {None: nn.Identity(), "sigmoid": nn.Sigmoid(), "softmax": nn.Softmax(1)}
REQUIREMENTS = {
    "labels": lambda n, width: torch.randint(max(width, 2), (n,)),
    "choices": lambda n, width: lr.AnyLabel(torch.randint(width, (n, 2))),
    "multilabel": lambda n, width: lr.MultiLabel(torch.randint(-1, 2, (n, width))),
    "bounds": lambda n, width: lr.Bounds(torch.randint(-9, 1, (n, width)) / 2, torch.randint(1, 9, (n, 1)) / 2),
}
VALID = [("labels", 1), ("labels", 3), ("choices", 3), ("multilabel", 3), ("bounds", 1), ("bounds", 3)]


@pytest.mark.parametrize(
    ("name", "width", "activation"),
    [(*each, a) for each in VALID for a in ACTIVATIONS if a != "softmax" or each in VALID[1:3]],
)
def test_the_gate_agrees_with_the_full_check_on_ties_and_saturation(tmp_path, name, width, activation):
    values = torch.tensor([-40, -1, -1e-6, 0, 0.5, 1, 1 + 1e-6, 2, 30, 40])
    scores = values[torch.randint(len(values), (200, width))]
    model = nn.Sequential(nn.Linear(width + 1, width, bias=False), ACTIVATIONS[activation])
    model[0].weight.data = torch.eye(width, width + 1)
    suite = lr.Suite(tmp_path)
    suite.add(torch.cat([scores, torch.arange(200.0)[:, None]], 1), REQUIREMENTS[name](200, width))
    report = check_arrays(suite, lambda x: [model(torch.from_numpy(x)).detach().numpy()], activation=activation)
    assert report.results == suite.check(model).results
    assert 0 < len(report.failing) < 200


@pytest.mark.parametrize("expected", [lr.Labels([1], margin=2), lr.Bounds(0.5, 0.5), [1]])
def test_margins_pinned_values_and_unexplained_probabilities_are_left_to_the_full_check(tmp_path, expected):
    suite = lr.Suite(tmp_path)
    suite.add(torch.tensor([[0.1]]), expected)
    assert check_arrays(suite, lambda x: [x]) is None


def test_the_gate_does_not_import_torch(tmp_path):
    lr.Suite(tmp_path).add([{"a": 1.0, "b": 2.0}], [0], ids="row")
    program = f"""
import sys, lightning_repair as lr
from lightning_repair.suite.gate import check_arrays
report = check_arrays(lr.Suite({str(tmp_path)!r}), lambda x: [x], feature_names=["B", "a"])
assert report.holds and "torch" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", program], check=True)
