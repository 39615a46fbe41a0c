"""Find what the model's `forward` makes of a validation batch, with a second pass only when there is no other way.

1. If the step called `forward`, its arguments and result are the answer, whatever was done to the batch before.
2. If it called parts of the model, `forward` is replayed with those calls answered from the record. Inputs for which
   it asks for exactly the recorded calls are the ones that validation used.
3. Otherwise `forward` is run on the inputs as they were read.
"""

import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any

import torch
from torch import Tensor, nn

from ...errors import RepairError
from ...models.calling import arguments, call
from ...models.copying import uncompiled
from ...models.tail import TailTracker
from ...rounds.hooks import Hooks, output_of
from ...rounds.identity import content_keys
from ...spec.batches import Batch, batch_size, map_tensors, take, tensors
from .reading import READER_HINT, by_name, is_batch, read, signature_of, unreadable
from .tapping import Call, Recording, copied, same, tapped


class _Diverged(Exception):
    """A replay called a part of the model with arguments that validation did not."""


class Observation:
    """One batch. Make it before the validation step, and call `finish` after."""

    def __init__(self, batch: Any, model: nn.Module, hooks: Hooks, record: Callable[[], Recording]) -> None:
        self._model, self._hooks, self._batch = model, hooks, batch
        inputs, self._live_labels = read(batch, uncompiled(model), hooks.read_batch)
        self.as_read: Batch = map_tensors(lambda tensor: tensor.detach().clone(), inputs)
        self._input_names = by_name(uncompiled(model), inputs).keys()
        self._copy_labels()
        self._recording = record()
        self._recording.on_first_call.append(self._copy_labels)

    def _copy_labels(self) -> None:
        """Labels count as they are when the model is first called: after preprocessing, before any reuse."""
        self.labels = self._live_labels.detach().clone()

    @property
    def called(self) -> list[nn.Module]:
        return list(dict.fromkeys(made.module for made in self._recording.calls))

    def stop(self) -> None:
        self._recording.stop()

    def finish(self) -> tuple[Batch, Tensor]:
        """The inputs of `forward`, and its output."""
        self.stop()
        inputs, result = self._from_forward() or self._from_parts() or (self.as_read, None)
        self._check_unambiguous(inputs)
        output = None
        if result is not None:
            with suppress(RepairError):  # given the labels, a model may return its loss instead
                output = output_of(result, len(self.labels), self._hooks)
        return inputs, output_of(self._run(inputs), len(self.labels), self._hooks) if output is None else output

    def _from_forward(self) -> tuple[Batch, Any] | None:
        calls = [made for made in self._recording.calls if made.module is self._model]
        usable = [(inputs, made.result) for made in calls if (inputs := self._as_inputs(made)) is not None]
        for inputs, result in usable:
            if same(self._bound(self._model, *arguments(self._model, inputs)), self._bound_as_read()):
                return inputs, result
        if self._hooks.read_batch is not None or not calls:
            return None
        if usable and not self._reordered(usable[0][0]):
            return usable[0]
        if not all(map(self._only_rows_as_read, calls)):
            self._warn_of_mismatch()
        return self.as_read, None

    def _from_parts(self) -> tuple[Batch, Any] | None:
        calls = [made for made in self._recording.calls if made.module is not self._model]
        if not calls or self._recording.is_full:
            return None
        guesses = [] if self._hooks.read_batch is not None else calls
        unrelated = None
        for made in [None, *guesses]:
            inputs = self.as_read if made is None else self._as_inputs(made)
            if inputs is None or (made is not None and self._reordered(inputs)):
                continue
            try:
                result, answered = self._replay(inputs, calls)
            except torch.OutOfMemoryError:
                raise
            except Exception:  # `forward` may reject a wrong guess in any way
                continue
            if answered:
                return inputs, result
            unrelated = inputs, result  # `forward` and the step share no call, so no guess can be confirmed
            break
        if guesses and not self._only_rows_as_read(calls[0]):
            self._warn_of_mismatch()
        return unrelated if unrelated and unrelated[0] is self.as_read else None

    def _replay(self, inputs: Batch, calls: list[Call]) -> tuple[Any, bool]:
        """The result of `forward`, and whether any of its calls was answered from the record."""
        answered = False

        def answer(module: nn.Module, method: Callable[..., Any], args: Any, kwargs: Any) -> Any:
            nonlocal answered
            recorded = [made for made in calls if made.module is module]
            asked = self._bound(module, args, kwargs)
            for made in recorded:
                if same(asked, self._bound(module, made.args, made.kwargs)):
                    answered = True
                    return copied(made.result)
            raise _Diverged

        parts = list(dict.fromkeys(made.module for made in calls))
        with untouched(self._model, sparing=parts), tapped(parts, answer):
            return call(self._model, map_tensors(torch.clone, inputs)), answered

    def _run(self, inputs: Batch) -> Any:
        try:
            with untouched(self._model):
                return call(self._model, map_tensors(torch.clone, inputs))
        except (RuntimeError, TypeError, ValueError, LookupError, AttributeError, AssertionError) as error:
            if isinstance(error, torch.OutOfMemoryError):
                raise
            raise unreadable(self._batch, f"forward raised {error!r} on the inputs found in it") from error

    def _bound(self, module: nn.Module, args: Any, kwargs: Any) -> dict[str, Any] | None:
        """A call's arguments by name, without defaults and labels. None if they do not fit the module."""
        try:
            signature = signature_of(uncompiled(module))
            given = signature.bind(*args, **kwargs).arguments
        except (TypeError, ValueError):
            return None
        named: dict[str, Any] = {}
        for name, value in given.items():
            parameter = signature.parameters[name]
            if parameter.kind == parameter.VAR_KEYWORD:
                named |= self._without_extras(value)
            elif parameter.kind == parameter.VAR_POSITIONAL:
                named |= {str(place): item for place, item in enumerate(value)}
            elif isinstance(value, Mapping):
                named[name] = self._without_extras(value)
            elif parameter.default is parameter.empty or not self._is_spare(name, value, parameter.default):
                named[name] = value
        return named

    def _bound_as_read(self) -> dict[str, Any] | None:
        return self._bound(self._model, *arguments(self._model, self.as_read))

    def _without_extras(self, items: Mapping[str, Any]) -> dict[str, Any]:
        return {
            name: value
            for name, value in items.items()
            if (tensors(value) or isinstance(value, bool | int | float | str)) and not self._is_spare(name, value)
        }

    def _is_spare(self, name: str, value: Any, default: Any = None) -> bool:
        """An input that the batch names is never taken for the labels, even if it happens to equal them."""
        return same(value, default) or (name not in self._input_names and same(value, self.labels))

    def _as_inputs(self, made: Call) -> Batch | None:
        """A call's arguments as inputs of the model's `forward`, if they can be that."""
        named = self._bound(self._model, made.args, made.kwargs)
        if not named or not is_batch(named, len(self.labels)):
            return None
        values = tuple(named.values())
        if len(values) == 1 and isinstance(values[0], Tensor) and same(self._bound(self._model, values, {}), named):
            return values[0]
        return values if same(self._bound(self._model, values, {}), named) and not made.kwargs else named

    def _reordered(self, inputs: Batch) -> bool:
        """Whether the step shuffled or sorted the rows, which parts them from their labels."""
        return any(
            not torch.equal(theirs, ours) and torch.equal(theirs.sort().values, ours.sort().values)
            for theirs, ours in self._key_pairs(inputs)
            if len(theirs) == len(ours)
        )

    def _only_rows_as_read(self, made: Call) -> bool:
        """Whether a call took rows of the batch as they are, though not all or not in order."""
        return any(torch.isin(theirs, ours).all() for theirs, ours in self._key_pairs((made.args, made.kwargs)))

    def _key_pairs(self, inputs: Any) -> Iterator[tuple[Tensor, Tensor]]:
        for theirs, ours in zip(tensors(inputs)[:1], tensors(self.as_read), strict=False):
            if theirs.ndim and theirs.numel() and theirs[0].numel() == ours[0].numel():
                yield content_keys(theirs.reshape(len(theirs), -1)), content_keys(ours.reshape(len(ours), -1))

    def _check_unambiguous(self, inputs: Batch) -> None:
        """In `(x, y, index)` the last item is not the label, which shows when the step passes on only `x`."""
        guessed = self._hooks.read_batch is None and isinstance(self._batch, tuple | list) and len(self._batch) > 2
        if guessed and len(tensors(inputs)) < len(tensors(self.as_read)):
            raise unreadable(self._batch, "forward is not given all but the last item, so the labels are not clear")

    def _warn_of_mismatch(self) -> None:
        warnings.warn(
            "validation_step feeds the model in a way that forward does not reproduce, so failures are judged by "
            f"forward on the batch's inputs as they are. If it needs them preprocessed: {READER_HINT}",
            stacklevel=2,
        )


def find_tail(model: nn.Module, inputs: Batch, hooks: Hooks) -> str | None:
    """The softmax, log-softmax or sigmoid that the model ends in."""
    few = map_tensors(torch.clone, take(inputs, slice(2)))
    with untouched(model), TailTracker() as tracker:
        tail = tracker.tail(output_of(call(model, few), batch_size(few), hooks))
    return None if tail is None else tail.kind


@contextmanager
def untouched(model: nn.Module, *, sparing: Iterable[nn.Module] = ()) -> Iterator[None]:
    """Run the live model in eval mode and uncompiled, then put back its modes and any buffer that the pass moved.

    `sparing` names parts that will not run.
    """
    modules = [module for _, module in model.named_modules(memo=set(sparing))]
    modes = [module.training for module in modules]
    buffers = [dict(module._buffers) for module in modules]
    try:
        for module in modules:
            module.training = False
            module._buffers.update({name: b.clone() for name, b in module._buffers.items() if b is not None})
        with torch.no_grad(), torch.compiler.set_stance("force_eager"):
            yield
    finally:
        for module, mode, own in zip(modules, modes, buffers, strict=True):
            module.training = mode
            module._buffers.update(own)
