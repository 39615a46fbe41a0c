"""JSON as a table: a list of records, a record on each line, or the columns by name."""

import json
from pathlib import Path
from typing import Any

from ..opening import MAX_TABLE_CELLS, check_cells, explained, read_text
from .table import LABEL_COLUMNS, Table, fold, from_columns


def read_records(path: Path, encoding: str | None) -> Table:
    text = read_text(path, encoding)
    with explained(f"'{path}' is not a table in JSON", "Give a list of records, or one record on each line."):
        content = _by_line(text) if ".jsonl" in path.name.lower() else _parsed(text)
        if isinstance(content, dict):
            content = _as_records(content)
        if not content or not all(isinstance(record, dict) for record in content):
            raise ValueError("it holds no records")
        names = dict.fromkeys(name for record in content for name in record)
        check_cells(f"'{path}'", len(names) * len(content), MAX_TABLE_CELLS)
        return from_columns(path, [(name, [record.get(name) for record in content]) for name in names])


def _parsed(text: str) -> Any:
    try:
        return json.loads(text)
    except json.JSONDecodeError as error:
        if error.msg != "Extra data":
            raise
        return _by_line(text)


def _by_line(text: str) -> list[Any]:
    records = []
    for number, line in enumerate(text.split("\n"), 1):
        try:
            records += [json.loads(line)] if line.strip() else []
        except json.JSONDecodeError as error:
            raise ValueError(f"line {number}, column {error.colno}: {error.msg}") from error
    return records


def _as_records(content: dict[str, Any]) -> list[Any]:
    """The records in any layout of pandas' `to_json`, or in a dict of lists."""
    if {"columns", "data"} <= content.keys():
        return [dict(zip(map(str, content["columns"]), row, strict=True)) for row in content["data"]]
    if {"schema", "data"} <= content.keys():
        return content["data"]
    if all(isinstance(column, dict) for column in content.values()):
        keys = dict.fromkeys(key for column in content.values() for key in column)
        if not all(map(str.isdigit, keys)) and not any(fold(name) in LABEL_COLUMNS for name in content):
            return list(content.values())
        return [{name: column.get(key) for name, column in content.items()} for key in keys]
    if all(isinstance(column, list) for column in content.values()):
        return [dict(zip(content, row, strict=True)) for row in zip(*content.values(), strict=True)]
    return [content]
