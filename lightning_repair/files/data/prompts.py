"""Read a language model's data: a table of prompts or conversations with their targets, or a file of texts."""

import ast
import json
import re
import unicodedata
import warnings
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import chain, groupby
from operator import methodcaller
from pathlib import Path
from typing import Any

from ...spec.chat import Prompt, as_conversation, is_conversation, shown, with_last_message
from ..classes import Classes
from ..opening import explained, read_text
from ..tables import is_table
from ..tables.columns import TableColumns, shortlist
from ..tables.table import TEXT_COLUMNS
from .options import DataOptions

_MESSAGE_COLUMNS = ("messages", "conversation", "conversations")
# Column names, in groups by preference. If a table has two names of one group, the user is asked to choose.
_PROMPT_COLUMNS = (
    ("prompt", "prompts"),
    _MESSAGE_COLUMNS,
    ("input", "question", "prefix", "context", "source", "src", *TEXT_COLUMNS),
)
_TARGET_COLUMNS = (("target", "targets", "target_new", "completion", "answer", "output", "response", "label"),)
_INVISIBLE_SPACE = re.compile(r"\A | \Z|\xa0")
_UNSPACED_SCRIPTS = ("CJK", "HIRAGANA", "KATAKANA", "THAI", "LAO", "KHMER", "MYANMAR", "TIBETAN", "FULLWIDTH")


@dataclass(frozen=True)
class Prompts:
    """The rows of one file. `understood` says how they were read, for the user to check."""

    source: Path
    names: Sequence[str]
    texts: Sequence[Prompt]
    targets: Sequence[str] | None
    understood: str
    prefixes: int = 0

    def __len__(self) -> int:
        return len(self.texts)

    def take(self, index: Sequence[int]) -> "Prompts":
        names, texts = [self.names[i] for i in index], [self.texts[i] for i in index]
        return replace(self, names=names, texts=texts, targets=self.targets and [self.targets[i] for i in index])


def read_prompts(path: Path, options: DataOptions, *, needs_targets: bool) -> Prompts:
    """Unless targets are needed, a plain text file has one text on each line."""
    if not needs_targets and (path.suffix.lower() == ".txt" or not is_table(path)):
        options.mark_used("encoding")
        lines = dict(enumerate(read_text(path, options.encoding).split("\n"), 1))
        texts = {f"{path.name}, line {number}": line for number, line in lines.items() if line.strip()}
        if not re.match(r'"?(prompts?|messages)"?($|[\t,;])', next(iter(texts.values()), ""), re.IGNORECASE):
            return Prompts(path, list(texts), list(texts.values()), None, f"{len(texts):,} texts, one on each line")
    columns = TableColumns.read(path, options, Classes(), chain(*_PROMPT_COLUMNS))
    subject = next(iter(columns.called(["subject"], columns.content)), None)
    prompt, target = _chosen_columns(columns, subject, needs_targets=needs_targets)
    names, prompts = columns.row_names(), _read_column(columns, prompt, "prompt")
    prompts, remarks = _with_subjects(prompts, columns, subject)
    remarks += columns.table.facts
    targets, source = None, "the assistant's last messages"
    if target is not None:
        targets, source = _targets(columns, target), columns.name(target)
    elif any(map(_ends_in_reply, prompts)) or needs_targets:
        prompts, targets = _split_replies(prompts, columns)
    if targets is None:
        understood = f"{len(names):,} texts in {columns.name(prompt)}"
        return Prompts(path, names, prompts, None, "; ".join([understood, *remarks]))
    options.mark_used("chat")
    if options.chat:
        prompts = list(map(as_conversation, prompts))
    if chats := sum(map(is_conversation, prompts)):
        remarks.append(f"{chats:,} of the prompts go through the chat template")
    if odd := [name for name, text in zip(names, prompts, strict=True) if _INVISIBLE_SPACE.search(shown(text))]:
        remarks.append(f"the outer or no-break spaces in {shortlist(odd)} count as part of the prompt")
    targets, spacing = _spaced(prompts, targets, columns)
    understood = f"{len(names):,} prompts in {columns.name(prompt)}, targets in {source}, {spacing}"
    return Prompts(path, names, prompts, targets, "; ".join([understood, *remarks]))


