"""Atomic writing of an output folder, which never replaces existing files, and CSV output."""

import csv
import os
import re
import secrets
import shutil
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from ..errors import RepairError

_STAGING_MARK = ".incomplete-"
_FORMULA = re.compile(r"\s*(?!-\d+(\.\d+)?(e[+-]\d+)?\Z)[=+@-]")  # A negative number is not one.


def check_free(folder: Path) -> None:
    """Refuse, before any work is done, a folder that could not take the results."""
    if folder.is_dir():
        if any(not entry.name.startswith(_STAGING_MARK) for entry in folder.iterdir()):
            raise RepairError(f"'{folder}' is not empty, and nothing is ever overwritten. Give output= a new folder.")
    elif os.path.lexists(folder):
        raise RepairError(f"'{folder}' is a file, and nothing is ever overwritten. Give output= a new folder.")
    ancestors = (folder.absolute(), *folder.absolute().parents)
    nearest = next((ancestor for ancestor in ancestors if ancestor.exists()), ancestors[-1])  # a drive may be missing
    if not nearest.is_dir() or not os.access(nearest, os.W_OK | os.X_OK):
        raise RepairError(
            f"'{folder}' cannot be created, because '{nearest}' is not a writable folder. Choose another."
        )


@contextmanager
def staged(folder: Path) -> Iterator[Path]:
    """Yield a temporary folder. It is renamed to `folder` if the block succeeds, and removed otherwise."""
    check_free(folder)
    folder = folder.resolve()
    # A mount point or the working directory cannot be replaced, so its files are moved in one at a time.
    is_fixed = os.path.ismount(folder) or folder == Path.cwd() or not os.access(folder.parent, os.W_OK)
    in_place = folder.is_dir() and is_fixed
    parent = folder if in_place else next(ancestor for ancestor in folder.parents if ancestor.exists())
    staging = parent / f"{_STAGING_MARK}{secrets.token_hex(4)}"
    staging.mkdir()
    try:
        yield staging
        for path in staging.rglob("*"):
            if path.is_file():
                with path.open("rb+") as file:
                    os.fsync(file.fileno())
        check_free(folder)
        if in_place:
            for entry in sorted(staging.iterdir(), key=lambda entry: entry.name == "metrics.json"):
                entry.rename(folder / entry.name)
        else:
            folder.parent.mkdir(parents=True, exist_ok=True)
            if folder.is_dir():
                folder.rmdir()
            staging.rename(folder)
    finally:
        shutil.rmtree(staging, ignore_errors=True)


def write_csv(path: Path, header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    """Write a CSV file in which no cell is taken for a formula by a spreadsheet."""
    with path.open("w", encoding="utf-8-sig", errors="replace", newline="") as file:
        writer = csv.writer(file, quoting=csv.QUOTE_ALL)
        writer.writerow(header)
        for row in rows:
            writer.writerow(f"'{cell}" if _FORMULA.match(cell) else cell for cell in row)
