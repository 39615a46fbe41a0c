"""A causal language model from transformers: its scores for a few next tokens, and its own `generate`."""

from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from typing import Any, cast

import torch
from torch import Tensor, nn

from ..errors import RepairError
from ..models.calling import call, first_float, main_output, to_model
from ..models.runner import Runner
from ..models.weight_sharing import guarded
from ..spec.batches import Batch

# Settings of a generation config by which greedy decoding may pass over the token with the highest score.
_STEERING = """bad_words_ids begin_suppress_tokens exponential_decay_length_penalty forced_bos_token_id
    forced_eos_token_id guidance_scale min_length min_new_tokens no_repeat_ngram_size sequence_bias stop_strings
    suppress_tokens watermarking_config""".split()  # noqa: SIM905


def check_generates(model: nn.Module) -> None:
    config = getattr(model, "config", None)
    if not (hasattr(model, "generate") and hasattr(config, "to_dict")) or getattr(config, "is_encoder_decoder", False):
        raise RepairError(
            f"Completions need a causal language model from transformers, which {type(model).__name__} is not. "
            "Pass what AutoModelForCausalLM loads, or use Points with a label for each position."
        )


def context_length(model: nn.Module) -> int | None:
    return getattr(getattr(model, "config", None), "max_position_embeddings", None)


def repetition_penalty(model: nn.Module) -> float:
    return _setting(model, "repetition_penalty") or 1.0


def steering(model: nn.Module) -> list[str]:
    """The settings, other than the repetition penalty, that this model's greedy decoding obeys."""
    return [name for name in _STEERING if _setting(model, name)]


def end_tokens(model: nn.Module) -> list[int]:
    ends = _setting(model, "eos_token_id")
    return [] if ends is None else [ends] if isinstance(ends, int) else list(ends)


def _setting(model: nn.Module, name: str) -> Any:
    return getattr(getattr(model, "generation_config", None), name, None)


def generate(model: Any, prompt: Sequence[int], count: int, **options: Any) -> tuple[int, ...]:
    """The next `count` tokens of one prompt: greedy, unpadded and with the cache, and otherwise as the model is set."""
    tokens = torch.tensor([prompt], device=first_float(model).device)
    with guarded(model):
        found = model.generate(
            input_ids=tokens,
            attention_mask=torch.ones_like(tokens),
            max_new_tokens=count,
            do_sample=False,
            num_beams=1,
            num_return_sequences=1,
            use_cache=True,
            return_dict_in_generate=False,
            pad_token_id=next(iter(end_tokens(model)), None),
            **options,
        )
    return tuple(found[0, len(prompt) :].tolist())


class NextTokens(Runner):
    """Runs `(token batch, places)` to the scores that `generate` would choose from after each of those places.

    The batch is padded on the right. The head runs only at the places, and a chunk only as far as its longest input.
    """

    def __init__(self, probed: Runner, inputs: Mapping[str, Tensor], places: int) -> None:
        vars(self).update(vars(probed))
        self.output_shape = (places, probed.output_shape[-1])
        self.chunk = int(probed.chunk / inputs["attention_mask"].float().mean())

    def both(self, batch: Batch, parameters: Mapping[str, Tensor] | None = None) -> tuple[Tensor, Tensor]:
        given, places = cast(tuple[Any, Tensor], to_model(self.model, batch))
        length = int(given["attention_mask"].sum(1).max())
        inputs = {name: values[:, :length] for name, values in given.items()}
        each, shortened = torch.arange(len(places), device=places.device)[:, None], []

        def shorten(head: nn.Module, args: tuple[Tensor, ...]) -> tuple[Tensor, ...]:
            shortened.append(head)
            return (args[0][each, places], *args[1:])

        with ExitStack() as stack:
            if isinstance(head := cast(Any, self.model).get_output_embeddings(), nn.Module):
                stack.enter_context(head.register_forward_pre_hook(shorten))
            scores = main_output(call(self.model, {**inputs, "use_cache": False}, parameters))
        scores = scores if shortened else scores[each, places]
        if (penalty := repetition_penalty(self.model)) != 1:
            tokens = inputs["input_ids"]
            so_far = tokens[:, None].where(torch.arange(length).to(places) <= places[..., None], tokens[:, None, :1])
            seen = torch.zeros_like(scores, dtype=torch.bool).scatter(2, so_far, True)
            scores = torch.where(seen, torch.where(scores < 0, scores * penalty, scores / penalty), scores)
        return scores.flatten(1), scores.flatten(1)
