"""Loads an ONNX file, within limits on its size and on that of what it computes."""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path

import onnx
from google.protobuf.message import Message
from onnx import (
    ModelProto,
    TensorProto,
    checker,
    external_data_helper,
    helper,
    inliner,
    shape_inference,
    version_converter,
)

from ...errors import RepairError
from ..models.model_file import check_input
from ..opening import MAX_ONNX_BYTES, check_size, existing_file, explained
from .graph import sort_nodes

_LONGEST_SHAPE = 64  # a constant with more numbers is no shape, so inferring shapes does not need its values
_OLDEST_RUNNABLE_OPSET = 7


def read_proto(path: str | Path) -> ModelProto:
    """The model in `path`, with its external data."""
    path = existing_file(path)
    check_size(f"'{path}'", path.stat().st_size, MAX_ONNX_BYTES)
    with explained(f"'{path}' is not a whole ONNX model", "Export or copy it again."):
        proto = onnx.load_model(path, format="protobuf", load_external_data=False)
        if not (proto.graph.node and proto.graph.output and proto.opset_import):
            raise ValueError("it has no graph or no operator set")
        sort_nodes(proto.graph)
    _load_external_data(proto, path)
    if not proto.functions:
        return proto
    with explained(f"The functions in '{path}' cannot be expanded", "Export it again."):
        return inliner.inline_local_functions(proto)  # Layers may be inside them.


def check_declared_sizes(proto: ModelProto, sample_shapes: Mapping[str, Sequence[int]], path: str | Path) -> None:
    """Refuse a graph that would make a huge tensor for one input, as far as shapes can be told without running it."""
    outline = ModelProto(ir_version=proto.ir_version, opset_import=proto.opset_import)
    outline.graph.node.extend(proto.graph.node)
    for value in (value for value in proto.graph.input if value.name in sample_shapes):
        declared, shape = value.type.tensor_type, list(sample_shapes[value.name])
        batch = [size.dim_value or 1 for size in declared.shape.dim][: len(declared.shape.dim) - len(shape)]
        check_input(f"'{path}'", batch + shape)
        outline.graph.input.append(helper.make_tensor_value_info(value.name, declared.elem_type, batch + shape))
    for tensor in proto.graph.initializer:
        if math.prod(tensor.dims) <= _LONGEST_SHAPE:
            outline.graph.initializer.append(tensor)
        else:
            outline.graph.input.append(helper.make_tensor_value_info(tensor.name, tensor.data_type, tensor.dims))
    with suppress(shape_inference.InferenceError, checker.ValidationError):  # onnxruntime says what is wrong
        outline = shape_inference.infer_shapes(outline, data_prop=True)
    shapes = [[size.dim_value or 1 for size in value.type.tensor_type.shape.dim] for value in outline.graph.value_info]
    shapes += [list(tensor.dims) for tensor in proto.graph.sparse_initializer]
    check_size(f"One step of '{path}'", 4 * max(map(math.prod, shapes), default=0), MAX_ONNX_BYTES)


def opset(proto: ModelProto) -> int:
    """The version of the standard operator set, or 0."""
    return max((entry.version for entry in proto.opset_import if entry.domain in ("", "ai.onnx")), default=0)


def runnable(proto: ModelProto) -> ModelProto:
    """`proto`, upgraded if its operators are older than any that onnxruntime knows."""
    if not 0 < opset(proto) < _OLDEST_RUNNABLE_OPSET:
        return proto
    if all(node.domain == "ai.onnx.ml" for node in proto.graph.node):  # These are the same in every version.
        return proto
    return version_converter.convert_version(proto, 9)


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
            for child in [value] if isinstance(value, Message) else value:
                yield from _tensors(child)
