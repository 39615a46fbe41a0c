"""What a language model must say next."""

import copy
from collections.abc import Iterator, Sequence
from typing import Any, Self

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from ..errors import RepairError
from .batches import Index
from .requirements import DEFAULT_MARGIN, IGNORE_INDEX, Labels

Tokens = tuple[int, ...]

# Put before a target, so that a tokenizer does not take it for the start of a text and add a space.
_ANCHORS = ("", "\n", "0", ".")


class Completions:
    """Greedy decoding continues each prompt with its target.

    A prompt is tokenized as `tokenizer(prompt)` does it. A target is the exact text that follows, leading space
    included. Each of its tokens must beat every other by the margin, which is one number or one for each prompt.
    """

    def __init__(
        self,
        prompts: str | Sequence[str],
        targets: str | Sequence[str],
        tokenizer: Any,
        *,
        margin: Any = DEFAULT_MARGIN,
    ) -> None:
        self.prompts, self.targets = _texts(prompts, "prompts"), _texts(targets, "targets")
        if isinstance(targets, str):
            self.targets *= len(self.prompts)
        if len(self.targets) != len(self.prompts):
            raise RepairError(f"There are {len(self.targets)} targets for {len(self.prompts)} prompts. Give one each.")
        if not (callable(tokenizer) and hasattr(tokenizer, "decode")):
            raise RepairError(f"The tokenizer is a {type(tokenizer).__name__}. Pass the model's, from transformers.")
        self.tokenizer = tokenizer
        self.prompt_tokens = [self.encode(prompt) for prompt in self.prompts]
        self.target_tokens = [self._continuation(place) for place in range(len(self))]
        self._share_tokens()
        self._require(margin)

    def __len__(self) -> int:
        return len(self.prompts)

    def __repr__(self) -> str:
        return f"Completions({len(self)} prompts, the first {self.prompts[0]!r} -> {self.targets[0]!r})"

    def take(self, index: Index) -> Self:
        """The same requirement on some of the prompts."""
        chosen = torch.arange(len(self))[index].tolist()
        some = self.with_tokens([self.prompt_tokens[i] for i in chosen], [self.target_tokens[i] for i in chosen], 0.0)
        some.prompts, some.targets = [self.prompts[i] for i in chosen], [self.targets[i] for i in chosen]
        margin = self.requirement.margin
        some._require(margin.expand(len(self))[index] if isinstance(margin, Tensor) else margin)
        return some

    def with_tokens(self, prompts: list[Tokens], targets: list[Tokens], margin: Any) -> Self:
        """Other completions for the same tokenizer, given as tokens."""
        if not prompts:
            raise RepairError("The prompts are empty. Give at least one.")
        other = copy.copy(self)
        other.prompt_tokens, other.target_tokens = prompts, targets
        other.prompts, other.targets = [self.decode(t) for t in prompts], [self.decode(t) for t in targets]
        other._require(margin)
        return other

    @property
    def inputs(self) -> dict[str, Tensor]:
        """Each prompt and all but the last of its target's tokens, padded on the right."""
        return padded([p + t[:-1] for p, t in zip(self.prompt_tokens, self.target_tokens, strict=True)])

    def encode(self, text: str, *, special: bool = True) -> Tokens:
        return tuple(self.tokenizer(text, add_special_tokens=special, verbose=False)["input_ids"])

    def decode(self, tokens: Sequence[int]) -> str:
        return self.tokenizer.decode(list(tokens), clean_up_tokenization_spaces=False)

    def _require(self, margin: Any) -> None:
        labels = pad_sequence([torch.tensor(t) for t in self.target_tokens], True, IGNORE_INDEX)
        self.requirement = Labels(labels, margin, class_axis=-1)
        """On the scores from which each of a target's tokens is chosen."""
        self.requirement.check_count(len(self))

    def _continuation(self, place: int) -> Tokens:
        """Tokens that read as the target when they follow the prompt's own, which the two together may not keep."""
        prompt, target, tokens = self.prompts[place], self.targets[place], self.prompt_tokens[place]
        if not tokens or not target:
            raise RepairError(f"{'Target' if tokens else 'Prompt'} {place} is empty. Give some text, or remove it.")
        wanted, unknown = self.decode(tokens) + target, getattr(self.tokenizer, "unk_token", None)
        for anchor in (prompt, *_ANCHORS):
            if (found := self._after(anchor, target)) and self.decode(tokens + found) == wanted:
                return found
        # A tokenizer of words puts spaces of its own between them.
        found = self._after(prompt, target)
        if found and "".join(self.decode(tokens + found).split()) == "".join(wanted.split()):
            return found
        nearest = self.decode(self.encode(target, special=False))
        cause = "has no token for some of it" if unknown and unknown in nearest else f"turns it into {nearest!r}"
        raise RepairError(f"Target {place}, {target!r}, cannot follow its prompt: the tokenizer {cause}. Reword it.")

    def _after(self, anchor: str, text: str) -> Tokens:
        """The tokens of `text` after `anchor`, or none if a token spans the two."""
        before, both = self.encode(anchor, special=False), self.encode(anchor + text, special=False)
        return both[len(before) :] if both[: len(before)] == before else ()

    def _share_tokens(self) -> None:
        """A target that is the start of another, after the same tokens, is spelt as that one is."""
        texts = [self.decode(p + t) for p, t in zip(self.prompt_tokens, self.target_tokens, strict=True)]
        first: dict[Tokens, int] = {}
        for place in sorted(range(len(self)), key=lambda i: -len(texts[i])):
            prompt = self.prompt_tokens[place]
            for context, _ in self.steps(place):
                other = first.setdefault(context, place)
                if other != place and texts[other].startswith(texts[place]):
                    whole = self.prompt_tokens[other] + self.target_tokens[other]
                    ends = range(len(context) + 1, len(whole) + 1)
                    end = next(end for end in ends if self.decode(whole[:end]).startswith(texts[place]))
                    self.target_tokens[place] = whole[len(prompt) : end]
                    break

    def steps(self, place: int) -> Iterator[tuple[Tokens, int]]:
        """Each token of one target, with all the tokens before it."""
        prompt, target = self.prompt_tokens[place], self.target_tokens[place]
        return ((prompt + target[:step], token) for step, token in enumerate(target))


def padded(rows: Sequence[Sequence[int]]) -> dict[str, Tensor]:
    """A token batch, padded on the right: there it changes nothing for a causal model, whatever its token."""
    length = max(map(len, rows))
    tokens = torch.tensor([[*row, *[row[-1]] * (length - len(row))] for row in rows])
    return {
        "input_ids": tokens,
        "attention_mask": (torch.arange(length) < torch.tensor([[len(r)] for r in rows])).long(),
    }


def _texts(value: Any, name: str) -> list[str]:
    try:
        texts = [value] if isinstance(value, str) else list(value)
    except TypeError:
        texts = [value]
    if not texts:
        raise RepairError(f"The {name} are empty. Give at least one.")
    if wrong := [text for text in texts if not isinstance(text, str)]:
        raise RepairError(f"The {name} hold a {type(wrong[0]).__name__}. Pass a list of strings.")
    return [str(text) for text in texts]
