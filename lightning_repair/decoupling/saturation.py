"""Find out whether a proof of infeasibility rests on slopes of zero that a real change of weights would get past."""

import re
from collections.abc import Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..models.operators import SATURATING
from ..samples import Samples
from ..spec.batches import spans, take
from .graph import backward_nodes, pull_back
from .jvp import recording

_CANCELLED = 1e-3  # A sum below this fraction of its terms has cancelled. That is far above float32's rounding.

RowRequest = tuple[Samples, Tensor, Tensor]
"""Some samples, an index into them, and normals: the rows `normals[r] · J(sample index[r])`."""


def flat_operators(rows: Sequence[RowRequest]) -> list[str]:
    """The operators without whose zero slopes these rows would not sum to zero.

    Each such slope is replaced by 1. Constraints that contradict each other at one input still cancel then.
    """
    found: dict[str, None] = {}
    generator, unit = torch.Generator().manual_seed(0), max(float(normals.abs().max()) for _, _, normals in rows) or 1.0
    sums = torch.zeros(2, 1, dtype=torch.float64)
    for samples, index, normals in rows:
        leaves = {name: parameter.detach().requires_grad_() for name, parameter in samples.parameters.items()}
        wanted, index = index.unique(return_inverse=True)
        # With random factors nothing cancels, which gives the size of the terms.
        perturbed = normals * (1 + torch.rand(len(index), 1, generator=generator))
        seeds = normals.new_zeros(2, len(wanted), normals.shape[1]).index_add_(
            1, index, torch.stack([normals, perturbed])
        )
        for span in spans(len(wanted), samples.chunk):
            with recording():
                output = samples.run(leaves, take(samples.inputs, wanted[span]))
            for node in backward_nodes(output):
                if (name := re.sub(r"Backward\d*$", "", node.name()).lower()) in SATURATING:
                    node.register_hook(partial(_restore_gradient, name, found))
            if output.requires_grad:
                gradients = pull_back(output, list(leaves.values()), (seeds[:, span] / unit).to(output), 1)
                sums = sums + torch.cat([gradient.reshape(2, -1) for gradient in gradients], 1).cpu()
    left, size = sums.abs().amax(1)
    return list(found) if left > _CANCELLED * size else []


def _restore_gradient(name: str, found: dict[str, None], below: Any, above: Any) -> tuple[Tensor | None, ...] | None:
    """A backward hook that passes on the gradient where the operator's slope has made it zero."""
    if below[0] is None or above[0] is None or below[0].shape != above[0].shape:
        return None
    zeroed = below[0] == 0
    if name == "softmax":  # An attention mask makes single entries zero, which is not saturation.
        zeroed = zeroed.flatten(1).all(1).reshape(-1, *[1] * (zeroed.ndim - 1)) if zeroed.ndim > 1 else zeroed.all()
    zeroed = zeroed & (above[0] != 0)
    if not zeroed.any():
        return None
    found[name] = None
    return torch.where(zeroed, above[0], below[0]), *below[1:]
