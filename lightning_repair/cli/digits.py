"""The demo's data and network."""

from collections import OrderedDict
from collections.abc import Sequence
from itertools import pairwise

import torch
from pytorch_lightning import LightningDataModule
from sklearn.datasets import load_digits
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset

_SIZES = (900, 500, 397)  # to train on, to fog, and to keep clean


def network(hidden: Sequence[int]) -> nn.Sequential:
    steps: OrderedDict[str, nn.Module] = OrderedDict(flatten=nn.Flatten())
    for number, (inputs, outputs) in enumerate(pairwise([64, *hidden, 10]), start=1):
        steps[f"fc{number}"] = nn.Linear(inputs, outputs)
        if number <= len(hidden):
            steps[f"relu{number}"] = nn.ReLU()
    return nn.Sequential(steps)


class Digits(LightningDataModule):
    """Three sets with no digit in common. `fog` is from 0 for none to 1 for the thickest."""

    roles = ("repair", "drawdown", "reference")
    """What each validation loader is to the callback."""

    def __init__(self, fog: float, batch_size: int, seed: int) -> None:
        super().__init__()
        digits, generator = load_digits(), torch.Generator().manual_seed(seed)
        images, labels = torch.tensor(digits.images / 16, dtype=torch.float32)[:, None], torch.tensor(digits.target)
        training, foggy, clean = torch.randperm(len(labels), generator=generator).split(list(_SIZES))
        self.batch_size = batch_size
        self.training = TensorDataset(images[training], labels[training])
        self.foggy = TensorDataset(_fogged(images[foggy], fog, generator), labels[foggy])
        self.clean = TensorDataset(images[clean], labels[clean])

    def train_dataloader(self) -> DataLoader:
        return DataLoader(self.training, self.batch_size, shuffle=True)

    def val_dataloader(self) -> list[DataLoader]:
        return [DataLoader(digits, self.batch_size) for digits in (self.foggy, self.clean, self.training)]


def _fogged(images: Tensor, fog: float, generator: torch.Generator) -> Tensor:
    """A white veil that is thickest at the bottom, and a little different on each image."""
    slope = torch.linspace(0.5, 1.0, images.shape[-2])[:, None]
    patches = torch.rand(len(images), 1, 2, 2, generator=generator)
    veil = fog * slope * (0.8 + 0.4 * nn.functional.interpolate(patches, images.shape[-2:], mode="bilinear"))
    return torch.lerp(images, torch.ones(()), veil.clamp(0, 1))
