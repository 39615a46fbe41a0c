"""The module's own validation loss, as a backward slice of the step's trace that can be replayed on other samples.

A replay makes only the torch calls that lead to the loss. So it keeps class weights, masks and every head, it is
differentiable, and it neither logs, nor updates a metric, nor communicates with another process.
"""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import nullcontext, suppress
from dataclasses import dataclass, replace
from functools import cached_property
from hashlib import sha1
from typing import Any, Self

from torch import Tensor, nn

from ...errors import RepairError
from ...models.weight_sharing import guarded
from ...pipeline.captured import MAIN_HEAD, BatchLoss
from .output_adapter import OutputAdapter, is_close
from .step import EvaluatedBatch, RecordedStep
from .target import RepairTarget
from .trace.dataflow import Value
from .trace.label_alignment import evaluated_outputs
from .trace.loss_detection import LOSS_FUNCTIONS, before_rearranging, is_differentiable
from .trace.replay import Replay
from .trace.tracer import StepTracer

_NO_REPLAY = (
    "{loss} in validation_step cannot be computed on other batches than validation's own. So repairs are compared by "
    "the usual loss for the repaired output, and may raise yours."
)


@dataclass(frozen=True)
class _Terms:
    """Summands of a loss: the program that computes them, and the head and the coefficient of each."""

    program: Replay
    heads: list[str]
    coefficients: list[float]
    inputs: slice
    """Which of the loss's inputs the program reads."""


@dataclass(frozen=True)
class TracedLoss:
    """A step's loss as a function of the repaired scores and of tensors that have a row for each sample."""

    adapter: OutputAdapter
    main: _Terms
    """The summands that depend on the repaired scores."""
    others: _Terms | None
    """The summands of the other heads, which take a forward pass."""

    @property
    def signature(self) -> str:
        """Equal for the losses of two batches that make the same calls, in whichever process."""
        return repr([terms and (terms.program.signature, terms.coefficients) for terms in (self.main, self.others)])

    def __call__(
        self, scores: Tensor, inputs: Sequence[Tensor], model: nn.Module, other_heads: bool
    ) -> dict[str, Tensor]:
        losses: dict[str, Any] = {}
        for terms in filter(None, [self.main, self.others if other_heads else None]):
            given = [tensor.clone() for tensor in (self.adapter.step_scores(scores), *inputs[terms.inputs])]
            with guarded(model) if terms.program.modules else nullcontext():
                values = terms.program.run(model, given)
            for head, coefficient, value in zip(terms.heads, terms.coefficients, values, strict=True):
                losses[head] = losses.get(head, 0.0) + coefficient * value.reshape(())
        return losses

    def checked(self, scores: Tensor, inputs: Sequence[Tensor], model: nn.Module) -> Self | None:
        """As much of this loss as holds for other batches: it must take another size, and not depend on the order."""
        count, device = len(scores), next(model.parameters()).device

        def on(loss: Self, rows: list[int], *, other_heads: bool) -> Tensor:
            first, *others = (tensor[rows].to(device) for tensor in (scores, *inputs))
            return loss(first, others, model, other_heads)[MAIN_HEAD]

        for loss in (self, replace(self, others=None)):
            with suppress(Exception):  # The user's modules may reject a batch in any way.
                on(loss, [0, count - 1] if count == 3 else [0, 0, count - 1], other_heads=True)
                if is_close(*(on(loss, list(range(count))[::step], other_heads=False) for step in (1, -1))):
                    return loss
        return None


class LossRecorder:
    """Finds the loss of each step in one validation. Steps that make the same calls share one `TracedLoss`."""

    def __init__(self, target: RepairTarget, losses: dict[str, BatchLoss]) -> None:
        self._target, self._losses = target, losses
        self._checked: set[str] = set()

    def record(self, step: RecordedStep, batch: EvaluatedBatch) -> tuple[str, tuple[Tensor, ...]] | None:
        """Add the step's loss to `losses`. Return its key there, and the tensors that it reads beside the scores."""
        target = self._target
        if target.is_wrapped:
            function = target.pl_module.loss or target.resolved.loss
            self._losses[""] = lambda scores, inputs, *_: {MAIN_HEAD: function(scores, inputs[0])}
            return "", (batch.labels,)
        found = None
        with suppress(RepairError):  # The loss may call a module outside the one that is repaired.
            found = _traced_loss(step, batch)
        if found is None:
            return None
        loss, inputs = found
        key = sha1(loss.signature.encode()).hexdigest()
        if key not in self._checked:
            if (checked := loss.checked(batch.scores, inputs, self._copy)) is not None:
                self._losses[key] = checked
            if checked is not loss and not self._checked:
                target.warn_once(_NO_REPLAY, loss="The loss" if checked is None else "The loss of the other heads")
            self._checked.add(key)
        return key, inputs

    @cached_property
    def _copy(self) -> nn.Module:
        return self._target.copy()


