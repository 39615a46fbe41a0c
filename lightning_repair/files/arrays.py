"""`.npz` files of points, segments or polygons. Nothing in them is unpickled."""

import math
import zipfile
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from ..errors import RepairError
from .classes import Classes
from .examples import Examples, Kind
from .limits import MAX_ARRAY_BYTES, check_size
from .opening import existing_file, explained
from .tables import fold

_ARRAYS: dict[Kind, tuple[str, ...]] = {
    "points": ("inputs",),
    "segments": ("starts", "ends"),
    "polygons": ("vertices",),
}
_KNOWN = ("inputs", "starts", "ends", "vertices", "labels", "allowed", "prepared")


def read_arrays(path: str | Path, classes: Classes) -> Examples:
    path = existing_file(path)
    with explained(f"'{path}' is not a whole .npz file", "Save it again with numpy.savez."):
        arrays, present = _load(path)
    kinds = [kind for kind, names in _ARRAYS.items() if any(name in arrays for name in names)]
    if len(kinds) != 1 or not all(name in arrays for name in _ARRAYS[kinds[0]]):
        raise RepairError(
            f"'{path}' holds the arrays {', '.join(present) or '(none)'}. "
            "It needs 'labels' and just one of: 'inputs'; 'starts' and 'ends'; 'vertices'."
        )
    kind = kinds[0]
    parts = [_numbers(path, name, arrays[name], 3 if kind == "polygons" else 1) for name in _ARRAYS[kind]]
    if parts[0].shape != parts[-1].shape:
        shapes = " and ".join(str(tuple(part.shape)) for part in parts)
        raise RepairError(f"'{path}' has starts and ends of shapes {shapes}. Give them the same shape.")
    if (parts[0].dtype == torch.uint8) != (parts[-1].dtype == torch.uint8):
        raise RepairError(f"'{path}' mixes uint8 with another type in starts and ends. Save both as floats.")
    corners = torch.stack(parts, 1) if kind == "segments" else parts[0] if kind == "polygons" else parts[0][:, None]
    labels = _labels(path, arrays, classes)
    if labels is not None and len(labels) != len(corners):
        raise RepairError(
            f"'{path}' has {len(corners)} {kind} and {len(labels)} labels. Give one label for each, batch first."
        )
    names = [f"{path.name}[{number}]" for number in range(len(corners))]
    return Examples(path, kind, corners, labels, names, prepared="prepared" in arrays)


def write_arrays(path: Path, examples: Examples) -> None:
    """Save prepared examples so that `read_arrays` gives them back."""
    assert examples.labels is not None
    parts = [examples.corners] if examples.kind == "polygons" else examples.corners.unbind(1)
    arrays = {name: part.numpy() for name, part in zip(_ARRAYS[examples.kind], parts, strict=True)}
    arrays["labels" if examples.labels.ndim == 1 else "allowed"] = examples.labels.numpy()
    np.savez(path, prepared=True, **arrays)  # type: ignore[arg-type]


def _load(path: Path) -> tuple[dict[str, np.ndarray], list[str]]:
    """The arrays that mean something here, each sized up from its header first, and the names of all."""
    arrays = {}
    with zipfile.ZipFile(path) as archive:
        for member in archive.infolist():
            name = fold(member.filename).removesuffix(".npy")
            if name not in _KNOWN:
                continue
            if name in arrays:
                raise RepairError(f"'{path}' has two arrays called '{name}'. Keep one.")
            with archive.open(member) as stream:
                is_first_version = np.lib.format.read_magic(stream) == (1, 0)
                read = np.lib.format.read_array_header_1_0 if is_first_version else np.lib.format.read_array_header_2_0
                shape, _, dtype = read(stream)
                if dtype.hasobject:
                    raise RepairError(
                        f"'{name}' in '{path}' holds pickled Python objects, which are not safe to load. "
                        "Save it as an array of numbers, or of str for class names."
                    )
                check_size(f"'{name}' in '{path}'", math.prod(shape) * max(dtype.itemsize, 4), MAX_ARRAY_BYTES)
                if math.prod(shape) * dtype.itemsize > member.file_size:
                    raise ValueError(f"'{name}' is cut short")
                stream.seek(0)
                arrays[name] = np.lib.format.read_array(stream, allow_pickle=False)
        return arrays, [name.removesuffix(".npy") for name in archive.namelist()[:10]]


def _numbers(path: Path, name: str, array: np.ndarray, least_axes: int) -> Tensor:
    if array.dtype.kind not in "biuf":
        raise RepairError(f"'{name}' in '{path}' has the type {array.dtype}. Save it as real numbers.")
    if array.ndim < least_axes or array.size == 0:
        wanted = "(polygons, vertices, *input_shape)" if name == "vertices" else "(count, *input_shape)"
        raise RepairError(f"'{name}' in '{path}' has the shape {array.shape}. Give it {wanted}, and not empty.")
    if array.dtype.kind == "f":
        dtype: type = np.float32 if array.dtype.itemsize <= 4 else np.float64
    else:
        dtype = np.uint8 if array.dtype == np.uint8 else np.int64
    return torch.from_numpy(np.ascontiguousarray(array[:, None] if array.ndim == 1 else array, dtype=dtype))


def _labels(path: Path, arrays: dict[str, np.ndarray], classes: Classes) -> Tensor | None:
    if "allowed" in arrays:
        mask = arrays["allowed"]
        if "labels" in arrays or mask.ndim != 2 or mask.dtype != np.bool_ or not mask.any(1).all():
            raise RepairError(
                f"'allowed' in '{path}' should replace 'labels' with a boolean mask of shape (count, classes) "
                "that allows each row at least one class."
            )
        return torch.from_numpy(mask)
    if "labels" not in arrays:
        return None
    labels = np.atleast_1d(arrays["labels"])
    if labels.ndim == 2 and labels.shape[1] == 1:
        labels = labels[:, 0]
    if labels.ndim == 1 and labels.dtype.kind in "US":
        names = [label.decode(errors="replace") if isinstance(label, bytes) else label for label in labels.tolist()]
        return torch.tensor([classes.index(name.strip(), f"'{path}'") for name in names])
    if labels.dtype.kind in "biuf":
        labels = labels.astype(np.float64)
        if labels.ndim == 2 and np.isin(labels, (0, 1)).all() and (labels.sum(1) == 1).all():
            return torch.from_numpy(labels.argmax(1))
        if labels.ndim == 1 and ((labels >= 0) & (labels < 2**31) & (labels == labels.round())).all():
            return torch.from_numpy(labels.astype(np.int64))
    raise RepairError(
        f"'labels' in '{path}' (shape {labels.shape}) are not classes. "
        "Give each input a whole number from 0, a class name or a one-hot row."
    )
