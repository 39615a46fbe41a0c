"""Which parameters a layer name stands for, and how their change is laid out as matrices."""

import difflib
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TypeAlias

import torch
from torch import Tensor, nn

from ..errors import RepairError
from ..models.copying import plain_name, uncompiled
from ..rows import Shape, matrices

LayerChoice: TypeAlias = str | Sequence[str] | None
ALL = "all"

_LISTED = 40


@dataclass(frozen=True)
class WeightMatrix:
    """One parameter as an `(out, in)` matrix, with its bias, if that is repaired too, as a last column."""

    weight: str
    bias: str | None
    weight_shape: tuple[int, ...]
    transposed: bool = False
    """Whether the parameter is stored as `(in, out)`."""
    is_embedding: bool = False
    """Whether it is an embedding's weight."""

    @property
    def names(self) -> tuple[str, ...]:
        return (self.weight,) if self.bias is None else (self.weight, self.bias)

    @property
    def shape(self) -> Shape:
        out = self.weight_shape[self.transposed] if len(self.weight_shape) > 1 else 1
        return out, torch.Size(self.weight_shape).numel() // out + (self.bias is not None)

    def join(self, values: dict[str, Tensor]) -> Tensor:
        """Batches of per-parameter values as `(batch, out, in)`."""
        blocks = (values[name].mT if self.transposed and name == self.weight else values[name] for name in self.names)
        return torch.cat([block.reshape(len(block), self.shape[0], -1) for block in blocks], 2)


@dataclass(frozen=True)
class Layer:
    name: str
    matrices: tuple[WeightMatrix, ...]
    several: bool = False
    """Whether it was asked for as a list or as "all", which is always repaired as plain weights."""
    known_layouts: dict[tuple[WeightMatrix, int], tuple[int, bool]] = field(
        default_factory=dict, compare=False, repr=False
    )
    """For each use of a matrix, the axis of the samples and whether they were interleaved, when last probed."""

    @property
    def parameters(self) -> tuple[str, ...]:
        return tuple(name for matrix in self.matrices for name in matrix.names)

    @property
    def shapes(self) -> list[Shape]:
        return [matrix.shape for matrix in self.matrices]

    def deltas(self, change: Tensor) -> dict[str, Tensor]:
        """A flat change as one tensor for each parameter."""
        deltas = {}
        for matrix, values in zip(self.matrices, matrices(change, self.shapes), strict=True):
            weight = values if matrix.bias is None else values[:, :-1]
            deltas[matrix.weight] = weight.T if matrix.transposed else weight.reshape(matrix.weight_shape)
            if matrix.bias is not None:
                deltas[matrix.bias] = values[:, -1]
        return deltas


def layers(model: nn.Module) -> dict[str, int]:
    """The layers that can be repaired, with the number of weights in each."""
    sizes: dict[str, int] = {}
    model = uncompiled(model)
    for name, parameter in _repairable(model).items():
        layer = layer_of(model, plain_name(name))
        sizes[layer] = sizes.get(layer, 0) + parameter.numel()
    return sizes


def layer_of(model: nn.Module, parameter: str) -> str:
    """The layer that a parameter belongs to. One on the model itself, beside its submodules, is a layer by itself."""
    if ".parametrizations." in parameter:
        return parameter.partition(".parametrizations.")[0]
    path = parameter.rpartition(".")[0]
    return parameter if not path and any(model.children()) else path


def candidates(model: nn.Module, used: list[str]) -> list[str]:
    """The layers of the parameters in `used`, latest first."""
    every = _repairable(model)
    found = list(dict.fromkeys(layer_of(model, name) for name in reversed(used) if name in every))
    # A parameter outside any submodule, such as a temperature, is not what anyone means by the last layer.
    return sorted(found, key=lambda name: name in every)


def _repairable(model: nn.Module) -> dict[str, nn.Parameter]:
    """A copy of a TorchScript part holds bare tensors, which cannot be swapped."""
    every = model.named_parameters(remove_duplicate=False)
    return {n: p for n, p in every if isinstance(p, nn.Parameter) and p.is_floating_point() and p.numel()}


