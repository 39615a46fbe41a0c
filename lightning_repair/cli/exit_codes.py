"""The command's exit codes."""

from enum import IntEnum


class Exit(IntEnum):
    SUCCESS = 0
    ERROR = 1
    BAD_INPUT = 2
    INFEASIBLE = 3
    GAVE_UP = 4
    TOO_MUCH_DRAWDOWN = 5
    VERIFICATION_FAILED = 6
