"""The callback under the Trainers that people already have."""

import random
import threading

import lightning.pytorch as unified
import numpy as np
import pytest
import pytorch_lightning as pl
import torch
from pytorch_lightning.strategies import ModelParallelStrategy
from torch import nn
from torch.nn import functional as F
from torchmetrics import Accuracy

import lightning_repair as lr
from lightning_repair.plugin import Outcome

from .kit import (
    CLASSES,
    Lit,
    Spy,
    Steps,
    blobs,
    fit,
    indices,
    loader,
    make_trainer,
    noisy,
    right,
    same_weights,
    trained,
    untrained,
    validate,
    weights,
)

X, Y = noisy(64)


def assert_repaired(callback, module, x=X, y=Y):
    wrong = ~right(module, x, y)
    assert indices(callback, "repair") == wrong.nonzero()[:, 0].tolist()
    assert right(callback.result.patch.apply(module), x, y)[wrong].all()


@pytest.mark.parametrize("package", [pl, unified])
def test_both_packages(package):
    module = type("Module", (Steps, package.LightningModule), {})()
    callback = lr.RepairCallback(holdout=0)
    trainer = fit([callback], module, package=package, max_epochs=1)
    assert trainer.callback_metrics["repair/efficacy"] == 1
    assert_repaired(callback, module)


class Stateful(Lit):
    """Has everything that a careless callback disturbs."""

    def __init__(self, calls_forward):
        layers = nn.Linear(8, 32), nn.BatchNorm1d(32), nn.ReLU(), nn.Dropout(0.3), nn.BatchNorm1d(32), nn.Linear(32, 4)
        super().__init__(nn.Sequential(*layers))
        self.model[4].eval()
        self.calls_forward = calls_forward
        self.register_buffer("passes", torch.zeros(()))

    def forward(self, x):
        self.passes += 1
        torch.rand(1), random.random(), np.random.rand()
        return self.model(x)

    def training_step(self, batch, batch_idx):
        self.last_loss = F.cross_entropy(self(batch[0]), batch[1]) * (1 + random.random() + np.random.rand())
        return self.last_loss

    def validation_step(self, batch, batch_idx):
        if self.calls_forward is not None:
            (self if self.calls_forward else self.model)(batch[0])


@pytest.mark.parametrize(("layer", "calls_forward"), [(None, True), ("model.0", False), (None, None)])
def test_fit_is_bit_identical(layer, calls_forward):
    def run(*callbacks):
        pl.seed_everything(0, verbose=False)
        module = Stateful(calls_forward)
        trainer = make_trainer(*callbacks, max_epochs=1, val_check_interval=3, accumulate_grad_batches=2)
        trainer.fit(module, loader(*blobs(112), batch_size=16, shuffle=True), loader(X[:24], Y[:24]))
        moments = {f"{i}.{k}": v for i, s in trainer.optimizers[0].state_dict()["state"].items() for k, v in s.items()}
        gradients = {f"grad.{n}": p.grad for n, p in module.named_parameters() if p.grad is not None}
        flags = [part.training for part in module.modules()], [p.requires_grad for p in module.parameters()]
        return weights(module) | moments | gradients | {"rng": torch.get_rng_state()}, (
            flags,
            random.random(),
            np.random.rand(),
        )

    callback = lr.RepairCallback(layer, reference=loader(X[24:], shuffle=True))
    (plain, plain_rest), (attached, attached_rest) = run(), run(callback)
    assert callback.round.outcome is Outcome.REPAIRED
    assert same_weights(plain, attached)
    assert plain_rest == attached_rest


def test_the_sanity_check_is_ignored():
    class Observer(pl.Callback):
        def on_train_start(self, trainer, pl_module):
            self.found = callback.round, callback.state_dict()["validations"]

    callback, observer = lr.RepairCallback(), Observer()
    fit([callback, observer], Lit(), max_epochs=1, num_sanity_val_steps=-1)
    assert observer.found == (None, 0)


def test_val_check_interval_and_limit_val_batches():
    module, callback, spy = Lit(), lr.RepairCallback(holdout=0), Spy()
    fit([callback, spy], module, max_epochs=1, val_check_interval=0.5, limit_val_batches=1)
    assert spy.statuses == [0, 0]
    assert_repaired(callback, module, X[:32], Y[:32])


