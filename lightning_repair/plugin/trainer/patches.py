"""The patch file that a callback keeps in its folder."""

import os
from itertools import count
from pathlib import Path
from typing import Any

from ...core.patch import Patch
from ...errors import RepairError
from .distributed import from_first
from .logging import warn


def check_folder(folder: Path | None) -> None:
    """Before the run has cost anything. Nothing is made until there is a patch."""
    if folder is not None:
        nearest = next(path for path in (folder, *folder.absolute().parents) if path.exists())
        if not nearest.is_dir() or not os.access(nearest, os.W_OK):
            raise RepairError(f"dirpath is '{folder}', but '{nearest}' is no folder to write to. Choose another.")


def save_patch(trainer: Any, patch: Patch, folder: Path, name: str, own: Path | None) -> Path | None:
    """Replace the run's `own` file, and no other run's. Returns the path in every process."""
    path = None
    if trainer.is_global_zero:
        stem = name.replace("/", "_")
        paths = (folder / f"{stem}{f'-v{version}' if version else ''}.safetensors" for version in count())
        try:
            folder.mkdir(parents=True, exist_ok=True)
            patch.save(free := own or next(path for path in paths if not path.exists()))
            path = free
        except OSError as error:
            warn(trainer, f"{name}: the patch was not saved in '{folder}': {error}. It is in callback.result.patch.")
    return from_first(trainer, path)
