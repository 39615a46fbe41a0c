"""Turn a VNN-LIB property into `Boxes` for one model."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import torch
from torch import Tensor, nn

from ...errors import RepairError
from ...models.copying import exact_eval_mode, private_copy
from ...models.runner import Runner
from ...spec.boxes import Boxes
from ...spec.clauses import Avoid, Outside
from ...spec.constraints import Constraints
from ...spec.requirements import Labels, Requirement
from ..opening import read_text
from .logic import UnsafeRegions, interpret
from .syntax import Malformed, commands

_MAX_BYTES = 32 << 20  # A ball around a 224×224 photo takes half of this.
_LOGIT_RANGE = 70.0  # A logit this far below the largest still has a probability that float32 holds in full.
_TIE_ULPS = 256  # Within that range, logits that differ by this many units of 1's last place give different outputs.


def read_vnnlib(path: str | Path, model: nn.Module, *, input_shape: Sequence[int] | None = None) -> Boxes:
    """The boxes of a `.vnnlib` or `.vnnlib.gz` file, which must avoid the outputs that it calls unsafe.

    `X_i` and `Y_i` count through one input and one output of `model`, flattened. `input_shape` is needed only where
    the model does not state it and takes neither a vector nor a square image.
    """
    text = read_text(path, errors="replace", limit=_MAX_BYTES)  # Only the comments can be in a code page.
    try:
        found = interpret(commands(text))
    except Malformed as error:
        raise RepairError("'{}', line {}: {}. {}.".format(path, *error.args)) from None
    lower, upper = torch.from_numpy(found.lower), torch.from_numpy(found.upper)
    shape, runner = _input_shape(path, model, lower[:1], input_shape or getattr(model, "sample_shape", None))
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


def _input_shape(
    path: str | Path, model: nn.Module, example: Tensor, given: Sequence[int] | None
) -> tuple[tuple[int, ...], Runner]:
    """The shape of one input, as given or as the first that the model runs on, and the model probed with it."""
    count, cause = example.shape[1], ""
    if given is not None and math.prod(given) != count:
        raise RepairError(
            f"'{path}' declares {count} inputs, but the model takes {math.prod(given)}, of shape {tuple(given)}. "
            "Give the model that it was written for."
        )
    with exact_eval_mode():
        own = private_copy(model)
        for shape in _candidate_shapes(own, count) if given is None else [tuple(given)]:
            try:
                return shape, Runner(own, example.view(1, *shape).repeat_interleave(2, 0))
            except RepairError as error:
                cause = cause or str(error).partition(" Pass what")[0]
    raise RepairError(f"'{path}' declares {count} inputs. {cause} Give the right model, or its input_shape.")


def _candidate_shapes(model: nn.Module, count: int) -> Iterator[tuple[int, ...]]:
    """A vector, and then what the first convolution would take as a sequence or a square image."""
    yield (count,)
    first = next((each for each in model.modules() if isinstance(each, nn.Conv1d | nn.Conv2d)), None)
    for channels in (1, 3) if first is None else (first.in_channels,):
        side = math.isqrt(count // channels)
        shape = (channels, count // channels) if isinstance(first, nn.Conv1d) else (channels, side, side)
        if math.prod(shape) == count:
            yield shape


def _requirement(found: UnsafeRegions, runner: Runner) -> Requirement:
    """A softmax cannot be bounded, but it keeps the order of the logits. So a comparison of outputs is proved there."""
    a, b = torch.from_numpy(found.a), torch.from_numpy(found.b)
    rows, limits = a[b.isfinite()], b[b.isfinite()]
    compares_two = ((rows != 0).sum(1) == 2) & (rows.sum(1) == 0) & (limits <= 0) & (limits >= -math.ulp(0))
    if runner.output_activation not in ("softmax", "log_softmax") or not compares_two.all():
        return Avoid(a, b)
    labels, classes = a[:, 0, 0].argmax(1), torch.eye(a.shape[3], device="cpu").to(a)
    if a.shape[1:3] == (a.shape[3] - 1, 1) and not b.any():
        competitors = classes[labels][:, None] - a[:, :, 0].sign()
        if (competitors >= 0).all() and torch.equal(competitors.sum(1), 1 - classes[labels]):
            return Labels(labels, margin=0.0)
    return _AvoidOrders(a.sign(), b, torch.finfo(runner.dtype).eps)


@dataclass(frozen=True, eq=False)
class _AvoidOrders(Avoid):
    """Unsafe orders of a softmax's outputs. They are proved on the logits, with slack for ties from rounding."""

    eps: float
    on_scores = True

    def bind(self, count: int, shape: Sequence[int]) -> Constraints:
        a, b, classes = self.a, self.b, torch.eye(self.a.shape[3], device="cpu").to(self.a)
        # Two probabilities also tie by both underflowing. Where a tie is unsafe, the class that has to win must stay
        # within reach of the largest logit, unless its region compares every class, and so the largest.
        has_ties = (b >= 0) & b.isfinite() & ~(a != 0).any(2).all(2, keepdim=True)
        winners = ((a > 0) & has_ties[..., None]).any(2).any(1)
        chosen = winners.byte().topk(int(winners.sum(1).max()))
        guard_a = a.new_zeros(len(a), chosen.indices.shape[1] * len(classes), *a.shape[2:])
        guard_b = torch.full_like(guard_a[..., 0], torch.inf)
        guard_a[:, :, 0] = (classes[chosen.indices][:, :, None] - classes).flatten(1, 2)
        guard_b[:, :, 0] = torch.where(chosen.values > 0, -_LOGIT_RANGE, -torch.inf).repeat_interleave(len(classes), 1)
        proved = torch.cat([a, guard_a], 1), torch.cat([b + _TIE_ULPS * self.eps, guard_b], 1)
        margin = super().bind(count, shape).margin
        return _OutsideOrders(margin, *proved, a, b.where(b.isinf(), b.clamp(max=0)))


@dataclass(frozen=True, eq=False)
class _OutsideOrders(Outside):
    """`a` and `b` are what a proof needs of the logits. A counterexample has to meet the file's own regions."""

    unsafe_a: Tensor
    unsafe_b: Tensor

    def _residual(self, outputs: Tensor) -> Tensor:
        return Outside(self.margin, self.unsafe_a, self.unsafe_b)._residual(outputs)

    def _size(self, outputs: Tensor) -> Tensor:
        return outputs.new_zeros(len(outputs), self.unsafe_a.shape[1])
