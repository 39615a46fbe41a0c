"""A model bound to finitely many inputs, as a function of its parameters: the input to linearisation."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass

from torch import Tensor

from .spec.batches import Batch, batch_size, spans, take


@dataclass(frozen=True)
class Samples:
    """`run(parameters, batch)` gives the `(len(batch), outputs)` values of a batch taken from `inputs`.

    `run` is differentiable in `parameters`, moves the batch to their device, and treats each sample on its own.
    Where it hands a parameter straight to `F.linear` or `F.conv1d/2d/3d`, Jacobian rows are kept as factors.
    """

    run: Callable[[Mapping[str, Tensor], Batch], Tensor]
    inputs: Batch
    parameters: Mapping[str, Tensor]
    chunk: int
    """How many samples to run at once."""
    by_position: bool = False
    """For reference inputs: whether each output is a direction for K-FAC, summed over the unpadded positions."""

    def __len__(self) -> int:
        return batch_size(self.inputs)

    def chunks(self) -> Iterator[tuple[slice, Batch]]:
        for span in spans(len(self), self.chunk):
            yield span, take(self.inputs, span)
