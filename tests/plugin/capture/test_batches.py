"""Batches in the forms that people use, and steps that leave out, fetch or shuffle their rows."""

from collections import namedtuple
from dataclasses import dataclass
from types import SimpleNamespace

import pytest
import torch
from torch.nn import functional as F
from torch.utils.data import DataLoader, RandomSampler, SubsetRandomSampler, TensorDataset

import lightning_repair as lr

from ..kit import CLASSES, validate
from .modules import X, Y, accuracy, batches, build, ce, check, misclassified, plain

pytestmark = pytest.mark.filterwarnings("error:repair.*(no loss or metric|outputs)")

Pair = namedtuple("Pair", "image digit")


@dataclass(slots=True)
class Slotted:
    image: torch.Tensor
    digit: torch.Tensor


NAMES = ["ant", "bee", "cat", "dog"]
BATCHES = {
    "shifted": (lambda x, y: (x, y + 1), lambda s, b: ce(s(b[0]), b[1] - 1)),
    "shifted in place": (lambda x, y: (x, y + 1), lambda s, b: ce(s(b[0]), b[1].sub_(1))),
    "looked up": (lambda x, y: (x, 3 - y), lambda s, b: ce(s(b[0]), torch.tensor([3, 2, 1, 0])[b[1]])),
    "by name": (
        lambda x, y: (x, [NAMES[label] for label in y]),
        lambda s, b: ce(s(b[0]), torch.tensor([NAMES.index(name) for name in b[1]])),
    ),
    "by name, the old way": (
        lambda x, y: (x, [NAMES[label] for label in y]),
        lambda s, b: ce(s(b[0]), torch.LongTensor([NAMES.index(name) for name in b[1]])),
    ),
    "cast": (lambda x, y: (x.double(), y[:, None].float()), lambda s, b: ce(s(b[0].float()), b[1].long().view(-1))),
    "one-hot": (lambda x, y: (x, F.one_hot(y, CLASSES).float()), lambda s, b: ce(s(b[0]), b[1])),
    "one-hot, compared": (lambda x, y: (x, F.one_hot(y, CLASSES)), lambda s, b: accuracy(s(b[0]), b[1].argmax(1))),
    "smoothed": (lambda x, y: (x, 0.8 * F.one_hot(y, CLASSES) + 0.05), lambda s, b: ce(s(b[0]), b[1])),
    "labels first": (lambda x, y: (y, x), lambda s, b: ce(s(b[1]), b[0])),
    "a table": (lambda x, y: torch.cat([x, y[:, None]], 1), lambda s, b: ce(s(b[:, :-1]), b[:, -1].long())),
    "paths": (lambda x, y: (x, y, ["a.png"] * len(y)), lambda s, b: ce(s(b[0]), b[1])),
    "indices": (lambda x, y: (torch.arange(len(y)), x, y, y * 0), lambda s, b: ce(s(b[1]), b[2])),
    "nested": (lambda x, y: {"in": {"x": x}, "out": [y], "n": 3}, lambda s, b: ce(s(b["in"]["x"]), b["out"][0])),
    "a named tuple": (Pair, lambda s, b: ce(s(b.image), b.digit)),
    "a dataclass": (Slotted, lambda s, b: ce(s(b.image), b.digit)),
    "an object": (lambda x, y: SimpleNamespace(a=x, b=y), lambda s, b: ce(s(b.a), b.b)),
    "a list of samples": (
        lambda x, y: [{"x": row, "y": label} for row, label in zip(x, y, strict=True)],
        lambda s, b: ce(s(torch.stack([each["x"] for each in b])), torch.stack([each["y"] for each in b])),
    ),
    "arrays": (
        lambda x, y: (x.numpy(), y.numpy()),
        lambda s, b: ce(s(torch.from_numpy(b[0])), torch.from_numpy(b[1])),
    ),
    "time first": (lambda x, y: (x.t(), y), lambda s, b: ce(s(b[0].t()), b[1])),
    "scaled in the step": (lambda x, y: (x * 4 + 1, y), lambda s, b: ce(s((b[0] - 1) / 4), b[1])),
}


@pytest.mark.parametrize("forward", [plain, None])
@pytest.mark.parametrize("name", BATCHES)
def test_labels_and_batches(name, forward):
    make, step = BATCHES[name]
    check(build(step if forward else lambda s, b: step(s.net, b), forward), batches(make))


def test_rows_that_the_step_leaves_out_are_not_failures():
    def step(self, batch):
        known = batch[1] != 2
        return ce(self(batch[0])[known], batch[1][known]) if known.any() else None

    def filtering(self, batch):
        known = batch[1] != 2
        return ce(self(batch[0][known]), batch[1][known]) if known.any() else None

    for each in (step, filtering, lambda s, b: ce(s(b[0]), b[1], ignore_index=2)):
        check(build(each, plain), batches(), lambda m: misclassified(m) & (Y != 2))


def test_a_batch_that_is_none_is_passed_over():
    data = batches(lambda x, y: None if torch.equal(x[0], X[0]) else (x, y))
    module = build(lambda s, b: b and ce(s(b[0]), b[1]), plain)
    check(module, data, lambda m: misclassified(m) & (torch.arange(len(X)) >= 20))


@pytest.mark.parametrize("at_once", [1, 2])
def test_a_step_that_fetches_its_own_batches(at_once):
    def validation_step(self, dataloader_iter):
        for _, ((x, y), _, _) in zip(range(at_once), dataloader_iter, strict=False):
            ce(self(x), y)

    module = build(None, plain)
    type(module).validation_step = validation_step
    check(module, DataLoader(list(zip(X, Y, strict=True)), batch_size=8))


@pytest.mark.parametrize("sampler", [RandomSampler(X), SubsetRandomSampler(range(len(X))), range(len(X))[::-1]])
def test_a_loader_that_shuffles_gives_indices_of_the_data_set(sampler):
    data = DataLoader(TensorDataset(X, Y), 16, sampler=sampler)
    check(build(lambda s, b: ce(s(b[0]), b[1]), plain), data)
    assert data.batch_sampler.sampler is sampler


def test_indices_that_are_only_positions_are_warned_of():
    data = DataLoader(TensorDataset(X, Y), batch_sampler=[range(20, 41), range(20)])
    with pytest.warns(UserWarning, match="not indices of the data set"):
        validate(lr.RepairCallback(norm="l2"), build(lambda s, b: ce(s(b[0]), b[1]), plain), data)
