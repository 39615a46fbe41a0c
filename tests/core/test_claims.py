"""Kinds of model on which a shortcut, a zero slope or rounding could give a false claim."""

import pytest
import torch
from torch import nn

import lightning_repair as lr

from .models import mlp
from .oracles import label_rows, whole_optimum


class TimeFirst(nn.Module):
    def __init__(self):
        super().__init__()
        self.first, self.cell, self.head = nn.Linear(3, 6), nn.GRU(6, 6), nn.Linear(6, 3)

    def forward(self, x):
        return self.head(self.cell(self.first(x.transpose(0, 1)))[0][-1])


class Prototypes(nn.Module):
    """`first` sees one row for each class, whatever the batch."""

    def __init__(self):
        super().__init__()
        self.first, self.classes = nn.Linear(5, 12), nn.Parameter(torch.randn(4, 5))

    def forward(self, x):
        return x.flatten(1) @ self.first(self.classes).T


class Masked(nn.Module):
    def __init__(self):
        super().__init__()
        self.first = nn.Linear(12, 4)

    def forward(self, x):
        barred = (x[:, 0, :1] == x[:, 0, :1].round()) & (torch.arange(4) == 3)
        return self.first(x.flatten(1)).masked_fill(barred, -1e9)


@pytest.mark.parametrize("kind", [TimeFirst, Prototypes, Masked])
@pytest.mark.parametrize("norm", ["l1", "linf", "l2"])
def test_the_optimum_is_that_of_the_dense_program(kind, norm):
    model, inputs, labels = kind().eval(), torch.randn(4, 4, 3), torch.tensor([0, 1, 2, 1])
    inputs[0, 0, 0] = 1.0
    result = lr.repair(model, lr.Points(inputs, lr.Labels(labels)), "first", norm=norm)
    rows, needed = label_rows(model, inputs, labels, "first")
    assert result.status is lr.Status.OPTIMAL
    assert result.objective == pytest.approx(whole_optimum(rows[needed > -1e6], needed[needed > -1e6], norm), rel=2e-3)


def test_a_saturated_sigmoid_proves_nothing():
    model = nn.Sequential(nn.Linear(2, 1), nn.Sigmoid())
    model[0].bias.data += 200
    result = lr.repair(model, lr.Points(torch.ones(1, 2), lr.Bounds(upper=0.3)))
    assert result.model(torch.ones(1, 2)) <= 0.3001 if result.model else "sigmoid" in result.message
    assert result.status is not lr.Status.INFEASIBLE


def test_a_padding_row_is_not_taken_for_one_that_cannot_move():
    model = nn.Sequential(nn.Embedding(5, 4, padding_idx=0), nn.Flatten(), nn.Linear(8, 2))
    empty = torch.zeros(1, 2, dtype=torch.long)
    result = lr.repair(model, lr.Points(empty, lr.Labels(model(empty).argmin(1))), "0")
    assert result.status is not lr.Status.INFEASIBLE
    assert result.model is not None or "padding" in result.message


def test_max_change_holds_after_rounding():
    model, inputs = mlp(4, 64, 3).bfloat16(), torch.randn(2, 4)
    spec = lr.Points(inputs, lr.Labels(model(inputs.bfloat16()).topk(2).indices[:, 1]))
    fixed = lr.repair(model, spec, max_change=0.03).model
    assert 0 < (fixed[2].weight.double() - model[2].weight.double()).abs().max() <= 0.03


def test_a_model_that_casts_names_its_conflict():
    model = nn.Sequential(nn.Linear(3, 8), nn.ReLU(), nn.Linear(8, 2))
    model.register_forward_pre_hook(lambda _, given: given[0].float())
    result = lr.repair(model, lr.Points(torch.randn(3, 3)[[0, 1, 2, 0]], lr.Labels([0, 1, 0, 1])), "0")
    assert (result.model, result.conflicts) == (None, (0, 3))


def test_a_thin_triangle_is_not_taken_for_its_edge():
    model = nn.Sequential(nn.Linear(2, 2), nn.ReLU(), nn.Linear(2, 1, bias=False))
    model[0].weight.data, model[0].bias.data = torch.tensor([[0.0, 1e7], [0.0, 1e7]]), torch.tensor([-1.0, -2.0])
    model[2].weight.data = torch.tensor([[1.0, -2.0]])
    thin = torch.tensor([[[0.0, 0.0], [1.0, 0.0], [0.0, 3e-7]]])
    assert model(torch.tensor([0.0, 2e-7])) > 0.9
    assert not lr.verify(model, lr.Polygons(thin, lr.Bounds(upper=0.5))).holds


def test_a_bound_at_zero_holds_between_key_points():
    for _ in range(5):
        model, ends = mlp(3, 16, 1), 2 * torch.randn(2, 3)
        model[2].bias.data -= 1
        fixed = lr.repair(model, lr.Segments(ends[:1], ends[1:], lr.Bounds(lower=0.0))).model
        assert fixed(ends[0].lerp(ends[1], torch.rand(20_000, 1))).min() >= 0


def test_two_labels_for_one_input_are_named_when_several_layers_change():
    spec = lr.Points(torch.randn(6, 4)[[0, 1, 2, 3, 4, 5, 0]], lr.Labels([0, 1, 2, 0, 1, 2, 1]))
    result = lr.repair(mlp(4, 16, 16, 3), spec, "all", norm="l2")
    assert (result.status, result.conflicts) == (lr.Status.INFEASIBLE, (0, 6))


def test_a_patch_names_the_requirement_that_was_given():
    spec = lr.Points(torch.randn(3, 4), lr.Bounds(lower=1.0)).take([0, 2])
    described = lr.repair(mlp(4, 16, 3), spec, norm="l2").patch.proof["specification"]
    assert described == [{"kind": "Points", "requirement": "Bounds", "count": 2}]
