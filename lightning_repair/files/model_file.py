"""What every model format offers: a module to repair, and a way to write the repair in the same format."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

import torch
from PIL import Image
from torch import Tensor, nn

from .classes import Classes
from .examples import Examples


class ModelFile(ABC):
    name: str
    sample_shape: tuple[int | None, ...] | None = None
    """The shape of one input, as far as the file states it."""
    dtype: torch.dtype = torch.float32
    """Of the inputs."""
    classes: Classes = Classes()
    preprocess: Callable[[Image.Image], Tensor] | None = None
    """The model's own, if it has one."""

    @abstractmethod
    def module(self, sample_shape: Sequence[int] | None = None) -> nn.Module:
        """The network, in eval mode, for inputs of this shape. It is shared: do not change it."""

    @abstractmethod
    def write(self, folder: Path, weights: Mapping[str, Tensor]) -> "ModelFile":
        """Write `repaired.*`, in which these parameters have new values, and read that file back."""

    def prepare(self, examples: Examples) -> tuple[Examples, str | None]:
        """The examples in the network's units, and a note on what was done."""
        return examples, None

    def layer_called(self, name: str) -> str:
        """The module's name for a layer that the file may know by another."""
        return name
