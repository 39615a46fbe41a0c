"""Never a false "repaired" or "infeasible": near-contradictions, rounding, and solvers that misbehave."""

import _thread
import os
import signal
import sys
import tempfile
import threading
import time

import psutil
import pulp
import pytest
import torch
from torch import nn

import lightning_repair as lr

from .models import make, mlp, paper_network
from .oracles import margins

NORMS = ["l1", "linf", "l1+linf", "l2"]


@pytest.mark.parametrize("solver", ["cbc", "highs"])
@pytest.mark.parametrize("layer", ["2", "4"])
@pytest.mark.parametrize("norm", NORMS)
def test_contradictory_labels_are_proved_infeasible_and_named(norm, layer, solver):
    model, inputs, labels = make("mlp", 4, dtype=torch.float32)
    twin = lr.Points(inputs[2:3], lr.Labels((labels[2] + 1) % 3))
    result = lr.repair(model, [lr.Points(inputs, lr.Labels(labels)), twin], layer, norm=norm, solver=solver)
    assert result.status is lr.Status.INFEASIBLE
    assert result.conflicts == (2, 4)
    assert set() < set(result.culprits) <= {2, 4}


@pytest.mark.parametrize("norm", NORMS)
def test_a_contradiction_that_rounding_blurs_is_not_repaired(norm):
    model, inputs, _ = make("residual", 1, dtype=torch.float32)
    cycle = lr.Halfspaces([[0.3, -0.3, 0], [0, 0.7, -0.7], [-1.1, 0, 1.1]], -0.01)
    assert lr.repair(model, lr.Points(inputs, cycle), "stem", norm=norm).status is lr.Status.INFEASIBLE


@pytest.mark.parametrize("norm", NORMS)
@pytest.mark.parametrize("distance", [1e-2, 1e-4, 1e-6, 1e-9])
def test_close_inputs_with_other_labels_are_not_a_contradiction(norm, distance):
    torch.manual_seed(0)
    inputs, labels = torch.tensor([[1.0, 2.0], [1.0, 2.0]]).double(), torch.tensor([0, 1])
    inputs[1, 0] += distance
    result = lr.repair(nn.Linear(2, 2).double(), lr.Points(inputs, lr.Labels(labels)), norm=norm)
    assert result.status is not lr.Status.INFEASIBLE
    if distance >= 1e-4 or result.model is not None:
        assert margins(result.model(inputs), labels).min() > 0.049


@pytest.mark.parametrize("solver", ["cbc", "highs"])
@pytest.mark.parametrize("size", [1e-3, 1e-7, 1e-13])
def test_a_weak_column_is_priced_before_infeasibility_is_claimed(solver, size):
    torch.manual_seed(0)
    inputs, labels = torch.rand(1, 300).double().repeat(2, 1), torch.tensor([0, 1])
    inputs[:, 123] = torch.tensor([size, -size])
    result = lr.repair(nn.Linear(300, 2).double(), lr.Points(inputs, lr.Labels(labels)), solver=solver)
    assert result.status is not lr.Status.INFEASIBLE
    if size >= 1e-7:
        assert margins(result.model(inputs), labels).min() > 0.049


def test_an_input_that_the_layer_cannot_move_is_infeasible():
    dead = lr.Points(torch.tensor([[0.5], [0.0]]), lr.Bounds(1.0, None))
    result = lr.repair(paper_network(), dead, "0.weight")
    assert (result.status, result.conflicts) == (lr.Status.INFEASIBLE, (1,))


@pytest.mark.parametrize("norm", NORMS)
def test_no_change_allowed(norm):
    model, inputs, labels = make("mlp")
    assert (
        lr.repair(model, lr.Points(inputs, lr.Labels(labels)), norm=norm, max_change=0).status is lr.Status.INFEASIBLE
    )


class Frozen(nn.Module):
    def __init__(self, run):
        super().__init__()
        self.body, self.norm, self.head, self.run = nn.Linear(4, 9), nn.LayerNorm(9), nn.Linear(9, 3), run

    def forward(self, x):
        return self.run(self, x)


