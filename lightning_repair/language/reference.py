"""K-FAC statistics for editing a language model's hidden layers, from reference text and from look-alike prompts.

The second moment of a layer's inputs needs much text, but only the forward pass up to that layer. The second moment of
its output gradients needs the whole model both ways, and a small sample of the text is enough.
"""

import random
import re
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, suppress
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from ..decoupling.layers import Layer, WeightMatrix
from ..models.calling import call, to_model
from ..rows import Block, Factored, Rows
from ..spec.batches import Batch, spans
from ..spec.chat import template_text, with_last_message
from ..spec.completions import Completions, Tokens, padded
from .generation import context_length
from .texts import by_length

# These were tuned on GPT-2, with CounterFact records that are in no reported figure.
_LEAST_TOKENS = 1024  # A shorter reference is run whole, and cannot show which tokens are rare.
_GRADIENT_ROWS, _GRADIENT_LENGTH = 24, 16  # The shape of the sample for the gradients.
_LOOKALIKES, _LOOKALIKES_EACH = 256, (4, 16)  # About this many are made in all, within these limits for each prompt.
_FOCUS = 4  # A position's weight in a step is the norm of its whitened input to this power.
_TOKENS_AT_ONCE = 2048
_WORD = re.compile(r"\w[\w-]*")


class _Collected(Exception):
    """Ends a forward pass once every repaired layer has had its input."""


class TextReference:
    """Rows of reference tokens, for edits by `specs` of linear layers below the head."""

    def __init__(self, model: nn.Module, rows: Sequence[Tokens], specs: Sequence[Completions]) -> None:
        self._model, self._rows, self._specs = model, rows, specs

    @staticmethod
    def suits(model: Any, layer: Layer, rows: Sequence[Tokens]) -> bool:
        modules = [_module_of(model, matrix) for matrix in layer.matrices]
        are_linear = all(isinstance(each, nn.Linear) or type(each).__name__ == "Conv1D" for each in modules)
        are_weights = all(len(matrix.weight_shape) == 2 for matrix in layer.matrices)
        is_hidden = model.get_output_embeddings() not in modules
        return are_linear and are_weights and is_hidden and sum(map(len, rows)) >= _LEAST_TOKENS

    def gradient_sample(self) -> Batch:
        """Evenly spaced windows of the text."""
        length = min(_GRADIENT_LENGTH, context_length(self._model) or _GRADIENT_LENGTH)
        windows = torch.tensor([token for row in self._rows for token in row]).unfold(0, length, 1)
        return padded(windows[torch.linspace(0, len(windows) - 1, _GRADIENT_ROWS).long()].tolist())

    def layer_inputs(self, layer: Layer) -> Iterator[dict[WeightMatrix, Tensor]]:
        """For a batch at a time, each matrix's input at every real token, with a column of ones for a bias."""
        for group in by_length([*self._rows, *self.lookalikes()]):
            for span in spans(len(group), max(1, _TOKENS_AT_ONCE // len(group[-1]))):
                yield self._inputs_of(layer, to_model(self._model, padded(group[span])))

    def _inputs_of(self, layer: Layer, batch: Any) -> dict[WeightMatrix, Tensor]:
        found, real = {}, batch["attention_mask"].flatten().bool()

        def collect(matrix: WeightMatrix, module: nn.Module, args: tuple[Tensor, ...]) -> None:
            inputs = args[0].flatten(0, -2)
            inputs = inputs[real] if len(inputs) == len(real) else inputs  # an expert gets only some of the tokens
            found[matrix] = functional.pad(inputs, (0, int(matrix.bias is not None)), value=1.0)
            if len(found) == len(layer.matrices):
                raise _Collected

        with ExitStack() as hooks, suppress(_Collected):
            for matrix in layer.matrices:
                hooks.enter_context(_module_of(self._model, matrix).register_forward_pre_hook(partial(collect, matrix)))
            call(self._model, {**batch, "use_cache": False})
        return found

    def lookalikes(self) -> Iterator[Tokens]:
        """The prompts with other names in the place of theirs, after the same prefixes and in the same chat template.

        They make every token of a prompt common but those of its subject, so that the edit depends on the subject.
        Half or more replace only a name's last word, so that an edit about "Ferrari F355" moves "Ferrari 458" less.
        """
        text = "\n".join(self._specs[0].tokenizer.batch_decode(self._rows, skip_special_tokens=True))
        words = _WORD.findall(text)
        common, generator = {word for word in words if word.islower()}, random.Random(0)
        names = sorted({text[start:end] for start, end in _names(text, common)})
        each = min(max(_LOOKALIKES // sum(map(len, self._specs)), _LOOKALIKES_EACH[0]), _LOOKALIKES_EACH[1])

        def renamed(template: str, whole_names: bool, message: str) -> str:
            found = [(start, end) for start, end in _names(message, common) if message[start:end] not in template]
            if not (found and names):  # the prompt itself would make its own subject common
                return " ".join(generator.sample(words, min(len(words), 4)))
            for start, end in reversed(found):
                start = start if whole_names else max(start, message.rfind(" ", start, end) + 1)
                message = message[:start] + generator.choice(names) + message[end:]
            return message

        for spec in self._specs:
            template = template_text(spec.tokenizer)
            for prompt in spec.prompts:
                prefixes = ["", *spec.prefixes_of(prompt)]
                for turn in range(each):
                    rename = partial(renamed, template, turn // len(prefixes) % 2 == 1)
                    other = with_last_message(with_last_message(prompt, rename), prefixes[turn % len(prefixes)].__add__)
                    yield spec.encode_prompt(other)[: context_length(self._model)]


def focused(rows: Rows) -> Rows:
    """Whitened Jacobian rows in which the positions whose input is rarest in the reference count most.

    Those are the subject's tokens, which a paraphrase shares and a neighbouring fact does not. ROME and MEMIT edit at
    the subject for that reason. The rows are no longer exact, so they may only steer steps that are checked.
    """

    def of_block(block: Block) -> Block:
        if not isinstance(block, Factored):
            return block
        rarity = torch.linalg.vector_norm(block.h, dim=2) * block.g.any(2)
        weights = (rarity / rarity.amax(1, keepdim=True)).nan_to_num() ** _FOCUS
        return Factored(block.g * weights[..., None].to(block.g), block.h)

    return Rows(rows.shapes, [list(map(of_block, band)) for band in rows.bands])


def _module_of(model: nn.Module, matrix: WeightMatrix) -> nn.Module:
    return model.get_submodule(matrix.weight.rpartition(".")[0])


def _names(text: str, common: set[str]) -> list[tuple[int, int]]:
    """The start and end of each run of words with a capital or a digit, less a common word that opens a sentence."""
    found: list[tuple[int, int]] = []
    for word in _WORD.finditer(text):
        before = text[max(0, word.start() - 2) : word.start()]
        is_first = not (before[:1].isalnum() and before[1:] == " ")
        if any(c.isupper() or c.isdigit() for c in word[0]) and not (is_first and word[0].lower() in common):
            joins = bool(found) and text[found[-1][1] : word.start()] == " "
            found.append((found.pop()[0] if joins else word.start(), word.end()))
    return found
