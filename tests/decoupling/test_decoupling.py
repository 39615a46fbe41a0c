"""The decoupled model is `N(x) + J(x)Δ`, and the factored rows are rows of that `J`."""

import copy
import io
from types import SimpleNamespace

import pytest
import torch
from torch import nn
from torch.nn import functional as F

import lightning_repair as lr
from lightning_repair.decoupling.layers import choose_layer
from lightning_repair.decoupling.linearisation import Linearisation, MemoryBudget
from lightning_repair.models.copying import exact_eval_mode, private_copy
from lightning_repair.models.runner import Runner
from lightning_repair.rows import Dense, Factored

from ..core.models import CASES, make, mlp
from ..core.oracles import dense_jacobian, flat, margins, names_of


def linearise(model, inputs, name, allowance=1 << 30):
    runner = Runner(private_copy(model), inputs)
    runner.chunk = 5
    layer = choose_layer(runner.model, name, runner.trace.parameters_used())
    samples = runner.samples(inputs, layer.parameters, scores=True)
    return layer, Linearisation(samples, layer, MemoryBudget(allowance), lambda: None)


@pytest.mark.parametrize(("name", "layer"), CASES)
def test_the_decoupled_model_is_affine_in_a_large_change(name, layer):
    model, inputs, _ = make(name)
    deltas = {n: 10 * torch.randn_like(model.get_parameter(n)) for n in names_of(model, layer)}
    outputs, jacobian = dense_jacobian(model, inputs, layer)
    expected = outputs + jacobian @ flat(model, layer, deltas)
    decoupled = lr.DecoupledModel(model, deltas)
    with torch.inference_mode():
        assert torch.allclose(decoupled(inputs.clone()), expected)
    assert torch.allclose(decoupled.float()(inputs.float()).double(), expected, atol=1e-3)


@pytest.mark.parametrize("allowance", [0, 1 << 30])
@pytest.mark.parametrize(("name", "layer_name"), CASES)
def test_products_and_rows_match_the_dense_jacobian(name, layer_name, allowance):
    model, inputs, _ = make(name, 10)  # chunks of 5, which is also the sequences' length
    _, jacobian = dense_jacobian(model, inputs, layer_name)
    index, normals = torch.tensor([0, 0, 0, 3, 4, 4, 7]), torch.randn(7, 3).double()
    with exact_eval_mode():
        layer, linearisation = linearise(model, inputs, layer_name, allowance)
        rows = linearisation.rows(index, normals)
        change = torch.randn(rows.size).double()
        expected = jacobian @ flat(model, layer_name, layer.deltas(change))
        assert torch.allclose(linearisation.product(layer.deltas(change)), expected)
    dense = rows.columns(torch.arange(rows.size))
    reordered = torch.stack([flat(model, layer_name, layer.deltas(row)) for row in dense])
    assert torch.allclose(reordered, (normals[:, None] @ jacobian[index])[:, 0])
    weights = torch.rand(7).double()
    assert torch.allclose(rows.times(change), dense @ change)
    assert torch.allclose(rows.combined(weights), weights @ dense)
    assert torch.allclose(rows.gram(2), dense[2:] @ dense.T)
    lengths, columns, values = rows.profile()
    assert torch.allclose(lengths, dense.norm(dim=1))
    assert torch.allclose(values, dense[torch.arange(7), columns])
    assert torch.allclose(values.abs(), dense.abs().amax(1))


@pytest.mark.parametrize(("name", "layer"), [("mlp", "2"), ("convolutional", "wide"), ("twice", "shared")])
def test_rows_come_from_the_one_forward_pass(name, layer):
    model, inputs, _ = make(name)
    calls = []
    model.register_forward_pre_hook(lambda _, args: calls.append(len(args[0])))
    with exact_eval_mode():
        chosen, linearisation = linearise(model, inputs, layer)
        calls.clear()
        rows = linearisation.rows(torch.arange(5), torch.randn(5, 3))
        linearisation.product(chosen.deltas(torch.randn(rows.size)))
    assert calls == [2]  # the probe's, on two samples
    assert isinstance(rows.bands[0][0], Dense if name == "twice" else Factored)  # there, factors would save little


def test_the_decoupled_model_is_an_ordinary_module():
    model, inputs, labels = make("residual", dtype=torch.float32)
    decoupled = lr.repair(model, lr.Points(inputs, lr.Labels(labels)), "stem").model
    zeros = {name: torch.zeros_like(delta) for name, delta in decoupled.deltas.items()}
    blank = lr.DecoupledModel(make("residual", seed=1, dtype=torch.float32)[0], zeros)
    blank.load_state_dict(decoupled.state_dict())
    torch.save(decoupled, file := io.BytesIO())
    file.seek(0)
    for other in (blank, copy.deepcopy(decoupled).train(), torch.load(file, weights_only=False)):
        assert torch.equal(other(inputs), decoupled(inputs))
    assert blank.to("meta")(inputs.to("meta")).device.type == "meta"


class Tailed(nn.Module):
    def __init__(self, tail, outputs=3):
        super().__init__()
        self.net, self.tail = mlp(4, 12, outputs), tail

    def forward(self, x):
        return self.tail(self.net(x))


