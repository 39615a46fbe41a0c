"""Sample text from a language model, and measure its perplexity on a text."""

import inspect
import math
from collections.abc import Iterable
from typing import Any

import torch
from torch.nn import functional

from ..models.calling import first_float, to_model
from ..spec.batches import spans
from ..spec.completions import Tokens, padded
from .generation import context_length
from .texts import by_length, windows

_LENGTH = 64  # tokens in a sampled text
_ROWS_AT_ONCE = 48
_TOKENS_AT_ONCE = 512


def sampled(model: Any, start: int, count: int, seed: int) -> list[Tokens]:
    """Texts from ancestral sampling after the token `start`, whatever the model's generation config says."""
    length = min(_LENGTH, context_length(model) or _LENGTH)
    generator, rows = torch.Generator().manual_seed(seed), list[Tokens]()
    name = "cache" if "cache" in inspect.signature(model.forward).parameters else "past_key_values"
    for span in spans(count, _ROWS_AT_ONCE):
        tokens, cache = torch.full((span.stop - span.start, 1), start, device=first_float(model).device), None
        while tokens.shape[1] < length:
            with torch.no_grad():
                fresh = tokens if cache is None else tokens[:, -1:]
                output = model(fresh, attention_mask=torch.ones_like(tokens), use_cache=True, **{name: cache})
            cache = output.get("cache", output.get("past_key_values"))
            cumulative = output.logits[:, -1].float().softmax(1).cumsum(1)
            draws = torch.rand(len(tokens), 1, generator=generator).to(cumulative) * cumulative[:, -1:]
            tokens = torch.cat([tokens, torch.searchsorted(cumulative, draws)], 1)
        rows += map(tuple, tokens.tolist())
    return rows


def perplexity(model: Any, rows: Iterable[Tokens]) -> float | None:
    """The perplexity over every token but the first of each row. None if there is no such token."""
    total, count = 0.0, 0
    for group in by_length(windows(rows, context_length(model))):
        for span in spans(len(group), max(1, _TOKENS_AT_ONCE // len(group[-1]))):
            batch: Any = to_model(model, padded(group[span]))
            real = batch["attention_mask"][:, 1:].bool()
            with torch.no_grad():
                scores = model(**batch, use_cache=False).logits[:, :-1][real]
            total += float(functional.cross_entropy(scores.float(), batch["input_ids"][:, 1:][real], reduction="sum"))
            count += len(scores)
    return math.exp(min(total / count, 700)) if count else None
