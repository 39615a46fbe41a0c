"""Build a module from the `class_path` and `init_args` that LightningCLI writes, with LightningCLI's own parser.

A config file is the user's, and may name any code. A checkpoint may have come from anywhere, so its names are checked.
"""

import importlib.util
import inspect
import pkgutil
import re
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from typing import Any

import torch
from torch import nn

from ...errors import RepairError

_LIBRARIES = ("timm", "torch", "torchmetrics", "torchvision")  # a checkpoint may cause an import from these
_BASES = (nn.Module, torch.optim.Optimizer, torch.optim.lr_scheduler.LRScheduler)
# An annotation made of these words alone takes no class or function, so a text given for it is never imported.
_PLAIN = set("typing class pathlib _local Optional Union None List list Sequence str int float bool Path".split())  # noqa: SIM905


def arguments_for(make: Callable[..., Any], saved: Mapping[str, Any]) -> dict[str, Any]:
    """The saved hyperparameters that `make` takes by name. Lightning's own start with an underscore."""
    accepted = inspect.signature(make).parameters
    takes_all = any(parameter.kind is parameter.VAR_KEYWORD for parameter in accepted.values())
    return {key: saved[key] for key in saved if key in accepted or (takes_all and key[:1] != "_")}


def _instantiate(cls: type, arguments: Mapping[str, Any]) -> Any:
    from pytorch_lightning.cli import instantiate_module

    return instantiate_module(cls, dict(arguments))


def from_config(config: Mapping[str, Any], given: Mapping[str, Any], cls: type | None) -> Any:
    """The module of LightningCLI's `config.yaml`. Without subclass mode, that file leaves the class to `cls`."""
    model = config.get("model", config)
    if "class_path" in model:
        cls = pkgutil.resolve_name(model["class_path"])
        model = model.get("init_args", {}) | model.get("dict_kwargs", {})
    if cls is None:
        raise ValueError("it has no _target_ or class_path")
    return _instantiate(cls, {**model, **given})


def from_hyperparameters(cls: type, saved: Mapping[str, Any], given: Mapping[str, Any], source: str) -> Any:
    """The module that `cls.load_from_checkpoint` builds, which is of a subclass if the checkpoint names one."""
    package = cls.__module__.partition(".")[0]
    named = _trusted(str(saved.get("_class_path")), package)
    cls = named if isinstance(named, type) and issubclass(named, cls) else cls
    accepted = inspect.signature(cls).parameters
    saved = {key: value for key, value in arguments_for(cls, saved).items() if key not in given}
    for key, value in saved.items():
        annotation = accepted[key].annotation if key in accepted else inspect.Parameter.empty
        is_plain = annotation is inspect.Parameter.empty or set(re.findall(r"\w+", str(annotation))) <= _PLAIN
        for name in _import_paths(value, texts=not is_plain or isinstance(value, Mapping)):
            if _trusted(name, package) is None:
                raise RepairError(
                    f"'{source}' names {name} for '{key}'. From a checkpoint, only layers, activations and optimisers "
                    f"that are already imported, and code in '{package}', are run. If you trust it, add "
                    "model.config= the config.yaml that LightningCLI wrote."
                )
    return _instantiate(cls, {**saved, **given})


def _import_paths(value: Any, *, texts: bool) -> Iterator[str]:
    """Every `class_path` in a value and, with `texts`, every other text that could name something to import."""
    if isinstance(value, Mapping):
        if "class_path" in value:
            yield str(value["class_path"])
        value = [*value.values()]
    if isinstance(value, list | tuple):
        for item in value:
            yield from _import_paths(item, texts=texts)
    elif texts and isinstance(value, str):
        is_yaml = value.lstrip().startswith(("{", "[")) or "class_path" in value  # the parser would read it as such
        dotted = re.fullmatch(r"(\w+)(\.\w+)+", value.strip())
        if is_yaml or (dotted and importlib.util.find_spec(dotted[1])):
            yield value


def _trusted(name: str, package: str) -> Any:
    """What `name` stands for, if a checkpoint may name it. Otherwise None, and no other package is imported."""
    found = None
    if name.rpartition(".")[0] in sys.modules or name.partition(".")[0] in (package, *_LIBRARIES):
        with suppress(ImportError, AttributeError, ValueError):
            found = pkgutil.resolve_name(name)
    home = str(getattr(found, "__module__", ""))
    is_activation = found in (torch.relu, torch.sigmoid, torch.tanh) or home in ("torch.nn.functional", "torch._C._nn")
    is_layer = isinstance(found, type) and issubclass(found, _BASES)
    is_users = home.partition(".")[0] == package and package not in _LIBRARIES
    return found if is_layer or is_activation or is_users else None
