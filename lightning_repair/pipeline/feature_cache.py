"""The last-layer feature cache: when only a final linear layer is repaired, the rest of the model runs once per input.

The callback and the command both use it. Whoever solves on the `Head` checks the result on the whole model.
"""

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import torch
from torch import Tensor, nn

from ..core.patch import Patch, fingerprint, with_change
from ..models import allclose
from ..models.calling import call, main_output, to_model
from ..models.copying import private_copy
from ..spec.batches import Batch, batch_size

_ACTIVATIONS = {
    None: lambda scores: scores,
    "softmax": lambda scores: scores.softmax(-1),
    "log_softmax": lambda scores: scores.log_softmax(-1),
    "sigmoid": torch.sigmoid,
}
# Outputs agree within this fraction of the largest. It is ten times what float32 differs by between batch sizes.
_RTOL = 1e-4


class Disagreement(Exception):
    """The head gives other outputs than the whole model, so the work must be done again without the cache."""


class Head(nn.Module):
    """A model's last linear layer and its output activation, as a model that takes features.

    The layer is shared with the model and keeps its name, so a patch for the head has the names that the model needs.
    """

    def __init__(self, name: str, layer: nn.Module, activation: str | None, squeezed: bool) -> None:
        super().__init__()
        self.layer_name, self._activation, self._squeezed = name, activation, squeezed
        parent: nn.Module = self
        *path, last = name.split(".")
        for step in path:
            parent.add_module(step, parent := nn.Module())
        parent.add_module(last, layer)

    @classmethod
    def of(cls, model: nn.Module, name: str, example: Batch, max_sample_bytes: int) -> Self | None:
        """The head, if `name` is an untied linear layer that gives the outputs on `example` from small features."""
        layer = dict(model.named_modules()).get(name)
        if not name or type(layer) is not nn.Linear or layer._forward_hooks or layer._forward_pre_hooks:
            return None
        if sum(weight is layer.weight for module in model.modules() for weight in module.parameters(False)) != 1:
            return None
        try:
            features, outputs = _features_and_outputs(model, name, example)
        except Disagreement:
            return None
        if features[0].nbytes > max_sample_bytes:
            return None
        heads = (cls(name, layer, activation, outputs.ndim < features.ndim) for activation in _ACTIVATIONS)
        return next((head.eval() for head in heads if agree(head(features), outputs)), None)

    def forward(self, features: Tensor) -> Tensor:
        outputs = _ACTIVATIONS[self._activation](self.get_submodule(self.layer_name)(features))
        return outputs.squeeze(-1) if self._squeezed else outputs


@dataclass(frozen=True, eq=False)
class FeatureCache:
    """The inputs of a model's head, on the CPU, under the caller's keys. Use it inside `exact_eval_mode`."""

    model: nn.Module
    head: Head
    features: dict[Hashable, Tensor] = field(default_factory=dict)

    def run(self, batches: Iterable[Batch]) -> tuple[Tensor, Tensor]:
        """The features and the outputs of the whole model, joined. Raises `Disagreement` if the head's differ."""
        features, outputs = list[Tensor](), []
        for batch in batches:
            seen, result = _features_and_outputs(self.model, self.head.layer_name, batch)
            if not agree(self.head(seen), result) or (features and seen.shape[1:] != features[0].shape[1:]):
                raise Disagreement
            features.append(seen.cpu())
            outputs.append(result.reshape(len(seen), -1).cpu())
        return torch.cat(features), torch.cat(outputs)

    def outputs(self, key: Hashable, patch: Patch) -> Tensor:
        """The flat outputs of the patched head on the features under `key`."""
        head = with_change(private_copy(self.head), patch.deltas, plain=True)
        return head(to_model(head, self.features[key])).reshape(len(self.features[key]), -1).cpu()

    def for_whole_model(self, patch: Patch) -> Patch:
        """A patch that was made for the head, with the fingerprint of the model."""
        return replace(patch, fingerprint=fingerprint(self.model))


def _features_and_outputs(model: nn.Module, name: str, batch: Batch) -> tuple[Tensor, Tensor]:
    """Run a working copy once, and return the input of the layer `name` and the model's output."""
    seen: list[Tensor] = []

    def keep(module: nn.Module, args: Sequence[Any]) -> None:
        seen.extend(tensor.clone() for tensor in args[:1])

    with model.get_submodule(name).register_forward_pre_hook(keep):
        outputs = main_output(call(model, to_model(model, batch)))
    if len(seen) != 1 or seen[0].ndim < 2 or len(seen[0]) != batch_size(batch):
        raise Disagreement
    return seen[0], outputs


def agree(ours: Tensor, theirs: Tensor, rtol: float = _RTOL) -> bool:
    """Whether two outputs differ by no more than this fraction of the largest, or than their precision explains."""
    rtol = max(rtol, 8 * torch.finfo(theirs.dtype).eps)
    return ours.squeeze().shape == theirs.squeeze().shape and allclose.agree(theirs, ours.reshape(theirs.shape), rtol)
