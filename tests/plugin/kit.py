"""Small models, data and Trainers for the plugin's tests."""

import functools

import pytorch_lightning as pl
import torch
from torch import nn
from torch.nn import functional as F
from torch.utils.data import DataLoader, TensorDataset

FEATURES, CLASSES = 8, 4
QUIET = {
    "accelerator": "cpu",
    "devices": 1,
    "logger": False,
    "enable_checkpointing": False,
    "enable_progress_bar": False,
    "enable_model_summary": False,
}


def blobs(count=120, seed=0, noise=1.0):
    centres = 1.2 * torch.randn(CLASSES, FEATURES, generator=torch.Generator().manual_seed(7))
    generator = torch.Generator().manual_seed(seed)
    labels = torch.randint(CLASSES, (count,), generator=generator)
    return centres[labels] + noise * torch.randn(count, FEATURES, generator=generator), labels


def noisy(count=120, seed=1):
    """Data of which the trained network gets about a quarter wrong."""
    return blobs(count, seed, noise=2.0)


def loader(*tensors, batch_size=32, **options):
    return DataLoader(TensorDataset(*tensors), batch_size=batch_size, **options)


def untrained(outputs=CLASSES, seed=0):
    with torch.random.fork_rng():
        torch.manual_seed(seed)
        return nn.Sequential(nn.Linear(FEATURES, 24), nn.ReLU(), nn.Linear(24, 48), nn.ReLU(), nn.Linear(48, outputs))


@functools.cache
def _trained_weights():
    network, (x, y) = untrained(), blobs(400, seed=99)
    optimizer = torch.optim.Adam(network.parameters(), 0.01)
    for _ in range(25):
        optimizer.zero_grad()
        F.cross_entropy(network(x), y).backward()
        optimizer.step()
    return network.state_dict()


def trained():
    network = untrained()
    network.load_state_dict(_trained_weights())
    return network


class Steps:
    """An ordinary classifier, which knows nothing of repair."""

    def __init__(self, model=None):
        super().__init__()
        self.model = trained() if model is None else model

    def forward(self, x):
        return self.model(x)

    def training_step(self, batch, batch_idx):
        return F.cross_entropy(self(batch[0]), batch[1])

    def validation_step(self, batch, batch_idx, dataloader_idx=0):
        self(batch[0])

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters(), 1e-3)


class Lit(Steps, pl.LightningModule):
    pass


def make_trainer(*callbacks, package=pl, **options):
    return package.Trainer(callbacks=list(callbacks), **(QUIET | options))


def validate(callback, module, data, **options):
    trainer = make_trainer(callback, **options)
    trainer.validate(module, data, verbose=False)
    return trainer


def fit(callbacks, module, data=None, ckpt_path=None, **options):
    trainer = make_trainer(*callbacks, **({"max_epochs": 2} | options))
    data = loader(*noisy(64)) if data is None else data
    trainer.fit(module, loader(*blobs(64, seed=5), batch_size=16), data, ckpt_path=ckpt_path)
    return trainer


def right(model, x, y):
    with torch.no_grad():
        return model(x).argmax(1) == y


def indices(callback, name, of_loader=0):
    return [sample.index for sample in callback.round.sets[name].samples if sample.loader == of_loader]


def weights(module):
    return {name: value.clone() for name, value in module.state_dict().items()}


def same_weights(first, second):
    return first.keys() == second.keys() and all(torch.equal(first[name], second[name]) for name in first)


class Spy(pl.Callback):
    """Records the repair metrics that other callbacks can see when each validation has ended."""

    def __init__(self):
        self.seen = []

    def on_validation_end(self, trainer, pl_module):
        if not trainer.sanity_checking:
            self.seen.append({k: float(v) for k, v in trainer.callback_metrics.items() if k.startswith("repair")})

    @property
    def statuses(self):
        return [metrics.get("repair/status") for metrics in self.seen]
