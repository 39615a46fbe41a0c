"""The module's own validation loss, as a backward slice of the step's trace that can be replayed on other samples.

A replay makes only the torch calls that lead to the loss. So it keeps class weights, masks and every head, it is
differentiable, and it neither logs, nor updates a metric, nor communicates with another process.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from typing import Any, Self

from torch import Tensor, nn

from ...models.weight_sharing import guarded
from ...pipeline.captured import MAIN_HEAD
from .dataflow import Value
from .loss_detection import LOSS_FUNCTIONS, before_rearranging
from .output_adapter import OutputAdapter
from .replay import Replay
from .tracer import StepTracer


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

    @classmethod
    def find(
        cls,
        trace: StepTracer,
        outputs: Sequence[Value],
        adapter: OutputAdapter,
        count: int,
        is_input: Callable[[Value], bool],
    ) -> tuple[Self, tuple[Tensor, ...]] | None:
        """The loss and its inputs for this batch, or None if the step computes no loss from the repaired scores.

        `outputs` are the scores of each head, those of the repaired one first.
        """
        scores, names = outputs[0], {frozenset(outputs[:1]): MAIN_HEAD}
        terms = []
        for term, coefficient in (each for loss in _losses(trace) for each in _summands(loss, 1.0)):
            heads = frozenset(outputs).intersection(term.lineage())
            key = frozenset([scores]) if scores in heads else heads or frozenset([term])
            terms.append((term, names.setdefault(key, f"head {len(names) + 1}"), coefficient))
        inputs: list[Tensor] = []

        def cut(chosen: list[tuple[Value, str, float]]) -> _Terms:
            values, heads, coefficients = map(list, zip(*chosen, strict=True))
            program, read = Replay.cut(values, count, trace.scope, is_input, given=[scores])
            inputs.extend(value.tensor for value in read)
            return _Terms(program, heads, coefficients, slice(len(inputs) - len(read), len(inputs)))

        main, others = ([term for term in terms if (term[1] == MAIN_HEAD) is is_main] for is_main in (True, False))
        return (cls(adapter, cut(main), cut(others) if others else None), tuple(inputs)) if main else None

    @property
    def signature(self) -> str:
        """Equal for the losses of two batches that make the same calls, in whichever process."""
        return repr([terms and (terms.program.signature, terms.coefficients) for terms in (self.main, self.others)])

    def __call__(
        self, scores: Tensor, inputs: Sequence[Tensor], model: nn.Module, *, other_heads: bool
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
        """As much of this loss as also runs on a batch of another size, which a replay may not."""
        rows = [0, len(scores) - 1] if len(scores) == 3 else [0, 0, len(scores) - 1]
        device = next(model.parameters()).device
        for loss in (self, replace(self, others=None)):
            try:
                loss(scores[rows].to(device), [each[rows].to(device) for each in inputs], model, other_heads=True)
            except Exception:  # The user's modules may reject a batch in any way.
                continue
            return loss
        return None


def _losses(trace: StepTracer) -> list[Value]:
    """The scalars that the step returns or logs as its loss, or else those that its loss functions lead to."""
    result = trace.result
    named = dict(result) if isinstance(result, Mapping) else {"loss": result}
    reported = [
        tensor
        for name, tensor in (*named.items(), *trace.logged)
        if "loss" in str(name).lower() and isinstance(tensor, Tensor)
    ]
    found = [loss for loss in (before_rearranging(trace.value(each))[0] for each in reported) if _is_loss(loss)]
    if not found:
        unreduced: set[Value] = set()
        for node in trace.nodes:
            if node.name in LOSS_FUNCTIONS or not unreduced.isdisjoint(node.sources):
                found += filter(_is_loss, node.values)
                unreduced.update(value for value in node.values if value.live.numel() > 1)
    parts = {part for loss in found for part in loss.lineage() if part is not loss}
    return [loss for loss in dict.fromkeys(found) if loss not in parts]


def _is_loss(value: Value) -> bool:
    """Whether this is a scalar with a gradient in the weights, which an accuracy is not."""
    if value.live.numel() != 1 or not value.from_data:
        return False
    differentiable: set[Value] = set()
    for each in value.lineage():
        sources = [source for source in each.node.sources if source.weights] if each.node else []
        is_smooth = each.live.is_floating_point() and not each.made_by("round", "sign")
        if each.weights and is_smooth and (not sources or not differentiable.isdisjoint(sources)):
            differentiable.add(each)
    return value in differentiable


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
