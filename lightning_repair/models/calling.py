"""How a batch goes into a model, and which part of the result is its output."""

import inspect
import itertools
from collections.abc import Mapping
from operator import attrgetter
from typing import Any

import torch
from torch import Tensor, nn

from ..errors import RepairError
from ..spec.batches import Batch, map_tensors
from .weight_sharing import guarded


def first_float(model: nn.Module) -> Tensor:
    """A tensor with the model's device and precision."""
    own = itertools.chain(model.parameters(), model.buffers())
    return next((tensor for tensor in own if tensor.is_floating_point()), torch.empty(0))


def undecoupled(model: nn.Module) -> nn.Module:
    """The base of a decoupled model, which has the same signature and output shape. Any other model is its own."""
    return getattr(model, "_described_by", model)


def to_model(model: nn.Module, batch: Batch) -> Batch:
    """A copy of the batch on the model's device, with floats in its precision. The model may overwrite the copy."""
    like = first_float(model)

    def moved(tensor: Tensor) -> Tensor:
        dtype = like.dtype if tensor.is_floating_point() else tensor.dtype
        # The tensor's own device may have no float64.
        source = tensor.to(like.device) if dtype == torch.float64 else tensor
        return source.to(like.device, dtype, copy=True)

    return map_tensors(moved, batch)


def arguments(model: nn.Module, batch: Batch) -> tuple[tuple[Any, ...], dict[str, Any]]:
    """A tuple is spread over the positional arguments and a dict over the keywords, unless `forward` takes it whole."""
    if isinstance(batch, Tensor):
        return (batch,), {}
    spread = ((), dict(batch)) if isinstance(batch, Mapping) else (tuple(batch), {})
    try:
        inspect.signature(undecoupled(model).forward).bind(*spread[0], **spread[1])
    except TypeError:
        return (batch,), {}
    except ValueError:  # The method has no signature to inspect.
        pass
    return spread


def call(model: nn.Module, batch: Batch, parameters: Mapping[str, Tensor] | None = None) -> Any:
    """Run the model on a batch, with `parameters` standing in for its own of the same names."""
    args, kwargs = arguments(model, batch)
    with guarded(model):
        if not parameters:
            return model(*args, **kwargs)
        return functional_call(model, parameters, args, kwargs)


def functional_call(
    model: nn.Module, parameters: Mapping[str, Tensor], args: tuple[Any, ...], kwargs: dict[str, Any]
) -> Any:
    """`torch.func.functional_call`, which also works on a model that holds one module under two names.

    PyTorch would swap such a module's parameter once for each name, and then put back the replacement instead of the
    original.
    """
    replacements = {id(attrgetter(name)(model)): value for name, value in parameters.items()}
    uses = {
        f"{path}.{name}".lstrip("."): replacements[id(tensor)]
        for path, module in model.named_modules()
        for name, tensor in itertools.chain(module._parameters.items(), module._buffers.items())
        if id(tensor) in replacements
    }
    return torch.func.functional_call(model, uses, args, kwargs, tie_weights=False)


def main_output(result: Any) -> Tensor:
    """The result itself, its `logits`, or its first item."""
    if isinstance(result, Tensor):
        return result
    if isinstance(getattr(result, "logits", None), Tensor):
        return result.logits
    if isinstance(result, Mapping):
        if "logits" in result:
            return main_output(result["logits"])
        if len(result) == 1 or (result and hasattr(result, "to_tuple")):
            return main_output(next(iter(result.values())))
    if isinstance(result, tuple | list) and result:
        return main_output(result[0])
    raise RepairError(
        f"The model returns a {type(result).__name__} with no clear output. "
        "Return a tensor, a tuple that starts with one, or something with 'logits'."
    )
