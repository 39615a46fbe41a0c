"""The errors that the package raises on purpose, and text that several messages share."""

from collections.abc import Sequence

NOT_A_PROOF = (
    "An output depends on the rest of its batch, as under dynamic quantisation. The inputs were run alone and in "
    "batches, which is a test and not a proof: another batch may give another answer."
)


class RepairError(ValueError):
    """Bad input. The message names the thing, the cause and the way out."""


class OutOfTime(Exception):
    """The time limit passed. `repair` turns this into a result; callers never see it."""


def listed(names: Sequence[object], most: int = 8) -> str:
    """The first few names, for a message, and how many more there are."""
    return ", ".join(map(str, names[:most])) + (f" and {len(names) - most:,} more" if len(names) > most else "")
