"""The wrapper."""

import functools
import inspect
import pickle
import subprocess
import sys

import lightning.pytorch as unified
import pytest
import pytorch_lightning as pl
import torch
from lightning_utilities import is_overridden
from torch import nn

import lightning_repair as lr

from .kit import blobs, fit, loader, make_trainer, noisy, right, same_weights, trained, untrained, validate, weights

X, Y = noisy(64)
WRONG = ~right(trained(), X, Y)


@pytest.mark.parametrize("package", [pl, unified])
def test_trains_validates_tests_and_predicts_with_either_model(package):
    network = untrained()
    network[0].eval()
    module = lr.RepairableModule(network, optimizer=functools.partial(torch.optim.SGD, lr=0.2))
    make_trainer(package=package, max_epochs=4).fit(module, loader(*blobs(128)))
    assert right(network, *blobs(128)).double().mean() > 0.8

    callback = lr.RepairCallback("2", holdout=0, norm="l2")
    trainer = fit([callback], module, package=package, max_epochs=1)
    assert not network[0].training
    assert module.patch is callback.result.patch
    for serve, model in (("original", network), ("repaired", callback.result.patch.apply(network))):
        module.serve = serve
        accuracy = pytest.approx(float(right(model, X, Y).double().mean()))
        (scores,) = trainer.test(module, loader(X, Y, batch_size=24), verbose=False)
        assert scores["test/accuracy"] == accuracy
        assert scores["test/loss"] == pytest.approx(nn.functional.cross_entropy(model(X), Y).item(), rel=1e-5)
        assert trainer.validate(module, loader(X, Y), verbose=False)[0]["val/accuracy"] == accuracy
        for data in (loader(X, Y), loader(X), torch.utils.data.DataLoader(X, batch_size=32)):
            torch.testing.assert_close(torch.cat(trainer.predict(module, data)), model(X))
        torch.testing.assert_close(module(X), model(X))


@pytest.mark.parametrize("package", [pl, unified])
def test_no_hook_looks_overridden_that_is_not(package):
    module = lr.RepairableModule(trained())
    module.trainer = make_trainer(package=package)
    hooks = [name for name, _ in inspect.getmembers(package.LightningModule, inspect.isfunction) if name[0] != "_"]
    overridden = {name for name in hooks if is_overridden(name, module, package.LightningModule)}
    assert overridden - {"load_from_checkpoint"} <= vars(lr.RepairableModule).keys()


def test_a_stale_or_missing_patch_is_not_served_but_does_not_stop_fit():
    module = lr.RepairableModule(trained(), serve="repaired")
    with pytest.raises(lr.RepairError, match="no patch"):
        module(X)
    fit([lr.RepairCallback(holdout=0)], module)
    assert right(module, X, Y)[~right(module.model, X, Y)].all()
    with torch.no_grad():
        module.model[0].weight.add_(1)
    with pytest.raises(lr.RepairError, match="other weights"):
        module(X)


def test_checkpoints_hold_the_models_own_keys_and_the_patch(tmp_path):
    module = lr.RepairableModule(trained())
    trainer = validate(lr.RepairCallback("2", holdout=0, norm="l2"), module, loader(X, Y))
    module.serve = "repaired"
    module(X)
    trainer.save_checkpoint(tmp_path / "a.ckpt")

    untrained().load_state_dict(torch.load(tmp_path / "a.ckpt", weights_only=True)["state_dict"])
    loaded = lr.RepairableModule.load_from_checkpoint(tmp_path / "a.ckpt", model=untrained(), weights_only=True)
    assert same_weights(weights(loaded), weights(trained()))
    for restored in (loaded, pickle.loads(pickle.dumps(loaded))):
        assert right(restored, X, Y)[WRONG].all()


def test_a_compiled_wrapper():
    module, callback = lr.RepairableModule(trained()), lr.RepairCallback("4", holdout=0)
    fit([callback], torch.compile(module, backend="eager"), max_epochs=1)
    assert right(callback.result.patch.apply(module.model), X, Y)[~right(module.model, X, Y)].all()


@pytest.mark.parametrize(
    ("network", "labels", "options", "loss"),
    [
        (untrained(1), (Y % 2).float()[:, None], {}, nn.BCEWithLogitsLoss()),
        (nn.Sequential(untrained(3), nn.Sigmoid()), (X[:, :3] > 0).float(), {}, nn.BCELoss()),
        (untrained(2), X[:, :2], {"tolerance": 1.5}, nn.MSELoss()),
        (nn.Sequential(trained(), nn.Softmax(1)), Y, {}, lambda p, y: nn.functional.nll_loss(p.log(), y)),
        (trained(), Y, {"ignore_index": 2}, nn.CrossEntropyLoss(ignore_index=2)),
        (trained(), Y, {"loss": nn.MultiMarginLoss()}, nn.MultiMarginLoss()),
    ],
)
def test_the_loss_suits_the_task_and_the_callback_inherits_it(network, labels, options, loss):
    module = lr.RepairableModule(network, read_batch=lambda batch: batch[::-1], **options)
    logged = validate(lr.RepairCallback(holdout=0, norm="l2"), module, loader(labels[:32], X[:32])).callback_metrics
    assert logged["val/loss"] == pytest.approx(loss(network(X[:32]), labels[:32]).item(), rel=1e-4)
    counted = logged["repair/failures"] + logged["repair/reference_size"]
    assert logged["val/accuracy"] == pytest.approx(1 - logged["repair/failures"] / counted)
    assert logged["repair/efficacy"] == 1


@pytest.mark.parametrize("options", [{"model": len}, {"serve": "both"}, {"patch": "a.safetensors"}, {"task": "rank"}])
def test_bad_arguments(options):
    with pytest.raises(lr.RepairError):
        lr.RepairableModule(**{"model": untrained()} | options)


def test_the_lightning_package_is_optional(pytestconfig):
    script = (
        "import sys; sys.modules['lightning'] = None\n"
        "import lightning_repair as lr; from tests.plugin.kit import *\n"
        "assert fit([lr.RepairCallback()], lr.RepairableModule(trained())).callback_metrics['repair/efficacy'] == 1"
    )
    subprocess.run([sys.executable, "-c", script], check=True, cwd=pytestconfig.rootpath, timeout=300)
