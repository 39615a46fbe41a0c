"""Builds small LightningModules from a step and a forward, and checks a repair of one against a recount."""

import copy
from types import SimpleNamespace

import pytorch_lightning as pl
from torch.nn import functional as F
from torch.utils.data import DataLoader

import lightning_repair as lr

from ..kit import indices, noisy, trained, validate

X, Y = noisy(41)  # the last batch has one sample
ODD, TAGS = (Y % 2).float(), (X[:, :3] > 0).float()
ce, bce = F.cross_entropy, F.binary_cross_entropy_with_logits


def build(step, forward=None, **parts):
    """A module whose network is `net`. With no `forward`, it has none."""

    def __init__(self):
        pl.LightningModule.__init__(self)
        for name, part in ({"net": trained()} | copy.deepcopy(parts)).items():
            setattr(self, name, part)

    members = {"__init__": __init__, "validation_step": lambda self, batch, batch_idx: step(self, batch)}
    return type("Module", (pl.LightningModule,), members | ({"forward": forward} if forward else {}))().eval()


def batches(make=lambda x, y: (x, y), labels=Y):
    return DataLoader(range(len(X)), batch_size=20, collate_fn=lambda rows: make(X[rows], labels[rows]))


def plain(self, x):
    return self.net(x)


def misclassified(module):
    return module.net(X).argmax(1) != Y


def check(module, data, wrong=misclassified, **options):
    """The callback must name the samples that are `wrong`, and its patch must fix them in the user's own module."""
    callback = lr.RepairCallback(holdout=0, norm="l2", **options)
    validate(callback, module, data)
    before = wrong(module)
    assert before.any()
    assert indices(callback, "repair") == before.nonzero()[:, 0].tolist()
    assert callback.metrics["repair/efficacy"] == 1
    for repaired in (callback.result.patch.apply(module), callback.result.model):
        assert type(repaired) is type(module)
        assert not wrong(repaired)[before].any()
    return callback


def accuracy(scores, y):
    return (scores.argmax(1) == y).float().mean()


def with_loss(self, x, labels=None):
    logits = self.net(x)
    return (None if labels is None else ce(logits, labels)), logits


def focal(logits, y):
    loss = ce(logits, y, reduction="none")
    return ((1 - (-loss).exp()) ** 2 * loss).mean()


FORWARDS = {
    "none": (None, lambda s, b: ce(s.net(b[0]), b[1])),
    "none, in pieces": (None, lambda s, b: ce(s.net[4](F.relu(s.net[2](s.net[1](s.net[0](b[0]))))), b[1])),
    "features": (lambda s, x: s.net[:4](x), lambda s, b: ce(s.net[4](s(b[0])), b[1])),
    "features, and a bare weight": (
        lambda s, x: s.net[:4](x),
        lambda s, b: ce(F.linear(s(b[0]), s.net[4].weight, s.net[4].bias), b[1]),
    ),
    "loss and logits": (with_loss, lambda s, b: s(b[0], labels=b[1])[0]),
    "loss alone": (lambda s, x, y: ce(s.net(x), y), lambda s, b: s(*b)),
    "the whole batch": (lambda s, batch: ce(s.net(batch[0]), batch[1]), lambda s, b: s(b)),
    "features and logits": (lambda s, x: (s.net[:4](x), s.net(x)), lambda s, b: ce(s(b[0])[1], b[1])),
    "a dict": (lambda s, x: {"aux": -s.net(x), "out": s.net(x)}, lambda s, b: ce(s(b[0])["out"], b[1])),
    "an object": (lambda s, x: SimpleNamespace(scores=s.net(x)), lambda s, b: ce(s(b[0]).scores, b[1])),
    "probabilities": (lambda s, x: s.net(x).softmax(1), lambda s, b: F.nll_loss((s(b[0]) + 1e-9).log(), b[1])),
    "probabilities for serving": (lambda s, x: s.net(x).softmax(1), lambda s, b: ce(s.net(b[0]), b[1])),
    "classes for serving": (lambda s, x: s.net(x).argmax(1), lambda s, b: ce(s.net(b[0]), b[1])),
}
