"""Read and write a file of PyTorch weights, and everything beside them, without running any code from it."""

import copy
import zipfile
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import reduce
from operator import getitem
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
import torch
from torch import Tensor

from ...errors import RepairError
from ..limits import MAX_WEIGHTS_BYTES, check_size
from ..opening import existing_file, explained
from .unpickling import load_without_code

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
        _check_archive(path)
        content = load_without_code(path)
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


def _check_archive(path: Path) -> None:
    if zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            check_size(f"'{path}'", sum(member.file_size for member in archive.infolist()), MAX_WEIGHTS_BYTES)
            if any(name.endswith("/constants.pkl") for name in archive.namelist()):
                raise RepairError(f"'{path}' is TorchScript, which holds code. Save its state_dict(), or export ONNX.")
