"""Run a model over many inputs, in chunks that bound memory."""

import copy
from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_map

from ..errors import RepairError
from ..samples import Samples
from ..spec.batches import Batch, batch_size, spans, take, tensors
from .affine_analysis import AffineTrace
from .allclose import agree
from .calling import call, first_float, main_output, to_model, undecoupled
from .kernels import differentiable_kernels, is_recurrent
from .output_activation import OutputActivationTracker
from .weight_sharing import guarded

# The bytes that one chunk's forward pass may allocate.
_CHUNK_BYTES = {"cpu": 256 << 20}
_DEVICE_CHUNK_BYTES = 1 << 30
_LARGEST_CHUNK = 16384
# The largest tensor that a chunk should make. From 32 MiB, glibc slowly gets fresh pages from the system each time.
_REUSED_BYTES = 28 << 20
_CASTS = {Tensor.float, Tensor.half, Tensor.bfloat16}


class Runner:
    """Runs a model in eval mode, after probing it on an example batch. Use it inside `exact_eval_mode`, on a copy."""

    def __init__(self, model: nn.Module, example: Batch) -> None:
        self.model = model
        self._probed = model = undecoupled(model)
        self._recurrent, self._needs_float64_mode = is_recurrent(model), False
        self.example = take(example, slice(2))
        count = batch_size(self.example)
        batch, self.trace = to_model(model, self.example), AffineTrace()
        try:
            with guarded(model, probing=True), OutputActivationTracker() as tracker, self.trace:
                result = call(model, batch)
        except (RuntimeError, TypeError, ValueError, IndexError, KeyError, AssertionError) as error:
            if isinstance(error, torch.OutOfMemoryError | RepairError):
                raise
            given = ", ".join(f"{tuple(t.shape[1:])} {str(t.dtype).removeprefix('torch.')}" for t in tensors(batch))
            raise RepairError(
                f"{type(model).__name__} cannot run on inputs of shape {given}: {' '.join(str(error).split())}. "
                "Pass what its forward takes, batch first."
            ) from error
        output = main_output(result)
        if not output.is_floating_point() or (count > 1 and output.shape[:1] != (count,)):
            raise RepairError(
                f"The output for {count} inputs has shape {tuple(output.shape)} and type {output.dtype}. "
                "Return floating-point scores, batch first."
            )
        activation = tracker.activation_of(output)
        self.trace.finish(model, tracker.scores(output), output)
        self.output_activation = None if activation is None else activation.kind
        """The output activation: "softmax", "log_softmax", "sigmoid" or None."""
        self.output_activation_axis = None if activation is None else activation.axis
        self.output_shape = tuple(output.shape[1:] if output.shape[:1] == (count,) else output.shape)
        budget = _CHUNK_BYTES.get(output.device.type, _DEVICE_CHUNK_BYTES)
        self.chunk = min(_LARGEST_CHUNK, max(3, budget // max(1, self.trace.bytes // count)))
        if output.device.type == "cpu" and self.trace.largest_bytes < _REUSED_BYTES // 2:
            self.chunk = min(self.chunk, max(3, _REUSED_BYTES * count // max(1, self.trace.largest_bytes)))
        self._last = output.reshape(count, -1)[-1]

    @property
    def has_output_activation(self) -> bool:
        return self.output_activation is not None

    def with_model(self, model: nn.Module) -> "Runner":
        """A runner for a repaired version of the model, with no new probe."""
        runner = copy.copy(self)
        runner.model = model
        runner._needs_float64_mode = runner.dtype == torch.float64 != first_float(self._probed).dtype
        return runner

    def undecoupled(self) -> "Runner":
        """The runner for the model's base, if the model is a decoupled one."""
        return self.with_model(undecoupled(self.model))

    def check_independent(self) -> None:
        """Refuse a model whose output for an input is not a function of that input alone."""
        # A batch of copies of the last example changes both its position and the other samples in its batch.
        last = take(self.example, [-1] * batch_size(self.example))
        again = self.with_model(self._probed).outputs(last, scores=False)
        if not agree(self._last.expand_as(again), again, max(1e-4, 4 * torch.finfo(again.dtype).eps)):
            nested = any(getattr(module, "use_nested_tensor", False) for module in self._probed.modules())
            raise RepairError(
                f"{type(self._probed).__name__} gives different outputs for the same input in eval mode, so "
                "nothing can be proved. Turn off its randomness and any statistics taken over the batch, and make "
                "sure that it takes the batch on the first axis."
                + (" If it pools over padding, mask that out or set enable_nested_tensor=False." if nested else "")
            )

    def both(self, batch: Batch, parameters: Mapping[str, Tensor] | None = None) -> tuple[Tensor, Tensor]:
        """The flat scores and the flat outputs of one chunk."""
        count, tracker = batch_size(batch), OutputActivationTracker()
        with (
            tracker if self.has_output_activation else nullcontext(),
            _Float64Mode() if self._needs_float64_mode else nullcontext(),
        ):
            output = main_output(call(self.model, to_model(self.model, batch), parameters))
        scores = tracker.scores(output)
        if self.output_activation == "sigmoid" and scores is output:
            scores = output - 0.5  # A decoupled model has linearised the sigmoid too.
        return scores.reshape(count, -1), output.reshape(count, -1)

    def outputs(self, batch: Batch, *, scores: bool, check_deadline: Callable[[], None] = lambda: None) -> Tensor:
        """The flat scores or outputs of a batch of any size."""
        found = []
        for span in spans(batch_size(batch), self.chunk):
            check_deadline()
            found.append(self.both(take(batch, span))[0 if scores else 1])
        return torch.cat(found)

    def samples(self, batch: Batch, names: tuple[str, ...], *, scores: bool) -> Samples:
        """The model on these inputs, as a function of the named parameters."""

        def run(parameters: Mapping[str, Tensor], chunk: Batch) -> Tensor:
            with differentiable_kernels(recurrent=self._recurrent):
                return self.both(chunk, parameters)[0 if scores else 1]

        for parameter in self.model.parameters():
            parameter.requires_grad_(False)
        return Samples(run, batch, {name: self.model.get_parameter(name).detach() for name in names}, self.chunk)

    @property
    def dtype(self) -> torch.dtype:
        return first_float(self.model).dtype


class _Float64Mode(TorchFunctionMode):
    """Runs a float64 copy of a model whose `forward` casts to a narrower type, or makes tensors of one."""

    def __torch_function__(self, func: Any, types: Any, args: Sequence[Any] = (), kwargs: Any = None) -> Any:
        args, kwargs = tree_map(_widened, (args, kwargs or {}))
        result = (Tensor.double if func in _CASTS else func)(*args, **kwargs)
        return _widened(result) if isinstance(result, Tensor) else result


def _widened(value: Any) -> Any:
    if isinstance(value, torch.dtype) and value.is_floating_point:
        return torch.float64
    return value.double() if isinstance(value, Tensor) and value.is_floating_point() else value
