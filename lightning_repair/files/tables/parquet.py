"""Parquet files, read by pyarrow after their size has been checked."""

import json
from collections import Counter
from pathlib import Path
from typing import Any

from ..opening import MAX_TABLE_CELLS, MAX_TEXT_BYTES, check_cells, check_size, explained
from .table import Table, from_columns

_TRIAL_BYTES = 2**27  # the most text that is unpacked at once while a file is measured


def read_parquet(path: Path) -> Table:
    from pyarrow import parquet

    with explained(f"'{path}' is not a whole Parquet file", "Save it again."), path.open("rb") as stream:
        file = parquet.ParquetFile(stream)
        _check_expansion(path, file)
        table = file.read()
        index = json.loads((table.schema.metadata or {}).get(b"pandas", "{}")).get("index_columns", [])
        columns = list(zip(table.column_names, table.columns, strict=True))
        columns.sort(key=lambda column: column[0] not in index)  # pandas stores its index last
        return from_columns(path, [("" if name in index else name, _values(column)) for name, column in columns])


def _values(column: Any) -> list[object]:
    import pyarrow as pa

    return (column.cast(pa.string()) if pa.types.is_timestamp(column.type) else column).to_pylist()


def _check_expansion(path: Path, file: Any) -> None:
    """Check the unpacked size. Dictionary encoding stores a repeated text once, so texts have to be measured."""
    footer = file.metadata
    check_cells(f"'{path}'", footer.num_rows * footer.num_columns, MAX_TABLE_CELLS)
    groups = (footer.row_group(number) for number in range(footer.num_row_groups))
    chunks = [group.column(number) for group in groups for number in range(footer.num_columns)]
    check_cells(f"'{path}'", sum(chunk.num_values for chunk in chunks), MAX_TABLE_CELLS)
    check_size(f"'{path}', unpacked,", sum(chunk.total_uncompressed_size for chunk in chunks), MAX_TEXT_BYTES)

    longest: Counter[str] = Counter()  # A bound on the mean length of a row's text in each column.
    for chunk in chunks:
        if chunk.physical_type.endswith("BYTE_ARRAY"):
            bound = chunk.total_uncompressed_size * -(-chunk.num_values // max(1, footer.num_rows))
            longest[chunk.path_in_schema] = max(longest[chunk.path_in_schema], bound)
    if longest.total() * footer.num_rows <= MAX_TEXT_BYTES:
        return
    size = 0
    for name, bound in longest.items():
        for batch in file.iter_batches(max(1, _TRIAL_BYTES // max(1, bound)), columns=[name]):
            size += _unpacked_bytes(batch.column(0))
            check_size(f"The text in '{path}'", size, MAX_TEXT_BYTES)


def _unpacked_bytes(values: Any) -> int:
    return (values.dictionary_decode() if hasattr(values, "dictionary_decode") else values).nbytes
