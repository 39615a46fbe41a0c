"""A model's last linear layer as a model of its own, which runs on the features that validation has computed."""

from collections.abc import Sequence
from typing import Any, Self

import torch
from torch import Tensor, nn

from ..models.calling import call, main_output, to_model
from ..spec.batches import Batch, batch_size

_TAILS = {"softmax": lambda t: t.softmax(-1), "log_softmax": lambda t: t.log_softmax(-1), "sigmoid": torch.sigmoid}
_AGREEMENT = 1e-4  # of the largest output: ten times what float32 differs by between batch sizes


class Disagreement(Exception):
    """The head does not stand for the whole model after all."""


class Head(nn.Module):
    """The layer keeps its name, so a change to this module is a change to the model. It shares the model's weights."""

    def __init__(self, name: str, layer: nn.Module, tail: str | None, squeezed: bool) -> None:
        super().__init__()
        self._name, self._tail, self._squeezed = name, tail, squeezed
        parent: nn.Module = self
        *path, last = name.split(".")
        for step in path:
            parent.add_module(step, parent := nn.Module())
        parent.add_module(last, layer)

    @classmethod
    def of(cls, model: nn.Module, name: str, example: Batch, room: int) -> Self | None:
        """The head of a working copy, if `name` is an untied linear layer that gives the outputs on `example`.

        `room` is the most bytes that one sample's features may take.
        """
        layer = dict(model.named_modules()).get(name)
        if not name or type(layer) is not nn.Linear or layer._forward_hooks or layer._forward_pre_hooks:
            return None
        if sum(weight is layer.weight for _, weight in model.named_parameters(remove_duplicate=False)) != 1:
            return None
        try:
            features, outputs = features_and_outputs(model, name, example)
        except Disagreement:
            return None
        if features[0].nbytes > room:
            return None
        heads = (cls(name, layer, tail, outputs.ndim < features.ndim) for tail in (None, *_TAILS))
        return next((head.eval() for head in heads if agree(head(features), outputs)), None)

    @property
    def layer_name(self) -> str:
        return self._name

    def forward(self, features: Tensor) -> Tensor:
        outputs = self.get_submodule(self._name)(features)
        outputs = outputs if self._tail is None else _TAILS[self._tail](outputs)
        return outputs.squeeze(-1) if self._squeezed else outputs


def features_and_outputs(model: nn.Module, name: str, batch: Batch) -> tuple[Tensor, Tensor]:
    """One pass of a working copy: the input of the layer `name`, and the model's output."""
    seen: list[Tensor] = []

    def keep(module: nn.Module, args: Sequence[Any]) -> None:
        seen.extend(tensor.clone() for tensor in args[:1])

    with model.get_submodule(name).register_forward_pre_hook(keep):
        outputs = main_output(call(model, to_model(model, batch)))
    if len(seen) != 1 or seen[0].ndim < 2 or len(seen[0]) != batch_size(batch):
        raise Disagreement
    return seen[0], outputs


def agree(ours: Tensor, theirs: Tensor, share: float = _AGREEMENT) -> bool:
    """Whether two outputs differ by no more than this share of the largest, or than their precision explains."""
    if ours.squeeze().shape != theirs.squeeze().shape:
        return False
    size = float(theirs.abs().nan_to_num(posinf=0.0).max())
    slack = size * max(share, 8 * torch.finfo(theirs.dtype).eps)
    return torch.allclose(ours.to(theirs).reshape(theirs.shape), theirs, rtol=0, atol=slack, equal_nan=True)
