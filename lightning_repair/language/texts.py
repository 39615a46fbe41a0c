"""Turn the texts and token batches of `reference=` and `keep=` into rows of tokens, and group those by length."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..errors import RepairError
from ..spec.completions import Completions, Tokens

_WINDOW = 256  # A longer reference text is cut into windows of this many tokens, as attention's cost is quadratic.
_LENGTH_RATIO = 1.25  # The longest row of a batch is at most this many times the shortest, which limits the padding.


def is_text(item: Any) -> bool:
    return isinstance(item, str) or (
        isinstance(item, list | tuple | np.ndarray) and len(item) > 0 and all(isinstance(each, str) for each in item)
    )


def token_rows(item: Any, like: Completions, name: str) -> list[Tokens]:
    """The rows of a token batch, with their padding taken off either side."""
    batch = item[0] if isinstance(item, tuple | list) and item and not isinstance(item[0], int) else item
    batch = batch if isinstance(batch, Mapping) else {"input_ids": batch}
    try:
        rows, masks = _rows(batch["input_ids"]), batch.get("attention_mask")
        if masks is not None:
            pairs = zip(rows, _rows(masks), strict=True)
            return [tuple(token for token, real in zip(*pair, strict=True) if real) for pair in pairs]
    except (KeyError, TypeError, ValueError) as error:
        raise RepairError(
            f"The {name} inputs hold a {type(item).__name__} with no tokens. Pass texts, or batches with input_ids."
        ) from error
    return [_stripped(row, like.tokenizer) for row in rows]


def _rows(values: Any) -> list[list[int]]:
    values = values.tolist() if isinstance(values, Tensor | np.ndarray) else list(values)
    rows = [values] if values and isinstance(values[0], int) else [torch.as_tensor(row).tolist() for row in values]
    if not all(isinstance(token, int) for row in rows for token in row):
        raise TypeError
    return rows


def _stripped(row: list[int], tokenizer: Any) -> Tokens:
    """A row without the pad tokens at its ends. If the pad token is also the BOS token, one stays at the start."""
    pad = getattr(tokenizer, "pad_token_id", None)
    real = [index for index, token in enumerate(row) if token != pad]
    if not real:
        return ()
    starts = real[0] > 0 and pad == getattr(tokenizer, "bos_token_id", None)
    return tuple(row[real[0] - starts : real[-1] + 1])


def windows(rows: Iterable[Tokens], limit: int | None) -> list[Tokens]:
    size = min(_WINDOW, limit or _WINDOW)
    return [row[start : start + size] for row in rows for start in range(0, len(row), size)]


def by_length(rows: Iterable[Tokens]) -> Iterator[list[Tokens]]:
    """The rows in groups of similar length, shortest first."""
    group: list[Tokens] = []
    for row in sorted(filter(None, rows), key=len):
        if group and len(row) > _LENGTH_RATIO * len(group[0]):
            yield group
            group = []
        group.append(row)
    if group:
        yield group
