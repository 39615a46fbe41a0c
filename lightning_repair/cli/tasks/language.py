"""The task adapter for causal language models: what greedy decoding says after each prompt."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import torch
from torch import nn

from ...core.repair import repair
from ...core.result import Result
from ...decoupling.layers import LayerChoice, choose_layer, layers
from ...errors import RepairError
from ...files.classes import Classes
from ...files.data.prompts import Prompts
from ...files.models.model_file import ModelFile
from ...language.generation import generate
from ...language.perplexity import perplexity, sampled
from ...models.copying import private_copy
from ...report import SetResults
from ...report.summary import ReportEntry
from ...spec.completions import Completions, Tokens, padded
from ...verification.completions import check_fits
from ..console import Stopwatch
from ..data.prompts import read_prompt_sets
from ..output.claims import some_names
from ..settings import Settings
from .adapter import ExportFailed, Findings, TaskAdapter

_MLP_OUTPUT = re.compile(r"\.(mlp\.c_proj|down_proj|dense_4h_to_h|fc2|fc_out)$")
_HARMFUL_RISE = 0.1  # the relative rise in perplexity beyond which a repair gets a warning
_REFERENCE_TEXTS, _MEASURED_TEXTS = 48, 16  # how many texts the model writes itself, where the user gives none


@dataclass(frozen=True, eq=False)
class PromptListing:
    """One file's prompts under two models, for the report."""

    role: str
    prompts: Prompts
    before: SetResults | None
    after: SetResults | None

    def cases(self, classes: Classes | None) -> Iterator[ReportEntry]:
        prompts, sides = self.prompts, (self.before, self.after)
        for index, (name, text) in enumerate(zip(prompts.names, prompts.texts, strict=True)):
            before, after = (side.describe(index, Classes()) if side else "" for side in sides)
            was_right, is_right = (bool(side.right[index]) if side else None for side in sides)
            target = prompts.targets[index] if prompts.targets else ""
            yield ReportEntry(f"{name}: {text}", target, None, before, after, was_right, is_right, lambda: None)


