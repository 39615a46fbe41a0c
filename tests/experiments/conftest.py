"""A tiny, random data folder in the layouts of the published originals, so that these tests run anywhere."""

import gzip
import json
import warnings

import numpy as np
import pytest
import torch
from PIL import Image
from torchvision.models import squeezenet1_1

from experiments.data import acas, images, mnist


@pytest.fixture(autouse=True)
def _offline(monkeypatch):
    monkeypatch.setenv("LIGHTNING_REPAIR_OFFLINE", "1")
    monkeypatch.delenv("LIGHTNING_REPAIR_MIRROR", raising=False)


@pytest.fixture
def tiny_data(tiny_folder, monkeypatch):
    monkeypatch.setenv("LIGHTNING_REPAIR_DATA", str(tiny_folder))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".* differs from http")
        yield tiny_folder


@pytest.fixture(scope="session")
def tiny_folder(tmp_path_factory):
    folder, random = tmp_path_factory.mktemp("data"), np.random.default_rng(0)
    _write_mnist(folder, random)
    _write_acas(_place(folder / acas.NETWORK.path), random)
    _write_imagenet(folder, random)
    return folder


def _place(path):
    path.parent.mkdir(parents=True, exist_ok=True)
    return path


def _write_mnist(folder, random):
    """Labels are the network's own predictions on the clean images, so only fog makes it fail."""
    layers = [random.normal(size=shape) / 4 for shape in ((16, 784), (16, 16), (10, 16))]
    layers = [(weight - weight.mean(1, keepdims=True), np.full(len(weight), 0.1)) for weight in layers]
    text = [line for layer in layers for line in ("ReLU", *(json.dumps(part.tolist()) for part in layer))]
    _place(folder / mnist.NETWORK.path).write_text("\n".join(text) + "\n")
    for split, prefix, count in (("train", "train", 1_100), ("test", "t10k", 1_200)):
        pixels = random.integers(256, size=(count, 784), dtype=np.uint8)
        values = pixels / 255
        for weight, bias in layers:
            scores = values @ weight.T + bias
            values = scores.clip(min=0)
        labels = scores.argmax(1).astype(np.uint8)
        for kind, header, content in (("images-idx3", 16, pixels), ("labels-idx1", 8, labels)):
            packed = gzip.compress(bytes(header) + content.tobytes(), compresslevel=0)
            _place(folder / f"mnist/{prefix}-{kind}-ubyte.gz").write_bytes(packed)
        fogged = pixels // 2 + random.integers(128, size=pixels.shape, dtype=np.uint8)
        np.save(_place(folder / f"mnist_c/fog/{split}_images.npy"), fogged.reshape(count, 28, 28, 1))


def _write_acas(path, random):
    """Seven layers that advise "weak right", against φ8, where ρ is large."""
    hidden = [(np.eye(6, width) + random.normal(size=(6, width)) / 50, np.zeros(6)) for width in (5, 6, 6, 6, 6, 6)]
    last = np.zeros((5, 6))
    last[2, 0] = -1
    lines = [
        "7,5,5,6", "5,6,6,6,6,6,6,5", "0", "0,-3.141593,-3.141593,100,0", "60760,3.141593,3.141593,1200,1200",
        "19791,0,0,650,600,7.5", "60261,6.283185,6.283185,1100,1200,373.9",
    ]  # fmt: skip
    for weight, bias in [*hidden, (last, np.array([0, 0.1, 0.5, 1, 1]))]:
        lines += [",".join(map(str, row)) for row in (*weight, *bias[:, None])]
    path.write_text("".join(f"{line},\n" for line in lines))


def _write_imagenet(folder, random):
    for name, classes, count, suffix in (
        ("imagenet-a", [*images.IMAGENET_A_CLASSES, "n07753592"], 1, "jpg"),
        ("imagenet-val", images.IMAGENET_A_CLASSES, 2, "JPEG"),
    ):
        for wordnet in classes:
            for number in range(count):
                photo = Image.fromarray(random.integers(256, size=(3, 4, 3), dtype=np.uint8)).resize((40, 30))
                photo.save(_place(folder / name / wordnet / f"0.{number}_cat _ dog.{suffix}"))
    (folder / "imagenet-a" / "README.txt").write_text("Not a class.")
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        weights = squeezenet1_1().state_dict()
    weights["classifier.1.bias"] += 5  # keeps the last ReLU open
    torch.save(weights, _place(folder / images.TORCHVISION_WEIGHTS.path))
