"""Bring pixels and numbers to the units that the model takes, in the same way for every file of a run."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path

import torch
from PIL import Image
from torch import Tensor

from ...errors import RepairError
from ..models.model_file import ModelFile
from .examples import Examples
from .images import WHITE_16_BIT, Preprocessing, decode, stack_images
from .options import GEOMETRY, SCALING, DataOptions

_LEAST_16_BIT_WHITE = 2**14  # Darker images may be 10 to 14 bits stored in 16, as cameras write them.


@dataclass
class InputScaler:
    """Applies the `data.*` settings for scaling and resizing, and refuses those that are ambiguous."""

    model: ModelFile
    options: DataOptions
    _first: dict[str, Path] = field(default_factory=dict)
    """The first file that held each kind of values, for `check_consistent`."""

    def read_images(self, paths: Sequence[Path], progress: Callable[[int], object]) -> tuple[Tensor, str]:
        """The images as one batch, and what was done to them."""
        brightest: dict[Path, float] = {}
        counts = iter(range(len(paths)))

        def read(path: Path) -> Tensor:
            progress(next(counts))
            decoded = decode(path, drops_alpha=self.model.drops_alpha)
            self._first.setdefault("16-bit" if decoded.is_16_bit else "8-bit", path)
            if decoded.image.mode != "F":
                if decoded.is_16_bit and (self.options.white or self._takes_16_bit_values):
                    raise RepairError(
                        f"'{path}' has 16-bit colour, of which only 8 bits can be read. Put its pixels in an .npz "
                        "file; or, if 65535 is white, leave out data.white and data.divide_by."
                    )
                return self._preprocess(decoded.image)
            brightest[path] = decoded.image.getextrema()[1]  # type: ignore[assignment]
            if isinstance(recipe := self._preprocess, Preprocessing):
                return replace(recipe, scale=recipe.scale * (255 / self._white(path)))(decoded.image)
            return recipe(decoded.in_bytes(self._white(path)))

        batch = stack_images(paths, read)
        self._first.setdefault("pixels", paths[0])
        if brightest:
            self._check_brightest(*max(brightest.items(), key=lambda item: item[1]))
        is_rescaled = brightest and (white := self._white(paths[0])) != 255
        return batch, f"16-bit pixels scaled from 0–{white} to 0–255; {self._recipe}" if is_rescaled else self._recipe

    def scaled(self, examples: Examples) -> Examples:
        """Scale an array or a table. `check_consistent` asks about non-pixels that may be scaled already."""
        options, corners, source = self.options, examples.corners, examples.source
        if examples.named or not self.model.dtype.is_floating_point:
            return examples
        if corners.dtype != torch.uint8:
            if not options.given(*SCALING):
                return examples
            low, high = map(float, corners.aminmax())
            is_pixels = low >= 0 and high > 1 and options.divide_by and torch.equal(corners, corners.round())
            is_scaled = low >= 0 and high <= 1 < (options.divide_by or 1) and not options.given("mean", "std")
            if not is_pixels:
                options.mark_used("apply_to")
                if options.apply_to == "pixels" or (options.apply_to == "auto" and is_scaled):
                    self._first.setdefault("unscaled", source)
                    return examples.with_facts("not scaled")
                self._first.setdefault("numbers", source)
                return self._normalised(examples)
            corners = corners.to(torch.uint8) if high <= 255 else corners
        self._first.setdefault("pixels", source)
        if corners.dtype == torch.uint8 and (images := self._as_images(replace(examples, corners=corners))):
            return images
        if options.divide_by is None and corners.max() > 1:
            raise RepairError(
                f"'{source}' holds uint8 values, and the model takes floats. "
                "Add data.divide_by=255 if it expects 0 to 1, or data.divide_by=1 if it expects them as they are."
            )
        if corners.dtype == torch.uint8 and examples.corners.dtype == torch.uint8:
            self._first.setdefault("8-bit", source)
        return self._normalised(replace(examples, corners=corners))

    def check_consistent(self) -> None:
        """Refuse settings that would mean one thing for some of the files read, and another for the rest."""
        first, settings = self._first, ", ".join(self.options.given(*SCALING))
        other = first.get("pixels") or first.get("unscaled")
        if "numbers" in first and other and self.options.apply_to == "auto":
            raise RepairError(
                f"Should {settings} apply to '{first['numbers']}'? Its values are unlike those of '{other}', and may "
                "be scaled already. Say data.apply_to=all, or data.apply_to=pixels to leave it as it is."
            )
        if {"8-bit", "16-bit"} <= first.keys() and self._takes_16_bit_values:
            raise RepairError(
                f"'{first['16-bit']}' is a 16-bit image and '{first['8-bit']}' has 8 bits, so data.divide_by="
                f"{self.options.divide_by:g} cannot suit both. Leave it out: each is then scaled to 0 to 1."
            )

    @property
    def _takes_16_bit_values(self) -> bool:
        return (self.options.divide_by or 0) > 256

    def _white(self, path: Path) -> int:
        """The 16-bit value that becomes 255."""
        self.options.mark_used("white")
        if self.options.white is None and self.options.divide_by is not None and not self._takes_16_bit_values:
            raise RepairError(
                f"'{path}' is a 16-bit image, and data.divide_by={self.options.divide_by:g} may be meant for 8 bits. "
                f"Add data.white={WHITE_16_BIT} to scale its pixels to 0 to 255 first, or data.white=255 to keep them."
            )
        return self.options.white or (255 if self._takes_16_bit_values else WHITE_16_BIT)

    def _check_brightest(self, path: Path, level: float) -> None:
        if self.options.white is None and self.options.divide_by is None and 0 < level < _LEAST_16_BIT_WHITE:
            fewer = 2 ** max(8, int(level).bit_length()) - 1
            raise RepairError(
                f"No pixel in the 16-bit images such as '{path}' is over {level:g}, so they may use fewer bits. "
                f"Say which value is white, as in data.white={fewer} or data.white={WHITE_16_BIT}."
            )

    @cached_property
    def _preprocess(self) -> Callable[[Image.Image], Tensor]:
        options = self.options
        if self.model.preprocess is not None:
            if given := options.given(*SCALING, *GEOMETRY):
                raise RepairError(f"{self.model.name} brings its own preprocessing. Leave out {', '.join(given)}.")
            return self.model.preprocess
        options.mark_used(*SCALING, *GEOMETRY)
        size, depth, channels_last = _image_layout(self.model.sample_shape, options.size)
        if size is None:
            raise RepairError(f"{self.model.name} does not state an image size. Give one, as in data.size=[224,224].")
        return Preprocessing(
            size,
            resize=options.resize,
            scale=1 / (options.divide_by or (255 if self.model.dtype.is_floating_point else 1)),
            mean=options.mean,
            std=options.std,
            channels=options.channels or ("grey" if depth == 1 else "rgb"),
            channels_last=channels_last,
        )

    @property
    def _recipe(self) -> str:
        if not isinstance(recipe := self._preprocess, Preprocessing):
            return "the model's own preprocessing"
        fitting = f"cropped from a short side of {recipe.resize}" if recipe.resize else "stretched"
        return f"{recipe.channels}, {fitting} to {recipe.size[0]} × {recipe.size[1]}, {self._formula(1 / recipe.scale)}"

    def _formula(self, divisor: float) -> str:
        mean, std = list(self.options.mean), list(self.options.std)
        return f"divided by {divisor:g}" + f", with mean {mean} and std {std}" * bool(self.options.given("mean", "std"))

    def _as_images(self, examples: Examples) -> Examples | None:
        """Preprocess a uint8 array as images, if the model or the settings call for that. Otherwise return None."""
        options, pixels = self.options, examples.inputs
        if pixels.ndim == 4 and pixels.shape[3] not in (1, 3) and pixels.shape[1] in (1, 3):
            pixels = pixels.permute(0, 2, 3, 1)
        pixels = pixels.squeeze(3) if pixels.ndim == 4 else pixels
        if pixels.ndim < 3 or pixels.shape[3:] not in ((), (3,)):
            return None
        if self.model.preprocess is None:
            is_resized = options.size and tuple(pixels.shape[1:3]) != (options.size[0], options.size[-1])
            if not is_resized and (options.resize or options.channels == "bgr"):
                options.mark_used("apply_to")
                if options.apply_to == "auto":
                    raise RepairError(
                        f"Should {', '.join(options.given('resize', 'channels'))} apply to '{examples.source}'? Say "
                        "data.apply_to=all if it holds whole RGB images, or data.apply_to=pixels only to scale it."
                    )
            if not is_resized and not (options.apply_to == "all" and options.given(*GEOMETRY)):
                return None
        batch = torch.stack([self._preprocess(Image.fromarray(image.numpy()).convert("RGB")) for image in pixels])
        return replace(examples, corners=batch.unflatten(0, examples.corners.shape[:2])).with_facts(self._recipe)

    def _normalised(self, examples: Examples) -> Examples:
        corners, options = examples.corners, self.options
        options.mark_used(*SCALING)
        # Large whole numbers, such as times, lose their differences in float32 unless the mean is subtracted first.
        is_wide = corners.dtype == torch.int64 or (self.model.dtype == torch.float64 and corners.is_floating_point())
        scaled = (corners.double() if is_wide else corners) / (options.divide_by or 1)
        mean, std = scaled.new_tensor(options.mean), scaled.new_tensor(options.std)
        depth = max(len(mean), len(std))
        if not {len(mean), len(std)} <= {1, depth}:
            raise RepairError(f"data.mean has {len(mean)} numbers and data.std {len(std)}. Give as many of each.")
        if depth > 1 and corners.ndim == 5 and corners.shape[2] == depth:
            mean, std = mean[:, None, None], std[:, None, None]
        elif depth not in (1, corners.shape[-1]):
            raise RepairError(f"'{examples.source}' has no axis of {depth} channels. Check data.mean and data.std.")
        return replace(examples, corners=scaled.sub_(mean).div_(std)).with_facts(self._formula(options.divide_by or 1))


def _image_layout(
    shape: Sequence[int | None] | None, size: Sequence[int] | None
) -> tuple[tuple[int, int] | None, int, bool]:
    """The height and width, the number of channels, and whether they come last."""
    shape = tuple(shape or ())
    channels_last = len(shape) == 3 and shape[2] in (1, 3) and shape[0] not in (1, 3)
    sides = shape[:2] if channels_last else shape[-2:]
    depth = (shape[2 if channels_last else 0] or 3) if len(shape) == 3 else 1 if len(shape) == 2 else 3
    if size is None and len(sides) == 2 and all(side and side > 1 for side in sides):
        size = [side or 0 for side in sides]
    if size is None:
        return None, depth, channels_last
    if shape and None not in shape and torch.Size([side or 0 for side in shape]).numel() == size[0] * size[-1]:
        depth = 1
    return (size[0], size[-1]), depth, channels_last
