"""List a set's images and their labels, from a folder for each class or from a table of paths."""

import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path, PureWindowsPath

from torch import Tensor

from ...errors import RepairError
from ..classes import Classes
from ..tables import fold, is_table
from ..tables.columns import TableColumns
from ..tables.rows import PackedRows
from .labels import Labelling, LabelReader
from .options import DataOptions

IMAGE_SUFFIXES = (".avif", ".bmp", ".gif", ".jfif", ".jpeg", ".jpg", ".pgm", ".png", ".ppm", ".tif", ".tiff", ".webp")
_PATH_COLUMNS = ("path", "file", "filename", "file_name", "filepath", "file_path", "image", "image_path")
_UNREADABLE_SUFFIXES = (".heic", ".heif", ".dcm", ".dng", ".jxl", ".jp2", ".psd", ".svg")


def list_images(source: str | Path, classes: Classes | None = None) -> tuple[list[Path], Tensor]:
    """The paths and labels in a folder of class folders, or in a table."""
    source, labels, options = Path(source), LabelReader(classes or Classes()), DataOptions()
    if source.is_dir():
        paths, labelling = images_in_folder(source, options, labels)
    else:
        paths, labelling = images_in_table(TableColumns.read(source, options, labels.classes), labels)
    assert labelling.labels is not None
    return paths, labelling.labels.argmax(1) if labelling.meaning == "one-hot" else labelling.labels


def images_in_folder(folder: Path, options: DataOptions, labels: LabelReader | None) -> tuple[list[Path], Labelling]:
    """The images in class folders, or loose images whose labels are in a table inside the folder or beside it."""
    paths = list(_images_under(folder))
    if not paths:
        raise RepairError(f"'{folder}' holds no images ({', '.join(IMAGE_SUFFIXES)}). Check the path.")
    loose = [path for path in paths if path.parent == folder]
    lists = _label_lists(folder) or (_label_lists(folder.resolve().parent) if loose else [])
    names = [path.relative_to(folder).parts[0] for path in paths]
    if labels is None:
        return paths, Labelling()
    if not loose and not (lists and not any(map(labels.could_be_class, set(names)))):
        labelling = labels.from_words(names, [f"'{folder / name}'" for name in names])
        return paths, labelling._replace(fact="labels from the folders' names")
    if not lists:
        raise RepairError(f"'{loose[0]}' has no class. Put each image in its class's folder, or add a labels.csv.")
    listed, labelling = images_in_table(TableColumns.read(lists[0], options, labels.classes), labels, within=folder)
    if unlisted := {path.resolve() for path in paths} - {path.resolve() for path in listed}:
        raise RepairError(f"'{min(unlisted)}' has no row in '{lists[0]}'. Add one, or give that table itself.")
    return listed, labelling._replace(fact=f"{labelling.fact} in {lists[0].name}")


def path_column(columns: TableColumns) -> int | None:
    """The column of image paths, if this is a table of images."""
    every = range(len(columns.rows[0].cells))
    found = [column for column in every if columns.rows[-1].cells[column].lower().endswith(IMAGE_SUFFIXES)]
    named = [column for name in _PATH_COLUMNS for column in columns.called([name], found or every)]
    if len(found := [c for c in found if c in columns.content or c in columns.identifiers]) > 1 and not named:
        cause = f"the images could be in any of {columns.listed(found)}"
        raise columns.error(cause, "Call one of them path, or leave the others out with data.ignore_columns=.")
    return next(iter(named or found), None)


def images_in_table(
    columns: TableColumns, labels: LabelReader | None, *, within: Path | None = None
) -> tuple[list[Path], Labelling]:
    """The images in a table, relative to its folder. With `within`, only those under that folder."""
    table, column = columns.table, path_column(columns)
    if column is None:
        raise table.error(table.rows[0], "no columns of image paths and labels", "Call them path and label.")
    chosen = (columns.named_labels([column]) or [columns.remaining_label([column])]) if labels else []
    roots = [table.path.parent, *([within] if within else [])]
    located = [(row, _locate(roots, row.cells[column])) for row in columns.rows]
    if within is not None:
        inside = within.resolve()
        located = [(r, p) for r, p in located if p.resolve().is_relative_to(inside) or p.is_relative_to(inside)]
    if not located:
        raise RepairError(f"'{table.path}' lists no images{f' in {within}' if within else ''}. Add rows to it.")
    for row, path in located:
        if not path.is_file():
            raise table.error(row, f"there is no image '{path}'", "Paths are relative to the table's folder.")
    kept = replace(columns, rows=PackedRows(row for row, _ in located))
    return [path for _, path in located], labels.from_columns(kept, chosen) if labels else Labelling()


def _locate(roots: Sequence[Path], cell: str) -> Path:
    """The file that `cell` means, allowing for a list made where slashes, letter case, accents and drives differ.

    A full path from another machine is followed from where it passes through a folder of the table's own name, or
    enters one of that folder's subfolders.
    """
    if (roots[0] / cell).is_file():
        return roots[0] / cell
    written = PureWindowsPath(cell)
    parts, own = written.parts, fold(roots[0].resolve().name)
    starts = [n for n in range(1, len(parts)) if n < len(parts) - 1 or fold(parts[n - 1]) == own]
    tried = [_follow(root, parts[start:]) for root in roots for start in (starts if written.anchor else [0])]
    if not written.suffix.lower().endswith(IMAGE_SUFFIXES):
        tried += [Path(f"{path}{suffix}") for path in tried for suffix in IMAGE_SUFFIXES]
    return next((path for path in tried if path.is_file()), roots[0] / cell.replace("\\", "/"))


def _follow(path: Path, parts: Sequence[str]) -> Path:
    for part in parts:
        alike = [] if (path / part).exists() or not path.is_dir() else list(path.iterdir())
        alike = [entry for entry in alike if fold(entry.name) == fold(part)]
        path = alike[0] if len(alike) == 1 else path / part
    return path


def _visible(folder: Path) -> list[Path]:
    entries = (entry for entry in folder.iterdir() if not entry.name.startswith((".", "__MACOSX", "@eaDir")))
    return sorted(entries, key=lambda entry: unicodedata.normalize("NFC", entry.name))


def _label_lists(folder: Path) -> list[Path]:
    """The tables in a folder that may hold labels, with `labels.csv` first. Hugging Face calls its own `metadata`."""
    tables = [path for path in _visible(folder) if path.stem.lower() in ("labels", "metadata") and is_table(path)]
    tables = [path for path in tables if path.suffix.lower() not in (".txt", ".json")]  # these hold other things
    return sorted(tables, key=lambda path: path.name.lower() != "labels.csv")


def _images_under(folder: Path, above: tuple[Path, ...] = ()) -> Iterator[Path]:
    for entry in _visible(folder):
        if entry.is_dir():
            if entry.resolve() not in above:  # A link to a parent folder would recurse forever.
                yield from _images_under(entry, (*above, folder.resolve()))
        elif entry.suffix.lower() in IMAGE_SUFFIXES:
            yield entry
        elif entry.suffix.lower() in _UNREADABLE_SUFFIXES:
            raise RepairError(f"'{entry}' is in a format that cannot be read here. Convert it to PNG or JPEG.")
