"""PyTorch weights come back in the format that they came in."""

from pathlib import Path

import numpy as np
import pytest
import safetensors.torch
import timm
import torch
from PIL import Image
from pytorch_lightning import LightningModule
from torch import nn
from torchvision import models

import lightning_repair as lr
from lightning_repair.files.models.loading import ModelOptions, open_model

from ..helpers import run_onnx, wins

NET = "model.class=tests.files.pytorch.test_weights.Net"


class Net(LightningModule):
    def __init__(self, width=8):
        super().__init__()
        self.body, self.head = nn.Linear(4, width), nn.Linear(width, 3)

    def forward(self, x):
        return self.head(self.body(x).relu()).softmax(1)


def mistakes(model):
    inputs = torch.randn(3, 4)
    labels = model(inputs).argmin(1)
    np.savez("bad.npz", inputs=inputs, labels=labels)
    return inputs, labels


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


def test_a_checkpoint_keeps_everything_but_the_repaired_layer(command):
    model = Net(16)
    inputs, labels = mistakes(model)
    checkpoint = {"state_dict": model.state_dict(), "hyper_parameters": {"width": 16, "rate": 1}, "epoch": 3}
    torch.save(checkpoint, "net.ckpt")
    assert command("model=net.ckpt failures=bad.npz output=out", NET).code == 0
    saved = torch.load("out/repaired.ckpt", weights_only=True)
    assert saved["epoch"] == 3
    assert torch.equal(saved["state_dict"]["body.weight"], model.body.weight)
    model.load_state_dict(saved["state_dict"])
    assert torch.equal(model(inputs).argmax(1), labels)


def test_a_prefixed_state_dict_with_a_hydra_target_and_onnx_on_request(command):
    model = Net(16)
    inputs, labels = mistakes(model)
    safetensors.torch.save_file({f"module.{k}": v for k, v in model.state_dict().items()}, "net.safetensors")
    Path("net.yaml").write_text("_target_: tests.files.pytorch.test_weights.Net\nwidth: 16\n")
    options = "model.config=net.yaml model.export_onnx=true repair.layer=body"
    assert command("model=net.safetensors failures=bad.npz output=out", options).code == 0
    saved = safetensors.torch.load_file("out/repaired.safetensors")
    model.load_state_dict({key.removeprefix("module."): value for key, value in saved.items()})
    assert torch.equal(model(inputs).argmax(1), labels)
    assert wins(run_onnx("out/repaired.onnx", inputs.numpy()), labels).all()


def test_a_repair_outlasts_the_rounding_of_the_written_file(command):
    torch.save({"weight": torch.ones(2, 1).half(), "bias": torch.tensor([1000.0, 1000.0]).half()}, "net.pt")
    np.savez("bad.npz", inputs=[[0.0]], labels=[0])
    linear = "model._target_=torch.nn.Linear model.args.in_features=1 model.args.out_features=2"
    run = command("model=net.pt failures=bad.npz output=out", linear)  # float16 has steps of 0.5 here
    assert run.code == 0
    bias = torch.load("out/repaired.pt")["bias"]
    assert bias.dtype == torch.float16
    assert bias[0] > bias[1]


class Marker:
    def __reduce__(self):
        return Path("ran").touch, ()


def test_weights_that_cannot_be_used_are_refused(refused):
    mistakes(Net())
    torch.save(Net().state_dict(), "net.pt")
    torch.save({"state_dict": Net().state_dict(), "extra": Marker()}, "code.pt")
    Path("cut.pt").write_bytes(Path("net.pt").read_bytes()[:500])
    refused("model.class=", "model=net.pt failures=bad.npz")
    refused("cannot be imported", "model=net.pt failures=bad.npz model.class=no.Such")
    refused("size mismatch", "model=net.pt failures=bad.npz model.args.width=9", NET)
    refused("not safe to load", "model=code.pt failures=bad.npz", NET)
    refused("not a whole file", "model=cut.pt failures=bad.npz", NET)
    refused("timm has no model", "model=timm/nothing failures=bad.npz")


@pytest.mark.parametrize("name", ["timm/test_resnet", "torchvision/squeezenet1_1"])
def test_a_named_architecture_brings_its_preprocessing_and_classes(tmp_path, name):
    torch.save(
        (timm.create_model if "timm" in name else models.get_model)(name.partition("/")[2]).state_dict(),
        tmp_path / "net.pth",
    )
    model = open_model(tmp_path / "net.pth", ModelOptions(target=name))
    assert model.preprocess(Image.new("RGB", (50, 40))).shape == model.sample_shape
    assert [model.classes.index(label, "") for label in ("n03888257", "Golf ball")] == [701, 574]


def test_googlenet_is_told_whether_it_rescales_its_inputs(tmp_path):
    model = models.googlenet(transform_input=True, aux_logits=False, init_weights=False).eval()
    torch.save(model.state_dict(), path := tmp_path / "net.pth")
    with pytest.raises(lr.RepairError, match="transform_input"):
        open_model(path, ModelOptions(target="torchvision/googlenet"))
    file = open_model(path, ModelOptions(target="torchvision/googlenet", args={"transform_input": True}))
    images = torch.randn(1, 3, 32, 32)
    assert torch.equal(file.module()(images), model(images))


class WithPredictions(nn.Linear):
    def __init__(self):
        super().__init__(4, 3)

    def forward(self, x):
        logits = super().forward(x)
        return (logits > 0).long(), logits


def test_whole_numbers_before_the_logits_are_not_taken_for_scores(tmp_path):
    torch.save((net := WithPredictions()).state_dict(), tmp_path / "net.pt")
    file, x = open_model(tmp_path / "net.pt", ModelOptions(target=f"{__name__}.WithPredictions")), torch.randn(5, 4)
    assert torch.equal(file.module(x)(x), net(x)[1])
    assert torch.equal(file.write(tmp_path, {}).module()(x), net(x)[1])
    assert file.understood()["Output"] == "1"


def test_a_module_that_checks_the_version_of_its_state_dict_loads(tmp_path):
    from torchvision.models import mnasnet0_5

    torch.save(state := mnasnet0_5(num_classes=2).state_dict(), tmp_path / "net.pt")
    file = open_model(tmp_path / "net.pt", ModelOptions(target="torchvision/mnasnet0_5", args={"num_classes": 2}))
    assert torch.equal(file.module().classifier[1].weight, state["classifier.1.weight"])
