"""Make a copy of the module return the scores that its validation step evaluated.

Those need not be the output of `forward`: the step may call a submodule, average several views, or apply a threshold.
An `OutputAdapter` describes the difference, and an `AdapterProbe` finds it by trial on a few samples.
"""

from collections.abc import Callable, Iterator, Mapping
from contextlib import nullcontext, suppress
from dataclasses import dataclass, field, replace
from itertools import product
from typing import Any, Self

import torch
from torch import Tensor, nn

from ...errors import RepairError
from ...models.allclose import agree
from ...models.calling import call, main_output, to_model
from ...models.output_activation import OutputActivationTracker
from ...spec.batches import Batch, take, tensors
from .trace.dataflow import KeyPath, named_tensors
from .trace.loss_detection import LossCall
from .trace.method_patching import patched_methods
from .trace.replay import Replay

# The activations that `forward` may add to the step's scores without changing a prediction.
_ACTIVATIONS: dict[str | None, Callable[[Tensor, int], Tensor]] = {
    None: lambda scores, axis: scores,
    "softmax": torch.softmax,
    "log_softmax": torch.log_softmax,
    "sigmoid": lambda scores, axis: scores.sigmoid(),
}
_LAYOUTS: dict[str, Callable[[Tensor, int], Tensor]] = {
    "batch first": lambda scores, count: scores[None] if count == 1 and scores.shape[:1] != (1,) else scores,
    "flat": lambda scores, count: scores.unflatten(0, (count, -1)),
    "time first": lambda scores, count: scores.transpose(0, 1),
}
_RTOL = {"cpu": 1e-3}  # As a fraction of the largest score. This is well above float32's rounding.
_DEVICE_RTOL = 1e-2  # On accelerators, TF32 keeps only 10 bits.


@dataclass(frozen=True)
class OutputAdapter:
    """How to get validation's scores from a copy of the module. By default they are the main output of `forward`."""

    input_source: str = field(default="call", compare=False)
    """Which recorded inputs the copy takes: those of `forward` ("call"), or those of the replayed calls ("program")."""
    program: Replay | None = field(default=None, compare=False)
    """The step's own recorded calls. If `forward` does not give the scores, these are replayed in its place."""
    pick: KeyPath | None = None
    """The path of the scores within the result, if they are not its main output."""
    layout: str = "batch first"
    offset: float = 0.0
    """A binary threshold, which is subtracted so that the scores are compared with zero."""
    takes_log: bool = False
    """Whether to take the logarithm of averaged probabilities, whose gradients vanish at confident predictions."""
    activation: str | None = None
    """It is "sigmoid" if the scores are the probabilities that a final sigmoid gave, and otherwise None."""
    threshold: float = 0.5
    """The probability above which such a score says yes."""
    added_activation: str | None = field(default=None, compare=False)
    """The activation that `forward` applies and the step did not."""

    @property
    def needs_weight_update(self) -> bool:
        """Whether the repair must be plain weights.

        A decoupled model corrects only the output of `forward`, so it would miss scores that the step derives itself.
        """
        return self.program is not None or self.layout != "batch first" or self.offset != 0 or self.threshold != 0.5

    @property
    def changes_predictions(self) -> bool:
        """Whether the step's predictions may differ from `forward`'s, because it uses another output or threshold."""
        return self.pick is not None or self.offset != 0

    def makes_same_calls(self, other: "OutputAdapter", count: int) -> bool:
        if self.program is None or other.program is None:
            return self == other and self.program is other.program
        return self == other and self.program.makes_same_calls(other.program, count)

    def batch_first(self, tensor: Tensor, count: int) -> Tensor:
        return _LAYOUTS[self.layout](tensor, count)

    def scores(self, step_scores: Tensor, count: int, class_axis: int | None) -> Tensor:
        """Convert the tensor that the step gave to its loss into the scores that a wrapped copy returns.

        Those are batch first, with the output activation applied and the threshold subtracted.
        """
        activation = _ACTIVATIONS[self.added_activation]
        return self._finished(activation(self.batch_first(step_scores, count), class_axis or -1))

    def step_scores(self, scores: Tensor) -> Tensor:
        """The inverse of `scores`: what the step would hand to its loss, given the output of a wrapped copy."""
        scores = scores.exp() if self.takes_log else scores + self.offset
        if self.added_activation == "sigmoid":
            scores = scores.logit(torch.finfo(scores.dtype).eps)
        elif self.added_activation == "softmax":
            scores = scores.clamp_min(torch.finfo(scores.dtype).tiny).log()
        if self.layout == "batch first":
            return scores
        return scores.flatten(0, 1) if self.layout == "flat" else scores.transpose(0, 1).contiguous()

    def wrap(self, copy: nn.Module) -> nn.Module:
        """Make a copy return the scores. Its parameters keep their names, so that a patch fits the user's module."""
        if (program := self.program) is not None:
            own = type(copy)

            def forward(model: nn.Module, *inputs: Tensor) -> Tensor:
                return program.run(model, inputs)[0]

            copy.__class__ = type(own.__name__, (own,), {"forward": forward, "_unwrapped": own})
            vars(copy).pop("forward", None)  # DDP leaves the bound method on the instance, where it would hide ours.
        if self != OutputAdapter(activation=self.activation, threshold=self.threshold):
            copy.register_forward_hook(self, with_kwargs=True)
        return copy

    def __call__(self, module: nn.Module, args: Any, kwargs: Any, result: Any) -> Tensor:
        output = main_output(result) if self.pick is None else named_tensors(result)[self.pick]
        return self._finished(self.batch_first(output, len(tensors((args, kwargs))[0])))

    def _finished(self, scores: Tensor) -> Tensor:
        if self.takes_log:
            return scores.clamp_min(torch.finfo(torch.float32).tiny).log()
        return scores - self.offset if self.offset else scores


