"""Rows come from the one recorded pass for every usual kind of layer, wherever the model keeps its samples."""

import pytest
import torch
from torch import nn
from torch.nn import functional as F

import lightning_repair as lr
from lightning_repair.decoupling.graph import RecordedPass
from lightning_repair.decoupling.kfac import weighting
from lightning_repair.decoupling.layers import choose_layer
from lightning_repair.models.copying import exact_eval_mode, private_copy
from lightning_repair.models.runner import Runner
from lightning_repair.rows import Factored, Gathered, Rows

from ..core.models import Attention, Convolutional, Folded, Residual

COUNT = 8  # also the number of tokens, and one more than the period of the probe's signature


class Conv1D(nn.Module):
    """As in Hugging Face's GPT-2."""

    def __init__(self, nf, nx):
        super().__init__()
        self.nf, self.weight, self.bias = nf, nn.Parameter(torch.randn(nx, nf) / 4), nn.Parameter(torch.randn(nf))

    def forward(self, x):
        return torch.addmm(self.bias, x.view(-1, x.shape[-1]), self.weight).view(*x.shape[:-1], self.nf)


class Language(nn.Module):
    def __init__(self, head=None):
        super().__init__()
        self.words, self.places = nn.Embedding(60, 6), nn.Embedding(COUNT, 6)
        self.square, self.wide, self.back = Conv1D(6, 6), Conv1D(9, 6), nn.Parameter(torch.randn(9, 6))
        self.norm, self.gain, self.head = nn.RMSNorm(6), nn.Parameter(torch.rand(6)), nn.Linear(6, 60)
        self.use = head
        if head == "tied":
            self.head.weight = self.words.weight

    def forward(self, tokens):
        x = self.words(tokens)
        x += self.places(torch.arange(tokens.shape[1])[None])
        x = self.gain * self.norm(self.wide(self.square(x).tanh().cumsum(1)).tanh() @ self.back)[:, -2]
        return (x @ self.words.weight.T if self.use == "matmul" else self.head(x))[:, :3]


class Vision(nn.Module):
    def __init__(self):
        super().__init__()
        self.patches, self.groups = nn.Conv1d(COUNT, 4, 1), nn.GroupNorm(2, 4)
        self.each = nn.InstanceNorm1d(4, affine=True)
        self.token, self.places = nn.Parameter(torch.randn(1, 1, 4)), nn.Parameter(torch.randn(1, 9, 4))
        self.cross = nn.MultiheadAttention(4, 2, batch_first=True)
        self.other = nn.MultiheadAttention(4, 2, kdim=3, vdim=3, batch_first=True)

    def forward(self, x):
        h = self.each(self.groups(self.patches(x)).tanh()).mT
        h = torch.cat([self.token.expand(len(x), -1, -1), h], 1) + self.places[:, 2:6]
        return self.other(self.cross(h[:, :2], h, h)[0], x, x)[0][:, 0, :3]


class FirstToken(Attention):
    def forward(self, x):
        return self.head(self.block(self.embed(x).transpose(0, 1))[0])


class Shared(nn.Module):
    """One layer's rows are classes, and another's are the samples in an order of the model's own."""

    def __init__(self):
        super().__init__()
        self.classes, self.sorted = nn.Linear(3, 3), nn.Linear(3, 3)

    def forward(self, x):
        order = x[:, 0, 0].argsort()
        features = self.sorted(x[order, 0])[order.argsort()]
        return (features @ self.classes(torch.arange(3.0 * COUNT).to(x).view(-1, 3).sin()).T)[:, :3]


def _floats(*shape):
    return lambda: torch.randn(COUNT, *shape).double()


def _tokens():
    return torch.randint(12, (COUNT, COUNT))


MODELS = {
    "language": (Language, _tokens),
    "tied": (lambda: Language("tied"), _tokens),
    "matmul": (lambda: Language("matmul"), _tokens),
    "vision": (Vision, _floats(COUNT, 3)),
    "convolutional": (Convolutional, _floats(2, 7, 6)),
    "residual": (Residual, _floats(4)),
    "sequence first": (FirstToken, _floats(COUNT, 3)),
    "time major": (Folded, _floats(COUNT, 3)),
}


def recorded(model, inputs, choice="all"):
    runner = Runner(private_copy(model), inputs)
    layer = choose_layer(runner.model, choice, runner.trace.parameters_used())
    samples = runner.samples(inputs, layer.parameters, scores=True)
    return layer, samples, RecordedPass(samples, inputs, layer)


