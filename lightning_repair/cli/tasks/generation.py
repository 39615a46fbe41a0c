"""What a language model says to the prompts of one run, and how it fares on running text."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import nn

from ...errors import RepairError
from ...files.classes import Classes
from ...files.data.prompts import Prompts
from ...files.models.model_file import ModelFile
from ...language import generation as language
from ...language import perplexity as prose
from ...models.copying import private_copy
from ...report import SetResults
from ...report.summary import Case
from ...spec.completions import Completions, Tokens, padded
from ...verification.completions import check_fits
from ..data.prompts import PromptSets
from ..settings import Settings

_REFERENCE_TEXTS, _MEASURED_TEXTS = 48, 16  # that the model writes itself, where the user gives none


@dataclass(frozen=True, eq=False)
class Answers:
    """One file's prompts under two models, for the report."""

    role: str
    prompts: Prompts
    before: SetResults | None
    after: SetResults | None

    def cases(self, classes: Classes | None) -> Iterator[Case]:
        prompts, sides = self.prompts, (self.before, self.after)
        for index, (name, text) in enumerate(zip(prompts.names, prompts.texts, strict=True)):
            before, after = (side.describe(index, Classes()) if side else "" for side in sides)
            was_right, is_right = (bool(side.right[index]) if side else None for side in sides)
            target = prompts.targets[index] if prompts.targets else ""
            yield Case(f"{name}: {text}", target, None, before, after, was_right, is_right, lambda: None)


class GenerationEvaluator:
    """Making one refuses every prompt and target that the model cannot take."""

    def __init__(self, sets: PromptSets, file: ModelFile, settings: Settings, device: torch.device) -> None:
        self.sets, self._tokenizer, self._settings, self._device = sets, file.tokenizer, settings, device
        self._parts = [(role, part, self._completions(part, file.module())) for role, part in sets.scored]
        self.specification = [completions for role, _, completions in self._parts if role == "repair"]
        self.names = [name for part in sets.repair for name in part.names]

    def placed(self, model: nn.Module) -> nn.Module:
        return model if self._device.type == "cpu" else private_copy(model).to(self._device)

    def reference(self, model: nn.Module) -> tuple[list[Any] | None, str]:
        """What weighs the change, and a note that says so. A share of `ordinary=` may be too little by itself."""
        if not self._settings.repair.reference:
            return None, "No reference text shaped the repair."
        given = self.sets.reference
        texts: list[Any] = (
            [text + target for text, target in zip(given.texts, given.targets or [""] * len(given), strict=True)]
            if given
            else []
        )
        sources = [f"{len(texts):,} texts of '{given.source.name}'"] if given else []
        if not (given and self._settings.reference):
            texts.append(padded(self._sampled(model, _REFERENCE_TEXTS, 0)))
            sources.append(f"{_REFERENCE_TEXTS} texts that the model wrote")
        return texts, f"The reference, which is in none of the figures, was {' and '.join(sources)}."

    def answers(self, original: nn.Module | None, repaired: nn.Module | None) -> list[Answers]:
        before, after = (self._verdicts(model) for model in (original, repaired))
        return [Answers(role, part, *sides) for (role, part, _), *sides in zip(self._parts, before, after, strict=True)]

    def perplexities(self, original: nn.Module, repaired: nn.Module) -> tuple[float | None, float | None, str]:
        """Before and after, and in words the text that they are of."""
        if (held := self.sets.drawdown) and not held.targets:
            rows, text = list(map(self.specification[0].encode, held.texts)), f"{len(held):,} unseen ordinary texts"
        else:
            rows, text = self._sampled(original, _MEASURED_TEXTS, 1), "unseen text that the original model wrote"
        return prose.perplexity(self.placed(original), rows), prose.perplexity(self.placed(repaired), rows), text

    def _completions(self, part: Prompts, model: nn.Module) -> Completions:
        try:
            found = Completions(part.texts, part.targets or (), self._tokenizer, margin=self._settings.repair.margin)
            check_fits(model, found)
        except RepairError as error:
            raise RepairError(f"'{part.source}', counting its prompts from 0: {error}") from error
        return found

    def _sampled(self, model: nn.Module, count: int, stream: int) -> list[Tokens]:
        starts = (self._tokenizer.bos_token_id, self._tokenizer.eos_token_id, self.specification[0].prompt_tokens[0][0])
        start = next(token for token in starts if token is not None)
        return prose.sampled(self.placed(model), start, count, 2 * self._settings.config.seed + stream)

    def _verdicts(self, model: nn.Module | None) -> list[SetResults | None]:
        if model is None:
            return [None] * len(self._parts)
        model = self.placed(model)
        return [_heard(model, completions) for _, _, completions in self._parts]


def _heard(model: nn.Module, part: Completions) -> SetResults:
    right, texts = [], []
    for prompt, target, wanted in zip(part.prompt_tokens, part.target_tokens, part.targets, strict=True):
        said = language.generate(model, prompt, len(target))
        texts.append(part.decode(prompt + said).removeprefix(part.decode(prompt)))
        right.append(said == target or texts[-1] == wanted)
    return SetResults(torch.tensor(right), texts=texts)
