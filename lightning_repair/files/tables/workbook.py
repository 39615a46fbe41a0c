"""Excel workbooks, read by openpyxl after their size has been checked. No formula or macro is run."""

import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path
from typing import Any

from ...errors import RepairError
from ..opening import MAX_SHEET_CELLS, MAX_TEXT_BYTES, MAX_WORKBOOK_BYTES, check_cells, check_size, explained
from .layout import trimmed
from .rows import PackedRows, TableRow
from .table import Table, cell_of, fold

# Limits against zip bombs. Real cells compress about tenfold. Small parts, such as styles, are parsed whole, and take
# 50 times their size in memory.
_MAX_PACKING = 100
_MAX_SMALL_PART_BYTES = 2**23


def read_workbook(path: Path, sheet: str | None) -> Table:
    import openpyxl  # which parses through defusedxml, so that no entity is expanded

    with (
        explained(f"'{path}' is not a whole Excel workbook", "Save it again as .xlsx, without a password."),
        path.open("rb") as stream,
        warnings.catch_warnings(action="ignore"),  # of styles and extensions that do not bear on the values
    ):
        _check_expansion(path)
        with closing(openpyxl.load_workbook(stream, read_only=True, data_only=True, keep_links=False)) as book:
            chosen = _choose(path, book.worksheets, sheet)
            rows = PackedRows(_rows(path, chosen))
            _check_formulas(path, chosen)
            return trimmed(Table(path, rows, sheet=chosen.title))


def _check_formulas(path: Path, sheet: Any) -> None:
    """Refuse a formula that was never calculated. openpyxl stores no value for it, and XlsxWriter stores 0."""
    import openpyxl

    with zipfile.ZipFile(path) as archive:
        parts = [name for name in archive.namelist() if "worksheets/" in name or name.endswith("workbook.xml")]
        if not any(re.search(rb"<(\w+:)?f[\s/>]", archive.read(name)) for name in parts):
            return
        is_stale = any(re.search(rb'fullCalcOnLoad="(1|true)"', archive.read(name)) for name in parts)
    with path.open("rb") as stream, closing(openpyxl.load_workbook(stream, read_only=True, keep_links=False)) as book:
        book[sheet.title].reset_dimensions()
        for written, stored in zip(book[sheet.title].iter_rows(), sheet.iter_rows(), strict=True):
            for formula, cell in zip(written, stored, strict=True):
                is_missing = cell.data_type != "str" if cell.value is None else is_stale and cell.value == 0
                if formula.data_type == "f" and is_missing:
                    raise RepairError(
                        f"'{path}', cell {formula.coordinate}, has a formula but no calculated value. "
                        "Recalculate and save the file in Excel or LibreOffice, or write the value itself."
                    )


def _check_expansion(path: Path) -> None:
    with zipfile.ZipFile(path) as archive:
        parts = [part for part in archive.infolist() if "/media/" not in part.filename]
    check_size(f"'{path}', unpacked,", sum(part.file_size for part in parts), MAX_WORKBOOK_BYTES)
    for part in parts:
        is_bulky = any(word in part.filename for word in ("worksheets/", "sharedStrings", "calcChain", "pivotCache"))
        if part.file_size > max(_MAX_SMALL_PART_BYTES, is_bulky * _MAX_PACKING * part.compress_size):
            raise RepairError(
                f"'{path}' has a part, {part.filename}, that expands to {part.file_size / 2**20:,.0f} MiB, which is "
                "over the limit for its kind and packed size. Save the table alone, as CSV or Parquet."
            )


def _choose(path: Path, sheets: list[Any], name: str | None) -> Any:
    """The sheet of that name, or the only visible one that is not empty."""
    if named := [sheet for sheet in sheets if name is not None and fold(sheet.title) == fold(name)]:
        return named[0]
    filled = [sheet for sheet in sheets if sheet.sheet_state == "visible" and next(_rows(path, sheet), None)]
    if len(filled) > 1:
        choices = ", ".join(f"'{sheet.title}'" for sheet in filled)
        raise RepairError(f"'{path}' has the sheets {choices}. Say which holds the data with data.sheet=NAME.")
    return (filled or sheets)[0]


def _rows(path: Path, sheet: Any) -> Iterator[TableRow]:
    sheet.reset_dimensions()  # Programs often write them wrongly.
    cells = letters = filled = widest = 0
    for line, values in enumerate(sheet.iter_rows(values_only=True), start=1):
        cells += max(1, len(values))
        letters += sum(len(value) for value in values if isinstance(value, str))
        check_size(f"The text in '{path}'", letters, MAX_TEXT_BYTES)
        if values and (row := TableRow.of(line, map(cell_of, values))).width:
            filled, widest = filled + 1, max(widest, row.width)
            yield row
        check_cells(f"'{path}'", max(cells, filled * widest), MAX_SHEET_CELLS)
