"""`ModelRepair`, as a new user attaches it."""

from pathlib import Path

import lightning
import pytest
import pytorch_lightning as pl
import torch
from pytorch_lightning.cli import LightningCLI
from torch import nn

import lightning_repair as lr

from .kit import QUIET, Lit, Steps, indices, loader, right, same_weights, validate, weights

WIDTH = 40
CENTRES = 0.42 * torch.randn(4, WIDTH)


def samples(count):
    labels = torch.randint(4, (count,))
    return CENTRES[labels] + torch.randn(count, WIDTH), labels


def classifier(hidden=16, steps=40):
    model = nn.Sequential(nn.Linear(WIDTH, hidden), nn.ReLU(), nn.Linear(hidden, 4))
    optimizer, (x, y) = torch.optim.Adam(model.parameters(), 0.01), samples(200)
    for _ in range(steps):
        optimizer.zero_grad()
        nn.functional.cross_entropy(model(x), y).backward()
        optimizer.step()
    return model


def test_it_helps_and_every_figure_is_true(capsys):
    module, (x, y), callback = Lit(classifier(64)), samples(2000), lr.ModelRepair()
    before = weights(module)
    validate(callback, module, loader(x, y, batch_size=500), enable_progress_bar=True)
    repaired = lr.Patch.load(callback.patch_path).apply(module)
    assert same_weights(weights(module), before)
    assert same_weights(weights(repaired), weights(callback.result.model))
    unseen = samples(20_000)
    assert right(repaired, *unseen).sum() > right(module, *unseen).sum()

    was, now, open_, held = (
        right(module, x, y),
        right(repaired, x, y),
        indices(callback, "repair"),
        indices(callback, "drawdown"),
    )
    assert not was[open_].any()
    assert callback.metrics["repair/efficacy"] == pytest.approx(float(now[open_].double().mean()))
    assert callback.metrics["repair/efficacy"] > 0.45
    assert callback.metrics["repair/drawdown"] == pytest.approx(float((was[held].sum() - now[held].sum()) / len(held)))
    sizes = (callback.metrics[f"repair/{name}_size"] for name in ("repair", "reference", "selection", "drawdown"))
    assert sum(sizes) == len(x)

    left, scores = [each.index for each in callback.round.dropped], module(x).detach()
    assert sorted(left) == [index for index in open_ if not now[index]]
    assert ((scores.amax(1) - scores[range(len(y)), y])[left].diff() <= 1e-5).all()
    said = " ".join(capsys.readouterr().out.split())
    assert all(words in said for words in ("Proved", "unseen samples", "Load the repair"))


@pytest.mark.parametrize(("package", "precision"), [(pl, "32-true"), (lightning.pytorch, "bf16-mixed")])
def test_it_repairs_once_when_fit_ends_and_saves_a_plain_checkpoint(package, precision):
    kind = type("Module", (Steps, package.LightningModule), {})
    module, callback = kind(classifier()), lr.ModelRepair()
    trainer = package.Trainer(callbacks=[callback], **QUIET | {"max_epochs": 2, "precision": precision, "logger": True})
    trainer.fit(module, loader(*samples(64)), loader(*samples(400), batch_size=200))
    assert sorted(Path(trainer.log_dir, "repair").iterdir()) == [callback.report_path, callback.patch_path]
    callback.save_checkpoint("repaired.ckpt")
    assert b"lightning_repair" not in Path("repaired.ckpt").read_bytes()
    loaded = kind.load_from_checkpoint("repaired.ckpt", model=classifier())
    assert same_weights(weights(loaded), weights(callback.result.patch.apply(module)))
    assert not same_weights(weights(loaded), weights(module))


def test_apply_writes_the_repair_into_the_module():
    module, callback = Lit(classifier(steps=2)), lr.ModelRepair(apply=True)
    validate(callback, module, loader(*samples(600)))
    assert callback.result.objective > 0
    assert same_weights(weights(module), weights(callback.result.model))


class Configured(Lit):
    def __init__(self):
        super().__init__(classifier())

    def val_dataloader(self):
        return loader(*samples(200))


def test_from_yaml(monkeypatch):
    monkeypatch.setattr("sys.argv", ["train.py"])
    Path("run.yaml").write_text(
        "trainer: {accelerator: cpu, logger: false, callbacks: "
        "[{class_path: lightning_repair.ModelRepair, init_args: {dirpath: kept}}]}"
    )
    cli = LightningCLI(Configured, args=["validate", "--config", "run.yaml"], seed_everything_default=0)
    assert lr.Patch.load("kept/repair.safetensors").fits(cli.model)


def test_the_callback_with_every_control_warns_of_harm():
    with pytest.warns(UserWarning, match="makes the model worse.*ModelRepair"):
        validate(lr.RepairCallback(margin=1.0), Lit(classifier(64)), loader(*samples(400)))
