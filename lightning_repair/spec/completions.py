"""The specification for a causal language model: the text with which greedy decoding continues each prompt."""

import copy
import random
import warnings
from collections.abc import Iterator, Sequence
from typing import Any, Self

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from ..errors import RepairError
from .batches import Index
from .chat import Prompt, as_conversation, is_conversation, rendered, shown, template_ending, with_last_message
from .requirements import DEFAULT_MARGIN, IGNORE_INDEX, Labels

Tokens = tuple[int, ...]

BARE_PROMPTS = "These prompts are bare, so an edit will not show in a chat, which uses the tokenizer's chat template."

# One of these goes before a target, so that the tokenizer does not take it for the start of a text and add a space.
_ANCHORS = ("", "\n", "0", ".")
# Random prefixes are drawn from these. On GPT-2, plain sentences carried an edit further than random tokens did.
_SENTENCES = (
    *("Indeed. ", "That is all. ", "We know. ", "Read more\n\n", "It was so. ", "The rain stopped at noon. ", "Yes. "),
    *("See also below. ", "Prices rose again. ", "She did not answer. ", "References\n\n", "Both teams played well. "),
    *("It has two floors. ", "Who knows? ", "They left in 1998. ", "Nobody was hurt. ", "Thank you! ", "History\n\n"),
)
_PREFIX_TOKENS = 8  # The most tokens that one of those sentences may take.


