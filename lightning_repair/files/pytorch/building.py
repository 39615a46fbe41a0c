"""Build the module that a checkpoint's weights belong in, from the class or the config file that the user names."""

import argparse
import inspect
from collections.abc import Callable, Mapping
from contextlib import suppress
from importlib.util import find_spec
from typing import Any

from hydra.utils import get_object, instantiate
from lightning_fabric.utilities.data import AttributeDict
from omegaconf import DictConfig, OmegaConf, open_dict, read_write
from torch import nn

from ...errors import RepairError
from ..opening import explained, read_text
from . import lightning_cli
from .checkpoints import Checkpoint
from .weights import Architecture
from .zoo import ZOO_PREFIXES, from_zoo


def build(checkpoint: Checkpoint, *, target: str | None, config: str | None, args: Mapping[str, Any]) -> Architecture:
    """Build the module from a `config` file of Hydra's or LightningCLI's, or by calling `target`."""
    if config:
        way_out = "It needs a _target_ or a class_path, or else model.class, and the module's arguments."
        with explained(f"'{config}' does not describe a module", way_out):
            described = OmegaConf.create(read_text(config))
            if "_target_" in described:
                return _checked(instantiate(described, **args, _convert_="all"), config)
            content: Any = OmegaConf.to_container(described)
            cls = get_object(target) if target else None
            return _checked(lightning_cli.from_config(content, _instantiated(args), cls), config)
    if not target:
        raise RepairError(
            f"'{checkpoint.name}' holds weights but no architecture. Add model.class=package.module.Class, or "
            "model.config=FILE for Hydra's or LightningCLI's YAML file. For a transformers model, give its folder."
        )
    if target.startswith(ZOO_PREFIXES):
        return from_zoo(target, args, checkpoint)
    with explained(f"model.class={target} cannot be imported", "Run from the folder that holds its module."):
        make = get_object(target)
    with explained(f"{target} cannot be built", "Give its arguments as model.args.NAME=VALUE."):
        return _checked(_call(make, checkpoint, _instantiated(args)), target)


def _instantiated(args: Mapping[str, Any]) -> Mapping[str, Any]:
    return instantiate(OmegaConf.create(dict(args)), _convert_="all")


def _call(make: Callable[..., Any], checkpoint: Checkpoint, given: Mapping[str, Any]) -> Any:
    """Pass the saved hyperparameters as Lightning does: by their names, or together as the argument they came in."""
    saved = checkpoint.content.get("hyper_parameters")
    saved = vars(saved) if isinstance(saved, argparse.Namespace) else saved if isinstance(saved, Mapping) else {}
    # Plain values can do without LightningCLI's parser, which is an extra of Lightning's.
    is_from_cli = "_instantiator" in saved and (find_spec("jsonargparse") or "'class_path'" in str(saved))
    if is_from_cli and isinstance(make, type):
        return lightning_cli.from_hyperparameters(make, saved, given, checkpoint.name)
    accepted, whole = inspect.signature(make).parameters, str(checkpoint.content.get("hparams_name"))
    if whole not in accepted or accepted[whole].kind is inspect.Parameter.VAR_KEYWORD:
        return make(**{**lightning_cli.arguments_for(make, saved), **given})

    own = {key: value for key, value in given.items() if key in accepted}
    changes = {key: value for key, value in given.items() if key not in accepted}
    if isinstance(saved, DictConfig):
        merged = saved.copy()  # the checkpoint's own is written back
        with read_write(merged), open_dict(merged):
            merged.merge_with(changes)
        return make(**{whole: merged, **own})
    values = {**saved, **changes}
    with suppress(TypeError, AttributeError):  # the checkpoint does not say whether it was a Namespace or a dict
        return make(**{whole: argparse.Namespace(**values), **own})
    return make(**{whole: AttributeDict(values), **own})


def _checked(module: object, source: str) -> Architecture:
    if not isinstance(module, nn.Module):
        raise RepairError(f"'{source}' builds a {type(module).__name__}. It should build a torch.nn.Module.")
    return Architecture(module)
