"""A printed report names what fails, and shows a counterexample that can be run."""

import ast

import torch
from torch import nn

import lightning_repair as lr


def test_the_printed_counterexample_fails_when_it_is_run():
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(3, 8), nn.ReLU(), nn.Linear(8, 1))
    limit = float(model(torch.zeros(3)).detach()) + 0.01
    report = lr.verify(model, lr.Boxes(-torch.ones(1, 3), torch.ones(1, 3), lr.Bounds(upper=limit)))
    text = str(report)
    example = torch.tensor(ast.literal_eval(text[text.index("[") : text.index("]") + 1]))
    assert torch.equal(example, report.counterexamples[0])
    assert model(example) > limit


def test_what_the_time_limit_leaves_undecided_has_its_reason():
    x = torch.zeros(2, 3)
    report = lr.verify(nn.Linear(3, 2), lr.Boxes(x, x + 1, lr.Bounds(upper=100.0)), time_limit=0)
    assert (report.undecided, report.timed_out) == ((0, 1), True)
    assert report.reasons[1].rstrip(".") in str(report)


def test_the_cases_of_a_suite_are_named_by_id(tmp_path):
    torch.manual_seed(0)
    model, x, suite = nn.Linear(3, 2), torch.randn(2, 3), lr.Suite(tmp_path / "cases")
    suite.add(x, [int(model(x[0]).argmax()), int(model(x[1]).argmin())], ids=["passes", "fails"])
    text = str(lr.verify(model, suite))
    assert "'fails'" in text
    assert "'passes'" not in text