class LanguageAdapter(TaskAdapter):
    """A language model with the prompts, targets and texts of one run."""

    def __init__(self, settings: Settings, file: ModelFile, baseline: ModelFile | None, stopwatch: Stopwatch) -> None:
        _refuse_unused(settings)
        super().__init__(settings, file, baseline, stopwatch)
        if baseline and (baseline.task != file.task or baseline.tokenizer.get_vocab() != file.tokenizer.get_vocab()):
            raise RepairError(f"'{settings.baseline}' is no language model with the same tokens. Give the original.")
        self.baseline, self.sets = baseline, read_prompt_sets(settings)
        if unused := settings.data.unused():
            raise RepairError(f"{', '.join(unused)} would have no effect on these prompts. Leave that out.")
        self._parts = [(role, part, self._completions(part)) for role, part in self.sets.scored]
        self._specification = [completions for role, _, completions in self._parts if role == "repair"]
        self.names = [name for part in self.sets.repair for name in part.names]

    @property
    def module(self) -> nn.Module:
        return self.file.module()

    def understood(self) -> dict[str, str]:
        facts = {**self.file.understood(), **self.sets.understood}
        if self.settings.mode == "repair" and self._layer != "auto":
            parameters = [name for name, _ in self.module.named_parameters()]
            facts["Layer"] = choose_layer(self.module, self._layer, parameters).name
        return facts

    def inspect(self) -> Findings:
        return Findings(notes=self.sets.notes)

    def verify(self) -> Findings:
        model = self.module if self.patch is None else self.patch.apply(self.module)
        before = self.baseline.module() if self.baseline else self.module if self.patch else None
        findings = Findings(sets=self._listings(before, model), proved=[self._claim()])
        return findings if before is None else findings + self._perplexity(before, model)

    def solve(self) -> tuple[Result, Findings]:
        options = self.settings.repair
        self.stopwatch.say("preparing the reference")
        reference, note = self._reference()
        result = repair(
            self._on_device(self.module),
            self._specification,
            self._layer,
            norm=options.norm,
            solver=options.solver,
            reference=reference,
            keep=self.sets.kept or None,
            plain=True,
            max_change=options.max_change,
            time_limit=options.time_limit,
            progress=self.stopwatch.say,
        )
        return replace(result, model=None), Findings(notes=[note])

    def unrepaired(self) -> Findings:
        return Findings(sets=self._listings(self.module, None))

    def deliver(self, folder: Path, result: Result) -> Findings:
        patch = result.patch
        assert patch is not None
        with self.stopwatch.stage("exporting"):
            terms = {"margin": self.settings.repair.margin}
            replace(patch, proof={**patch.proof, **terms}).save(folder / "patch.safetensors")
            repaired = patch.apply(self.module)
            written = self.file.write(folder, {name: repaired.get_parameter(name).detach() for name in patch.deltas})
        with self.stopwatch.stage("measuring"):
            listings = self._listings(self.module, written.module())
            cases = [case for listing in listings if listing.role == "repair" for case in listing.cases(None)]
            if wrong := some_names([case.name for case in cases if not case.is_right]):
                raise ExportFailed(
                    f"when it is read back it gets {wrong} wrong. Raise repair.margin to absorb rounding."
                )
            proved = [f"{self._claim()} The folder 'repaired' was read back to check it."]
            if self.sets.kept:
                proved.append(
                    f"The {len(self.sets.kept):,} kept prompts go on as before, as far as the longest target."
                )
            return Findings(sets=listings, proved=proved) + self._perplexity(self.module, written.module())

    def save_repair_set(self, folder: Path) -> Findings:
        self.sets.save_repair_set(folder)
        return Findings()

    def advice(self) -> str:
        return "Try another repair.layer, a reference like the prompts, or keep=."

    @cached_property
    def _layer(self) -> LayerChoice:
        """By default, an early MLP's output. The head is larger, is often tied, and its edits generalise less."""
        found = [name for name in layers(self.module) if _MLP_OUTPUT.search(name)]
        return self.settings.repair.layer or (found[len(found) // 4] if found else None)

    def _claim(self) -> str:
        count = len(self.names)
        return f"Greedy decoding continues {'the prompt' if count == 1 else f'all {count:,} prompts'} as asked."

    def _completions(self, part: Prompts) -> Completions:
        try:
            found = Completions(part.texts, part.targets or (), self.file.tokenizer, margin=self.settings.repair.margin)
            check_fits(self.module, found)
        except RepairError as error:
            raise RepairError(f"'{part.source}', counting its prompts from 0: {error}") from error
        return found

    def _on_device(self, model: nn.Module) -> nn.Module:
        return model if self.settings.device.type == "cpu" else private_copy(model).to(self.settings.device)

    def _reference(self) -> tuple[list[Any] | None, str]:
        """The reference texts, and a note that says what they are. A share of `ordinary=` alone may be too little."""
        if not self.settings.repair.reference:
            return None, "No reference text guided the repair."
        texts, sources = list[Any](), []
        if given := self.sets.reference:
            texts += [text + end for text, end in zip(given.texts, given.targets or [""] * len(given), strict=True)]
            sources.append(f"{len(texts):,} texts of '{given.source.name}'")
        if not (given and self.settings.reference):
            texts.append(padded(self._sampled(self.module, _REFERENCE_TEXTS, stream=0)))
            sources.append(f"{_REFERENCE_TEXTS} texts that the model wrote")
        return texts, f"The reference, which is in none of the figures, was {' and '.join(sources)}."

    def _sampled(self, model: nn.Module, count: int, *, stream: int) -> list[Tokens]:
        """Texts that the model writes. Each `stream` has a seed of its own, so that no text serves twice."""
        tokenizer = self.file.tokenizer
        starts = (tokenizer.bos_token_id, tokenizer.eos_token_id, self._specification[0].prompt_tokens[0][0])
        start = next(token for token in starts if token is not None)
        return sampled(self._on_device(model), start, count, 2 * self.settings.config.seed + stream)

    def _listings(self, original: nn.Module | None, repaired: nn.Module | None) -> list[PromptListing]:
        before, after = (self._results(model) for model in (original, repaired))
        each = zip(self._parts, before, after, strict=True)
        return [PromptListing(role, part, *sides) for (role, part, _), *sides in each]

    def _results(self, model: nn.Module | None) -> Sequence[SetResults | None]:
        if model is None:
            return [None] * len(self._parts)
        model = self._on_device(model)
        return [_decoded(model, completions) for _, _, completions in self._parts]

    def _perplexity(self, original: nn.Module, repaired: nn.Module) -> Findings:
        if (held_out := self.sets.drawdown) and not held_out.targets:
            rows = list(map(self._specification[0].encode, held_out.texts))
            text = f"{len(held_out):,} unseen ordinary texts"
        else:
            rows, text = self._sampled(original, _MEASURED_TEXTS, stream=1), "unseen text that the original model wrote"
        before, after = (perplexity(self._on_device(model), rows) for model in (original, repaired))
        if before is None or after is None:
            return Findings()
        line = f"Perplexity on {text} went from {before:.4g} to {after:.4g} ({after / before - 1:+.1%})."
        metrics = {"repair/perplexity_before": before, "repair/perplexity_after": after}
        if after <= (1 + _HARMFUL_RISE) * before:
            return Findings(notes=[line], metrics=metrics)
        way_out = "Try more reference text, a smaller repair.margin or another repair.layer."
        return Findings(warnings=[f"{line} {way_out}"], metrics=metrics)


def _refuse_unused(settings: Settings) -> None:
    unused = {
        "property=": settings.properties,
        "classes=": settings.classes is not None,
        "model.winner": settings.smallest_wins,
        "model.export_onnx": settings.export_onnx,
        "repair.plain=false": settings.repair.plain == "false",
    }
    if given := [name for name, is_given in unused.items() if is_given]:
        raise RepairError(f"{given[0]} has no meaning for a language model's completions. Leave it out.")


def _decoded(model: nn.Module, part: Completions) -> SetResults:
    right, texts = [], []
    for prompt, target, wanted in zip(part.prompt_tokens, part.target_tokens, part.targets, strict=True):
        said = generate(model, part.tokenizer, prompt, len(target))
        texts.append(part.decode(prompt + said).removeprefix(part.decode(prompt)))
        right.append(said == target or texts[-1] == wanted)
    return SetResults(torch.tensor(right), texts=texts)
