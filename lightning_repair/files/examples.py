"""Labelled points, segments or polygons, with the names that a person knows them by."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal

import torch
from torch import Tensor

from ..errors import RepairError
from ..spec.points import Points
from ..spec.polytopes import Polygons, Segments
from ..spec.requirements import AnyLabel, Labels

Kind = Literal["points", "segments", "polygons"]


@dataclass(frozen=True, eq=False)
class Examples:
    source: Path
    kind: Kind
    corners: Tensor
    """`(n, k, *input_shape)`, where `k` is 1 for points and 2 for segments."""
    labels: Tensor | None
    """`(n,)` classes, or an `(n, classes)` mask of the classes that may win."""
    names: Sequence[str]
    images: Sequence[Path] = ()
    features: Sequence[str] = ()
    """The header of a table of features."""
    prepared: bool = False
    """Whether the values are what the network takes, and need no scaling."""

    def __len__(self) -> int:
        return len(self.corners)

    @property
    def inputs(self) -> Tensor:
        """Every corner as one batch."""
        return self.corners.flatten(0, 1)

    def take(self, index: Sequence[int]) -> "Examples":
        index = list(index)
        return replace(
            self,
            corners=self.corners[index],
            labels=None if self.labels is None else self.labels[index],
            names=[self.names[number] for number in index],
            images=[self.images[number] for number in index] if self.images else (),
        )

    def digests(self) -> list[bytes]:
        """One for each corner; the same for equal inputs, whatever file and precision they came in."""
        rows = ((row.float() + 0.0).contiguous().numpy() for row in self.inputs)  # adding 0 turns -0 into 0
        return [hashlib.sha256(row.data).digest() for row in rows]

    def check_labels(self, outputs: int) -> None:
        """Refuse labels that a model with this many outputs cannot have."""
        if self.labels is None:
            return
        if self.labels.ndim == 2 and self.labels.shape[1] != outputs:
            raise RepairError(
                f"'{self.source}' has labels for {self.labels.shape[1]} classes, and the model has {outputs} outputs. "
                "Give one column for each output."
            )
        if self.labels.ndim == 1 and self.labels.max() >= max(outputs, 2):
            raise RepairError(
                f"'{self.source}' gives '{self.names[int(self.labels.argmax())]}' the label {int(self.labels.max())}, "
                f"but the model's classes are 0 to {max(outputs, 2) - 1}. Count from 0, or map names with classes=."
            )

    def requirement(self, margin: float, *, extra_rivals: int = 0) -> Labels | AnyLabel:
        assert self.labels is not None
        if self.labels.ndim == 1:
            return Labels(self.labels, margin)
        return AnyLabel(torch.nn.functional.pad(self.labels, (0, extra_rivals)), margin)

    def specification(self, margin: float, *, extra_rivals: int = 0) -> Points | Segments | Polygons:
        requirement = self.requirement(margin, extra_rivals=extra_rivals)
        if self.kind == "points":
            return Points(self.inputs, requirement)
        if self.kind == "segments":
            return Segments(self.corners[:, 0], self.corners[:, 1], requirement)
        return Polygons(self.corners, requirement)

    def sampled(self, count: int) -> "Examples":
        """Points as they are; of each segment or polygon, its corners and `count` random points inside."""
        if self.kind == "points":
            return self
        size = self.corners.shape[1]
        shares = -torch.rand(count, size, generator=torch.Generator().manual_seed(0), dtype=torch.float64).log()
        shares = torch.cat([torch.eye(size), shares / shares.sum(1, keepdim=True)]).to(self.corners.dtype)
        points = torch.einsum("pk,nk...->np...", shares, self.corners).flatten(0, 1)
        owners = torch.arange(len(self)).repeat_interleave(len(shares)).tolist()
        labels = None if self.labels is None else self.labels[owners]
        names = [self.names[owner] for owner in owners]
        return replace(self, kind="points", corners=points[:, None], labels=labels, names=names)
