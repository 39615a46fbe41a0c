"""The task adapter for causal language models: what greedy decoding gives after each prompt."""

import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import torch
from torch import nn

from ...core.repair import repair
from ...core.result import Result
from ...decoupling.layers import LayerChoice, choose_layer, layers
from ...errors import RepairError, listed
from ...files.classes import Classes
from ...files.data.prompts import Prompts
from ...files.models.model_file import ModelFile
from ...language.generation import early_mlp, generate, search_caveat
from ...language.perplexity import perplexity, sampled
from ...models.copying import isolated_eval_mode, private_copy, working_copy
from ...models.runner import Runner
from ...report import SetResults
from ...report.summary import ReportEntry
from ...spec.chat import Prompt, shown
from ...spec.completions import BARE_PROMPTS, Completions, Tokens, padded
from ...spec.properties import tightened
from ...suite.repair import repair_suite
from ...verification.completions import check_fits, own_completions
from ...verification.verify import verify
from ..console import Stopwatch
from ..data.prompts import read_prompt_sets
from ..settings import Settings
from .adapter import ExportFailed, Findings, TaskAdapter

_HARMFUL_RISE = 0.1  # the relative rise in perplexity beyond which a repair gets a warning
_REFERENCE_TEXTS, _MEASURED_TEXTS = 48, 16  # how many texts the model writes itself, where the user gives none


@dataclass(frozen=True, eq=False)
class PromptListing:
    """Some prompts with their targets and, for the report, their results under two models."""

    role: str
    names: Sequence[str]
    spec: Completions
    suite_cases: Sequence[Any] = ()
    """A suite's own records of these prompts. Its cases must also meet any margin that they state."""
    before: SetResults | None = None
    after: SetResults | None = None

    def cases(self, classes: Classes | None) -> Iterator[ReportEntry]:
        sides = self.before, self.after
        for index, (name, prompt) in enumerate(zip(self.names, self.spec.prompts, strict=True)):
            before, after = (side.describe(index, Classes()) if side else "" for side in sides)
            was_right, is_right = (bool(side.right[index]) if side else None for side in sides)
            case = ReportEntry(name, self.spec.targets[index], None, before, after, was_right, is_right, lambda: None)
            if self.suite_cases:
                own = self.suite_cases[index]
                yield replace(case, tags=own.tags, note=own.note, text=shown(prompt))
            else:
                yield replace(case, name=f"{name}: {shown(prompt)}")


