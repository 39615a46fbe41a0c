"""The one rule for whether an output is right, shared by `verify`, `evaluate`, the callbacks and the command.

A label wins strictly. Its class has the highest score or, for a yes or no, the score is on its side of the threshold.
A tie and a NaN are wrong for every label.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from itertools import islice

import torch
from torch import Tensor

from ..errors import RepairError
from ..models.runner import Runner
from ..spec.batches import map_tensors
from ..spec.clauses import Outside
from ..spec.constraints import Constraints, Intervals, LogOdds
from ..spec.positions import Positions
from ..spec.requirements import DEFAULT_THRESHOLD, IGNORE_INDEX, Requirement, logit_of

NO_WINNER = -1
"""The prediction where the best scores tie or are NaN."""

_PROBE_FACTORS = (-1.0, -1000.0, 1000.0, 0.001)  # Weights and inputs are scaled by these to find an output's range.
_PROBED_LAYERS = 3  # Only so many layers, counted from the last, are scaled.
_SATURATED = 1e-3  # A log-probability comes at least this near to zero under some scaling.


@dataclass(frozen=True)
class Evaluation:
    """The result of comparing outputs with a requirement. Each field is `(inputs, elements)`, on the CPU.

    An element is a position where labels have positions, and otherwise the whole input.
    """

    right: Tensor
    """Whether the requirement is met, the margin aside. An element of which nothing is asked is right."""
    holds: Tensor
    """Whether it is met with the margin, to within the tolerance."""
    violation: Tensor
    """The largest `a·y - b`, margin included; -inf where nothing is asked."""


@dataclass(frozen=True)
class Evaluator:
    """Compares a model's outputs with a requirement."""

    activation: str | None = None
    """What the outputs have been through: "sigmoid", "softmax", "log_softmax", "relu" or nothing."""

    def evaluate(self, requirement: Requirement, outputs: Tensor, *, per_output: bool = False) -> Evaluation:
        """`outputs` are as the model returns them. With `per_output`, each yes or no is an element of its own."""
        constraints = requirement.bind(len(outputs), outputs.shape[1:])
        return self.check(constraints, outputs.reshape(len(outputs), -1), per_output=per_output)

    def check(
        self, constraints: Constraints, outputs: Tensor, scores: Tensor | None = None, *, per_output: bool = False
    ) -> Evaluation:
        """Evaluate flat outputs. `scores` are those before the activation, where the caller has them."""
        outputs = outputs.detach()
        if constraints.margin is None or isinstance(constraints, Outside):
            return _evaluation(constraints, outputs, outputs.dtype, per_output)
        logits = self.scores(outputs) if scores is None else scores
        found = _evaluation(constraints, logits, outputs.dtype, per_output)
        if self.activation is None:
            return found
        # The logits give the margin, but the user decides on the outputs, where rounding can turn a win into a tie.
        ranked = constraints.grid.classes > 1 if isinstance(constraints, Positions) else constraints.ranks_classes
        ranked &= not isinstance(constraints, LogOdds)
        right = _evaluation(constraints, outputs if ranked else self.scores(outputs), outputs.dtype, per_output).right
        return Evaluation(right, found.holds & right, found.violation)

    def scores(self, outputs: Tensor) -> Tensor:
        """The logits that gave these outputs, as far as rounding has left them."""
        if self.activation not in ("sigmoid", "softmax", "relu"):
            return outputs
        outputs = outputs.to(torch.promote_types(outputs.dtype, torch.float32))
        tiny = torch.finfo(outputs.dtype).tiny
        if self.activation == "relu":  # Zero stands for every negative score.
            return outputs.masked_fill(outputs == 0, -tiny)
        if self.activation == "softmax":
            return outputs.clamp_min(tiny).log()
        return outputs.clamp_min(tiny).log() - (1 - outputs).clamp_min(tiny).log()

    def predictions(
        self, outputs: Tensor, class_axis: int | None = None, threshold: float | Tensor = DEFAULT_THRESHOLD
    ) -> Tensor:
        """The label that would be right: the top class on `class_axis`, or else a yes or no for each output."""
        if class_axis is not None and outputs.shape[class_axis] == 2 and threshold != DEFAULT_THRESHOLD:
            odds = self.scores(outputs).detach().cpu().double().diff(dim=class_axis)
            return Evaluator().predictions(odds, class_axis, threshold).to(outputs.device)
        if class_axis is not None and outputs.shape[class_axis] > 1:
            top = outputs.movedim(class_axis, -1).topk(2)
            return torch.where(top.values[..., 0] > top.values[..., 1], top.indices[..., 0], NO_WINNER)
        scores = self.scores(outputs).detach().cpu().double() - logit_of(threshold)
        signs = torch.where(scores > 0, 1, torch.where(scores < 0, 0, NO_WINNER)).to(outputs.device)
        return signs if class_axis is None else signs.squeeze(class_axis)


