"""Write a plain repair into the graph that it came from, changing only the repaired numbers."""

from collections.abc import Mapping

import numpy as np
from onnx import GraphProto, ModelProto, NodeProto, TensorProto, helper, numpy_helper, shape_inference
from torch import Tensor

from .graph import attributes_of, producers, reads
from .module import Origin


def with_weights(proto: ModelProto, origins: Mapping[str, Origin], weights: Mapping[str, Tensor]) -> ModelProto:
    """A copy of `proto` in which the named parameters have these values."""
    changed = ModelProto()
    changed.CopyFrom(proto)
    for name, weight in weights.items():
        origin = origins[name]
        values = weight.numpy(force=True) / origin.scale
        values = np.concatenate([-values, values]) if origin.mirrored else values
        _store(changed, origin, values.T if origin.transposed else values)
    return changed


def _store(proto: ModelProto, origin: Origin, values: np.ndarray) -> None:
    graph = proto.graph
    made_by = producers(graph)
    node = made_by[origin.node]
    if isinstance(origin.slot, str):
        next(attribute for attribute in node.attribute if attribute.name == origin.slot).floats[:] = values.ravel()
        return
    name, stored = node.input[origin.slot], values
    while _uses(graph, name) == 1:
        producer = made_by.get(name)
        if producer is None or (producer.op_type == "Constant" and producer.attribute[0].HasField("t")):
            tensor = producer.attribute[0].t if producer else next(t for t in graph.initializer if t.name == name)
            dtype = helper.tensor_dtype_to_np_dtype(tensor.data_type)
            tensor.CopyFrom(numpy_helper.from_array(stored.astype(dtype).reshape(tensor.dims), tensor.name))
            return
        if producer.op_type == "Transpose":
            stored = stored.transpose(np.argsort(attributes_of(producer).get("perm", range(stored.ndim)[::-1])))
        elif producer.op_type != "Identity":
            break
        name = producer.input[0]
    _attach_own_copy(proto, node, origin.slot, values)


def _attach_own_copy(proto: ModelProto, node: NodeProto, slot: int, values: np.ndarray) -> None:
    """Give the node an initializer of its own: its weight is computed, or shared with nodes that must not change."""
    graph = proto.graph
    taken = {tensor.name for tensor in graph.initializer} | {name for other in graph.node for name in other.output}
    name = f"{node.input[slot]}_repaired"
    while name in taken:
        name += "_"
    element = _element_type(proto, node.output[0])
    graph.initializer.append(numpy_helper.from_array(values.astype(helper.tensor_dtype_to_np_dtype(element)), name))
    if proto.ir_version < 4:  # these versions list every initializer as an input too
        graph.input.append(helper.make_tensor_value_info(name, element, values.shape))
    node.input[slot] = name


def _element_type(proto: ModelProto, name: str) -> int:
    graph = shape_inference.infer_shapes(proto).graph
    found = [value.type.tensor_type.elem_type for value in (*graph.value_info, *graph.output) if value.name == name]
    return found[0] if found else TensorProto.FLOAT


def _uses(graph: GraphProto, name: str) -> int:
    return sum(reads(node).count(name) for node in graph.node) + sum(out.name == name for out in graph.output)
