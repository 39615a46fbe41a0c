"""Choose the output that holds the scores, for a module that returns several."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from ...errors import RepairError
from ...models.calling import call, main_output, to_model
from ...models.copying import exact_eval_mode
from ...spec.batches import Batch


@dataclass(frozen=True)
class OnlyOutput:
    """A forward hook that keeps only the output with this key, field name or position."""

    name: str

    def __call__(self, module: nn.Module, inputs: Any, result: Any) -> Tensor:
        outputs = _outputs(result)
        if self.name not in outputs:
            way_out = f"Give model.output= {' or '.join(outputs)}." if outputs else "Leave out model.output."
            raise RepairError(f"{type(module).__name__} has no output '{self.name}'. {way_out}")
        return outputs[self.name]


def usual_output(module: nn.Module, example: Batch) -> str | None:
    """The name of the output to use: `logits`, the only floating-point one, or a first that uses all their weights.

    It is None if there is nothing to choose from.
    """
    with exact_eval_mode(), torch.no_grad():
        outputs = _outputs(result := call(module, to_model(module, example)))
    if not outputs or len(result) == 1:
        return None
    if len(outputs) == 1 or "logits" in outputs:
        return "logits" if "logits" in outputs else next(iter(outputs))
    with exact_eval_mode(), torch.enable_grad():
        weights = {n: own.detach().requires_grad_() for n, own in module.named_parameters() if own.is_floating_point()}
        result = call(module, to_model(module, example), weights)
        reached = {name: _reached(output, list(weights.values())) for name, output in _outputs(result).items()}
    first, *others = reached
    if isinstance(result, tuple | list) and all(reached[name] <= reached[first] for name in others):
        return first
    raise RepairError(
        f"{type(module).__name__} has several outputs: {', '.join(outputs)}. "
        f"Say which output holds the scores, as in model.output={others[-1]}."
    )


def _outputs(result: Any) -> dict[str, Tensor]:
    """The floating-point tensors of a tuple or a dict, by name. A tuple's first item may itself be one of those."""
    if isinstance(result, tuple | list):
        values = list(result)
        with suppress(RepairError):
            values[:1] = [main_output(result)]
        result = dict(zip(getattr(result, "_fields", range(len(result))), values, strict=True))
    items = result.items() if isinstance(result, Mapping) else ()
    return {str(key): value for key, value in items if isinstance(value, Tensor) and value.is_floating_point()}


def _reached(output: Tensor, weights: list[Tensor]) -> set[int]:
    """The indices of the weights that an output depends on."""
    if not output.requires_grad:
        return set()
    gradients = torch.autograd.grad(output.sum(), weights, retain_graph=True, allow_unused=True)
    return {number for number, gradient in enumerate(gradients) if gradient is not None}
