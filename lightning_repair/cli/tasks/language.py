"""The task adapter for causal language models: what greedy decoding gives after each prompt."""

import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, cast

from torch import nn

from ...core.repair import repair
from ...core.result import Result
from ...decoupling.layers import LayerChoice, choose_layer, layers
from ...errors import RepairError, listed
from ...files.data.prompts import Prompts, write_prompts
from ...files.models.model_file import ModelFile
from ...language.generation import early_mlp, generate, search_caveat
from ...language.perplexity import perplexity, sampled
from ...models.copying import isolated_eval_mode, working_copy
from ...models.runner import Runner
from ...spec.chat import Prompt, shown
from ...spec.completions import BARE_PROMPTS, Completions, Tokens, padded
from ...spec.properties import tightened
from ...suite.cases import Case
from ...suite.repair import repair_suite
from ...suite.report import CaseResult
from ...verification.completions import check_fits, own_completions
from ...verification.verify import verify
from ..console import Stopwatch
from ..data.case_files import new_repair_set
from ..data.prompts import read_prompt_sets
from ..settings import Settings
from .adapter import CaseListing, Findings, RepairAdapter, require_passing, worst

_HARMFUL_RISE = 0.1  # the relative rise in perplexity beyond which a repair gets a warning
_REFERENCE_TEXTS, _MEASURED_TEXTS = 48, 16  # how many texts the model writes itself, where the user gives none


@dataclass(frozen=True, eq=False)
class PromptGroup:
    """Prompts of one role with their targets."""

    role: str
    names: Sequence[str]
    spec: Completions
    suite_cases: Sequence[Case] = ()
    """A suite's own records of these prompts. Its cases must also meet any margin that they state."""


