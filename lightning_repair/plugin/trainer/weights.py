"""The live weights: their checksums, the callbacks that average them, and writing other weights into them."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from itertools import chain
from typing import Any

import torch
from torch import Tensor, nn

from ...core.patch import Patch
from ...models.copying import exact_eval_mode, plain_name, uncompiled
from .compat import is_a

Checksum = dict[str, int]


def checksums(state: Mapping[str, Any]) -> Checksum:
    """The sum of each tensor's bits as integers, made on its own device. It is far quicker than a fingerprint."""

    def checksum(tensor: Tensor) -> int:
        dense = tensor.dequantize() if tensor.is_quantized else tensor.detach().to_dense()
        raw = dense.contiguous().view(-1).view(torch.uint8)
        raw, whole = raw.clone() if raw.storage_offset() % 8 else raw, len(raw) // 8 * 8
        return int(raw[:whole].view(torch.int64).sum()) + int(raw[whole:].sum())  # The first sum wraps round.

    return {name: checksum(value) for name, value in state.items() if isinstance(value, Tensor)}


def known_averager(trainer: Any) -> str | None:
    found = (each for each in trainer.callbacks if is_a(each, "WeightAveraging", "StochasticWeightAveraging"))
    return next((type(each).__name__ for each in found), None) if trainer.state.fn == "fit" else None


@contextmanager
def as_validated(trainer: Any, callback: Any) -> Iterator[None]:
    """A `WeightAveraging` that is listed before `callback` has already swapped its average out again."""
    earlier = trainer.callbacks[: trainer.callbacks.index(callback)]
    with ExitStack() as undo:
        for each in earlier:
            if is_a(each, "WeightAveraging") and each._average_model is not None:
                each._swap_models(trainer.lightning_module)
                undo.callback(each._swap_models, trainer.lightning_module)
        yield


def write_in_place(trainer: Any, model: nn.Module, repaired: nn.Module, patch: Patch) -> None:
    """Copy the weights that were checked. The parameters stay the objects that the optimizer holds."""
    live = {plain_name(name): parameter for name, parameter in uncompiled(model).named_parameters()}
    with exact_eval_mode():
        for name in patch.deltas:
            live[name].copy_(repaired.get_parameter(name))
        for callback in trainer.callbacks:
            # This callback saves its average in place of the module, which by now holds that average and the repair.
            if is_a(callback, "WeightAveraging") and callback._average_model is not None:
                callback._average_model.module.load_state_dict(trainer.lightning_module.state_dict())


def snapshot(model: nn.Module) -> dict[str, Tensor]:
    """A copy of the model's parameters and buffers, on the CPU."""
    return {name: tensor.detach().to("cpu", copy=True) for name, tensor in _named_tensors(model)}


def restore(model: nn.Module, saved: Mapping[str, Tensor]) -> None:
    """Write a `snapshot` back into the model."""
    for name, tensor in _named_tensors(model):
        if name in saved and saved[name].shape == tensor.shape:  # A buffer that is a cache may have grown.
            with torch.inference_mode(tensor.is_inference()), torch.no_grad():
                tensor.copy_(saved[name])


def _named_tensors(model: nn.Module) -> Iterator[tuple[str, Tensor]]:
    return chain(model.named_parameters(), model.named_buffers())


def after_every_train_end(trainer: Any, action: Callable[[], None]) -> None:
    """Act once all callbacks and the module have had `on_train_end`. The strategy's hook is the last to be called."""
    strategy = trainer.strategy
    earlier, hook = vars(strategy).pop("on_train_end", None), strategy.on_train_end

    def on_train_end() -> None:
        vars(strategy).pop("on_train_end", None)
        (earlier or hook)()
        action()

    strategy.on_train_end = on_train_end
