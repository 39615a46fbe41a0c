"""What cannot be repaired is refused early, for its true cause, and at no cost in training."""

import copy
import inspect
import re
from contextlib import contextmanager

import pytest
import torch
import torchmetrics as tm
from torch import nn
from torch.nn import functional as F

import lightning_repair as lr

from ..kit import CLASSES, FEATURES, Lit, fit, loader, trained, untrained, validate
from .modules import ODD, X, Y, batches, bce, build, ce, check, plain


@contextmanager
def averaged(network):
    own = copy.deepcopy(network.state_dict())
    network.load_state_dict({name: 1.0001 * value for name, value in own.items()})
    yield
    network.load_state_dict(own)


def with_average(self, batch):
    with averaged(self.net):
        return ce(self(batch[0]), batch[1])


def mixup(self, batch):
    (x, y), order = batch, torch.randperm(len(batch[0]))
    logits = self(0.5 * x + 0.5 * x[order])
    return 0.5 * ce(logits, y) + 0.5 * ce(logits, y[order])


def contrast(self, batch):
    return ce(self(batch[0]) @ self(0.9 * batch[0]).t(), torch.arange(len(batch[0])))


def pinball(self, batch):
    error, levels = batch[1][0][:, None] - self(batch[0]["past"]), torch.tensor([0.1, 0.5, 0.7, 0.9])
    return torch.maximum(levels * error, (levels - 1) * error).mean()


def windows(x, y):
    return {"past": x}, (trained()(x)[:, 1].detach() + 0.1 * x[:, 0], None)


def detections(x, y):
    return list(x), [{"boxes": torch.ones(2, 4), "labels": label.repeat(2)} for label in y]


def reconstruction_error(self, x):
    return (self.decoder(self(x)) - x).square().mean(1)


def log_likelihood(self, batch):
    rate = self.decoder(self(batch["counts"]))
    return (rate.exp() - batch["counts"] * rate).mean()


REFUSED = {
    "batch statistics": (lambda s, x: s.net(x - x.mean(0)), lambda s, b: ce(s(b[0]), b[1]), None, "independent"),
    "random": (lambda s, x: s.net(F.dropout(x)), lambda s, b: ce(s(b[0]), b[1]), None, "random"),
    "autoencoder": (plain, lambda s, b: F.mse_loss(s.decoder(s(b[0])), b[0]), None, "autoencoder"),
    "autoencoder of pixels": (plain, lambda s, b: bce(s.decoder(s(b[0])), b[0].sigmoid()), None, "autoencoder"),
    "autoencoder by hand": (plain, lambda s, b: reconstruction_error(s, b[0]).mean(), None, "autoencoder"),
    "autoencoder of counts": (plain, log_likelihood, lambda x, y: {"counts": x, "site": y}, "autoencoder"),
    "no labels": (plain, lambda s, b: s(b).logsumexp(1).mean(), lambda x, y: x, "autoencoder"),
    "contrastive": (plain, contrast, None, "contrastive"),
    "triplets": (plain, lambda s, b: torch.cdist(z := s(b[0]), z)[b[1][:, None] == b[1]].mean(), None, "contrastive"),
    "quantiles": (plain, pinball, windows, "quantile.*tolerance="),
    "detector": (plain, lambda s, b: [{"boxes": s(image)} for image in b[0]], detections, "detector"),
    "anomaly scores": (plain, lambda s, b: s.auroc.update(s(b[0]).norm(dim=1), b[1] % 2), None, "anomaly"),
    "anomaly maps": (plain, lambda s, b: {"anomaly_map": s(b["image"])}, lambda x, y: {"image": x, "gt": y}, "anomaly"),
    "the nearest class": (plain, lambda s, b: s(b[0]).argmin(1) == b[1], None, "way of its own"),
    "classes looked up": (plain, lambda s, b: (ce(z := s(b[0]), b[1]), 3 - z.argmax(1) == b[1]), None, "its own"),
    "mixup": (plain, mixup, None, "mixup"),
    "weights swapped in the step": (plain, with_average, None, "averag"),
    "NaN inputs": (plain, lambda s, b: ce(s(b[0]), b[1]), lambda x, y: (x * torch.nan, y), "inputs.*NaN"),
    "no label counts": (plain, lambda s, b: ce(s(b[0]), b[1]), lambda x, y: (x, 0 * y - 100), "label.*ignored"),
}


