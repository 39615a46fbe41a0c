"""Ordinary inputs, for `reference=` and `keep=`: which positions are not padding, and how they weigh a change."""

import inspect
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from ..errors import RepairError
from ..evaluation.data import CleanBatch
from ..models.calling import arguments
from ..models.runner import Runner
from ..samples import Samples
from ..spec.batches import Batch, batch_size, take, tensors
from ..spec.grid import Grid, has_positions
from ..spec.positions import Positions
from ..spec.requirements import DEFAULT_THRESHOLD, logit_of
from ..verification.properties import CompiledProperty

# The names under which `forward` takes a mask, and the value that marks padding in each.
_MASKS = {"attention_mask": 0, "padding_mask": 1, "key_padding_mask": 1, "src_key_padding_mask": 1}
_MOST_POSITIONS = 4096  # A reference input with more positions than this is represented by a sample of them.
# With at most this many classes, each gets a backward pass of its own. Passes through a last layer cost little.
_EXACT_CLASSES, _EXACT_CLASSES_OF_A_HEAD = 16, 256


def grid_of(runner: Runner, user_properties: Sequence[CompiledProperty]) -> Grid | None:
    """How the outputs of ordinary inputs hold positions, if the specification has labels and they do."""
    shape = runner.output_shape
    for prop in user_properties:
        own = prop.runner.output_shape
        if len(own) == len(shape) and isinstance(prop.constraints, Positions):
            grid = Grid(shape, prop.constraints.grid.axis)
            return grid if grid.size > 1 else None
        if len(own) == len(shape) and prop.constraints.ranks_classes and has_positions(shape):
            return Grid(shape, own.index(max(own)))  # The property's own inputs have just one position.
    return None


def threshold_of(user_properties: Sequence[CompiledProperty]) -> Any:
    """The probability above which the specification takes an output for a yes: one number, or one for each output."""
    thresholds = (getattr(prop.source.requirement, "threshold", DEFAULT_THRESHOLD) for prop in user_properties)
    return next((each for each in thresholds if logit_of(each).any()), DEFAULT_THRESHOLD)


def real_positions(data: CleanBatch, model: nn.Module, grid: Grid) -> Tensor:
    """`(inputs, positions)`: False at padding, as labels, a mask or else an embedding's `padding_idx` show it."""
    shape = (batch_size(data.inputs), *grid.positions)

    def fits(value: Any) -> bool:
        return isinstance(value, Tensor) and [n for n in value.shape if n != 1] == [n for n in shape if n != 1]

    given = _named_arguments(model, data.inputs)
    masks = [(given[name] != 0) != bool(pad) for name, pad in _MASKS.items() if fits(given.get(name))]
    if data.real is not None and fits(data.real):
        masks.append(data.real)
    elif data.real is not None and data.real.ndim > 1 and not data.real.all():
        raise RepairError(
            f"Kept or reference inputs come with labels or a mask of shape {tuple(data.real.shape)}, but their "
            f"positions have shape {shape}, so the padding cannot be told. Give one label for each position."
        )
    tables = [module for module in model.modules() if isinstance(module, nn.Embedding)]
    tokens = tensors(data.inputs)[0]
    if not masks and tables and fits(tokens) and not tokens.is_floating_point() and tables[0].padding_idx is not None:
        masks.append(tokens != tables[0].padding_idx)
    real = torch.ones(shape[0], grid.size, dtype=torch.bool)
    for mask in masks:
        real &= mask.cpu().reshape(shape[0], -1)
    return real


def _named_arguments(model: nn.Module, batch: Batch) -> dict[str, Any]:
    if not isinstance(batch, tuple):
        return dict(batch) if isinstance(batch, Mapping) else {}
    return dict(zip(inspect.signature(model.forward).parameters, arguments(model, batch)[0], strict=False))


def reference_samples(
    data: CleanBatch,
    runner: Runner,
    user_properties: Sequence[CompiledProperty],
    parameters: tuple[str, ...],
    generator: torch.Generator,
) -> Samples | None:
    """The function of the parameters whose gradients weigh a change. None if the batch is all padding.

    With positions, each output is a sum over an input's real positions of its scores along some direction. Few
    classes give one output each, with a random sign at each position so that positions add up as if independent.
    Many classes give one output: the log-likelihood of classes drawn from the model's own predictions.
    """
    grid = grid_of(runner, user_properties)
    if grid is None:
        return runner.samples(data.inputs, parameters, scores=all(prop.on_scores for prop in user_properties))
    real = real_positions(data, runner.model, grid)
    if not real.any():
        return None
    inputs, real = take(data.inputs, real.any(1)), real[real.any(1)]
    draws = torch.full(real.shape, -1.0).masked_scatter_(real, torch.rand(int(real.sum()), generator=generator))
    most = int(real.sum(1).max())
    positions = draws.topk(min(most, _MOST_POSITIONS), 1).indices
    weights = real.gather(1, positions).float()
    draws = weights.masked_scatter(weights > 0, torch.rand(int(weights.sum()), generator=generator))
    positions = torch.where(weights > 0, positions, positions[:, :1])
    is_head = runner.trace.is_affine_in(parameters, scores=True)
    exact = grid.classes <= (_EXACT_CLASSES_OF_A_HEAD if is_head else _EXACT_CLASSES)
    samples = runner.samples(inputs, parameters, scores=True)

    def run(values: Mapping[str, Tensor], chunk: Any) -> Tensor:
        batch, positions, weights, draws = chunk
        scores = grid.scores(samples.run(values, batch), positions)
        weights, draws = weights.to(scores)[..., None], draws.to(scores.device)[..., None]
        if exact:
            scores = scores.masked_fill(scores.isinf(), 0.0)
            return ((scores - scores.mean(2, keepdim=True)) * weights * (1 - 2 * (draws < 0.5))).sum(1)
        likelihoods = scores.float().log_softmax(2)
        cumulative = likelihoods.detach().exp().cumsum(2)
        drawn = (cumulative <= draws * cumulative[..., -1:]).sum(2, keepdim=True).clamp(max=grid.classes - 1)
        return (likelihoods.gather(2, drawn).to(scores) * weights).sum(1)

    return replace(samples, run=run, inputs=(inputs, positions, weights, draws), by_position=True)
