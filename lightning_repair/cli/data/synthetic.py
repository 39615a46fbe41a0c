"""Synthetic reference inputs, for a repair that was given no ordinary data."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from ...core.distillation.synthetic import synthetic_inputs
from ...files.data.examples import Examples
from ...files.models.model_file import ModelFile
from ...spec.batches import Batch

_TEXTS = 512
_COMMON_WORDS = 8000  # Tokenizers list frequent words first, and texts are drawn from this many of them.
_LONGEST_TEXT = 12  # words


def synthetic_reference(file: ModelFile, cases: Sequence[Batch]) -> tuple[Examples, str] | None:
    """Inputs like those of the `cases`, and a phrase that says what they are. None if there is no recipe for them."""
    generator, first = torch.Generator().manual_seed(0), cases[0]
    tokenizer = file.tokenizer or getattr(file.tokenize, "tokenizer", None)
    if file.tokenize is not None and tokenizer is not None and (texts := _random_texts(tokenizer, generator)):
        batch: Any = file.tokenize(texts, None)
        return _examples(batch), "texts of random words"
    if not (isinstance(first, Tensor) and first.is_floating_point()):
        return None
    inputs = torch.cat([batch for batch in cases if isinstance(batch, Tensor) and batch.shape[1:] == first.shape[1:]])
    return _examples(synthetic_inputs(nn.Identity(), inputs)), "random inputs with the cases' statistics"


def _random_texts(tokenizer: Any, generator: torch.Generator) -> list[str]:
    tokens = tokenizer.batch_decode([[index] for index in range(min(len(tokenizer), 2 * _COMMON_WORDS))])
    words = [word for token in tokens if re.fullmatch(r"[^\W\d_]{2,}", word := token.strip())][:_COMMON_WORDS]
    if not words:
        return []
    lengths = torch.randint(2, _LONGEST_TEXT + 1, (_TEXTS,), generator=generator).tolist()
    return [" ".join(words[at] for at in torch.randint(len(words), (n,), generator=generator)) for n in lengths]


def _examples(batch: Tensor | dict[str, Tensor]) -> Examples:
    first = batch if isinstance(batch, Tensor) else next(iter(batch.values()))
    named = {} if isinstance(batch, Tensor) else batch
    return Examples(Path("synthetic inputs"), "points", first[:, None], None, [""] * len(first), named=named)
