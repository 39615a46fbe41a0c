"""What every model format offers: a module to repair, and a way to write the repair in the same format."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from types import MappingProxyType
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor, nn

from ...spec.batches import Batch
from ..classes import Classes
from ..data.examples import Examples
from ..scaling import Scaling

if TYPE_CHECKING:
    from PIL import Image

Tokenize = Callable[[Sequence[str], Sequence[str] | None], Batch]
"""From texts, and the second texts of pairs, to one padded batch."""


@dataclass(frozen=True)
class InputSpec:
    """One of a model's inputs. The shape is that of one sample, and `None` is a free size."""

    shape: tuple[int | None, ...]
    dtype: torch.dtype


class ModelFile(ABC):
    name: str
    sample_shape: tuple[int | None, ...] | None = None
    """The shape of one input, as far as the file states it."""
    dtype: torch.dtype = torch.float32
    """Of the inputs."""
    inputs: Mapping[str, InputSpec] = MappingProxyType({})
    """For a model with several inputs, whose batches are dicts with these keys."""
    feature_names: Sequence[str] = ()
    classes: Classes = Classes()
    task: str | None = None
    """`multilabel`, `regression`, `tagging` or `completions`, where the file says so."""
    preprocess: "Callable[[Image.Image], Tensor] | None" = None
    """The model's own, if it has one."""
    drops_alpha = False
    """Whether the deployed model sees the colours under an image's transparent parts, rather than white."""
    tokenize: Tokenize | None = None
    tokenizer: Any = None
    """The transformers tokenizer behind `tokenize`."""
    settings: frozenset[str] = frozenset()
    """The fields of `ModelOptions` that have an effect on this model."""
    has_runtime = False
    """Whether the file is deployed in something other than PyTorch, whose word `run` gives."""
    is_quantized = False
    """Whether the file has quantised operators, whose rounding the module leaves out."""
    precision: str | None = None
    """`float16` or `bfloat16`, where the file stores weights in that precision and the module holds them in float32."""
    deploy: Sequence[Callable[[nn.Module], nn.Module]] = ()
    """For `deploy=`: each gives a copy of the module as a file in that precision may be served."""
    scaling: Scaling | None = None
    """From the data's units to the network's, where `prepare` has found that they differ."""
    export_units: str | None = None
    """Where there is a choice: what an ONNX export takes, as a phrase."""

    @abstractmethod
    def module(self, example: Batch | None = None) -> nn.Module:
        """The network, in eval mode, for batches like this one. It is shared: do not change it."""

    @abstractmethod
    def write(self, folder: Path, weights: Mapping[str, Tensor]) -> "ModelFile":
        """Write `repaired*`, in which these parameters have new values, and read it back."""

    def widened(self) -> "ModelFile":
        """The same model, but written in float32. It serves where no repair holds in the file's `precision`."""
        wide = copy.copy(self)
        wide.precision, wide.deploy = None, ()
        return wide

    def run(self, inputs: Batch) -> Tensor:
        """The flat outputs in the file's own runtime, as each input gets them when it is run alone."""
        raise NotImplementedError(f"{self.name} has no runtime of its own")

    def batched_runs(self, inputs: Batch) -> list[Tensor]:
        """The flat outputs for each of several ways to batch the inputs. It is empty unless batching matters."""
        return []

    def repairs_in_runtime(self, layer: str | Sequence[str] | None) -> bool:
        """Whether this choice of layers is the last layer of a quantised file, which `repair_quantized` edits."""
        return False

    @property
    def ends_in_sigmoid(self) -> bool:
        """Whether the outputs of `run` come from a sigmoid."""
        return False

    def understood(self) -> dict[str, str]:
        """What was read from the file where another reading was possible, for the user to check."""
        return {}

    def prepare(self, examples: Examples) -> tuple[Examples, str | None]:
        """The examples in the network's units, and a note on what was done."""
        return examples, None

    def check_units(self, path: Path, corners: Tensor) -> None:
        """Refuse a property whose boxes are not in the units that the module takes."""
        return None

    def layer_called(self, name: str) -> str:
        """The module's name for a layer that the file may know by another."""
        return name


def with_ties(module: nn.Module, weights: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """The new values under every name that their parameters have."""
    values = {id(module.get_parameter(name)): value for name, value in weights.items()}
    return {name: values[id(own)] for name, own in module.named_parameters(remove_duplicate=False) if id(own) in values}
