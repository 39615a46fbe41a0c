"""A small classifier, and data that has drifted away from what it was trained on."""

import functools

import pytorch_lightning as pl
import torch
from torch import nn
from torch.nn import functional as F

from ..kit import CLASSES, FEATURES, blobs, loader, make_trainer

_OFFSET = 3.0 * torch.randn(FEATURES, generator=torch.Generator().manual_seed(3))


def drifted(count=600, seed=1):
    x, y = blobs(count, seed)
    return x + _OFFSET, y


def batches(*tensors):
    return loader(*tensors, batch_size=300)


@functools.cache
def _converged_weights():
    with torch.random.fork_rng():
        torch.manual_seed(0)
        network = nn.Sequential(nn.Linear(FEATURES, 16), nn.ReLU(), nn.Linear(16, CLASSES))
    optimizer, (x, y) = torch.optim.Adam(network.parameters(), 0.02), blobs(3000, seed=99)
    for _ in range(80):
        optimizer.zero_grad()
        F.cross_entropy(network(x), y).backward()
        optimizer.step()
    return network.state_dict()


class Classifier(pl.LightningModule):
    """It starts converged on `blobs`. Its first layer is frozen unless asked, which makes a repair quick."""

    def __init__(self, frozen: bool = True):
        super().__init__()
        self.net = nn.Sequential(nn.Linear(FEATURES, 16), nn.ReLU(), nn.Linear(16, CLASSES))
        self.net.load_state_dict(_converged_weights())
        self.net[0].requires_grad_(not frozen)

    def forward(self, x):
        return self.net(x)

    def training_step(self, batch):
        return F.cross_entropy(self(batch[0]), batch[1])

    def validation_step(self, batch):
        self.log("val_loss", self.training_step(batch))
        self.log("epoch_number", float(self.current_epoch))

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), 0.05)


def fit(module, *callbacks, data=None, ckpt_path=None, **options):
    saves = any(isinstance(each, pl.callbacks.ModelCheckpoint) for each in callbacks)
    trainer = make_trainer(*callbacks, **{"max_epochs": 2, "enable_checkpointing": saves} | options)
    trainer.fit(module, batches(*blobs(64, seed=5)), batches(*(data or drifted())), ckpt_path=ckpt_path)
    return trainer


def first_epoch_is_best(**options):
    return pl.callbacks.ModelCheckpoint("checkpoints", monitor="epoch_number", **options)