@pytest.mark.parametrize("layer", ["body", "norm", "head"])
def test_no_grad_inside_forward_hides_nothing(layer):
    _, inputs, labels = make("mlp", 2, dtype=torch.float32)
    model = Frozen(lambda m, x: m.head(m.norm(m.body(x)).tanh()))
    expected = lr.repair(model, lr.Points(inputs, lr.Labels(labels)), layer).objective
    model.run = torch.no_grad()(model.run)
    assert lr.repair(model, lr.Points(inputs, lr.Labels(labels)), layer).objective == pytest.approx(expected)


@pytest.mark.parametrize(
    "run",
    [
        lambda m, x: m.head(m.body(x).detach()),
        lambda m, x: m.head(x @ m.body.weight.data.T + m.body.bias),
        torch.inference_mode()(lambda m, x: m.head(m.body(x))),
    ],
)
def test_a_blocked_gradient_is_an_error_not_a_proof(run):
    _, inputs, labels = make("mlp", dtype=torch.float32)
    with pytest.raises(lr.RepairError, match=r"No gradient gets back to .*body\.weight"):
        lr.repair(Frozen(run), lr.Points(inputs, lr.Labels(labels)), "body")


def test_an_infeasible_choice_of_class_proves_nothing():
    model, inputs, _ = make("mlp", 1)
    first, second, _ = model(inputs)[0].argsort(descending=True).tolist()
    row = torch.zeros(1, 3)
    row[0, first], row[0, 3 - first - second] = 1, -1  # the preferred class must lose; the other could still win
    result = lr.repair(
        model, [lr.Points(inputs, lr.AnyLabel([first, second])), lr.Points(inputs, lr.Halfspaces(row, -1))]
    )
    assert result.status is lr.Status.UNKNOWN
    assert "strengthened" in result.message


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16, torch.float32, torch.float64])
@pytest.mark.parametrize("layer", ["2", "4"])
def test_labels_win_strictly_with_no_margin_in_every_precision(dtype, layer):
    model, inputs, labels = make("mlp", dtype=dtype)
    result = lr.repair(model, lr.Points(inputs, lr.Labels(labels, margin=0)), layer)
    assert result.precision == str(dtype).removeprefix("torch.")
    outputs = result.model(inputs)
    assert outputs.dtype == dtype
    assert margins(outputs, labels).min() > 0


@pytest.mark.parametrize("seed", range(5))
def test_a_bound_at_zero_is_met_exactly(seed):
    model, inputs, _ = make("mlp", 8, seed, torch.float32)
    result = lr.repair(model, lr.Points(inputs, lr.Bounds(upper=0.0)))
    assert result.model(inputs).max() <= 0


def test_a_change_too_small_for_the_weights_to_hold_is_not_called_a_repair():
    model = nn.Linear(2, 1, bias=False)
    model.weight.data = torch.tensor([[1e8, -1e8]])
    result = lr.repair(model, lr.Points(torch.ones(1, 2), lr.Bounds(0.5, 0.6)))
    assert (result.status, result.model) == (lr.Status.UNKNOWN, None)


def test_a_model_that_holds_is_left_alone():
    model, inputs, _ = make("mlp")
    result = lr.repair(model, lr.Points(inputs, lr.Labels(model(inputs).argmax(1), margin=0)), "0")
    assert (result.status, result.objective, result.patch.is_plain) == (lr.Status.OPTIMAL, 0, True)
    assert torch.equal(result.model(inputs), model(inputs))


def test_verify_reports_failures_that_fail():
    model, inputs, labels = make("mlp", 20)
    gaps = margins(model(inputs), labels)
    report = lr.verify(
        model, [lr.Points(inputs[:7], lr.Labels(labels[:7])), lr.Points(inputs[7:], lr.Labels(labels[7:]))]
    )
    assert not report.holds
    assert report.worst == pytest.approx(0.05 - gaps.min())
    assert list(report.failing) == (gaps < 0.05).nonzero()[:, 0].tolist()
    assert torch.equal(report.counterexamples, inputs[gaps < 0.05])


