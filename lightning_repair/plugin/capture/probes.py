"""Run the live model once more, and leave no trace of that."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import nn

from ...models.calling import call
from ...models.output_activation import OutputActivationTracker
from ...pipeline.hooks import Hooks, output_of
from ...spec.batches import Batch, batch_size, map_tensors, take


def find_output_activation(model: nn.Module, inputs: Batch, hooks: Hooks) -> str | None:
    """The softmax, log-softmax or sigmoid that the model ends in."""
    few = map_tensors(torch.clone, take(inputs, slice(2)))
    with untouched(model), OutputActivationTracker() as tracker:
        tail = tracker.tail(output_of(call(model, few), batch_size(few), hooks))
    return None if tail is None else tail.kind


@contextmanager
def untouched(model: nn.Module) -> Iterator[None]:
    """Run the live model in eval mode and uncompiled, then put back its modes and any buffer that the pass moved."""
    saved = [(module, module.training, dict(module._buffers)) for module in model.modules()]
    try:
        for module, _, buffers in saved:
            module.training = False
            module._buffers.update({name: buffer.clone() for name, buffer in buffers.items() if buffer is not None})
        with torch.no_grad(), torch.compiler.set_stance("force_eager"):
            yield
    finally:
        for module, mode, buffers in saved:
            module.training = mode
            module._buffers.update(buffers)