@pytest.mark.parametrize("name", MODELS)
def test_every_matrix_has_rows_that_match_autograd(name):
    model, inputs = MODELS[name][0]().double().eval(), MODELS[name][1]()
    index, normals = torch.tensor([0, 0, 3, 7, 7, 7]), torch.randn(6, 3).double()
    with exact_eval_mode():
        layer, _, graph = recorded(model, inputs)
        blocks = graph.factors(index, normals)
        assert None not in blocks
        rows = Rows(layer.shapes, [blocks]) + Rows(layer.shapes, [graph.factors(index[2:], normals[2:])])
        change, weights = torch.randn(rows.size).double(), torch.rand(10).double()
        moved = graph.product(layer.deltas(change))
    dense, outputs = rows.columns(torch.arange(rows.size)), model(inputs)
    assert torch.allclose(graph.output, outputs)
    for row, sample, normal in zip(dense, index, normals, strict=False):
        parameters = list(map(model.get_parameter, layer.parameters))
        expected = torch.autograd.grad(outputs[sample] @ normal, parameters, retain_graph=True)
        assert all(map(torch.allclose, layer.deltas(row).values(), expected))
    assert torch.allclose((moved[index] * normals).sum(1), dense[:6] @ change)
    assert torch.allclose(rows.times(change), dense @ change)
    assert torch.allclose(rows.combined(weights), weights @ dense)
    for first in (0, 7):
        assert torch.allclose(rows.gram(first), dense[first:] @ dense.T)


def test_layers_that_do_not_keep_the_samples_apart_give_no_factors():
    with exact_eval_mode():
        _, _, graph = recorded(Shared().double(), _floats(1, 3)())
        assert graph.factors(torch.tensor([0]), torch.eye(3)[:1]) == [None, None]


def test_an_embedding_stores_no_one_hot_vectors_and_unreached_positions_are_dropped():
    model = nn.Sequential(nn.Embedding(500, 40), Conv1D(40, 40), nn.Flatten(), nn.Linear(40 * COUNT, 3))
    model[3].weight.data[:, 80:] = 0
    with exact_eval_mode():
        table, linear, _ = recorded(model, _tokens())[2].factors(torch.arange(2), torch.randn(2, 3))
    assert (type(table), table.h.shape) == (Gathered, (2, 2, 40))
    assert (type(linear), linear.h.shape) == (Factored, (2, 2, 41))


@pytest.mark.parametrize("positions", [1, 3, 40])
def test_the_gram_matrix_across_tiles_and_bands(positions):
    shapes, bands = [(30, 50), (700, 4)], []
    for count, length in ((150, positions), (90, positions + 1)):
        g, h, lines = (torch.randn(count, length, size).double() for size in (30, 50, 4))
        bands.append([Factored(g * (g[..., :1] > -1), h), Gathered(torch.randint(700, (count, length)), lines)])
    rows = Rows(shapes, bands)
    dense = torch.cat(
        [torch.cat([b.slab(slice(0, s[0])).flatten(1) for b, s in zip(x, shapes, strict=True)], 1) for x in bands]
    )
    for first in (0, 100):
        assert torch.allclose(rows.gram(first), dense[first:] @ dense.T)


@pytest.mark.parametrize("name", ["language", "convolutional"])
def test_a_cholesky_factor_gives_the_same_l2_norm_as_the_symmetric_root(name):
    model, inputs = MODELS[name][0]().double().eval(), MODELS[name][1]()
    grams = []
    with exact_eval_mode():
        layer, samples, graph = recorded(model, inputs)
        rows = Rows(layer.shapes, [graph.factors(torch.arange(COUNT), torch.randn(COUNT, 3))])
        for symmetric in (False, True):
            options = {"centred": True, "affine": False, "known": {}, "check_deadline": lambda: None}
            found = weighting(lambda _: [samples], layer, symmetric=symmetric, **options)
            z = torch.randn(rows.size).double()
            assert torch.allclose(rows.weighted(found).times(z), rows.times(found.change(z)))
            grams.append(rows.weighted(found).gram(0))
    assert torch.allclose(*grams)


def test_a_transposed_layer_is_repaired_as_the_linear_layer_that_it_is():
    ours = nn.Sequential(Conv1D(6, 6), nn.Tanh(), nn.Linear(6, 3)).double()
    usual = nn.Sequential(nn.Linear(6, 6), *ours[1:]).double()
    usual[0].load_state_dict({"weight": ours[0].weight.T, "bias": ours[0].bias})
    inputs = torch.randn(40, 6).double()
    spec = lr.Points(inputs[:4], lr.Labels(F.softmin(ours(inputs[:4]), 1).argmax(1)))
    first, second = (lr.repair(model, spec, "0", norm="l2", reference=inputs[4:]) for model in (ours, usual))
    assert torch.allclose(first.patch.deltas["0.weight"].T, second.patch.deltas["0.weight"])
