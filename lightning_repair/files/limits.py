"""Size limits for files, which are checked before memory is allocated."""

from ..errors import RepairError

GIB = 2**30
MAX_ARRAY_BYTES = 4 * GIB  # one array or set of images, at four bytes or more for each number
MAX_IMAGE_PIXELS = 64_000_000
MAX_ONNX_BYTES = 2 * GIB - 1  # with external data; a protocol buffer holds no more
MAX_SHEET_CELLS = 5_000_000  # openpyxl reads about 200,000 a second
MAX_TABLE_CELLS = 20_000_000  # of Parquet or JSON; each takes about 130 bytes while it is read
MAX_TEXT_BYTES = GIB // 2
MAX_WEIGHTS_BYTES = 16 * GIB
MAX_WORKBOOK_BYTES = GIB // 4  # the XML of about as many cells as a sheet may have


def check_size(what: str, size: int, limit: int) -> None:
    """Refuse `what` when it needs more than `limit` bytes."""
    if size > limit:
        raise RepairError(f"{what} needs {size / GIB:,.1f} GiB, over the limit of {limit / GIB:.2g} GiB. Use less.")


def check_cells(what: str, count: int, limit: int) -> None:
    if count > limit:
        raise RepairError(f"{what} has more cells than the limit of {limit:,}. Use fewer rows, or an .npz file.")
