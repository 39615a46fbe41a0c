"""Build the module that a checkpoint's weights belong in. Only the user names the code to run."""

import argparse
import inspect
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

from hydra.utils import get_object, instantiate
from lightning_fabric.utilities.data import AttributeDict
from omegaconf import DictConfig, OmegaConf, open_dict, read_write
from torch import nn

from ...errors import RepairError
from ..opening import explained, read_text
from .checkpoints import Checkpoint
from .weights import Architecture
from .zoo import ZOO_PREFIXES, from_zoo


def build(checkpoint: Checkpoint, *, target: str | None, config: str | None, args: Mapping[str, Any]) -> Architecture:
    """From a Hydra `config` file, or by calling `target`. A class named inside the checkpoint is never imported."""
    if config:
        with explained(f"'{config}' does not describe a module", "It needs a _target_ and its arguments."):
            described = OmegaConf.create(read_text(config))
            if not isinstance(described, DictConfig) or "_target_" not in described:
                raise ValueError("it has no _target_")
            return _checked(instantiate(described, **args, _convert_="all"), config)
    if not target:
        raise RepairError(
            f"'{checkpoint.name}' holds weights but no architecture. Add model.class=package.module.Class, or "
            "model.config=FILE for a YAML file with a Hydra _target_. For a transformers model, give its folder."
        )
    if target.startswith(ZOO_PREFIXES):
        return from_zoo(target, args)
    with explained(f"model.class={target} cannot be imported", "Run from the folder that holds its module."):
        make = get_object(target)
    with explained(f"{target} cannot be built", "Give its arguments as model.args.NAME=VALUE."):
        given = instantiate(OmegaConf.create(dict(args)), _convert_="all")
        return _checked(_call(make, checkpoint.content, given), target)


def _call(make: Callable[..., Any], content: Mapping[str, Any], given: Mapping[str, Any]) -> Any:
    """Pass the saved hyperparameters as Lightning does: by their names, or together as the argument they came in."""
    saved = content.get("hyper_parameters")
    saved = vars(saved) if isinstance(saved, argparse.Namespace) else saved if isinstance(saved, Mapping) else {}
    accepted = inspect.signature(make).parameters
    takes_all = any(parameter.kind is parameter.VAR_KEYWORD for parameter in accepted.values())
    whole = str(content.get("hparams_name"))
    if whole not in accepted or accepted[whole].kind is inspect.Parameter.VAR_KEYWORD:
        named = {key: saved[key] for key in saved if key in accepted or (takes_all and key[:1] != "_")}
        return make(**{**named, **given})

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
