"""Find out whether a proof of infeasibility rests on slopes of zero that a real change of weights would get past."""

import re
from collections.abc import Collection, Iterator, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..models.operators import SATURATING, SWITCHING  # noqa: F401
from ..samples import Samples
from ..spec.batches import spans, take
from .graph import pull_back
from .jvp import recording

_CANCELLED = 1e-3  # of the terms' size: far above float32's rounding, and far below what fails to cancel

Demands = tuple[Samples, Tensor, Tensor]
"""Some samples, an index into them, and normals: the rows `normals[r] · J(sample index[r])`."""


def flat_operators(rows: Sequence[Demands], among: Collection[str]) -> list[str]:
    """The operators but for whose zero slopes these rows would not sum to zero.

    Each such slope is taken as 1. Demands that contradict each other at one input cancel whatever the slopes are.
    """
    found: dict[str, None] = {}
    generator, unit = torch.Generator().manual_seed(0), max(float(normals.abs().max()) for _, _, normals in rows) or 1.0
    sums = torch.zeros(2, 1, dtype=torch.float64)
    for samples, index, normals in rows:
        leaves = {name: parameter.detach().requires_grad_() for name, parameter in samples.parameters.items()}
        wanted, index = index.unique(return_inverse=True)
        shaken = normals * (1 + torch.rand(len(index), 1, generator=generator))  # for the size of what may cancel
        seeds = normals.new_zeros(2, len(wanted), normals.shape[1]).index_add_(1, index, torch.stack([normals, shaken]))
        for span in spans(len(wanted), samples.chunk):
            with recording():
                output = samples.run(leaves, take(samples.inputs, wanted[span]))
            for node, name in _nodes(output):
                if name in among:
                    node.register_hook(partial(_opened, name, found))
            if output.requires_grad:
                gradients = pull_back(output, list(leaves.values()), (seeds[:, span] / unit).to(output), 1)
                sums = sums + torch.cat([gradient.reshape(2, -1) for gradient in gradients], 1).cpu()
    left, size = sums.abs().amax(1)
    return list(found) if left > _CANCELLED * size else []


def _opened(name: str, found: dict[str, None], below: Any, above: Any) -> tuple[Tensor | None, ...] | None:
    """A backward hook that lets through what the operator's slope has wiped out."""
    if below[0] is None or above[0] is None or below[0].shape != above[0].shape:
        return None
    wiped = below[0] == 0
    if name == "softmax":  # a mask wipes out single entries, and rightly
        wiped = wiped.flatten(1).all(1).reshape(-1, *[1] * (wiped.ndim - 1)) if wiped.ndim > 1 else wiped.all()
    wiped = wiped & (above[0] != 0)
    if not wiped.any():
        return None
    found[name] = None
    return torch.where(wiped, above[0], below[0]), *below[1:]


def _nodes(output: Tensor) -> Iterator[tuple[Any, str]]:
    """Each step of the backward pass, with the name of its operator."""
    seen, waiting = set(), [output.grad_fn]
    while waiting:
        if (node := waiting.pop()) is not None and node not in seen:
            seen.add(node)
            waiting.extend(parent for parent, _ in node.next_functions)
            yield node, re.sub(r"Backward\d*$", "", node.name()).lower()
