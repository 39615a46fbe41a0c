"""A table of prompts and their targets, or a file of texts, for a language model."""

import json
import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from ..classes import Classes
from ..opening import read_text
from ..tables import is_table
from ..tables.columns import TableColumns, shortlist
from ..tables.table import TEXT_COLUMNS
from .options import DataOptions

# In groups by preference. Two columns of one group are a choice that only the user can make.
_PROMPT_COLUMNS = (("prompt", "prompts"), ("input", "question", "prefix", "context", "source", "src", *TEXT_COLUMNS))
_TARGET_COLUMNS = (("target", "targets", "target_new", "completion", "answer", "output", "response", "label"),)
_UNSEEN_SPACE = re.compile(r"\A | \Z|\xa0")
_UNSPACED_SCRIPTS = ("CJK", "HIRAGANA", "KATAKANA", "THAI", "LAO", "KHMER", "MYANMAR", "TIBETAN", "FULLWIDTH")


@dataclass(frozen=True)
class Prompts:
    source: Path
    names: Sequence[str]
    texts: Sequence[str]
    targets: Sequence[str] | None
    understood: str

    def __len__(self) -> int:
        return len(self.texts)

    def take(self, index: Sequence[int]) -> "Prompts":
        names, texts = [self.names[i] for i in index], [self.texts[i] for i in index]
        return replace(self, names=names, texts=texts, targets=self.targets and [self.targets[i] for i in index])


def read_prompts(path: Path, options: DataOptions, *, needs_targets: bool) -> Prompts:
    """Unless targets are needed, a plain text file has one text on each line."""
    if not needs_targets and (path.suffix.lower() == ".txt" or not is_table(path)):
        options.mark_used("encoding")
        lines = dict(enumerate(read_text(path, options.encoding).splitlines(), 1))
        texts = {f"{path.name}, line {number}": line for number, line in lines.items() if line.strip()}
        if not re.match(r'"?prompts?"?($|[\t,;])', next(iter(texts.values()), ""), re.IGNORECASE):
            return Prompts(path, list(texts), list(texts.values()), None, f"{len(texts):,} texts, one on each line")
    columns = TableColumns.read(path, options, Classes())
    prompt, target = _chosen_columns(columns, needs_targets=needs_targets)
    prompts = _filled(columns, prompt, "prompt")
    if target is None:
        return Prompts(path, columns.row_names(), prompts, None, f"{len(prompts):,} texts in {columns.name(prompt)}")
    targets, spacing = _spaced(prompts, _filled(columns, target, "target"), columns)
    understood = f"{len(prompts):,} prompts in {columns.name(prompt)}, targets in {columns.name(target)}, {spacing}"
    if odd := [name for name, text in zip(columns.row_names(), prompts, strict=True) if _UNSEEN_SPACE.search(text)]:
        understood += f"; the outer or no-break spaces in {shortlist(odd)} count as part of the prompt"
    return Prompts(path, columns.row_names(), prompts, targets, understood)


def write_prompts(path: Path, parts: Iterable[Prompts]) -> None:
    """JSON Lines, to be read back with `add_space=False`."""
    records = (
        {"id": name, "prompt": text, "target": target}
        for part in parts
        for name, text, target in zip(part.names, part.texts, part.targets or (), strict=True)
    )
    path.write_text("".join(json.dumps(record) + "\n" for record in records), encoding="utf-8")


def _chosen_columns(columns: TableColumns, *, needs_targets: bool) -> tuple[int, int | None]:
    options = columns.options
    prompt = _stated(columns, options.text_column, "text_column", required=needs_targets)
    target = _stated(columns, options.label_column, "label_column", required=needs_targets)
    free = [column for column in columns.content if column not in (prompt, target)]
    if prompt is None:
        prompt = _called(columns, _PROMPT_COLUMNS, free, "text_column")
    # Beside a column of texts, a label is a class of some other task.
    is_corpus = not needs_targets and prompt in columns.called(TEXT_COLUMNS, free)
    if target is None and not is_corpus:
        target = _called(columns, _TARGET_COLUMNS, free, "label_column")
    rest = [column for column in free if column not in (prompt, target)]
    if prompt is None and (len(rest) == 1 or (columns.header is None and len(rest) == 2)):
        prompt = rest.pop(0)
    if target is None and len(rest) == 1 and (needs_targets or columns.header is None):
        target = rest[0]
    if prompt is None or (needs_targets and target is None):
        raise columns.error(
            f"no column is called '{'prompt' if prompt is None else 'target'}' "
            f"(there are {columns.listed(columns.content)})",
            "Name the prompts with data.text_column= and the targets with data.label_column=.",
        )
    return prompt, target


def _stated(columns: TableColumns, names: Sequence[str] | None, setting: str, *, required: bool) -> int | None:
    if not names or (not required and columns.find(names[0]) is None):
        return None
    if len(names) > 1:
        raise columns.error("a language model takes one prompt and one target", f"Give data.{setting} one name.")
    return columns.require(names, setting)[0]


def _called(columns: TableColumns, groups: Sequence[Sequence[str]], free: Sequence[int], setting: str) -> int | None:
    found = next(filter(None, (columns.called(names, free) for names in groups)), [])
    if len(found) > 1:
        choices = " or ".join(f"data.{setting}={columns.name(column)}" for column in found)
        raise columns.error(f"any of {columns.listed(found)} could be meant", f"Say which with {choices}.")
    return found[0] if found else None


def _filled(columns: TableColumns, column: int, name: str) -> list[str]:
    if empty := next((row for row in columns.rows if not row.raw[column]), None):
        raise columns.table.error(empty, f"the {name} is empty", "Fill it in, or remove the row.")
    return [str(row.raw[column]) for row in columns.rows]


def _spaced(prompts: list[str], targets: list[str], columns: TableColumns) -> tuple[list[str], str]:
    """Tables seldom keep a leading space, so a file in which no target has one gets it between words."""
    columns.options.mark_used("add_space")
    joined = [_runs_together(prompt, target) for prompt, target in zip(prompts, targets, strict=True)]
    adds = columns.options.add_space
    if adds is None:
        adds = not any(target[0].isspace() for target in targets)
    if not any(joined):
        return targets, "as written"
    if not adds:
        names = shortlist([name for name, flag in zip(columns.row_names(), joined, strict=True) if flag])
        return targets, f"as written, with no space after the prompt in {names} (data.add_space=true adds one)"
    spaced = [" " * flag + target for flag, target in zip(joined, targets, strict=True)]
    return spaced, f"{sum(joined):,} of them after an added space (data.add_space=false adds none)"


def _runs_together(prompt: str, target: str) -> bool:
    last, first = prompt[-1], target[0]
    if any(unicodedata.name(letter, "").startswith(_UNSPACED_SCRIPTS) for letter in (last, first)):
        return False
    return (last.isalnum() or last in ",.:;?!)" or unicodedata.category(last)[0] == "M") and first.isalnum()
