"""An ONNX file as a model to repair."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import torch
from onnx import ModelProto
from torch import Tensor, nn

from ...errors import RepairError
from ..model_file import ModelFile
from ..opening import explained
from .converting import Conversion, convert
from .reading import read_proto, signature_of
from .runtime import Runtime
from .writing import with_weights

_DECOUPLED_MARK = "lightning_repair.decoupled"
_KEEPS_VALUES = ("Cast", "Flatten", "Identity", "Reshape", "Squeeze", "Unsqueeze")


class OnnxFile(ModelFile):
    has_runtime = True

    def __init__(self, path: str | Path) -> None:
        self.path, self.name = Path(path), Path(path).name
        self.proto = read_proto(path)
        self.signature = signature_of(self.proto, path)
        self.sample_shape = self.signature.sample_shape
        with explained(f"'{path}' takes inputs of type {self.signature.dtype}", "Only numbers are supported."):
            dtype = torch.from_numpy(np.zeros(0, self.signature.dtype)).dtype
        self.dtype = torch.float32 if dtype == torch.float16 else dtype
        self._conversion: Conversion | None = None
        self._converted_for: tuple[int, ...] = ()

    def module(self, example: Any = None) -> nn.Module:
        return self.conversion(example.shape[1:] if isinstance(example, Tensor) else example).module

    def conversion(self, sample_shape: Sequence[int] | None = None) -> Conversion:
        """Free sizes default to those of the last call, and at first to a usual image or sequence."""
        if self.is_decoupled:
            raise RepairError(
                f"'{self.path}' is a decoupled repair, which can be verified on points but not taken apart again. "
                "Give the original as model=, with the patch.safetensors of that repair as patch=."
            )
        stated = self.sample_shape or ()
        shape = tuple(
            sample_shape or self._converted_for or (size or (224 if len(stated) == 3 else 16) for size in stated)
        )
        if self._conversion is None or shape != self._converted_for:
            self._conversion, self._converted_for = convert(self.proto, self.signature, shape, self.path), shape
        return self._conversion

    def layer_called(self, name: str) -> str:
        layers = self.conversion().aliases
        return name if name in layers.values() else layers.get(name, name)

    def write(self, folder: Path, weights: Mapping[str, Tensor]) -> "OnnxFile":
        return save_onnx(with_weights(self.proto, self.conversion().origins, weights), folder)

    def run(self, inputs: Tensor) -> Tensor:
        """The flat outputs that onnxruntime gives."""
        with explained(f"onnxruntime cannot run '{self.path}' on shape {tuple(inputs.shape[1:])}", "Check the data."):
            return self._runtime(inputs)

    @cached_property
    def _runtime(self) -> Runtime:
        return Runtime(self.proto, self.signature)

    @property
    def is_decoupled(self) -> bool:
        return any(entry.key == _DECOUPLED_MARK for entry in self.proto.metadata_props)

    @property
    def ends_in_sigmoid(self) -> bool:
        producers = {name: node for node in self.proto.graph.node for name in node.output}
        node = producers.pop(self.signature.output, None)
        while node is not None and node.op_type in _KEEPS_VALUES:
            node = producers.pop(node.input[0], None)
        return node is not None and node.op_type == "Sigmoid"


def save_onnx(proto: ModelProto, folder: Path, *, decoupled: bool = False) -> OnnxFile:
    if decoupled:
        proto.metadata_props.add(key=_DECOUPLED_MARK, value="true")
    path = folder / "repaired.onnx"
    path.write_bytes(proto.SerializeToString())
    return OnnxFile(path)