@pytest.mark.parametrize("inference_mode", [True, False])
def test_inference_mode_gives_an_ordinary_model(inference_mode):
    module, callback = Lit(), lr.RepairCallback("model.2", holdout=0)
    validate(callback, module, loader(X, Y), inference_mode=inference_mode)
    assert_repaired(callback, module)
    made = [*callback.result.model.state_dict().values(), *callback.result.patch.deltas.values()]
    assert not any(tensor.is_inference() for tensor in made)


def test_double_precision():
    class Mixing(Lit):
        def forward(self, x):
            return self.model(x @ torch.eye(8))

    module, callback = Mixing(), lr.RepairCallback(holdout=0)
    validate(callback, module, loader(X, Y), precision="64-true")
    assert callback.result.precision == "float64"
    assert right(callback.result.model.model, X.double(), Y)[indices(callback, "repair")].all()


def test_mixed_precision_counts_failures_in_the_precision_of_the_proof():
    """Inputs this close to a boundary fall on either side of it in bfloat16."""
    module, (x, y) = Lit(), noisy(400)
    predicted = module(x).argmax(1)
    inside, outside = x[predicted == 0][:24], x[predicted == 1][:24]
    for _ in range(12):
        middle = (inside + outside) / 2
        stays = (module(middle).argmax(1) == 0)[:, None]
        inside, outside = torch.where(stays, middle, inside), torch.where(stays, outside, middle)
    x, y = torch.cat([inside[:12], outside[12:]]), torch.ones(24, dtype=torch.long)
    with torch.autocast("cpu", torch.bfloat16):
        wrong_in_validation = ~right(module, x, y)
    wrong = ~right(module, x, y)
    assert (wrong_in_validation & ~wrong).any()
    assert (wrong & ~wrong_in_validation).any()

    callback = lr.RepairCallback(holdout=0, margin=0.5)
    validate(callback, module, loader(x, y), precision="bf16-mixed")
    assert_repaired(callback, module, x, y)
    assert callback.result.precision == "float32"
    assert "autocast off" in callback.round.message
    assert callback.round.metrics["autocast_only"] == (wrong_in_validation & ~wrong).sum()
    with torch.autocast("cpu", torch.bfloat16):
        fixed = right(callback.result.model, x, y)[wrong | wrong_in_validation]
    assert callback.round.metrics["efficacy_autocast"] == pytest.approx(float(fixed.double().mean()))


@pytest.mark.parametrize("how", ["whole", "part", "in place"])
def test_compile(how):
    class Scaling(Lit):
        def validation_step(self, batch, batch_idx):
            self.model(batch[0] / 2)

    def run(*callbacks):
        torch.compiler.reset()
        graphs = []

        def backend(graph, inputs):
            graphs.append(graph)
            return graph.forward

        module = given = Scaling()
        if how == "whole":
            given = torch.compile(module, backend=backend)
        elif how == "part":
            module.model = torch.compile(module.model, backend=backend)
        else:
            module.model.compile(backend=backend)
        fit(callbacks, given, loader(2 * X, Y))
        return module, given, len(graphs)

    callback = lr.RepairCallback("model.2", holdout=0)
    (plain, _, plain_graphs), (module, given, graphs) = run(), run(callback)
    assert same_weights(weights(plain), weights(module))
    assert graphs <= plain_graphs
    assert sorted(callback.result.patch.deltas) == ["model.2.bias", "model.2.weight"]
    assert_repaired(callback, given)


def test_two_callbacks_keep_apart():
    module, last, hidden = Lit(), lr.RepairCallback(holdout=0), lr.RepairCallback("model.2", holdout=0, norm="l2")
    logged = fit([last, hidden], module, max_epochs=1).callback_metrics
    for callback, prefix in ((last, "repair"), (hidden, "repair_2")):
        assert_repaired(callback, module)
        assert logged[f"{prefix}/objective"] == pytest.approx(callback.result.objective)
    assert not any("forward" in vars(part) for part in module.modules())


def test_a_sharded_strategy_is_refused_at_setup():
    trainer = make_trainer()
    trainer._accelerator_connector.strategy = ModelParallelStrategy()
    with pytest.raises(lr.RepairError, match="strategy='ddp'"):
        lr.RepairCallback().setup(trainer, Lit(), "fit")


