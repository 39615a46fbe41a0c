"""Take a loader's batch apart into the inputs of `forward` and the labels, and try the live model on those inputs."""

import functools
import inspect
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from types import MethodType
from typing import Any

import torch
from torch import Tensor, nn

from ...errors import RepairError
from ...models.calling import call
from ...models.output_activation import OutputActivationTracker
from ...pipeline.config import output_of
from ...spec.batches import Batch, batch_size, map_tensors, take, tensors
from .trace.loss_detection import LABEL_KEYS

READER_HINT = "Pass read_batch=, a function from a batch to (inputs of forward, labels), or override that method."

_POSITIONAL = (inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD)


def signature_of(model: nn.Module) -> inspect.Signature:
    """That of the model's `forward`, or one that takes anything if it has none."""
    forward = inspect.unwrap(model.forward, stop=inspect.ismethod)
    try:
        return _method_signature(forward.__func__) if inspect.ismethod(forward) else inspect.signature(forward)
    except ValueError:
        return inspect.signature(lambda *args, **kwargs: None)


@functools.lru_cache(maxsize=64)
def _method_signature(function: Callable[..., Any]) -> inspect.Signature:
    return inspect.signature(MethodType(function, object()))


def parameters_of(model: nn.Module) -> Mapping[str, inspect.Parameter]:
    return signature_of(model).parameters


def read(batch: Any, model: nn.Module, reader: Callable[[Any], Any] | None) -> tuple[Batch, Tensor]:
    """The inputs and labels of a batch, by the user's reader or else by the usual conventions."""
    if reader is None:
        inputs, labels = _by_convention(batch, model)
    else:
        try:
            found = reader(batch)
        except (LookupError, TypeError, ValueError, AttributeError) as error:
            raise unreadable(batch, f"read_batch raised {error!r}") from error
        if not isinstance(found, tuple | list) or len(found) != 2:
            raise unreadable(batch, f"read_batch returned {_describe(found)}, not a pair")
        inputs, labels = found
    inputs = map_tensors(lambda tensor: tensor, inputs)
    if isinstance(labels, tuple | list) and len(labels) == 2 and _is_target_and_weight(*labels):
        labels = labels[0]
    try:
        labels = torch.as_tensor(labels)
    except (TypeError, ValueError, RuntimeError) as error:
        raise unreadable(batch, "its labels are not a tensor") from error
    if labels.ndim == 0 or not is_batch(inputs, len(labels)):
        raise unreadable(batch, "its inputs and labels are not tensors with one row for each sample")
    return inputs, labels


def inputs_only(batch: Any, model: nn.Module, reader: Callable[[Any], Any] | None) -> Batch:
    """The inputs of a batch that may have no labels."""
    if isinstance(batch, Tensor):
        return batch
    if reader is None and isinstance(batch, Mapping):
        return _keywords({name: value for name, value in batch.items() if name not in LABEL_KEYS}, model)
    if reader is None and isinstance(batch, tuple | list):
        needed = [p for p in parameters_of(model).values() if p.kind in _POSITIONAL and p.default is p.empty]
        if len(batch) <= max(1, len(needed)):
            return tuple(batch) if len(batch) > 1 else inputs_only(batch[0], model, None)
    return read(batch, model, reader)[0]


def is_batch(inputs: Any, count: int) -> bool:
    found = tensors(inputs)
    return bool(found) and all(tensor.shape[:1] == (count,) for tensor in found)


def by_name(model: nn.Module, inputs: Batch) -> dict[str, Any]:
    """The inputs under the names that `forward` gives them."""
    if isinstance(inputs, Mapping):
        return dict(inputs)
    values = inputs if isinstance(inputs, tuple) else (inputs,)
    names = _positional_names(model)
    return {names[position] if position < len(names) else str(position): value for position, value in enumerate(values)}


def unreadable(batch: Any, cause: str) -> RepairError:
    return RepairError(f"Cannot read a batch that is {_describe(batch)}: {cause}. {READER_HINT}")


def _by_convention(batch: Any, model: nn.Module) -> tuple[Any, Any]:
    if isinstance(batch, Mapping):
        key = next((key for key in LABEL_KEYS if key in batch), None)
        if key is None:
            raise unreadable(batch, f"it has none of the keys {', '.join(LABEL_KEYS)}")
        return _keywords({name: value for name, value in batch.items() if name != key}, model), batch[key]
    if not isinstance(batch, tuple | list) or len(batch) < 2:
        raise unreadable(batch, "it is neither (inputs, labels) nor a dict with labels")
    *inputs, labels = batch
    if len(inputs) == 1:
        return _keywords(inputs[0], model) if isinstance(inputs[0], Mapping) else inputs[0], labels
    if len(inputs) > len(_positional_names(model)) and not _takes(model, inspect.Parameter.VAR_POSITIONAL):
        raise unreadable(batch, f"forward does not take {len(inputs)} inputs, so it is not clear which are the labels")
    return tuple(inputs), labels


def _is_target_and_weight(target: Any, weight: Any) -> bool:
    """Whether this is the pair that forecasting libraries give as labels. The weight is optional."""
    if not isinstance(target, Tensor) or not isinstance(weight, Tensor):
        return isinstance(target, Tensor) and weight is None
    return weight.is_floating_point() and weight.shape == target.shape[: weight.ndim] and bool((weight >= 0).all())


def _keywords(items: Mapping[str, Any], model: nn.Module) -> Any:
    """The items that `forward` takes. File names and the like are left out."""
    items = {name: value for name, value in items.items() if tensors(value)}
    if len(items) == 1 and not items.keys() <= parameters_of(model).keys() and _positional_names(model):
        return next(iter(items.values()))
    named = {name: value for name, value in items.items() if name in parameters_of(model)}
    return named if named and not _takes(model, inspect.Parameter.VAR_KEYWORD) else items


def _positional_names(model: nn.Module) -> list[str]:
    return [name for name, parameter in parameters_of(model).items() if parameter.kind in _POSITIONAL]


def _takes(model: nn.Module, kind: Any) -> bool:
    return any(parameter.kind == kind for parameter in parameters_of(model).values())


def _describe(batch: Any) -> str:
    if isinstance(batch, Mapping):
        return f"a dict with keys {', '.join(map(str, batch))}"
    if isinstance(batch, tuple | list):
        return f"a {type(batch).__name__} of length {len(batch)}"
    return f"a {type(batch).__name__}"


def find_output_activation(model: nn.Module, inputs: Batch) -> str | None:
    """The softmax, log-softmax or sigmoid that the model ends in."""
    few = map_tensors(torch.clone, take(inputs, slice(2)))
    with preserving_state(model), OutputActivationTracker() as tracker:
        activation = tracker.activation_of(output_of(call(model, few), batch_size(few)))
    return None if activation is None else activation.kind


@contextmanager
def preserving_state(model: nn.Module) -> Iterator[None]:
    """Run the live model in eval mode and uncompiled, then put back its modes and any buffer that the pass moved."""
    saved = [(module, module.training, dict(module._buffers)) for module in model.modules()]
    try:
        for module, _, buffers in saved:
            module.training = False
            module._buffers.update({name: buffer.clone() for name, buffer in buffers.items() if buffer is not None})
        with torch.no_grad(), torch.compiler.set_stance("force_eager"):
            yield
    finally:
        for module, mode, buffers in saved:
            module.training = mode
            module._buffers.update(buffers)
