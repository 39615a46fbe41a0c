"""The layout of an output that has a vector of class scores at each position: a token, a pixel or a frame."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional

from ..errors import RepairError

Position = tuple[int, ...]


@dataclass(frozen=True)
class Grid:
    """One input's output has this `shape`, with its classes on `axis`. Neither counts the batch axis.

    A single score stands for two classes: class 0 always scores zero.
    """

    shape: tuple[int, ...]
    axis: int

    @classmethod
    def fitting(cls, shape: Sequence[int], labels: Sequence[int], class_axis: int | None, name: str) -> "Grid":
        """The layout under which each input's labels, of shape `labels`, are one for each position of its output."""
        shape, labels = tuple(shape), tuple(labels)
        axes = range(len(shape)) if class_axis is None else [axis_of(shape, class_axis)]
        grids = [cls(shape, axis) for axis in axes]
        found = [grid for grid in grids if grid.positions == labels]
        found = found or [grid for grid in grids if (*shape[: grid.axis], 1, *shape[grid.axis + 1 :]) == labels]
        shapes = f"{name} have shape {_batched(labels)} and the output {_batched(shape)}"
        if not found:
            raise RepairError(
                f"{shapes}. Give one class index for each position: the output's shape without its class axis"
                + ("" if class_axis is None else f" {class_axis}")
                + ". For a yes or no at each score, use MultiLabel."
            )
        if len(found) > 1 and found[0].classes > 1:
            choices = " or ".join(f"class_axis={grid.axis + 1}" for grid in found)
            raise RepairError(f"{shapes}, so several axes could hold the classes. Say which: {choices}.")
        return found[0]

    @property
    def classes(self) -> int:
        return self.shape[self.axis]

    @property
    def positions(self) -> tuple[int, ...]:
        return self.shape[: self.axis] + self.shape[self.axis + 1 :]

    @property
    def size(self) -> int:
        return math.prod(self.positions)

    def scores(self, outputs: Tensor, indices: Tensor | None = None) -> Tensor:
        """Flat outputs as `(inputs, positions, classes)`: at every position, or at each input's flat `indices`."""
        inner = math.prod(self.shape[self.axis + 1 :])
        blocks = outputs.reshape(len(outputs), -1, self.classes, inner)
        if indices is None:
            found = blocks.mT.flatten(1, 2)
        else:
            indices = indices.to(outputs.device)
            each = torch.arange(len(outputs), device=outputs.device)[:, None]
            found = blocks[each, indices // inner, :, indices % inner]
        return functional.pad(found, (1, 0)) if self.classes == 1 else found

    def flat(self, scores: Tensor) -> Tensor:
        """The inverse of `scores` at every position."""
        scores = scores[..., -self.classes :].reshape(len(scores), *self.positions, self.classes)
        return scores.movedim(-1, self.axis + 1).flatten(1)

    def named(self, indices: Tensor) -> list[Position]:
        """Flat position indices as coordinates in one input's labels."""
        if not self.positions:
            return [()] * len(indices)
        return list(zip(*(axis.tolist() for axis in torch.unravel_index(indices, self.positions)), strict=True))


def has_positions(shape: Sequence[int]) -> bool:
    """Whether one input's output is more than one vector of scores."""
    return sum(size > 1 for size in shape) > 1


def axis_of(shape: Sequence[int], class_axis: int) -> int:
    """A user's `class_axis`, which counts the batch axis, as an axis of one input's output."""
    if not 0 < abs(class_axis) <= len(shape):
        raise RepairError(
            f"class_axis is {class_axis}, but the output has shape {_batched(shape)}. Name an axis after the batch's."
        )
    return class_axis % (len(shape) + 1) - 1


def _batched(shape: Sequence[int]) -> str:
    return f"({', '.join(['N', *map(str, shape)])})"
