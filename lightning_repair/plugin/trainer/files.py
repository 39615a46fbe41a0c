"""The patches and reports that a callback writes: each appears whole or not at all, and replaces no other run's."""

import os
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import count
from pathlib import Path

from ...errors import RepairError

PATCH, REPORT = ".safetensors", ".html"


def check_folder(folder: Path | None) -> None:
    """Refuse a folder that cannot be written, before the run has cost anything. The folder is not made yet."""
    if folder is not None:
        nearest = next(path for path in (folder, *folder.absolute().parents) if path.exists())
        if not nearest.is_dir() or not os.access(nearest, os.W_OK):
            raise RepairError(f"dirpath is '{folder}', but '{nearest}' is no folder to write to. Choose another.")


@contextmanager
def temporary_beside(path: Path) -> Iterator[Path]:
    """A hidden name in the folder of `path`. Whatever is left under that name afterwards is removed."""
    path.parent.mkdir(parents=True, exist_ok=True)
    temporary = path.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        yield temporary
    finally:
        temporary.unlink(missing_ok=True)


class RunFiles:
    """One run's patch and report, which share a name. A later round of the same run replaces them."""

    def __init__(self, folder: Path, name: str) -> None:
        self.folder, self._name = folder, name.replace("/", "_")
        self._stem: str | None = None

    def write(self, suffix: str, save: Callable[[Path], object]) -> Path:
        """Have `save` write a temporary file, and give that file its name."""
        with temporary_beside(self.folder / self._name) as temporary:
            save(temporary)
            if self._stem is not None:
                return temporary.replace(self.folder / f"{self._stem}{suffix}")
            stems = (f"{self._name}-v{version}" if version else self._name for version in count())
            self._stem = next(stem for stem in stems if self._claim(temporary, stem, suffix))
        return self.folder / f"{self._stem}{suffix}"

    def _claim(self, temporary: Path, stem: str, suffix: str) -> bool:
        """Move the file to this name, unless another run has either of its files there."""
        if any(os.path.lexists(self.folder / f"{stem}{each}") for each in (PATCH, REPORT)):
            return False
        try:
            os.link(temporary, self.folder / f"{stem}{suffix}")  # Unlike a rename, this fails if another run was first.
        except FileExistsError:
            return False
        except OSError:  # The file system has no hard links.
            temporary.replace(self.folder / f"{stem}{suffix}")
        return True
