"""Loggers, monitors and progress bars."""

import csv
import io

import pytest
import torch
from PIL import Image
from pytorch_lightning.callbacks import EarlyStopping, ModelCheckpoint, RichProgressBar, TQDMProgressBar
from pytorch_lightning.loggers import CSVLogger, TensorBoardLogger
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch import nn

import lightning_repair as lr
from lightning_repair.pipeline.outcome import METRICS
from lightning_repair.plugin.trainer import logging as reporter

from .kit import Lit, Spy, fit, loader, make_trainer, noisy, trained, validate

X, Y = noisy(64)


@pytest.mark.parametrize("when", ["validation", "fit_end"])
def test_csv_and_tensorboard_at_once(when, tmp_path):
    table, board = CSVLogger(tmp_path / "csv"), TensorBoardLogger(tmp_path / "board")
    callback = lr.RepairCallback(when=when, norm="l2")
    fit([callback], Lit(), logger=[table, board], max_epochs=1)
    with open(f"{table.log_dir}/metrics.csv") as file:
        (row,) = [row for row in csv.DictReader(file) if row["repair/status"]]
    events = EventAccumulator(board.log_dir).Reload()
    assert set(callback.round.metrics) <= set(METRICS)
    for name, value in callback.metrics.items():
        assert float(row[name]) == pytest.approx(value, rel=1e-5)
        assert [event.value for event in events.Scalars(name)] == pytest.approx([value], rel=1e-5)
    (picture,) = events.Images("repair/before_and_after")
    assert len(Image.open(io.BytesIO(picture.encoded_image_string)).getcolors(1 << 16)) > 10


def test_the_picture_shows_images_with_old_and_new_predictions():
    callback = lr.RepairCallback(holdout=0)
    validate(callback, Lit(nn.Sequential(nn.Flatten(), trained())), loader(X.reshape(-1, 1, 2, 4), Y))
    old = trained()(X).argmax(1)
    first, axes = int((old != Y).nonzero()[0]), callback.round.figure().axes[0]
    assert axes.get_title() == f"label {Y[first]}\n{old[first]} → {Y[first]}"
    assert axes.images[0].get_array().argmax() == X[first].argmax()


def test_validate_returns_the_metrics():
    callback = lr.RepairCallback()
    (returned,) = make_trainer(callback).validate(Lit(), loader(X, Y), verbose=False)
    assert returned == pytest.approx(callback.metrics)


def test_a_metric_does_not_outlive_its_round():
    module, spy = Lit(), Spy()
    module.configure_optimizers = lambda: torch.optim.SGD(module.parameters(), 0.0)
    trainer = fit([lr.RepairCallback(holdout=0, apply=True), spy], module, loader(X[:1], (Y[:1] + 1) % 4))
    assert spy.statuses == [0, 1]
    assert "repair/efficacy" in spy.seen[0]
    assert "repair/efficacy" not in spy.seen[1].keys() | trainer.callback_metrics.keys() | trainer.logged_metrics.keys()


@pytest.mark.parametrize("options", [{"max_epochs": 12}, {"max_epochs": 6, "val_check_interval": 2}])
def test_monitors_sit_out_the_validations_with_no_repair(options, tmp_path):
    class Scheduled(Lit):
        def configure_optimizers(self):
            optimizer = super().configure_optimizers()
            plateau = torch.optim.lr_scheduler.ReduceLROnPlateau(optimizer)
            return {"optimizer": optimizer, "lr_scheduler": plateau, "monitor": "repair/drawdown"}

    saver = ModelCheckpoint(tmp_path, monitor="repair/drawdown", save_top_k=-1)
    stopper, spy = EarlyStopping("repair/efficacy", mode="max", patience=2), Spy()
    callback = lr.RepairCallback(every_n_validations=2, norm="l2")
    fit([stopper, saver, callback, spy], Scheduled(), enable_checkpointing=True, **options)
    assert spy.statuses == [None, 0] * 3  # patience counts repairs
    assert [float(score) for score in saver.best_k_models.values()] == [m["repair/drawdown"] for m in spy.seen[1::2]]
    assert (saver.save_top_k, stopper.strict) == (-1, True)


def test_a_monitor_that_never_gets_a_value_is_pointed_out():
    with pytest.warns(UserWarning, match="repair/drawdown is monitored"):
        fit([EarlyStopping("repair/drawdown"), lr.RepairCallback(holdout=0, norm="l2")], Lit())


def test_a_misspelt_monitor_is_still_an_error():
    with pytest.raises(RuntimeError, match="not available"):
        fit([EarlyStopping("repair/drawdwon"), lr.RepairCallback(norm="l2")], Lit())


@pytest.mark.parametrize("bar", [TQDMProgressBar, RichProgressBar])
def test_progress_and_summary_are_whole_lines_beside_the_bar(bar, capsys, monkeypatch):
    monkeypatch.setattr(reporter, "_PROGRESS_SECONDS", 0.0)
    callback = lr.RepairCallback(norm="l2")
    fit([bar(), callback], Lit(), enable_progress_bar=True, max_epochs=1)
    lines = [line.replace("\x1b[A", "").strip() for line in capsys.readouterr().out.splitlines()]
    assert f"repair: {callback.round.message}" in lines
    assert any(line.startswith("repair: checking the repaired model") for line in lines)


def test_fit_without_validation_warns():
    with pytest.warns(UserWarning, match="no validation"):
        fit([lr.RepairCallback()], Lit(), limit_val_batches=0)
