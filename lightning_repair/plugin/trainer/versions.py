"""The check that every saved part of the plugin passes before it is read."""

from collections.abc import Mapping
from typing import Any

from ...errors import RepairError


def check_version(saved: Mapping[str, Any], known: int, name: str) -> None:
    if saved.get("version") != known:
        raise RepairError(
            f"{name} in this checkpoint has format version {saved.get('version')!r}, but this release reads "
            f"version {known}. Upgrade lightning-repair, or load the checkpoint without it."
        )