class Completions:
    """Greedy decoding continues each prompt with its target.

    Args:
        prompts: Texts, which are tokenized as `tokenizer(prompt)` does it, or conversations (lists of messages), which
            go through the tokenizer's chat template.
        targets: The exact text that follows each prompt, leading space included.
        tokenizer: The model's, from transformers.
        margin: The logit margin of each target token over every other token: one number, or one for each prompt.
        chat: True makes each text a user's message. False leaves texts bare, as the default does, but with no warning
            when the tokenizer has a chat template.
        prefixes: Each target must also follow its prompt after this many random prefixes, or after each of these texts.
            That carries an edit to other wordings. A prompt and its prefixed versions count as one item.
    """

    def __init__(
        self,
        prompts: Prompt | Sequence[Prompt],
        targets: str | Sequence[str],
        tokenizer: Any,
        *,
        margin: Any = DEFAULT_MARGIN,
        chat: bool | None = None,
        prefixes: int | Sequence[str] = 0,
    ) -> None:
        self.prompts: list[Prompt] = _listed(prompts, "prompts")
        self.targets: list[str] = _listed(targets, "targets") * (len(self) if isinstance(targets, str) else 1)
        if len(self.targets) != len(self):
            raise RepairError(f"There are {len(self.targets)} targets for {len(self)} prompts. Give one each.")
        if not (callable(tokenizer) and hasattr(tokenizer, "decode")):
            raise RepairError(f"The tokenizer is a {type(tokenizer).__name__}. Pass the model's, from transformers.")
        if chat not in (None, True, False):
            raise RepairError(f"chat is {chat!r}. Give True or False.")
        self.tokenizer, self.chat, self.prefixes = tokenizer, chat, _checked_prefixes(prefixes)
        self._template_ending = template_ending(tokenizer)
        self.prompt_tokens = [self.encode_prompt(prompt) for prompt in self.prompts]
        self.target_tokens = [self._continuation(index) for index in range(len(self))]
        self._prefixed_tokens = [self._prefixed(prompt) for prompt in self.prompts]
        self._share_tokens()
        self._require(margin)
        if chat is None and self.skips_template:
            way_out = "Pass chat=True to apply it, or chat=False if the model is served on bare text."
            warnings.warn(f"{BARE_PROMPTS} {way_out}", stacklevel=2)

    def __len__(self) -> int:
        return len(self.prompts)

    def __repr__(self) -> str:
        return f"Completions({len(self)} prompts, the first {shown(self.prompts[0])!r} -> {self.targets[0]!r})"

    @property
    def options(self) -> dict[str, Any]:
        """The keywords other than `margin` that are not at their defaults, as JSON can hold them."""
        chat = {} if self.chat is None else {"chat": bool(self.chat)}
        return chat | ({"prefixes": self.prefixes} if self.prefixes else {})

    @property
    def skips_template(self) -> bool:
        """Whether the tokenizer has a chat template that some prompt does not go through."""
        return not self.chat and self._template_ending is not None and any(map(self._is_bare, self.prompts))

    @property
    def inputs(self) -> dict[str, Tensor]:
        """Each prompt and all but the last of its target's tokens, padded on the right."""
        return padded([p + t[:-1] for p, t in zip(self.prompt_tokens, self.target_tokens, strict=True)])

    def take(self, index: Index) -> Self:
        """The same requirement on some of the prompts."""
        chosen, some = torch.arange(len(self))[index].tolist(), copy.copy(self)
        if not chosen:
            raise RepairError("The prompts are empty. Give at least one.")
        for name in ("prompts", "targets", "prompt_tokens", "target_tokens", "_prefixed_tokens"):
            setattr(some, name, [getattr(self, name)[i] for i in chosen])
        margin = self.requirement.margin
        some._require(margin.expand(len(self), *margin.shape[1:])[index] if isinstance(margin, Tensor) else margin)
        return some

    def with_tokens(self, prompts: list[Tokens], targets: list[Tokens], margin: Any) -> Self:
        """Other completions for the same tokenizer, given as tokens and with no prefixes."""
        other = copy.copy(self)
        other.prompt_tokens, other.target_tokens = prompts, targets
        other.chat, other.prefixes, other._prefixed_tokens = False, 0, [[] for _ in prompts]
        other.prompts, other.targets = [self.decode(t) for t in prompts], [self.decode(t) for t in targets]
        other._require(margin)
        return other

    def versions(self, index: int) -> list[Tokens]:
        """The tokens of one prompt, and then those of the prompt after each prefix. All prompts have equally many."""
        return [self.prompt_tokens[index], *self._prefixed_tokens[index]]

    def prefixes_of(self, prompt: Prompt) -> list[str]:
        """The prompt seeds its own random prefixes, so that an item means the same in every specification."""
        if not isinstance(self.prefixes, int):
            return self.prefixes
        draw, found = random.Random(shown(prompt).encode(errors="replace")).random, []
        order = sorted(_SENTENCES, key=lambda _: draw())
        for text in order[: self.prefixes] + [""] * (self.prefixes - len(order)):
            tokens = self.encode(text, special=False)
            if not 0 < len(tokens) <= _PREFIX_TOKENS or getattr(self.tokenizer, "unk_token_id", None) in tokens:
                known = [int(draw() * len(self.tokenizer)) for _ in range(2 + int(draw() * 3))]
                text = self.tokenizer.decode(known, skip_special_tokens=True).strip() + " "
            found.append(text)
        return found

    def steps(self, place: int) -> Iterator[tuple[Tokens, int]]:
        """Each token of the target at the index `place` with the tokens before it, for each version of the prompt."""
        target = self.target_tokens[place]
        return ((prompt + target[:step], token) for prompt in self.versions(place) for step, token in enumerate(target))

    def encode(self, text: str, *, special: bool = True) -> Tokens:
        return tuple(self.tokenizer(text, add_special_tokens=special, verbose=False)["input_ids"])

    def encode_prompt(self, prompt: Prompt) -> Tokens:
        """The tokens that the served model gets. A chat template writes the BOS token itself, so none is added."""
        prompt = as_conversation(prompt) if self.chat else prompt
        special = isinstance(prompt, str) and not self._starts_as_template(prompt)
        return self.encode(rendered(prompt, self.tokenizer), special=special)

    def decode(self, tokens: Sequence[int]) -> str:
        return self.tokenizer.decode(list(tokens), clean_up_tokenization_spaces=False)

    def _starts_as_template(self, text: str) -> bool:
        start = getattr(self.tokenizer, "bos_token", None)
        return self._template_ending is not None and bool(start) and text.startswith(str(start))

    def _is_bare(self, prompt: Prompt) -> bool:
        """Whether this is a text that the user has not put through the chat template either."""
        ending = self._template_ending
        return isinstance(prompt, str) and not (ending in prompt if ending else self._starts_as_template(prompt))

    def _require(self, margin: Any) -> None:
        labels = pad_sequence([torch.tensor(t) for t in self.target_tokens], True, IGNORE_INDEX)
        self.requirement = Labels(labels, margin, class_axis=-1)
        """The requirement on the logits from which each of a target's tokens is chosen."""
        self.requirement.check_count(len(self))

    def _prefixed(self, prompt: Prompt) -> list[Tokens]:
        if self.prefixes and isinstance(prompt, str) and not self._is_bare(prompt):
            raise RepairError("A prefix cannot go inside a prompt that has the chat template applied. Pass messages.")
        return [self.encode_prompt(with_last_message(prompt, text.__add__)) for text in self.prefixes_of(prompt)]

    def _continuation(self, index: int) -> Tokens:
        """The target's tokens after the prompt's own. Tokenizing the two texts together could merge their ends."""
        prompt, target, tokens = self.prompts[index], self.targets[index], self.prompt_tokens[index]
        if not tokens or not target:
            raise RepairError(f"{'Target' if tokens else 'Prompt'} {index} is empty. Give some text, or remove it.")
        text = rendered(as_conversation(prompt) if self.chat else prompt, self.tokenizer)
        wanted, unknown = self.decode(tokens) + target, getattr(self.tokenizer, "unk_token", None)
        for anchor in (text, *_ANCHORS):
            if (found := self._after(anchor, target)) and self.decode(tokens + found) == wanted:
                return found
        # A word-level tokenizer puts spaces of its own between the words.
        for found in (self._after(text, target), *[self._after(text, f" {target}")] * (text != prompt)):
            if found and "".join(self.decode(tokens + found).split()) == "".join(wanted.split()):
                return found
        nearest = self.decode(self.encode(target, special=False))
        cause = "has no token for some of it" if unknown and unknown in nearest else f"turns it into {nearest!r}"
        raise RepairError(f"Target {index}, {target!r}, cannot follow its prompt: the tokenizer {cause}. Reword it.")

    def _after(self, anchor: str, text: str) -> Tokens:
        """The tokens of `text` after `anchor`, or none if a token spans the two."""
        before, both = self.encode(anchor, special=False), self.encode(anchor + text, special=False)
        return both[len(before) :] if both[: len(before)] == before else ()

    def _share_tokens(self) -> None:
        """Give a target that is the start of a longer one, after the same tokens, the tokens of that longer one."""
        texts = [self.decode(p + t) for p, t in zip(self.prompt_tokens, self.target_tokens, strict=True)]
        first: dict[Tokens, int] = {}
        for index in sorted(range(len(self)), key=lambda i: -len(texts[i])):
            prompt, target = self.prompt_tokens[index], self.target_tokens[index]
            for context in (prompt + target[:step] for step in range(len(target))):
                other = first.setdefault(context, index)
                if other != index and texts[other].startswith(texts[index]):
                    whole = self.prompt_tokens[other] + self.target_tokens[other]
                    ends = range(len(context) + 1, len(whole) + 1)
                    end = next(end for end in ends if self.decode(whole[:end]).startswith(texts[index]))
                    self.target_tokens[index] = whole[len(prompt) : end]
                    break


