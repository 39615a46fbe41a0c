"""A repair as data: the change, the weights that it was proved on, and what was proved."""

import hashlib
import json
import os
import uuid
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
import torch
from torch import Tensor, nn

from ..decoupling.model import DecoupledModel
from ..errors import RepairError
from ..models.copying import exact_eval_mode, plain_name, private_copy, uncompiled

FORMAT = "lightning-repair-patch"
FORMAT_VERSION = 1
MAX_BYTES = 2 << 30
FILLED_ZEROS = "The repair fills in zeros"
"""How the warning for a repair that undoes pruning starts."""

_PRUNED = 0.1  # A weight with this fraction of exact zeros counts as pruned. Training leaves almost none.
_FIELDS = {"is_plain": bool, "layer": str, "fingerprint": str, "before_tail": bool, "proof": dict}


def fingerprint(model: nn.Module) -> str:
    """SHA-256 over the name, type, shape and bytes of each tensor in the state dict, in the order of the names."""
    digest = hashlib.sha256()
    state = {plain_name(name): value for name, value in model.state_dict().items() if isinstance(value, Tensor)}
    for name, value in sorted(state.items()):
        digest.update(f"{name}|{str(value.dtype).removeprefix('torch.')}|{list(value.shape)}\n".encode())
        dense = value.dequantize() if value.is_quantized else value.detach().to_dense()
        if dense.numel():  # An empty tensor may have strides that allow no view as bytes.
            digest.update(dense.cpu().reshape(-1).contiguous().view(torch.uint8).numpy().data)
    return digest.hexdigest()


