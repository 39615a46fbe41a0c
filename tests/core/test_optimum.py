"""The lazy search finds the optimum of the whole problem, with every norm and back end."""

import numpy as np
import pulp
import pytest
import torch

import lightning_repair as lr

from .models import CASES, make, mlp, paper_network
from .oracles import dense_jacobian, flat, label_rows, margins, whole_optimum

NORMS = ["l1", "linf", "l1+linf", "l2"]


class NoDuals(pulp.HiGHS):
    def actualSolve(self, lp, **options):
        status = super().actualSolve(lp, **options)
        for constraint in lp.constraints():
            constraint.pi = None
        return status


SOLVERS = {
    "cbc": "cbc",
    "highs": "highs",
    "auto": "auto",
    "object": pulp.HiGHS(msg=False),
    "no duals": NoDuals(msg=False),
}


@pytest.fixture(params=SOLVERS)
def solver(request):
    return SOLVERS[request.param]


def assert_matches(result, expected, rel=1e-5):
    if expected is None:
        assert result.status is lr.Status.INFEASIBLE, result.message
        assert result.model is result.patch is None
        return
    assert result.status is lr.Status.OPTIMAL, result.message
    assert result.objective == pytest.approx(expected, rel=rel)
    assert expected * (1 - 10 * rel) <= result.lower_bound <= expected * (1 + rel)


def test_the_papers_point_example(solver):
    spec = lr.Points(torch.tensor([[0.5], [1.5]]), lr.Bounds([[-1.0], [-0.2]], [[-0.8], [0.0]]))
    result = lr.repair(paper_network(), spec, "0.weight", solver=solver)
    assert result.status is lr.Status.OPTIMAL
    assert result.patch.deltas["0.weight"].flatten().tolist() == pytest.approx([0, 0.6, 1.13333], abs=1e-4)
    assert result.model(spec.inputs).flatten().tolist() == pytest.approx([-0.8, -0.2], abs=1e-5)


@pytest.mark.parametrize(("name", "layer"), CASES)
def test_every_architecture_and_layer(name, layer):
    model, inputs, labels = make(name)
    a, r = label_rows(model, inputs, labels, layer)
    for norm in ("l1", "l2"):
        result = lr.repair(model, lr.Points(inputs, lr.Labels(labels)), layer, norm=norm, solver="highs")
        assert_matches(result, whole_optimum(a, r, norm))
        if result.model is not None:
            assert (a @ flat(model, layer, result.patch.deltas).numpy() >= r - 1e-7).all()
            assert margins(result.model(inputs), labels).min() >= 0.05 - 1e-7


@pytest.mark.parametrize("norm", NORMS)
@pytest.mark.parametrize("share", [None, 1.3, 0.9])
def test_every_norm_and_back_end_with_and_without_a_limit(solver, norm, share):
    model, inputs, labels = make("mlp", 10, seed=1)
    a, r = label_rows(model, inputs, labels, "2")
    limit = share and share * whole_optimum(a, r, "linf")
    result = lr.repair(model, lr.Points(inputs, lr.Labels(labels)), "2", norm=norm, solver=solver, max_change=limit)
    assert_matches(result, whole_optimum(a, r, norm, limit))
    if share == 1.3:
        assert flat(model, "2", result.patch.deltas).abs().max() <= limit


@pytest.mark.parametrize("seed", range(24))
def test_random_problems_on_the_edge_of_feasibility(seed):
    torch.manual_seed(seed)
    dtype, norm, layer = [torch.float32, torch.float64][seed % 2], NORMS[seed // 2 % 4], "024"[seed % 3]
    model, count = mlp(3, 5, 4, 3, activation=torch.nn.Tanh).to(dtype), 7 + seed % 9
    inputs, labels = 2 * torch.randn(count, 3, dtype=dtype), torch.randint(3, (count,))
    result = lr.repair(
        model, lr.Points(inputs, lr.Labels(labels)), layer, norm=norm, solver=["cbc", "highs"][seed % 5 > 0]
    )
    a, r = label_rows(model.double(), inputs.double(), labels, layer)
    expected = whole_optimum(a, r, norm)
    if expected is None:
        assert_matches(result, None)
        among = np.isin(np.arange(len(r)) // 2, result.conflicts)
        assert whole_optimum(a[among], r[among], "l1") is None
    else:
        assert result.objective == pytest.approx(expected, rel=2e-3)
        assert result.lower_bound <= expected * (1 + 1e-4)


@pytest.mark.parametrize("norm", NORMS)
def test_bounds_and_halfspaces_together(norm):
    model, inputs, _ = make("residual", 6)
    outputs, jacobian = dense_jacobian(model, inputs, "inner")
    lower = outputs[:3] + torch.randn(3, 3)
    normals, limits = torch.randn(3, 2, 3).double(), torch.randn(3, 2).double()
    spec = [lr.Points(inputs[:3], lr.Bounds(lower, lower + 0.1)), lr.Points(inputs[3:], lr.Halfspaces(normals, limits))]
    a = torch.cat([jacobian[:3].flatten(0, 1), -jacobian[:3].flatten(0, 1), -(normals @ jacobian[3:]).flatten(0, 1)])
    gap = (lower - outputs[:3]).flatten()
    r = torch.cat([gap, -gap - 0.1, ((normals @ outputs[3:, :, None])[..., 0] - limits).flatten()])
    assert_matches(lr.repair(model, spec, "inner", norm=norm), whole_optimum(a.numpy(), r.numpy(), norm))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("norm", NORMS)
def test_equalities_have_no_slack(norm, dtype):
    model, inputs, _ = make("mlp", 4, dtype=dtype)
    targets = torch.randn(4, 3, dtype=dtype) * torch.tensor([1.0, 0.0, 1.0])
    spec = lr.Points(inputs, lr.Bounds(targets, targets))
    result = lr.repair(model, spec, "2", norm=norm, solver="cbc")
    assert result.status is lr.Status.OPTIMAL, result.message
    assert torch.allclose(result.model(inputs), targets, atol=3e-5 if dtype == torch.float32 else 3e-8, rtol=0)
    assert lr.verify(result.model, spec).holds


@pytest.mark.parametrize("scale", [1e-7, 1e6])
@pytest.mark.parametrize("norm", NORMS)
def test_the_scale_of_the_outputs_does_not_matter(norm, scale):
    model, inputs, labels = make("mlp", dtype=torch.float32)
    expected = whole_optimum(*label_rows(model, inputs, labels, "2"), norm)
    with torch.no_grad():
        for parameter in model[4].parameters():
            parameter *= scale
    spec = lr.Points(inputs, lr.Labels(labels, margin=0.05 * scale))
    assert_matches(lr.repair(model, spec, "2", norm=norm), expected, rel=2e-4)


def test_any_label_takes_the_preferred_class_and_says_so():
    model, inputs, _ = make("mlp", 6)
    outputs, jacobian = dense_jacobian(model, inputs, "2")
    banned = int(outputs.mean(0).argmax())
    chosen = outputs.index_fill(1, torch.tensor(banned), -torch.inf).argmax(1)
    each = torch.arange(6)
    a, r = jacobian[each, chosen] - jacobian[:, banned], 0.05 + outputs[:, banned] - outputs[each, chosen]
    result = lr.repair(model, lr.Points(inputs, lr.AnyLabel({0, 1, 2} - {banned})), "2")
    assert_matches(result, whole_optimum(a.numpy(), r.numpy(), "l1"))
    assert "strengthened" in result.message
