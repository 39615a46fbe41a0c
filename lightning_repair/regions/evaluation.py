"""Evaluate the network at key points, as a function of some of its parameters."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor

from ..samples import Samples
from ..spec.batches import concatenate, spans
from ..tracing.ir import PiecewiseLinear
from ..tracing.program import Values
from .boundaries import with_boundary_faces
from .faces import Faces
from .restriction import MOST_NUMBERS, Restriction

OutputsOf = Callable[[Callable[[Mapping[str, Tensor]], Tensor]], Tensor]
"""Gives a repaired model's outputs, from a function that runs the network with some parameters replaced."""

_KEPT_BYTES = 256 << 20
_NOISE = 2.0**-6  # Values below this fraction of a neuron's tolerance, some thirty roundings, are set to zero.
_SAMPLES_CHUNKS = 8  # Computing Jacobians has more overhead for each chunk, so its chunks are this many times larger.


@dataclass(frozen=True)
class FaceBlock:
    """Some faces, and the outputs at their corners."""

    index: Tensor
    faces: Faces
    outputs: Tensor
    vertices: Tensor | None = None
    """Where `outputs` has one row for each vertex, and not for each corner: that vertex's index among all."""

    @property
    def sharing(self) -> tuple[Tensor, Tensor]:
        """One corner for each row of `outputs`, and for each corner its row."""
        if self.vertices is not None:
            return self.faces.vertices
        each = torch.arange(len(self.outputs), device=self.index.device)
        return each, each


class KeyPointEvaluation:
    """A key point is a point with a face, and its value is that under the face's activation pattern.

    The network is continuous, so a pattern matters only at activations that depend on the repaired parameters. `moved`
    lists the steps that do.
    """

    def __init__(self, restriction: Restriction, regions: Faces, moved: Sequence[int]) -> None:
        self._restriction, self._program = restriction, restriction.program
        self._start = min(moved, default=len(self._program) - 1)
        self._activations = [position for position in moved if position in self._program.activations]
        found = (
            with_boundary_faces(restriction, regions, self._activations) if self._activations else (regions, {}, False)
        )
        self.faces, self._recorded, self.breakpoints_coincide = found
        self._chunk = restriction.chunk(self._start)

    @property
    def is_continuous(self) -> bool:
        """Whether faces that share a vertex agree on it, whatever the parameters."""
        return not self._activations

    def samples(
        self, faces: Tensor, points: Tensor, parameters: Mapping[str, Tensor], vertices: Tensor | None = None
    ) -> Samples:
        """The network at these points, as a function of `parameters`. `vertices` has each point's vertex, or -1.

        All that comes before the parameters is computed once if it is small, and else whenever it is needed.
        """
        chunk = self._program.chunk(self._start) * _SAMPLES_CHUNKS
        if self._fits_cache(len(faces)):
            return Samples(self._run, self._cached_prepare(faces, points, vertices), parameters, chunk)

        def run(moved: Mapping[str, Tensor], batch: Any) -> Tensor:
            return self._run(moved, self._prepare(*batch))

        return Samples(run, (faces, points), parameters, chunk)

    def blocks(self, outputs_of: OutputsOf) -> Iterator[FaceBlock]:
        """The outputs at every corner of every face."""
        faces, width = self.faces, self._program.steps[-1].width
        most = max(1, MOST_NUMBERS // 32 // (width * int(faces.counts.max())))
        for span in spans(len(faces), most):
            index = torch.arange(span.start, span.stop, device=faces.spec_index.device)
            some = faces if len(index) == len(faces) else faces.take(span)
            corners = some.vertices[0] if self.is_continuous else slice(None)
            face, points = index[some.face_of_corner[corners]], some.corners[corners]
            vertices = faces.vertices[1][int(faces.firsts[span.start]) :][corners] if self.is_continuous else None
            outputs = []
            for chunk in spans(len(face), self._chunk):
                batch = self._cached_prepare(face[chunk], points[chunk], None if vertices is None else vertices[chunk])
                outputs.append(outputs_of(partial(self._run, batch=batch)))
            yield FaceBlock(index, some, torch.cat(outputs), vertices)

    def _fits_cache(self, points: int) -> bool:
        activations = (self._program.activations[at] for at in self._activations)
        patterns = sum(activation.width * activation.competitor_count for activation in activations)
        return points * (8 * self._program.live_width(self._start) + patterns) <= _KEPT_BYTES

    @cached_property
    def _at_vertices(self) -> Values | None:
        """What comes before the parameters, which the key points and every check have in common."""
        if not self.is_continuous or not self._fits_cache(len(corners := self.faces.vertices[0])):
            return None
        return self._prepare(self.faces.face_of_corner[corners], self.faces.corners[corners])[0]

    def _cached_prepare(self, faces: Tensor, points: Tensor, vertices: Tensor | None) -> tuple[Values, Values]:
        """`_prepare`, with no new work at the vertices."""
        if vertices is None or (known := self._at_vertices) is None:
            return self._prepare(faces, points)
        self._restriction.check_deadline()
        values = {key: value.index_select(0, vertices.clamp_min(0)) for key, value in known.items()}
        if (others := vertices < 0).any():
            for key, value in self._prepare(faces[others], points[others])[0].items():
                values[key][others] = value
        return values, {}

    def _prepare(self, faces: Tensor, points: Tensor) -> tuple[Values, Values]:
        parts = []
        for span in spans(len(faces), self._chunk):
            self._restriction.check_deadline()
            spec_index = self.faces.spec_index[faces[span]]
            values = self._restriction.values(spec_index, points[span], self._start)
            # If a neuron is zero at a vertex except for rounding, the solver must not be able to exploit that error.
            for at in values.keys() & self._program.activations.keys():
                noise = self._restriction.tolerances[at].mul(_NOISE).index_select(0, spec_index)
                values[at] = values[at] * (values[at].abs() > noise)
            parts.append((values, self._patterns(faces[span])))
        values, patterns = parts[0] if len(parts) == 1 else concatenate(parts)
        return values, patterns

    def _patterns(self, faces: Tensor) -> Values:
        patterns: Values = {}
        if not self._activations:
            return patterns
        faces, repeats = faces.unique_consecutive(return_inverse=True)
        rows = self.faces.recorded[faces]

        def visitor(position: int, activation: PiecewiseLinear, operands: list[Tensor], tolerance: Tensor) -> None:
            pattern = activation.pattern(operands, tolerance)
            if self._recorded:
                pattern[rows >= 0] = self._recorded[position][rows[rows >= 0]]
            patterns[position] = pattern.index_select(0, repeats)

        self._restriction.visit(self.faces.spec_index[faces], self.faces.anchors[faces], self._activations, visitor)
        return patterns

    def _run(self, parameters: Mapping[str, Tensor], batch: Any) -> Tensor:
        values, patterns = batch

        def at_activation(position: int, activation: PiecewiseLinear, operands: list[Tensor]) -> Tensor:
            pattern = patterns.get(position)
            return activation.value(operands) if pattern is None else activation.under(operands, pattern)

        return self._program.finish(values, self._start, self._program.weights.replacing(parameters), at_activation)
