"""Read and write a file of PyTorch weights, and everything beside them, without running any code from it."""

import copy
import zipfile
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
import torch
from torch import Tensor

from ...errors import RepairError
from ..opening import MAX_WEIGHTS_BYTES, check_size, existing_file, explained
from .unpickling import load_without_code

_DEEPEST = 3  # how deep a state dict is looked for, as in checkpoint["state"]["ema"]["module"]

KeyPath = tuple[Any, ...]
"""The keys that lead to a state dict or a tensor in a file's nested dicts. There are none for the whole file."""


@dataclass(frozen=True)
class Checkpoint:
    """The content of a file of weights. `metadata` is that of a safetensors file."""

    name: str
    suffix: str
    content: Mapping[Any, Any]
    metadata: dict[str, str] | None = None

    @property
    def is_lightning(self) -> bool:
        return "pytorch-lightning_version" in self.content and "state_dict" in self.content

    def state_dicts(self) -> dict[KeyPath, Mapping[Any, Any]]:
        """Every dict in the file that has tensors under names."""
        return dict(_state_dicts(self.content, ()))

    def tensors(self) -> dict[KeyPath, Tensor]:
        entries = ((path, *entry) for path, state in self.state_dicts().items() for entry in state.items())
        return {(*path, key): value for path, key, value in entries if isinstance(value, Tensor)}

    def save(self, path: Path, changes: Mapping[KeyPath, Tensor]) -> None:
        """Write the file with these tensors in the place of its own."""
        content = _updated(self.content, changes)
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
    if not any(True for _ in _state_dicts(content, ())):
        raise RepairError(f"'{path}' holds no state dict. Save model.state_dict(), or a Lightning checkpoint.")
    return Checkpoint(path.name, suffix, content)


def _state_dicts(content: Any, path: KeyPath) -> Iterator[tuple[KeyPath, Mapping[Any, Any]]]:
    if isinstance(content, dict) and len(path) <= _DEEPEST:
        if any(isinstance(key, str) and isinstance(value, Tensor) for key, value in content.items()):
            yield path, content
        if not {"state", "param_groups"} <= content.keys():  # an optimizer
            for key, value in content.items():
                yield from _state_dicts(value, (*path, key))


def _updated(content: Any, changes: Mapping[KeyPath, Tensor]) -> Any:
    content = copy.copy(content)  # a copy keeps the module versions that a state dict carries
    for key in {path[0] for path in changes if len(path) > 1}:
        content[key] = _updated(content[key], {path[1:]: value for path, value in changes.items() if path[0] == key})
    content.update({path[0]: value for path, value in changes.items() if len(path) == 1})
    return content


def _check_archive(path: Path) -> None:
    if zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            check_size(f"'{path}'", sum(member.file_size for member in archive.infolist()), MAX_WEIGHTS_BYTES)
            if any(name.endswith("/constants.pkl") for name in archive.namelist()):
                raise RepairError(f"'{path}' is TorchScript, which holds code. Save its state_dict(), or export ONNX.")
