"""Tables in any format, as rows of text."""

from pathlib import Path

from ..opening import existing_file
from .delimited import read_delimited
from .parquet import read_parquet
from .records import read_records
from .rows import TableRow
from .table import LABEL_COLUMNS, Table, fold
from .workbook import read_workbook

__all__ = ["LABEL_COLUMNS", "Table", "TableRow", "fold", "is_table", "is_text", "read_table"]

_DELIMITED = (".csv", ".tsv", ".txt", ".tab", ".dat", ".data")
_RECORDS = (".json", ".jsonl", ".ndjson")
_PARQUET = (".parquet", ".pq")
_WORKBOOKS = (".xlsx", ".xlsm")


def read_table(path: str | Path, encoding: str | None = None, sheet: str | None = None) -> Table:
    """The table in a CSV, JSON, Parquet or Excel file."""
    path = existing_file(path)
    if _suffix(path) in _PARQUET:
        return read_parquet(path)
    if _suffix(path) in _WORKBOOKS:
        return read_workbook(path, sheet)
    return (read_records if _suffix(path) in _RECORDS else read_delimited)(path, encoding)


def is_table(path: Path) -> bool:
    return is_text(path) or _suffix(path) in (*_PARQUET, *_WORKBOOKS)


def is_text(path: Path) -> bool:
    return _suffix(path) in (*_DELIMITED, *_RECORDS)


def _suffix(path: Path) -> str:
    return Path(path.name.lower().removesuffix(".gz")).suffix
