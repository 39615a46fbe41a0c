"""The errors that the package raises on purpose."""


class RepairError(ValueError):
    """Bad input. The message names the thing, the cause and the way out."""


class OutOfTime(Exception):
    """The time limit passed. `repair` turns this into a result; callers never see it."""
