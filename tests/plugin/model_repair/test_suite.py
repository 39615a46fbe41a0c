"""A suite and a previous model in the Trainer."""

from pathlib import Path

import pytest
import torch
from pytorch_lightning.cli import LightningCLI

import lightning_repair as lr
from lightning_repair.plugin import Outcome

from ..kit import Spy, blobs, indices, right, validate
from .drifted import Classifier, batches, first_epoch_is_best, fit

X, Y = blobs(400, seed=1, noise=1.5)


@pytest.fixture
def suite():
    wrong = (~right(Classifier(), X, Y)).nonzero()[:3, 0]
    suite = lr.Suite("cases")
    suite.add(X[wrong], Y[wrong], ids=["a", "b", "c"])
    return suite


def test_failing_cases_are_logged_and_the_best_checkpoint_ends_up_passing_all(suite):
    module, callback, spy, saver = Classifier(), lr.ModelRepair(suite="cases", apply=True), Spy(), first_epoch_is_best()
    fit(plain := Classifier(), data=(X, Y))
    fit(module, callback, spy, saver, data=(X, Y))
    assert len(spy.seen) == 2
    assert spy.seen[-1] == {"repair/failing_cases": len(suite.check(plain).failing)} != {"repair/failing_cases": 0}
    assert suite.check(module).holds
    assert suite.check(Classifier.load_from_checkpoint(saver.best_model_path)).holds
    assert torch.equal(module.net[0].weight, plain.net[0].weight)
    assert not set(indices(callback, "drawdown")) & set((~right(Classifier(), X, Y)).nonzero()[:3, 0].tolist())


def test_a_suite_that_cannot_pass_gives_a_warning_and_no_model(suite):
    """A network with no biases gives an input and its double the same class."""
    module, x = Classifier(), X[:1]
    module.net = torch.nn.Linear(8, 4, bias=False)
    suite.add(torch.cat([3 * x, 6 * x]), [0, 1], ids=["once", "twice"])
    with pytest.warns(UserWarning, match="NOT repaired.*(once|twice)"):
        fit(module, callback := lr.ModelRepair(suite=suite), data=(X[:6], Y[:6]), max_epochs=1)
    assert callback.result.model is None
    assert callback.metrics["repair/unfixed_cases"] > 0


def test_a_run_that_never_validates_names_the_failing_cases(suite):
    with pytest.warns(UserWarning, match="NOT repaired.*'a'"):
        fit(Classifier(), lr.ModelRepair(suite=suite), limit_val_batches=0)


@pytest.mark.parametrize("name", ["suite", "previous"])
def test_a_wrong_path_stops_fit_before_training(name):
    with pytest.raises(lr.RepairError, match="missing"):
        fit(Classifier(), lr.ModelRepair(**{name: "missing"}))


def test_a_previous_model_with_other_classes_stops_fit_before_training():
    with pytest.raises(lr.RepairError, match="previous"):
        fit(Classifier(), lr.ModelRepair(previous=torch.nn.Linear(8, 3)))


def test_a_restored_repair_is_checked_against_the_cases_added_since(suite):
    passing, saver = right(Classifier(), X, Y).nonzero()[:1, 0], first_epoch_is_best()
    (small := lr.Suite("small")).add(X[passing], Y[passing])
    trainer = fit(Classifier(), lr.ModelRepair(suite=small), saver, data=(X[:6], Y[:6]), max_epochs=1)
    trainer.save_checkpoint("finished.ckpt")
    with pytest.warns(UserWarning, match="NOT repaired"):
        fit(Classifier(), resumed := lr.ModelRepair(suite=suite), ckpt_path="finished.ckpt", max_epochs=1)
    assert resumed.result.model is None


def test_a_suite_is_refused_if_the_step_does_not_run_forward(suite):
    class Normalising(Classifier):
        def forward(self, x):
            return self.net(x / 2 + 1)

        def training_step(self, batch):
            return torch.nn.functional.cross_entropy(self.net(batch[0]), batch[1])

    with pytest.raises(lr.RepairError, match="forward"):
        fit(Normalising(), lr.ModelRepair(suite=suite))
    with pytest.warns(UserWarning, match="forward"):
        fit(Normalising(), callback := lr.ModelRepair(suite=suite), num_sanity_val_steps=0)
    assert callback.result.model is None


