"""The network at key points, as a function of some of its parameters."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..samples import Samples
from ..spec.batches import concatenate, spans
from .borders import with_borders
from .faces import Faces
from .program import Values
from .restriction import MOST_NUMBERS, Restriction
from .steps import Kink

Serving = Callable[[Callable[[Mapping[str, Tensor]], Tensor]], Tensor]
"""Gives a served model's outputs from the network's, as a function of the parameters that differ."""

_KEPT_BYTES = 256 << 20
_SAMPLES_CHUNKS = 8  # the decoupling has more to do for each chunk than we have, so it gets larger ones


@dataclass(frozen=True)
class Block:
    """Some faces, and the outputs at their corners."""

    index: Tensor
    faces: Faces
    outputs: Tensor


class Evaluation:
    """A key point is a pair of a face and a point: the value there under the face's pattern.

    The network is continuous, so a pattern matters only at the kinks that come after the `parameters`.
    """

    def __init__(self, restriction: Restriction, regions: Faces, parameters: frozenset[str]) -> None:
        self._restriction, self._program = restriction, restriction.program
        moved = self._program.moved_by(parameters)
        self._start = min(moved, default=len(self._program) - 1)
        self._kinks = [position for position in moved if position in self._program.kinks]
        found = with_borders(restriction, regions, self._kinks) if self._kinks else (regions, {}, False)
        self.faces, self._recorded, self.kinks_coincide = found
        self._chunk = restriction.chunk(self._start)

    @property
    def is_continuous(self) -> bool:
        """Whether faces that share a vertex agree on it, whatever the parameters."""
        return not self._kinks

    def samples(self, faces: Tensor, points: Tensor, parameters: Mapping[str, Tensor]) -> Samples:
        """All that comes before the parameters is computed once if it is small, and else whenever it is needed."""
        chunk = self._program.chunk(self._start) * _SAMPLES_CHUNKS
        patterns = sum(self._program.kinks[at].width * self._program.kinks[at].contestants for at in self._kinks)
        if len(faces) * (8 * self._program.live_width(self._start) + patterns) <= _KEPT_BYTES:
            return Samples(self._run, self._prepare(faces, points), parameters, chunk)

        def run(moved: Mapping[str, Tensor], batch: Any) -> Tensor:
            return self._run(moved, self._prepare(*batch))

        return Samples(run, (faces, points), parameters, chunk)

    def blocks(self, serving: Serving) -> Iterator[Block]:
        """The outputs at every corner of every face."""
        faces, width = self.faces, self._program.steps[-1].width
        most = max(1, MOST_NUMBERS // 32 // (width * int(faces.counts.max())))
        for span in spans(len(faces), most):
            index = torch.arange(span.start, span.stop, device=faces.owners.device)
            some = faces if len(index) == len(faces) else faces.take(span)
            needed, shared = some.vertices if self.is_continuous else (slice(None), slice(None))
            face, points = index[some.face_of_corner[needed]], some.corners[needed]
            outputs = []
            for chunk in spans(len(face), self._chunk):
                outputs.append(serving(partial(self._run, batch=self._prepare(face[chunk], points[chunk]))))
            yield Block(index, some, torch.cat(outputs)[shared])

    def _prepare(self, faces: Tensor, points: Tensor) -> tuple[Values, Values]:
        parts = []
        for span in spans(len(faces), self._chunk):
            self._restriction.tick()
            values = self._restriction.values(self.faces.owners[faces[span]], points[span], self._start)
            parts.append((values, self._patterns(faces[span])))
        values, patterns = parts[0] if len(parts) == 1 else concatenate(parts)
        return values, patterns

    def _patterns(self, faces: Tensor) -> Values:
        patterns: Values = {}
        if not self._kinks:
            return patterns
        faces, repeats = faces.unique_consecutive(return_inverse=True)
        rows = self.faces.recorded[faces]

        def look(position: int, kink: Kink, operands: list[Tensor], tolerance: Tensor) -> None:
            pattern = kink.pattern(operands, tolerance)
            if self._recorded:
                pattern[rows >= 0] = self._recorded[position][rows[rows >= 0]]
            patterns[position] = pattern.index_select(0, repeats)

        self._restriction.visit(self.faces.owners[faces], self.faces.anchors[faces], self._kinks, look)
        return patterns

    def _run(self, parameters: Mapping[str, Tensor], batch: Any) -> Tensor:
        values, patterns = batch

        def at_kink(position: int, kink: Kink, operands: list[Tensor]) -> Tensor:
            return kink.under(operands, patterns[position]) if position in patterns else kink.value(operands)

        return self._program.finish(values, self._start, self._program.weights.replacing(parameters), at_kink)
