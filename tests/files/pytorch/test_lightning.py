"""A Lightning checkpoint gives the module that `load_from_checkpoint` gives, before a repair and after it."""

import enum
import sys
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pytest
import pytorch_lightning as pl
import torch
from pytorch_lightning.cli import LightningCLI, OptimizerCallable
from torch import nn

import lightning_repair as lr
from lightning_repair.files.models.loading import ModelOptions, open_model

INPUTS = torch.randn(3, 4)


class Plain(pl.LightningModule):
    def __init__(self):
        super().__init__()
        self.net = nn.Linear(4, 3)

    def forward(self, x):
        return self.net(x)


class BuiltLate(Plain):
    def __init__(self):
        pl.LightningModule.__init__(self)

    def configure_model(self):
        self.net = nn.Linear(4, 3)


class Centred(Plain):
    def forward(self, x):
        return self.net(x - self.mean)

    def on_load_checkpoint(self, checkpoint):
        self.mean = checkpoint.pop("mean")


class Renamed(Plain):
    def on_load_checkpoint(self, checkpoint):
        checkpoint["state_dict"] = {k.replace("old", "net"): v for k, v in checkpoint["state_dict"].items()}


class Averaged(Plain):
    def on_load_checkpoint(self, checkpoint):
        checkpoint["state_dict"] = dict(checkpoint["ema"])


class Rescaled(Plain):
    def on_load_checkpoint(self, checkpoint):
        checkpoint["state_dict"]["net.weight"] *= 2


def save(prefix="net", **more):
    state = {f"{prefix}.{name}": value for name, value in nn.Linear(4, 3).state_dict().items()}
    torch.save({"pytorch-lightning_version": pl.__version__, "state_dict": state, **more}, "net.ckpt")


def run(command, cls):
    labels = cls.load_from_checkpoint("net.ckpt")(INPUTS).argmin(1)
    np.savez("bad.npz", inputs=INPUTS, labels=labels)
    return command(f"model=net.ckpt model.class={__name__}.{cls.__name__} failures=bad.npz output=out"), labels


@pytest.mark.parametrize(
    ("cls", "content"),
    [
        (BuiltLate, {}),
        (Centred, {"mean": 3.0}),
        (Renamed, {"prefix": "old"}),
        (Averaged, {"ema": Plain().state_dict()}),
    ],
)
def test_the_hooks_of_loading_run(command, cls, content):
    save(**content)
    finished, labels = run(command, cls)
    assert finished.code == 0
    assert torch.equal(cls.load_from_checkpoint("out/repaired.ckpt")(INPUTS).argmax(1), labels)


def test_a_weight_that_a_hook_computes_is_not_written(command):
    save()
    assert run(command, Rescaled)[0].code == 2
    assert not Path("out").exists()


class Sign(enum.Enum):
    PLUS, MINUS = 1, -1


class Composed(pl.LightningModule):
    def __init__(
        self,
        body: nn.Module,
        activation: Callable = torch.relu,
        sign: Sign = Sign.PLUS,
        optimizer: OptimizerCallable = torch.optim.Adam,
    ):
        super().__init__()
        self.save_hyperparameters()
        self.body, self.activation, self.sign = body, activation, sign

    def forward(self, x):
        return self.activation(self.body(x)) * (-1 if self.sign is Sign.MINUS else 1)


@pytest.fixture(params=[False, True], ids=["class", "subclass"])
def from_lightning_cli(request, tmp_path, monkeypatch):
    """A module that LightningCLI has built, with its checkpoint and its config file."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", ["train.py"])
    model = {
        "body": {"class_path": "torch.nn.Linear", "init_args": {"in_features": 4, "out_features": 3}},
        "activation": "torch.nn.functional.gelu",
        "sign": "MINUS",
        "optimizer": {"class_path": "torch.optim.SGD", "init_args": {"lr": 0.1}},
    }
    model = {"class_path": f"{__name__}.Composed", "init_args": model} if request.param else model
    arguments = {"model": model, "trainer": {"logger": False, "accelerator": "cpu"}, "seed_everything": False}
    cli = LightningCLI(Composed, subclass_mode_model=request.param, args=arguments, run=False)
    cli.trainer.strategy.connect(cli.model)
    cli.trainer.save_checkpoint("net.ckpt")
    Path("config.yaml").write_text(cli.parser.dump(cli.config))
    return cli.model


def test_class_paths_are_built(from_lightning_cli):
    for options in ({}, {"config": "config.yaml"}):
        file = open_model("net.ckpt", ModelOptions(target=f"{__name__}.Composed", **options))
        assert torch.equal(file.module()(INPUTS), from_lightning_cli(INPUTS))


@pytest.mark.parametrize("value", ["other.Net", {"class_path": "other.Net"}])
def test_a_checkpoint_cannot_import_other_code(tmp_path, monkeypatch, value):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    Path("other.py").write_text("open('imported', 'w').close()")
    save(hyper_parameters={"_instantiator": "pytorch_lightning.cli.instantiate_module", "body": value})
    with pytest.raises(lr.RepairError, match=r"other\.Net"):
        open_model("net.ckpt", ModelOptions(target=f"{__name__}.Composed"))
    assert not Path("imported").exists()
