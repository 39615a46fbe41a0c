"""Greedy decoding with a causal language model from transformers, and the logits from which it chooses."""

import re
from collections.abc import Iterable, Mapping, Sequence
from contextlib import ExitStack
from typing import Any, cast

import torch
from torch import Tensor, nn

from ..errors import RepairError
from ..models.calling import call, first_float, main_output, to_model
from ..models.runner import Runner
from ..models.weight_sharing import guarded
from ..spec.batches import Batch
from ..spec.completions import Tokens, padded

# The settings of a generation config with which greedy decoding may stop early, or pass over the highest logit.
_RESTRICTIONS = """bad_words_ids begin_suppress_tokens exponential_decay_length_penalty forced_bos_token_id
    guidance_scale min_length min_new_tokens no_repeat_ngram_size sequence_bias stop_strings suppress_tokens
    watermarking_config""".split()  # noqa: SIM905
# The settings with which `generate(do_sample=False)` is not greedy, and the value that turns each off.
_SEARCHES = {"num_beams": 1, "num_beam_groups": 1, "penalty_alpha": None, "dola_layers": None, "force_words_ids": None}


def check_generates(model: nn.Module) -> None:
    config = getattr(model, "config", None)
    if not (hasattr(model, "generate") and hasattr(config, "to_dict")) or getattr(config, "is_encoder_decoder", False):
        raise RepairError(
            f"Completions need a causal language model from transformers, which {type(model).__name__} is not. "
            "Pass what AutoModelForCausalLM loads, or use Points with a label for each position."
        )


def early_mlp(layers: Iterable[str]) -> str | None:
    """Of these layers, the MLP output a quarter of the way in. Its edits generalise better than the head's."""
    found = [name for name in layers if re.search(r"\.(mlp\.c_proj|down_proj|dense_4h_to_h|fc2|fc_out)$", name)]
    return found[len(found) // 4] if found else None


def context_length(model: nn.Module) -> int | None:
    return getattr(getattr(model, "config", None), "max_position_embeddings", None)


def repetition_penalty(model: nn.Module) -> float:
    return _setting(model, "repetition_penalty") or 1.0


def restrictions(model: nn.Module) -> list[str]:
    """The settings, other than the repetition penalty, that this model's greedy decoding obeys."""
    return [name for name in _RESTRICTIONS if _setting(model, name)]


def search_caveat(model: nn.Module) -> str | None:
    """A warning for a model that is set to decode by beam search or the like, about which nothing is promised."""
    if not (changes := _greedy_settings(model)):
        return None
    now = ", ".join(f"{name}={_setting(model, name)}" for name in changes)
    greedy = ", ".join(f"{name}={value}" for name, value in changes.items())
    return (
        f"The model's generation_config has {now}, but completions are checked for greedy decoding only, and a search "
        f"may prefer another text. Generate with {greedy}."
    )


def end_tokens(model: nn.Module) -> list[int]:
    ends = _setting(model, "eos_token_id")
    return [] if ends is None else [ends] if isinstance(ends, int) else list(ends)


def _setting(model: nn.Module, name: str) -> Any:
    return getattr(getattr(model, "generation_config", None), name, None)


def _greedy_settings(model: nn.Module) -> dict[str, Any]:
    return {name: off for name, off in _SEARCHES.items() if (_setting(model, name) or off) != off}


def generate(model: Any, tokenizer: Any, prompt: Sequence[int], count: int, **options: Any) -> Tokens:
    """The next `count` tokens of one prompt: greedy, unpadded and with the cache, and otherwise as the model is set."""
    inputs = torch.tensor([prompt], device=first_float(model).device)
    with guarded(model):
        found = model.generate(
            input_ids=inputs,
            attention_mask=torch.ones_like(inputs),
            max_new_tokens=count,
            do_sample=False,
            num_return_sequences=1,
            use_cache=True,
            return_dict_in_generate=False,
            pad_token_id=next(iter(end_tokens(model)), None),
            forced_eos_token_id=None,  # it replaces the last token that the limit allows, and a served limit is longer
            stop_strings=None,
            **_greedy_settings(model),
            **options,
        )
    tokens, stops = found[0].tolist(), _setting(model, "stop_strings") or []
    # The stop strings are applied here, since transformers' own criterion fails on some tokenizers.
    for end in range(len(prompt) + 1, len(tokens)) if stops else ():
        before, text = len(tokenizer.decode(tokens[: end - 1])), tokenizer.decode(tokens[:end])
        if any(
            stop in text[max(0, before - len(stop) + 1) :] for stop in ([stops] if isinstance(stops, str) else stops)
        ):
            return tuple(tokens[len(prompt) : end])
    return tuple(tokens[len(prompt) :])


def teacher_forced(rows: Sequence[tuple[Tokens, Tokens]]) -> tuple[dict[str, Tensor], Tensor]:
    """For pairs of a prompt and a target: the token batch, and the positions whose logits choose the target's tokens.

    A target that is shorter than the longest repeats its last position.
    """
    lengths = torch.tensor([(len(prompt), len(target)) for prompt, target in rows])
    steps = torch.arange(int(lengths[:, 1].max())).minimum(lengths[:, 1:] - 1)
    return padded([prompt + target[:-1] for prompt, target in rows]), lengths[:, :1] - 1 + steps


class NextTokenRunner(Runner):
    """Runs a batch from `teacher_forced` to the logits from which `generate` would choose at each of its positions.

    The head runs only at those positions, and a chunk only as far as its longest input.
    """

    def __init__(self, probed: Runner, batch: tuple[Mapping[str, Tensor], Tensor]) -> None:
        vars(self).update(vars(probed))
        self.output_shape = (batch[1].shape[1], probed.output_shape[-1])
        mean_length = float(batch[0]["attention_mask"].sum(1).float().mean())
        self.chunk = max(3, int(probed.chunk * probed.output_shape[0] / mean_length))

    def both(self, batch: Batch, parameters: Mapping[str, Tensor] | None = None) -> tuple[Tensor, Tensor]:
        given, positions = cast(tuple[Any, Tensor], to_model(self.model, batch))
        length = int(given["attention_mask"].sum(1).max())
        inputs = {name: values[:, :length] for name, values in given.items()}
        each, shortened = torch.arange(len(positions), device=positions.device)[:, None], []

        def shorten(head: nn.Module, args: tuple[Tensor, ...]) -> tuple[Tensor, ...]:
            shortened.append(head)
            return (args[0][each, positions], *args[1:])

        with ExitStack() as stack:
            if isinstance(head := cast(Any, self.model).get_output_embeddings(), nn.Module):
                stack.enter_context(head.register_forward_pre_hook(shorten))
            scores = main_output(call(self.model, {**inputs, "use_cache": False}, parameters))
        scores = scores if shortened else scores[each, positions]
        if (penalty := repetition_penalty(self.model)) != 1:
            tokens, is_earlier = inputs["input_ids"], torch.arange(length).to(positions) <= positions[..., None]
            so_far = tokens[:, None].where(is_earlier, tokens[:, None, :1])
            seen = torch.zeros_like(scores, dtype=torch.bool).scatter(2, so_far, True)
            scores = torch.where(seen, torch.where(scores < 0, scores * penalty, scores / penalty), scores)
        return scores.flatten(1), scores.flatten(1)
