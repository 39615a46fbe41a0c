"""A requirement on every point of some segments or convex polygons."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..errors import RepairError
from .batches import Index, as_batch
from .points import check_requirement
from .polygon_geometry import outline
from .requirements import Requirement


@dataclass(frozen=True, eq=False)
class Segments:
    """The requirement holds on the whole line from each start to its end. Both are `(n, *input_shape)`."""

    starts: Any
    ends: Any
    requirement: Requirement

    def __post_init__(self) -> None:
        starts, ends = real_pair(self.starts, self.ends, "segments", ("starts", "ends"))
        vars(self).update(starts=starts, ends=ends)
        check_requirement(self.requirement, len(self))

    def __len__(self) -> int:
        return len(self.starts)

    def take(self, index: Index) -> "Segments":
        """The same requirement on some of the segments."""
        return Segments(self.starts[index], self.ends[index], self.requirement.take(index, len(self)))

    @property
    def corners(self) -> Tensor:
        """Every start, then every end."""
        return torch.cat([self.starts, self.ends])

    @property
    def frames(self) -> Tensor:
        """`(n, 2, *input_shape)`: the inputs at coordinates 0 and 1."""
        return torch.stack([self.starts, self.ends], 1)

    @property
    def outlines(self) -> list[Tensor]:
        """The coordinates of each segment's ends."""
        return [torch.tensor([[0.0], [1.0]], dtype=torch.float64)] * len(self)

    def sample(self, count: int, generator: torch.Generator, outwards: int) -> Tensor:
        return _mixtures(self.frames, count, generator, outwards)


@dataclass(frozen=True, eq=False)
class Polygons:
    """The requirement holds on the whole of each planar, convex polygon.

    `vertices` is `(n, k, *input_shape)`, or a list of `(k, *input_shape)` tensors when `k` varies. They go round the
    boundary in either direction.
    """

    vertices: Any
    requirement: Requirement
    frames: Tensor = field(init=False, repr=False)
    """`(n, 3, *input_shape)`: the vertices at coordinates (0, 0), (1, 0) and (0, 1), which span each plane."""
    outlines: list[Tensor] = field(init=False, repr=False)
    """The `(k, 2)` coordinates of each polygon's true corners, anticlockwise."""

    def __post_init__(self) -> None:
        vertices = _polygons(self.vertices)
        check_requirement(self.requirement, len(vertices))
        found = [outline(polygon, f"Polygon {number}") for number, polygon in enumerate(vertices)]
        frames = [polygon[spanning] for polygon, (spanning, _) in zip(vertices, found, strict=True)]
        vars(self).update(vertices=vertices, frames=torch.stack(frames), outlines=[corners for _, corners in found])

    def __len__(self) -> int:
        return len(self.vertices)

    def take(self, index: Index) -> "Polygons":
        """The same requirement on some of the polygons."""
        chosen = [self.vertices[number] for number in torch.arange(len(self))[index].tolist()]
        return Polygons(chosen, self.requirement.take(index, len(self)))

    @property
    def corners(self) -> Tensor:
        """Every vertex, polygon by polygon."""
        return torch.cat(list(self.vertices))

    def sample(self, count: int, generator: torch.Generator, outwards: int) -> Tensor:
        return _mixtures(self.vertices, count, generator, outwards)


def _mixtures(polytopes: Any, count: int, generator: torch.Generator, outwards: int) -> Tensor:
    """For each polytope, its vertices and then random convex combinations of them."""
    drawn = []
    for vertices in polytopes:
        weights = torch.rand(count, len(vertices), generator=generator).log().abs() ** outwards
        weights[: len(vertices)] = torch.eye(len(vertices))[:count]
        drawn.append(torch.tensordot((weights / weights.sum(1, keepdim=True)).to(vertices), vertices, 1))
    return torch.stack(drawn)


def real_pair(first: Any, second: Any, items: str, names: tuple[str, str]) -> tuple[Tensor, Tensor]:
    """The two ends of some segments or boxes, checked, and with one device and precision."""
    first, second = real_inputs(first, f"The {items}' {names[0]}"), real_inputs(second, f"The {items}' {names[1]}")
    if first.shape != second.shape:
        raise RepairError(
            f"The {items}' {names[0]} have shape {tuple(first.shape)} and their {names[1]} {tuple(second.shape)}. "
            f"Give both the shape ({items}, *input_shape)."
        )
    dtype = torch.promote_types(first.dtype, second.dtype)
    return first.to(dtype), second.to(first.device, dtype)


def real_inputs(value: Any, name: str) -> Tensor:
    """A region's inputs as one floating-point tensor."""
    if isinstance(value, list) and not any(isinstance(item, dict) for item in value):
        try:
            stackable = value and all(isinstance(item, Tensor) for item in value)
            value = torch.stack(value) if stackable else np.array(value, dtype=np.float64)
        except (TypeError, ValueError, RuntimeError) as error:
            raise RepairError(f"{name} are not an array of numbers. Pass one tensor.") from error
    if not isinstance(value, Tensor | np.ndarray):
        raise RepairError(
            f"{name} are a {type(value).__name__}. Pass one tensor; "
            "wrap a model with several inputs in a module that splits that tensor."
        )
    batch = as_batch(value, name)
    assert isinstance(batch, Tensor)
    if batch.is_complex() or not math.prod(batch.shape):
        raise RepairError(f"{name} are {batch.dtype} of shape {tuple(batch.shape)}. Give real, non-empty inputs.")
    return batch if batch.is_floating_point() else batch.double()


def _polygons(value: Any) -> Tensor | list[Tensor]:
    if not isinstance(value, list | tuple):
        stacked = real_inputs(value, "The polygons' vertices")
        if stacked.ndim < 3:
            raise RepairError(
                f"The polygons' vertices have shape {tuple(stacked.shape)}. "
                "Give (polygons, vertices, *input_shape); for a single polygon, pass vertices[None]."
            )
        return stacked
    if not value:
        raise RepairError("The list of polygons is empty. Give at least one polygon.")
    polygons = [real_inputs(item, f"The vertices of polygon {number}") for number, item in enumerate(value)]
    for number, polygon in enumerate(polygons):
        if polygon.ndim < 2 or polygon.shape[1:] != polygons[0].shape[1:]:
            raise RepairError(
                f"Polygon {number} has shape {tuple(polygon.shape)}. "
                "Give each polygon as (vertices, *input_shape), all with the same input shape."
            )
    return [polygon.to(polygons[0].device) for polygon in polygons]
