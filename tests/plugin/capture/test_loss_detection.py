"""Modules in the styles that people write, with no arguments: the failures are those of their own validation."""

import pytest
import torch
import torchmetrics as tm
from torch import nn
from torch.nn import functional as F
from torch.utils.data import DataLoader, TensorDataset

import lightning_repair as lr

from ..kit import CLASSES, FEATURES, indices, noisy, trained, untrained, validate
from .modules import FORWARDS, ODD, TAGS, X, Y, accuracy, batches, bce, build, ce, check, focal, plain

pytestmark = pytest.mark.filterwarnings("error:repair.*(no loss or metric|outputs)")


def top_k(logits, y):
    picked = logits.topk(3, 1, True, True)[1].t()
    correct = picked.eq(y.view(1, -1).expand_as(picked))
    return [correct[:k].reshape(-1).float().sum(0) for k in (1, 3)]


def sorted_by_length(self, batch):
    order = batch[0][:, 0].argsort(descending=True)
    return ce(self(batch[0][order]), batch[1][order])


def in_chunks(self, batch):
    return ce(torch.cat([self(part) for part in batch[0].split(8)]), batch[1])


def in_numpy(self, batch):
    logits = self(batch[0])
    return ce(logits, batch[1]), (logits.cpu().numpy().argmax(1) == batch[1].numpy()).mean()


class SoftTargets(nn.Module):
    def forward(self, logits, targets):
        return torch.sum(-targets * F.log_softmax(logits, dim=-1), dim=-1).mean()


MULTICLASS = {"task": "multiclass", "num_classes": CLASSES}
STEPS = {
    "cross-entropy": lambda s, b: ce(s(b[0]), b[1]),
    "keywords": lambda s, b: ce(target=b[1], input=s(x=b[0])),
    "a loss module": lambda s, b: s.criterion(s(b[0]), b[1]),
    "a loss made in the step": lambda s, b: nn.CrossEntropyLoss(label_smoothing=0.1)(s.forward(b[0]), b[1]),
    "log-softmax in the step": lambda s, b: F.nll_loss(s(b[0]).log_softmax(1), b[1]),
    "a temperature": lambda s, b: ce(s(b[0]) / 2.5, b[1]),
    "focal": lambda s, b: focal(s(b[0]), b[1]),
    "gathered by hand": lambda s, b: -s(b[0]).log_softmax(-1).gather(-1, b[1][:, None]).mean(),
    "soft targets by hand": lambda s, b: s.soft(s(b[0]), F.one_hot(b[1], CLASSES) * 0.9 + 0.025),
    "kl": lambda s, b: F.kl_div(s(b[0]).log_softmax(1), F.one_hot(b[1], CLASSES).float(), reduction="batchmean"),
    "argmax": lambda s, b: accuracy(s(b[0]), b[1]),
    "max": lambda s, b: torch.max(s(b[0]).data, 1)[1].eq(b[1]).sum().item(),
    "keepdim": lambda s, b: (p := s(b[0]).argmax(dim=1, keepdim=True)).eq(b[1].view_as(p)).sum(),
    "top 1 and top 3": lambda s, b: top_k(s(b[0]), b[1]),
    "a metric": lambda s, b: s.metric(s(b[0]), b[1]),
    "a metric's update": lambda s, b: s.metric.update(preds=s(b[0]).softmax(-1), target=b[1]),
    "a metric of classes": lambda s, b: s.metric(torch.argmax(s(b[0]), dim=1), b[1]),
    "a collection": lambda s, b: s.collection(s(b[0]), b[1]),
    "a functional metric": lambda s, b: tm.functional.accuracy(s(b[0]), b[1], **MULTICLASS),
    "a functional f1": lambda s, b: tm.functional.f1_score(s(b[0]).argmax(1), b[1], average="macro", **MULTICLASS),
    "a mean of the loss": lambda s, b: s.mean(ce(s(b[0]), b[1])),
    "a penalty beside": lambda s, b: ce(z := s(b[0]), b[1]) + F.mse_loss(z, torch.zeros_like(z)),
    "consistency beside": lambda s, b: ce(z := s(b[0]), b[1]) + F.mse_loss(s(b[0] + torch.randn_like(b[0])), z),
    "a part": lambda s, b: ce(s.net(b[0]), b[1]),
    "sorted rows": sorted_by_length,
    "chunks": in_chunks,
    "a loss for each chunk": lambda s, b: sum(ce(s(x), y) for x, y in zip(b[0].split(8), b[1].split(8), strict=True)),
    "a loss for each slice": lambda s, b: sum(ce(s(b[0][n::2]), b[1][n::2]) for n in range(min(2, len(b[1])))),
    "numpy": in_numpy,
}