class LanguageAdapter(TaskAdapter):
    """A language model with the prompts, targets and texts of one run."""

    def __init__(self, settings: Settings, file: ModelFile, baseline: ModelFile | None, stopwatch: Stopwatch) -> None:
        _refuse_unused(settings)
        super().__init__(settings, file, baseline, stopwatch)
        if baseline and (baseline.task != file.task or baseline.tokenizer.get_vocab() != file.tokenizer.get_vocab()):
            raise RepairError(f"'{settings.baseline}' is no language model with the same tokens. Give the original.")
        self._suite = settings.open_suite() if settings.suite else None
        with self._without_warnings():
            self._listings = list(self._suite_listings())
            in_suite = [prompt for listing in self._listings for prompt in listing.spec.prompts]
            self.sets = read_prompt_sets(settings, in_suite)
            self._listings += [PromptListing(role, part.names, self._spec(part)) for role, part in self.sets.scored]
        if unused := settings.data.unused():
            raise RepairError(f"{', '.join(unused)} would have no effect on these prompts. Leave that out.")
        self._required = [listing for listing in self._listings if listing.role == "repair"]
        self.names = [name for listing in self._required for name in listing.names]

    @property
    def module(self) -> nn.Module:
        return self.file.module()

    def understood(self) -> dict[str, str]:
        facts = {**self.file.understood(), **self.sets.understood}
        if self._suite is not None:
            facts[str(self.settings.suite)] = f"{len(self._suite):,} prompts with their targets"
        if self.settings.mode == "repair" and self._layer != "auto":
            parameters = [name for name, _ in self.module.named_parameters()]
            facts["Layer"] = choose_layer(self.module, self._layer, parameters).name
        return facts

    def inspect(self) -> Findings:
        is_bare = any(listing.spec.chat is None and listing.spec.skips_template for listing in self._required)
        way_out = "Give data.chat=true to apply it, or data.chat=false if the model is served on bare text."
        found = [f"{BARE_PROMPTS} {way_out}" * is_bare, search_caveat(self.module)]
        return Findings(notes=self.sets.notes, warnings=list(filter(None, found)))

    def verify(self) -> Findings:
        model = self.module if self.patch is None else self.patch.apply(self.module)
        before = self.baseline_file.module() if self.baseline_file else self.module if self.patch else None
        findings = Findings(sets=self._compared(before, model, self.file), proved=[self._claim(self.file)])
        return findings if before is None else findings + self._perplexity(before, model)

    def solve(self) -> tuple[Result, Findings]:
        options, model = self.settings.repair, self._on_device(self.module)
        self.stopwatch.say("preparing the reference")
        reference, note = self._reference()
        shared: dict[str, Any] = {"layer": self._layer, "time_limit": options.time_limit}
        shared |= {"deploy": list(self.file.deploy) or None, "progress": self.stopwatch.say}
        with self._without_warnings():
            specs: list[Any] = [listing.spec for listing in self._required]
            if options.distill:
                names = [*self.names, *map(shown, self.sets.kept)]
                margin = None if options.scales_margin else options.margin
                result = repair_suite(model, specs + self._kept, reference, ids=names, margin=margin, **shared)
            else:
                specs = [tightened(spec, least=options.margin) for spec in specs] + self._kept
                shared |= {"norm": options.norm, "solver": options.solver, "max_change": options.max_change}
                result = repair(model, specs, reference=reference, plain=True, **shared)
        return replace(result, model=None, deployed=()), Findings(notes=[note])

    def unrepaired(self) -> Findings:
        return Findings(sets=self._compared(self.module, None, self.file))

    def deliver(self, folder: Path, result: Result) -> Findings:
        patch = result.patch
        assert patch is not None
        with self.stopwatch.stage("exporting"):
            terms = {"margin": self.settings.repair.margin}
            replace(patch, proof={**terms, **patch.proof}).save(folder / "patch.safetensors")
            repaired = patch.apply(self.module)
            written = self.file.write(folder, {name: repaired.get_parameter(name).detach() for name in patch.deltas})
        with self.stopwatch.stage("measuring"):
            kept = [PromptListing("repair", ["a kept prompt"] * len(spec), spec) for spec in self._kept]
            listings = self._compared(self.module, written.module(), written, kept)
            cases = [case for listing in listings if listing.role == "repair" for case in listing.cases(None)]
            if wrong := listed([case.name for case in cases if not case.is_right]):
                way_out = "Raise repair.margin to absorb rounding."
                raise ExportFailed(f"when it is read back it gets {wrong} wrong. {way_out}")
            proved = [f"{self._claim(written)} The folder 'repaired' was read back to check it."]
            if count := len(self.sets.kept):
                proved.append(f"The {count:,} kept prompts go on as before, as far as the longest target.")
            findings = Findings(sets=listings[: len(self._listings)], proved=proved)
            return findings + self._perplexity(self.module, written.module())

    def save_repair_set(self, folder: Path) -> Findings:
        if self.sets.repair:
            self.sets.save_repair_set(folder)
        return Findings()

    def advice(self) -> str:
        return "Try another repair.layer, a reference like the prompts, or keep=."

    @cached_property
    def _layer(self) -> LayerChoice:
        return self.settings.repair.layer or early_mlp(layers(self.module))

    @cached_property
    def _kept(self) -> list[Completions]:
        """What the model now says after the kept prompts. As a specification, it is checked in every format too."""
        if not self.sets.kept:
            return []
        like, margin = self._required[0].spec.with_tokens([(0,)], [(0,)], 0.0), self.settings.repair.margin
        prompts = list(map(like.encode_prompt, self.sets.kept))
        longest = max(len(target) for listing in self._required for target in listing.spec.target_tokens)
        with isolated_eval_mode():
            runner = Runner(working_copy(self._on_device(self.module)), padded(prompts))
            return [own_completions(runner, like, prompts, [longest] * len(prompts), margin, lambda: None)]

    @contextmanager
    def _without_warnings(self) -> Iterator[None]:
        """`inspect` gives these warnings once, in the command's terms."""
        with warnings.catch_warnings():
            for text in filter(None, [BARE_PROMPTS, search_caveat(self.module)]):
                warnings.filterwarnings("ignore", re.escape(text))
            yield

    def _claim(self, file: ModelFile) -> str:
        prompts = "the prompt" if len(self.names) == 1 else f"all {len(self.names):,} prompts"
        prefixes = ", also after their prefixes" * any(listing.spec.prefixes for listing in self._required)
        precisions = f", in {file.precision} and in float32" * bool(file.deploy)
        return f"Greedy decoding continues {prompts} as asked{prefixes}{precisions}."

    def _suite_listings(self) -> Iterator[PromptListing]:
        if self._suite is None:
            return
        cases, self._suite.encode = self._suite.cases, self.file.tokenizer
        if others := [case.id for case in cases if case.kind != "prompt"]:
            raise RepairError(f"A language model takes only prompts, and {listed(others)} are none. Remove them.")
        for spec in self._suite.properties(0.0):
            assert isinstance(spec, Completions)
            own, cases = cases[: len(spec)], cases[len(spec) :]
            check_fits(self.module, spec)
            yield PromptListing("repair", [case.id for case in own], spec, own)

    def _spec(self, part: Prompts) -> Completions:
        """Its margin is 0, as a check needs no more. `solve` raises it."""
        chat = False if self.settings.data.chat is False else None  # With true, the prompts are conversations already.
        try:
            spec = Completions(
                part.texts, part.targets or (), self.file.tokenizer, margin=0.0, chat=chat, prefixes=part.prefixes
            )
            check_fits(self.module, spec)
        except RepairError as error:
            raise RepairError(f"'{part.source}', counting its prompts from 0: {error}") from error
        return spec

    def _on_device(self, model: nn.Module) -> nn.Module:
        return model if self.settings.device.type == "cpu" else private_copy(model).to(self.settings.device)

    def _reference(self) -> tuple[list[Any] | None, str]:
        """The reference texts, and a note that says what they are. A part of `ordinary=` alone may be too little."""
        if not self.settings.repair.reference:
            return None, "No reference text guided the repair."
        texts, sources = list[Any](), []
        if given := self.sets.reference:
            texts += map(_joined, given.texts, given.targets or [""] * len(given))
            sources.append(f"{len(texts):,} texts of '{given.source.name}'")
        if not (given and self.settings.reference):
            texts.append(padded(self._sampled(self.module, _REFERENCE_TEXTS, stream=0)))
            sources.append(f"{_REFERENCE_TEXTS} texts that the model wrote")
        return texts, f"The reference, which is in none of the figures, was {' and '.join(sources)}."

    def _sampled(self, model: nn.Module, count: int, *, stream: int) -> list[Tokens]:
        """Texts that the model writes. Each `stream` has a seed of its own, so that no text serves twice."""
        tokenizer = self.file.tokenizer
        starts = (tokenizer.bos_token_id, tokenizer.eos_token_id, self._required[0].spec.prompt_tokens[0][0])
        start = next(token for token in starts if token is not None)
        return sampled(self._on_device(model), start, count, 2 * self.settings.config.seed + stream)

    def _compared(
        self, original: nn.Module | None, model: nn.Module | None, file: ModelFile, more: Sequence[PromptListing] = ()
    ) -> list[PromptListing]:
        """Each set under two models. A required case must also pass in every precision that `file` is served in."""
        listings = [*self._listings, *more]
        with self._without_warnings():
            if original is not None:
                original = self._on_device(original)
                listings = [replace(each, before=_decoded(original, each)) for each in listings]
            if model is not None:
                model = self._on_device(model)
                listings = [replace(each, after=_decoded(model, each)) for each in listings]
                for export in file.deploy:
                    served: Any = export(model)
                    listings = [_also_in(served, export.__name__, each) for each in listings]
        return listings

    def _perplexity(self, original: nn.Module, repaired: nn.Module) -> Findings:
        if (held_out := self.sets.drawdown) and not held_out.targets:
            spec = self._required[0].spec
            rows = [spec.encode(text) if isinstance(text, str) else spec.encode_prompt(text) for text in held_out.texts]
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
        "model.threshold": settings.threshold is not None,
        "model.export_onnx": settings.export_onnx,
        "repair.plain=false": settings.repair.plain == "false",
        "baseline= in a repair": settings.mode == "repair" and settings.baseline,
    }
    if given := [name for name, is_given in unused.items() if is_given]:
        raise RepairError(f"{given[0]} has no meaning for a language model's completions. Leave it out.")


