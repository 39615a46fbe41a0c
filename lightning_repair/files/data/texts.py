"""Read a table of texts, or of pairs of texts, with their labels."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from torch import Tensor

from ..models.model_file import Tokenize
from ..opening import explained
from ..tables.columns import TableColumns
from ..tables.table import TEXT_COLUMNS
from .examples import Examples
from .labels import Labelling, LabelReader

_PAIRS = (
    *(("text", "text_pair"), ("text_a", "text_b"), ("text1", "text2"), ("sentence1", "sentence2")),
    *(("premise", "hypothesis"), ("question1", "question2"), ("question", "sentence"), ("question", "passage")),
)


def read_texts(columns: TableColumns, tokenize: Tokenize, labels: LabelReader | None) -> Examples:
    texts, labelling, found = texts_and_labels(columns, labels)
    examples = tokenised(columns.table.path, tokenize, columns.row_names(), *texts)
    return labelling.on(examples).with_facts(f"texts from {columns.listed(found)}")


def texts_and_labels(columns: TableColumns, labels: LabelReader | None) -> tuple[list[list[str]], Labelling, list[int]]:
    """One or two columns of texts, their labels, and which columns those are."""
    given = columns.require(columns.options.text_column, "text_column") if columns.options.text_column else []
    chosen = columns.named_labels(given) if labels else []
    found = given or _text_columns(columns, chosen)
    if len(found) > 2:
        raise columns.error("a model takes one text, or a pair", "Give data.text_column one or two names.")
    if labels and not chosen:
        chosen = [columns.remaining_label(found)]
    if empty := next((row for row in columns.rows if not row.cells[found[0]]), None):
        raise columns.table.error(empty, "the text is empty", "Fill it in, or remove the row.")
    texts = [[row.raw[column] for row in columns.rows] for column in found]
    return texts, labels.from_columns(columns, chosen) if labels else Labelling(), found


def tokenised(
    source: Path, tokenize: Tokenize, names: Sequence[str], texts: Sequence[str], seconds: Sequence[str] | None = None
) -> Examples:
    """The texts as examples. The start of each text is appended to its name."""
    with explained(f"The texts in '{source}' cannot be tokenised", "Check the file, and the model's tokenizer."):
        batch = tokenize(list(texts), None if seconds is None else list(seconds))
    whole = texts if seconds is None else [f"{first}\n{second}" for first, second in zip(texts, seconds, strict=True)]
    names = [f"{name}: {_start(text)}" for name, text in zip(names, whole, strict=True)]
    first = batch if isinstance(batch, Tensor) else next(iter(dict(batch).values()))
    examples = Examples(source, "points", first[:, None], None, names, prepared=True, texts=whole)
    return examples if isinstance(batch, Tensor) else replace(examples, named=dict(batch))


def _start(text: str, most: int = 120) -> str:
    line = " ".join(text.split())
    return line if len(line) <= most else line[: most - 1] + "…"


def named_text_columns(columns: TableColumns, labels: Sequence[int] = ()) -> list[int]:
    """A usual pair of columns, or the one called `text`."""
    free = [column for column in columns.content if column not in labels]
    pairs = ([column for name in pair for column in columns.called([name], free)] for pair in _PAIRS)
    return next((found for found in pairs if len(found) == 2), None) or columns.called(["text"], free)[:1]


def _text_columns(columns: TableColumns, labels: Sequence[int]) -> list[int]:
    free = [column for column in columns.content if column not in labels]
    if len(found := named_text_columns(columns, labels)) == 2:
        return found
    wordy = [column for column in free if any(_is_prose(columns, cell) for cell in columns.cells(column))]
    found = columns.called(["text"], free) or columns.called(TEXT_COLUMNS, free) or wordy
    if len(found) > 1:  # Unknown class names look like prose too, but have no spaces.
        found = [column for column in found if any(" " in cell for cell in columns.cells(column))] or found
    if len(found) != 1:
        cause = f"the text could be in any of {columns.listed(found or free)}" if free else "there is no text column"
        raise columns.error(cause, "Say which with data.text_column=NAME, or [FIRST,SECOND] for pairs.")
    return found


def _is_prose(columns: TableColumns, cell: str) -> bool:
    return any(map(str.isalpha, cell)) and not columns.classes.has(cell)
