"""`ModelRepair` puts the right weights into the right files, or none, also when it is interrupted."""

import copy
import errno
import os
import pickle
import signal
from pathlib import Path

import lightning
import pytest
import pytorch_lightning as pl
import torch
from pytorch_lightning.callbacks import ModelCheckpoint
from pytorch_lightning.loggers import CSVLogger

import lightning_repair as lr
from lightning_repair.plugin import Outcome

from ..kit import QUIET, Steps, make_trainer, right, same_weights, validate, weights
from .drifted import Classifier, batches, drifted, first_epoch_is_best, fit

X, Y = drifted(2000, seed=2)


def saved(path):
    return torch.load(path, weights_only=True)["state_dict"]


class Uploader(CSVLogger):
    """Reads the best checkpoint when it is told of one, as the loggers that upload models do."""

    def after_save_checkpoint(self, saver):
        self.uploaded = saved(saver.best_model_path)


def test_it_repairs_when_fit_ends_and_saves_a_plain_checkpoint():
    kind = type("Module", (Steps, lightning.pytorch.LightningModule), {})
    module, callback = kind(Classifier().net), lr.ModelRepair()
    options = QUIET | {"max_epochs": 1, "precision": "bf16-mixed", "logger": True}
    trainer = lightning.pytorch.Trainer(callbacks=[callback], **options)
    trainer.fit(module, batches(*drifted(8)), batches(*drifted()))
    assert sorted(Path(trainer.log_dir, "repair").iterdir()) == [callback.report_path, callback.patch_path]
    before = weights(module)
    callback.save_checkpoint("repaired.ckpt")
    assert b"lightning_repair" not in Path("repaired.ckpt").read_bytes()
    assert same_weights(saved("repaired.ckpt"), weights(callback.result.patch.apply(module)))
    assert same_weights(weights(module), before)
    assert not same_weights(saved("repaired.ckpt"), before)


@pytest.mark.parametrize("which", [None, "best"])
def test_without_apply_no_weights_change_and_the_patch_fits_those_that_were_asked_for(which):
    module, plain, callback, saver = Classifier(), Classifier(), lr.ModelRepair(weights=which), first_epoch_is_best()
    trainer = fit(module, callback, saver)
    fit(plain)
    best = Classifier.load_from_checkpoint(saver.best_model_path)
    assert same_weights(weights(module), weights(plain))
    assert [callback.result.patch.fits(each) for each in (module, best)] == [which is None, which == "best"]
    assert saver.best_model_path in callback.round.message
    trainer.predict(callback.result.model, torch.utils.data.DataLoader(X[:2]))
    callback.save_checkpoint("repaired.ckpt")
    assert same_weights(saved("repaired.ckpt"), weights(callback.result.model))
    assert sum(map(len, callback.failures)) == int((~right(best if which else module, *drifted())).sum())


@pytest.mark.parametrize("which", [None, "best"])
def test_with_apply_a_reloaded_best_checkpoint_and_its_upload_are_repaired(which):
    module, callback, saver = Classifier(), lr.ModelRepair(weights=which, apply=True), first_epoch_is_best()
    trainer = fit(module, callback, saver, logger=Uploader("logs"))
    best = Classifier.load_from_checkpoint(saver.best_model_path)
    assert right(best, X, Y).sum() > right(Classifier(), X, Y).sum() + 200
    assert same_weights(trainer.logger.uploaded, weights(best))
    assert same_weights(weights(module), weights(callback.result.model))
    assert same_weights(weights(module), weights(best)) == (which == "best")
    assert torch.load(saver.best_model_path, weights_only=True)["epoch"] == 0


def test_the_best_checkpoint_keeps_the_objects_that_its_hooks_saved():
    module, callback = Classifier(), lr.ModelRepair(weights="best", apply=True)
    module.on_save_checkpoint = lambda checkpoint: checkpoint.update(folder=Path(f"epoch {module.current_epoch}"))
    fit(module, callback, saver := first_epoch_is_best(save_last=True), data=drifted(300))
    assert callback.round.outcome is Outcome.REPAIRED
    assert torch.load(saver.best_model_path, weights_only=False)["folder"] == Path("epoch 0")