def write_prompts(path: Path, sets: Iterable[Prompts]) -> None:
    """Write JSON Lines, for `read_saved_prompts`."""
    records = (
        {"id": name, "prompt": text, "target": target, "prefixes": prompts.prefixes}
        for prompts in sets
        for name, text, target in zip(prompts.names, prompts.texts, prompts.targets or (), strict=True)
    )
    path.write_text("".join(json.dumps(record) + "\n" for record in records), encoding="utf-8")


def read_saved_prompts(path: Path) -> list[Prompts]:
    """The sets that `write_prompts` wrote. Their targets have their spaces already."""
    found = read_prompts(path, DataOptions(add_space=False), needs_targets=True)
    found = replace(found, understood=f"the {len(found):,} prompts that an earlier run fixed")
    with explained(f"'{path}' is damaged", "Give the files that its run was given."):
        counts = [int(json.loads(line).get("prefixes", 0)) for line in read_text(path).split("\n") if line.strip()]
    groups = groupby(range(len(found)), counts.__getitem__)
    return [replace(found.take(list(rows)), prefixes=count) for count, rows in groups]


def _chosen_columns(columns: TableColumns, subject: int | None, *, needs_targets: bool) -> tuple[int, int | None]:
    """The columns of the prompts and of the targets."""
    options = columns.options
    prompt = _from_setting(columns, options.text_column, "text_column", required=needs_targets)
    target = _from_setting(columns, options.label_column, "label_column", required=needs_targets)
    free = [column for column in columns.content if column not in (prompt, target)]
    if prompt is None:
        prompt = _called(columns, _PROMPT_COLUMNS, free, "text_column")
    # Beside a column of texts, a label is a class of some other task.
    is_corpus = not needs_targets and prompt in columns.called(TEXT_COLUMNS, free)
    if target is None and not is_corpus:
        target = _called(columns, _TARGET_COLUMNS, free, "label_column")
    if prompt is not None and is_conversation(first := _parsed(columns.cells(prompt)[0])):
        if target is not None and first[-1]["role"] == "assistant" and not options.label_column:
            name = columns.name(target)
            way_out = f"Give data.ignore_columns={name}, or data.label_column={name} if it continues that reply."
            raise columns.error(f"the target could be the assistant's last reply, or {name}", way_out)
        return prompt, target
    rest = [column for column in free if column not in (prompt, target)]
    if prompt is not None and any("{}" in cell for cell in columns.cells(prompt)):
        rest = [column for column in rest if column != subject]
    if prompt is None and (len(rest) == 1 or (columns.header is None and len(rest) == 2)):
        prompt = rest.pop(0)
    if (
        target is None
        and len(rest) == 1
        and (needs_targets or columns.header is None)
        and not columns.is_predicted(rest[0])
    ):
        target = rest[0]
    if prompt is None or (needs_targets and target is None):
        raise columns.error(
            f"no column is called '{'prompt' if prompt is None else 'target'}' "
            f"(there are {columns.listed(columns.content)})",
            "Name the prompts with data.text_column= and the targets with data.label_column=.",
        )
    return prompt, target


def _from_setting(columns: TableColumns, names: Sequence[str] | None, setting: str, *, required: bool) -> int | None:
    if not names or (not required and columns.find(names[0]) is None):
        return None
    if len(names) > 1:
        raise columns.error("a language model takes one prompt and one target", f"Give data.{setting} one name.")
    return columns.require(names, setting)[0]


def _called(columns: TableColumns, groups: Sequence[Sequence[str]], free: Sequence[int], setting: str) -> int | None:
    found = next(filter(None, (columns.called(names, free) for names in groups)), [])
    return columns.only(found, "targets" if setting == "label_column" else "prompts", setting) if found else None


