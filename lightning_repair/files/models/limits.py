"""The largest input that a model may declare. Readers try a model on a few inputs, so this is checked first."""

import math
from collections.abc import Sequence

from ...errors import RepairError

MAX_INPUT_NUMBERS = 3 * 3840 * 2160  # a 4K photo


def check_input(what: str, shape: Sequence[int | None]) -> None:
    if (count := math.prod(size or 1 for size in shape)) > MAX_INPUT_NUMBERS:
        raise RepairError(
            f"{what} takes inputs of {count:,} numbers, over the limit of {MAX_INPUT_NUMBERS:,}. "
            "Export it for smaller inputs."
        )