def test_the_best_checkpoint_is_repaired_with_all_the_state_that_it_loads():
    class Shifting(Classifier):
        shift = 0.0

        def forward(self, x):
            return self.net(x + self.shift)

        def on_train_epoch_start(self):
            self.shift = float(self.current_epoch)

        def on_save_checkpoint(self, checkpoint):
            checkpoint["shift"] = self.shift

        def on_load_checkpoint(self, checkpoint):
            self.shift = checkpoint["shift"]

    fit(module := Shifting(), callback := lr.ModelRepair(weights="best"), first_epoch_is_best(), data=drifted(20))
    callback.save_checkpoint("repaired.ckpt")
    assert [each.shift for each in (module, callback.result.model, Shifting.load_from_checkpoint("repaired.ckpt"))] == [
        1,
        0,
        0,
    ]


def test_a_checkpoint_that_lacks_the_applied_repair_is_named():
    with pytest.warns(UserWarning, match="last.ckpt"):
        trainer = fit(
            Classifier(),
            lr.ModelRepair(weights="best", apply=True),
            first_epoch_is_best(),
            ModelCheckpoint("other", "last"),
            data=drifted(300),
        )
    with pytest.warns(UserWarning, match="last.ckpt"):
        make_trainer(lr.ModelRepair(apply=True)).validate(
            Classifier(), batches(*drifted(300)), ckpt_path=trainer.checkpoint_callbacks[1].best_model_path
        )


def test_validate_says_that_no_file_holds_an_applied_repair(caplog):
    with caplog.at_level("INFO"):
        validate(lr.RepairCallback(apply=True, norm="l2"), Classifier(), batches(X[:12], Y[:12]))
    assert "trainer.save_checkpoint" in caplog.text


def test_a_module_that_holds_its_callback_does_not_pile_up_repairs():
    module = Classifier()
    module.callbacks = [callback := lr.RepairCallback(norm="l2")]
    fit(module, callback, data=(X[:12], Y[:12]))
    assert callback.result.model.callbacks[0].result.model is None


def test_best_needs_a_checkpoint_callback():
    with pytest.raises(lr.RepairError, match="ModelCheckpoint"):
        fit(Classifier(), lr.ModelRepair(weights="best"))


def test_save_checkpoint_writes_the_repaired_weights_or_nothing():
    class Renaming(Classifier):
        def on_save_checkpoint(self, checkpoint):
            checkpoint["state_dict"] = {f"old.{name}": value for name, value in checkpoint["state_dict"].items()}

        def on_load_checkpoint(self, checkpoint):
            checkpoint["state_dict"] = {name[4:]: value for name, value in checkpoint["state_dict"].items()}

    validate(callback := lr.ModelRepair(), module := Renaming(), batches(*drifted(300)))
    callback.save_checkpoint("renamed.ckpt")
    assert callback.round.outcome is Outcome.REPAIRED
    assert same_weights(weights(Renaming.load_from_checkpoint("renamed.ckpt")), weights(callback.result.model))

    average = {f"old.{name}": value for name, value in weights(module).items()}
    honest, Renaming.on_save_checkpoint = Renaming.on_save_checkpoint, lambda _, saved: saved.update(state_dict=average)
    with pytest.raises(lr.RepairError, match="hooks"):
        callback.save_checkpoint("wrong.ckpt")
    Renaming.on_save_checkpoint = honest
    module.net[2].bias.data += 1
    with pytest.raises(lr.RepairError, match="changed"):
        callback.save_checkpoint("wrong.ckpt")
    assert not Path("wrong.ckpt").exists()

    validate(callback, module, batches(X[:20], module(X[:20]).argmax(1)))
    callback.save_checkpoint("second.ckpt")
    assert same_weights(weights(Renaming.load_from_checkpoint("second.ckpt")), weights(module))