def _read_column(columns: TableColumns, column: int, name: str) -> list[Prompt]:
    """Each cell's text, or the conversation that it holds."""
    found: list[Prompt] = []
    needs_messages = bool(columns.called(_MESSAGE_COLUMNS, [column]))
    for row in columns.rows:
        if not (cell := str(row.raw[column])):
            raise columns.table.error(row, f"the {name} is empty", "Fill it in, or remove the row.")
        value = _parsed(cell)
        if is_conversation(value) and all(map(_is_text_message, value)):
            found.append(value)
        elif needs_messages or is_conversation(value):
            cause = f"{columns.name(column)} needs a role in lower case and a text in each message"
            raise columns.table.error(row, cause, 'Give a list such as [{"role": "user", "content": "Hello"}].')
        else:
            found.append(cell)
    return found


def _is_text_message(message: Any) -> bool:
    """A template would print a role such as "User" as it stands, which no deployed chat does."""
    return bool(re.fullmatch("[a-z_]+", str(message["role"]))) and isinstance(message.get("content"), str)


def _parsed(cell: str) -> Any:
    """The list or dict that a cell holds, in JSON or as pandas writes it. Otherwise None."""
    for parse in (json.loads, ast.literal_eval) if cell.lstrip().startswith(("[", "{")) else ():
        with suppress(ValueError, SyntaxError, TypeError, RecursionError, MemoryError), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return parse(cell.strip())
    return None


def _targets(columns: TableColumns, column: int) -> list[str]:
    """A target is a text, one message of the assistant's, or CounterFact's `{"str": ...}` under `target_new`."""
    targets = []
    for row, value in zip(columns.rows, _read_column(columns, column, "target"), strict=True):
        if not isinstance(value, str):
            if len(value) > 1 or not _ends_in_reply(value):
                raise columns.table.error(row, "the target is not one reply", "Give one message of the assistant's.")
            value = value[0]["content"]
        elif columns.called(["target_new"], [column]) and isinstance(record := _parsed(value), dict):
            value = str(record.get("str", value))
        targets.append(value)
    return targets


def _ends_in_reply(prompt: Prompt) -> bool:
    return not isinstance(prompt, str) and prompt[-1]["role"] == "assistant" and bool(prompt[-1]["content"])


def _split_replies(prompts: list[Prompt], columns: TableColumns) -> tuple[list[Prompt], list[str]]:
    """Conversations without their last messages, and the texts of those."""
    for row, prompt in zip(columns.rows, prompts, strict=True):
        if not _ends_in_reply(prompt) or len(prompt) < 2:
            way_out = "End the messages with the assistant's reply, or add a column called target."
            raise columns.table.error(row, "there is no prompt with a target", way_out)
    return [prompt[:-1] for prompt in prompts], [as_conversation(prompt)[-1]["content"] for prompt in prompts]


def _with_subjects(prompts: list[Prompt], columns: TableColumns, subject: int | None) -> tuple[list[Prompt], list[str]]:
    """The prompts with each `{}` filled from the column of subjects, and a remark on that."""
    if not any("{}" in shown(prompt) for prompt in prompts):
        return prompts, []
    if subject is None:
        return prompts, ["each {} stays as it is, since no column is called subject"]
    filled = []
    for row, prompt in zip(columns.rows, prompts, strict=True):
        if "{}" in shown(prompt) and not row.cells[subject]:
            raise columns.table.error(row, "the prompt has {}, but its subject is empty", "Fill it in.")
        filled.append(with_last_message(prompt, methodcaller("replace", "{}", row.cells[subject])))
    return filled, [f"each {{}} is filled from {columns.name(subject)}"]


def _spaced(prompts: list[Prompt], targets: list[str], columns: TableColumns) -> tuple[list[str], str]:
    """Add a space between a prompt and its target if no target starts with one, since tables seldom keep those."""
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


def _runs_together(prompt: Prompt, target: str) -> bool:
    if not isinstance(prompt, str):  # the chat template ends the prompt
        return False
    last, first = prompt[-1], target[0]
    if any(unicodedata.name(letter, "").startswith(_UNSPACED_SCRIPTS) for letter in (last, first)):
        return False
    return (last.isalnum() or last in ",.:;?!)" or unicodedata.category(last)[0] == "M") and first.isalnum()
