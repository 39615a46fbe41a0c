"""A repair is never lost in silence."""

from pathlib import Path

import pytest
import pytorch_lightning as pl
import torch
from pytorch_lightning.callbacks import ModelCheckpoint, StochasticWeightAveraging, WeightAveraging

import lightning_repair as lr

from .kit import Lit, fit, indices, loader, noisy, right, same_weights, validate, weights

X, Y = noisy(64)


class OwnAverage(pl.Callback):
    """An average that no class name gives away."""

    def on_train_start(self, trainer, module):
        self.start = weights(module)

    def on_train_end(self, trainer, module):
        module.load_state_dict({name: (value + self.start[name]) / 2 for name, value in weights(module).items()})


AVERAGES = {
    "ema": WeightAveraging,
    "swa": lambda: StochasticWeightAveraging(1e-3, swa_epoch_start=1),
    "own": OwnAverage,
}


@pytest.mark.parametrize("when", ["validation", "fit_end"])
@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("average", AVERAGES)
def test_what_is_reported_fixed_is_right_in_the_averaged_weights(average, order, when, recwarn):
    module, callback = Lit(), lr.RepairCallback(norm="l2", apply=True, when=when)
    trainer = fit([callback, AVERAGES[average]()][::order], module, loader(X, Y), max_epochs=3)
    if "repair/efficacy" not in trainer.callback_metrics:
        assert any("averaging" in str(warning.message) for warning in recwarn)
        return
    trainer.save_checkpoint("last.ckpt")
    fixed = indices(callback, "repair")
    assert trainer.callback_metrics["repair/efficacy"] == 1
    for final in (module, Lit.load_from_checkpoint("last.ckpt", weights_only=False)):
        assert right(final, X, Y)[fixed].all()


class Tested(Lit):
    __test__ = False

    def test_step(self, batch):
        self(batch[0])


def test_testing_the_best_checkpoint_keeps_the_result_and_says_why_nothing_is_repaired():
    callback = lr.RepairCallback(norm="l2")
    trainer = fit([callback, ModelCheckpoint(monitor="repair/objective")], Tested(), enable_checkpointing=True)
    fixed = indices(callback, "repair")
    with pytest.warns(UserWarning, match="trainer.test repairs nothing"):
        trainer.test(dataloaders=loader(X, Y), ckpt_path="best", verbose=False)
    assert right(callback.result.model, X, Y)[fixed].all()
    assert fixed


def test_a_linked_last_checkpoint_leaves_the_best_alone():
    saver = ModelCheckpoint("saved", monitor="repair/objective", save_last="link")
    fit([lr.RepairCallback(norm="l2", every_n_validations=2), saver], Lit(), max_epochs=3, enable_checkpointing=True)
    assert torch.load(saver.best_model_path)["epoch"] == 1


def test_dirpath_keeps_each_runs_patch():
    for _ in range(2):
        validate(callback := lr.RepairCallback(dirpath="kept"), module := Lit(), loader(X, Y))
    assert sorted(path.name for path in Path("kept").iterdir()) == ["repair-v1.safetensors", "repair.safetensors"]
    assert same_weights(weights(lr.Patch.load(callback.patch_path).apply(module)), weights(callback.result.model))
