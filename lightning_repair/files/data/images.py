"""Decode image files, and preprocess them into a model's inputs."""

import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from pathlib import Path

import numpy as np
import torch
from PIL import Image, ImageOps
from torch import Tensor

from ...errors import RepairError
from ..opening import MAX_ARRAY_BYTES, MAX_IMAGE_PIXELS, check_size, existing_file, explained

WHITE_16_BIT = 65535
_FORMATS = ("AVIF", "BMP", "GIF", "JPEG", "PNG", "PPM", "TIFF", "WEBP")  # none of these starts another program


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
        image = image.convert("L") if self.channels == "grey" and image.mode != "F" else image
        height, width = self.size
        if self.resize is None:
            image = image.resize((width, height), Image.Resampling.BILINEAR)
        else:
            wide, high = (self.resize * side // min(image.size) for side in image.size)
            left, top = round((wide - width) / 2), round((high - height) / 2)
            image = image.resize((wide, high), Image.Resampling.BILINEAR).crop((left, top, left + width, top + height))
        pixels = torch.from_numpy(np.array(image, dtype=np.float32)).reshape(height, width, -1)
        pixels = pixels.flip(-1) if self.channels == "bgr" else pixels
        pixels = pixels.expand(-1, -1, 1 if self.channels == "grey" else 3)
        # Division rounds as torchvision does, and as the scaling of an array of the same pixels does.
        scaled = pixels / (1 / self.scale if self.scale else math.inf)
        values = (scaled - torch.tensor(self.mean)) / torch.tensor(self.std)
        return values if self.channels_last else values.permute(2, 0, 1)


@dataclass(frozen=True)
class DecodedImage:
    """An upright image. It is RGB with transparent parts on white or, for 16-bit grey, a float image."""

    image: Image.Image
    is_16_bit: bool
    """Whether the file has 16 bits a channel. Of a colour image, Pillow keeps the upper 8."""

    def in_bytes(self, white: float = WHITE_16_BIT) -> Image.Image:
        if self.image.mode != "F":
            return self.image
        levels = (np.asarray(self.image) * (255 / white)).round().clip(0, 255)
        return Image.fromarray(levels.astype(np.uint8)).convert("RGB")


def decode(path: str | Path, *, drops_alpha: bool = False) -> DecodedImage:
    path = existing_file(path)
    with explained(f"'{path}' is not a whole image", "Remove or replace it."), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of sizes that are refused below, and of damaged metadata
        with Image.open(path, formats=_FORMATS) as stored:
            if stored.width * stored.height > MAX_IMAGE_PIXELS or max(stored.size) > 1000 * min(stored.size):
                raise RepairError(
                    f"'{path}' has {stored.width} × {stored.height} pixels, over the limit of {MAX_IMAGE_PIXELS:,} "
                    "or of sides in the ratio 1000 to 1. Scale it down."
                )
            is_16_bit = stored.format in ("PNG", "TIFF") and any(";16" in str(tile[3]) for tile in stored.tile)
            image = ImageOps.exif_transpose(stored)
        if image.mode == "F":
            raise RepairError(f"'{path}' has floating-point pixels of unknown range. Put them in an .npz file.")
        if image.mode.startswith("I"):
            levels = np.asarray(image, dtype=np.float32)
            if levels.min() < 0 or levels.max() > WHITE_16_BIT:
                raise RepairError(f"'{path}' has signed or 32-bit pixels of unknown range. Put them in an .npz file.")
            return DecodedImage(Image.fromarray(levels), True)
        if image.has_transparency_data and not drops_alpha:
            image = Image.alpha_composite(Image.new("RGBA", image.size, "white"), image.convert("RGBA"))
        return DecodedImage(image.convert("RGB"), is_16_bit)


def open_image(path: str | Path) -> Image.Image:
    """The image as a viewer shows it: upright, in RGB, with transparent parts on white."""
    return decode(path).in_bytes()


def read_images(paths: Sequence[Path], preprocess: Callable[[Image.Image], Tensor]) -> Tensor:
    """The images as one batch."""
    return stack_images(paths, lambda path: preprocess(open_image(path)))


def stack_images(paths: Sequence[Path], read: Callable[[Path], Tensor]) -> Tensor:
    first = read(paths[0])
    check_size(f"A set of {len(paths):,} images such as '{paths[0]}'", len(paths) * first.nbytes, MAX_ARRAY_BYTES)
    batch = first.new_empty((len(paths), *first.shape))
    for index, path in enumerate(paths):
        values = read(path) if index else first
        if values.shape != first.shape:
            raise RepairError(f"'{path}' and '{paths[0]}' differ in size after preprocessing. Give them one size.")
        batch[index] = values
    return batch
