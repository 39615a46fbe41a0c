"""What `ModelRepair` changes and what it leaves alone, recounted on real models."""

import pytest
import torch
from torch import nn
from torch.nn import functional as F

import lightning_repair as lr
from lightning_repair.pipeline.strategies.acceptance import veto
from lightning_repair.pipeline.strategies.minibatches import Scores
from lightning_repair.plugin import Outcome

from ...models.simulated_device import simulated
from ..kit import blobs, indices, make_trainer, right, same_weights, validate, weights
from .drifted import Classifier, batches, drifted


def repair(module, *data, **options):
    validate(callback := lr.ModelRepair(**options), module, batches(*data))
    return callback


def test_it_gains_under_drift_and_every_metric_is_true():
    module, (x, y), unseen = Classifier(frozen=False), drifted(), drifted(5000, seed=2)
    before, callback = weights(module), repair(module, x, y)
    repaired, metrics = lr.Patch.load(callback.patch_path).apply(module), callback.round.metrics
    assert same_weights(weights(module), before)
    assert same_weights(weights(repaired), weights(callback.result.model))
    assert right(repaired, *unseen).double().mean() > right(module, *unseen).double().mean() + 0.15

    was, now, failures, held = (
        right(module, x, y),
        right(repaired, x, y),
        *map(indices, [callback] * 2, ("repair", "drawdown")),
    )
    changes = now[held].double() - was[held].double()
    assert not was[failures].any()
    assert metrics["efficacy"] == pytest.approx(float(now[failures].double().mean()))
    assert metrics["drawdown"] == pytest.approx(-float(changes.mean()))
    assert metrics["regressions"] == pytest.approx(float((changes < 0).double().mean()))
    assert metrics["drawdown_interval"] == pytest.approx(1.98 * float(changes.std()) / len(held) ** 0.5, rel=0.03)
    losses = [F.cross_entropy(model(x[held]), y[held]).item() for model in (module, repaired)]
    assert [metrics["loss_before"], metrics["loss_after"]] == pytest.approx(losses, rel=1e-4)
    assert sum(metrics[f"{name}_size"] for name in ("repair", "reference", "selection", "drawdown")) == len(x)
    assert sorted(each.index for each in callback.round.dropped) == [index for index in failures if not now[index]]


@pytest.mark.parametrize("has_failures", [True, False])
def test_with_nothing_to_gain_the_change_is_empty(has_failures, recwarn):
    module, (x, y) = Classifier(frozen=False), blobs(1500, seed=1)
    before = weights(module)
    callback = repair(module, x, y if has_failures else module(x).argmax(1), apply=True)
    assert callback.round.outcome is (Outcome.REJECTED if has_failures else Outcome.NO_FAILURES)
    assert (callback.round.doubtful, callback.round.metrics["changed_weights"]) == ((), 0)
    assert not [each for each in recwarn if "lightning_repair" in each.filename]
    callback.save_checkpoint("same.ckpt")
    patched, loaded = lr.Patch.load(callback.patch_path).apply(module), Classifier.load_from_checkpoint("same.ckpt")
    assert all(same_weights(weights(each), before) for each in (module, callback.result.model, patched, loaded))


@pytest.mark.parametrize("all_frozen", [False, True])
def test_frozen_parameters_stay_unless_all_are_frozen(all_frozen):
    module = Classifier().requires_grad_(False) if all_frozen else Classifier()
    callback = repair(module, *drifted(300))
    assert callback.round.outcome is Outcome.REPAIRED
    assert all_frozen or torch.equal(callback.result.model.net[0].weight, module.net[0].weight)


@pytest.mark.parametrize("class_weights", [None, [1.0, 30.0]])
def test_accuracy_is_not_bought_with_a_rare_class(class_weights):
    """The model raises many false alarms, so giving up the rare class would gain ten points."""

    class Detector(Classifier):
        def validation_step(self, batch):
            F.cross_entropy(self(batch[0]), batch[1], class_weights and torch.tensor(class_weights))

    def data(count):
        labels = (torch.rand(count) < 0.06).long()
        return torch.randn(count, 2) + 2.0 * labels[:, None] * torch.tensor([1.0, 0.0]), labels

    module = Detector()
    module.net = nn.Linear(2, 2)
    module.net.load_state_dict({"weight": torch.tensor([[-1.0, 0.0], [1.0, 0.0]]), "bias": torch.tensor([1.0, -1.0])})
    repaired, (x, y) = repair(module, *data(3000)).result.model, data(20_000)
    before, after = (right(model, x, y)[y == 1].double().mean() for model in (module, repaired))
    assert after > before - 0.06


