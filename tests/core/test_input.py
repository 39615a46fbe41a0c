"""Bad input is refused with the cause, and the user's model is left as it was."""

import copy
import itertools

import numpy as np
import pytest
import torch
from torch import nn
from torch.utils.checkpoint import checkpoint
from torch.utils.data import DataLoader

import lightning_repair as lr

from .models import make, mlp
from .oracles import margins

X, Y = torch.ones(2, 4), torch.tensor([0, 1])


class Spare(nn.Module):
    def __init__(self):
        super().__init__()
        self.head, self.body, self.aux, self.unused = nn.Linear(5, 3), nn.Linear(4, 5), nn.Linear(5, 2), nn.Linear(1, 1)
        self.act = nn.ReLU()

    def forward(self, x):
        h = self.act(self.body(x))
        out = self.head(h)
        self.side = self.aux(h)
        return out


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: lr.Points(X, lr.Labels([0, 1, 2])), "3 labels for 2 inputs"),
        (lambda: lr.Points((X, X[:1]), lr.Labels(0)), r"mismatched lengths \[2, 1\]"),
        (lambda: lr.Points(X[:0], lr.Labels(0)), "empty"),
        (lambda: lr.Points(torch.tensor([[0.0], [torch.nan]]), lr.Labels(0)), "NaN or infinity, first in sample 1"),
        (lambda: lr.Points(X * torch.inf, lr.Labels(0)), "NaN or infinity"),
        (lambda: lr.Points(X, Y), "Wrap it in Labels"),
        (lambda: lr.Points("photos/", lr.Labels(0)), "hold a str"),
        (lambda: lr.Labels([0.5]), "whole class indices"),
        (lambda: lr.Labels(["cat"]), "not an array of numbers"),
        (lambda: lr.Labels(torch.eye(3)), "MultiLabel"),
        (lambda: lr.Labels(0, margin=-1), "negative"),
        (lambda: lr.AnyLabel([[0], []]), "at least one class"),
        (lambda: lr.AnyLabel([]), "at least one class"),
        (lambda: lr.MultiLabel([2, 0]), "out of range"),
        (lambda: lr.Bounds(None, None), "neither side"),
        (lambda: lr.Bounds(torch.nan, 1), "NaN"),
        (lambda: lr.Bounds(torch.inf, None), "infinity"),
    ],
)
def test_bad_specifications(build, message):
    with pytest.raises(lr.RepairError, match=message):
        build()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"layer": "fc3"}, "No layer 'fc3' in Spare. Layers with weights: head, body, aux, unused."),
        ({"layer": "act"}, "'act' has no weights"),
        ({"layer": "unused"}, "does not depend on layer 'unused'.*body, head"),
        ({"layer": "aux"}, "does not depend on layer 'aux'"),
        ({"layer": 2}, "Give its name"),
        ({"norm": "l3"}, "l1, linf, l1\\+linf, l2"),
        ({"solver": "gurobi"}, "auto, cbc, highs"),
        ({"max_change": -1}, "max_change"),
        ({"time_limit": float("nan")}, "time_limit"),
        ({"spec": []}, "empty"),
        ({"spec": (X, Y)}, "Pass Points"),
        ({"spec": lr.Points(X, lr.Labels([0, 3]))}, "label 3 is out of range"),
        ({"spec": lr.Points(X, lr.Labels([0, -1]))}, "label -1 is out of range"),
        ({"spec": lr.Points(X, lr.AnyLabel([[0], [1, 7]]))}, "label 7 is out of range"),
        ({"spec": lr.Points(X[:, :3], lr.Labels(Y))}, r"cannot run on inputs of shape \(3,\)"),
        ({"spec": lr.Points(X, lr.Bounds([0.0] * 5, None))}, r"shape \(5,\)"),
        ({"spec": lr.Points(X, lr.Bounds(1, 0))}, "above its upper"),
        ({"spec": lr.Points(X, lr.Halfspaces([[1.0, 2.0]], 0))}, "3 outputs"),
        ({"reference": X[:0]}, "no inputs"),
        ({"reference": X * torch.nan}, "reference inputs hold NaN"),
        ({"reference": X[:, :2]}, "cannot run"),
        ({"keep": 3}, "kept"),
        ({"model": "net.onnx"}, "torch.nn.Module"),
        ({"model": nn.DataParallel(Spare())}, "Pass its .module"),
        ({"model": lr.DecoupledModel(Spare(), {})}, "already decoupled"),
        ({"model": nn.Identity()}, "depends on no parameter"),
    ],
)
def test_bad_calls(arguments, message):
    with pytest.raises(lr.RepairError, match=message):
        lr.repair(**{"model": Spare(), "spec": lr.Points(X, lr.Labels(Y)), **arguments})


