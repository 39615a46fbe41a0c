"""Models and data from files."""

from collections.abc import Sequence
from pathlib import Path

from torch import nn

from lightning_repair.files.classes import Classes
from lightning_repair.files.images import Preprocessing, list_images, read_images
from lightning_repair.files.nnet import NNet, read_nnet
from lightning_repair.files.onnx.converting import convert
from lightning_repair.files.onnx.reading import read_proto, signature_of

__all__ = ["Classes", "NNet", "Preprocessing", "list_images", "load_model", "read_images", "read_nnet"]


def load_model(path: str | Path, *, input_shape: Sequence[int] | None = None) -> nn.Module:
    """The network in an ONNX or `.nnet` file."""
    if Path(path).suffix.lower() == ".nnet":
        return read_nnet(path).module()
    proto = read_proto(path)
    signature = signature_of(proto, path)
    return convert(proto, signature, input_shape or [size or 224 for size in signature.sample_shape], path).module