@pytest.mark.parametrize("name", STEPS)
def test_losses_and_metrics(name):
    parts = {
        "criterion": nn.CrossEntropyLoss(weight=torch.rand(CLASSES)),
        "soft": SoftTargets(),
        "metric": tm.Accuracy(**MULTICLASS),
        "mean": tm.MeanMetric(),
        "collection": tm.MetricCollection([tm.Accuracy(**MULTICLASS), tm.F1Score(**MULTICLASS)]),
    }
    check(build(STEPS[name], plain, **parts), batches())


@pytest.mark.parametrize("name", FORWARDS)
def test_whatever_forward_gives(name):
    forward, step = FORWARDS[name]
    check(build(step, forward), batches())


BINARY = {
    "logits": (plain, lambda s, b: bce(s(b[0]), b[1][:, None]), 0.5),
    "squeezed": (lambda s, x: s.net(x).squeeze(), lambda s, b: bce(s(b[0]).view(-1), b[1]), 0.5),
    "a sigmoid in forward": (lambda s, x: s.net(x).sigmoid(), lambda s, b: nn.BCELoss()(s(b[0])[:, 0], b[1]), 0.5),
    "a sigmoid in the step": (plain, lambda s, b: nn.BCELoss()(s(b[0]).sigmoid().flatten(), b[1]), 0.5),
    "clamped": (lambda s, x: s.net(x).sigmoid().clamp(1e-6, 1), lambda s, b: nn.BCELoss()(s(b[0])[:, 0], b[1]), 0.5),
    "smoothed": (lambda s, x: 0.01 + 0.98 * s.net(x).sigmoid(), lambda s, b: nn.BCELoss()(s(b[0])[:, 0], b[1]), 0.5),
    "rounded": (plain, lambda s, b: (s(b[0]).sigmoid().round()[:, 0] == b[1]).float().mean(), 0.5),
    "a threshold": (plain, lambda s, b: bce(z := s(b[0])[:, 0], b[1]) + ((z.sigmoid() > 0.4) == b[1]).sum(), 0.4),
    "a metric's threshold": (plain, lambda s, b: s.metric.update(s(b[0]).sigmoid()[:, 0], b[1].int()), 0.4),
    "a functional metric": (plain, lambda s, b: tm.functional.accuracy(s(b[0]).sigmoid()[:, 0], b[1], "binary"), 0.5),
}


@pytest.mark.parametrize("name", BINARY)
def test_binary_scores_are_held_to_the_steps_threshold(name):
    forward, step, threshold = BINARY[name]
    module = build(step, forward, net=untrained(1), metric=tm.Accuracy("binary", threshold=0.4))
    check(module, batches(labels=ODD), lambda m: (m.net(X)[:, 0].sigmoid() > threshold) != ODD)


def test_a_layer_under_two_names_is_one_layer():
    module = build(STEPS["cross-entropy"], plain)
    module.head, module.backbone = module.net[-1], nn.Sequential(*module.net[:-1])
    for layer in (None, "head", "all"):
        check(module, batches(), layer=layer)


def test_saturated_probabilities_that_are_smoothed_need_no_larger_change_than_plain_ones():
    def change(forward):
        module = build(lambda s, b: F.binary_cross_entropy(s(b[0]), b[1]), forward, net=untrained(3))
        module.net[4].weight.data *= 100
        return check(module, batches(labels=TAGS), lambda m: ((m.net(X) > 0) != TAGS).any(1)).result.objective

    assert change(lambda s, x: 0.01 + 0.98 * s.net(x).sigmoid()) == pytest.approx(
        change(lambda s, x: s.net(x).sigmoid()), rel=0.01
    )


