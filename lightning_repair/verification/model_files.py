"""Differential tests of a module that is a PyTorch copy of a model file, against the runtime that deploys the file."""

from collections.abc import Callable
from contextlib import ExitStack
from typing import Any, Protocol, runtime_checkable

import torch
from torch import Tensor, nn

from ..models.runner import Runner
from ..spec.batches import Batch
from ..spec.boxes import Boxes
from ..spec.polytopes import Polygons, Segments

_SAMPLES = 256  # corners, and again interior points, shared among the regions of one property
_LEAST_SAMPLES = 4  # of each kind in each region, however many regions there are


@runtime_checkable
class FileCopy(Protocol):
    """A module that was converted from a model file."""

    def check_conversion(self, inputs: Tensor, what: str) -> None:
        """Raise a `RepairError` unless a proof about `what`, which contain these inputs, would hold for the file."""

    def file_runner(self) -> Callable[..., Tensor] | None:
        """`forward` in the file's own runtime, with the present weights. None where the copy can stand for the file."""


def check_conversions(runner: Runner, regions: Boxes | Segments | Polygons) -> None:
    """Refuse a proof about these regions if some part of the model does not compute what its file does there."""
    if not (copies := _copies(runner.model)):
        return

    def check(copy: Any, inputs: tuple[Tensor, ...]) -> None:
        copy.check_conversion(inputs[0], type(regions).__name__)

    with ExitStack() as hooks:
        for copy in copies:
            hooks.enter_context(copy.register_forward_pre_hook(check))
        runner.outputs(sample_regions(regions), scores=False)


def file_outputs(runner: Runner, inputs: Batch) -> Tensor | None:
    """The model's flat outputs with each copy replaced by its file, or None if that can make no difference."""
    if not (runs := {copy: run for copy in _copies(runner.model) if (run := copy.file_runner())}):
        return None

    def replace_output(copy: Any, inputs: tuple[Any, ...], named: dict[str, Any], output: Tensor) -> Tensor:
        return runs[copy](*inputs, **named).reshape(output.shape).to(output)

    with ExitStack() as hooks:
        for copy in runs:
            hooks.enter_context(copy.register_forward_hook(replace_output, prepend=True, with_kwargs=True))
        return runner.outputs(inputs, scores=False)


def sample_regions(regions: Boxes | Segments | Polygons) -> Tensor:
    """Corners and interior points of every region. Of a box's corners, these are the two extreme and random others."""
    generator, count = torch.Generator().manual_seed(0), max(_LEAST_SAMPLES, _SAMPLES // len(regions))
    if isinstance(regions, Boxes):
        lower, upper = regions.lower.cpu(), regions.upper.cpu()
        fractions = torch.rand(2, count, *lower.shape, generator=generator, dtype=lower.dtype, device="cpu")
        inside = [lower.where(fractions[0] < 0.5, upper), lower.lerp(upper, fractions[1])]
    else:
        corners = zip(regions.starts, regions.ends, strict=True) if isinstance(regions, Segments) else regions.vertices
        inside = [_mixtures(torch.stack(list(own)).cpu(), count, generator)[None] for own in corners]
    return torch.cat([regions.corners.cpu(), *(points.flatten(0, 1) for points in inside)])


def _mixtures(corners: Tensor, count: int, generator: torch.Generator) -> Tensor:
    weights = corners.new_empty(count, len(corners)).exponential_(generator=generator)
    return torch.tensordot(weights / weights.sum(1, keepdim=True), corners, 1)


def _copies(model: nn.Module) -> list[Any]:
    return [module for module in model.modules() if hasattr(module, "file_runner") and isinstance(module, FileCopy)]
