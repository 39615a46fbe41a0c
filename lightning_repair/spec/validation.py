"""Turn what a user writes in a requirement into checked tensors."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..errors import RepairError


def as_tensor(value: Any, name: str) -> Tensor:
    try:
        with torch.inference_mode(False):
            # Going through NumPy keeps Python's floats in float64.
            return value.detach().cpu().clone() if isinstance(value, Tensor) else torch.from_numpy(np.array(value))
    except (TypeError, ValueError, RuntimeError) as error:
        raise RepairError(f"{name} are not an array of numbers. Pass a number, a list or a tensor.") from error


def as_numbers(value: Any, name: str, allow: float = 0.0) -> Tensor:
    numbers = as_tensor(value, name).double()
    if not (numbers.isfinite() | (numbers == allow)).all():
        raise RepairError(f"{name} hold NaN or infinity. Give finite numbers.")
    return numbers


def as_classes(value: Any, name: str) -> Tensor:
    classes = as_tensor(value, name)
    if classes.is_floating_point() and (as_numbers(classes, name) != classes.round()).any():
        raise RepairError(f"{name} hold fractions. Give whole class indices.")
    return classes.long()


def as_margin(value: Any, labels: Sequence[int] = ()) -> float | Tensor:
    """One margin, one for each input or, given the shape of `labels` with positions, one for each of those."""
    margin = as_numbers(value, "The margins")
    if (margin.ndim > 1 and margin.shape != labels) or (margin < 0).any():
        raise RepairError("The margin is negative or has several axes. Give a number from 0 up, or one for each input.")
    return margin if margin.ndim else float(margin)


def per_input(values: float | Tensor, count: int, name: str) -> Tensor:
    """`values` with a row for each input, or one for all."""
    rows = torch.atleast_1d(values if isinstance(values, Tensor) else as_tensor(values, name).double())
    if len(rows) not in (1, count):
        raise RepairError(f"There are {len(rows)} {name} for {count} inputs. Give one for all, or one for each.")
    return rows.reshape(len(rows), math.prod(rows.shape[1:]))


def per_output(values: Tensor, count: int, shape: Sequence[int], name: str) -> Tensor:
    """`values` as `(1 or count, outputs)`. Broadcasting decides; failing that, the first axis is the inputs."""
    full, width = (count, *shape), math.prod(shape)
    if values.ndim <= len(full) and all(a in (1, b) for a, b in zip(values.shape[::-1], full[::-1], strict=False)):
        rows = len(values) if values.ndim == len(full) else 1
        return values.expand(rows, *shape).reshape(rows, width)
    if len(values) in (1, count) and values[0].numel() in (1, width):
        return values.reshape(len(values), -1).expand(-1, width)
    raise RepairError(
        f"{name} have shape {tuple(values.shape)}, which does not fit {count} inputs. "
        f"Give a number, shape {tuple(shape)} for all inputs, or shape {full}."
    )


def rectangular(lists: Any, ignore_index: int) -> Any:
    """Nested lists or sets of classes as one array. A short list repeats its first class; a short input is ignored."""
    lists = sorted(lists) if isinstance(lists, set | frozenset | range) else lists
    nested = list | tuple | set | frozenset | range
    if not (isinstance(lists, list | tuple) and any(isinstance(i, nested) or getattr(i, "ndim", 0) for i in lists)):
        return lists
    items = [as_tensor(rectangular(item, ignore_index), "AnyLabel's classes") for item in lists]
    depth = max(item.ndim for item in items)
    items = [item.reshape(*item.shape, *[1] * (depth - item.ndim)) for item in items]
    shape = [max(sizes) for sizes in zip(*(item.shape for item in items), strict=True)]
    kind = next((item.dtype for item in items if item.numel()), torch.long)
    if depth == 1 and all(map(len, items)):
        return torch.stack([torch.cat([item, item[:1].expand(shape[0] - len(item))]) for item in items])
    whole = torch.full((len(items), *shape), False if kind == torch.bool else ignore_index)
    whole = whole.double() if kind.is_floating_point else whole
    for row, item in enumerate(items):
        whole[row][tuple(slice(size) for size in item.shape)] = item
    return whole


def check_range(labels: Tensor, classes: int) -> None:
    outside = labels[(labels < 0) | (labels >= classes)]
    if len(outside):
        raise RepairError(
            f"The label {int(outside[0])} is out of range: the model has {classes} classes. Use 0 to {classes - 1}."
        )
