"""A 64-bit key for each sample, from its content alone: not its place, batch, process, precision or padding.

The keys decide the hold-out split and are stored in checkpoints, so the function must not change.
"""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from ..spec.batches import tensors

# SplitMix64's constants, as signed integers.
_STEP, _FIRST, _SECOND = -7046029254386353131, -4658895280553007687, -7723592293110705685
_CHUNK_VALUES = 1 << 20


def content_keys(inputs: Any) -> Tensor:
    """`(n,)` keys, on the CPU. Trailing zeros on any axis do not count, nor do tokens that a named mask hides."""
    parts = tensors(_unpadded(inputs))
    keys = torch.zeros(len(parts[0]), dtype=torch.int64)
    for part in parts:
        rows = max(1, _CHUNK_VALUES // max(1, part[:1].numel()))
        keys = _mix(keys + _STEP + torch.cat([_fold(chunk) for chunk in part.split(rows)]).cpu())
    return keys


def share_of(keys: Tensor) -> Tensor:
    """A number in [0, 1) from each key's upper half, for splitting."""
    return ((keys >> 32) & 0xFFFFFFFF).double() / 2**32


def priority_of(key: int) -> int:
    """The key's lower half, for sampling. It is independent of the share."""
    return key & 0xFFFFFFFF


def _fold(values: Tensor) -> Tensor:
    """Weigh each position and sum, one axis at a time. Zero stays zero, which is why padding does not count."""
    if values.is_complex():
        values = torch.view_as_real(values)
    if values.is_floating_point():
        values = (values.float() + 0.0).view(torch.int32)  # adding zero turns -0.0 into 0.0
    folded = values.to(torch.int64, copy=True)
    while folded.ndim > 1:
        places = torch.arange(1, folded.shape[-1] + 1, device=folded.device)
        folded = _mix(folded.mul_(_mix(places * _STEP + folded.ndim) | 1).sum(-1))
    return folded


def _mix(values: Tensor) -> Tensor:
    for shift, factor in ((30, _FIRST), (27, _SECOND), (31, 1)):
        values = (values ^ ((values >> shift) & ((1 << 64 - shift) - 1))) * factor
    return values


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