def test_a_previous_wrapper_counts_as_it_is_served():
    previous = lr.RepairableModule(Classifier().net)
    trainer = validate(lr.RepairCallback(holdout=0, norm="l2"), previous, batches(X[:60], Y[:60]))
    previous.serve = "repaired"
    trainer.save_checkpoint("served.ckpt")
    data = [batches(X[-1:], torch.tensor([-100])), batches(X[:60], Y[:60])]  # With nothing to fit, the round is quick.
    for given in (previous, "served.ckpt"):
        module = lr.RepairableModule(Classifier().net)
        validate(callback := lr.ModelRepair(previous=given, roles=["repair", "drawdown"]), module, data)
        flips = (right(previous, X, Y) & ~right(module, X, Y))[indices(callback, "drawdown", 1)]
        assert callback.round.metrics["regressions_before"] == pytest.approx(float(flips.double().mean()))
        assert flips.any()


@pytest.mark.slow
def test_a_passing_suite_does_not_let_previous_give_up_a_rare_class():
    class Detector(Classifier):
        def __init__(self, bias):
            super().__init__()
            self.net = torch.nn.Linear(1, 2)
            self.net.load_state_dict({"weight": torch.tensor([[-1.0], [1.0]]), "bias": torch.tensor([bias, -bias])})

        def validation_step(self, batch):
            torch.nn.functional.cross_entropy(self(batch[0]), batch[1], torch.tensor([1.0, 25.0]))

    y = (torch.rand(3000) < 0.05).long()
    x, module = torch.randn(3000, 1) + 2 * y[:, None], Detector(1.0)
    (suite := lr.Suite("easy")).add(torch.tensor([[-5.0]]), [0])
    validate(callback := lr.ModelRepair(suite=suite, previous=Detector(3.0)), module, batches(x, y))
    before, after = (right(model, x, y)[y == 1].double().mean() for model in (module, callback.result.model))
    assert after > before - 0.08


class Configured(Classifier):
    def val_dataloader(self):
        return batches(X, Y)


def test_from_yaml(suite, monkeypatch):
    monkeypatch.setattr("sys.argv", ["train.py"])
    Path("run.yaml").write_text(
        "trainer: {accelerator: cpu, logger: false, callbacks: "
        "[{class_path: lightning_repair.ModelRepair, init_args: {suite: cases, dirpath: kept}}]}"
    )
    cli = LightningCLI(Configured, args=["validate", "--config", "run.yaml"], seed_everything_default=0)
    assert suite.check(lr.Patch.load("kept/repair.safetensors").apply(cli.model)).holds


@pytest.mark.slow
def test_negative_flips_are_counted_against_the_previous_model():
    module, previous, (x, y) = Classifier(), Classifier(), blobs(2000, seed=1, noise=1.5)
    module.net[2].bias.data[0] += 2
    fit(previous, max_epochs=1).save_checkpoint("previous.ckpt")
    validate(callback := lr.ModelRepair(previous="previous.ckpt"), module, batches(x, y))
    held, metrics = indices(callback, "drawdown"), callback.round.metrics

    def flips(model, x, y):
        return float((right(previous, x, y) & ~right(model, x, y)).double().mean())

    counted = [flips(model, x[held], y[held]) for model in (module, callback.result.model)]
    assert [metrics["regressions_before"], metrics["regressions"]] == pytest.approx(counted)
    unseen = blobs(5000, seed=2, noise=1.5)
    assert flips(callback.result.model, *unseen) < 0.8 * flips(module, *unseen)


@pytest.mark.parametrize("as_path", [False, True])
def test_min_failures_does_not_skip_a_failing_suite(suite, as_path):
    module, callback = Classifier(), lr.RepairCallback(spec="cases" if as_path else suite, min_failures=5, norm="l2")
    validate(callback, module, batches(X[-9:], module(X[-9:]).argmax(1)))
    assert callback.round.outcome is Outcome.REPAIRED
    assert suite.check(callback.result.model).holds


def test_every_captured_failure_can_be_added_to_a_suite():
    module, suite = Classifier(), lr.Suite("found")
    validate(callback := lr.RepairCallback(min_failures=10**6), module, batches(X, Y))
    suite.add(callback)
    assert len(suite) == len(suite.check(module).failing) == int((~right(module, X, Y)).sum())
    validate(callback := lr.RepairCallback(min_failures=10**6, max_failures=2), module, batches(X, Y))
    with pytest.warns(UserWarning, match="max_failures"):
        lr.Suite("some").add(callback)
