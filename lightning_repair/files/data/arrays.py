"""`.npz` files of points, segments or polygons. Nothing in them is unpickled."""

import math
import re
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import IO

import numpy as np
import torch
from torch import Tensor

from ...errors import RepairError
from ..models.model_file import Tokenize
from ..opening import MAX_ARRAY_BYTES, check_size, existing_file, explained
from ..tables import fold
from ..tables.columns import shortlist
from .examples import Examples, Kind
from .labels import Labelling, LabelReader
from .options import DataOptions
from .texts import tokenised

CORNERS: dict[Kind, tuple[str, ...]] = {
    "points": ("inputs",),
    "segments": ("starts", "ends"),
    "polygons": ("vertices",),
}
_SPLIT = r"(?:train|test|val|valid|validation|dev|eval|bad|wrong|fail\w*)"
_INPUTS = r"inputs?|xs?|data|features|images?|imgs?|samples|points|pixel_values|input_ids|embeddings|texts?"
_LABELS = r"labels?|ys?|targets?|class|y_?true"


@dataclass(frozen=True)
class Archive:
    """An `.npz` file's arrays, by case-insensitive name. The size of each is checked before it is read."""

    path: Path
    members: dict[str, zipfile.ZipInfo]

    @classmethod
    def open(cls, path: str | Path) -> "Archive":
        path = existing_file(path)
        with _opened(path) as archive:
            listed = [member for member in archive.infolist() if member.filename.endswith(".npy")]
        members: dict[str, zipfile.ZipInfo] = {}
        for member in listed:
            if members.setdefault(name := fold(member.filename).removesuffix(".npy"), member) is not member:
                raise RepairError(f"'{path}' has two arrays called '{name}'. Keep one.")
        return cls(path, members)

    def __contains__(self, name: str) -> bool:
        return fold(name) in self.members

    def __getitem__(self, name: str) -> np.ndarray:
        member = self.members[fold(name)]
        with _opened(self.path) as archive, archive.open(member) as stream:
            return _read_array(stream, f"'{name}' in '{self.path}'", member.file_size)

    def header(self, name: str) -> tuple[tuple[int, ...], np.dtype]:
        with _opened(self.path) as archive, archive.open(self.members[name]) as stream:
            return _read_header(stream)

    @property
    def names(self) -> list[str]:
        """The names of the arrays, as the file spells them."""
        return [member.filename.removesuffix(".npy") for member in self.members.values()]

    def error(self, way_out: str) -> RepairError:
        return RepairError(f"'{self.path}' holds the arrays {shortlist(self.names) or '(none)'}. {way_out}")

    def points(self, corners: Tensor, kind: Kind = "points") -> Examples:
        return Examples(self.path, kind, corners, None, _names(self.path, len(corners)))


def read_arrays(
    archive: Archive,
    options: DataOptions,
    labels: LabelReader | None,
    *,
    input_names: Sequence[str] = (),
    tokenize: Tokenize | None = None,
) -> Examples:
    """The examples in an `.npz` file. `input_names` is for a model with several inputs."""
    count = max(1, len(input_names))
    given = _names_in_options(archive, options, count)
    kinds = [kind for kind, names in CORNERS.items() if any(name in archive for name in names)]
    kind: Kind = kinds[0] if kinds and not given else "points"
    if (len(kinds) > 1 and not given) or (kind == "segments" and not all(n in archive for n in CORNERS[kind])):
        raise archive.error("It needs 'labels' and just one of: 'inputs'; 'starts' and 'ends'; 'vertices'.")
    has_texts = tokenize is not None and not all(name in archive for name in input_names or ["input_ids"])
    if input_names and not has_texts:
        used = given[:count] or [fold(name) for name in input_names]
        if len(used) < count or not all(name in archive for name in used):
            raise archive.error(f"The model takes {', '.join(input_names)}: give an array of each name.")
        named = {name: _as_tensor(archive.path, own, archive[own]) for name, own in zip(input_names, used, strict=True)}
        if len({len(values) for values in named.values()}) > 1:
            raise archive.error(f"{', '.join(used)} differ in length. Give each a row for every input.")
        examples = archive.points(next(iter(named.values()))[:, None]).with_named(named)
    else:
        used = given[:1] or (list(CORNERS[kind]) if kinds else [_inputs_name(archive)])
        examples = _corners(archive, kind, used, tokenize)
    if "feature_names" in archive and archive.header("feature_names")[1].kind == "U" and examples.corners.ndim == 3:
        features = archive["feature_names"].tolist()
        examples = replace(examples, features=features if len(features) == examples.corners.shape[2] else ())

    labelling = _labelling(archive, labels, given[len(used) :], used, len(examples)) if labels else Labelling()
    if labelling.labels is not None and len(labelling.labels) != len(examples):
        raise RepairError(
            f"'{archive.path}' has {len(examples)} {kind} and {len(labelling.labels)} labels. "
            "Give one label for each, batch first."
        )
    return labelling.on(examples.with_facts(f"inputs from the array{'s' * (len(used) > 1)} {', '.join(used)}"))


def read_array(path: Path) -> Examples:
    """The unlabelled inputs in an `.npy` file."""
    with explained(f"'{path}' is not a whole .npy file", "Save it again with numpy.save."), path.open("rb") as stream:
        inputs = _as_tensor(path, "the array", _read_array(stream, f"'{path}'", path.stat().st_size))
    return Examples(path, "points", inputs[:, None], None, _names(path, len(inputs)))


def _as_tensor(path: Path, name: str, array: np.ndarray, least_axes: int = 1) -> Tensor:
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