TAILS = {
    "module": nn.Softmax(1),
    "functional": lambda y: F.log_softmax(y, dim=-1),
    "method": lambda y: y.sigmoid(),
    "in place": lambda y: y.sigmoid_(),
    "reshaped": lambda y: torch.softmax(y[:, :, None], 1).squeeze(2),
    "undone": lambda y: y.log_softmax(1).exp(),
}


@pytest.mark.parametrize("layer", [None, "net.0"])
@pytest.mark.parametrize("tail", TAILS)
def test_labels_are_repaired_before_a_trailing_softmax_or_sigmoid(tail, layer):
    _, inputs, labels = make("mlp")
    model, spec = Tailed(TAILS[tail]).double(), lr.Points(inputs, lr.Labels(labels))
    result, bare = lr.repair(model, spec, layer), lr.repair(model.net, spec, layer and "0")
    assert result.patch.is_plain == (layer is None)
    assert result.objective == pytest.approx(bare.objective)
    assert torch.allclose(result.model(inputs), TAILS[tail](bare.model(inputs)), atol=1e-6)
    assert lr.verify(result.model, spec).holds


def test_one_probability_is_a_binary_classifier():
    _, inputs, labels = make("mlp")
    model = Tailed(lambda y: torch.sigmoid(y).squeeze(), 1).double()
    result = lr.repair(model, lr.Points(inputs, lr.Labels(labels % 2)))
    assert result.patch.is_plain
    assert (result.model(inputs) > 0.5).tolist() == (labels % 2 == 1).tolist()


@pytest.mark.parametrize("with_labels", [False, True])
def test_bounds_apply_after_the_softmax(with_labels):
    _, inputs, labels = make("mlp")
    model = Tailed(nn.Softmax(1)).double()
    spec = [lr.Points(inputs[:2], lr.Bounds([0.6, 0, 0], None))] + [
        lr.Points(inputs[2:], lr.Labels(labels[2:]))
    ] * with_labels
    outputs = lr.repair(model, spec).model(inputs)
    assert outputs[:2, 0].min() >= 0.6 - 1e-7
    assert not with_labels or margins(outputs, labels)[2:].min() > 0


@pytest.mark.parametrize(
    ("tail", "plain"),
    [
        (lambda y: -2 * y + 1, True),
        (lambda y: y.flip(1) / 3, True),
        (lambda y: y * (y > -9), False),
        (torch.tanh, False),
    ],
)
def test_a_layer_is_plain_only_if_the_output_is_affine_in_it(tail, plain):
    _, inputs, labels = make("mlp")
    assert lr.repair(Tailed(tail).double(), lr.Points(inputs, lr.Labels(labels))).patch.is_plain == plain


class OldSwish(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        ctx.save_for_backward(x)
        return x * x.sigmoid()

    @staticmethod
    def backward(ctx, grad):
        (x,) = ctx.saved_tensors
        return grad * x.sigmoid() * (1 + x * (1 - x.sigmoid()))


class Awkward(nn.Module):
    """Overwrites its input and a saved activation, branches on data, and has an activation with no forward mode."""

    def __init__(self, wrap):
        super().__init__()
        self.first, self.second, self.head, self.wrap = nn.Linear(4, 8), nn.Linear(8, 8), nn.Linear(8, 3), wrap

    def forward(self, x, scale):
        x *= scale
        h = OldSwish.apply(self.first(x)) if x.isfinite().all() else None
        out = self.second(h).relu()
        out += h
        return self.wrap(self.head(out))


@pytest.mark.parametrize(
    ("wrap", "unwrap"),
    [
        (lambda y: (y, None), lambda out: out[0]),
        (lambda y: {"hidden": y + 1, "logits": y}, lambda out: out["logits"]),
        (lambda y: SimpleNamespace(logits=y), lambda out: out.logits),
    ],
)
@pytest.mark.parametrize(("keywords", "layer"), [(False, "first"), (True, "second"), (True, "second.bias")])
def test_awkward_models_inputs_and_outputs(wrap, unwrap, keywords, layer):
    _, x, _ = make("mlp", 3, dtype=torch.float32)
    model, scale, before = Awkward(wrap), torch.full((3, 1), 2.0), x.clone()
    labels = torch.full((3,), int(unwrap(model(x.clone(), scale))[0].argmin()))
    spec = lr.Points({"scale": scale, "x": x} if keywords else (x, scale), lr.Labels(labels))
    result = lr.repair(model, spec, layer)
    assert result.status is lr.Status.OPTIMAL
    assert margins(unwrap(result.model(x, scale=scale)), labels).min() == pytest.approx(0.05, abs=1e-4)
    assert torch.equal(x, before)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
@pytest.mark.parametrize("norm", ["l1", "l2"])
@pytest.mark.parametrize(("name", "layer"), [("mlp", "2"), ("convolutional", "wide"), ("recurrent", "lstm")])
def test_a_gpu_finds_the_same_repair(name, layer, norm):
    model, inputs, labels = make(name)
    spec = lr.Points(inputs, lr.Labels(labels))
    on_cpu, on_gpu = (lr.repair(model.to(d), spec, layer, norm=norm, reference=inputs) for d in ("cpu", "cuda"))
    assert on_gpu.objective == pytest.approx(on_cpu.objective, rel=1e-4)
    assert on_gpu.model(inputs.cuda()).is_cuda
