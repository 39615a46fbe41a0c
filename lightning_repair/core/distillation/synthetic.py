"""Synthetic reference inputs, for a repair that was given no ordinary data.

Without reference inputs, the smallest change to the weights can move a whole class. Inputs that only have the right
statistics already show which directions the model uses.
"""

from collections.abc import Mapping

import torch
from torch import Tensor, nn

from ...spec.batches import Batch, map_tensors, tensors
from ..cegis.sampling import surroundings

NO_DATA = "No ordinary data was given"
"""How the warning starts."""

_COUNTS = (32, 1024)  # At least and at most this many inputs are drawn.
_MOST_VALUES = 2**24  # The inputs together have at most this many values, which is about a hundred photos.
_PRIOR_WEIGHT = 2  # A feature's mean and variance are shrunk toward those of all features by this many pseudo-counts.
_COMMON_TOKENS = 0.25  # Tokenizers list frequent words early, so tokens are drawn from this first part of the table.


def synthetic_inputs(model: nn.Module, cases: Batch) -> Batch:
    """Random inputs with the structure of the `cases`: transformed images, Gaussian features or random tokens."""
    generator, cases = torch.Generator().manual_seed(0), map_tensors(Tensor.cpu, cases)
    size = sum(values[0].numel() for values in tensors(cases))
    count = max(_COUNTS[0], min(_COUNTS[1], _MOST_VALUES // size))
    tables = [each.num_embeddings for each in model.modules() if isinstance(each, nn.Embedding | nn.EmbeddingBag)]
    named = cases if isinstance(cases, Mapping) else {}
    tokens = named.get("input_ids", tensors(cases)[0])

    def draw(values: Tensor) -> Tensor:
        shape, flat = values.shape[1:], values.reshape(len(values), -1)
        if values is tokens and tables and values.ndim == 2 and not values.is_floating_point():
            vocabulary = tables[0] if "input_ids" in named else min(tables)
            return _random_tokens(values, named.get("attention_mask"), vocabulary, count, generator)
        if not values.is_floating_point() or values is named.get("attention_mask"):
            return values[torch.arange(count) % len(values)]
        if len(shape) == 3 and shape[0] <= 4 and min(shape[1:]) >= 8:
            return surroundings(flat, flat, shape, count, generator).reshape(count, *shape)
        rows, weight = flat.double(), len(flat) + _PRIOR_WEIGHT
        mean = (rows.sum(0) + _PRIOR_WEIGHT * rows.mean()) / weight
        variance = ((rows - mean).square().sum(0) + _PRIOR_WEIGHT * rows.var(correction=0)) / weight
        noise = torch.randn(count, rows.shape[1], generator=generator)
        return (mean + variance.sqrt() * noise).to(values.dtype).reshape(count, *shape)

    return map_tensors(draw, cases)


def _random_tokens(
    tokens: Tensor, mask: Tensor | None, vocabulary: int, count: int, generator: torch.Generator
) -> Tensor:
    """Copies of the cases with other words. The padding stays, and with a mask so do the first and last tokens."""
    if mask is None:
        words = tokens != 0
    else:
        order = (mask != 0).cumsum(1)
        words = (mask != 0) & (order > 1) & (order < order[:, -1:])
    rows, common = torch.arange(count) % len(tokens), max(int(_COMMON_TOKENS * vocabulary), min(vocabulary, 1024))
    drawn = torch.randint(common, (count, tokens.shape[1]), generator=generator, dtype=tokens.dtype)
    return drawn.where(words[rows], tokens[rows])