@contextmanager
def _opened(path: Path) -> Iterator[zipfile.ZipFile]:
    problem = f"'{path}' is not a whole .npz file"
    with explained(problem, "Save it again with numpy.savez."), zipfile.ZipFile(path) as archive:
        yield archive


def _names(path: Path, count: int) -> list[str]:
    return [f"{path.name}[{number}]" for number in range(count)]


def _names_in_options(archive: Archive, options: DataOptions, input_count: int) -> list[str]:
    """The arrays that `data.arrays` names. It is empty if the setting is meant for another file."""
    names = [fold(name) for name in options.arrays or ()]
    if not names or names[0] not in archive:
        return []
    options.mark_used("arrays")
    if missing := [name for name in names if name not in archive]:
        raise archive.error(f"data.arrays names '{missing[0]}', which is not among them.")
    if len(names) > input_count + 1:
        raise archive.error(f"data.arrays should name the model's {input_count} inputs and then the labels.")
    return names


def _corners(archive: Archive, kind: Kind, names: Sequence[str], tokenize: Tokenize | None) -> Examples:
    path, arrays = archive.path, [archive[name] for name in names]
    if tokenize is not None and arrays[0].dtype.kind == "U" and arrays[0].ndim == 1 and arrays[0].size:
        return tokenised(path, tokenize, _names(path, len(arrays[0])), arrays[0].tolist())
    least_axes = 3 if kind == "polygons" else 1
    tensors = [_as_tensor(path, name, array, least_axes) for name, array in zip(names, arrays, strict=True)]
    first, last = tensors[0], tensors[-1]
    if first.shape != last.shape:
        shapes = f"{tuple(first.shape)} and {tuple(last.shape)}"
        raise RepairError(f"'{path}' has starts and ends of shapes {shapes}. Give them the same shape.")
    if (first.dtype == torch.uint8) != (last.dtype == torch.uint8):
        raise RepairError(f"'{path}' mixes uint8 with another type in starts and ends. Save both as floats.")
    corners = torch.stack(tensors, 1) if kind == "segments" else first if kind == "polygons" else first[:, None]
    return archive.points(corners, kind)


def _inputs_name(archive: Archive) -> str:
    """The array of inputs: one with a usual name, or else the only one that is not the labels."""
    found = _matching(archive, _INPUTS)
    if not found and set(archive.members) == {"arr_0", "arr_1"}:
        axes = {name: len(archive.header(name)[0]) for name in archive.members}
        found = ["arr_0"] if axes["arr_0"] > 1 else ["arr_1"] if axes["arr_1"] > 1 else []
    labels = _matching(archive, f"{_LABELS}|allowed")
    return _one_of(archive, found or [name for name in archive.members if name not in labels], "inputs")


def _labelling(archive: Archive, labels: LabelReader, given: list[str], used: list[str], count: int) -> Labelling:
    if "allowed" in archive and not given:
        mask = archive["allowed"]
        if "labels" in archive or mask.ndim != 2 or mask.dtype != np.bool_ or not mask.any(1).all():
            raise RepairError(
                f"'allowed' in '{archive.path}' should replace 'labels' with a boolean mask of shape (count, classes) "
                "that allows each row at least one class."
            )
        return Labelling(torch.from_numpy(mask), fact="labels from the array allowed")
    found = given or [name for name in _matching(archive, rf"{_LABELS}|arr_[01]") if name not in used]
    if "labels" in found and used[0] in ("inputs", "starts", "vertices"):
        found = ["labels"]
    if not found:
        raise archive.error("It has no array 'labels' or 'y'. Add one, or name it with data.arrays=[INPUTS,LABELS].")
    name = _one_of(archive, [name for name in found if archive.header(name)[0][:1] == (count,)] or found, "labels")
    return labels.from_array(archive[name], f"'{archive.path}'")._replace(fact=f"labels from the array {name}")


def _matching(archive: Archive, names: str) -> list[str]:
    return [name for name in archive.members if re.fullmatch(rf"({_SPLIT}_?)?({names})(_?{_SPLIT})?", name)]


def _one_of(archive: Archive, names: Sequence[str], what: str) -> str:
    """The only candidate. Equal arrays, such as `data` and `images` in scikit-learn's digits, count as one."""
    if len(names) == 1:
        return names[0]
    if names and len({math.prod(archive.header(name)[0]) for name in names}) == 1:
        first = archive[names[0]].ravel()
        if all(np.array_equal(first, archive[name].ravel()) for name in names[1:]):
            return names[0]
    raise archive.error(f"Say which holds the {what} with data.arrays=[INPUTS,LABELS].")


def _read_header(stream: IO[bytes]) -> tuple[tuple[int, ...], np.dtype]:
    is_first_version = np.lib.format.read_magic(stream) == (1, 0)
    read = np.lib.format.read_array_header_1_0 if is_first_version else np.lib.format.read_array_header_2_0
    shape, _, dtype = read(stream)
    return shape, dtype


def _read_array(stream: IO[bytes], what: str, stored_bytes: int) -> np.ndarray:
    shape, dtype = _read_header(stream)
    if dtype.hasobject:
        raise RepairError(
            f"{what} holds pickled Python objects, which are not safe to load. "
            "Save it with .astype(float), or .astype(str) for names."
        )
    check_size(what, math.prod(shape) * max(dtype.itemsize, 4), MAX_ARRAY_BYTES)
    if math.prod(shape) * dtype.itemsize > stored_bytes:
        raise ValueError(f"{what} is cut short")
    stream.seek(0)
    return np.lib.format.read_array(stream, allow_pickle=False)
