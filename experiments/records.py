"""What a cell of a sweep leaves in its folder: `run.json`, and the flat `metrics.json`."""

import hashlib
import json
import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from lightning_repair import RepairError

UNFINISHED = ("interrupted", "failed")


@dataclass(frozen=True, kw_only=True)
class Record:
    """`settings` is everything that decides the result: `experiment`, `network`, `task` and `method`."""

    folder: Path
    settings: dict[str, Any]
    status: str
    message: str = ""
    metrics: dict[str, float] = field(default_factory=dict)

    def save(self) -> None:
        """`run.json` comes last and whole, so a cell that is killed never looks finished."""
        self.folder.mkdir(parents=True, exist_ok=True)
        if self.status not in UNFINISHED:
            _write(self.folder / "metrics.json", self.metrics)
        _write(self.folder / "run.json", {"status": self.status, "message": self.message, "settings": self.settings})

    @classmethod
    def load(cls, folder: Path) -> "Record":
        try:
            run = json.loads((folder / "run.json").read_text())
            metrics = {} if run["status"] in UNFINISHED else json.loads((folder / "metrics.json").read_text())
            return cls(folder=folder, metrics=metrics, **run)
        except (OSError, ValueError, KeyError, TypeError) as error:
            raise RepairError(f"Cannot read the run in {folder}: {error}. Delete it, or run it again.") from error


def load_all(sweep: Path) -> list[Record]:
    records = [Record.load(path.parent) for path in sorted(sweep.rglob("run.json"))]
    if not records:
        raise RepairError(f"No run.json under {sweep}. Name the folder that a sweep had as its `output`.")
    return records


def cell_folder(sweep: Path, settings: dict[str, Any]) -> Path:
    """The same settings give the same folder, however they were typed and in whatever order the cells run."""
    digest = hashlib.sha256(json.dumps(settings, sort_keys=True).encode()).hexdigest()[:8]
    words = (settings["task"].get("size"), settings["method"]["name"], settings["method"].get("layer"), digest)
    name = "-".join(str(word) for word in words if word is not None)
    return sweep / settings["experiment"] / re.sub(r"[^\w.-]", "_", name)


def _write(path: Path, content: Any) -> None:
    scratch = path.with_suffix(".part")
    scratch.write_text(json.dumps(content, indent=2) + "\n")
    scratch.replace(path)
