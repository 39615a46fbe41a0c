"""What the stored samples were made from, and how the public interface is described."""

import dataclasses
import enum
import inspect
from importlib import import_module
from pathlib import Path

import pytorch_lightning as pl
import torch
from omegaconf import OmegaConf
from torch import nn
from torch.nn import functional
from torch.utils.data import DataLoader, TensorDataset

PUBLIC = ("lightning_repair", "lightning_repair.files", "lightning_repair.plugin")


def network(dtype=torch.float32):
    return nn.Sequential(nn.Linear(4, 12), nn.ReLU(), nn.Linear(12, 3), nn.LogSoftmax(1)).to(dtype).eval()


class Classifier(pl.LightningModule):
    def __init__(self):
        super().__init__()
        self.net = network().train()

    def forward(self, x):
        return self.net(x)

    def training_step(self, batch, index):
        return functional.nll_loss(self(batch[0]), batch[1])

    def validation_step(self, batch, index):
        return functional.nll_loss(self(batch[0]), batch[1])

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), lr=1e-3)


def trainer(*callbacks, epochs=1):
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    return pl.Trainer(
        callbacks=list(callbacks), accelerator="cpu", max_epochs=epochs, enable_model_summary=False, **quiet
    )


def loader(inputs, labels):
    return DataLoader(TensorDataset(inputs, labels), batch_size=16)


def interface():
    """Each public name and member, with its parameters as [name, kind, default] if it can be called."""
    found = {}
    for module in map(import_module, PUBLIC):
        for name in module.__all__:
            thing, path = getattr(module, name), f"{module.__name__}.{name}"
            if isinstance(thing, enum.EnumMeta):
                found |= {f"{path}.{member.name}={member.value}": None for member in thing}
                continue
            found[path] = _parameters(thing)
            if inspect.isclass(thing):
                found |= {f"{path}.{member}": value for member, value in _members(thing).items()}
    return found


def _members(kind):
    found = {field.name: None for field in dataclasses.fields(kind)} if dataclasses.is_dataclass(kind) else {}
    foreign = {name for base in kind.__mro__ if not base.__module__.startswith(PUBLIC[0]) for name in vars(base)}
    for name in set(dir(kind)) - foreign - set(found):
        found[name] = _parameters(getattr(kind, name))
    return {name: found[name] for name in sorted(found) if not name.startswith("_")}


def _parameters(thing):
    if not callable(thing) or (inspect.isclass(thing) and issubclass(thing, Exception)):
        return None
    parameters = inspect.signature(thing).parameters.values()
    return [[p.name, p.kind.name, None if p.default is p.empty else _default(p.default)] for p in parameters]


def _default(value):
    return repr(value) if isinstance(value, bool | int | float | str | tuple | None) else "..."


def config_keys(folder):
    """Each config file's keys, dotted, with their values."""

    def flat(node, prefix):
        for key, value in node.items():
            if isinstance(value, dict) and value:
                yield from flat(value, f"{prefix}{key}.")
            elif key not in ("defaults", "_target_") and not prefix.startswith("hydra."):
                yield f"{prefix}{key}", value

    paths = sorted(path for path in Path(folder).rglob("*.yaml") if "hydra" not in path.relative_to(folder).parts)
    return {
        path.relative_to(folder).as_posix(): dict(flat(OmegaConf.to_container(OmegaConf.load(path)), ""))
        for path in paths
    }
