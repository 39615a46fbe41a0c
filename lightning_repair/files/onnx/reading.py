"""Load an ONNX file, and describe the input and output that a repair concerns."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import onnx
from google.protobuf.message import Message
from onnx import ModelProto, TensorProto, ValueInfoProto, external_data_helper, version_converter

from ...errors import RepairError
from ..limits import MAX_ONNX_BYTES, check_size
from ..opening import existing_file, explained

_FLOATS = (TensorProto.FLOAT, TensorProto.DOUBLE, TensorProto.FLOAT16)
_OLDEST_RUNNABLE_OPSET = 7


@dataclass(frozen=True)
class Signature:
    """The graph's input, and the first of its outputs that holds scores. `None` is a free dimension."""

    input: str
    output: str
    dtype: np.dtype
    dimensions: tuple[int | None, ...]

    @property
    def has_batch_axis(self) -> bool:
        return len(self.dimensions) > 1 or self.dimensions[0] is None

    @property
    def batch(self) -> int | None:
        """How many inputs the graph takes at once, when that is fixed."""
        return self.dimensions[0] if self.has_batch_axis else 1

    @property
    def sample_shape(self) -> tuple[int | None, ...]:
        return self.dimensions[1:] if self.has_batch_axis else self.dimensions


def read_proto(path: str | Path) -> ModelProto:
    """The model in `path`, with its external data."""
    path = existing_file(path)
    check_size(f"'{path}'", path.stat().st_size, MAX_ONNX_BYTES)
    with explained(f"'{path}' is not a whole ONNX model", "Export or copy it again."):
        proto = onnx.load_model(path, format="protobuf", load_external_data=False)
        if not (proto.graph.node and proto.graph.output and opset(proto)):
            raise ValueError("it has no graph or no operator set")
    _load_external_data(proto, path)
    return proto


def signature_of(proto: ModelProto, path: str | Path) -> Signature:
    weights = {tensor.name for tensor in proto.graph.initializer}
    inputs = [value for value in proto.graph.input if value.name not in weights]
    if len(inputs) != 1:
        names = ", ".join(value.name for value in inputs)
        raise RepairError(f"'{path}' has {len(inputs)} inputs ({names}), not one. Repair it from Python instead.")
    scores = [value for value in proto.graph.output if value.type.tensor_type.elem_type in _FLOATS]
    if not scores:
        raise RepairError(f"'{path}' has no output of floating-point scores. Export it without ArgMax or ZipMap.")
    if not dimensions_of(inputs[0]):
        raise RepairError(f"'{path}' does not state the shape of its input '{inputs[0].name}'. Export it with one.")
    with explained(f"'{path}' has an input of an unknown type", "Export it again."):
        dtype = onnx.helper.tensor_dtype_to_np_dtype(inputs[0].type.tensor_type.elem_type)
    return Signature(inputs[0].name, scores[0].name, dtype, dimensions_of(inputs[0]))


def dimensions_of(value: ValueInfoProto) -> tuple[int | None, ...]:
    return tuple(size.dim_value if size.dim_value > 0 else None for size in value.type.tensor_type.shape.dim)


def opset(proto: ModelProto) -> int:
    """The version of the standard operator set, or 0."""
    return max((entry.version for entry in proto.opset_import if entry.domain in ("", "ai.onnx")), default=0)


def runnable(proto: ModelProto) -> ModelProto:
    """`proto`, upgraded if its operators are older than any that onnxruntime knows."""
    return proto if opset(proto) >= _OLDEST_RUNNABLE_OPSET else version_converter.convert_version(proto, 9)


def _load_external_data(proto: ModelProto, path: Path) -> None:
    external = [tensor for tensor in _tensors(proto) if external_data_helper.uses_external_data(tensor)]
    folder = path.parent.resolve()
    locations = {entry.value for tensor in external for entry in tensor.external_data if entry.key == "location"}
    for location in locations:
        if not (folder / location).resolve().is_relative_to(folder):
            raise RepairError(f"'{path}' keeps weights in '{location}', outside its own folder. Put them beside it.")
        if not (folder / location).is_file():
            raise RepairError(f"'{path}' keeps weights in '{location}', which is missing. Put that file beside it.")
    size = path.stat().st_size + sum((folder / location).stat().st_size for location in locations)
    check_size(f"'{path}' with its external data", size, MAX_ONNX_BYTES)
    with explained(f"The external data of '{path}' cannot be read", "Export or copy it again."):
        for tensor in external:
            external_data_helper.load_external_data_for_tensor(tensor, str(folder))
            tensor.data_location = TensorProto.DEFAULT
            del tensor.external_data[:]


def _tensors(message: Message) -> Iterator[TensorProto]:
    """Every tensor at any depth: initializers, attributes, subgraphs and functions."""
    if isinstance(message, TensorProto):
        yield message
        return
    for field, value in message.ListFields():
        if field.message_type is not None:
            for part in [value] if isinstance(value, Message) else value:
                yield from _tensors(part)
