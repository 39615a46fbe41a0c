"""Labelled points, segments or polygons that were read from a file, each with a name for messages."""

import hashlib
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from pathlib import Path
from typing import Any, Literal, Self

import torch
from torch import Tensor

from ...spec.points import Points
from ...spec.polytopes import Polygons, Segments
from ...spec.requirements import AnyLabel, Bounds, Labels, MultiLabel, Requirement
from ..classes import Classes

Kind = Literal["points", "segments", "polygons", "boxes"]
Meaning = Literal["classes", "one-hot", "choices", "multilabel", "tags", "regression"]
"""What the labels mean. `labels.fitted` turns "one-hot" and "choices" into "classes", and "tags" into "multilabel".

"choices" and "tags" are masks that end at the last class that they name.
"""


@dataclass(frozen=True, eq=False)
class Examples:
    """The examples of one file."""

    source: Path
    kind: Kind
    corners: Tensor
    """`(n, k, *input_shape)`, where `k` is 1 for points and 2 for segments. Of several inputs, it holds the first."""
    labels: Tensor | None
    """`(n,)` classes, or `(n, outputs)`: a mask of the classes that may win, multilabel targets or values."""
    names: Sequence[str]
    images: Sequence[Path] = ()
    features: Sequence[str] = ()
    """The header of a table of features."""
    prepared: bool = False
    """Whether the values are what the network takes, and need no scaling."""
    _: KW_ONLY
    named: Mapping[str, Tensor] = field(default_factory=dict)
    """Every input, batch first, for a model that takes them by name."""
    texts: Sequence[str] = ()
    """The texts that the inputs were tokenised from."""
    meaning: Meaning = "classes"
    tolerance: Sequence[float] = ()
    """In regression, the largest error that counts as right: one for all outputs, or one for each."""
    facts: Sequence[str] = ()
    """How the file was understood."""
    ids: Sequence[str] = ()
    """The user's own name for each, where there is an `id` column or a suite."""
    tags: Sequence[Sequence[str]] = ()
    notes: Sequence[str | None] = ()

    def __len__(self) -> int:
        return len(self.corners)

    @property
    def inputs(self) -> Any:
        """Every corner as one batch: a tensor, or a dict of them by name."""
        return dict(self.named) or self.corners.flatten(0, 1)

    def head(self, count: int) -> Any:
        """The first `count` of the inputs."""
        return {name: values[:count] for name, values in self.named.items()} or self.inputs[:count]

    def with_named(self, named: Mapping[str, Tensor]) -> Self:
        return replace(self, named=named, corners=next(iter(named.values()))[:, None])

    def with_facts(self, *facts: str | None) -> Self:
        return replace(self, facts=[*self.facts, *filter(None, facts)])

    def take(self, index: Sequence[int]) -> Self:
        index = list(index)
        return replace(
            self,
            corners=self.corners[index],
            named={name: values[index] for name, values in self.named.items()},
            labels=None if self.labels is None else self.labels[index],
            **self._lists(index),
        )

    def _lists(self, index: Sequence[int]) -> dict[str, Any]:
        lists = {name: getattr(self, name) for name in ("names", "images", "texts", "ids", "tags", "notes")}
        return {name: [values[number] for number in index] for name, values in lists.items() if values}

    def digests(self) -> list[bytes]:
        """A hash of each corner. It is the same for equal inputs, whatever their file, precision and padding."""
        if self.texts and not self.named:  # Without a mask the padding is unknown, so the texts are hashed.
            return [hashlib.sha256(text.encode(errors="replace")).digest() for text in self.texts]
        if not self.named:
            return [_digest([row.float()]) for row in self.inputs]
        mask = self.named.get("attention_mask")
        return [
            _digest(
                (values[n][mask[n] != 0] if mask is not None and values.shape == mask.shape else values[n]).double()
                for values in self.named.values()
            )
            for n in range(len(self))
        ]

    def requirement(self, margin: float, *, extra_competitors: int = 0, before_relu: bool = False) -> Requirement:
        """The labels as a requirement. In regression, `margin` is the fraction of the tolerance that is left unused."""
        assert self.labels is not None
        if self.meaning == "regression":
            radius, known = torch.tensor(self.tolerance, dtype=torch.float64) * (1 - margin), self.labels.isfinite()
            lower, upper = self.labels - radius, self.labels + radius
            binds = known & (lower > 0) if before_relu else known  # a ReLU meets a lower bound up to 0 by itself
            return Bounds(lower.where(binds, -math.inf), upper.where(known, math.inf))
        if self.meaning == "multilabel":
            return MultiLabel(self.labels, margin)
        if self.labels.ndim == 1:
            return Labels(self.labels, margin)
        return AnyLabel(torch.nn.functional.pad(self.labels, (0, extra_competitors)), margin)

    def specification(self, margin: float, *, extra_competitors: int = 0, before_relu: bool = False) -> Any:
        requirement = self.requirement(margin, extra_competitors=extra_competitors, before_relu=before_relu)
        if self.kind == "points":
            return Points(self.inputs, requirement)
        if self.kind == "segments":
            return Segments(self.corners[:, 0], self.corners[:, 1], requirement)
        return Polygons(self.corners, requirement)

    def description(self) -> str:
        """How many there are, their shape and range as the network gets them, and how the file was read."""
        noun = "texts" if self.texts else "images" if self.images else self.kind.replace("points", "inputs")
        count = f"{len(self):,} {noun if len(self) > 1 else noun[:-1]}"
        if self.texts:
            return "; ".join([f"{count} of up to {self.corners.shape[-1]:,} tokens", *self.facts])
        extents = []
        for name, values in (self.named or {"": self.inputs}).items():
            shape, low, high = " × ".join(map(str, values.shape[1:])) or "1", float(values.min()), float(values.max())
            extents.append(f"{name} of shape {shape}, in the range {low:.4g} to {high:.4g}".strip())
        return "; ".join([f"{count}{':' * bool(self.named)} {' and '.join(extents)}", *self.facts])

    def wanted(self, index: int, classes: Classes) -> str:
        """One example's label, as a person reads it."""
        assert self.labels is not None
        label = self.labels[index]
        if self.meaning in ("multilabel", "regression"):
            return self.spell(label, classes)
        return " or ".join(map(classes.name, label.nonzero()[:, 0].tolist() if label.ndim else [int(label)]))

    def spell(self, row: Tensor, classes: Classes) -> str:
        """A row of regression values or of multilabel targets, in words."""
        if self.meaning == "regression":
            return ", ".join(f"{value:.6g}" for value in row.tolist())
        return " and ".join(map(classes.name, (row == 1).nonzero()[:, 0].tolist())) or "none"

    def group(self, index: int, classes: Classes) -> str:
        """What one example is counted under in the report's table by class."""
        return "all" if self.meaning == "regression" else self.wanted(index, classes)

    def sampled(self, count: int) -> "Examples":
        """Points as they are, or each segment's or polygon's corners and `count` random points inside it."""
        if self.kind == "points":
            return self
        size = self.corners.shape[1]
        weights = -torch.rand(count, size, generator=torch.Generator().manual_seed(0), dtype=torch.float64).log()
        weights = torch.cat([torch.eye(size), weights / weights.sum(1, keepdim=True)]).to(self.corners.dtype)
        points = torch.einsum("pk,nk...->np...", weights, self.corners).flatten(0, 1)
        indices = torch.arange(len(self)).repeat_interleave(len(weights)).tolist()
        labels = None if self.labels is None else self.labels[indices]
        return replace(self, kind="points", corners=points[:, None], labels=labels, **self._lists(indices))


def _digest(tensors: Iterable[Tensor]) -> bytes:
    digest = hashlib.sha256()
    for values in tensors:
        digest.update((values + 0.0).contiguous().numpy().data)  # adding 0 turns -0 into 0
    return digest.digest()
