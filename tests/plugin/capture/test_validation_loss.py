"""The replayed loss must equal the module's own on other samples and other weights, and have the same gradient."""

import copy

import pytest
import torch
import torchmetrics as tm
from torch.nn import functional as F

import lightning_repair as lr
from lightning_repair.models.calling import main_output
from lightning_repair.pipeline.buffers import group_by_shape, joined_inputs
from lightning_repair.plugin.trainer.validations import Validations

from ..kit import CLASSES, trained, untrained, validate
from .modules import ODD, TAGS, X, Y, batches, bce, build, ce, focal, plain, with_loss

WEIGHTS = [0.2, 1.0, 3.0, 7.0]


def captured_by(module, data, monkeypatch):
    """What `ModelRepair` captures in a validation, and the model that it would repair."""
    found, finish = [], Validations.finish

    def stop_after_capture(self):
        finish(self)
        found.extend([self.captured, self.target.scoring_copy()])
        raise InterruptedError

    monkeypatch.setattr(Validations, "finish", stop_after_capture)
    with pytest.raises(InterruptedError):
        validate(lr.ModelRepair(), module, data)
    return found


def dice(s, x, y):
    probabilities = (logits := s(x)).sigmoid()
    return 1 - (2 * (probabilities * y).sum() + 1) / (probabilities.sum() + y.sum() + 1) + bce(logits, y) / 2


def two_heads(s, x, y):
    first, second = s(x)
    return ce(first, y) + 0.3 * ce(second, y % 2)


LOSSES = {
    "class weights": (plain, CLASSES, Y, lambda s, x, y: ce(s(x), y, torch.tensor(WEIGHTS), ignore_index=1)),
    "sample weights": (plain, CLASSES, Y, lambda s, x, y: (ce(s(x), y, reduction="none") * x[:, 0].abs()).mean()),
    "focal": (plain, CLASSES, Y, lambda s, x, y: focal(s(x) / 2, y)),
    "a mask": (plain, CLASSES, Y, lambda s, x, y: ce(s(x)[y != 2], y[y != 2])),
    "inside forward": (with_loss, CLASSES, Y, lambda s, x, y: s(x, labels=y)[0]),
    "no forward": (None, CLASSES, Y, lambda s, x, y: ce(s.net(x), y, label_smoothing=0.2)),
    "softmax for serving": (lambda s, x: s.net(x).softmax(1), CLASSES, Y, lambda s, x, y: ce(s.net(x), y)),
    "pos_weight": (plain, 1, ODD, lambda s, x, y: bce(s(x).view(len(y)), y, pos_weight=torch.tensor([25.0]))),
    "a threshold": (plain, 1, ODD, lambda s, x, y: F.binary_cross_entropy(0.1 + 0.8 * s(x)[:, 0].sigmoid(), y)),
    "dice": (plain, 3, TAGS, dice),
    "two heads": (lambda s, x: (s.net(x), s.second(x)), CLASSES, Y, two_heads),
}


@pytest.mark.filterwarnings("ignore:repair.*outputs")
@pytest.mark.parametrize("name", LOSSES)
def test_the_replayed_loss_is_the_modules_own(name, monkeypatch):
    forward, outputs, labels, function = LOSSES[name]

    def step(self, batch):
        loss = function(self, *batch)
        self.mean.update(loss.nan_to_num())
        self.log_dict({"val_loss": loss.detach(), "perplexity": loss.exp()})

    module = build(step, forward, net=untrained(outputs), second=untrained(2), mean=tm.MeanMetric())
    captured, model = captured_by(module, batches(labels=labels), monkeypatch)
    group = max(group_by_shape(captured.samples("failures") + captured.samples("passing")), key=len)
    rows, own, state = [sample.index for sample in group][1:], copy.deepcopy(module), module.mean.weight.clone()
    for each in (model, own):
        with torch.no_grad():
            each.net[2].weight.mul_(1.5)
            each.second[4].bias.add_(torch.tensor([1.0, 0.0]))
    terms = captured.loss_on(group[1:])(main_output(model(joined_inputs(group[1:]))), model)
    expected = function(own, X[rows], labels[rows])
    assert len(terms) == 1 + (name == "two heads")
    torch.testing.assert_close(sum(terms.values()), expected)
    (sum(terms.values()) + expected).backward()
    torch.testing.assert_close(model.net[0].weight.grad, own.net[0].weight.grad)
    assert module.mean.weight == state


def test_a_step_with_only_a_metric_gets_the_usual_loss(monkeypatch):
    module = build(lambda s, b: (s(b[0]).argmax(1) == b[1]).float().mean(), plain)
    captured, model = captured_by(module, batches(), monkeypatch)
    group = captured.samples("failures")
    scores = model(joined_inputs(group))
    assert not captured.losses
    assert captured.loss_on(group)(scores, model) == {"main": ce(scores, Y[[sample.index for sample in group]])}


def test_the_wrappers_loss_is_used(monkeypatch):
    captured, model = captured_by(lr.RepairableModule(trained(), loss=focal), batches(), monkeypatch)
    group = captured.samples("failures")
    scores = model(joined_inputs(group))
    assert captured.loss_on(group)(scores, model) == {"main": focal(scores, Y[[sample.index for sample in group]])}
