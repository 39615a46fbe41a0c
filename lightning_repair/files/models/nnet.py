"""The `.nnet` text format (Julian, 2016): a fully connected ReLU network, after a header that scales its inputs."""

from collections import OrderedDict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ...errors import RepairError
from ...spec.batches import Batch
from ..data.examples import Examples
from ..opening import read_text
from ..scaling import Scaling
from .model_file import ModelFile

_KEEP_BYTES = "surrogateescape"  # Only comments can be in a code page, and they are written back unchanged.
_LARGEST_NORMALISED = 5.0  # Data with a larger magnitude is not taken to be normalised.


@dataclass(frozen=True)
class NNet:
    """A parsed file. The header's four vectors have one float64 entry for each input."""

    minimums: Tensor
    maximums: Tensor
    means: Tensor
    ranges: Tensor
    weights: Mapping[str, Tensor]
    lines: tuple[str, ...]
    line_numbers: Mapping[str, list[int]]  # for each parameter, the line that holds each of its rows
    output_mean: float = 0.0
    output_range: float = 1.0

    def module(self, dtype: torch.dtype = torch.float32) -> nn.Sequential:
        """The network `fc1, relu1, fc2, …`. It takes normalised inputs and leaves its outputs unscaled."""
        steps: OrderedDict[str, nn.Module] = OrderedDict()
        for number in range(1, len(self.weights) // 2 + 1):
            if number > 1:
                steps[f"relu{number - 1}"] = nn.ReLU()
            outputs, inputs = self.weights[f"fc{number}.weight"].shape
            steps[f"fc{number}"] = nn.Linear(inputs, outputs, device="meta")
        network = nn.Sequential(steps)
        network.load_state_dict({name: value.to(dtype, copy=True) for name, value in self.weights.items()}, assign=True)
        return network.eval()

    def normalise(self, inputs: Tensor, *, clip: bool = True) -> Tensor:
        """Inputs in the header's units, clipped to its ranges and scaled as the network expects."""
        clipped = inputs.double().clamp(self.minimums, self.maximums) if clip else inputs.double()
        return ((clipped - self.means) / self.ranges).to(inputs.dtype if inputs.is_floating_point() else torch.float32)

    def text_with(self, weights: Mapping[str, Tensor]) -> str:
        """The file with new values for these parameters. Every number that does not change keeps its spelling."""
        lines = list(self.lines)
        for name, weight in weights.items():
            values = weight.cpu().reshape(len(weight), -1)
            for row, column in (values != self.weights[name].reshape(values.shape).to(values.dtype)).nonzero().tolist():
                number = self.line_numbers[name][row]
                cells = _cells(lines[number])
                cells[column] = f"{float(values[row, column]):.9e}"
                lines[number] = ",".join(cells) + ","
        return "\n".join(lines)


class NNetFile(ModelFile):
    """A `.nnet` model. Its data is in the header's units ("raw") or "normalised"; "auto" goes by the values."""

    settings = frozenset({"units"})

    def __init__(self, path: Path, units: str) -> None:
        if units not in ("auto", "raw", "normalised"):
            raise RepairError(f"No units '{units}'. Use model.units=raw, normalised or auto.")
        self.name, self.units, self.network = path.name, units, read_nnet(path)
        self.sample_shape = (len(self.network.means),)
        self._module = self.network.module()
        self._has_units = False
        self._set_export_units(raw=units == "raw", is_regression=False)

    def module(self, example: Batch | None = None) -> nn.Module:
        return self._module

    def prepare(self, examples: Examples) -> tuple[Examples, str | None]:
        network, values = self.network, examples.corners.double()
        slack = 1e-6 * network.ranges.abs()
        inside = ((values >= network.minimums - slack) & (values <= network.maximums + slack)).all(-1)
        is_scaled = bool((network.means != 0).any() or (network.ranges != 1).any())
        looks_normalised = is_scaled and not inside.any() and values.abs().max() <= _LARGEST_NORMALISED
        is_raw = self.units == "raw" or (self.units == "auto" and not looks_normalised)
        if not self._has_units:
            self._has_units = True
            self._set_export_units(raw=is_raw, is_regression=examples.meaning == "regression")
        if not is_raw:
            return examples, f"'{examples.source.name}' was read as already normalised (model.units=normalised)."
        if examples.kind != "points" and not inside.all():
            name = examples.names[int(inside.all(1).int().argmin())]
            raise RepairError(f"'{name}' leaves the input ranges in the header of '{self.name}'. Keep it inside them.")
        corners = network.normalise(values, clip=examples.kind == "points")
        if examples.kind != "points" and examples.corners.dtype == torch.float32:
            corners = corners.float()  # A polygon is planar only to this precision.
        note = f"'{examples.source.name}' was read in the header's units, clipped and normalised (model.units=raw)."
        return self._with_unscaled_targets(replace(examples, corners=corners)), note

    def check_units(self, path: Path, corners: Tensor) -> None:
        own = self.network
        rescales = bool(own.means.any() or (own.ranges != 1).any())
        is_inside = bool(((own.minimums <= corners) & (corners <= own.maximums)).all())
        looks_raw = is_inside or corners.abs().max() > _LARGEST_NORMALISED
        if rescales and (self.units == "raw" or (self.units == "auto" and looks_raw)):
            raise RepairError(
                f"'{path}' may be in the units of the header of {self.name}, but a property is about normalised "
                "inputs and unscaled outputs. Restate it so; or, if it is so, add model.units=normalised."
            )

    def _with_unscaled_targets(self, examples: Examples) -> Examples:
        mean, size = self.network.output_mean, self.network.output_range
        if examples.meaning != "regression" or examples.labels is None or (mean, size) == (0, 1):
            return examples
        if size == 0:
            raise RepairError(f"The outputs' range in the header of '{self.name}' is 0. Use 1 for unscaled outputs.")
        tolerance = [each / abs(size) for each in examples.tolerance]
        fact = f"Its targets are in the header's units, and are shown as (target - {mean:g}) / {size:g}."
        return replace(examples, labels=(examples.labels - mean) / size, tolerance=tolerance).with_facts(fact)

    def _set_export_units(self, *, raw: bool, is_regression: bool) -> None:
        """Give an ONNX export the units of the first data read, which are the failures. Class scores stay unscaled."""
        own = self.network
        vectors = [vector.tolist() for vector in (own.minimums, own.maximums, own.means, own.ranges)]
        terms: list[Any] = [*vectors, *[own.output_mean, own.output_range] * is_regression]
        self.scaling = Scaling(*terms) if raw else None
        self.export_units = (
            f"takes inputs in the units of the header of {self.name}" if raw else "takes normalised inputs"
        )

    def write(self, folder: Path, weights: Mapping[str, Tensor]) -> "NNetFile":
        path = folder / "repaired.nnet"
        path.write_text(self.network.text_with(weights), encoding="utf-8", errors=_KEEP_BYTES)
        return NNetFile(path, self.units)


def read_nnet(path: str | Path) -> NNet:
    """Read a `.nnet` file."""
    lines = tuple(read_text(path, errors=_KEEP_BYTES).split("\n"))
    rows = _NumberLines(path, lines)
    depth = rows.sizes("the number of layers", None)[0]
    sizes = rows.sizes("the layer sizes", depth + 1)
    rows.numbers("the unused flag", None)
    minimums, maximums = (rows.numbers(what, sizes[0], finite=False) for what in ("the minimums", "the maximums"))
    means, ranges = (rows.numbers(what, sizes[0], spare=1) for what in ("the means", "the ranges"))
    outputs_unit = (float(means[-1]), float(ranges[-1])) if len(means) == len(ranges) > sizes[0] else (0.0, 1.0)
    means, ranges = means[: sizes[0]], ranges[: sizes[0]]
    if (ranges == 0).any():
        raise RepairError(f"'{path}', line {rows.line + 1}: an input's range is 0. Use 1 for an unscaled input.")

    weights, line_numbers = {}, {}
    for number, (inputs, outputs) in enumerate(pairwise(sizes), start=1):
        for name, width in ((f"fc{number}.weight", inputs), (f"fc{number}.bias", 1)):
            block = [(rows.numbers(f"a row of {name}", width), rows.line) for _ in range(outputs)]
            matrix = torch.stack([values for values, _ in block])
            weights[name] = matrix if name.endswith("weight") else matrix[:, 0]
            line_numbers[name] = [line for _, line in block]
    rows.expect_end()
    return NNet(minimums, maximums, means, ranges, weights, lines, line_numbers, *outputs_unit)


def _cells(line: str) -> list[str]:
    return [cell.strip() for cell in line.strip().rstrip(", \t").split(",")]


class _NumberLines:
    """The lines that hold numbers, one at a time."""

    def __init__(self, path: str | Path, lines: tuple[str, ...]) -> None:
        self.path, self.lines, self.line = path, lines, -1
        self.remaining: Iterator[int] = (
            number for number, line in enumerate(lines) if line.strip(", \t") and not line.lstrip().startswith("//")
        )

    def numbers(self, what: str, count: int | None, *, spare: int = 0, finite: bool = True) -> Tensor:
        self.line = next(self.remaining, -1)
        if self.line < 0:
            raise RepairError(f"'{self.path}' ends before {what}: it is cut short. Copy it again.")
        try:
            values = np.array(_cells(self.lines[self.line]), dtype=np.float64)
        except ValueError:
            raise self.error(f"{what} should be numbers between commas") from None
        if count is not None and not count <= len(values) <= count + spare:
            raise self.error(f"{what} should be {count} numbers, not {len(values)}")
        if np.isnan(values).any() or (finite and np.isinf(values).any()):
            raise self.error(f"{what} should be finite")
        return torch.from_numpy(values)

    def sizes(self, what: str, count: int | None) -> list[int]:
        values = self.numbers(what, count)
        if (values < 1).any() or (values != values.round()).any():
            raise self.error(f"{what} should be whole and positive")
        return [int(value) for value in values]

    def expect_end(self) -> None:
        self.line = next(self.remaining, -1)
        if self.line >= 0:
            raise self.error("there are more numbers than the layer sizes call for")

    def error(self, cause: str) -> RepairError:
        return RepairError(f"'{self.path}', line {self.line + 1}: {cause}. Check that it is a whole .nnet file.")
