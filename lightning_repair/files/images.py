"""Labelled images: a folder for each class, or a CSV of paths and labels."""

import unicodedata
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import KW_ONLY, dataclass
from pathlib import Path

import numpy as np
import torch
from PIL import Image, ImageOps
from torch import Tensor

from ..errors import RepairError
from .classes import Classes
from .limits import MAX_ARRAY_BYTES, MAX_IMAGE_PIXELS, check_size
from .opening import existing_file, explained
from .tables import LABEL_COLUMNS, Row, Table, fold, read_table

IMAGE_SUFFIXES = (".avif", ".bmp", ".gif", ".jfif", ".jpeg", ".jpg", ".pgm", ".png", ".ppm", ".tif", ".tiff", ".webp")
_PATH_COLUMNS = ("path", "file", "filename", "file_name", "filepath", "file_path", "image", "image_path")
_FORMATS = ("AVIF", "BMP", "GIF", "JPEG", "PNG", "PPM", "TIFF", "WEBP")  # none of these starts another program
_UNREADABLE_SUFFIXES = (".heic", ".heif", ".dcm", ".dng", ".jxl", ".jp2", ".psd", ".svg")


@dataclass(frozen=True)
class Preprocessing:
    """From an RGB image to a model's input: resize bilinearly, then `(pixel * scale - mean) / std`.

    Without `resize` the image is stretched to `size` (height, width). With it, the short side is scaled to `resize`
    and the centre is cropped. `mean` and `std` are in the model's channel order.
    """

    size: tuple[int, int]
    _: KW_ONLY
    resize: int | None = None
    scale: float = 1 / 255
    mean: Sequence[float] = (0.0,)
    std: Sequence[float] = (1.0,)
    channels: str = "rgb"
    channels_last: bool = False

    def __post_init__(self) -> None:
        if self.channels not in ("rgb", "bgr", "grey"):
            raise RepairError(f"No channel order '{self.channels}'. Use rgb, bgr or grey.")
        depth = 1 if self.channels == "grey" else 3
        if not {len(self.mean), len(self.std)} <= {1, depth} or 0 in self.std:
            raise RepairError(f"The mean and std of {self.channels} images need 1 or {depth} numbers, and no std of 0.")
        if len(self.size) != 2 or min(self.size) < 1 or max(*self.size, self.resize or 0) ** 2 > MAX_IMAGE_PIXELS:
            raise RepairError(f"Images cannot be resized to {self.size}. Give a height and a width from 1 to 8000.")
        if self.resize is not None and self.resize < max(self.size):
            raise RepairError(f"A short side of {self.resize} is too small to crop {self.size} from. Raise resize.")

    def __call__(self, image: Image.Image) -> Tensor:
        image = image.convert("L") if self.channels == "grey" else image
        height, width = self.size
        if self.resize is None:
            image = image.resize((width, height), Image.Resampling.BILINEAR)
        else:
            wide, high = (self.resize * side // min(image.size) for side in image.size)
            left, top = round((wide - width) / 2), round((high - height) / 2)
            image = image.resize((wide, high), Image.Resampling.BILINEAR).crop((left, top, left + width, top + height))
        pixels = torch.from_numpy(np.array(image, dtype=np.float32)).reshape(height, width, -1)
        pixels = pixels.flip(-1) if self.channels == "bgr" else pixels
        values = (pixels * self.scale - torch.tensor(self.mean)) / torch.tensor(self.std)
        return values if self.channels_last else values.permute(2, 0, 1)


def open_image(path: str | Path) -> Image.Image:
    """The image as a viewer shows it: upright, in RGB, with transparent parts on white."""
    path = existing_file(path)
    with explained(f"'{path}' is not a whole image", "Remove or replace it."), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of sizes that are refused below, and of damaged metadata
        with Image.open(path, formats=_FORMATS) as stored:
            if stored.width * stored.height > MAX_IMAGE_PIXELS or max(stored.size) > 1000 * min(stored.size):
                raise RepairError(
                    f"'{path}' has {stored.width} × {stored.height} pixels, over the limit of {MAX_IMAGE_PIXELS:,} "
                    "or of sides in the ratio 1000 to 1. Scale it down."
                )
            image = ImageOps.exif_transpose(stored)
        if image.mode == "F":
            raise RepairError(f"'{path}' has floating-point pixels of unknown range. Put them in an .npz file.")
        if image.mode.startswith("I"):  # 16 bits, which Pillow would clip
            image = Image.fromarray((np.asarray(image) / 257).round().clip(0, 255).astype(np.uint8))
        if image.has_transparency_data:
            image = Image.alpha_composite(Image.new("RGBA", image.size, "white"), image.convert("RGBA"))
        return image.convert("RGB")


def read_images(paths: Sequence[Path], preprocess: Callable[[Image.Image], Tensor]) -> Tensor:
    """The images as one batch."""
    first = preprocess(open_image(paths[0]))
    check_size(f"A set of {len(paths):,} images such as '{paths[0]}'", len(paths) * first.nbytes, MAX_ARRAY_BYTES)
    batch = first.new_empty((len(paths), *first.shape))
    for index, path in enumerate(paths):
        batch[index] = preprocess(open_image(path)) if index else first
    return batch


def list_images(source: str | Path, classes: Classes | None = None) -> tuple[list[Path], Tensor]:
    """The paths and labels in a folder of class folders, or in a CSV."""
    source, classes = Path(source), classes or Classes()
    return images_in_folder(source, classes) if source.is_dir() else images_in_table(read_table(source), classes)


def images_in_folder(folder: Path, classes: Classes, encoding: str | None = None) -> tuple[list[Path], Tensor]:
    """Class folders; or loose images, whose labels are in a `labels.csv` inside the folder or beside it."""
    paths = list(_images_under(folder))
    if not paths:
        raise RepairError(f"'{folder}' holds no images ({', '.join(IMAGE_SUFFIXES)}). Check the path.")
    loose = [path for path in paths if path.parent == folder]
    if not loose:
        names = [path.relative_to(folder).parts[0] for path in paths]
        indices = {name: classes.index(name, f"'{folder / name}'") for name in dict.fromkeys(names)}
        return paths, torch.tensor([indices[name] for name in names])

    lists = [file for place in (folder, folder.resolve().parent) for file in _visible(place) if _is_label_list(file)]
    if not lists:
        raise RepairError(f"'{loose[0]}' has no class. Put each image in its class's folder, or add a labels.csv.")
    listed, labels = images_in_table(read_table(lists[0], encoding), classes, within=folder)
    if unlisted := {path.resolve() for path in paths} - {path.resolve() for path in listed}:
        raise RepairError(f"'{min(unlisted)}' has no row in '{lists[0]}'. Add one, or give that CSV file itself.")
    return listed, labels


def path_column(table: Table) -> int | None:
    """The column of image paths, if this is a table of images."""
    last = table.rows[-1].cells
    found = [column for column, cell in enumerate(last) if cell.lower().endswith(IMAGE_SUFFIXES)]
    named = table.column(*_PATH_COLUMNS)
    return named if named is not None else next(iter(found), None)


def images_in_table(
    table: Table, classes: Classes, label_name: str | None = None, *, within: Path | None = None
) -> tuple[list[Path], Tensor]:
    """Paths are relative to the table's folder. `within` keeps only the rows for the images under it."""
    column = path_column(table)
    label = table.column(*([label_name] if label_name else LABEL_COLUMNS))
    if column is not None and label is None and not label_name and len(table.rows[0].cells) == 2:
        label = 1 - column
    if column is None or label is None:
        raise table.error(table.rows[0], "no columns of image paths and labels", "Call them path and label.")
    has_header = not table.rows[0].cells[column].lower().endswith(IMAGE_SUFFIXES)
    paths, labels = [], []
    for row in table.rows[has_header:]:
        if row.cells == table.rows[0].cells and has_header:  # files joined end to end
            continue
        path = _locate(table.path.parent, row.cells[column])
        if within is None or path.resolve().is_relative_to(within.resolve()) or path.is_relative_to(within.resolve()):
            paths.append(_existing_image(table, row, path))
            labels.append(classes.index(row.cells[label], f"'{table.path}', line {row.line}"))
    if not paths:
        raise RepairError(f"'{table.path}' lists no images{f' in {within}' if within else ''}. Add rows to it.")
    return paths, torch.tensor(labels)


def _existing_image(table: Table, row: Row, path: Path) -> Path:
    if not path.is_file():
        raise table.error(row, f"there is no image '{path}'", "Paths are relative to the CSV file's folder.")
    return path


def _locate(folder: Path, cell: str) -> Path:
    """The file that `cell` means, allowing for a list made where backslashes, letter case and accents differ."""
    if (folder / cell).exists():
        return folder / cell
    path = folder
    for part in Path(cell.replace("\\", "/")).parts:
        alike = [] if (path / part).exists() or not path.is_dir() else list(path.iterdir())
        alike = [entry for entry in alike if fold(entry.name) == fold(part)]
        path = alike[0] if len(alike) == 1 else path / part
    return path


def _visible(folder: Path) -> list[Path]:
    entries = (entry for entry in folder.iterdir() if not entry.name.startswith((".", "__MACOSX", "@eaDir")))
    return sorted(entries, key=lambda entry: unicodedata.normalize("NFC", entry.name))


def _is_label_list(path: Path) -> bool:
    return path.name.lower() == "labels.csv"


def _images_under(folder: Path, above: tuple[Path, ...] = ()) -> Iterator[Path]:
    for entry in _visible(folder):
        if entry.is_dir():
            if entry.resolve() not in above:  # a link back up would never end
                yield from _images_under(entry, (*above, folder.resolve()))
        elif entry.suffix.lower() in IMAGE_SUFFIXES:
            yield entry
        elif entry.suffix.lower() in _UNREADABLE_SUFFIXES:
            raise RepairError(f"'{entry}' is in a format that cannot be read here. Convert it to PNG or JPEG.")
