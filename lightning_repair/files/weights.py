"""PyTorch weights: a Lightning checkpoint, a state dict or a safetensors file, with the module that they belong in."""

import argparse
import copy
import pickle
import re
import warnings
import zipfile
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path, PosixPath
from typing import Any

import safetensors
import safetensors.torch
import torch
from PIL import Image
from torch import Tensor, nn

from ..errors import RepairError
from .classes import Classes
from .examples import Examples
from .limits import MAX_WEIGHTS_BYTES, check_size
from .model_file import ModelFile
from .opening import existing_file, explained

WEIGHT_SUFFIXES = (".bin", ".ckpt", ".pt", ".pth", ".safetensors")
_STATE_KEYS = ("state_dict", "model_state_dict", "model")
_HARMLESS_TYPES: list[Any] = [argparse.Namespace, PosixPath]  # common among hyperparameters


@dataclass(frozen=True)
class Architecture:
    """A module, and what is known about its inputs and outputs."""

    module: nn.Module
    sample_shape: tuple[int, ...] | None = None
    preprocess: Callable[[Image.Image], Tensor] | None = None
    classes: Classes | None = None


@dataclass(frozen=True)
class Weights:
    """Everything in a file of weights. The state dict is `content` itself, or under `key`."""

    name: str
    suffix: str
    content: Mapping[str, Any]
    key: str | None = None
    metadata: dict[str, str] | None = None

    @property
    def state(self) -> Mapping[str, Tensor]:
        return self.content if self.key is None else self.content[self.key]

    @property
    def hyperparameters(self) -> Mapping[str, Any]:
        saved = self.content.get("hyper_parameters")
        return vars(saved) if isinstance(saved, argparse.Namespace) else saved if isinstance(saved, Mapping) else {}

    def save(self, path: Path, changes: Mapping[str, Tensor]) -> None:
        state: Any = copy.copy(self.state)  # keeps the versions that a state dict carries
        state.update({name: value.detach().to("cpu", state[name].dtype) for name, value in changes.items()})
        if self.suffix == ".safetensors":
            separate = {name: value.contiguous().clone() for name, value in state.items()}
            path.write_bytes(safetensors.torch.save(separate, self.metadata))
        else:
            torch.save(state if self.key is None else {**self.content, self.key: state}, path)


def read_weights(path: str | Path) -> Weights:
    path = existing_file(path)
    suffix = path.suffix.lower()
    check_size(f"'{path}'", path.stat().st_size, MAX_WEIGHTS_BYTES)
    with explained(f"'{path}' is not a whole file of weights", "Save or copy it again."):
        if suffix == ".safetensors":
            with safetensors.safe_open(path, "pt") as file:
                names = file.keys()
                return Weights(path.name, suffix, {n: file.get_tensor(n) for n in names}, metadata=file.metadata())
        content = _load_without_code(path)
    if isinstance(content, Mapping):
        for key in (*_STATE_KEYS, None):
            state = content if key is None else content.get(key)
            if isinstance(state, Mapping) and any(isinstance(value, Tensor) for value in state.values()):
                return Weights(path.name, suffix, content, key)
    raise RepairError(f"'{path}' holds no state dict. Save model.state_dict(), or a Lightning checkpoint.")


def _load_without_code(path: Path) -> Any:
    if zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            check_size(f"'{path}'", sum(member.file_size for member in archive.infolist()), MAX_WEIGHTS_BYTES)
            if any(name.endswith("/constants.pkl") for name in archive.namelist()):
                raise RepairError(f"'{path}' is TorchScript, which holds code. Save its state_dict(), or export ONNX.")
    try:
        with warnings.catch_warnings(), torch.serialization.safe_globals(_HARMLESS_TYPES):
            warnings.simplefilter("ignore")
            return torch.load(path, map_location="cpu", weights_only=True)
    except pickle.UnpicklingError as error:
        found = re.search(r"GLOBAL (\S+)", str(error))
        cause = (
            f"holds a pickled {found[1]}, which is not safe to load" if found else "is not a file of PyTorch weights"
        )
        raise RepairError(f"'{path}' {cause}. Save only the state_dict(), or use safetensors.") from None


class WeightsFile(ModelFile):
    def __init__(self, weights: Weights, architecture: Architecture) -> None:
        self.name, self.weights, self.architecture = weights.name, weights, architecture
        self.sample_shape, self.preprocess = architecture.sample_shape, architecture.preprocess
        self.classes = architecture.classes or Classes()
        self._module = architecture.module.eval()
        self._keys = _load_into(self._module, weights)
        self.dtype = next((p.dtype for p in self._module.parameters() if p.is_floating_point()), torch.float32)

    def module(self, sample_shape: Sequence[int] | None = None) -> nn.Module:
        return self._module

    def prepare(self, examples: Examples) -> tuple[Examples, str | None]:
        has_table = any(isinstance(module, nn.Embedding | nn.EmbeddingBag) for module in self._module.modules())
        if has_table and examples.corners.dtype == torch.int64:
            self.dtype = torch.int64  # token numbers
        return examples, None

    def write(self, folder: Path, weights: Mapping[str, Tensor]) -> "WeightsFile":
        values = {id(self._module.get_parameter(name)): value for name, value in weights.items()}
        tied = self._module.named_parameters(remove_duplicate=False)
        changes = {self._keys[n]: values[id(p)] for n, p in tied if id(p) in values and n in self._keys}
        path = folder / f"repaired{self.weights.suffix}"
        self.weights.save(path, changes)
        written = WeightsFile(read_weights(path), copy.deepcopy(self.architecture))
        written.dtype = self.dtype
        return written


def _load_into(module: nn.Module, weights: Weights) -> dict[str, str]:
    """Load the weights, allowing for a wrapper's prefix such as `model.`. Returns the file's key for each name."""
    own = module.state_dict(keep_vars=True)
    stored = {key.replace("_orig_mod.", ""): key for key in weights.state if isinstance(key, str)}
    prefixes = {""} | {key.removesuffix(name) for key in stored for name in list(own)[:1] if key.endswith(f".{name}")}
    counts = {prefix: sum(prefix + name in stored for name in own) for prefix in sorted(prefixes, key=len)}
    best = [prefix for prefix, count in counts.items() if count == max(counts.values())]
    if len(best) > 1 and best[0]:
        raise RepairError(f"'{weights.name}' holds several such networks ({', '.join(best)}). Give the outer class.")
    keys = {name: stored[best[0] + name] for name in own if best[0] + name in stored}

    loaded = {id(own[name]) for name in keys}  # of tied weights, safetensors keeps one
    missing = [name for name in own if id(own[name]) not in loaded and not name.endswith("num_batches_tracked")]
    unused = [key for name, key in stored.items() if name.startswith(best[0]) and key not in keys.values()]
    way_out = "Check model.class and model.args."
    if missing or unused:
        cause = f"it lacks {', '.join(missing[:3])}" if missing else f"there is no place for {', '.join(unused[:3])}"
        raise RepairError(f"'{weights.name}' does not fit {type(module).__name__}: {cause}. {way_out}")
    with explained(f"'{weights.name}' does not fit {type(module).__name__}", way_out):
        module.load_state_dict({name: weights.state[key] for name, key in keys.items()}, strict=False)
    return keys