def _evaluation(constraints: Constraints, values: Tensor, dtype: torch.dtype, per_output: bool) -> Evaluation:
    by_position = isinstance(constraints, Positions)
    if isinstance(constraints, Positions):
        constraints, values = constraints.pairs(values)
    violation, wrong, broken = constraints.compare(values, dtype)
    if not by_position:
        # Intervals have two inequalities for each output: first all the upper bounds, then all the lower ones.
        shape = (len(values), 2, -1) if per_output and isinstance(constraints, Intervals) else (len(values), -1, 1)
        violation, wrong, broken = (each.reshape(shape).amax(1) for each in (violation, wrong, broken))
    return Evaluation(~wrong, ~broken, violation)


def infer_task(labels: Tensor, outputs_per_sample: int, ignore_index: int | None = IGNORE_INDEX) -> str | None:
    """Whether these labels are "multiclass", "binary" or "multilabel", or None if only the user can say.

    One-hot rows are such a case: they may be classes, or multilabel targets that happen to have one yes each.
    """
    rows = labels.detach().cpu().double().reshape(len(labels), -1)
    if rows.shape[1] == 1 and outputs_per_sample > 1:
        return "multiclass" if (rows == rows.round()).all() else None
    asked = rows if ignore_index is None else rows[rows != ignore_index]
    if rows.shape[1] != outputs_per_sample or not ((asked == 0) | (asked == 1)).all():
        return None
    if outputs_per_sample == 1:
        return "binary"
    return None if (rows.sum(1) == 1).all() else "multilabel"


def check_returns_logits(runner: Runner) -> None:
    """Refuse a yes or no on outputs that are probabilities with no sigmoid in sight, as in `softmax(z)[:, 1]`.

    They would be taken for logits, and so always say yes. A logit is told from them by leaving their range when the
    weights or the inputs are scaled.
    """
    if runner.output_activation == "sigmoid":
        return
    if runner.output_activation is not None:
        raise RepairError(
            f"The labels ask for a yes or no at each output, but {type(runner.model).__name__} ends in a "
            f"{runner.output_activation}, which chooses one class. Give class indices, with Labels."
        )
    low, high = torch.inf, -torch.inf
    for outputs in _probes(runner):
        if len(values := outputs[~outputs.isnan()]):
            low, high = min(low, float(values.min())), max(high, float(values.max()))
        if high > 1 or low < 0 < high:
            return
    if low < high and high > -_SATURATED:
        kind, half = ("probability", "0.5") if low >= 0 else ("log-probability", "-0.693")
        raise RepairError(
            f"The labels ask for a yes or no, but the output of {type(runner.model).__name__} looks like a {kind}, "
            "and no sigmoid is its last step, so the threshold is unclear. Return the logit or end in the sigmoid "
            f"itself, or state the threshold with Bounds, such as Bounds(lower={half}) for a yes."
        )


def scaled(factor: float, values: Tensor) -> Tensor:
    return values * factor if values.is_floating_point() else values


def _probes(runner: Runner) -> Iterator[Tensor]:
    """The outputs for the runner's example: as they are, and with a late layer or the inputs scaled."""
    runner = runner.undecoupled()
    yield runner.both(runner.example)[1]
    layers: dict[str, list[str]] = {}
    for name in reversed(runner.trace.parameters_used()):
        layers.setdefault(name.rpartition(".")[0], []).append(name)
    for factor in _PROBE_FACTORS:
        scale = partial(scaled, factor)
        last = islice(layers.values(), _PROBED_LAYERS)
        probes = [(runner.example, {n: scale(runner.model.get_parameter(n)) for n in names}) for names in last]
        for batch, weights in [*probes, (map_tensors(scale, runner.example), {})]:
            try:
                yield runner.both(batch, weights)[1]
            except (RuntimeError, ValueError, IndexError, AssertionError):  # The model refuses such extreme values.
                continue
