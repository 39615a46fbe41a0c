"""Pictures as data URIs, so that the page is one file."""

import base64
import io
from typing import Any

import torch
from PIL import Image
from torch import Tensor

_THUMBNAIL = 128
_MAP_CELLS = (96, 256)
_DOWN, _STILL, _UP = (33.0, 102.0, 172.0), (247.0, 247.0, 247.0), (178.0, 24.0, 43.0)  # ColorBrewer's RdBu


def thumbnail(image: Image.Image | None) -> str | None:
    if image is None:
        return None
    is_small = max(image.size) <= _THUMBNAIL
    image.thumbnail((_THUMBNAIL, _THUMBNAIL))
    return data_uri(image, "png" if is_small else "jpeg")


def change_map(delta: Tensor) -> str:
    """A heat map with a row for each output unit. A cell that covers several weights shows their largest change."""
    matrix = delta.detach().cpu().float().reshape(len(delta) if delta.ndim > 1 else 1, -1)[None]
    cells = [min(size, most) for size, most in zip(matrix.shape[1:], _MAP_CELLS, strict=True)]
    up, down = (torch.nn.functional.adaptive_max_pool2d(side, cells)[0] for side in (matrix, -matrix))
    signed = torch.where(up >= down, up, -down)
    shade = (signed / signed.abs().max().clamp(min=1e-30))[..., None]
    colours = torch.tensor(_STILL).lerp(torch.where(shade > 0, torch.tensor(_UP), torch.tensor(_DOWN)), shade.abs())
    return data_uri(Image.fromarray(colours.byte().numpy()))


def as_image(values: Tensor, least_side: int = 4) -> Image.Image | None:
    """One input, if it is shaped like a grey or coloured picture, or like a flattened MNIST digit."""
    values = values.squeeze().double()
    if values.ndim == 3 and len(values) == 3:
        values = values.permute(1, 2, 0)
    if values.ndim == 1 and len(values) == 28 * 28:
        values = values.reshape(28, 28)
    if not (values.ndim == 2 or (values.ndim == 3 and values.shape[2] == 3)) or min(values.shape[:2]) < least_side:
        return None
    low, high = min(0.0, float(values.min())), max(1.0, float(values.max()))
    return Image.fromarray((255 * (values - low) / (high - low)).round().to(torch.uint8).numpy())


def data_uri(picture: Any, kind: str = "png") -> str:
    """The data URI of a Pillow image or a matplotlib figure."""
    buffer = io.BytesIO()
    (picture.save if isinstance(picture, Image.Image) else picture.savefig)(buffer, format=kind)
    return f"data:image/{kind};base64,{base64.b64encode(buffer.getvalue()).decode()}"