@pytest.mark.parametrize(
    ("outputs", "requirement", "holds"),
    [
        ([1.0, 1.0, 0.0], lr.Labels(0, margin=0), False),
        ([1.0, 1.0, 0.0], lr.AnyLabel([0, 1]), True),
        ([0.0, 2.0, 1.0], lr.AnyLabel([0, 1]), True),
        ([0.0, 1.04, 1.0], lr.AnyLabel([0, 1]), False),
        ([1.0, 0.99, -1e9], lr.Labels(0), False),
        ([1e-8, 0.0, 0.0], lr.Bounds(upper=0.9e-8), False),
        ([1000.001, 0.0, 0.0], lr.Bounds(upper=1000), True),
        ([1.0, -1.0, 0.0], lr.MultiLabel([1, 0, -1]), True),
        ([1.0, -1.0, 0.0], lr.MultiLabel([1, 0, 0], margin=0), False),
    ],
)
def test_what_holds(outputs, requirement, holds):
    assert lr.verify(nn.Identity(), lr.Points(torch.tensor([outputs]), requirement)).holds == holds


@pytest.mark.parametrize("requirement", [lr.Labels(0), lr.Bounds(upper=1), lr.Halfspaces([1.0, 0], 1)])
def test_nan_outputs_never_hold(requirement):
    model = mlp(2, 2)
    model[0].bias.data.fill_(torch.nan)
    assert not lr.verify(model, lr.Points(torch.ones(1, 2), requirement)).holds
    with pytest.raises(lr.RepairError, match="NaN or infinity for input 0"):
        lr.repair(model, lr.Points(torch.ones(1, 2), requirement))


def test_a_saturated_sigmoid_that_ties_is_no_win():
    assert not lr.verify(nn.Sigmoid(), lr.Points(torch.tensor([[30.0, 40.0]]), lr.Labels(1))).holds


class Misbehaving(pulp.HiGHS):
    def __init__(self, fault):
        super().__init__(msg=False)
        self.fault = fault

    def actualSolve(self, lp, **options):
        super().actualSolve(lp, **options)
        self.fault(lp)
        return lp.status


FAULTS = {
    "crashes": lambda lp: 1 / 0,
    "stops early": lambda lp: lp.assignStatus(pulp.LpStatusOptimal, pulp.LpSolutionIntegerFeasible),
    "claims infeasibility": lambda lp: lp.assignStatus(pulp.LpStatusInfeasible),
    "returns zeros": lambda lp: [setattr(v, "varValue", 0.0) for v in lp.variables()],
    "returns nan": lambda lp: [setattr(v, "varValue", float("nan")) for v in lp.variables()],
    "overshoots": lambda lp: [setattr(v, "varValue", 3 * v.varValue) for v in lp.variables()],
    "inflates slack and duals": lambda lp: (
        [setattr(v, "varValue", v.varValue + 9 * (v.name == "x0")) for v in lp.variables()],
        [setattr(c, "pi", 1.0) for c in lp.constraints()],
    ),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_faulty_solver_proves_nothing(fault):
    model, inputs, labels = make("mlp")
    result = lr.repair(model, lr.Points(inputs, lr.Labels(labels)), solver=Misbehaving(FAULTS[fault]))
    assert result.status in (lr.Status.UNKNOWN, lr.Status.FEASIBLE)
    assert result.model is None or margins(result.model(inputs), labels).min() > 0.049


@pytest.fixture
def hanging_cbc(tmp_path, monkeypatch):
    """A solver program that never ends. Afterwards, no process or file of it may be left."""
    if sys.platform == "win32":
        pytest.skip("needs a shell script")
    script, scratch, pid_file = tmp_path / "cbc", tmp_path / "scratch", tmp_path / "pid"
    script.write_text(f"#!/bin/sh\nsleep 600 &\necho $! > {pid_file}\nwait\n")
    script.chmod(0o755)
    scratch.mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(scratch))
    before = set(psutil.Process().children())
    yield pulp.COIN_CMD(path=str(script), msg=False), pid_file
    assert set(psutil.Process().children()) <= before
    sleeper = int(pid_file.read_text())
    assert not psutil.pid_exists(sleeper) or psutil.Process(sleeper).status() == psutil.STATUS_ZOMBIE
    assert not [name for name in os.listdir(scratch) if "repair" in name]


def test_the_time_limit_ends_a_solver_process_that_hangs(hanging_cbc):
    model, inputs, labels = make("mlp")
    result = lr.repair(model, lr.Points(inputs, lr.Labels(labels)), solver=hanging_cbc[0], time_limit=2)
    assert (result.status, result.timed_out) == (lr.Status.UNKNOWN, True)


