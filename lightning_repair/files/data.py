"""From a path to examples that fit a model, whatever the format."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import torch
from PIL import Image
from torch import Tensor

from ..errors import RepairError
from .arrays import read_arrays
from .classes import Classes
from .examples import Examples
from .features import in_order, read_features
from .images import Preprocessing, images_in_folder, images_in_table, path_column, read_images
from .model_file import ModelFile
from .opening import existing_file
from .tables import TABLE_SUFFIXES, read_table

_DECIMAL_MARKS = {None: None, "comma": ",", "point": "."}


@dataclass(frozen=True, kw_only=True)
class DataOptions:
    """How to read what the files leave open. `configs/data/files.yaml` describes each field."""

    size: list[int] | None = None
    resize: int | None = None
    divide_by: float | None = None
    mean: list[float] = field(default_factory=lambda: [0.0])
    std: list[float] = field(default_factory=lambda: [1.0])
    channels: str | None = None
    label_column: str | None = None
    encoding: str | None = None
    decimal: str | None = None

    def __post_init__(self) -> None:
        if self.decimal not in _DECIMAL_MARKS:
            raise RepairError(f"No decimal mark '{self.decimal}'. Use data.decimal=comma or data.decimal=point.")
        if self.divide_by is not None and not self.divide_by > 0:
            raise RepairError(f"data.divide_by is {self.divide_by}. Give a positive number, such as 255 or 1.")

    @property
    def describes_images(self) -> bool:
        return replace(self, label_column=None, encoding=None, decimal=None) != DataOptions()


@dataclass
class DataReader:
    """Reads the files of one run. The first file settles the input shape and the order of features for the rest."""

    model: ModelFile
    classes: Classes = field(default_factory=Classes)
    options: DataOptions = field(default_factory=DataOptions)
    notes: list[str] = field(default_factory=list)
    """How the files were understood, where another reading was possible."""
    _shape: tuple[int, ...] | None = None
    _features: Sequence[str] = ()

    def read(self, path: str | Path, *, labelled: bool = True) -> Examples:
        examples = self._parse(Path(path).expanduser())
        if labelled and examples.labels is None:
            raise RepairError(f"'{path}' has no array 'labels'. Add one; only reference= may be unlabelled.")
        examples = in_order(examples, self._features)
        if examples.features and not self._features:
            self._features = examples.features
            shown = ", ".join(examples.features[:12]) + ", …" * (len(examples.features) > 12)
            self._note(f"The features go into the model in this order: {shown}.")
        if not examples.prepared:
            _check_finite(examples)
            examples = self._reshaped(self._scaled(examples))
            examples, note = self.model.prepare(examples)
            self._note(note)
        examples = self._typed(self._reshaped(examples))
        _check_finite(examples)
        self._shape = tuple(examples.corners.shape[2:])
        return replace(examples, prepared=True)

    def _parse(self, path: Path) -> Examples:
        options = self.options
        if path.is_dir():
            return self._images(path, *images_in_folder(path, self.classes, options.encoding))
        if existing_file(path).suffix.lower() == ".npz":
            return read_arrays(path, self.classes)
        if path.suffix.lower() not in TABLE_SUFFIXES:
            raise RepairError(f"'{path}' is not a known kind of data. Give an .npz file, a CSV file or a folder.")
        table = read_table(path, options.encoding)
        if path_column(table) is not None:
            return self._images(path, *images_in_table(table, self.classes, options.label_column))
        decimal = _DECIMAL_MARKS[options.decimal]
        return read_features(table, self.classes, label_name=options.label_column, decimal=decimal)

    def _images(self, source: Path, paths: list[Path], labels: Tensor) -> Examples:
        folder = source if source.is_dir() else source.parent
        names = [(path.relative_to(folder) if path.is_relative_to(folder) else Path(path.name)) for path in paths]
        batch = read_images(paths, self._preprocessing())
        return Examples(source, "points", batch[:, None], labels, [name.as_posix() for name in names], paths)

    def _preprocessing(self) -> Callable[[Image.Image], Tensor]:
        options = self.options
        if self.model.preprocess is not None:
            if options.describes_images:
                raise RepairError(
                    f"{self.model.name} brings its own preprocessing. Leave out the data.* image options."
                )
            return self.model.preprocess
        size, depth, channels_last = _image_layout(self.model.sample_shape, options.size)
        if size is None:
            raise RepairError(f"{self.model.name} does not state an image size. Give one, as in data.size=[224,224].")
        divide_by = options.divide_by or (255 if self.model.dtype.is_floating_point else 1)
        channels = options.channels or ("grey" if depth == 1 else "rgb")
        fitting = f"cropped from a short side of {options.resize}" if options.resize else "stretched"
        self._note(
            f"Images were read as {channels}, {fitting} to {size[0]} × {size[1]} and divided by {divide_by:g}, with "
            f"mean {list(options.mean)} and std {list(options.std)}. This must be what the deployed model is fed."
        )
        return Preprocessing(
            size,
            resize=options.resize,
            scale=1 / divide_by,
            mean=options.mean,
            std=options.std,
            channels=channels,
            channels_last=channels_last,
        )

    def _scaled(self, examples: Examples) -> Examples:
        """Bytes may be pixels or plain counts, and a model of floats does not say which it takes."""
        corners, options = examples.corners, self.options
        if corners.dtype != torch.uint8 or not self.model.dtype.is_floating_point:
            return examples
        if self.model.preprocess is not None and corners.ndim == 5 and 3 in (corners.shape[2], corners.shape[4]):
            pixels = examples.inputs if corners.shape[4] == 3 else examples.inputs.permute(0, 2, 3, 1)
            batch = torch.stack([self.model.preprocess(Image.fromarray(image.numpy())) for image in pixels])
            return replace(examples, corners=batch.unflatten(0, corners.shape[:2]))
        if options.divide_by is None and corners.max() > 1:
            raise RepairError(
                f"'{examples.source}' holds uint8 values, and the model takes floats. "
                "Add data.divide_by=255 if it expects 0 to 1, or data.divide_by=1 if it expects them as they are."
            )
        mean, std = torch.tensor(options.mean), torch.tensor(options.std)
        depth = max(len(mean), len(std))
        if depth > 1 and corners.ndim == 5 and corners.shape[2] == depth:
            mean, std = mean[:, None, None], std[:, None, None]
        elif depth not in (1, corners.shape[-1]):
            raise RepairError(f"'{examples.source}' has no axis of {depth} channels. Check data.mean and data.std.")
        return replace(examples, corners=(corners / (options.divide_by or 1) - mean) / std)

    def _reshaped(self, examples: Examples) -> Examples:
        given = tuple(examples.corners.shape[2:])
        wanted = self._shape or self.model.sample_shape
        if wanted is None:
            return examples
        shape = _fitting_shape(given, wanted)
        if shape is None:
            is_rotated = len(given) == 3 and any(_matches(given[n:] + given[:n], wanted) for n in (1, 2))
            raise RepairError(
                f"'{examples.source}' has inputs of shape {given}, but the model takes {wanted}. ".replace(
                    "None", "any"
                )
                + ("Move the channel axis." if is_rotated else "Check that they belong together, batch first.")
            )
        return replace(examples, corners=examples.corners.reshape(*examples.corners.shape[:2], *shape))

    def _typed(self, examples: Examples) -> Examples:
        corners, dtype = examples.corners, self.model.dtype
        if examples.kind != "points":  # rounding would bend a polygon out of its plane
            if not dtype.is_floating_point:
                raise RepairError(f"The model takes whole numbers, so '{examples.source}' cannot hold {examples.kind}.")
            return examples if corners.is_floating_point() else replace(examples, corners=corners.double())
        if not dtype.is_floating_point and not torch.equal(corners.to(dtype).double(), corners.double().round()):
            raise RepairError(
                f"'{examples.source}' has values that do not fit the model's {dtype} input. Convert them."
            )
        if not dtype.is_floating_point and (corners.double() - corners.double().round()).abs().max() > 1e-3:
            raise RepairError(f"'{examples.source}' has fractions, but the model takes {dtype}. Give whole numbers.")
        return replace(examples, corners=corners.to(dtype))

    def _note(self, note: str | None) -> None:
        if note and note not in self.notes:
            self.notes.append(note)


def _check_finite(examples: Examples) -> None:
    if not examples.corners.sum().isfinite() and not (finite := examples.corners.flatten(1).isfinite().all(1)).all():
        name = examples.names[int(finite.int().argmin())]
        raise RepairError(f"'{name}' in '{examples.source}' holds NaN, infinity or too large a number. Remove it.")


def _matches(given: Sequence[int], wanted: Sequence[int | None]) -> bool:
    return len(given) == len(wanted) and all(want in (None, size) for size, want in zip(given, wanted, strict=True))


def _fitting_shape(given: tuple[int, ...], wanted: Sequence[int | None]) -> tuple[int, ...] | None:
    """Axes of length 1 may come and go, and either side may be flat. Axes are never reordered."""
    if _matches(given, wanted):
        return given
    if None in wanted:
        return next((shape for shape in ((1, *given), (*given, 1)) if _matches(shape, wanted)), None)
    shape = torch.Size([size or 0 for size in wanted])
    have, want = ([size for size in sizes if size != 1] for sizes in (given, shape))
    fits = torch.Size(given).numel() == shape.numel() and (have == want or min(len(have), len(want)) <= 1)
    return tuple(shape) if fits else None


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
