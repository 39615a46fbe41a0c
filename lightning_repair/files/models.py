"""Choose the reader for a model."""

import inspect
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from hydra.utils import get_object, instantiate
from omegaconf import DictConfig, OmegaConf
from torch import nn

from ..errors import RepairError
from .model_file import ModelFile
from .nnet import NNetFile
from .onnx.file import OnnxFile
from .opening import existing_file, explained, read_text
from .weights import WEIGHT_SUFFIXES, Architecture, Weights, WeightsFile, read_weights
from .zoo import ZOO_PREFIXES, from_zoo, pretrained


@dataclass(frozen=True, kw_only=True)
class ModelOptions:
    """What a file does not say about itself. `configs/model/file.yaml` describes each field."""

    target: str | None = None
    args: dict[str, Any] = field(default_factory=dict)
    config: str | None = None
    input_shape: list[int] | None = None
    units: str = "auto"


def load_model(path: str | Path, *, input_shape: Sequence[int] | None = None) -> nn.Module:
    """The network in an ONNX or `.nnet` file, in eval mode. `input_shape` fixes the sizes that a file leaves free."""
    return open_model(path, ModelOptions()).module(input_shape)


def open_model(source: str | Path, options: ModelOptions) -> ModelFile:
    model = _open(str(source), options)
    if options.input_shape and (model.sample_shape is None or None in model.sample_shape):
        model.sample_shape = tuple(options.input_shape)
    return model


def _open(source: str, options: ModelOptions) -> ModelFile:
    suffix = Path(source).suffix.lower()
    if source.startswith(ZOO_PREFIXES) and suffix not in (".onnx", ".nnet", *WEIGHT_SUFFIXES):
        return pretrained(source)
    path = existing_file(source)
    if suffix == ".onnx":
        return OnnxFile(path)
    if suffix == ".nnet":
        return NNetFile(path, options.units)
    if suffix not in WEIGHT_SUFFIXES:
        raise RepairError(
            f"'{path}' is not a known kind of model. "
            f"Give .onnx, .nnet, {', '.join(WEIGHT_SUFFIXES)}, timm/NAME or torchvision/NAME."
        )
    weights = read_weights(path)
    return WeightsFile(weights, _architecture(weights, options))


def _architecture(weights: Weights, options: ModelOptions) -> Architecture:
    """Only the user names the code to run. A class named inside a checkpoint is never imported."""
    if options.config:
        with explained(f"'{options.config}' does not describe a module", "It needs a _target_ and its arguments."):
            config = OmegaConf.create(read_text(options.config))
            if not isinstance(config, DictConfig) or "_target_" not in config:
                raise ValueError("it has no _target_")
            return _checked(instantiate(config, **options.args, _convert_="all"), options.config)
    if not options.target:
        raise RepairError(
            f"'{weights.name}' holds weights but no architecture. "
            "Add model.class=package.module.Class, or model.config=FILE for a YAML file with a Hydra _target_."
        )
    if options.target.startswith(ZOO_PREFIXES):
        return from_zoo(options.target, options.args)
    with explained(f"model.class={options.target} cannot be imported", "Run from the folder that holds its module."):
        build = get_object(options.target)
    with explained(f"{options.target} cannot be built", "Give its arguments as model.args.NAME=VALUE."):
        accepted = inspect.signature(build).parameters
        takes_all = any(parameter.kind is parameter.VAR_KEYWORD for parameter in accepted.values())
        saved = {k: v for k, v in weights.hyperparameters.items() if k in accepted or (takes_all and k[:1] != "_")}
        given = instantiate(OmegaConf.create(dict(options.args)), _convert_="all")
        return _checked(build(**{**saved, **given}), options.target)


def _checked(module: object, source: str) -> Architecture:
    if not isinstance(module, nn.Module):
        raise RepairError(f"'{source}' builds a {type(module).__name__}. It should build a torch.nn.Module.")
    return Architecture(module)