def padded(rows: Sequence[Sequence[int]]) -> dict[str, Tensor]:
    """A token batch, padded on the right, where the padding changes no output of a causal model."""
    length = max(map(len, rows))
    tokens = torch.tensor([[*row, *[row[-1]] * (length - len(row))] for row in rows])
    return {
        "input_ids": tokens,
        "attention_mask": (torch.arange(length) < torch.tensor([[len(r)] for r in rows])).long(),
    }


def _listed(value: Any, name: str) -> list[Any]:
    """One text or several, as a list. Prompts may be conversations too."""
    try:
        items = [value] if isinstance(value, str) or is_conversation(value) else list(value)
    except TypeError:
        items = [value]
    if not items:
        raise RepairError(f"The {name} are empty. Give at least one.")
    wrong = [each for each in items if not (isinstance(each, str) or (name == "prompts" and is_conversation(each)))]
    if wrong:
        conversations = ", or of conversations whose messages have a role and a content" * (name == "prompts")
        raise RepairError(f"The {name} hold a {type(wrong[0]).__name__}. Pass a list of strings{conversations}.")
    return [str(item) if isinstance(item, str) else [dict(message) for message in item] for item in items]


def _checked_prefixes(prefixes: Any) -> int | list[str]:
    if isinstance(prefixes, str | list | tuple):
        return _listed(prefixes, "prefixes") if prefixes else 0
    if isinstance(prefixes, bool) or not hasattr(prefixes, "__index__") or prefixes < 0:
        raise RepairError(f"prefixes is {prefixes!r}. Give a count, such as 3, or a list of texts.")
    return int(prefixes)
