"""The paper's MNIST network, and clean and fogged digits as rows of 784 pixels in [0, 1]."""

import gzip
import json
import zlib
from collections import OrderedDict
from pathlib import Path
from typing import Literal

import numpy as np
import torch
from torch import Tensor, nn

from experiments.data import Labelled
from experiments.data.cache import Original, data_folder, fetch, fetch_folder
from lightning_repair.errors import RepairError

Split = Literal["train", "test"]

NETWORK = Original(
    path="eran/mnist_relu_3_100.tf",
    url="https://files.sri.inf.ethz.ch/eran/nets/tensorflow/mnist/mnist_relu_3_100.tf",
    sha256="e4151dfced1783360ab8353c8fdedbfd76f712c2c56e4b14799b2f989217229f",
)
MNIST_C = Original(
    path="mnist_c.zip",
    url="https://zenodo.org/record/3239543/files/mnist_c.zip",
    sha256="af9ee8c6a815870c7fdde5af84c7bf8db0bcfa1f41056db83871037fba70e493",
)
IDX_FILES = {
    name: Original(
        path=f"mnist/{name}-ubyte.gz",
        url=f"https://ossci-datasets.s3.amazonaws.com/mnist/{name}-ubyte.gz",
        sha256=sha256,
    )
    for name, sha256 in {
        "train-images-idx3": "440fcabf73cc546fa21475e81ea370265605f56be210a4024d2ca8f203523609",
        "train-labels-idx1": "3552534a0a558bbed6aed32b30c495cca23d567ec52cac8be1a0730e8010255c",
        "t10k-images-idx3": "8d422c7b0a1c1c79245a5bcf07fe86e33eeafee792b84584aec276f5a2dbc4e6",
        "t10k-labels-idx1": "f7ae60f92e00ec6debd23a6088c31dbd2371eca3ffa0defaefb259924204aec6",
    }.items()
}

FIRST_UNSEEN_FOG = 1_100
"""Fog test images from here on measure a point repair's generalization; repair sets come from those before."""


def network(path: str | Path | None = None) -> nn.Sequential:
    """A dense ReLU network in ERAN's text format without its last ReLU; by default the paper's, `fc1` to `fc3`."""
    path = fetch(NETWORK) if path is None else Path(path)
    modules: OrderedDict[str, nn.Module] = OrderedDict()
    try:
        lines = path.read_text().strip().splitlines()
        for number, (_, weight, bias) in enumerate(zip(lines[::3], lines[1::3], lines[2::3], strict=True), start=1):
            modules[f"fc{number}"] = _linear(torch.tensor(json.loads(weight)), torch.tensor(json.loads(bias)))
            modules[f"relu{number}"] = nn.ReLU()
        if set(lines[:-3:3]) - {"ReLU"}:
            raise ValueError("a hidden layer's activation is not ReLU")
        modules.popitem()
    except (OSError, ValueError, LookupError) as error:
        raise RepairError(
            f"Cannot read {path} as an ERAN network: {error}. Expected three lines a layer: ReLU, weights, biases."
        ) from error
    return nn.Sequential(modules).eval()


def clean(split: Split, start: int = 0, stop: int | None = None) -> Labelled:
    return _pixels(_read_idx(split, "images-idx3")[16:].reshape(-1, 784)[start:stop]), _labels(split)[start:stop]


def fog(split: Split, start: int = 0, stop: int | None = None) -> Labelled:
    """The fogged twins of `clean`, in the same order: those in `mnist-fog/` if it exists, else MNIST-C's."""
    folder = data_folder() / "mnist-fog"
    if not folder.is_dir():
        folder = fetch_folder(MNIST_C, "mnist_c/fog")
    path = folder / f"{split}_images.npy"
    try:
        images = np.load(path, mmap_mode="r")
    except (OSError, ValueError) as error:
        raise RepairError(f"Cannot read {path}: {error}. Delete {folder} to fetch MNIST-C.") from error
    return _pixels(images[start:stop]), _labels(split)[: len(images)][start:stop]


def fog_points(count: int = 100, *, start: int = 0) -> Labelled:
    return fog("test", start, start + count)


def fog_lines(model: nn.Module, count: int = 100, *, start: int = 0) -> tuple[Tensor, Tensor, Tensor]:
    """Clean ends, fogged ends and labels of training images whose clean version `model` gets right.

    `start` skips that many such images. Only the first 1,000 images are candidates: the reference inputs follow.
    """
    fogged, labels = fog("train", stop=1_000)
    images, _ = clean("train", stop=len(fogged))
    with torch.no_grad():
        right = (model(images).argmax(1) == labels).nonzero()[:, 0]
    if start + count > len(right):
        raise RepairError(f"The model gets {len(right)} candidate images right, not {start + count}. Use fewer lines.")
    chosen = right[start : start + count]
    return images[chosen], fogged[chosen], labels[chosen]


def reference() -> Labelled:
    """Clean training images 1,000 to 2,999."""
    return clean("train", 1_000, 3_000)


def _linear(weight: Tensor, bias: Tensor) -> nn.Linear:
    layer = nn.Linear(weight.shape[1], weight.shape[0], device="meta")
    layer.weight, layer.bias = nn.Parameter(weight), nn.Parameter(bias)
    return layer


def _pixels(images: np.ndarray) -> Tensor:
    return torch.tensor(np.asarray(images), dtype=torch.float32).flatten(1) / 255


def _labels(split: Split) -> Tensor:
    return torch.tensor(_read_idx(split, "labels-idx1")[8:], dtype=torch.long)


def _read_idx(split: Split, kind: str) -> np.ndarray:
    path = fetch(IDX_FILES[f"{'t10k' if split == 'test' else 'train'}-{kind}"])
    try:
        return np.frombuffer(gzip.decompress(path.read_bytes()), np.uint8)
    except (OSError, EOFError, zlib.error) as error:
        raise RepairError(f"{path} is damaged: {error}. Delete it to fetch it again.") from error
