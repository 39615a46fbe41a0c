"""Reference inputs, kept inputs, plain weights, the metrics and the choice of layer."""

import copy

import numpy as np
import pytest
import torch
from scipy import linalg
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import lightning_repair as lr

from .models import CASES, make, mlp, paper_network
from .oracles import dense_jacobian, flat, label_rows, margins, whole_optimum


def inverse_root(moment):
    moment = moment.detach().numpy()
    return linalg.fractional_matrix_power(moment / np.trace(moment) * len(moment) + 0.1 * np.eye(len(moment)), -0.5)


def weighted_basis(model, reference, layer):
    """`Δ = basis z` for a linear layer of a Sequential, in the order weight, bias."""
    inputs = nn.functional.pad(model[: int(layer)](reference), (0, 1), value=1.0)
    gradients = dense_jacobian(model, reference, f"{layer}.bias")[1]
    gradients = (gradients - gradients.mean(1, keepdim=True)).flatten(0, 1)
    basis = np.kron(inverse_root(gradients.T @ gradients), inverse_root(inputs.T @ inputs))
    order = np.arange(len(basis)).reshape(-1, inputs.shape[1])
    return basis[np.concatenate([order[:, :-1].ravel(), order[:, -1]])]


@pytest.mark.parametrize("limited", [False, True])
@pytest.mark.parametrize(("layer", "solver"), [("2", "highs"), ("4", "cbc")])
@pytest.mark.parametrize("norm", ["l1", "linf", "l1+linf", "l2"])
def test_the_weighted_optimum_is_that_of_the_whole_problem(norm, layer, solver, limited):
    model, inputs, labels = make("mlp", 6)
    reference = torch.randn(40, 4).double() + 1
    a, r = label_rows(model, inputs, labels, layer)
    limit = 1.1 * whole_optimum(a, r, "linf") if limited else None
    expected = whole_optimum(a, r, norm, limit, weighted_basis(model, reference, layer))
    spec = lr.Points(inputs, lr.Labels(labels))
    result = lr.repair(model, spec, layer, norm=norm, solver=solver, reference=reference, max_change=limit)
    assert result.status is lr.Status.OPTIMAL
    assert (result.objective, result.lower_bound) == pytest.approx((expected, expected), rel=1e-4)
    assert not limited or flat(model, layer, result.patch.deltas).abs().max() <= limit


@pytest.mark.parametrize(("name", "layer"), CASES)
def test_a_reference_keeps_ordinary_outputs_stiller(name, layer):
    model, inputs, _ = make(name, 81)
    ordinary, odd = 0.3 * inputs[1:] + 1, inputs[:1]
    spec = lr.Points(odd, lr.Labels(model(odd).argmin(1)))
    moved = []
    for reference in (None, ordinary[:40]):
        repaired = lr.repair(model, spec, layer, norm="l2", reference=reference).model
        shift = (repaired(ordinary[40:]) - model(ordinary[40:])).detach()
        moved.append((shift - shift.mean(1, keepdim=True)).norm())
    assert moved[1] < moved[0] * 1.001


def test_every_form_of_reference_gives_the_same_repair():
    model, inputs, labels = make("mlp", 25)
    spec, x, y = lr.Points(inputs[:5], lr.Labels(labels[:5])), inputs[5:], labels[5:]
    pairs = TensorDataset(x, y)
    forms = [x, x.numpy(), (x, y), list(x.split(10)), iter(x.split(7)), DataLoader(x, 3), DataLoader(pairs, 6), pairs]
    forms.append([lr.Points(x, lr.Labels(y))])
    found = [lr.repair(model, spec, "2", norm="l2", reference=form).objective for form in forms]
    assert found == pytest.approx([found[0]] * len(forms))


