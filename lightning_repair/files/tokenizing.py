"""Turn texts into a model's inputs with a transformers tokenizer. Importing this module needs transformers."""

import logging
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..errors import RepairError
from .models.model_file import InputSpec
from .opening import explained

try:
    import transformers
except ImportError as error:
    raise RepairError("This model needs transformers. Install it with: pip install 'lightning-repair[hf]'") from error

NO_CODE: dict[str, Any] = {"trust_remote_code": False}
_NEEDED = {"input_ids", "attention_mask"}
_ROUNDING = 2e-3  # how far padding may move a score, as a fraction of the largest: two steps of float16


@dataclass(frozen=True)
class BatchTokenizer:
    """Turns texts into one batch, padded on the right so that no token moves. The tokenizer is left unchanged."""

    tokenizer: Any
    positions: int | None = None
    """The most tokens that the model takes."""
    padding: int | None = None
    """The token that the model takes for padding."""
    inputs: Mapping[str, InputSpec] | None = None
    """What a graph takes, which may be fewer inputs than the tokenizer gives, and of a fixed length."""

    @classmethod
    def for_inputs(cls, source: str, inputs: Mapping[str, InputSpec], model: str) -> "BatchTokenizer":
        if not _NEEDED <= inputs.keys() <= {*_NEEDED, "token_type_ids"}:
            raise RepairError(
                f"{model} takes {', '.join(inputs)}, and a tokenizer gives input_ids, attention_mask and "
                "token_type_ids. Leave out model.tokenizer, and give the inputs in an .npz file."
            )
        return cls(read_tokenizer(source), inputs["input_ids"].shape[-1], inputs=inputs)

    @property
    def longest(self) -> int | None:
        limits = (self.tokenizer.model_max_length, self.positions)
        return min((size for size in limits if size and 0 < size < 2**31), default=None)  # "no limit" is 1e30

    @property
    def padding_token(self) -> int:
        return next(
            n for n in (self.padding, self.tokenizer.pad_token_id, self.tokenizer.eos_token_id, 0) if n is not None
        )

    @property
    def description(self) -> str:
        return type(self.tokenizer).__name__ + (f", cutting texts at {self.longest:,} tokens" if self.longest else "")

    def __call__(self, texts: Sequence[str], pairs: Sequence[str] | None) -> dict[str, Tensor]:
        encoded = self.tokenizer(
            list(texts),
            None if pairs is None else list(pairs),
            truncation=self.longest is not None,
            max_length=self.longest,
            return_attention_mask=True,
            return_token_type_ids=None if self.inputs is None else "token_type_ids" in self.inputs,
        )
        length = (self.inputs and self.positions) or max(map(len, encoded["input_ids"]))
        batch = {}
        for name in self.inputs or encoded:
            filler = self.padding_token if name == "input_ids" else 0
            rows = [[*row, *[filler] * (length - len(row))] for row in encoded[name]]
            batch[name] = torch.tensor(rows, dtype=self.inputs[name].dtype if self.inputs else torch.int64)
        return batch

    def check_padding(self, scores_of: Callable[[dict[str, Tensor]], Tensor], model: str) -> None:
        """Refuse a model whose scores depend on padding: a repair sees padded batches, and a service may not."""
        texts = ["a text", "a text that is a good deal longer than the one before it"]
        problem = f"'{model}' cannot run on its tokenizer's output"
        with explained(problem, "Check that they belong together."), torch.no_grad():
            alone, padded = (scores_of(self(some, None))[0] for some in (texts[:1], texts))
        if alone.shape != padded.shape or (alone - padded).abs().max() > _ROUNDING * alone.abs().max().clamp(min=1):
            raise RepairError(
                f"The scores of '{model}' depend on how far a text is padded, so a repair would not hold for a "
                "text by itself. Repair it from Python, on batches padded as they are when it is deployed."
            )


def read_tokenizer(source: str) -> Any:
    way_out = "Give model.tokenizer= a hub name, or a folder that the tokenizer's save_pretrained() wrote."
    with explained(f"'{source}' has no tokenizer", way_out), quietly():
        tokenizer = transformers.AutoTokenizer.from_pretrained(source, **NO_CODE)
        if len(tokenizer) <= len(tokenizer.all_special_ids):  # with no files, some releases make an empty one
            raise ValueError("it has no vocabulary")
    return tokenizer


@contextmanager
def quietly() -> Iterator[None]:
    """Turn off the progress bars and warnings of transformers. Whatever matters in those is an error here."""
    logs = transformers.utils.logging
    level, has_bars = logs.get_verbosity(), logs.is_progress_bar_enabled()
    logs.set_verbosity(logging.ERROR)
    logs.disable_progress_bar()
    try:
        yield
    finally:
        logs.set_verbosity(level)
        if has_bars:
            logs.enable_progress_bar()
