"""The prompts and texts of one run on a language model, split by role. What guides a repair never measures it."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from ...errors import RepairError
from ...files.data.options import DataOptions
from ...files.data.prompts import Prompts, read_prompts, write_prompts
from ...spec.chat import Prompt, as_conversation, shown
from ..settings import Settings
from .splits import SAVED_FOLDER

_SAVED_FILE = "prompts.jsonl"


@dataclass(frozen=True, kw_only=True)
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
        unseen = (("generalization", self.generalization), ("drawdown", self.drawdown))
        return [("repair", part) for part in self.repair] + [(role, p) for role, p in unseen if p and p.targets]

    def save_repair_set(self, folder: Path) -> None:
        (folder / SAVED_FOLDER).mkdir()
        write_prompts(folder / SAVED_FOLDER / _SAVED_FILE, self.repair)


def read_prompt_sets(settings: Settings, in_suite: Sequence[Prompt]) -> PromptSets:
    understood: dict[str, str] = {}

    def read(path: Path, *, needs_targets: bool) -> Prompts:
        if (saved := path / SAVED_FOLDER / _SAVED_FILE).is_file():
            found = read_prompts(saved, DataOptions(add_space=False), needs_targets=True)
            found = replace(found, understood=f"the {len(found):,} prompts that an earlier run fixed")
        else:
            found = read_prompts(path, settings.data, needs_targets=needs_targets)
        understood[str(path)] = found.understood
        return found

    earlier = [read(path, needs_targets=False) for path in _earlier(settings)]
    repair = [replace(read(path, needs_targets=True), prefixes=settings.data.prefixes) for path in settings.failures]
    settings.data.mark_used(*["prefixes"] * bool(repair))
    repair += [part for part in earlier if part.targets]
    kept = [text for part in earlier if not part.targets for text in part.texts]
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
        reference, ordinary = _split(ordinary, settings.holdout)

    notes: list[str] = []
    seen = set(map(shown, [*in_suite, *kept, *(text for part in (*repair, reference) if part for text in part.texts)]))
    drawdown, generalization = (_unseen(part, seen, notes) for part in (ordinary, similar))
    if (limits := settings.repair.limits) and not (drawdown and drawdown.targets):
        raise RepairError(f"{limits[0]} needs held-out prompts with targets. Add some with ordinary=FILE.")
    return PromptSets(
        repair=repair,
        kept=kept,
        reference=reference,
        drawdown=drawdown,
        generalization=generalization,
        understood=understood,
        notes=notes,
    )


def _earlier(settings: Settings) -> list[Path]:
    """The paths of `keep=`, and the folder of `patch=`, unless `mode=verify` is told which cases to check."""
    paths = list(settings.keep)
    if settings.patch and (settings.mode == "repair" or not settings.failures):
        folder = settings.patch if settings.patch.is_dir() else settings.patch.parent
        if (folder / SAVED_FOLDER).is_dir() or not paths:
            paths.append(folder)
    if lacking := [path for path in paths if path.is_dir() and not (path / SAVED_FOLDER / _SAVED_FILE).is_file()]:
        raise RepairError(f"'{lacking[0]}' does not hold the prompts that its run fixed. Give them with keep=FILE.")
    return list({path.resolve(): path for path in paths}.values())


def _split(ordinary: Prompts, holdout: float) -> tuple[Prompts, Prompts]:
    """The reference and held-out sets. A hash of each text decides its side, so duplicates and later runs agree."""
    digests = (hashlib.sha256(shown(text).encode(errors="replace")).digest() for text in ordinary.texts)
    held = [int.from_bytes(digest[:8]) < holdout * 2**64 for digest in digests]
    reference, drawdown = ([number for number, flag in enumerate(held) if flag is side] for side in (False, True))
    return ordinary.take(reference), ordinary.take(drawdown)


def _unseen(part: Prompts | None, seen: set[str], notes: list[str]) -> Prompts | None:
    if not part:
        return None
    unseen = part.take([number for number, text in enumerate(part.texts) if shown(text) not in seen])
    if len(unseen) < len(part):
        notes.append(
            "Left out of the measurements, as they also guide the repair: "
            f"{len(part) - len(unseen):,} of the texts in '{part.source.name}'."
        )
    return unseen or None