def test_kept_inputs_are_hard_constraints_that_join_lazily():
    torch.manual_seed(0)
    model = mlp(8, 20, 3).double()
    model[2].weight.data *= 5
    inputs, keep = torch.randn(3, 8).double() + 2, torch.randn(300, 8).double()
    labels, predicted = model(inputs).argmin(1), model(keep).argmax(1)
    wanted = torch.where(margins(model(keep), predicted) >= 0.05, 0.05, 0.0).double()
    assert 0 < wanted.count_nonzero() < len(keep)
    spec = lr.Points(inputs, lr.Labels(labels))
    assert (lr.repair(model, spec, "0").model(keep).argmax(1) != predicted).any()
    result = lr.repair(model, spec, "0", norm="l2", keep=DataLoader(keep, 100))
    gaps = margins(result.model(keep), predicted)
    assert (gaps > 0).all()
    assert (gaps >= wanted - 1e-7).all()
    rows = label_rows(model, inputs, labels, "0"), label_rows(model, keep, predicted, "0", wanted)
    assert result.objective == pytest.approx(
        whole_optimum(*map(np.concatenate, zip(*rows, strict=True)), "l2"), rel=1e-4
    )
    assert result.counts["rows"] < len(keep)


def test_a_kept_input_can_conflict():
    model, inputs, _ = make("mlp")
    result = lr.repair(model, lr.Points(inputs[3:4], lr.Labels(model(inputs[3]).argmin())), keep=inputs)
    assert (result.status, result.conflicts) == (lr.Status.INFEASIBLE, (0,))
    assert "kept inputs 3" in result.message


def test_kept_binary_predictions_and_values():
    _, inputs, _ = make("mlp", 6)
    model = mlp(4, 20, 1).double()
    before = model(inputs).detach()
    flipped = lr.repair(model, lr.Points(inputs[:1], lr.Labels(before[0] < 0)), keep=inputs[1:]).model(inputs)
    assert ((flipped > 0) != (before > 0)).flatten().tolist() == [True] + [False] * 5
    raised = lr.repair(model, lr.Points(inputs[:1], lr.Bounds(3.0, None)), keep=inputs[1:]).model(inputs)
    assert torch.allclose(raised[1:], before[1:])


@pytest.mark.parametrize("limit", [None, 0.5])
@pytest.mark.parametrize("norm", ["l1", "l2"])
@pytest.mark.parametrize(("name", "layer"), [("mlp", "2"), ("twice", "shared"), ("convolutional", "wide")])
def test_plain_weights_load_into_the_original_class(name, layer, norm, limit):
    model, inputs, labels = make(name, 3, seed=2, dtype=torch.float32)
    if name == "twice":  # its bounded activations must be able to outvote the head's bias
        model.head.weight.data *= 8
    spec = lr.Points(inputs, lr.Labels(labels))
    result = lr.repair(model, spec, layer, norm=norm, plain=True, max_change=limit, solver="highs")
    assert result.status is lr.Status.FEASIBLE, result.message
    fresh = make(name, seed=9, dtype=torch.float32)[0]
    fresh.load_state_dict(result.model.state_dict())
    assert margins(fresh(inputs), labels).min() > 0.0499
    changes = {key: (value - model.state_dict()[key]).abs().max() for key, value in fresh.state_dict().items()}
    assert all(key.startswith(layer) for key, change in changes.items() if change)
    assert max(changes.values()) <= (limit or torch.inf) + 1e-6


def test_plain_weights_never_claim_infeasibility_for_a_hidden_layer():
    # The linearisation at 0.5 cannot see the third unit, though real weights could switch it on.
    spec = lr.Points(torch.tensor([[0.5]]), lr.Bounds(1.0, None))
    assert lr.repair(paper_network(), spec, "0.weight", plain=True).status is lr.Status.UNKNOWN
    assert lr.repair(paper_network(), spec, "2", plain=True).status is lr.Status.OPTIMAL