def test_a_saturated_sigmoid_in_forward_is_held_to_another_threshold_by_its_logits():
    module = build(lambda s, b: (s(b[0]) > 0.3) == b[1], lambda s, x: s.net(x).sigmoid(), net=untrained(3))
    module.net[4].weight.data *= 100
    callback = check(module, batches(labels=TAGS), lambda m: ((m(X) > 0.3) != TAGS).any(1))
    assert callback.metrics["repair/largest_change"] < 1000


def test_several_labels_for_each_sample():
    module = build(lambda s, b: bce(s(b[0]), b[1]), plain, net=untrained(3))
    check(module, batches(labels=TAGS), lambda m: ((m.net(X) > 0) != TAGS).any(1))


def zeroed(losses, known):
    losses[~known] = 0
    return losses


MASKS = {
    "a weight": lambda z, y, known: bce(z, y, weight=known.float()),
    "where": lambda z, y, known: torch.where(known, bce(z, y, reduction="none"), 0.0),
    "where not": lambda z, y, known: torch.where(~known, torch.zeros_like(y), bce(z, y, reduction="none")),
    "after a focal term": lambda z, y, known: (1 - (-(each := bce(z, y, reduction="none"))).exp()) ** 2 * each * known,
    "assigned": lambda z, y, known: zeroed(2 * bce(z, y, reduction="none"), known),
}


@pytest.mark.parametrize("name", MASKS)
def test_labels_that_the_loss_masks_are_not_failures(name):
    module = build(lambda s, b: MASKS[name](s(b[0]), b[1], b[0][:, 3:6] > 0).sum(), plain, net=untrained(3))
    check(module, batches(labels=TAGS), lambda m: (((m.net(X) > 0) != TAGS) & (X[:, 3:6] > 0)).any(1))


def test_classes_that_the_step_reorders_are_repaired_in_that_order():
    order = [0, 1, 3, 2]
    module = build(lambda s, b: ce(s(b[0])[:, order], b[1]), plain)
    check(module, batches(), lambda m: m.net(X)[:, order].argmax(1) != Y)


def test_an_auroc_of_one_logit_does_not_replace_the_cross_entropy():
    def step(self, batch):
        self.auroc.update((logits := self(batch[0]))[:, 1], batch[1])
        return ce(logits, batch[1])

    module = build(step, plain, net=untrained(2), auroc=tm.AUROC("binary"))
    check(module, batches(labels=Y % 2), lambda m: m.net(X).argmax(1) != Y % 2)


def test_a_threshold_in_a_buffer():
    module = build(lambda s, b: (s(b[0])[:, 0].sigmoid() > s.threshold) == b[1], plain, net=untrained(1))
    module.register_buffer("threshold", torch.tensor(0.45))
    check(module, batches(labels=ODD), lambda m: (m.net(X)[:, 0].sigmoid() > 0.45) != ODD)


def test_regression_needs_only_its_tolerance():
    module = build(lambda s, b: F.mse_loss(s(b[0])[:, 0] * 10, b[1] / 2), plain, net=untrained(1))
    targets = 20 * module.net(X)[:, 0].detach() + X[:, 0]
    with pytest.raises(lr.RepairError, match="tolerance="):
        validate(lr.RepairCallback(), module, batches(labels=targets))
    check(module, batches(labels=targets), lambda m: (m.net(X)[:, 0] * 10 - targets / 2).abs() > 1, tolerance=1.0)


VIEWS = {
    "two calls": lambda s, x: (s(x) + s(x.roll(1, 1))) / 2,
    "stacked": lambda s, x: torch.stack([s(view) for view in (x, 0.5 * x, x.flip(1))]).mean(0),
    "probabilities": lambda s, x: (s(x).softmax(1) + s(0.3 * x).softmax(1)).log(),
    "crops": lambda s, x: s(torch.stack([x, x.flip(1)], 1).view(-1, FEATURES)).view(len(x), 2, -1).mean(1),
    "joined": lambda s, x: sum(s(torch.cat([x, x.flip(1)])).chunk(2)),
    "an ensemble": lambda s, x: s(x) + s.other(x),
}


@pytest.mark.parametrize("name", VIEWS)
def test_averaged_views_are_repaired_as_a_whole(name):
    scores = VIEWS[name]
    module = build(lambda s, b: ce(scores(s, b[0]), b[1]), plain, other=untrained())
    check(module, batches(), lambda m: scores(m, X).argmax(1) != Y)


