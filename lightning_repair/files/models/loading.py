"""Chooses the reader for a model. Each reader's libraries are imported only when it is chosen."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, fields
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ...errors import RepairError
from ..opening import existing_file
from .model_file import ModelFile, check_input

if TYPE_CHECKING:
    from torch import nn

_WEIGHT_SUFFIXES = (".bin", ".ckpt", ".pt", ".pth", ".safetensors", ".tar")  # PyTorch's examples write .pth.tar
_SUFFIXES = (".onnx", ".nnet", *_WEIGHT_SUFFIXES)


@dataclass(frozen=True, kw_only=True)
class ModelOptions:
    """What a file does not say about itself. `configs/model/file.yaml` describes each field."""

    target: str | None = None
    args: dict[str, Any] = field(default_factory=dict)
    config: str | None = None
    key: str | None = None
    input_shape: list[int] | None = None
    output: str | None = None
    tokenizer: str | None = None
    units: str = "auto"


def load_model(path: str | Path, *, input_shape: Sequence[int] | None = None, output: str | None = None) -> "nn.Module":
    """The network in an ONNX or `.nnet` file or a transformers folder, in eval mode.

    `input_shape` fixes the sizes that a file leaves free, and `output` names the ONNX output that holds the scores.
    """
    shape = None if input_shape is None else list(input_shape)
    return open_model(path, ModelOptions(input_shape=shape, output=output)).module()


def open_model(source: str | Path, options: ModelOptions) -> ModelFile:
    return open_models([source], options)[0]


def open_models(sources: Sequence[str | Path], options: ModelOptions) -> list[ModelFile]:
    """Models that share their settings, such as one and its baseline. A setting that none has a use for is an error."""
    models = [_open(str(source), options) for source in sources]
    used = {"input_shape"}.union(*(model.settings for model in models))
    for name in (each.name for each in fields(options) if each.name not in used):
        if getattr(options, name) != getattr(ModelOptions(), name):
            setting = "class" if name == "target" else name
            raise RepairError(f"model.{setting} has no effect on {models[0].name}. Leave it out.")
    if options.input_shape:
        check_input("With this model.input_shape, the model", options.input_shape)
        for model in models:
            _fix_shape(model, tuple(options.input_shape))
    return models


def _fix_shape(model: ModelFile, shape: tuple[int, ...]) -> None:
    declared = model.sample_shape
    if model.inputs:
        raise RepairError(f"model.input_shape has no effect on {model.name}, which has several inputs. Leave it out.")
    if declared is None or None in declared:
        model.sample_shape = shape
    elif [size for size in declared if size != 1] != [size for size in shape if size != 1]:
        raise RepairError(f"model.input_shape is {list(shape)}, but {model.name} takes {list(declared)}. Leave it out.")


def _open(source: str, options: ModelOptions) -> ModelFile:
    path = Path(source).expanduser()
    suffix = path.suffix.lower()
    if suffix not in _SUFFIXES and not path.exists():
        from ..pytorch.zoo import ZOO_PREFIXES, pretrained

        if source.startswith(ZOO_PREFIXES):
            return pretrained(source)
    if path.is_dir():
        _check_folder(path)
    if path.is_dir() or _is_hub_name(source):
        from ..pytorch.hugging_face import HuggingFaceFile

        return HuggingFaceFile(str(path) if path.is_dir() else source, options.tokenizer)
    if source == path.stem and not path.exists():
        raise RepairError(f"'{path}' does not exist. Check the path; a hub name has its owner, as in OWNER/{source}.")
    path = existing_file(path)
    if suffix == ".onnx":
        from ..onnx.file import OnnxFile

        return OnnxFile(path, options.output, options.tokenizer)
    if suffix == ".nnet":
        from .nnet import NNetFile

        return NNetFile(path, options.units)
    if suffix not in _WEIGHT_SUFFIXES:
        raise RepairError(
            f"'{path}' is not a known kind of model. Give {', '.join(_SUFFIXES)}, a save_pretrained folder, "
            "a hub name such as microsoft/resnet-50, timm/NAME or torchvision/NAME."
        )
    from ..pytorch.building import build
    from ..pytorch.checkpoints import read_checkpoint
    from ..pytorch.weights import WeightsFile

    builder = partial(build, target=options.target, config=options.config, args=options.args)
    return WeightsFile(read_checkpoint(path), builder, options.key, options.output)


def _check_folder(folder: Path) -> None:
    """Refuse what is not a `save_pretrained` folder of a whole model, before transformers is imported."""
    if (folder / "adapter_config.json").is_file():
        raise RepairError(f"'{folder}' holds an adapter. Save the model that its merge_and_unload() returns.")
    found = sorted(path for path in folder.iterdir() if path.suffix.lower() in _SUFFIXES)
    if not (folder / "config.json").is_file() or not any(path.suffix in (".bin", ".safetensors") for path in found):
        example = f", such as model={found[0]}" if found else ""
        raise RepairError(
            f"'{folder}' is a folder without config.json and weights. Give a save_pretrained folder or a file{example}."
        )


def _is_hub_name(source: str) -> bool:
    """OWNER/NAME, unless it looks like a mistyped path, which should not be sent anywhere."""
    is_name = re.fullmatch(r"\w[\w.-]*/\w[\w.-]*", source, re.ASCII) is not None
    return is_name and not source.lower().endswith(_SUFFIXES) and not Path(source).parent.exists()
