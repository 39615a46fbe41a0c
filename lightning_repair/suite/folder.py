"""A suite's folder on disk.

Each `add` writes a new file of JSON lines with one rename. So a reader sees all of its cases or none, and two git
branches that each add cases touch different files, which merge on any host.
"""

import gc
import hashlib
import io
import json
import os
import re
import secrets
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from filelock import FileLock

from ..errors import RepairError
from ..files.opening import explained
from .cases import Case

VERSION = 1
_HEADER = "suite.json"
_GIT_FILES = {".gitignore": ".lock\n.incomplete-*\n", ".gitattributes": "inputs/* -text\n"}
_RESTORE = "Restore it from git (with git lfs pull, if it is kept there)"


def file_name(content: bytes, suffix: str) -> str:
    return f"inputs/{hashlib.sha256(content).hexdigest()[:32]}{suffix}"


@contextmanager
def gc_paused() -> Iterator[None]:
    """Pause the garbage collector. While many objects are created, its passes would make the cost superlinear."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


class SuiteFolder:
    """Reads and writes the files. A file of cases is parsed again only when it has changed."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._parsed: dict[str, tuple[tuple[int, ...], list[Case]]] = {}
        self._cases: tuple[Case, ...] | None = None

    def cases(self) -> tuple[Case, ...]:
        """Every case, in the order of adding. One that two merged branches both added counts once."""
        self._refresh()
        if self._cases is None:
            by_id: dict[str, Case] = {}
            for case in self._lines():
                first = by_id.setdefault(case.id, case)
                if first is not case and not first.repeats(case):
                    raise RepairError(
                        f"Two cases in '{self.path}' have the id '{case.id}': {first.origin}, and {case.origin}. "
                        "Edit one of the ids, or remove both cases."
                    )
            self._cases = tuple(by_id.values())
        return self._cases

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Create the folder if need be, and keep other writers out."""
        with explained(f"The suite '{self.path}' cannot be written", "Check the path, its permissions and the disk."):
            self.path.mkdir(parents=True, exist_ok=True)
            with FileLock(self.path / ".lock"):
                yield

    def append(self, cases: Sequence[Case], files: Mapping[str, bytes]) -> None:
        """Write the cases' files, and then the cases. The caller holds the lock."""
        for name, text in (_GIT_FILES | {_HEADER: json.dumps({"version": VERSION}) + "\n"}).items():
            if not (self.path / name).exists():
                self._write(name, text.encode())
        for name in set().union(*(case.files() for case in cases)) if files else ():
            self._inside(name).parent.mkdir(exist_ok=True)
            self._write(name, files[name], sync=False)  # a damaged one is found by its name
        content = "".join(case.line() + "\n" for case in cases).encode()
        number = 1 + max(map(_number, self._parsed), default=0)
        self._write(f"cases-{number:04}-{hashlib.sha256(content).hexdigest()[:8]}.jsonl", content)

    def remove(self, ids: Collection[str]) -> None:
        """Delete these cases' lines, and the files that no other case uses. The caller holds the lock."""
        self._refresh()
        if missing := set(ids) - {case.id for case in self._lines()}:
            raise RepairError(f"The suite '{self.path}' has no case '{min(missing)}'. Nothing was removed.")
        unused = set().union(*(case.files() for case in self._lines() if case.id in ids))
        for name, (_, cases) in self._parsed.items():
            kept = [case for case in cases if case.id not in ids]
            unused -= set().union(*(case.files() for case in kept)) if unused else set()
            if not kept:
                (self.path / name).unlink()
            elif len(kept) < len(cases):
                self._write(name, "".join(case.line() + "\n" for case in kept).encode())
        for name in unused:
            self._inside(name).unlink(missing_ok=True)

    def read(self, name: str, case: Case) -> bytes:
        """The content of a file in `inputs/`, checked against its name."""
        path = self._inside(name)
        content = path.read_bytes() if path.is_file() else None
        if content is None or file_name(content, path.suffix) != name:
            cause = "is missing" if content is None else "has been changed"
            raise RepairError(f"'{path}', of the case '{case.id}', {cause}. {_RESTORE}, or remove the case.")
        return content

    def array(self, stored: Any, case: Case) -> np.ndarray:
        """The numbers of a field, whether they are on the case's line or in a file."""
        if not isinstance(stored, dict):
            return np.array(stored, dtype=float)
        with explained(f"The case '{case.id}' ({case.origin}) has a damaged array", f"{_RESTORE}."):
            if "values" in stored:
                return np.array(stored["values"], dtype=stored["dtype"])
            array = np.lib.format.read_array(io.BytesIO(self.read(stored["file"], case)), allow_pickle=False)
            return array.reshape(stored["shape"]).astype(stored["dtype"], copy=False)

    def _inside(self, name: str) -> Path:
        path = self.path / name
        if path.is_symlink() or path.parent.is_symlink():
            raise RepairError(f"'{path}' is behind a link, and a suite uses only its own folder. Put the file there.")
        return path

    def _lines(self) -> Iterator[Case]:
        return (case for _, cases in self._parsed.values() for case in cases)

    def _refresh(self) -> None:
        if self.path.exists() and not self.path.is_dir():
            raise RepairError(f"'{self.path}' is a file, and a suite is a folder. Give another path.")
        names = [name for name in os.listdir(self.path) if name.endswith(".jsonl")] if self.path.exists() else []
        names = sorted((name for name in names if not name.startswith(".")), key=lambda name: (_number(name), name))
        if names or (self.path / _HEADER).is_file():
            self._check_version()
        parsed = {}
        for name in names:
            try:
                status = (self.path / name).stat()
                version, known = (status.st_ino, status.st_size, status.st_mtime_ns), self._parsed.get(name)
                parsed[name] = known if known and known[0] == version else (version, self._parse(name))
            except FileNotFoundError:  # another process has just removed its last case
                continue
        if parsed.keys() != self._parsed.keys() or any(parsed[name] is not self._parsed[name] for name in parsed):
            self._parsed, self._cases = parsed, None

    def _check_version(self) -> None:
        header = self.path / _HEADER
        with explained(f"'{self.path}' is not a suite, or its {_HEADER} is damaged", f"Check the path. {_RESTORE}."):
            version = json.loads(header.read_text("utf-8-sig"))["version"]
            if type(version) is not int or version < 1:
                raise ValueError(f"its version is {version!r}")
        if version > VERSION:
            raise RepairError(
                f"The suite '{self.path}' has format version {version}, and this lightning-repair reads up to "
                f"{VERSION}. Upgrade it."
            )

    @gc_paused()
    def _parse(self, name: str) -> list[Case]:
        cases = []
        for number, raw in enumerate((self.path / name).read_bytes().splitlines(), 1):
            try:
                if line := raw.decode().lstrip("\ufeff").strip():
                    cases.append(Case.parse(line, f"{name}, line {number}"))
            except (ValueError, TypeError, OverflowError, RecursionError) as error:
                cause = f"it is not JSON at column {error.colno}" if isinstance(error, json.JSONDecodeError) else error
                cause = "git left a merge conflict here" if raw.startswith((b"<<<<<<<", b"=======")) else cause
                raise RepairError(
                    f"'{self.path / name}', line {number}, is damaged: {cause}. Correct it, or restore it from git."
                ) from error
        return cases

    def _write(self, name: str, content: bytes, *, sync: bool = True) -> None:
        staging = self.path / f".incomplete-{secrets.token_hex(4)}"
        try:
            with staging.open("xb") as file:
                file.write(content)
                if sync:
                    file.flush()
                    os.fsync(file.fileno())
            staging.replace(self.path / name)
        except BaseException:
            staging.unlink(missing_ok=True)
            raise


def _number(name: str) -> int:
    found = re.match(r"cases-(\d+)", name)
    return int(found[1]) if found else 0