def test_ctrl_c_leaves_nothing_behind(hanging_cbc, request):
    before = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job starts with it ignored
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))
    solver, pid_file = hanging_cbc
    model, inputs, labels = make("mlp")

    def press():
        while not pid_file.exists():
            time.sleep(0.02)
        _thread.interrupt_main()

    threading.Thread(target=press, daemon=True).start()
    with pytest.raises(KeyboardInterrupt):
        lr.repair(model, lr.Points(inputs, lr.Labels(labels)), solver=solver, time_limit=60)


def test_the_time_limit_abandons_a_solver_that_hangs_in_process():
    model, inputs, labels = make("mlp")
    release = threading.Event()
    solver = Misbehaving(lambda lp: release.wait(600))
    result = lr.repair(model, lr.Points(inputs, lr.Labels(labels)), solver=solver, time_limit=0.3)
    release.set()
    assert (result.status, result.timed_out) == (lr.Status.UNKNOWN, True)


@pytest.mark.parametrize("options", [{}, {"plain": True, "layer": "0"}, {"layer": "auto"}, {"norm": "l2"}])
def test_no_time_at_all(options):
    model, inputs, labels = make("mlp")
    result = lr.repair(model, lr.Points(inputs, lr.Labels(labels)), time_limit=0, reference=inputs, **options)
    assert (result.status, result.timed_out, result.model) == (lr.Status.UNKNOWN, True, None)


def test_cbc_works_when_the_temporary_folder_has_a_space(tmp_path, monkeypatch):
    (tmp_path / "a b").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "a b"))
    model, inputs, labels = make("mlp")
    result = lr.repair(model, lr.Points(inputs, lr.Labels(labels)), solver="cbc")
    assert (result.status, result.solver) == (lr.Status.OPTIMAL, "cbc")


class Coarse(nn.Module):
    """Float32 outside and bfloat16 inside, so it rounds by far more than the tolerance."""

    def __init__(self):
        super().__init__()
        self.body = mlp(4, 32, 3)

    def forward(self, x):
        with torch.autocast("cpu", torch.bfloat16):
            return self.body(x).float()


@pytest.mark.parametrize("seed", range(3))
def test_a_model_that_rounds_coarsely_is_repaired_with_room_to_spare(seed):
    torch.manual_seed(seed)
    inputs, labels = torch.randn(8, 4), torch.randint(3, (8,))
    result = lr.repair(Coarse(), lr.Points(inputs, lr.Labels(labels)))
    assert result.model is not None, result.message
    assert margins(result.model(inputs), labels).min() >= 0.05 - 1e-5


def test_a_contradiction_is_proved_although_its_rows_differ_by_rounding():
    """In float32, equal inputs in different rows of a batch get Jacobians that differ by rounding."""
    for seed in range(12):
        model, inputs, labels = make("mlp", 4, seed, dtype=torch.float32)
        spec = [lr.Points(inputs, lr.Labels(labels)), lr.Points(inputs[2:3], lr.Labels((labels[2] + 1) % 3))]
        assert lr.repair(model, spec, "2", solver="highs").status is lr.Status.INFEASIBLE


class Clipped(nn.Linear):
    def __init__(self, clip):
        super().__init__(3, 1)
        self.clip = clip
        self.bias.data.fill_(-9.0)

    def forward(self, inputs):
        return self.clip(super().forward(inputs))


@pytest.mark.parametrize("clip", [torch.relu, lambda z: z.where(z > 0, 0.0), lambda z: (z + z.abs()) / 2])
def test_a_last_layer_is_infeasible_only_if_the_output_is_affine_in_it_or_the_inputs_contradict(clip):
    inputs = torch.ones(2, 3)
    assert lr.repair(Clipped(clip), lr.Points(inputs, lr.Bounds(lower=1.0))).status is lr.Status.UNKNOWN
    both = lr.Bounds([[1.0], [3.0]], [[2.0], [4.0]])
    assert lr.repair(Clipped(clip), lr.Points(inputs, both)).status is lr.Status.INFEASIBLE
