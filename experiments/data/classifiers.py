"""Small digit classifiers, trained on the spot, with validation labels that are clean or partly random."""

from dataclasses import dataclass

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from experiments.data import Labelled, mnist
from lightning_repair.errors import RepairError

_TRAINING, _BATCH = 10_000, 64
_EPOCHS = {"mlp": 2, "cnn": 2, "transformer": 3}


class Transformer(nn.Module):
    """Two encoder layers over the sixteen 7×7 patches of a digit."""

    def __init__(self, width: int = 32) -> None:
        super().__init__()
        self.embed = nn.Conv2d(1, width, 7, stride=7)
        self.places = nn.Parameter(0.2 * torch.randn(16, width))
        self.blocks = nn.Sequential(
            *(nn.TransformerEncoderLayer(width, 4, 2 * width, 0.0, batch_first=True, norm_first=True) for _ in range(2))
        )
        self.head = nn.Linear(width, 10)

    def forward(self, images: Tensor) -> Tensor:
        return self.head(self.blocks(self.embed(images).flatten(2).mT + self.places).mean(1))


@dataclass(frozen=True)
class Digits:
    """Images of shape `(n, 1, 28, 28)`. Training and validation are disjoint draws from MNIST's training images."""

    training: Labelled
    validation: Labelled
    test: Labelled


def digits(seed: int, *, size: int = 5_000, noise: float = 0.0) -> Digits:
    """`size` validation samples, of whose labels the share `noise` is replaced at random."""
    generator = torch.Generator().manual_seed(seed)
    (images, labels), (test_images, test_labels) = mnist.clean("train"), mnist.clean("test")
    order = torch.randperm(len(labels), generator=generator)
    training, validation = order[:_TRAINING], order[_TRAINING : _TRAINING + size]
    replaced = torch.rand(len(validation), generator=generator) < noise
    given = torch.where(replaced, torch.randint(10, replaced.shape, generator=generator), labels[validation])
    images, test_images = (pixels.reshape(-1, 1, 28, 28) for pixels in (images, test_images))
    return Digits((images[training], labels[training]), (images[validation], given), (test_images, test_labels))


def trained(kind: str, seed: int) -> nn.Module:
    """An "mlp", "cnn" or "transformer", after a few epochs of Adam on `digits(seed).training`."""
    if kind not in _EPOCHS:
        raise RepairError(f"There is no classifier {kind!r}. Choose from {', '.join(_EPOCHS)}.")
    images, labels = digits(seed).training
    with torch.random.fork_rng(devices=[]), torch.enable_grad():
        torch.manual_seed(seed)
        model = _untrained(kind)
        optimizer = torch.optim.Adam(model.parameters(), 1e-3 if kind == "mlp" else 3e-3)
        for _ in range(_EPOCHS[kind]):
            for batch in torch.randperm(len(labels)).split(_BATCH):
                optimizer.zero_grad()
                F.cross_entropy(model(images[batch]), labels[batch]).backward()
                optimizer.step()
    return model.eval()


def _untrained(kind: str) -> nn.Module:
    if kind == "transformer":
        return Transformer()
    if kind == "mlp":
        hidden = [nn.Flatten(), nn.Linear(784, 128), nn.ReLU(), nn.Linear(128, 64)]
    else:
        convolutions = [nn.Conv2d(1, 8, 5, stride=2), nn.ReLU(), nn.Conv2d(8, 16, 3, stride=2), nn.ReLU()]
        hidden = [*convolutions, nn.Flatten(), nn.Linear(400, 64)]
    return nn.Sequential(*hidden, nn.ReLU(), nn.Linear(64, 10))
