"""A 64-bit hash of each sample's content, which does not depend on its index, batch, process or padding.

These keys decide the hold-out split and are stored in checkpoints, so the function must not change.
"""

import functools
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ..spec.batches import tensors

Words = NDArray[np.uint64]

# SplitMix64's constants.
_STEP, _FIRST, _SECOND = np.uint64(0x9E3779B97F4A7C15), np.uint64(0xBF58476D1CE4E5B9), np.uint64(0x94D049BB133111EB)
_CHUNK_VALUES = 1 << 18  # A chunk of this many values stays in the processor's cache.


def content_keys(inputs: Any) -> Tensor:
    """`(n,)` keys, on the CPU. Floats count as float32. Trailing zeros and masked tokens do not count."""
    found = tensors(_unpadded(inputs))
    keys = np.zeros(len(found[0]), np.uint64)
    for tensor in found:
        rows = max(1, _CHUNK_VALUES // max(1, math.prod(tensor.shape[1:])))
        keys = _mix(keys + _STEP + np.concatenate([_fold(chunk) for chunk in tensor.detach().split(rows)]))
    return torch.from_numpy(keys.view(np.int64))


def row_keys(batch_key: int, rows: Tensor) -> Tensor:
    """Keys for rows that have no content of their own, such as the nodes of a graph, from that of their batch."""
    return content_keys((torch.full_like(rows, batch_key), rows))


def split_fraction(keys: Tensor) -> Tensor:
    """A number in [0, 1) from each key's upper half, for splitting."""
    return ((keys >> 32) & 0xFFFFFFFF).double() / 2**32


def _fold(values: Tensor) -> Words:
    """Weigh each position and sum, one axis at a time. Zero stays zero, which is why padding does not count."""
    if values.is_complex():
        values = torch.view_as_real(values)
    if values.is_floating_point():
        values = (values.float() + 0.0).view(torch.int32)  # Adding zero turns -0.0 into 0.0.
    if values.ndim == 1:
        return values.long().cpu().numpy().view(np.uint64)
    # The first sum, which is most of the work, is made where the values are. NumPy needs no 64-bit copy for it.
    weights = _weights(values.shape[-1], values.ndim).view(np.int64)
    if values.device.type == "cpu":
        sums = np.einsum("...i,i", values.numpy(), weights, dtype=np.int64, casting="unsafe")
    else:
        sums = (values.long() * torch.from_numpy(weights).to(values.device)).sum(-1).cpu().numpy()
    folded = _mix(sums.view(np.uint64))
    while folded.ndim > 1:
        folded = _mix(folded @ _weights(folded.shape[-1], folded.ndim))
    return folded


@functools.lru_cache(maxsize=16)
def _weights(count: int, axis: int) -> Words:
    return _mix(np.arange(1, count + 1, dtype=np.uint64) * _STEP + np.uint64(axis)) | np.uint64(1)


def _mix(values: Words) -> Words:
    values = (values ^ (values >> np.uint64(30))) * _FIRST
    values = (values ^ (values >> np.uint64(27))) * _SECOND
    return values ^ (values >> np.uint64(31))


def _unpadded(inputs: Any) -> Any:
    """Under a mask, real tokens are moved to the front and the rest zeroed, whatever the padding's value and side."""
    if not isinstance(inputs, Mapping):
        return inputs
    items = {name: _unpadded(inputs[name]) for name in sorted(inputs, key=str)}
    for name, mask in items.items():
        if isinstance(mask, Tensor) and mask.ndim == 2 and str(name).endswith(("attention_mask", "padding_mask")):
            real = (mask != 0) if str(name).endswith("attention_mask") else (mask == 0)
            return [_real_tokens(value, real) for value in items.values() if value is not mask]
    return items


def _real_tokens(value: Any, real: Tensor) -> Any:
    if not isinstance(value, Tensor) or value.shape[:2] != real.shape:
        return value
    order = (~real).byte().argsort(dim=1, stable=True)
    hidden = value.masked_fill(~real.reshape(real.shape + (1,) * (value.ndim - 2)), 0)
    return hidden[torch.arange(len(real), device=real.device)[:, None], order]
