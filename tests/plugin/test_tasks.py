"""Kinds of batches, outputs, labels and models."""

from collections import UserDict
from dataclasses import dataclass

import pytest
import pytorch_lightning as pl
import torch
from torch import nn
from torch.nn.utils.rnn import pad_sequence
from torch.utils.data import DataLoader

import lightning_repair as lr

from .kit import Lit, indices, loader, noisy, right, trained, untrained, validate

X, Y = noisy(40)
WRONG = ~right(trained(), X, Y)


def batches(make):
    return DataLoader(range(len(X)), batch_size=16, collate_fn=lambda rows: make(X[rows], Y[rows]))


def module_with(forward, step):
    return type("Module", (Lit,), {"forward": forward, "validation_step": lambda self, b, i: step(self, b)})()


@dataclass
class Output:
    loss: torch.Tensor | None
    logits: torch.Tensor


def halves(self, left, right=None):
    return self.model(torch.cat([left, right], 1))


def like_transformers(self, values, labels=None, verbose=False):
    logits = self.model(values)
    return Output(None if labels is None else nn.functional.cross_entropy(logits, labels), logits)


def loss_if_labelled(self, x, y=None):
    return self.model(x) if y is None else nn.functional.cross_entropy(self.model(x), y)


FORMS = {
    "flat tuple": (lambda x, y: (x[:, :4], x[:, 4:], y), halves, lambda self, b: self(*b[:2])),
    "nested tuple": (lambda x, y: ((x[:, :4], x[:, 4:]), y), halves, lambda self, b: self(*b[0])),
    "dict and labels": (lambda x, y: ({"right": x[:, 4:], "left": x[:, :4]}, y), halves, lambda self, b: self(**b[0])),
    "dict with extras": (
        lambda x, y: {"left": x[:, :4], "right": x[:, 4:], "id": y * 0, "path": ["a"] * len(y), "label": y},
        halves,
        lambda self, b: None,
    ),
    "dict with other names": (
        lambda x, y: {"image": x, "weight": y * 0, "target": y},
        Lit.forward,
        lambda self, b: self(b["image"]),
    ),
    "dict taken whole": (
        lambda x, y: {"a": x, "path": ["a"] * len(y), "y": y},
        lambda self, batch: self.model(batch["a"]),
        lambda self, b: self(b),
    ),
    "labels passed in": (
        lambda x, y: UserDict(values=x, labels=y),
        like_transformers,
        lambda self, b: self(**b, verbose=False),
    ),
    "a flag": (
        lambda x, y: (x, y),
        lambda self, x, flip=True: self.model(-x if flip else x),
        lambda self, b: self(b[0], flip=False),
    ),
    "an input that equals the labels": (
        lambda x, y: (x + y[:, None], y.clone(), y),
        lambda self, x, shift=None: self.model(x if shift is None else x - shift[:, None]),
        lambda self, b: self(*b[:2]),
    ),
    "labels among any keywords": (
        lambda x, y: {"values": x, "labels": y},
        lambda self, **inputs: like_transformers(self, **inputs),
        lambda self, b: self(**b).loss,
    ),
    "loss returned": (lambda x, y: (x, y), loss_if_labelled, lambda self, b: self(*b).item()),
    "tuple output": (lambda x, y: (x, y.tolist()), lambda self, x: (self.model(x), x), lambda self, b: self(b[0])),
    "column of labels": (lambda x, y: (x, y[:, None].byte()), Lit.forward, lambda self, b: self(b[0])),
}


@pytest.mark.parametrize("form", FORMS)
def test_forms_of_batch_and_output(form):
    make, forward, step = FORMS[form]
    callback = lr.RepairCallback(holdout=0, norm="l2")
    validate(callback, module_with(forward, step), batches(make))
    assert indices(callback, "repair") == WRONG.nonzero()[:, 0].tolist()
    assert right(callback.result.model.model, X, Y)[WRONG].all()


def test_a_subclass_overrides_the_hooks():
    class Reading(lr.RepairCallback):
        def read_batch(self, batch):
            return batch["pixels"], batch["truth"] - 1

        def read_output(self, result):
            return result["out"]

    module = module_with(lambda self, x: {"aux": x, "out": self.model(x)}, lambda self, b: self(b["pixels"]))
    for layer in (None, "model.2"):
        callback = Reading(layer, holdout=0)
        validate(callback, module, batches(lambda x, y: {"pixels": x, "truth": y + 1}))
        assert right(callback.result.model, X, Y)[WRONG].all()
        assert (callback.result.patch.apply(module)(X)["out"].argmax(1) == Y)[WRONG].all()


@pytest.mark.parametrize(
    ("make", "step"),
    [
        (lambda x, y: x, lambda self, b: None),
        (lambda x, y: {"pixels": x, "truth": y}, lambda self, b: None),
        (lambda x, y: (x, y, y), lambda self, b: None),
        (lambda x, y: (x, ["cat"] * len(y)), lambda self, b: None),
        (lambda x, y: (x, y[:3]), lambda self, b: None),
        (lambda x, y: (x[:, :3], y), lambda self, b: None),
    ],
)
def test_an_unreadable_batch_says_how_to_supply_a_reader(make, step):
    with pytest.raises(lr.RepairError, match="read_batch="):
        validate(lr.RepairCallback(), module_with(Lit.forward, step), batches(make))


def test_an_index_after_the_labels_is_not_taken_for_them():
    module = module_with(lambda self, x, mask=None: self.model(x), lambda self, b: self(b[0]))
    with pytest.raises(lr.RepairError, match="read_batch="):
        validate(lr.RepairCallback(), module, batches(lambda x, y: (x, y, y * 0)))


