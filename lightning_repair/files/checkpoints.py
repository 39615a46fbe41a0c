"""Read and write a file of PyTorch weights, and everything beside them, without running any code from it."""

import argparse
import collections
import copy
import datetime
import os
import pathlib
import pickle
import re
import types
import typing
import warnings
import zipfile
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import reduce
from operator import getitem
from pathlib import Path
from typing import Any

import numpy as np
import safetensors
import safetensors.torch
import torch
from torch import Tensor

from ..errors import RepairError
from .limits import MAX_WEIGHTS_BYTES, check_size
from .opening import existing_file, explained

WEIGHT_SUFFIXES = (".bin", ".ckpt", ".pt", ".pth", ".safetensors", ".tar")  # PyTorch's examples write .pth.tar
_DEEPEST = 3  # as in checkpoint["state"]["ema"]["module"]

Place = tuple[Any, ...]
"""The keys that lead to a state dict. There are none when it is the whole file."""


@dataclass(frozen=True)
class Checkpoint:
    name: str
    suffix: str
    content: Mapping[Any, Any]
    metadata: dict[str, str] | None = None

    def places(self) -> list[Place]:
        """Wherever there are tensors under names."""
        return list(_places(self.content, ()))

    def state(self, place: Place) -> Mapping[str, Any]:
        return reduce(getitem, place, self.content)

    def save(self, path: Path, place: Place, changes: Mapping[str, Tensor]) -> None:
        state = self.state(place)
        changes = {name: value.detach().to("cpu", state[name].dtype) for name, value in changes.items()}
        content = _updated(self.content, place, changes)
        if self.suffix == ".safetensors":
            separate = {name: value.contiguous().clone() for name, value in content.items()}
            path.write_bytes(safetensors.torch.save(separate, self.metadata))
        else:
            torch.save(content, path)


def read_checkpoint(path: str | Path) -> Checkpoint:
    path = existing_file(path)
    suffix = "".join(path.suffixes[-2:]).lower() if path.name.lower().endswith(".pth.tar") else path.suffix.lower()
    check_size(f"'{path}'", path.stat().st_size, MAX_WEIGHTS_BYTES)
    with explained(f"'{path}' is not a whole file of weights", "Save or copy it again."):
        if suffix == ".safetensors":
            with safetensors.safe_open(path, "pt") as file:
                names = file.keys()
                return Checkpoint(path.name, suffix, {name: file.get_tensor(name) for name in names}, file.metadata())
        content = _load_without_code(path)
    if not any(True for _ in _places(content, ())):
        raise RepairError(f"'{path}' holds no state dict. Save model.state_dict(), or a Lightning checkpoint.")
    return Checkpoint(path.name, suffix, content)


def _places(content: Any, place: Place) -> Iterator[Place]:
    if isinstance(content, dict) and len(place) <= _DEEPEST:
        if any(isinstance(key, str) and isinstance(value, Tensor) for key, value in content.items()):
            yield place
        if not {"state", "param_groups"} <= content.keys():  # an optimizer
            for key, value in content.items():
                yield from _places(value, (*place, key))


def _updated(content: Any, place: Place, changes: Mapping[str, Tensor]) -> Any:
    content = copy.copy(content)  # keeps the versions that a state dict carries
    content.update({place[0]: _updated(content[place[0]], place[1:], changes)} if place else changes)
    return content


def _load_without_code(path: Path) -> Any:
    if zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            check_size(f"'{path}'", sum(member.file_size for member in archive.infolist()), MAX_WEIGHTS_BYTES)
            if any(name.endswith("/constants.pkl") for name in archive.namelist()):
                raise RepairError(f"'{path}' is TorchScript, which holds code. Save its state_dict(), or export ONNX.")
    try:
        with warnings.catch_warnings(), _allowing([*_plain_values(), *_paths(), *_numpy(), *_omegaconf()]):
            warnings.simplefilter("ignore")
            return torch.load(path, map_location="cpu", weights_only=True)
    except pickle.UnpicklingError as error:
        found = re.search(r"GLOBAL (\S+)|but got <class '([^']+)'", str(error))
        cause = (
            f"holds a pickled {found[1] or found[2]}, which is not safe to load"
            if found
            else "is not a file of PyTorch weights"
        )
        raise RepairError(f"'{path}' {cause}. Save only the state_dict(), or use safetensors.") from None


def _allowing(allowed: list[Any]) -> Any:
    """PyTorch forgets all that a block allowed when it ends, even what the process had allowed before."""
    before = torch.serialization.get_safe_globals()
    return torch.serialization.safe_globals([entry for entry in allowed if entry not in before])


def _plain_values() -> list[Any]:
    containers = [argparse.Namespace, types.SimpleNamespace, collections.defaultdict, dict, list, tuple, frozenset]
    times = [datetime.date, datetime.datetime, datetime.timedelta, datetime.timezone]
    return [*containers, *times, bool, int, float, str, range, slice]


def _paths() -> list[Any]:
    """Under the names of Python 3.13 and of earlier ones. Another system's paths can only be held as pure ones."""
    names = ("PosixPath", "WindowsPath", "PurePosixPath", "PureWindowsPath")
    foreign = "PosixPath" if os.name == "nt" else "WindowsPath"
    return [
        (getattr(pathlib, f"Pure{name}" if name == foreign else name), f"{module}.{name}")
        for name in names
        for module in ("pathlib", "pathlib._local")
    ]


def _numpy() -> list[Any]:
    """Scalars and arrays of numbers and text, from NumPy 1 and 2. Those of Python objects stay out."""
    makers = (np.float64().__reduce__()[0], np.empty(0).__reduce__()[0])
    named = [(make, f"numpy.{core}.multiarray.{make.__name__}") for make in makers for core in ("core", "_core")]  # type: ignore[union-attr]
    return [*named, np.ndarray, np.dtype, *(type(np.dtype(code)) for code in "?bBhHiIlLqQefdFDUS")]


def _omegaconf() -> list[Any]:
    from omegaconf import DictConfig, ListConfig, base, nodes

    values = [
        getattr(nodes, f"{kind}Node") for kind in ("Any", "Boolean", "Bytes", "Float", "Integer", "Path", "String")
    ]
    return [DictConfig, ListConfig, base.ContainerMetadata, base.Metadata, typing.Any, *values]
