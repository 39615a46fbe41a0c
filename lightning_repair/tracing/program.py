"""A user's module as a sequence of affine steps and activations, which runs in float64 under any activation pattern."""

from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager

import torch
from torch import Tensor, nn

from ..errors import RepairError
from ..models.allclose import agree
from ..models.calling import call, first_float, main_output, to_model
from ..models.output_activation import OutputActivationTracker
from .ir import PiecewiseLinear
from .lowering import lower, unsupported_operators
from .recorder import AtenGraph, AtenNode, finite, record

Values = dict[int, Tensor]
"""The flat value of each step that later steps still need, by position."""
AtActivation = Callable[[int, PiecewiseLinear, list[Tensor]], Tensor]
"""Gives an activation's value from its position, the activation and its operands."""

_ADVICE = "Repair sampled Points instead."
_CHUNK_VALUES = {"cpu": 1 << 20}  # The most values in the widest step of a chunk. It was tuned on ACAS Xu.
_DEVICE_CHUNK_VALUES = 1 << 24


class ConstantValues:
    """The values of the nodes that do not depend on the input, each computed once."""

    def __init__(
        self, dtype: torch.dtype, moved: Mapping[str, Tensor] | None = None, base: "ConstantValues | None" = None
    ):
        self._dtype, self._moved, self._base = dtype, moved or {}, base
        self._values: dict[AtenNode, Tensor] = {}

    def replacing(self, parameters: Mapping[str, Tensor]) -> "ConstantValues":
        return ConstantValues(self._dtype, parameters, self)

    def __getitem__(self, node: AtenNode) -> Tensor:
        if self._base is not None and node.parameters.isdisjoint(self._moved):
            return self._base[node]
        if node not in self._values:
            self._values[node] = self._compute(node)
        return self._values[node]

    def _compute(self, node: AtenNode) -> Tensor:
        if node.value is None:
            value = node.compute([self[operand] for operand in node.operands])
            return value.to(self._dtype) if value.is_floating_point() else value
        if self._base is not None:
            return self._moved[next(iter(node.parameters))]
        if not node.value.is_floating_point():
            return node.value
        largest = finite(torch.finfo(self._dtype).max)
        return node.value.to(self._dtype).nan_to_num(nan=torch.nan, posinf=largest, neginf=-largest)


