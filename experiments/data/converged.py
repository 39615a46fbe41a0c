"""Four classification tasks, and for each a network that is trained until its validation loss stops falling."""

import copy
import os
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path

import numpy as np
import pooch
import torch
from filelock import FileLock
from torch import Tensor, nn
from torch.nn import functional

from experiments.data import Labelled, mnist
from experiments.data.cache import require
from lightning_repair.errors import RepairError

NAMES = ("letter", "banking77", "adult", "cnn")

_WIDTHS = {"letter": (16, 256, 128, 26), "banking77": (384, 256, 77), "adult": (109, 128, 64, 1)}
_BATCH, _LEARNING_RATE = 128, 2e-3
_PATIENCE, _MAX_EPOCHS = 4, 80
_CNN_TRAINING, _CNN_VALIDATION = 12_000, 6_000  # how many of MNIST's training images go into each split


@dataclass(frozen=True)
class Splits:
    """Float32 inputs and int64 labels."""

    train: Labelled
    val: Labelled
    test: Labelled


def splits(name: str) -> Splits:
    """A task's data. That of "cnn" is MNIST, as images of shape `(1, 28, 28)`."""
    if name not in NAMES:
        raise RepairError(f"There is no task {name!r}. Choose from {', '.join(NAMES)}.")
    if name == "cnn":
        end = _CNN_TRAINING + _CNN_VALIDATION
        parts = mnist.clean("train", 0, _CNN_TRAINING), mnist.clean("train", _CNN_TRAINING, end), mnist.clean("test")
        return Splits(*((images.reshape(-1, 1, 28, 28), labels) for images, labels in parts))
    content = "the arrays x_ and y_ for train, val and test, and a scale for x"
    with np.load(require(f"tasks/{name}.npz", content)) as arrays:
        return Splits(
            *(
                (
                    torch.tensor(arrays[f"x_{split}"]).float() * float(arrays["scale"]),
                    torch.tensor(arrays[f"y_{split}"]).long(),
                )
                for split in ("train", "val", "test")
            )
        )


def network(name: str, seed: int = 0, fraction: float = 1.0) -> nn.Sequential:
    """The early-stopped network, in eval mode, trained on a random `fraction` of the training split.

    Its weights are kept in `LIGHTNING_REPAIR_CACHE`, or else in the user's cache folder. Adult's has one logit.
    """
    folder = Path(os.environ.get("LIGHTNING_REPAIR_CACHE") or pooch.os_cache("lightning-repair")) / "converged"
    folder.mkdir(parents=True, exist_ok=True)
    path = folder / f"{name}-{seed}-{fraction:g}.pt"
    with FileLock(f"{path}.lock"), torch.random.fork_rng(devices=[]):
        torch.manual_seed(seed)
        model = _untrained(name)
        if not path.exists():
            torch.save(_trained_weights(model, splits(name), fraction), partial := path.with_suffix(".partial"))
            partial.replace(path)
        model.load_state_dict(torch.load(path, weights_only=True))
    return model.eval()


@torch.no_grad()
def predictions(model: nn.Module, inputs: Tensor) -> Tensor:
    logits = torch.cat([model(batch) for batch in inputs.split(1024)])
    return logits.argmax(1) if logits.shape[1] > 1 else (logits[:, 0] > 0).long()


def failures(model: nn.Module, data: Labelled, count: int | None = None) -> Labelled:
    """The first `count` samples that the model gets wrong."""
    inputs, labels = data
    wrong = (predictions(model, inputs) != labels).nonzero()[:count, 0]
    return inputs[wrong], labels[wrong]


def cross_entropy(logits: Tensor, labels: Tensor) -> Tensor:
    """A single logit stands for class 1 against class 0."""
    return functional.cross_entropy(logits if logits.shape[1] > 1 else functional.pad(logits, (1, 0)), labels)


def _untrained(name: str) -> nn.Sequential:
    if name in _WIDTHS:
        layers = [layer for sizes in pairwise(_WIDTHS[name]) for layer in (nn.Linear(*sizes), nn.ReLU())]
        return nn.Sequential(*layers[:-1])
    convolutions = [nn.Conv2d(1, 8, 5, stride=2), nn.ReLU(), nn.Conv2d(8, 16, 3, stride=2), nn.ReLU()]
    return nn.Sequential(*convolutions, nn.Flatten(), nn.Linear(400, 64), nn.ReLU(), nn.Linear(64, 10))


@torch.enable_grad()
def _trained_weights(model: nn.Module, data: Splits, fraction: float) -> dict[str, Tensor]:
    """Adam, with a learning rate that falls to a quarter at each of the first two plateaus."""
    inputs, labels = data.train
    chosen = torch.randperm(len(labels))[: round(fraction * len(labels))]
    optimizer = torch.optim.Adam(model.parameters(), _LEARNING_RATE)
    best_loss, best, stale, plateaus = torch.inf, model.state_dict(), 0, 0
    for _ in range(_MAX_EPOCHS):
        for batch in chosen[torch.randperm(len(chosen))].split(_BATCH):
            optimizer.zero_grad()
            cross_entropy(model(inputs[batch]), labels[batch]).backward()
            optimizer.step()
        with torch.no_grad():
            loss = float(cross_entropy(model(data.val[0]), data.val[1]))
        stale += 1
        if loss < best_loss:
            best_loss, best, stale = loss, copy.deepcopy(model.state_dict()), 0
        if stale == _PATIENCE:
            if (plateaus := plateaus + 1) > 2:
                break
            model.load_state_dict(best)
            optimizer.param_groups[0]["lr"] /= 4
            stale = 0
    return best