def _traced_loss(step: RecordedStep, batch: EvaluatedBatch) -> tuple[TracedLoss, tuple[Tensor, ...]] | None:
    """The loss and its inputs for this batch, or None if the step computes no loss from the repaired scores."""
    if (scores := batch.traced) is None:
        return None
    trace, count, last_only = step.trace, len(batch.scores), step.target.uses_last_layer
    # Class weights can have as many items as the batch has samples, but they do not come from the batch.
    data = {v for call in step.loss_calls for v in call.origin.lineage() if v.node is None or not v.node.sources}
    inputs: list[Tensor] = []

    def is_input(value: Value) -> bool:
        if not value.from_data or value.live.shape[:1] != (count,):
            return False
        if value.weights:  # A change to the last layer leaves all other activations as they are.
            return last_only and scores not in value.lineage()
        return step.is_from_batch(value) or not data.isdisjoint(value.lineage())

    def cut(summands: list[tuple[Value, str, float]]) -> _Terms:
        values, heads, coefficients = map(list, zip(*summands, strict=True))
        program, read = Replay.cut(values, count, trace.scope, is_input, given=[scores])
        inputs.extend(value.tensor for value in read)
        return _Terms(program, heads, coefficients, slice(len(inputs) - len(read), len(inputs)))

    outputs = frozenset(call.scores for call in evaluated_outputs(step.loss_calls, trace.calls))
    main, others, names = [], [], dict[frozenset[Value], str]()
    for term, coefficient in (each for loss in _losses(trace) for each in _summands(loss, 1.0)):
        if scores in (lineage := term.lineage()):
            main.append((term, MAIN_HEAD, coefficient))
        elif not last_only:  # Summands that depend on the same outputs form one head.
            name = names.setdefault(outputs.intersection(lineage) or frozenset([term]), f"head {len(names) + 2}")
            others.append((term, name, coefficient))
    return (TracedLoss(batch.adapter, cut(main), cut(others) if others else None), tuple(inputs)) if main else None


def _losses(trace: StepTracer) -> list[Value]:
    """The scalars that the step returns or logs as its loss, or else those that its loss functions lead to."""
    result = trace.result
    named = dict(result) if isinstance(result, Mapping) else {"loss": result}
    reported = [value for name, value in (*named.items(), *trace.logged) if "loss" in str(name).lower()]
    traced = [before_rearranging(trace.value(value))[0] for value in reported if isinstance(value, Tensor)]
    if not (found := list(filter(_is_loss, traced))):
        unreduced: set[Value] = set()
        for node in trace.nodes:
            if node.name in LOSS_FUNCTIONS or not unreduced.isdisjoint(node.sources):
                found += filter(_is_loss, node.values)
                unreduced.update(value for value in node.values if value.live.numel() > 1)
    terms = {value for loss in found for value in loss.lineage() if value is not loss}
    return [loss for loss in dict.fromkeys(found) if loss not in terms]


def _is_loss(value: Value) -> bool:
    """Whether this is a scalar with a gradient in the weights, which an accuracy is not."""
    return value.live.numel() == 1 and value.from_data and is_differentiable(value)


def _summands(value: Value, coefficient: float) -> Iterator[tuple[Value, float]]:
    """Split a scalar into the scalars of which it is a weighted sum."""
    node = value.node
    numbers = [] if node is None else [leaf for leaf in node.leaves if isinstance(leaf, int | float)]
    if value.made_by("sum", "mean") and value.source.made_by("stack") and value.source.live.ndim == 1:
        coefficient /= len(value.source.live) if value.made_by("mean") else 1
        node = value.source.node
    elif value.made_by("mul", "rmul", "div", "truediv") and numbers and numbers[0] > 0:
        coefficient *= numbers[0] if value.made_by("mul", "rmul") else 1 / numbers[0]
    elif not value.made_by("add", "radd", "iadd") or (node is not None and node.arguments()[1]):
        node = None
    if node is None or any(source.live.numel() != 1 for source in node.sources):
        yield value, coefficient
    else:
        yield from (each for source in node.sources if source.weights for each in _summands(source, coefficient))