class Noisy(nn.Linear):
    def forward(self, x):
        return super().forward(x + torch.randn_like(x))


@pytest.mark.parametrize(
    "model", [Noisy(4, 3), nn.Sequential(nn.BatchNorm1d(4, track_running_stats=False), nn.Linear(4, 3))]
)
@pytest.mark.parametrize("function", [lr.repair, lr.verify])
def test_outputs_must_depend_on_their_input_alone(function, model):
    with pytest.raises(lr.RepairError, match="different outputs for the same input"):
        function(model, lr.Points(torch.arange(8.0).view(2, 4), lr.Labels(Y)))


def test_the_default_layer_is_the_last_that_reaches_the_output():
    model = Spare()
    model(X)  # leaves a tensor with a graph on the module
    assert lr.repair(model, lr.Points(X, lr.Labels(0))).layer == "head"
    assert lr.layers(model) == {"head": 18, "body": 25, "aux": 12, "unused": 2}


@pytest.mark.parametrize("options", [{}, {"layer": "first"}, {"layer": "wide", "plain": True}])
def test_the_users_model_and_random_state_are_untouched(options):
    model, inputs, labels = make("convolutional", dtype=torch.float32)
    model.train().grouped.eval().requires_grad_(False)
    model(inputs).sum().backward()
    before, gradient, state = copy.deepcopy(model.state_dict()), model.head.weight.grad.clone(), torch.get_rng_state()
    with torch.inference_mode(), torch.autocast("cpu", torch.bfloat16):
        spec = lr.Points(inputs.clone(), lr.Labels(labels.clone()))
        result = lr.repair(model, spec, reference=DataLoader(inputs, 2, shuffle=True), norm="l2", **options)
    assert torch.equal(torch.get_rng_state(), state)
    assert all(torch.equal(before[name], value) for name, value in model.state_dict().items())
    assert torch.equal(model.head.weight.grad, gradient)
    assert (model.training, model.grouped.training, model.head.weight.requires_grad) == (True, False, True)
    assert margins(result.model(inputs), labels).min() > 0.0499


def test_arrays_and_other_precisions_are_accepted():
    model, inputs, labels = make("mlp", dtype=torch.float32)
    result = lr.repair(model, lr.Points(inputs.numpy().astype(np.float64), lr.Labels(labels.numpy().astype(np.uint8))))
    assert torch.equal(result.model(inputs).argmax(1), labels)


class Closing(nn.Module):
    def __init__(self):
        super().__init__()
        self.body, self.norm, self.head = nn.Linear(4, 9), nn.BatchNorm1d(9), nn.Linear(9, 3)
        self.temperature = nn.Parameter(torch.tensor(2.0))
        self.features = lambda x: self.norm(self.body(x)).tanh()

    def forward(self, x):
        return self.head(self.features(x)) / self.temperature


@pytest.mark.filterwarnings("ignore:.*torch.jit")
@pytest.mark.parametrize(
    ("build", "hidden", "last"),
    [
        (Closing, "body", "head"),
        (lambda: nn.Sequential(torch.jit.script(mlp(4, 5, 9)), mlp(9, 9, 3)), "1.0", "1.2"),
        (lambda: nn.Sequential(mlp(4, 9), nn.utils.parametrizations.weight_norm(nn.Linear(9, 3))), "0.0", "1"),
    ],
)
def test_unusual_modules(build, hidden, last):
    _, inputs, labels = make("mlp", 3, dtype=torch.float32)
    model = build()
    before = copy.deepcopy(model.state_dict())
    results = [lr.repair(model, lr.Points(inputs, lr.Labels(labels)), layer) for layer in (hidden, None)]
    assert results[1].layer == last
    assert all(torch.equal(before[name], value) for name, value in model.state_dict().items())
    for parameter in model.parameters():
        parameter.data.zero_()
    assert all(margins(result.model(inputs), labels).min() > 0.0499 for result in results)