def test_the_wrapper_saves_its_models_own_keys():
    validate(callback := lr.ModelRepair(), lr.RepairableModule(Classifier().net), batches(*drifted(300)))
    callback.save_checkpoint("wrapped.ckpt")
    assert callback.round.outcome is Outcome.REPAIRED
    assert same_weights(saved("wrapped.ckpt"), weights(callback.result.model))


def test_another_runs_files_are_never_replaced():
    validate(first := lr.ModelRepair(dirpath="out"), Classifier(), batches(X[:5], Y[:5]))
    page = first.report_path.read_bytes()
    first.patch_path.unlink()
    validate(second := lr.ModelRepair(dirpath="out"), Classifier(), batches(X[:9], Y[:9]))
    assert first.report_path.read_bytes() == page
    assert second.report_path.stem == second.patch_path.stem != first.report_path.stem


def test_a_full_disk_leaves_no_partial_file_and_does_not_end_fit(monkeypatch):
    def write_a_part(path, *_, **__):
        with open(path, "wb") as file:
            file.write(b"part")
        raise OSError(errno.ENOSPC, "No space left on device")

    class FillTheDisk(pl.Callback):
        def on_train_end(self, trainer, pl_module):
            self.last = saved(saver.best_model_path)
            for name in ("write_bytes", "write_text"):
                monkeypatch.setattr(Path, name, write_a_part)
            monkeypatch.setattr(trainer.strategy.checkpoint_io, "save_checkpoint", lambda _, path: write_a_part(path))

    callback, saver = lr.ModelRepair(dirpath="out", apply=True), ModelCheckpoint("out")
    with pytest.warns(UserWarning, match="No space"):
        fit(Classifier(), filler := FillTheDisk(), callback, saver)
    assert (callback.round.outcome, callback.patch_path, callback.report_path) == (Outcome.REPAIRED, None, None)
    assert os.listdir("out") == [Path(saver.best_model_path).name]
    assert same_weights(saved(saver.best_model_path), filler.last)


def test_sigterm_stops_a_repair():
    class Terminated(Classifier):
        def forward(self, x):
            if self._trainer is None and torch.is_grad_enabled() and has_trained:
                os.kill(os.getpid(), signal.SIGTERM)
            return self.net(x)

        def on_train_start(self):
            has_trained.append(True)

    has_trained, callback, handler = [], lr.ModelRepair(layer="all", apply=True), signal.getsignal(signal.SIGTERM)
    with pytest.raises(SystemExit):
        fit(Terminated(), callback)
    assert (callback.result, callback.patch_path, signal.getsignal(signal.SIGTERM)) == (None, None, handler)


def test_resuming_a_finished_run_restores_its_repair_or_warns():
    module, saver = Classifier(), ModelCheckpoint("applied")
    fit(module, lr.ModelRepair(apply=True), saver)
    fit(Classifier(), resumed := lr.ModelRepair(apply=True), ckpt_path=saver.best_model_path)
    resumed.save_checkpoint("again.ckpt")
    assert same_weights(saved("again.ckpt"), weights(module))

    fit(Classifier(), saver := ModelCheckpoint("plain"))
    with pytest.warns(UserWarning, match="trainer.validate"):
        fit(Classifier(), lr.ModelRepair(), ckpt_path=saver.best_model_path)


@pytest.mark.parametrize("kind", [lr.ModelRepair, lr.RepairCallback])
def test_a_pickled_callback_keeps_its_model_and_a_saved_one_opens_under_safe_loading(kind):
    validate(callback := kind(dirpath=Path("out"), apply=True), Classifier(), batches(X[:12], Y[:12]))
    for copied in (pickle.loads(pickle.dumps(callback)), copy.deepcopy(callback)):
        assert same_weights(weights(copied.result.model), weights(callback.result.model))
    torch.save(callback, "callback.pt")
    with torch.serialization.safe_globals([kind]):
        loaded = torch.load("callback.pt", weights_only=True)
    assert (loaded.metrics, loaded.patch_path) == (callback.metrics, callback.patch_path)
    validate(loaded, Classifier(), batches(X[:12], Y[:12]))
    assert loaded.result.model is not None