class Program:
    """A traced model. Step 0 is the flat input and the last step is the flat output."""

    def __init__(self, model: nn.Module, examples: Tensor, *, scores: bool, what: str, smooth: bool = False) -> None:
        """Refuse a model that is not piecewise linear. With `smooth`, sigmoid and tanh are allowed too.

        `examples` are a few real inputs, and `what` names the kind of specification, for messages.
        """
        like = first_float(model)
        self.device, self.dtype = like.device, like.dtype if like.numel() else examples.dtype
        self.input_shape = examples.shape[1:]
        examples = examples.to(self.device, self.dtype)
        with _tracing_errors(model, what):
            graph, copies = _record(model, examples[:1], scores)
        if found := unsupported_operators(graph, smooth=smooth):
            listed = found[0] + ". " if len(found) == 1 else "".join(f"\n  {item}" for item in found) + "\n"
            kind = "a model of piecewise-linear operators, sigmoid and tanh" if smooth else "a piecewise-linear model"
            raise RepairError(f"{what} need {kind}, but{' ' * (len(found) == 1)}{listed}{_ADVICE}")
        self.steps = lower(graph, copies, self.device)
        self.weights = ConstantValues(torch.float64)
        self.activations = {
            position: step for position, step in enumerate(self.steps) if isinstance(step, PiecewiseLinear)
        }
        self._last_use = {
            key: at for at, step in enumerate(self.steps) for key in step.operands if isinstance(key, int)
        }
        self._last_use[len(self.steps) - 1] = len(self.steps)
        self._parameters: list[frozenset[str]] = []
        for step in self.steps:
            sets = (self._parameters[key] if isinstance(key, int) else key.parameters for key in step.operands)
            self._parameters.append(frozenset().union(*sets))
        with _tracing_errors(model, what):
            self._compare(model, examples, scores, what)

    def __len__(self) -> int:
        return len(self.steps)

    def chunk(self, start: int = 1) -> int:
        """How many inputs to run at once from this position on."""
        widest = max(self.live_width(start), *(step.width * step.competitor_count for step in self.steps[start:]))
        return max(4, _CHUNK_VALUES.get(self.device.type, _DEVICE_CHUNK_VALUES) // widest)

    def live_width(self, position: int) -> int:
        """How many numbers the steps from this position on need from earlier ones."""
        return sum(self.steps[key].width for key, last in self._last_use.items() if key < position <= last)

    def moved_by(self, parameters: Collection[str]) -> list[int]:
        """The positions of the steps whose values depend on these parameters."""
        return [position for position, own in enumerate(self._parameters) if not own.isdisjoint(parameters)]

    def operands(self, position: int, values: Values, weights: ConstantValues) -> list[Tensor]:
        return [values[key] if isinstance(key, int) else weights[key] for key in self.steps[position].operands]

    def needed(self, values: Values, position: int) -> Values:
        """Those of the values that the steps from this position on use."""
        return {key: value for key, value in values.items() if self._last_use.get(key, 0) >= position}

    def advance(
        self,
        values: Values,
        start: int,
        stop: int,
        weights: ConstantValues | None = None,
        at_activation: AtActivation | None = None,
    ) -> Values:
        """Run the steps from `start` to just before `stop`."""
        for position in range(start, stop):
            step, operands = self.steps[position], self.operands(position, values, weights or self.weights)
            if at_activation and isinstance(step, PiecewiseLinear):
                value = at_activation(position, step, operands)
            else:
                value = step.value(operands)
            values = self.needed(values | {position: value}, position + 1)
        return values

    def finish(
        self,
        values: Values,
        start: int,
        weights: ConstantValues | None = None,
        at_activation: AtActivation | None = None,
    ) -> Tensor:
        return self.advance(values, start, len(self), weights, at_activation)[len(self) - 1]

    def _compare(self, model: nn.Module, examples: Tensor, scores: bool, what: str) -> None:
        """Check the program against the model. Tracing sees one sample, and nothing that bypasses PyTorch."""
        ours = self.finish({0: examples.double().reshape(len(examples), -1)}, 1)
        if not ours.isfinite().all():
            raise RepairError(f"{type(model).__name__} gives NaN or infinity on these inputs. Fix its weights.")
        try:
            theirs = _outputs(model, examples, scores)
        except RuntimeError:  # The model's batch size is fixed at 1.
            theirs = torch.cat([_outputs(model, example[None], scores) for example in examples])
        if _agree(ours, theirs):
            return
        # Cancellation can leave little but rounding in the model's own precision.
        rounded = self.finish({0: examples.reshape(len(examples), -1)}, 1, ConstantValues(self.dtype))
        if not _agree(ours, theirs, 16 * float((rounded - ours).abs().max())):
            raise RepairError(
                f"{what} need a model whose output depends on one input alone, but "
                f"{_batch_mixing_module(model, examples)} mixes the samples of a batch, "
                "keeps state between calls or computes outside PyTorch. Remove that step."
            )


@contextmanager
def _tracing_errors(model: nn.Module, what: str) -> Iterator[None]:
    try:
        yield
    except RuntimeError as error:
        if isinstance(error, torch.OutOfMemoryError):
            raise
        reason = " ".join(str(error).split())
        raise RepairError(
            f"{what} need a model made of ordinary PyTorch operators, but those of {type(model).__name__} cannot be "
            f"followed: {reason.rstrip('.')}. {_ADVICE}"
        ) from error


def _record(model: nn.Module, example: Tensor, scores: bool) -> tuple[AtenGraph, int]:
    try:
        return record(model, example.clone(), scores=scores), 1
    except (RuntimeError, IndexError, ValueError):  # A bare squeeze(), for example, drops a batch axis of 1.
        return record(model, torch.cat([example, example]), scores=scores), 2


def _outputs(model: nn.Module, batch: Tensor, scores: bool) -> Tensor:
    with OutputActivationTracker() as tracker:
        output = main_output(call(model, batch.clone()))
    return (tracker.scores(output) if scores else output).reshape(len(batch), -1)


def _agree(ours: Tensor, theirs: Tensor, noise: float = 0.0) -> bool:
    if ours.shape != theirs.shape:
        return False
    # Our masks are exact and finite. The model's have been rounded, and may be infinite.
    ours = torch.where((ours.abs() >= finite(torch.inf) / 2) | (ours.to(theirs) == theirs), theirs, ours)
    return agree(ours, theirs, max(1e-4, 16 * torch.finfo(theirs.dtype).eps), noise)


def _batch_mixing_module(model: nn.Module, examples: Tensor) -> str:
    """The first module whose result for the first example changes with the rest of the batch."""
    results: list[tuple[str, Tensor]] = []

    def keeping(name: str) -> Callable[..., None]:
        def keep(module: nn.Module, _: object, output: object) -> None:
            if isinstance(output, Tensor) and output.shape[:1] == examples.shape[:1]:
                results.append((f"'{name}' ({type(module).__name__})", output[0].clone()))

        return keep

    modules = [(name, m) for name, m in model.named_modules() if name and not isinstance(m, torch.jit.ScriptModule)]
    hooks = [module.register_forward_hook(keeping(name)) for name, module in modules]
    try:
        for batch in (examples, examples[:1].expand_as(examples)):
            call(model, to_model(model, batch))
    finally:
        for hook in hooks:
            hook.remove()
    pairs = zip(results[: len(results) // 2], results[len(results) // 2 :], strict=False)
    changed = (name for (name, first), (_, second) in pairs if not torch.equal(first, second))
    return next(changed, f"{type(model).__name__}.forward")
