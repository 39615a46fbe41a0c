"""What every model format offers: a module to repair, and a way to write the repair in the same format.

Importing this does not import PyTorch, so that an ONNX file can be opened and run without it.
"""

from __future__ import annotations

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ...errors import RepairError
from ..classes import Classes

if TYPE_CHECKING:
    import torch
    from PIL import Image
    from torch import Tensor, nn

    from ...spec.batches import Batch
    from ..data.examples import Examples
    from ..scaling import Scaling

MAX_INPUT_NUMBERS = 3 * 3840 * 2160  # a 4K photo

Tokenize = Callable[[Sequence[str], Sequence[str] | None], "Batch"]
"""From texts, and the second texts of pairs, to one padded batch."""


@dataclass(frozen=True)
class InputSpec:
    """One of a model's inputs. The shape is that of one sample, and `None` is a free size."""

    shape: tuple[int | None, ...]
    dtype: torch.dtype


class ModelFile(ABC):
    """A model on disk, with what its file says about its inputs and outputs."""

    name: str
    sample_shape: tuple[int | None, ...] | None = None
    """The shape of one input, as far as the file states it."""
    feature_names: Sequence[str] = ()
    classes: Classes = Classes()
    task: str | None = None
    """`multilabel`, `regression`, `tagging` or `completions`, where the file says so."""
    preprocess: Callable[[Image.Image], Tensor] | None = None
    """The model's own preprocessing of images, if it has one."""
    drops_alpha = False
    """Whether the deployed model sees the colours under an image's transparent parts, rather than white."""
    tokenize: Tokenize | None = None
    tokenizer: Any = None
    """The transformers tokenizer behind `tokenize`."""
    settings: frozenset[str] = frozenset()
    """The fields of `ModelOptions` that have an effect on this model."""
    has_runtime = False
    """Whether the file is deployed in something other than PyTorch. If so, `run` gives its outputs there."""
    is_quantized = False
    """Whether the file has quantised operators, whose rounding the module leaves out."""
    precision: str | None = None
    """`float16` or `bfloat16`, where the file stores weights in that precision and the module holds them in float32."""
    deploy: Sequence[Callable[[nn.Module], Callable[..., Any]]] = ()
    """For `deploy=`: each turns a module into what its written file computes, where that rounds more coarsely."""
    scaling: Scaling | None = None
    """From the data's units to the network's, where `prepare` has found that they differ."""
    export_units: str | None = None
    """Where there is a choice: what an ONNX export takes, as a phrase."""

    @cached_property
    def dtype(self) -> torch.dtype:
        """The type of the inputs."""
        import torch

        return torch.float32

    @cached_property
    def inputs(self) -> Mapping[str, InputSpec]:
        """For a model with several inputs, each of them. Its batches are dicts with these keys."""
        return {}

    @abstractmethod
    def module(self, example: Batch | None = None) -> nn.Module:
        """The network, in eval mode, for batches like this one. It is shared: do not change it."""

    @abstractmethod
    def write(self, folder: Path, weights: Mapping[str, Tensor]) -> ModelFile:
        """Write `repaired*`, in which these parameters have new values, and read it back."""

    def widened(self) -> ModelFile:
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

    def layers(self) -> dict[str, int]:
        """The layers that can be repaired, each with its number of weights."""
        from ...decoupling.layers import layers

        return layers(self.module())

    @property
    def activation(self) -> str | None:
        """The last step before the outputs of `run`: "sigmoid", "softmax", "log_softmax", "relu" or none of these."""
        return None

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


def check_input(what: str, shape: Sequence[int | None]) -> None:
    """Refuse a huge input shape. Readers try a model on a few inputs, so they check this first."""
    if (count := math.prod(size or 1 for size in shape)) > MAX_INPUT_NUMBERS:
        raise RepairError(
            f"{what} takes inputs of {count:,} numbers, over the limit of {MAX_INPUT_NUMBERS:,}. "
            "Export it for smaller inputs."
        )


def with_ties(module: nn.Module, weights: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """The new values under every name that their parameters have."""
    values = {id(module.get_parameter(name)): value for name, value in weights.items()}
    return {name: values[id(own)] for name, own in module.named_parameters(remove_duplicate=False) if id(own) in values}