def unwrap(model: nn.Module, other_hook: type) -> None:
    """Make a repaired copy behave as the user's class again, without the adapter and without hooks of this type."""
    for module in model.modules():
        module.__class__ = vars(type(module)).get("_unwrapped", type(module))
        for hooks in (module._forward_pre_hooks, module._forward_hooks):
            for key in [key for key, hook in hooks.items() if isinstance(hook, OutputAdapter | other_hook)]:
                del hooks[key]
                module._forward_hooks_with_kwargs.pop(key, None)


@dataclass(frozen=True, kw_only=True)
class AdapterProbe:
    """Finds an adapter by running a copy on a few rows of a batch.

    This also shows whether each row's scores follow from that row alone.
    """

    step_scores: Tensor
    count: int
    class_axis: int | None
    threshold: float | None
    """The threshold, if the scores are binary."""
    program: Replay
    differing: list[Batch] = field(default_factory=list)
    """The inputs on which the copy gave scores of the right shape, but with other values."""

    @classmethod
    def of(cls, step_scores: Tensor, count: int, loss_call: LossCall | None, program: Replay) -> Self:
        class_axis = None if loss_call is None else loss_call.class_axis
        threshold = loss_call.threshold if loss_call is not None and loss_call.kind == "binary" else None
        return cls(step_scores=step_scores, count=count, class_axis=class_axis, threshold=threshold, program=program)

    def find(self, copy: nn.Module, candidates: Mapping[str, Batch]) -> OutputAdapter | None:
        """The first adapter that gives the step's scores from one of the candidate inputs."""
        rows = probe_rows(self.count)
        for input_source, inputs in candidates.items():
            start = OutputAdapter(input_source, self.program if input_source == "program" else None)
            result, tracker = self._run(start.wrap(copy), take(inputs, rows))
            for adapter, output in self._variants(start, result):
                with suppress(IndexError, RuntimeError):  # The layout may not fit the shape.
                    expected = adapter.scores(self.step_scores, self.count, self.class_axis)
                    found = adapter.batch_first(output, len(rows))
                    if len(expected) == self.count and found.shape == expected[rows].shape:
                        if is_close(found, expected[rows]):
                            return self._with_threshold(adapter, getattr(tracker.activation_of(output), "kind", None))
                        self.differing.append(inputs)
        return None

    def _run(self, copy: nn.Module, inputs: Batch) -> tuple[Any, OutputActivationTracker]:
        """The copy's result, or None unless it ran the same submodules as the step did.

        A different submodule that now has equal weights, such as a moving average, would give the same scores too, and
        repairing it would not change the step's.
        """
        modules, called = {copy.get_submodule(name) for name in self.program.modules if name}, set()

        def note(module: nn.Module, method: Callable[..., Any], args: Any, kwargs: Any) -> Any:
            called.add(module)
            return method(*args, **kwargs)

        tracker = OutputActivationTracker()
        try:
            with patched_methods(modules, note), torch.no_grad(), nullcontext() if self.threshold is None else tracker:
                result = call(copy, to_model(copy, inputs))
        except torch.OutOfMemoryError:
            raise
        except Exception:  # A model may reject the wrong inputs in any way.
            return None, tracker
        return result if called == modules else None, tracker

    def _variants(self, start: OutputAdapter, result: Any) -> Iterator[tuple[OutputAdapter, Tensor]]:
        outputs: dict[KeyPath | None, Tensor] = {}
        with suppress(RepairError):
            outputs[None] = main_output(result)
        outputs.update(named_tensors(result).items())
        binary = [None, "sigmoid"] if self.threshold == 0 else [None]
        activations = list(_ACTIVATIONS) if self.threshold is None else binary
        for added_activation, layout, pick in product(activations, _LAYOUTS, outputs):
            yield replace(start, pick=pick, layout=layout, added_activation=added_activation), outputs[pick]

    def _with_threshold(self, adapter: OutputAdapter, activation: str | None) -> OutputAdapter:
        """The adapter with the step's threshold, or with a logarithm if the scores are sums of probabilities."""
        if adapter.program is not None and self.class_axis is not None and (self.step_scores > 0).any():
            totals = self.step_scores.sum(self.class_axis)
            sums_to_integer = is_close(totals, totals.mean().round().expand_as(totals))
            return replace(adapter, takes_log=sums_to_integer and bool((self.step_scores >= 0).all()))
        threshold = 0.5 if adapter.added_activation == "sigmoid" else self.threshold
        if self.threshold is None or not threshold:
            return adapter
        if 0 < threshold < 1 and activation == "sigmoid" and adapter.layout == "batch first":
            return replace(adapter, activation=activation, threshold=threshold)
        return replace(adapter, offset=threshold)


def probe_rows(count: int) -> list[int]:
    """The rows to probe with. Their number differs from `count`, so that a dependence on the batch size shows."""
    return [0, 0, 1] if count == 2 else [0, count - 1]


def is_close(outputs: Tensor, expected: Tensor) -> bool:
    """Whether the two differ by no more than another batch size explains, on this device and in this precision."""
    if outputs.shape != expected.shape or not outputs.is_floating_point():
        return False
    device = expected.device.type
    kinds = [expected.dtype, *[torch.get_autocast_dtype(device)] * torch.is_autocast_enabled(device)]
    rtol = max(_RTOL.get(device, _DEVICE_RTOL), *(8 * torch.finfo(kind).eps for kind in kinds))
    return agree(expected, outputs, rtol)
