"""The prompts and texts of one run on a language model, split by role. What guides a repair never measures it."""

import hashlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from ...errors import RepairError
from ...files.data.prompts import Prompts, read_prompts, read_saved_prompts
from ...spec.chat import Prompt, as_conversation, shown
from ...suite.importing import is_saved_prompts
from ..settings import Settings
from .case_files import case_files
from .splits import split_by_hash, unseen


@dataclass(frozen=True)
class PromptSets:
    """The files of prompts by their role. A suite's prompts are not among them."""

    repair: Sequence[Prompts]
    kept: Sequence[Prompt]
    """Prompts that came with no target, whose completions are to stay."""
    reference: Prompts | None
    drawdown: Prompts | None
    generalization: Prompts | None
    understood: dict[str, str]
    notes: Sequence[str]

    @property
    def scored(self) -> list[tuple[str, Prompts]]:
        held_out = (("generalization", self.generalization), ("drawdown", self.drawdown))
        return [("repair", each) for each in self.repair] + [(role, p) for role, p in held_out if p and p.targets]


def read_prompt_sets(settings: Settings, in_suite: Sequence[Prompt]) -> PromptSets:
    understood: dict[str, str] = {}

    def read(path: Path, *, needs_targets: bool) -> Prompts:
        found = read_prompts(path, settings.data, needs_targets=needs_targets)
        understood[str(path)] = found.understood
        return found

    def read_cases(argument: str) -> Iterator[Prompts]:
        for path in (path for path, given in case_files(settings).items() if given == argument):
            if is_saved_prompts(path):
                yield from (sets := read_saved_prompts(path))
                understood[str(path)] = sets[0].understood
            else:
                yield read(path, needs_targets=argument == "failures")

    earlier = list(read_cases("keep"))
    repair = [replace(each, prefixes=max(each.prefixes, settings.data.prefixes)) for each in read_cases("failures")]
    settings.data.mark_used(*["prefixes"] * bool(repair))
    repair += [prompts for prompts in earlier if prompts.targets]
    kept = [text for prompts in earlier if not prompts.targets for text in prompts.texts]
    if settings.data.chat and kept:
        settings.data.mark_used("chat")
        kept = list(map(as_conversation, kept))
    if not repair and not in_suite:
        raise RepairError(f"There is no prompt with a target to {settings.mode}. Add failures=FILE.")
    similar = read(settings.similar, needs_targets=True) if settings.similar else None
    ordinary = read(settings.ordinary, needs_targets=False) if settings.ordinary else None
    reference = None
    if settings.repair.reference and settings.reference:
        reference = read(settings.reference, needs_targets=False)
    elif settings.repair.reference and ordinary:
        digests = (hashlib.sha256(shown(text).encode(errors="replace")).digest() for text in ordinary.texts)
        reference, ordinary = split_by_hash(ordinary, digests, settings.holdout)

    notes: list[str] = []
    seen = set(map(shown, [*in_suite, *kept, *(text for each in (*repair, reference) if each for text in each.texts)]))
    drawdown, generalization = (
        unseen(each, lambda prompts: [shown(text) in seen for text in prompts.texts], notes)
        for each in (ordinary, similar)
    )
    if (limits := settings.repair.limits) and not (drawdown and drawdown.targets):
        raise RepairError(f"{limits[0]} needs held-out prompts with targets. Add some with ordinary=FILE.")
    return PromptSets(repair, kept, reference, drawdown, generalization, understood, notes)
