"""How a copy of the module gives the scores that its validation judged, and the trial that finds that out."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import product
from typing import Any

import torch
from torch import Tensor, nn

from ...errors import RepairError
from ...models.calling import call, main_output, to_model
from ...models.output_activation import OutputActivationTracker
from ...spec.batches import Batch, take, tensors
from .dataflow import Path, named_tensors
from .method_patching import patched_methods
from .replay import Replay

# What `forward` may do to the scores that the step judged, without changing a verdict.
_ENDINGS: dict[str | None, Callable[[Tensor, int], Tensor]] = {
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
_SLACK = {"cpu": 1e-3}  # of the largest score: well over float32's rounding when a batch changes size
_DEVICE_SLACK = 1e-2  # TF32 keeps 10 bits


@dataclass(frozen=True)
class OutputAdapter:
    """By default, the main output of `forward`. Equality leaves out the inputs and the program."""

    feed: str = field(default="call", compare=False)
    """Which of the inputs on offer it takes. The feed "program" goes with `program`."""
    program: Replay | None = field(default=None, compare=False)
    pick: Path | None = None
    layout: str = "batch first"
    offset: float = 0.0
    """A threshold, which is taken off the scores."""
    takes_log: bool = False
    """For an average of probabilities, whose own gradients vanish where the model is sure."""
    tail: str | None = None
    """The sigmoid that the scores come out of, if they are to be set against one half."""
    ending: str | None = field(default=None, compare=False)

    @property
    def needs_weight_update(self) -> bool:
        """A decoupled patch linearises `forward`. It proves nothing of another function of the same weights."""
        return self.program is not None or self.layout != "batch first" or self.offset != 0

    def does_as(self, other: "OutputAdapter", count: int) -> bool:
        if self.program is None or other.program is None:
            return self == other and self.program is other.program
        return self == other and self.program.does_as(other.program, count)

    def batch_first(self, tensor: Tensor, count: int) -> Tensor:
        return _LAYOUTS[self.layout](tensor, count)

    def scores(self, judged: Tensor, count: int, class_axis: int | None) -> Tensor:
        """What a dressed copy gives where the step got `judged`."""
        return self._finished(_ENDINGS[self.ending](self.batch_first(judged, count), class_axis or -1))

    def dress(self, copy: nn.Module) -> nn.Module:
        """Make a copy return the scores. Its parameters keep their names, so that a patch fits the user's module."""
        if (program := self.program) is not None:
            own = type(copy)

            def forward(model: nn.Module, *inputs: Tensor) -> Tensor:
                return program.run(model, own.forward, inputs)

            copy.__class__ = type(own.__name__, (own,), {"forward": forward, "_undressed": own})
        if self != OutputAdapter(tail=self.tail):
            copy.register_forward_hook(self, with_kwargs=True)
        return copy

    def __call__(self, module: nn.Module, args: Any, kwargs: Any, result: Any) -> Tensor:
        output = main_output(result) if self.pick is None else named_tensors(result)[self.pick]
        return self._finished(self.batch_first(output, len(tensors((args, kwargs))[0])))

    def _finished(self, scores: Tensor) -> Tensor:
        if self.takes_log:
            return scores.clamp_min(torch.finfo(torch.float32).tiny).log()
        return scores - self.offset if self.offset else scores


def unwrap(model: nn.Module) -> None:
    """Make a repaired copy behave as the user's class again."""
    for module in model.modules():
        module.__class__ = vars(type(module)).get("_undressed", type(module))
        for key in [key for key, hook in module._forward_hooks.items() if isinstance(hook, OutputAdapter)]:
            del module._forward_hooks[key], module._forward_hooks_with_kwargs[key]


@dataclass(frozen=True, kw_only=True)
class AdapterProbe:
    """Runs a copy on a few rows of a batch. That also shows whether a row's scores follow from that row alone."""

    judged: Tensor
    count: int
    class_axis: int | None
    threshold: float | None
    """That of binary scores."""
    program: Replay

    def find(self, copy: nn.Module, offers: Mapping[str, Batch]) -> OutputAdapter | None:
        """The first route that gives the judged scores, from the inputs on offer."""
        rows = [0, 0, 1] if self.count == 2 else [0, self.count - 1]
        for feed, inputs in offers.items():
            start = OutputAdapter(feed, self.program if feed == "program" else None)
            result, tracker = self._run(start.dress(copy), take(inputs, rows))
            for route, output in self._readings(start, result):
                with suppress(IndexError, RuntimeError):  # a layout that does not fit
                    expected = route.scores(self.judged, self.count, self.class_axis)
                    if len(expected) == self.count and _close(route.batch_first(output, len(rows)), expected[rows]):
                        return self._completed(route, getattr(tracker.tail(output), "kind", None))
        return None

    def _run(self, copy: nn.Module, inputs: Batch) -> tuple[Any, OutputActivationTracker]:
        """The result, or None unless the same parts ran as in the step: a twin with equal weights would agree too."""
        parts, called = {copy.get_submodule(name) for name in self.program.modules if name}, set()

        def note(module: nn.Module, method: Callable[..., Any], args: Any, kwargs: Any) -> Any:
            called.add(module)
            return method(*args, **kwargs)

        tracker = OutputActivationTracker()
        try:
            with patched_methods(parts, note), torch.no_grad():
                if self.threshold is None:
                    result = call(copy, to_model(copy, inputs))
                else:
                    with tracker:
                        result = call(copy, to_model(copy, inputs))
        except torch.OutOfMemoryError:
            raise
        except Exception:  # a model may reject the wrong inputs in any way
            return None, tracker
        return result if called == parts else None, tracker

    def _readings(self, start: OutputAdapter, result: Any) -> Iterator[tuple[OutputAdapter, Tensor]]:
        outputs: dict[Path | None, Tensor] = {}
        with suppress(RepairError):
            outputs[None] = main_output(result)
        outputs.update(named_tensors(result).items())
        endings = list(_ENDINGS) if self.threshold is None else [None, "sigmoid"] if self.threshold == 0 else [None]
        for ending, layout, pick in product(endings, _LAYOUTS, outputs):
            yield replace(start, pick=pick, layout=layout, ending=ending), outputs[pick]

    def _completed(self, route: OutputAdapter, tail: str | None) -> OutputAdapter:
        if route.program is not None and self.class_axis is not None and (self.judged > 0).any():
            totals = self.judged.sum(self.class_axis)
            is_whole = _close(totals, totals.mean().round().expand_as(totals))
            return replace(route, takes_log=is_whole and bool((self.judged >= 0).all()))
        threshold = 0.5 if route.ending == "sigmoid" else self.threshold
        if self.threshold is None or not threshold:
            return route
        if threshold == 0.5 and tail == "sigmoid" and route.layout == "batch first":
            return replace(route, tail=tail)
        return replace(route, offset=threshold)


def _close(outputs: Tensor, expected: Tensor) -> bool:
    if outputs.shape != expected.shape or not outputs.is_floating_point():
        return False
    device = expected.device.type
    kinds = [expected.dtype, *[torch.get_autocast_dtype(device)] * torch.is_autocast_enabled(device)]
    slack = max(_SLACK.get(device, _DEVICE_SLACK), *(8 * torch.finfo(kind).eps for kind in kinds))
    size = float(expected.abs().nan_to_num(posinf=0.0).max())
    return torch.allclose(outputs.to(expected), expected, rtol=0, atol=slack * size, equal_nan=True)
