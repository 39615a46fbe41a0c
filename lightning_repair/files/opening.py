"""Helpers for all readers: size limits, decoding text, and turning a parser's failure into a clear error."""

import codecs
import gzip
import io
import re
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

from ..errors import RepairError

# Size limits, which are checked before memory is allocated.
GIB = 2**30
MAX_ARRAY_BYTES = 4 * GIB  # one array or set of images, at four bytes or more for each number
MAX_IMAGE_PIXELS = 64_000_000
MAX_ONNX_BYTES = 2 * GIB - 1  # with external data; a protocol buffer holds no more
MAX_SHEET_CELLS = 5_000_000  # openpyxl reads about 200,000 a second
MAX_TABLE_CELLS = 20_000_000  # of Parquet or JSON; each takes about 130 bytes while it is read
MAX_TEXT_BYTES = GIB // 2
MAX_WEIGHTS_BYTES = 16 * GIB
MAX_WORKBOOK_BYTES = GIB // 4  # the XML of about as many cells as a sheet may have

_GZIP_MARK = b"\x1f\x8b"
_SNIFFED_BYTES = 400  # from which the encoding is inferred
# UTF-32 comes first because its little-endian mark starts with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


def existing_file(path: str | Path) -> Path:
    """The path, after checking that it is a file and is not empty."""
    path = Path(path).expanduser()
    if not path.is_file():
        cause = "is not a file" if path.exists() else "does not exist"
        raise RepairError(f"'{path}' {cause}. Check the path.")
    if path.stat().st_size == 0:
        raise RepairError(f"'{path}' is empty. Copy or save it again.")
    return path


def check_size(what: str, size: int, limit: int) -> None:
    """Refuse `what` when it needs more than `limit` bytes."""
    if size > limit:
        raise RepairError(f"{what} needs {size / GIB:,.1f} GiB, over the limit of {limit / GIB:.2g} GiB. Use less.")


def check_cells(what: str, count: int, limit: int) -> None:
    if count > limit:
        raise RepairError(f"{what} has more cells than the limit of {limit:,}. Use fewer rows, or an .npz file.")


def summarise(error: BaseException) -> str:
    """Another library's error as a short phrase on one line."""
    text = " ".join(re.sub(r"\x1b\[[\d;]*m", "", str(error)).split()).rstrip(".") or type(error).__name__
    return text if len(text) <= 240 else text[:240] + "…"


@contextmanager
def explained(problem: str, way_out: str) -> Iterator[None]:
    """Report any failure inside as "problem (cause). way_out". Parsers raise every kind of error on a damaged file."""
    try:
        yield
    except RepairError:
        raise
    except Exception as error:
        raise RepairError(f"{problem} ({summarise(error)}). {way_out}") from error


def read_text(
    path: str | Path, encoding: str | None = None, errors: str = "strict", limit: int = MAX_TEXT_BYTES
) -> str:
    """A file's text. The encoding is that of its byte-order mark, else `encoding`, else UTF-8 or UTF-16."""
    return "".join(text_lines(path, encoding, errors, limit))


def text_lines(
    path: str | Path, encoding: str | None = None, errors: str = "strict", limit: int = MAX_TEXT_BYTES
) -> Iterator[str]:
    """Yield the lines of `read_text`, with their line ends. A gzip file is unpacked, but never beyond `limit`."""
    path, number, size = existing_file(path), 0, 0
    binary = RepairError(f"'{path}' is not a text file, or it is damaged. Check its type, and save it again.")
    check_size(f"'{path}'", path.stat().st_size, MAX_TEXT_BYTES)
    with explained(f"'{path}' cannot be read", "Copy it again."), path.open("rb") as file:
        stream = gzip.open(file) if file.peek().startswith(_GZIP_MARK) else file  # noqa: SIM115
        codec = _codec(stream.read(_SNIFFED_BYTES), encoding)
        stream.seek(0)
        try:
            with io.TextIOWrapper(stream, codec, errors) as text:
                for number, line in enumerate(iter(partial(text.readline, limit + 1), ""), 1):
                    if "\0" in line:
                        raise binary
                    if (size := size + len(line)) > limit:
                        raise RepairError(
                            f"'{path}', line {number}: the text goes past the limit of {limit >> 20} MiB. Split it up."
                        )
                    yield (line.lstrip("\ufeff") if number == 1 else line).rstrip("\x1a")
        except LookupError:
            raise RepairError(f"No text encoding is called '{codec}'. Try cp1252, latin-1 or shift_jis.") from None
        except UnicodeDecodeError as error:
            if b"\0" in error.object:
                raise binary from None
            number += 1 + error.object.count(b"\n", 0, error.start)  # The decoder works a block ahead of the lines.
            raise RepairError(
                f"'{path}', line {number}, is not {codec} text. Save it as UTF-8, or name its encoding, "
                "as in data.encoding=cp1252."
            ) from None


def _codec(start: bytes, encoding: str | None) -> str:
    """Infer the encoding from a file's first bytes. Unmarked UTF-16 has a zero in every second byte."""
    if known := next((name for mark, name in _MARKS if start.startswith(mark)), encoding):
        return known
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 and min(even, odd) <= len(start) / 40:
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8"
