"""The errors that the package raises on purpose, and a helper for their messages."""

from collections.abc import Sequence


class RepairError(ValueError):
    """Bad input. The message names the thing, the cause and the way out."""


class OutOfTime(Exception):
    """The time limit passed. `repair` turns this into a result; callers never see it."""


def listed(names: Sequence[object], most: int = 8) -> str:
    """The first few names, for a message, and how many more there are."""
    return ", ".join(map(str, names[:most])) + (f" and {len(names) - most:,} more" if len(names) > most else "")