@pytest.mark.parametrize("activation", [None, nn.Sigmoid()])
@pytest.mark.parametrize("labels", [Y % 2, (Y % 2).float()[:, None], Y % 2 == 1])
def test_binary(activation, labels):
    network = nn.Sequential(untrained(1), nn.Flatten(0), activation or nn.Identity())
    callback, threshold = lr.RepairCallback(holdout=0, norm="l2"), 0.5 if activation else 0.0
    validate(callback, Lit(network), loader(X, labels, batch_size=13))
    wrong = (network(X) > threshold) != Y % 2
    assert indices(callback, "repair") == wrong.nonzero()[:, 0].tolist()
    assert ((callback.result.model(X) > threshold) == Y % 2)[wrong].all()


def test_multi_label_with_ignored_entries():
    network, targets = untrained(3), (X[:, :3] > 0).float()
    targets[::3, 1] = -100
    callback = lr.RepairCallback(holdout=0, norm="l2")
    validate(callback, Lit(network), loader(X, targets))
    before, after = ((((model(X) > 0) == targets) | (targets < 0)).all(1) for model in (network, callback.result.model))
    assert indices(callback, "repair") == (~before).nonzero()[:, 0].tolist()
    assert after[~before].all()


def test_regression_within_a_tolerance():
    network = untrained(2)
    targets = network(X).detach() + 0.1 * X[:, :2]
    callback = lr.RepairCallback(holdout=0, tolerance=0.3)
    validate(callback, Lit(network), loader(X, targets))
    before, after = (((model(X) - targets).abs() <= 0.3).all(1) for model in (network, callback.result.model))
    assert indices(callback, "repair") == (~before).nonzero()[:, 0].tolist()
    assert after[~before].all()


def test_labels_that_leave_the_task_open_ask_for_it():
    one_hot = nn.functional.one_hot(Y).float()
    for labels in (one_hot, X[:, :4]):
        with pytest.raises(lr.RepairError, match="task="):
            validate(lr.RepairCallback(), Lit(), loader(X, labels))
    callback = lr.RepairCallback(task="multiclass", holdout=0)
    validate(callback, Lit(), loader(X, one_hot))
    assert right(callback.result.model, X, Y)[WRONG].all()


@pytest.mark.parametrize("ignored", [-100, 3])
def test_ignored_labels_are_in_no_set(ignored):
    labels, callback = Y.clone(), lr.RepairCallback(ignore_index=ignored)
    labels[:16] = ignored
    validate(callback, Lit(), loader(X, labels, batch_size=16))
    sizes = sum(callback.round.metrics[f"{name}_size"] for name in ("repair", "reference", "drawdown"))
    assert sizes == (labels != ignored).sum()


def test_the_users_rule_and_requirement():
    def unsure(outputs, labels):
        return outputs.softmax(1).gather(1, labels[:, None]) < 0.7

    callback = lr.RepairCallback(holdout=0, is_failure=unsure, requirement=lambda labels: lr.Labels(labels, margin=2))
    validate(callback, Lit(), loader(X, Y))
    caught = unsure(trained()(X), Y)[:, 0]
    assert (caught & ~WRONG).any()
    assert indices(callback, "repair") == caught.nonzero()[:, 0].tolist()
    assert not unsure(callback.result.model(X), Y)[caught].any()


def test_a_rule_that_the_repair_does_not_meet_lowers_efficacy():
    callback = lr.RepairCallback(holdout=0, is_failure=lambda outputs, labels: outputs.softmax(1).amax(1) < 0.9)
    validate(callback, Lit(), loader(X, Y))
    fixed = callback.result.model(X[indices(callback, "repair")]).softmax(1).amax(1) >= 0.9
    assert callback.round.metrics["efficacy"] == pytest.approx(float(fixed.double().mean()))
    assert not fixed.all()


class Sentences(pl.LightningModule):
    def __init__(self, kind):
        super().__init__()
        self.embedding, self.head = nn.Embedding(30, 16), nn.Linear(16, 3)
        attention = nn.TransformerEncoderLayer(16, 2, 32, batch_first=True)
        self.body = attention if kind == "attention" else getattr(nn, kind)(16, 16, batch_first=True)

    def forward(self, input_ids, attention_mask):
        values = self.embedding(input_ids)
        if isinstance(self.body, nn.RNNBase):
            values = self.body(values)[0]
        else:
            values = self.body(values, src_key_padding_mask=attention_mask == 0)
        return self.head((values * attention_mask[..., None]).sum(1) / attention_mask.sum(1, keepdim=True))

    def validation_step(self, batch, batch_idx):
        self(batch["input_ids"], batch["attention_mask"])


def padded(rows):
    tokens = pad_sequence([tokens for tokens, _ in rows], batch_first=True, padding_value=1)
    return {"input_ids": tokens, "attention_mask": (tokens != 1).long(), "labels": torch.tensor([y for _, y in rows])}


@pytest.mark.parametrize(
    ("kind", "layer"),
    [("attention", "body.self_attn"), ("attention", "body.linear1"), ("LSTM", "body"), ("GRU", "body.weight_hh_l0")],
)
def test_hidden_layers_of_sequence_models_with_uneven_padding(kind, layer):
    torch.manual_seed(0)
    module, held = Sentences(kind), []
    data = [(torch.randint(2, 30, (3 + number % 7,)), number % 3) for number in range(20)]
    for batch_size in (3, 20):
        callback = lr.RepairCallback(layer, norm="l2")
        validate(callback, module, DataLoader(data, batch_size=batch_size, collate_fn=padded))
        held.append(indices(callback, "drawdown"))
        failures = padded([data[index] for index in indices(callback, "repair")])
        labels = failures.pop("labels")
        assert (module.eval()(**failures).argmax(1) != labels).all()
        assert torch.equal(callback.result.model(**failures).argmax(1), labels)
    assert held[0] == held[1]