def test_every_n_validations():
    spy = Spy()
    fit([lr.RepairCallback(every_n_validations=2, norm="l2"), spy], Lit(), max_epochs=5)
    assert spy.statuses == [None, 0, None, 0, None]
    assert spy.seen[2] == {}


@pytest.mark.parametrize("options", [{"max_epochs": 2}, {"max_steps": 7, "max_epochs": -1, "val_check_interval": 4}])
def test_only_at_the_end_of_fit_on_the_final_weights(options):
    module, callback, spy = Lit(), lr.RepairCallback(when="fit_end", holdout=0), Spy()
    module.configure_optimizers = lambda: torch.optim.Adam(module.parameters(), 0.02)
    trainer = fit([callback, spy], module, **options)
    assert set(spy.statuses) == {None}
    assert trainer.callback_metrics["repair/efficacy"] == 1
    assert_repaired(callback, module)


def test_a_request_does_not_replace_the_repair_at_the_end_of_fit():
    module, callback, spy = Lit(), lr.RepairCallback(when="fit_end", holdout=0, norm="l2"), Spy()
    callback.request()
    fit([callback, spy], module, max_steps=3, val_check_interval=2)
    assert spy.statuses == [0]
    assert_repaired(callback, module)


def test_above_a_number_of_failures():
    failures = int((~right(trained(), X, Y)).sum())
    for least, outcome in ((failures, Outcome.REPAIRED), (failures + 1, Outcome.TOO_FEW_FAILURES)):
        callback = lr.RepairCallback(holdout=0, min_failures=least)
        validate(callback, Lit(), loader(X, Y))
        assert callback.round.outcome is outcome


def test_on_request():
    class Asking(pl.Callback):
        def on_train_epoch_start(self, trainer, pl_module):
            if trainer.current_epoch == 1:
                callback.request()

    callback, spy = lr.RepairCallback(when="request"), Spy()
    fit([callback, Asking(), spy], Lit(), max_epochs=3)
    assert spy.statuses == [None, 0, None]


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
def test_on_a_gpu():
    module, callback = Lit(), lr.RepairCallback(holdout=0)
    fit([callback], module, accelerator="gpu")
    assert_repaired(callback, module)


class WithMetric(Lit):
    def __init__(self):
        super().__init__()
        self.accuracy = Accuracy("multiclass", num_classes=CLASSES)

    def validation_step(self, batch, batch_idx):
        self.accuracy(self(batch[0]), batch[1])
        self.log("accuracy", self.accuracy)


def test_the_repaired_module_can_go_into_another_trainer():
    callback, data = lr.RepairCallback(holdout=0), loader(*noisy(20))
    before = validate(callback, WithMetric(), data).callback_metrics["accuracy"]
    (after,) = make_trainer().validate(callback.result.model, data, verbose=False)
    assert before < after["accuracy"] == pytest.approx(float(right(callback.result.model, *noisy(20)).float().mean()))


def test_the_pytorch_profiler_stays_out_of_the_repaired_module(tmp_path):
    callback = lr.RepairCallback()
    fit([callback], Lit(), profiler="pytorch", default_root_dir=tmp_path)
    assert callback.round.outcome is Outcome.REPAIRED
    assert not any(part._forward_hooks or part._forward_pre_hooks for part in callback.result.model.modules())


def test_a_module_may_hold_what_cannot_be_copied(tmp_path):
    callback, module = lr.RepairCallback(), Lit()
    with open(tmp_path / "notes.txt", "w") as module.notes:
        module.model.tools, module.history = {"lock": threading.Lock(), "library": F}, [1]
        fit([callback], module)
    assert callback.metrics["repair/efficacy"] == 1
    assert callback.result.model.notes is module.notes
    assert callback.result.model.history is not module.history


class Annealed(Lit):
    def forward(self, x):
        return self.model(x) * (1 + self.current_epoch)


def test_a_forward_that_reads_the_trainer_is_warned_of():
    with pytest.warns(UserWarning, match="other outputs than validation saw"):
        fit([lr.RepairCallback()], Annealed())


@pytest.mark.parametrize("first", [True, False])
def test_under_weight_averaging_the_callback_repairs_the_average(first):
    callback, averaging = lr.RepairCallback(), pl.callbacks.WeightAveraging()
    module = Lit(untrained())
    fit([callback, averaging] if first else [averaging, callback], module, max_epochs=4)
    assert callback.result.patch.fits(module)  # fit ends by putting the average into the module
