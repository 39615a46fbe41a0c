"""Models that timm and torchvision know by name, with their own preprocessing and class names."""

import copy
import re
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
    architecture = from_zoo(name, {}, None)
    suffix = ".safetensors" if name.startswith("timm/") else ".pth"
    file = WeightsFile(
        Checkpoint(name, suffix, architecture.module.state_dict()), lambda _: copy.deepcopy(architecture)
    )
    file.settings = frozenset()
    return file


def from_zoo(name: str, arguments: Mapping[str, Any], checkpoint: Checkpoint | None) -> Architecture:
    """The architecture for the weights in `checkpoint`. With no checkpoint, it has the library's pretrained weights."""
    library, _, model = name.partition("/")
    with explained(f"'{name}' cannot be loaded", "Check its name, its arguments and the connection."):
        return (_from_timm if library == "timm" else _from_torchvision)(model, arguments, checkpoint)


def _from_timm(name: str, arguments: Mapping[str, Any], checkpoint: Checkpoint | None) -> Architecture:
    import timm
    import timm.data

    if not timm.is_model(name):
        raise RepairError(f"timm has no model '{name}'. See timm.list_pretrained().")
    module = timm.create_model(name, pretrained=checkpoint is None, **arguments)
    config = timm.data.resolve_model_data_config(module)
    pairs = []
    if subset := timm.data.infer_imagenet_subset(module):
        info = timm.data.ImageNetInfo(subset)
        pairs = [(info.index_to_description(index).split(",")[0], index) for index in range(info.num_classes())]
        pairs += [(synset, index) for index, synset in enumerate(info.label_names())]
    transform = timm.data.create_transform(**config)
    return Architecture(module, tuple(config["input_size"]), transform, Classes.from_pairs(pairs))


def _from_torchvision(name: str, arguments: Mapping[str, Any], checkpoint: Checkpoint | None) -> Architecture:
    import timm.data
    from torchvision import models

    name, _, version = name.partition(".")
    if name not in models.list_models(models):
        raise RepairError(f"torchvision has no classifier '{name}'. See torchvision.models.list_models().")
    weights = models.get_model_weights(name)[version.upper() or "DEFAULT"]
    if name in ("googlenet", "inception_v3") and checkpoint is not None:
        if not version and "transform_input" not in arguments:
            raise RepairError(
                f"{name} may rescale its inputs, and '{checkpoint.name}' does not say whether it did. Add "
                "model.args.transform_input=true if the model began from torchvision's weights, which turn that on, "
                "or model.args.transform_input=false if it was built with weights=None."
            )
        has_aux = any(re.search(r"(^|\.)(aux1|AuxLogits)\.", str(path[-1])) for path in checkpoint.tensors())
        arguments = {"transform_input": True, "aux_logits": has_aux, "init_weights": False, **arguments}
    module = models.get_model(name, weights=weights if checkpoint is None else None, **arguments)
    names = weights.meta["categories"] if arguments.get("num_classes", 1000) == 1000 else []
    synsets = timm.data.ImageNetInfo().label_names() if names else []
    pairs = [(label, index) for labels in (names, synsets) for index, label in enumerate(labels)]
    transform = weights.transforms()
    return Architecture(module, (3, *transform.crop_size * 2), transform, Classes.from_pairs(pairs))
