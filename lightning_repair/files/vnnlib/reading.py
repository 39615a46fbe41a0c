"""A property as a specification for one model."""

import math
from collections.abc import Iterator, Sequence
from pathlib import Path

import torch
from torch import Tensor, nn

from ...errors import RepairError
from ...models.copying import exact_eval_mode, private_copy
from ...models.runner import Runner
from ...spec.boxes import Boxes
from ...spec.clauses import Avoid
from ...spec.requirements import Labels, Requirement
from .logic import Property, interpret
from .syntax import Malformed, commands, read_source


def read_vnnlib(path: str | Path, model: nn.Module, *, input_shape: Sequence[int] | None = None) -> Boxes:
    """The boxes of a `.vnnlib` or `.vnnlib.gz` file, which must avoid the outputs that it calls unsafe.

    `X_i` and `Y_i` count through one input and one output of `model`, flattened. `input_shape` is needed only where
    the model does not state it and takes neither a vector nor a square image.
    """
    try:
        found = interpret(commands(read_source(path)))
    except Malformed as error:
        raise RepairError("'{}', line {}: {}. {}.".format(path, *error.args)) from None
    lower, upper = torch.from_numpy(found.lower), torch.from_numpy(found.upper)
    shape, runner = _fitted(path, model, lower[:1], input_shape or getattr(model, "sample_shape", None))
    if (outputs := math.prod(runner.output_shape)) != found.a.shape[3]:
        raise RepairError(
            f"'{path}' declares {found.a.shape[3]} outputs, but the model has {outputs}. "
            "Give the model that it was written for."
        )
    return Boxes(lower.view(-1, *shape), upper.view(-1, *shape), _requirement(found, runner))


def counterexample_text(inputs: Tensor, outputs: Tensor) -> str:
    """VNN-COMP's result file for a property that one input breaks. Every number is exact."""
    named = (("X", inputs), ("Y", outputs))
    pairs = [f"({kind}_{i} {value!r})" for kind, values in named for i, value in enumerate(values.flatten().tolist())]
    return "sat\n(" + "\n ".join(pairs) + ")\n"


def _fitted(
    path: str | Path, model: nn.Module, example: Tensor, stated: Sequence[int] | None
) -> tuple[tuple[int, ...], Runner]:
    count, cause = example.shape[1], ""
    if stated is not None and math.prod(stated) != count:
        raise RepairError(
            f"'{path}' declares {count} inputs, but the model takes {math.prod(stated)}, of shape {tuple(stated)}. "
            "Give the model that it was written for."
        )
    with exact_eval_mode():
        own = private_copy(model)
        for shape in _shapes(own, count) if stated is None else [tuple(stated)]:
            try:
                return shape, Runner(own, example.view(1, *shape).repeat_interleave(2, 0))
            except RepairError as error:
                cause = cause or str(error).partition(" Pass what")[0]
    raise RepairError(f"'{path}' declares {count} inputs. {cause} Give the right model, or its input_shape.")


def _shapes(model: nn.Module, count: int) -> Iterator[tuple[int, ...]]:
    """A vector; else, what the first convolution would take as a sequence or a square image."""
    yield (count,)
    first = next((each for each in model.modules() if isinstance(each, nn.Conv1d | nn.Conv2d)), None)
    for channels in (1, 3) if first is None else (first.in_channels,):
        side = math.isqrt(count // channels)
        shape = (channels, count // channels) if isinstance(first, nn.Conv1d) else (channels, side, side)
        if math.prod(shape) == count:
            yield shape


def _requirement(found: Property, runner: Runner) -> Requirement:
    """A softmax cannot be bounded, but a class that beats all others does so before it too."""
    a, b = torch.from_numpy(found.a), torch.from_numpy(found.b)
    if (
        runner.has_output_activation
        and runner.tail != "sigmoid"
        and a.shape[1:3] == (a.shape[3] - 1, 1)
        and not b.any()
    ):
        labels, classes = a[:, 0, 0].argmax(1), torch.eye(a.shape[3]).to(a)
        competitors = classes[labels][:, None] - a[:, :, 0]
        is_one_each = ((competitors == 0) | (competitors == 1)).all() and (competitors.sum(2) == 1).all()
        if is_one_each and torch.equal(competitors.sum(1), 1 - classes[labels]):
            return Labels(labels, margin=0.0)
    return Avoid(a, b)
