"""A program restricted to some lines or planes. A point is given by its polytope and one or two coordinates."""

from collections.abc import Callable

import torch
from torch import Tensor

from ..errors import RepairError
from ..spec.batches import spans
from ..tracing.ir import PiecewiseLinear, TwoSlope
from ..tracing.program import Program, Values

RESOLUTION = 2.0**-41
"""Values are equal if they differ by less than this fraction of a neuron's size: float64's rounding, with a margin."""
MOST_NUMBERS = 1 << 27
"""The most float64 numbers (1 GiB) that any one step of the work may hold."""
_CACHE_DIVISOR = 4  # Points run in chunks this many times smaller than the program allows, which stay in the cache.
_PROBES = 2  # How many random inputs help to estimate the size of each neuron.
_INPUT_VALUES = {"cpu": 1 << 16}  # How many input values are interpolated at a time, so that they stay in the cache.


class Restriction:
    """`frames` is `(polytopes, 1 + coordinates, *input_shape)`: the inputs at the origin and at 1 along each axis."""

    def __init__(self, program: Program, frames: Tensor, check_deadline: Callable[[], None]) -> None:
        self.program, self.check_deadline = program, check_deadline
        units = sum(activation.width for activation in program.activations.values())
        if len(frames) * units > MOST_NUMBERS:
            raise RepairError(
                f"The regions of {len(frames):,} polytopes in a model with {units:,} units do not fit in memory. "
                "Use fewer polytopes, or sampled Points."
            )
        self.frames = frames.reshape(*frames.shape[:2], -1).to(program.device).double().transpose(0, 1).contiguous()
        self._sizes = self.frames.abs().amax(0)
        self._zeros = (self._sizes * 2.0**-50).to(program.dtype)
        self._entries: dict[int, Values] = {}
        parts = [self._probe(span) for span in spans(len(frames), max(1, program.chunk() // (3 + _PROBES)))]
        self.tolerances = {at: RESOLUTION * torch.cat([part[at] for part in parts]) for at in program.activations}
        """For each activation, the `(polytopes, units)` distances within which a unit is on its breakpoint."""
        self.output_tolerance = RESOLUTION * torch.cat([part[len(program) - 1] for part in parts])

    def inputs(self, spec_index: Tensor, points: Tensor) -> Tensor:
        """Real inputs, in the model's precision and shape."""
        inputs = self.frames.new_empty(len(spec_index), self.frames.shape[2], dtype=self.program.dtype)
        chunk = max(1, _INPUT_VALUES.get(inputs.device.type, inputs.numel()) // inputs.shape[1])
        for span in spans(len(spec_index), chunk):
            inputs[span] = _interpolate(self.frames, spec_index[span], points[span])
            # Rounding to the model's precision removes our own rounding everywhere but at zero.
            inputs[span] *= inputs[span].abs().gt_(self._zeros.index_select(0, spec_index[span]))
        return inputs.reshape(-1, *self.program.input_shape)

    def entry(self, stop: int) -> tuple[int, Values]:
        """The narrowest step up to `stop` before which everything is affine, and the frames' values there."""
        program = self.program
        start = min(range(min([stop, *program.activations]), 0, -1), key=program.live_width)
        if start not in self._entries:
            chunks = spans(self.frames.shape[1], program.chunk())
            parts = [program.advance({0: self.frames[:, span]}, 1, start) for span in chunks]
            self._entries[start] = {key: torch.cat([part[key] for part in parts], 1) for key in parts[0]}
        return start, self._entries[start]

    def values(self, spec_index: Tensor, points: Tensor, stop: int) -> Values:
        """What the steps from `stop` on need, at these points."""
        start, frames = self.entry(stop)
        values = {key: _interpolate(frame, spec_index, points) for key, frame in frames.items()}
        return self.program.advance(values, start, stop)

    def visit(
        self,
        spec_index: Tensor,
        points: Tensor,
        activations: list[int],
        visitor: Callable[[int, PiecewiseLinear, list[Tensor], Tensor], None],
    ) -> None:
        """Call `visitor(position, activation, operands, tolerance)` at each of these activations, for these points."""

        def at_activation(position: int, activation: PiecewiseLinear, operands: list[Tensor]) -> Tensor:
            if position in activations:
                visitor(position, activation, operands, self.tolerances[position].index_select(0, spec_index))
            return activation.value(operands)

        values = self.values(spec_index, points, activations[0])
        self.program.advance(values, activations[0], activations[-1] + 1, at_activation=at_activation)

    def chunk(self, stop: int) -> int:
        """How many points to take through `values` and on to the output at once."""
        return max(4, self.program.chunk(self.entry(stop)[0]) // _CACHE_DIVISOR)

    def _probe(self, span: slice) -> Values:
        """Estimate the magnitude of the terms summed in each neuron and each output, which sets their rounding error.

        The terms may cancel on the frame, so inputs with random signs are run too, and their activations are perturbed.
        A neuron that is inactive on all of these may be active elsewhere, so each also leaks a little of its input.
        """
        self.check_deadline()
        sizes: Values = {}
        generator = torch.Generator().manual_seed(0)

        def fractions(width: int) -> Tensor:
            return (torch.rand(_PROBES, 1, width, generator=generator) * 2 - 1).to(self.frames)

        def at_activation(position: int, activation: PiecewiseLinear, operands: list[Tensor]) -> Tensor:
            sizes[position] = activation.size(operands).amax(0)
            leak = 0.1 * (operands[0] - operands[0][0]) if isinstance(activation, TwoSlope) else 0.0
            value = activation.value(operands) + leak
            value[-_PROBES:] *= 1 + 0.1 * fractions(activation.width)
            return value

        probes = torch.cat([self.frames[:, span], fractions(self.frames.shape[2]) * self._sizes[span]])
        sizes[len(self.program) - 1] = self.program.finish({0: probes}, 1, at_activation=at_activation).abs().amax(0)
        if not all(size.isfinite().all() for size in sizes.values()):
            raise RepairError("The model gives NaN or infinity on these polytopes. Fix its weights or the inputs.")
        return sizes


def _interpolate(frames: Tensor, spec_index: Tensor, points: Tensor) -> Tensor:
    result = frames[0].index_select(0, spec_index)
    across = frames[2].index_select(0, spec_index).sub_(result) if len(frames) == 3 else None
    result.lerp_(frames[1].index_select(0, spec_index), points[:, :1])
    return result if across is None else result.addcmul_(across, points[:, 1:])