def test_the_metrics_count_what_they_say():
    swap = nn.Linear(2, 2, bias=False)
    swap.weight.data = torch.tensor([[1.0, 0.0], [0.0, 3.0]])
    inputs = torch.tensor([[2.0, 1.0], [2.0, 1.0], [2.0, 1.0], [9.0, 1.0], [1.0, 1.01]])  # 0 0 0 0 1, then 1 1 1 0 1
    labels = torch.tensor([0, 0, 1, 0, 1])
    loader = DataLoader(TensorDataset(inputs, labels), 2)
    spec = lr.Points(inputs, lr.Labels(labels, margin=100))
    metrics = lr.evaluate(
        nn.Identity(), swap, repair_set=spec, generalization_set=(inputs[2:], labels[2:]), drawdown_set=loader
    )
    assert metrics.efficacy == lr.Share(3, 5)
    assert metrics.generalization == lr.Share(1, 3)
    assert (metrics.drawdown, metrics.regressions) == (lr.Share(1, 5), lr.Share(2, 5))
    assert metrics.as_dict()["repair/regressions"] == 0.4
    assert "20.00% (1 of 5)" in str(metrics)
    assert lr.evaluate(swap, swap, drawdown_set=(inputs[:0], labels[:0])).as_dict() == {}


@pytest.fixture(scope="module")
def trained():
    torch.manual_seed(0)
    model, inputs = mlp(6, 24, 24, 3), torch.randn(1000, 6)
    labels = inputs[:, :3].argmax(1)
    optimizer = torch.optim.Adam(model.parameters(), 0.02)
    for _ in range(60):
        optimizer.zero_grad()
        nn.functional.cross_entropy(model(inputs), labels).backward()
        optimizer.step()
    odd = torch.randn(6, 6) + torch.tensor([0, 0, 0, 4, 4, 4])
    return model, lr.Points(odd, lr.Labels(model(odd).argmin(1))), (inputs, labels)


def test_compare_layers_and_auto_agree_with_a_direct_count(trained):
    model, spec, (inputs, labels) = trained
    table = lr.compare_layers(model, spec, drawdown_set=(inputs, labels), norm="l2")
    assert [row.layer for row in table] == ["4", "2", "0"]
    right = (model(inputs).argmax(1) == labels).sum()
    lost = [int(right - (row.result.model(inputs).argmax(1) == labels).sum()) for row in table]
    assert [row.drawdown.count for row in table] == lost
    assert np.argmin(lost) > 0
    assert table.best is table.rows[np.argmin(lost)]
    assert lr.repair(model, spec, "auto", norm="l2", selection=(inputs, labels)).layer == table.best.layer
    assert len(str(table).splitlines()) == 4
    assert [bar.get_width() for bar in table.plot().axes[0].patches] == pytest.approx([n / 10 for n in lost])


def test_auto_holds_out_reference_inputs_to_choose_by(trained):
    model, spec, (inputs, _) = trained
    held = torch.arange(1, 1001) % 4 == 0
    results = [lr.repair(model, spec, layer, norm="l2", reference=inputs[~held]) for layer in "420"]
    changed = [int((r.model(inputs[held]).argmax(1) != model(inputs[held]).argmax(1)).sum()) for r in results]
    chosen = lr.repair(model, spec, "auto", norm="l2", reference=iter(inputs.split(70)))
    assert chosen.objective == pytest.approx(results[np.argmin(changed)].objective, rel=1e-4)


def test_auto_moves_past_a_layer_that_cannot_be_repaired():
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(8, 1), nn.Linear(1, 2))
    inputs = torch.randn(8, 8)
    spec = lr.Points(inputs, lr.Labels(model[0](inputs)[:, 0].argsort().argsort() % 2))
    assert lr.repair(copy.deepcopy(model), spec).status is lr.Status.INFEASIBLE
    assert lr.repair(model, spec, "auto").layer == "0"


@pytest.mark.parametrize("shape", [(2,), (2, 3)])
def test_keep_holds_every_output_of_a_regressor(shape):
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(4, 32), nn.ReLU(), nn.Linear(32, torch.Size(shape).numel()), nn.Unflatten(1, shape))
    inputs, kept = torch.randn(1, 4), torch.randn(8, 4)
    result = lr.repair(model, lr.Points(inputs, lr.Bounds(lower=3.0)), keep=kept, norm="l2")
    torch.testing.assert_close(result.model(kept), model(kept), atol=1e-4, rtol=0)


