"""Pictures as data addresses, so that the page is one file."""

import base64
import io

import numpy as np
import torch
from matplotlib import colormaps
from PIL import Image
from torch import Tensor

from ..files.images import open_image
from .summary import Case

_THUMBNAIL = 128
_MAP_CELLS = (96, 256)


def thumbnail(case: Case) -> str | None:
    """The image file, or the input if it is shaped like an image. For a segment or polygon, its last corner."""
    if case.examples.images:
        image = open_image(case.examples.images[case.index])
    elif (pixels := _as_pixels(case.examples.corners[case.index, -1])) is not None:
        image = Image.fromarray(pixels)
    else:
        return None
    is_small = max(image.size) <= _THUMBNAIL
    image.thumbnail((_THUMBNAIL, _THUMBNAIL))
    return _address(image, "png" if is_small else "jpeg")


def change_map(delta: Tensor) -> str:
    """A row for each output unit; blue is down and red is up. A cell for several weights shows the largest change."""
    matrix = delta.detach().cpu().float().reshape(len(delta) if delta.ndim > 1 else 1, -1)[None]
    cells = [min(size, most) for size, most in zip(matrix.shape[1:], _MAP_CELLS, strict=True)]
    up, down = (torch.nn.functional.adaptive_max_pool2d(side, cells)[0] for side in (matrix, -matrix))
    signed = torch.where(up >= down, up, -down)
    shade = 0.5 + 0.5 * signed / signed.abs().max().clamp(min=1e-30)
    return _address(Image.fromarray(colormaps["RdBu_r"](shade.numpy(), bytes=True)[..., :3]), "png")


def _as_pixels(values: Tensor) -> np.ndarray | None:
    values = values.squeeze().double()
    if values.ndim == 3 and len(values) == 3:
        values = values.permute(1, 2, 0)
    if values.ndim == 1 and len(values) == 28 * 28:
        values = values.reshape(28, 28)
    if not (values.ndim == 2 or (values.ndim == 3 and values.shape[2] == 3)) or min(values.shape[:2]) < 4:
        return None
    low, high = min(0.0, float(values.min())), max(1.0, float(values.max()))
    return (255 * (values - low) / (high - low)).round().to(torch.uint8).numpy()


def _address(image: Image.Image, kind: str) -> str:
    buffer = io.BytesIO()
    image.save(buffer, kind)
    return f"data:image/{kind};base64,{base64.b64encode(buffer.getvalue()).decode()}"