def is_several(model: nn.Module, choice: LayerChoice) -> bool:
    """Whether `choice` is a list of layers or "all". A module that is really called `all` keeps priority."""
    return isinstance(choice, list | tuple) or (choice == ALL and not _named(model, ALL))


def choose_layer(model: nn.Module, choice: LayerChoice, used: list[str]) -> Layer:
    """The named modules or parameters, or the last layer in `used`, the parameters that reach the output."""
    several, live = is_several(model, choice), candidates(model, used)
    if choice is None or (several and choice == ALL):
        if not live:
            raise RepairError(f"The output of {type(model).__name__} depends on no parameter, so none can be repaired.")
        names = live if several else live[:1]
    else:
        names = list(choice) if several else [choice]  # type: ignore[list-item]
    if not names:
        raise RepairError(f"The list of layers is empty. Name at least one, or pass 'all'. {_choices(model, '')}")
    chosen = {id(parameter) for name in names for parameter in _checked(model, name, used)}
    # A tied parameter goes by its first name.
    parameters = {n: p for n, p in model.named_parameters() if id(p) in chosen and (n in used or not several)}
    name = ALL if choice == ALL else ", ".join(dict.fromkeys(map(plain_name, names)))
    return Layer(name, _as_matrices(model, parameters), several)


def _named(model: nn.Module, name: str) -> list[nn.Parameter]:
    return [p for n, p in _repairable(model).items() if name in (n, "") or n.startswith(f"{name}.")]


def _checked(model: nn.Module, name: str, used: list[str]) -> list[nn.Parameter]:
    """The parameters of one module, or the one parameter, of this name."""
    if not isinstance(name, str):
        raise RepairError(
            f"The layer is of type {type(name).__name__}. Give its name, as a string. {_choices(model, '')}"
        )
    name = plain_name(name)
    if not (chosen := _named(model, name)):
        known = name in dict(model.named_modules(remove_duplicate=False))
        problem = f"Layer '{name}' has no weights" if known else f"No layer '{name}'"
        raise RepairError(f"{problem} in {type(model).__name__}. {_choices(model, name)}")
    if set(map(id, chosen)).isdisjoint(id(p) for n, p in model.named_parameters() if n in used):
        choices = ", ".join(reversed(candidates(model, used)[:_LISTED]))
        raise RepairError(
            f"The output of {type(model).__name__} does not depend on layer '{name}' in eval mode. "
            f"Choose from: {choices}."
        )
    return chosen


def _as_matrices(model: nn.Module, parameters: dict[str, nn.Parameter]) -> tuple[WeightMatrix, ...]:
    embeddings = {id(module.weight) for module in model.modules() if isinstance(module, nn.Embedding)}
    found = []
    for name, parameter in parameters.items():
        # Hugging Face's Conv1D, a linear layer with its weight transposed, calls its number of outputs `nf`.
        outputs = getattr(model.get_submodule(name.rpartition(".")[0]), "nf", None)
        transposed = parameter.ndim == 2 and name.endswith("weight") and outputs == parameter.shape[1]
        bias = name.removesuffix("weight") + "bias"
        joined = parameter.ndim > 1 and bias in parameters and parameters[bias].shape == (parameter.shape[transposed],)
        found.append(
            WeightMatrix(
                name, bias if joined else None, tuple(parameter.shape), transposed, id(parameter) in embeddings
            )
        )
    biases = {matrix.bias for matrix in found}
    return tuple(matrix for matrix in found if matrix.weight not in biases)


def _choices(model: nn.Module, wanted: str) -> str:
    names = list(layers(model))
    if len(names) <= _LISTED:
        return f"Layers with weights: {', '.join(name or repr(name) for name in names)}."
    shown = dict.fromkeys([*difflib.get_close_matches(wanted, names, 5), *names[-10:]])
    return f"Layers with weights include: {', '.join(shown)}. lightning_repair.layers(model) lists all {len(names)}."


def layers_in_words(name: str) -> str:
    """A `Layer`'s name, for a sentence."""
    return "all layers" if name == ALL else f"layer{'s' * (', ' in name)} '{name}'"
