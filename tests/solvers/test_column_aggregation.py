"""Bundling weights changes no optimum and no verdict. The layers here are small, so the tests force it."""

from functools import partial

import pytest
import torch
from torch import nn

import lightning_repair as lr
from lightning_repair.solvers import lp

from ..core.models import mlp
from ..core.oracles import flat, label_rows, whole_optimum
from ..core.test_optimum import assert_matches

NORMS = ["linf", "l1+linf"]


@pytest.fixture(autouse=True)
def _always_aggregate(monkeypatch):
    monkeypatch.setattr(lp, "_AGGREGATE_NONZEROS", 0)
    monkeypatch.setattr(lp, "_AGGREGATE_COLUMNS_PER_ROW", 0)


def wide(kind):
    torch.manual_seed(0)
    if kind == "linear":
        return mlp(5, 30, 30, 4).double(), torch.randn(8, 5).double(), torch.randint(4, (8,))
    convolutions = nn.Conv2d(2, 10, 1), nn.ReLU(), nn.Conv2d(10, 10, 3), nn.ReLU()
    model = nn.Sequential(*convolutions, nn.Flatten(), nn.Linear(10 * 2, 4))
    return model.double(), torch.randn(8, 2, 4, 3).double(), torch.randint(4, (8,))


@pytest.mark.parametrize("norm", NORMS)
@pytest.mark.parametrize("share", [None, 1.05, 0.9])
@pytest.mark.parametrize(("kind", "solver"), [("linear", "highs"), ("linear", "cbc"), ("convolution", "highs")])
def test_the_optimum_is_that_of_a_column_for_each_weight(kind, solver, norm, share):
    model, inputs, labels = wide(kind)
    a, r = label_rows(model, inputs, labels, "2")
    limit = share and share * whole_optimum(a, r, "linf")
    result = lr.repair(model, lr.Points(inputs, lr.Labels(labels)), "2", norm=norm, solver=solver, max_change=limit)
    assert_matches(result, None if share == 0.9 else whole_optimum(a, r, norm, limit))
    if result.patch is not None:
        assert result.counts["columns"] < flat(model, "2", result.patch.deltas).count_nonzero()


@pytest.mark.parametrize("norm", NORMS)
def test_with_reference_inputs_and_a_limit(monkeypatch, norm):
    model, inputs, labels = wide("linear")
    spec = lr.Points(inputs, lr.Labels(labels))
    repair = partial(lr.repair, model, spec, "2", norm=norm, solver="highs", reference=torch.randn(50, 5))
    free = repair()
    limit = 0.7 * float(flat(model, "2", free.patch.deltas).abs().max())
    bundled = repair(max_change=limit)
    monkeypatch.undo()
    assert_matches(bundled, repair(max_change=limit).objective)
    assert bundled.objective > free.objective


@pytest.mark.parametrize("seed", range(12))
def test_random_problems_on_the_edge_of_feasibility(seed):
    torch.manual_seed(seed)
    norm, layer, count = NORMS[seed % 2], "24"[seed // 2 % 2], 15 + 4 * seed
    model, inputs, labels = mlp(4, 8, 12, 3).double(), 2 * torch.randn(count, 4).double(), torch.randint(3, (count,))
    result = lr.repair(model, lr.Points(inputs, lr.Labels(labels)), layer, norm=norm, solver="highs")
    assert_matches(result, whole_optimum(*label_rows(model, inputs, labels, layer), norm), rel=1e-4)