def test_keep_decides_at_the_threshold_of_the_specification():
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(4, 32), nn.ReLU(), nn.Linear(32, 1), nn.Sigmoid())
    inputs, kept = torch.randn(1, 4), 3 * torch.randn(20, 4)
    threshold = float(model(kept).detach().quantile(0.7))
    spec = lr.Points(inputs, lr.Labels(int(model(inputs) < threshold), 2.0, threshold=threshold))
    assert (lr.repair(model, spec, keep=kept).model(kept) > threshold).equal(model(kept) > threshold)


@pytest.mark.parametrize(
    "requirement", [lr.Bounds(lower=5.0), lr.Bounds(upper=[-3.0, torch.inf, torch.inf]), lr.Halfspaces([1, -1, 0], -3)]
)
def test_outputs_that_may_be_logits_keep_their_top_class_if_their_values_cannot_be_held(requirement):
    torch.manual_seed(0)
    model, kept = mlp(4, 16, 3), torch.randn(40, 4)
    spec, classes = lr.Points(torch.full((1, 4), 4.0), requirement), model(kept).argmax(1)
    with pytest.warns(UserWarning, match="top class"):
        result = lr.repair(model, spec, keep=iter([kept]), norm="l2")
    assert result.model(kept).argmax(1).equal(classes)
    assert result.patch.proof["kept_top_class_only"]

    labelled = lr.repair(model, spec, keep=(kept, classes), norm="l2")
    assert labelled.objective == pytest.approx(result.objective)
    assert "kept_top_class_only" not in labelled.patch.proof
    assert lr.repair(model, spec, keep=(kept, model(kept).detach()), norm="l2").status is lr.Status.INFEASIBLE


def test_auto_prefers_a_layer_that_holds_the_kept_values():
    torch.manual_seed(0)
    model, kept = mlp(4, 128, 4, 3, activation=nn.LeakyReLU), torch.randn(12, 4)
    spec = lr.Points(torch.full((1, 4), 4.0), lr.Bounds(upper=[-3.0, torch.inf, torch.inf]))
    with pytest.warns(UserWarning, match="top class"):
        lr.repair(model, spec, keep=kept, norm="l2")
    result = lr.repair(model, spec, "auto", keep=kept, norm="l2")
    torch.testing.assert_close(result.model(kept), model(kept))


def test_an_interval_shows_that_kept_outputs_are_values():
    torch.manual_seed(0)
    spec = lr.Points(torch.randn(1, 4), lr.Bounds(5.0, 9.0))
    assert lr.repair(nn.Linear(4, 3), spec, keep=torch.randn(20, 4), norm="l2").status is lr.Status.INFEASIBLE


def test_a_masked_logit_shows_that_kept_outputs_are_classes():
    torch.manual_seed(0)
    model, kept = nn.Linear(4, 3), torch.randn(20, 4)
    model.register_forward_hook(lambda *call: call[2].masked_fill(torch.arange(3) == 2, -torch.inf))
    spec = lr.Points(torch.randn(1, 4), lr.Bounds(upper=[-3.0, torch.inf, torch.inf]))
    assert lr.repair(model, spec, keep=kept, norm="l2").model(kept).argmax(1).equal(model(kept).argmax(1))


def test_half_precision_says_how_closely_values_are_kept():
    torch.manual_seed(0)
    model, kept = mlp(4, 32, 1).bfloat16(), torch.randn(3, 4).bfloat16()
    result = lr.repair(model, lr.Points(torch.randn(1, 4), lr.Bounds(lower=1.0)), keep=kept, norm="l2")
    torch.testing.assert_close(result.model(kept), model(kept), atol=2**-6, rtol=0)
    assert "two roundings" in result.message