def test_the_average_that_validation_runs_is_repaired_and_not_its_twin():
    module = build(lambda s, b: ce(s.average(b[0]), b[1]), plain, average=trained().requires_grad_(False))
    check(module, batches(), lambda m: m.average(X).argmax(1) != Y)


def test_a_student_is_repaired_and_not_its_teacher():
    def step(self, batch):
        taught, learnt = self.teacher(batch[0]), self(batch[0])
        return accuracy(taught, batch[1]) + ce(learnt, taught.softmax(1)) + ce(learnt, batch[1])

    check(build(step, plain, teacher=untrained().requires_grad_(False)), batches())


def test_of_two_heads_the_one_with_a_metric_is_repaired_and_the_warning_says_so():
    def step(self, batch):
        extra, main = self(batch[0])
        return ce(extra, batch[1] % 2) + ce(main, batch[1]) + accuracy(main, batch[1])

    check(build(step, lambda s, x: (s.extra(x), s.net(x)), extra=untrained(2)), batches())
    module = build(lambda s, b: sum(ce(z, b[1]) for z in s(b[0])), lambda s, x: (s.net(x), s.b(x)), b=untrained())
    with pytest.warns(UserWarning, match="2 outputs"):
        check(module, batches())


def test_scores_that_are_kept_for_the_end_of_the_epoch_are_confirmed_by_the_call():
    module = build(lambda s, b: s.kept.append((s(b[0]).cpu(), b[1].cpu())), plain, kept=[])
    check(module, batches())


def test_a_reading_that_cannot_be_confirmed_warns_once():
    module = build(lambda s, b: s.kept.append((s(b[0]), b[1] * 1)), plain, kept=[])
    with pytest.warns(UserWarning, match="no loss or metric") as caught:
        check(module, batches())
    assert sum("no loss or metric" in str(warning.message) for warning in caught) == 1


def test_labels_that_are_shifted_and_put_aside_count_as_shifted():
    module = build(lambda s, b: s.kept.append((s(b[0]), b[1] - 1)), plain, kept=[])
    with pytest.warns(UserWarning, match="no loss or metric"):
        check(module, batches(labels=Y + 1))


@pytest.mark.parametrize("weights", [lambda y: None, torch.ones_like])
@pytest.mark.parametrize("distance", [torch.abs, torch.square])
def test_a_handwritten_regression_loss_on_a_target_and_its_weight(weights, distance):
    module = build(lambda s, b: distance(s(b[0])[:, 0] - b[1][0]).mean(), plain, net=untrained(1))
    targets = module.net(X)[:, 0].detach() + 0.1 * X[:, 0]
    data = batches(lambda x, y: (x, (y, weights(y))), targets)
    check(module, data, lambda m: (m.net(X)[:, 0] - targets).abs() > 0.1, tolerance=0.1)


def test_a_metric_that_takes_a_mask_is_not_taken_to_count_what_it_masks():
    class Masked(tm.classification.BinaryAccuracy):
        def update(self, scores, labels, known):
            super().update(scores[known], labels[known])

    def step(self, batch):
        self.metric.update(self(batch[0])[:, 0].sigmoid(), batch[1].nan_to_num().int(), batch[1].isfinite())

    module, labels = build(step, plain, net=untrained(1), metric=Masked()), ODD.masked_fill(Y == 3, torch.nan)
    check(module, batches(labels=labels), lambda m: ((m.net(X)[:, 0] > 0) != ODD) & (Y != 3))


def test_model_repair_counts_by_the_steps_threshold(tmp_path):
    x = noisy(400)[0]
    module = build(lambda s, b: (s(b[0]) > 0.8) == b[1], lambda s, x: s.net(x).sigmoid()[:, 0], net=untrained(1))
    validate(
        callback := lr.ModelRepair(dirpath=tmp_path), module, DataLoader(TensorDataset(x, x[:, 0].gt(0).float()), 100)
    )
    held = x[indices(callback, "drawdown")]
    before, after = (((m(held) > 0.8) == (held[:, 0] > 0)).float().mean() for m in (module, callback.result.model))
    assert after > before
    assert callback.metrics["repair/drawdown"] == pytest.approx(float(before - after), abs=1e-6)