def test_a_layer_with_no_usable_derivative_is_refused():
    model = nn.Sequential(nn.EmbeddingBag(9, 4), nn.Tanh(), nn.Linear(4, 3))
    with pytest.raises(lr.RepairError, match="cannot be differentiated in layer '0'"):
        lr.repair(model, lr.Points(torch.tensor([[1, 2], [1, 2]]) + Y[:, None], lr.Labels(Y, margin=2)), "0")


def test_tied_weights_move_together():
    torch.manual_seed(0)
    model = mlp(3, 3, 3, activation=nn.Tanh)
    model[2].weight = model[0].weight
    inputs, labels = torch.randn(2, 3), torch.tensor([0, 1])
    result = lr.repair(model, lr.Points(inputs, lr.Labels(labels)))
    assert not result.patch.is_plain
    assert torch.equal(result.patch.apply(model)(inputs).argmax(1), labels)


def test_a_subset_keeps_each_inputs_requirement():
    values = torch.arange(12.0).view(4, 3)
    for requirement in (
        lr.Bounds(values, values),
        lr.Labels([2] * 4, [1, 1, 1, 1]),
        lr.AnyLabel([[2], [0, 2], [2], [1, 2]]),
    ):
        assert lr.verify(nn.Identity(), lr.Points(values, requirement).take([3, 1])).holds


def test_progress_names_the_round_and_can_be_silenced(capfd):
    model, inputs, labels = make("mlp")
    lines = []
    lr.repair(model, lr.Points(inputs, lr.Labels(labels)), progress=lines.append)
    lr.repair(model, lr.Points(inputs, lr.Labels(labels)), progress=False, solver="cbc")
    assert any(line.startswith("round 1, ") for line in lines)
    assert lines[-2].endswith(" 0 violations left")
    assert capfd.readouterr() == ("", "")


def test_long_work_shows_a_line(capfd, monkeypatch):
    monkeypatch.setattr("time.monotonic", itertools.count().__next__)  # Each look at the clock takes a second.
    model, inputs, labels = make("mlp")
    result = lr.repair(model, lr.Points(inputs, lr.Labels(labels)), norm="l2")
    assert "repair: " in capfd.readouterr().err
    assert result.timings.keys() == {"regions", "jacobians", "solver", "other", "total"}


class Mixing(torch.nn.Module):
    def __init__(self, mix):
        super().__init__()
        self.first, self.last, self.mix = torch.nn.Linear(4, 8), torch.nn.Linear(8, 3), mix

    def forward(self, x):
        return self.last(self.mix(self.first(x)))


def test_a_sparse_product_is_repaired_through():
    spec, sparse = lr.Points(torch.eye(4), lr.Labels([0, 1, 2, 0])), torch.eye(8).flip(0).to_sparse()
    result = lr.repair(Mixing(lambda h: torch.sparse.mm(sparse, h.T).T.tanh()), spec, "first")
    assert result.model(spec.inputs).argmax(1).tolist() == [0, 1, 2, 0]


@pytest.mark.filterwarnings("ignore:None of the inputs")
def test_reentrant_checkpointing_is_refused_with_the_way_out():
    model = Mixing(lambda h: checkpoint(torch.tanh, h, use_reentrant=True))
    with pytest.raises(lr.RepairError, match="use_reentrant=False"):
        lr.repair(model, lr.Points(torch.eye(4), lr.Labels([0, 1, 2, 0], margin=5)), "first")


def test_a_first_property_of_one_input_hides_no_dependence_on_the_batch():
    model, inputs = Mixing(lambda x: x - x.mean(0)), torch.randn(5, 4)
    spec = [lr.Points(x, lr.Labels(model(x).argmax(1), 0.0)) for x in (inputs[:1], inputs)]
    for function in (lr.verify, lr.repair):
        with pytest.raises(lr.RepairError, match="different outputs"):
            function(model, spec)


def test_an_array_may_have_either_byte_order():
    inputs = torch.randn(3, 4)
    assert lr.Points(inputs.numpy().astype(">f4"), lr.Labels(0)).inputs.equal(inputs)