@pytest.mark.parametrize("name", REFUSED)
def test_a_refusal_names_its_cause_and_only_arguments_that_exist(name):
    forward, step, make, cause = REFUSED[name]
    module = build(step, forward, decoder=nn.Linear(CLASSES, FEATURES), auroc=tm.AUROC("binary"))
    with pytest.raises(lr.RepairError, match=cause) as refusal:
        validate(lr.ModelRepair(), module, batches(make) if make else batches())
    advised = set(re.findall(r"(\w+)=", str(refusal.value)))
    callback = lr.RepairCallback if "RepairCallback" in str(refusal.value) else lr.ModelRepair
    assert advised <= inspect.signature(callback).parameters.keys()
    assert "read_batch" not in advised or name == "mixup"


@pytest.mark.filterwarnings("ignore:repair.*no loss or metric")
def test_the_advice_for_quantiles_works():
    module, targets = build(pinball, plain), windows(X, Y)[1][0]
    callback = lr.RepairCallback(holdout=0, norm="l2", tolerance=0.1, read_output=lambda quantiles: quantiles[:, 1])
    validate(callback, module, batches(windows))
    before, after = ((m.net(X)[:, 1] - targets).abs() > 0.1 for m in (module, callback.result.patch.apply(module)))
    assert before.any()
    assert not after[before].any()


def test_the_advice_for_anomaly_scores_works():
    module = build(lambda s, b: ((s(b[0]).norm(dim=1) > 5) == b[1]).sum(), plain)
    labels = (module.net(X).norm(dim=1) > 5).float()
    labels[0] = 1 - labels[0]
    check(module, batches(labels=labels), lambda m: (m.net(X).norm(dim=1) > 5) != labels)


def test_a_weight_that_is_nan_is_named():
    module = build(lambda s, b: ce(s(b[0]), b[1]), plain)
    module.net[2].bias.data[0] = torch.nan
    with pytest.raises(lr.RepairError, match=r"net\.2\.bias"):
        validate(lr.RepairCallback(), module, batches())


@pytest.mark.parametrize("make", [lr.RepairCallback, lr.ModelRepair])
def test_a_refusal_stops_fit_only_before_training(make, tmp_path):
    regressor = type("Regressor", (Lit,), {"validation_step": lambda s, b, _: F.mse_loss(s(b[0])[:, 0], b[1])})
    data, module = loader(X, ODD + X[:, 0]), regressor()
    with pytest.raises(lr.RepairError, match="tolerance="):
        fit([make(dirpath=tmp_path)], module, data)
    assert module.global_step == 0
    with pytest.warns(UserWarning, match="tolerance="):
        trainer = fit([callback := make(dirpath=tmp_path)], module, data, num_sanity_val_steps=0)
    assert trainer.current_epoch == 2
    assert callback.result.model is None


OTHER_SCORES = {
    "another function": (lambda s, x: s.net(x / 2 + 1), lambda s, b: ce(s.net(b[0]), b[1])),
    "another output": (lambda s, x: (-s.net(x), s.net(x)), lambda s, b: ce(s(b[0])[1], b[1])),
}


@pytest.mark.parametrize("name", OTHER_SCORES)
@pytest.mark.parametrize("options", [{"spec": lr.Points(X[:2], lr.Labels(Y[:2]))}, {"keep": X[:2] + 1}])
def test_a_requirement_that_is_not_held_on_forward_is_warned_of(name, options):
    forward, step = OTHER_SCORES[name]
    with pytest.warns(UserWarning, match="NOT forward's own"):
        validate(lr.RepairCallback(norm="l2", **options), build(step, forward), batches())


def test_cases_that_pass_only_at_the_steps_threshold_are_named():
    module = build(lambda s, b: (s(b[0])[:, 0].sigmoid() > 0.1) == b[1], plain, net=untrained(1))
    module.net[4].bias.data -= 1
    (suite := lr.Suite("cases")).add(X[:1] + 1, [1], ids=["faint"])
    with pytest.warns(UserWarning, match="NOT on forward's.*faint"):
        validate(callback := lr.RepairCallback(spec=suite, norm="l2"), module, batches(labels=ODD))
    assert not suite.check(callback.result.model).holds