def _joined(prompt: Prompt, target: str) -> Prompt:
    if isinstance(prompt, str):
        return prompt + target
    return [*prompt, {"role": "assistant", "content": target}] if target else prompt


def _decoded(model: nn.Module, listing: PromptListing) -> SetResults:
    """What `generate` gives after each prompt, or after the first of its prefixed versions that goes wrong."""
    spec, right, texts = listing.spec, [], []
    for index, (target, wanted) in enumerate(zip(spec.target_tokens, spec.targets, strict=True)):
        for version, prompt in enumerate(spec.versions(index)):
            found = generate(model, spec.tokenizer, prompt, len(target))
            text = spec.decode(prompt + found).removeprefix(spec.decode(prompt))
            if not (is_right := found == target or text == wanted):
                text += " (after a prefix)" * bool(version)
                break
        right.append(is_right)
        texts.append(text)
    for index in verify(model, spec).failing if listing.suite_cases else ():
        right[index], texts[index] = False, texts[index] + " (but not by the margin)" * right[index]
    return SetResults(torch.tensor(right), texts=texts)


def _also_in(served: nn.Module, name: str, listing: PromptListing) -> PromptListing:
    """The listing, in which a case that passed but fails in this served form of the model has failed."""
    if listing.role != "repair" or (old := listing.after) is None:
        return listing
    new = _decoded(served, listing)
    each = zip(old.texts or (), new.texts or (), old.right & ~new.right, strict=True)
    texts = [f"{there} (in {name})" if is_lost else here for here, there, is_lost in each]
    return replace(listing, after=SetResults(old.right & new.right, texts=texts))