@pytest.mark.parametrize(("margin", "harm"), [(1.0, None), (0.1, "relative margin"), (-0.1, "recall")])
def test_recall_is_said_to_fall_only_if_a_prediction_has_changed(margin, harm):
    classes = (torch.arange(100) < 5).long()
    before, after = (
        Scores(margins, torch.ones(100).long(), classes, margins, [], [])
        for margins in (torch.ones(100), torch.where(classes == 1, margin, 1.0))
    )
    assert veto(before, after) == (harm and f"the {harm} of a rare class")


def test_another_head_is_not_harmed():
    class TwoHeads(Classifier):
        def __init__(self):
            super().__init__(frozen=False)
            self.other = nn.Linear(16, 3).requires_grad_(False)
            self.net[2].requires_grad_(False)

        def second(self, x):
            return 10 * self.other(self.net[:2](x))

        def validation_step(self, batch):
            x, y, z = batch
            self.log("val_loss", F.cross_entropy(self(x), y) + F.cross_entropy(self.second(x), z))

    module, (x, y), (unseen, _) = TwoHeads(), drifted(), drifted(5000, seed=2)
    repaired, wanted = repair(module, x, y, module.second(x).argmax(1)).result.model, module.second(unseen).argmax(1)
    before, after = (F.cross_entropy(model.second(unseen), wanted) for model in (module, repaired))
    assert after < 1.3 * before


def test_a_later_round_keeps_the_applied_fixes():
    module, (x, y) = Classifier(), drifted(300)
    start, callback = weights(module), repair(module, x, y, apply=True)
    fixed = [index for index in indices(callback, "repair") if right(module, x, y)[index]]
    module.load_state_dict(start)  # Training has undone the fixes.
    assert fixed
    assert not right(module, x, y)[fixed].any()
    validate(callback, module, batches(*blobs(300, seed=4)))
    assert callback.round.metrics["earlier_fixes"] == len(fixed)
    assert right(module, x, y)[fixed].all()


def test_only_wrong_labels_are_doubted():
    x, y = blobs(1500, seed=1, noise=0.8)
    wrong = torch.arange(len(y)) % 25 == 0
    callback = repair(Classifier(), x, y.where(~wrong, (y + 1) % 4))
    doubted = wrong[[each.index for each in callback.round.doubtful]]
    assert doubted.double().mean() > 0.85
    assert doubted.sum() > 0.6 * wrong.sum()
    assert f"(0, {callback.round.doubtful[0].index})" in callback.report_path.read_text("utf-8")


def test_regression_with_a_summed_loss():
    class Regressor(Classifier):
        def validation_step(self, batch):
            F.mse_loss(self(batch[0]), batch[1], reduction="sum")

    module, (x, _) = Regressor(), blobs(2300)
    targets = module(x).detach() + 0.5
    repaired = repair(module, x[:300], targets[:300], tolerance=0.4).result.model
    assert ((repaired(x) - targets)[300:].abs() < 0.4).all(1).double().mean() > 0.9


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["cuda", "mps"])
def test_on_an_accelerator(kind, monkeypatch):
    if kind == "cuda":  # The simulation takes the result's move to the CPU for a mix of devices.
        monkeypatch.setattr(nn.Module, "cpu", lambda module: module)
    module, callback, data = Classifier(frozen=False), lr.ModelRepair(apply=True), batches(*drifted(300))
    trainer, module.log, module.log_dict = make_trainer(callback), lambda *_, **__: None, lambda *_, **__: None
    with simulated(kind) as device:
        trainer.strategy.model_to_device = lambda: nn.Module.to(module, device)
        trainer.strategy.batch_to_device = lambda batch, *_, **__: [tensor.to(device) for tensor in batch]
        trainer.validate(module, data, verbose=False)
    assert callback.round.outcome is Outcome.REPAIRED
    assert callback.report_path is not None


def test_no_time_is_not_reported_as_nothing_to_gain():
    with pytest.warns(UserWarning, match="time_limit"):
        callback = repair(Classifier(), *drifted(), time_limit=0)
    assert (callback.round.outcome, callback.result.model, callback.patch_path) == (Outcome.GAVE_UP, None, None)
    with pytest.raises(lr.RepairError):
        callback.save_checkpoint("none.ckpt")


@pytest.mark.parametrize("options", [{"weights": "first"}, {"suite": 3}, {"previous": 3}, {"layer": "auto"}])
def test_bad_arguments_are_refused_at_once(options):
    with pytest.raises(lr.RepairError, match=next(iter(options))):
        lr.ModelRepair(**options)