class LanguageAdapter(RepairAdapter):
    """A language model with the prompts, targets and texts of one run."""

    def __init__(self, settings: Settings, file: ModelFile, baseline: ModelFile | None, stopwatch: Stopwatch) -> None:
        _refuse_unused(settings)
        super().__init__(settings, file, baseline, stopwatch)
        if baseline and (baseline.task != file.task or baseline.tokenizer.get_vocab() != file.tokenizer.get_vocab()):
            raise RepairError(f"'{settings.baseline}' is no language model with the same tokens. Give the original.")
        self._suite = settings.open_suite()
        with self._without_warnings():
            self._groups = list(self._suite_groups())
            in_suite = [prompt for group in self._groups for prompt in group.spec.prompts]
            self.sets = read_prompt_sets(settings, in_suite)
            self._groups += [PromptGroup(role, each.names, self._spec(each)) for role, each in self.sets.scored]
        if unused := settings.data.unused():
            raise RepairError(f"{', '.join(unused)} would have no effect on these prompts. Leave that out.")
        self._required = [group for group in self._groups if group.role == "repair"]
        self.names = [name for group in self._required for name in group.names]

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
        is_bare = any(group.spec.chat is None and group.spec.skips_template for group in self._required)
        way_out = "Give data.chat=true to apply it, or data.chat=false if the model is served on bare text."
        found = [f"{BARE_PROMPTS} {way_out}" * is_bare, search_caveat(self.module)]
        return Findings(notes=self.sets.notes, warnings=list(filter(None, found)))

    def verify(self) -> Findings:
        model = self.module if self.patch is None else self.patch.apply(self.module)
        before = self.baseline_file.module() if self.baseline_file else self.module if self.patch else None
        findings = Findings(sets=self._compared(before, model, self.file), proved=[self._claim(self.file)])
        return findings if before is None else findings + self._perplexity(before, model)

    def solve(self) -> tuple[Result, Findings]:
        options, model = self.settings.repair, self.settings.on_device(self.module)
        self.stopwatch.say("preparing the reference")
        reference, note = self._reference()
        shared: dict[str, Any] = {"layer": self._layer, "time_limit": options.time_limit}
        shared |= {"deploy": list(self.file.deploy) or None, "progress": self.stopwatch.say}
        with self._without_warnings():
            specs: list[Any] = [group.spec for group in self._required]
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
            kept = [PromptGroup("repair", ["a kept prompt"] * len(spec), spec) for spec in self._kept]
            listings = self._compared(self.module, written.module(), written, kept)
            results = [result for each in listings if each.role == "repair" for result in each.after or ()]
            require_passing(written, [result.id for result in results if not result.passed])
            proved = [f"{self._claim(written)} The folder 'repaired' was read back to check it."]
            if count := len(self.sets.kept):
                proved.append(f"The {count:,} kept prompts go on as before, as far as the longest target.")
            findings = Findings(sets=listings[: len(self._groups)], proved=proved)
            return findings + self._perplexity(self.module, written.module())

    def save_repair_set(self, folder: Path) -> Findings:
        saved = new_repair_set(folder, needs_suite=self._suite is not None)
        if self.sets.repair:
            write_prompts(saved / "prompts.jsonl", self.sets.repair)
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
        longest = max(len(target) for group in self._required for target in group.spec.target_tokens)
        with isolated_eval_mode():
            runner = Runner(working_copy(self.settings.on_device(self.module)), padded(prompts))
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
        prefixes = ", also after their prefixes" * any(group.spec.prefixes for group in self._required)
        precisions = f", in {file.precision} and in float32" * bool(file.deploy)
        return f"Greedy decoding continues {prompts} as asked{prefixes}{precisions}."

    def _suite_groups(self) -> Iterator[PromptGroup]:
        if self._suite is None:
            return
        cases, self._suite.encode = self._suite.cases, self.file.tokenizer
        if others := [case.id for case in cases if case.kind != "prompt"]:
            raise RepairError(f"A language model takes only prompts, and {listed(others)} are none. Remove them.")
        for spec in cast(list[Completions], self._suite.properties(0.0)):
            own, cases = cases[: len(spec)], cases[len(spec) :]
            check_fits(self.module, spec)
            yield PromptGroup("repair", [case.id for case in own], spec, own)

    def _spec(self, prompts: Prompts) -> Completions:
        """The prompts as a specification. Its margin is 0, since a check needs no more, and `solve` raises it."""
        chat = False if self.settings.data.chat is False else None  # With true, the prompts are conversations already.
        options: dict[str, Any] = {"margin": 0.0, "chat": chat, "prefixes": prompts.prefixes}
        try:
            spec = Completions(prompts.texts, prompts.targets or (), self.file.tokenizer, **options)
            check_fits(self.module, spec)
        except RepairError as error:
            raise RepairError(f"'{prompts.source}', counting its prompts from 0: {error}") from error
        return spec

    def _reference(self) -> tuple[list[Any] | None, str]:
        """The reference texts, and a note that says what they are. Half of `ordinary=` alone may be too little."""
        if not self.settings.repair.reference:
            return None, "No reference text guided the repair."
        texts, sources = list[Any](), []
        if given := self.sets.reference:
            texts += map(_joined, given.texts, given.targets or [""] * len(given))
            sources.append(f"{len(texts):,} texts of '{given.source.name}'")
        if not (given and self.settings.reference):
            texts.append(padded(self._sampled(self.module, _REFERENCE_TEXTS, stream=0)))
            sources.append(f"{_REFERENCE_TEXTS} texts that the model wrote")
        return texts, f"The reference, which is in none of the measurements, was {' and '.join(sources)}."

    def _sampled(self, model: nn.Module, count: int, *, stream: int) -> list[Tokens]:
        """Texts that the model writes. Each `stream` has a seed of its own, so that no text serves twice."""
        tokenizer = self.file.tokenizer
        starts = (tokenizer.bos_token_id, tokenizer.eos_token_id, self._required[0].spec.prompt_tokens[0][0])
        start = next(token for token in starts if token is not None)
        return sampled(self.settings.on_device(model), start, count, 2 * self.settings.config.seed + stream)

    def _compared(
        self, original: nn.Module | None, model: nn.Module | None, file: ModelFile, more: Sequence[PromptGroup] = ()
    ) -> list[CaseListing]:
        """Each group under two models. A required case must also pass in every precision that `file` is served in."""
        original, model = (None if each is None else self.settings.on_device(each) for each in (original, model))
        exports: dict[str, Any] = {} if model is None else {f" (in {f.__name__})": f(model) for f in file.deploy}
        listings = []
        with self._without_warnings():
            for group in (*self._groups, *more):
                before, after = (None if each is None else _decoded(each, group) for each in (original, model))
                if after and group.role == "repair":
                    after = worst([after, *(_decoded(export, group, remark) for remark, export in exports.items())])
                texts = list(map(shown, group.spec.prompts)) if group.suite_cases else ()
                listings.append(CaseListing(before, after, group.role, texts))
        return listings

    def _perplexity(self, original: nn.Module, repaired: nn.Module) -> Findings:
        if (held_out := self.sets.drawdown) and not held_out.targets:
            spec = self._required[0].spec
            rows = [spec.encode(text) if isinstance(text, str) else spec.encode_prompt(text) for text in held_out.texts]
            text = f"{len(held_out):,} unseen ordinary texts"
        else:
            rows, text = self._sampled(original, _MEASURED_TEXTS, stream=1), "unseen text that the original model wrote"
        before, after = (perplexity(self.settings.on_device(model), rows) for model in (original, repaired))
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


def _decoded(model: nn.Module, group: PromptGroup, remark: str = "") -> list[CaseResult]:
    """What `generate` gives after each prompt, or after the first of its prefixed versions that goes wrong."""
    spec, results = group.spec, []
    short_of_margin = verify(model, spec).failing if group.suite_cases else ()
    for index, (name, target, wanted) in enumerate(zip(group.names, spec.target_tokens, spec.targets, strict=True)):
        for version, prompt in enumerate(spec.versions(index)):
            found = generate(model, spec.tokenizer, prompt, len(target))
            text = spec.decode(prompt + found).removeprefix(spec.decode(prompt))
            if not (is_right := found == target or text == wanted):
                text += " (after a prefix)" * bool(version)
                break
        if is_right and index in short_of_margin:
            is_right, text = False, f"{text} (but not by the margin)"
        result = CaseResult(f"{name}: {shown(spec.prompts[index])}", is_right, wanted, text + remark)
        case = group.suite_cases[index] if group.suite_cases else None
        results.append(replace(result, id=name, tags=case.tags, note=case.note) if case else result)
    return results