@dataclass(frozen=True, eq=False, kw_only=True)
class Patch:
    """The change that a repair made. It applies only to the weights that it was proved on."""

    deltas: dict[str, Tensor] = field(repr=False)
    """The change to each parameter, by name."""
    is_plain: bool
    """Whether the change is simply added to the weights. Otherwise it makes a `DecoupledModel`."""
    layer: str
    fingerprint: str
    before_tail: bool = True
    """Whether a decoupled change acts before a trailing softmax or sigmoid."""
    proof: dict[str, Any] = field(default_factory=dict)

    def fits(self, model: nn.Module) -> bool:
        """Whether `model` has the weights that this patch was proved on."""
        return self._deltas_for(model) is not None

    def _deltas_for(self, model: nn.Module) -> dict[str, Tensor] | None:
        """The changes under this model's names, if it fits. An earlier release may have cut its ONNX graph."""
        if fingerprint(model) == self.fingerprint:
            return self.deltas
        names: dict[str, str] = getattr(model, "earlier_names", lambda _: {})(self.fingerprint)
        is_known = names and names.keys() >= self.deltas.keys()
        return {names[name]: delta for name, delta in self.deltas.items()} if is_known else None

    def apply(self, model: nn.Module) -> nn.Module:
        """A repaired copy of `model`, in eval mode."""
        duplicate = private_copy(model)
        if (deltas := self._deltas_for(duplicate)) is None:
            raise RepairError(
                f"This patch was proved on other weights than those of this {type(duplicate).__name__}: training has "
                "moved on, or it is a different checkpoint or precision. Load those weights, or repair again."
            )
        shapes = {name: parameter.shape for name, parameter in duplicate.named_parameters()}
        for name, delta in deltas.items():
            if shapes.get(name) != delta.shape:
                raise RepairError(f"The patch is damaged: the model has no '{name}' of that shape. Repair again.")
        return with_change(duplicate, deltas, plain=self.is_plain, before_tail=self.before_tail)

    def state(self) -> dict[str, Any]:
        """Tensors and primitives only, for a checkpoint."""
        deltas = {name: delta.detach().cpu().contiguous() for name, delta in self.deltas.items()}
        return {"format_version": FORMAT_VERSION, "deltas": deltas, **{name: getattr(self, name) for name in _FIELDS}}

    @classmethod
    def from_state(cls, state: Mapping[str, Any], source: str = "The patch") -> "Patch":
        version, deltas = state.get("format_version"), state.get("deltas")
        if isinstance(version, int) and version > FORMAT_VERSION:
            raise RepairError(
                f"{source} has format version {version}, from a newer lightning-repair; this one reads up to "
                f"version {FORMAT_VERSION}. Upgrade lightning-repair."
            )
        wrong = [name for name, kind in _FIELDS.items() if not isinstance(state.get(name), kind)]
        wrong += ["format_version"] * (version != FORMAT_VERSION)
        if not (isinstance(deltas, Mapping) and deltas and all(map(_is_change, deltas.values()))):
            raise RepairError(f"{source} is damaged: its changes are missing or not finite. Save it again.")
        if wrong:
            raise RepairError(f"{source} is damaged: it has no valid {', '.join(wrong)}. Save it again.")
        return cls(deltas=dict(deltas), **{name: state[name] for name in _FIELDS})

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a safetensors file, whole or not at all."""
        state, path = self.state(), Path(path)
        deltas = {name: delta.clone() for name, delta in state.pop("deltas").items()}
        metadata = {"format": FORMAT, **{name: json.dumps(value) for name, value in state.items()}}
        partial = path.with_name(f".{uuid.uuid4().hex}.partial")
        try:
            partial.write_bytes(safetensors.torch.save(deltas, metadata))
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)

    @classmethod
    def load(cls, path: str | os.PathLike[str], *, max_bytes: int = MAX_BYTES) -> "Patch":
        source = f"The patch '{path}'"
        try:
            if (size := os.path.getsize(path)) > max_bytes:
                raise RepairError(f"{source} has {size:,} bytes, over the limit of {max_bytes:,}. Raise max_bytes.")
            with safetensors.safe_open(os.fspath(path), framework="pt") as file:
                metadata = dict(file.metadata() or {})
                if metadata.pop("format", None) != FORMAT:
                    raise RepairError(f"'{path}' is not a lightning-repair patch. Give a file from Patch.save.")
                state = {name: _parsed(text) for name, text in metadata.items()}
                state["deltas"] = {name: file.get_tensor(name).clone() for name in file.keys()}  # noqa: SIM118
        except OSError as error:
            raise RepairError(f"{source} cannot be read: {error.strerror or error}. Check the path.") from error
        except safetensors.SafetensorError as error:
            raise RepairError(f"{source} is truncated or not a safetensors file. Copy or save it again.") from error
        return cls.from_state(state, source)


def with_change(own: nn.Module, deltas: Mapping[str, Tensor], *, plain: bool, before_tail: bool = True) -> nn.Module:
    """The repaired model, made out of a private copy."""
    with exact_eval_mode():
        if not plain:
            return DecoupledModel(own, deltas, before_tail=before_tail)
        for name, delta in deltas.items():
            parameter = own.get_parameter(name)
            parameter.add_(delta.to(parameter))
        return own


def filled_zeros(model: nn.Module, patch: Patch | None) -> str | None:
    """The warning, if the patch changes zeros of a pruned weight. A weight that is all zero is new, not pruned."""
    weights = {plain_name(name): weight for name, weight in uncompiled(model).named_parameters()}
    found = []
    for name, delta in patch.deltas.items() if patch else ():
        zeros = weights[name] == 0
        count = int(zeros.sum())
        if delta.ndim > 1 and _PRUNED * zeros.numel() <= count < zeros.numel():
            filled = int(delta[zeros.to(delta.device)].count_nonzero())
            found += [f"{filled:,} of the {count:,} in '{name}'"] * bool(filled)
    if not found:
        return None
    return (
        f"{FILLED_ZEROS} of pruned weights: {', '.join(found)}. Pruning them again voids the proof. "
        "Repair a layer that is not pruned, or repair while torch.nn.utils.prune's masks are still on."
    )


def _is_change(value: Any) -> bool:
    return isinstance(value, Tensor) and value.is_floating_point() and bool(value.double().isfinite().all())


def _parsed(text: str) -> Any:
    try:
        return json.loads(text)
    except (ValueError, RecursionError):
        return None
