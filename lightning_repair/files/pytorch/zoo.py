"""Models that timm and torchvision know by name, with their own preprocessing and class names."""

from collections.abc import Mapping
from typing import Any

from ...errors import RepairError
from ..classes import Classes
from ..opening import explained
from .checkpoints import Checkpoint
from .weights import Architecture, WeightsFile

ZOO_PREFIXES = ("timm/", "torchvision/")


def pretrained(name: str) -> WeightsFile:
    """`timm/NAME` or `torchvision/NAME`, optionally with `.WEIGHTS`. Each library downloads and caches its own."""
    architecture = from_zoo(name, {}, download=True)
    suffix = ".safetensors" if name.startswith("timm/") else ".pth"
    file = WeightsFile(Checkpoint(name, suffix, architecture.module.state_dict()), architecture)
    file.settings = frozenset()
    return file


def from_zoo(name: str, arguments: Mapping[str, Any], *, download: bool = False) -> Architecture:
    library, _, model = name.partition("/")
    with explained(f"'{name}' cannot be loaded", "Check its name, its arguments and the connection."):
        return (_from_timm if library == "timm" else _from_torchvision)(model, arguments, download)


def _from_timm(name: str, arguments: Mapping[str, Any], download: bool) -> Architecture:
    import timm
    import timm.data

    if not timm.is_model(name):
        raise RepairError(f"timm has no model '{name}'. See timm.list_pretrained().")
    module = timm.create_model(name, pretrained=download, **arguments)
    config = timm.data.resolve_model_data_config(module)
    pairs = []
    if subset := timm.data.infer_imagenet_subset(module):
        info = timm.data.ImageNetInfo(subset)
        pairs = [(info.index_to_description(index).split(",")[0], index) for index in range(info.num_classes())]
        pairs += [(synset, index) for index, synset in enumerate(info.label_names())]
    transform = timm.data.create_transform(**config)
    return Architecture(module, tuple(config["input_size"]), transform, Classes.from_pairs(pairs))


def _from_torchvision(name: str, arguments: Mapping[str, Any], download: bool) -> Architecture:
    import timm.data
    from torchvision import models

    name, _, version = name.partition(".")
    if name not in models.list_models(models):
        raise RepairError(f"torchvision has no classifier '{name}'. See torchvision.models.list_models().")
    weights = models.get_model_weights(name)[version.upper() or "DEFAULT"]
    module = models.get_model(name, weights=weights if download else None, **arguments)
    names = weights.meta["categories"] if arguments.get("num_classes", 1000) == 1000 else []
    synsets = timm.data.ImageNetInfo().label_names() if names else []
    pairs = [(label, index) for labels in (names, synsets) for index, label in enumerate(labels)]
    transform = weights.transforms()
    return Architecture(module, (3, *transform.crop_size * 2), transform, Classes.from_pairs(pairs))
