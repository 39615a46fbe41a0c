"""Tiny networks of the kinds that tempt a shortcut. Sizes are small, so that they often equal the number of inputs."""

import copy
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import nn
from torch.nn import functional as F

WORDS = 7


class Wired(nn.Module):
    """Named parts, and a function that connects them."""

    def __init__(self, wiring, **parts):
        super().__init__()
        self.wiring = wiring
        for name, part in parts.items():
            setattr(self, name, part)

    def forward(self, x):
        return self.wiring(self, x)


@dataclass(frozen=True)
class Network:
    body: nn.Module
    """Gives the scores. Its last layer is `head`."""
    draw: Callable[[int], torch.Tensor]
    """So many random inputs."""
    piecewise_linear: bool = False
    """Whether it is three linear layers, with breakpoints where the first two give zero."""
    coinciding: bool = False


def _floats(*shape):
    return lambda count: torch.randn(count, *shape)


def _tokens(length):
    """Texts padded with zeros, some of them empty."""

    def draw(count):
        return torch.randint(1, WORDS, (count, length)) * (torch.arange(length) < torch.randint(length + 1, (count, 1)))

    return draw


def _three_layers(activation, width, classes):
    layers = {"first": nn.Linear(3, width), "second": nn.Linear(width, width), "head": nn.Linear(width, classes)}
    return Wired(lambda m, x: m.head(activation(m.second(activation(m.first(x))))), **layers)


def piecewise_linear(rng, width, length, classes):
    return Network(
        _three_layers(rng.choice([F.relu, nn.LeakyReLU(0.2)]), width, classes), _floats(3), piecewise_linear=True
    )


@torch.no_grad()
def coinciding(rng, width, length, classes):
    body, scales = _three_layers(rng.choice([F.relu, torch.abs]), width, classes), torch.randn(2)
    body.first.weight[1:3] = scales[:, None] * body.first.weight[0]
    body.first.bias[1:3] = scales * body.first.bias[0]
    return Network(body, _floats(3), piecewise_linear=True, coinciding=True)


def smooth(rng, width, length, classes):
    return Network(_three_layers(rng.choice([torch.tanh, F.gelu, F.silu, torch.sigmoid]), width, classes), _floats(3))


def sigmoidal(rng, width, length, classes):
    """The smooth activations that boxes can be bounded through."""
    return Network(_three_layers(rng.choice([torch.tanh, torch.sigmoid]), width, classes), _floats(3))


def masked(rng, width, length, classes):
    """Some inputs may not take the last class."""
    mask = rng.choice([-1e4, -1e9])

    def wiring(m, x):
        return m.head(m.first(x).tanh()).masked_fill((x[:, :1] > 0.5) & (torch.arange(classes) == classes - 1), mask)

    return Network(Wired(wiring, first=nn.Linear(3, width), head=nn.Linear(width, classes)), _floats(3))


def residual(rng, width, length, classes):
    """A norm, and one layer that runs twice."""

    def wiring(m, x):
        x = m.first(x)
        return m.head(x + m.twice(m.twice(m.norm(x)).tanh()))

    norm = rng.choice([nn.LayerNorm, nn.BatchNorm1d, nn.RMSNorm])(width)
    layers = {"first": nn.Linear(3, width), "twice": nn.Linear(width, width), "head": nn.Linear(width, classes)}
    return Network(Wired(wiring, norm=norm, **layers), _floats(3))


def convolutional(rng, width, length, classes):
    def wiring(m, x):
        return m.head(m.second(F.max_pool1d(m.first(x), 2)).tanh().mean(2))

    first, second = nn.Conv1d(2, 4, 2, padding=1), nn.Conv1d(4, 4, 2, padding=1, groups=rng.choice([1, 2]))
    return Network(Wired(wiring, first=first, second=second, head=nn.Linear(4, classes)), _floats(2, 2 * length))


def sequence_first(rng, width, length, classes):
    def wiring(m, x):
        return m.head(m.block(x.transpose(0, 1) + m.places)[0])

    block, places = nn.TransformerEncoderLayer(4, 2, width, dropout=0.0), nn.Parameter(torch.randn(length, 1, 4))
    return Network(Wired(wiring, places=places, block=block, head=nn.Linear(4, classes)), _floats(length, 4))


def time_major(rng, width, length, classes):
    def wiring(m, x):
        return m.head(m.cell(m.first(x.transpose(0, 1)))[0][-1])

    cell = rng.choice([nn.RNN, nn.GRU, nn.LSTM])(3, 3)
    return Network(Wired(wiring, first=nn.Linear(2, 3), cell=cell, head=nn.Linear(3, classes)), _floats(length, 2))


def folded(rng, width, length, classes):
    """Time and samples share one axis, time first."""

    def wiring(m, x):
        return m.head(m.first(x.transpose(0, 1).flatten(0, 1)).tanh().view(length, len(x), width).sum(0))

    return Network(Wired(wiring, first=nn.Linear(2, width), head=nn.Linear(width, classes)), _floats(length, 2))


def shared(rng, width, length, classes):
    """The head projects embeddings of the classes, which are the same for all samples."""

    def wiring(m, x):
        return m.first(x).tanh() @ m.head(m.classes).T

    parts = {"first": nn.Linear(3, width), "classes": nn.Parameter(torch.randn(classes, 4))}
    return Network(Wired(wiring, head=nn.Linear(4, width), **parts), _floats(3))


def bag(rng, width, length, classes):
    words, head = nn.Embedding(WORDS, width), nn.Linear(width, classes)
    return Network(Wired(lambda m, x: m.head(m.words(x).mean(1)), words=words, head=head), _tokens(length))


def tagger(rng, width, length, classes):
    """Scores for each position, from a head that may be tied to the embedding."""

    def wiring(m, x):
        return m.head(m.mix(m.words(x).cumsum(1)).tanh())[..., :classes]

    words, head = nn.Embedding(WORDS, width), nn.Linear(width, WORDS)
    if rng.random() < 0.5:
        head.weight = words.weight
    return Network(Wired(wiring, words=words, mix=nn.Linear(width, width), head=head), _tokens(length))


KINDS = [piecewise_linear, piecewise_linear, piecewise_linear, coinciding, smooth, masked, residual, convolutional]
KINDS += [sequence_first, time_major, folded, shared, bag, tagger]


def as_written_by_a_user(plain, rng):
    """The same function as a user might write it. The oracle keeps the plain one."""
    model = copy.deepcopy(plain)
    body = model[0]
    if hasattr(body, "words"):
        body.words.padding_idx = rng.choice([None, 0, 0])
    elif body.head.weight.dtype == torch.float32 and rng.random() < 0.2:
        body.register_forward_pre_hook(lambda _, args: args[0].float())
    if rng.random() < 0.15:
        inner = body.forward
        body.forward = lambda x: inner(x)
    return model.train(rng.random() < 0.5)
