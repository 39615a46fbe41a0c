"""A checkpoint is found in, and written back to, whatever a training script saved around it."""

import argparse
import collections
import functools
from pathlib import Path

import numpy as np
import pytest
import torch
from lightning_fabric.utilities.data import AttributeDict
from omegaconf import OmegaConf
from pytorch_lightning import LightningModule
from torch import nn

import lightning_repair as lr
from lightning_repair.files.models.loading import ModelOptions, open_model

LINEAR = {"target": "torch.nn.Linear", "args": {"in_features": 4, "out_features": 3}}


def opened(tmp_path, content, **options):
    torch.save(content, tmp_path / "net.pt")
    return open_model(tmp_path / "net.pt", ModelOptions(**(LINEAR | options)))


def rewritten(file, folder):
    file.write(folder, {"bias": torch.arange(3.0)})
    return torch.load(folder / "repaired.pt", weights_only=False)


def test_everything_beside_the_weights_is_written_back(tmp_path):
    model = nn.Linear(4, 3)
    optimizer = torch.optim.Adam(model.parameters())
    model(torch.ones(4)).sum().backward()
    optimizer.step()
    config = OmegaConf.create({"home": "${oc.env:PATH}", "sizes": [1, {"path": Path("data")}]})
    OmegaConf.get_cache(config)["now"]["%Y"] = "2021"  # as Hydra leaves it
    others = {
        "optimizer": optimizer.state_dict(),
        "whole": optimizer,
        "numpy": [np.float32(0.5), np.int64(3), np.bool_(True), np.arange(3), np.array(["cat"]), np.zeros(0)],
        "history": collections.defaultdict(list, loss=[1.0], inner=AttributeDict(rate=2)),
        "arguments": argparse.Namespace(folder=Path("data"), loss=nn.CrossEntropyLoss(), activation=nn.ReLU),
        "factory": functools.partial(torch.optim.SGD, lr=0.1),
        "version": torch.__version__,
        "config": config,
    }
    allowed = set(torch.serialization.get_safe_globals())
    file = opened(tmp_path, {"models": {"best": model.state_dict()}, **others})
    assert file.understood()["Weights"] == "those under 'models.best'"
    assert set(torch.serialization.get_safe_globals()) == allowed

    saved = rewritten(file, tmp_path)
    assert {key: repr(saved[key]) for key in others} == {key: repr(value) for key, value in others.items()}
    assert type(saved["history"]["inner"]) is AttributeDict
    assert saved["config"].home == config.home
    assert saved["models"]["best"]["bias"].tolist() == [0, 1, 2]
    assert torch.equal(saved["models"]["best"]["weight"], model.weight)


@pytest.mark.parametrize("mark", [{}, {"pytorch-lightning_version": "2.6.0"}])
def test_two_state_dicts_that_fit_stop_with_the_choice(tmp_path, mark):
    content = {"state_dict": nn.Linear(4, 3).state_dict(), "ema": nn.Linear(4, 3).state_dict(), **mark}
    with pytest.raises(lr.RepairError, match=r"state_dict, ema.*model\.key="):
        opened(tmp_path, content)
    with pytest.raises(lr.RepairError, match="no state dict under 'best'"):
        opened(tmp_path, content, key="best")
    saved = rewritten(opened(tmp_path, content, key="ema"), tmp_path)
    assert saved["ema"]["bias"].tolist() == [0, 1, 2]
    assert torch.equal(saved["state_dict"]["bias"], content["state_dict"]["bias"])


@pytest.mark.parametrize(
    "other",
    [
        {"critic": nn.Linear(4, 1).state_dict()},
        {"current_model_state": nn.Linear(4, 3).state_dict(), "pytorch-lightning_version": "2.6.0"},
    ],
    ids=["another network", "what Lightning resumes from"],
)
def test_some_other_weights_are_no_candidates(tmp_path, other):
    state = nn.Linear(4, 3).state_dict()
    assert torch.equal(opened(tmp_path, {**other, "state_dict": state}).module().bias, state["bias"])


class Configured(LightningModule):
    def __init__(self, hparams):
        super().__init__()
        self.save_hyperparameters(hparams)
        self.head = nn.Linear(4, hparams.classes)
        self.folder = hparams.folder


@pytest.mark.parametrize("kind", [lambda values: argparse.Namespace(**values), OmegaConf.create])
def test_hyperparameters_that_came_as_one_argument_go_back_as_one(tmp_path, kind):
    model = Configured(kind({"classes": 5, "folder": Path("data")}))
    saved = model.hparams if OmegaConf.is_config(model.hparams) else dict(model.hparams)
    content = {"state_dict": model.state_dict(), "hyper_parameters": saved, "hparams_name": "hparams"}
    built = opened(tmp_path, content, target=f"{__name__}.Configured", args={}).module()
    assert built.folder == Path("data")
    assert torch.equal(built.head.weight, model.head.weight)


class TwoOutputs(nn.Module):
    def __init__(self, order):
        super().__init__()
        self.body, self.head, self.order = nn.Linear(4, 6), nn.Linear(6, 3), order

    def forward(self, x):
        features = self.body(x)
        return (features, self.head(features))[:: self.order]


def test_features_before_the_scores_in_a_tuple_stop_with_the_choice(tmp_path):
    state, inputs, target = TwoOutputs(1).state_dict(), torch.randn(2, 4), f"{__name__}.TwoOutputs"
    with pytest.raises(lr.RepairError, match=r"model\.output=1"):
        opened(tmp_path, state, target=target, args={"order": 1}).module(inputs)
    chosen = opened(tmp_path, state, target=target, args={"order": 1}, output="1")
    first = opened(tmp_path, state, target=target, args={"order": -1})
    assert torch.equal(chosen.write(tmp_path, {}).module(inputs)(inputs), first.module(inputs)(inputs))
    assert first.understood()["Output"] == "0"


def test_a_setting_without_effect_is_an_error(tmp_path):
    with pytest.raises(lr.RepairError, match=r"model\.units has no effect"):
        opened(tmp_path, nn.Linear(4, 3).state_dict(), units="raw")
