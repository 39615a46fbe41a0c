"""Differential tests of a module that is a PyTorch copy of a model file, against the runtime that deploys the file."""

from collections.abc import Callable
from contextlib import ExitStack
from typing import Any, Protocol, runtime_checkable

import torch
from torch import Tensor, nn

from ..models.runner import Runner
from ..spec.batches import Batch
from ..spec.properties import Region

_SAMPLES = 256  # The regions of one property have this many samples of each kind between them.
_LEAST_SAMPLES = 4  # Each region has at least this many of each kind.
_TO_CORNERS = 16  # Samples that are drawn this far outwards have nearly all their coordinates at an end.


@runtime_checkable
class FileCopy(Protocol):
    """A module that was converted from a model file."""

    def check_conversion(self, inputs: Tensor, what: str) -> None:
        """Raise a `RepairError` unless a proof about `what`, which contain these inputs, would hold for the file."""

    def file_runner(self) -> Callable[..., Tensor] | None:
        """`forward` in the file's own runtime, with the present weights. None where the copy can stand for the file."""


def check_conversions(runner: Runner, regions: Region) -> None:
    """Refuse a proof about these regions if some part of the model does not compute what its file does there."""
    if not (copies := file_copies(runner.model)):
        return

    def check(copy: Any, inputs: tuple[Tensor, ...]) -> None:
        copy.check_conversion(inputs[0], type(regions).__name__)

    with ExitStack() as hooks:
        for copy in copies:
            hooks.enter_context(copy.register_forward_pre_hook(check))
        runner.outputs(sample_regions(regions), scores=False)


def file_outputs(runner: Runner, inputs: Batch) -> Tensor | None:
    """The model's flat outputs with each copy replaced by its file, or None if that can make no difference."""
    if not (runs := {copy: run for copy in file_copies(runner.model) if (run := copy.file_runner())}):
        return None

    def replace_output(copy: Any, inputs: tuple[Any, ...], named: dict[str, Any], output: Tensor) -> Tensor:
        return runs[copy](*inputs, **named).reshape(output.shape).to(output)

    with ExitStack() as hooks:
        for copy in runs:
            hooks.enter_context(copy.register_forward_hook(replace_output, prepend=True, with_kwargs=True))
        return runner.outputs(inputs, scores=False)


def sample_regions(regions: Region) -> Tensor:
    """The listed corners of every region, points inside it, and points at or near its other corners."""
    generator, count = torch.Generator().manual_seed(0), max(_LEAST_SAMPLES, _SAMPLES // len(regions))
    drawn = (regions.sample(count, generator, outwards).flatten(0, 1) for outwards in (1, _TO_CORNERS))
    return torch.cat([regions.corners, *drawn])


def file_copies(model: nn.Module) -> list[Any]:
    """The submodules that are a `FileCopy`."""
    return [module for module in model.modules() if hasattr(module, "file_runner") and isinstance(module, FileCopy)]
