"""Find a file in the data folder, or fetch it from where its authors published it."""

import os
import shutil
import tarfile
import tempfile
import warnings
import zipfile
from dataclasses import dataclass
from pathlib import Path

import pooch

from lightning_repair.errors import RepairError


@dataclass(frozen=True, kw_only=True)
class Original:
    """A published file. `path` is its place in the data folder."""

    path: str
    url: str
    sha256: str


def data_folder() -> Path:
    return Path(os.environ.get("LIGHTNING_REPAIR_DATA") or pooch.os_cache("lightning-repair")).expanduser()


def fetch(original: Original) -> Path:
    """The file's path, after a checked download if it was missing. A file that is there is never replaced."""
    path = data_folder() / original.path
    if not path.is_file():
        _download(original, path)
    # Packing the same content again changes a gzip file's hash, and gzip detects damage by itself.
    elif path.suffix != ".gz" and pooch.file_hash(str(path)) != original.sha256:
        warnings.warn(f"{path} differs from {original.url}. Delete it to fetch the original.", stacklevel=2)
    return path


def fetch_folder(archive: Original, folder: str) -> Path:
    """A folder of a zip or tar archive, unpacked into the data folder on first use."""
    target = data_folder() / folder
    if target.is_dir():
        return target
    packed = fetch(archive)
    try:
        # The folder appears whole or not at all, whatever interrupts this and however many cells run it at once.
        with tempfile.TemporaryDirectory(dir=data_folder()) as scratch:
            _unpack(packed, folder, Path(scratch))
            target.parent.mkdir(parents=True, exist_ok=True)
            (Path(scratch) / folder).rename(target)
    except (OSError, tarfile.TarError, zipfile.BadZipFile) as error:
        if not target.is_dir():
            raise RepairError(f"Cannot unpack '{folder}' from {packed}: {error}. Put it at {target}.") from error
    return target


def require(path: str, content: str) -> Path:
    """A file or folder that cannot be fetched, because its licence or its publisher does not allow it."""
    found = data_folder() / path
    if not found.exists():
        raise RepairError(f"Missing {found}, which has no public download. Put {content} there.")
    return found


def _download(original: Original, path: Path) -> None:
    advice = (
        f"Download {original.url} (SHA-256 {original.sha256}) and put it at {path}, "
        "or set LIGHTNING_REPAIR_DATA to a folder that has it."
    )
    if os.environ.get("LIGHTNING_REPAIR_OFFLINE", "0") not in ("", "0"):
        raise RepairError(f"Missing {original.path}, and LIGHTNING_REPAIR_OFFLINE forbids fetching it. {advice}")
    mirror = os.environ.get("LIGHTNING_REPAIR_MIRROR")
    url = f"{mirror.rstrip('/')}/{original.path}" if mirror else original.url
    try:
        pooch.retrieve(url, f"sha256:{original.sha256}", fname=path.name, path=path.parent)
    except (OSError, ValueError) as error:  # pooch raises ValueError for a wrong checksum
        raise RepairError(f"Cannot fetch {original.path}: {error}\n{advice}") from error


def _unpack(packed: Path, folder: str, scratch: Path) -> None:
    if packed.suffix == ".zip":
        with zipfile.ZipFile(packed) as archive:
            archive.extractall(scratch, [name for name in archive.namelist() if name.startswith(f"{folder}/")])
    else:
        shutil.unpack_archive(packed, scratch, filter="data")
