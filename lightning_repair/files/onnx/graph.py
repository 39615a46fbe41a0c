"""Queries on an ONNX graph: which values depend on which, and in what precision they are computed."""

import re
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Sequence
from graphlib import TopologicalSorter
from typing import Any

from onnx import GraphProto, NodeProto, TensorProto, helper, numpy_helper

_HALF_TYPES = (TensorProto.FLOAT16, TensorProto.BFLOAT16)
RESHAPES = ("Flatten", "Identity", "Reshape", "Squeeze", "Unsqueeze")
"""The operators that change neither the values nor their order."""
_COPYING = (*RESHAPES, "Concat", "Expand", "Gather", "Slice", "Split", "Tile", "Transpose")
_ALWAYS_FLOAT32 = ("LinearClassifier", "LinearRegressor", "Normalizer", "Scaler")


def attributes_of(node: NodeProto) -> dict[str, Any]:
    return {attribute.name: helper.get_attribute_value(attribute) for attribute in node.attribute}


def all_nodes(graph: GraphProto) -> Iterator[NodeProto]:
    """Every node, including those in branches and loop bodies."""
    for node in graph.node:
        yield node
        for attribute in node.attribute:
            yield from all_nodes(attribute.g)


def is_quantized(operator: str) -> bool:
    """Whether an operator quantises, dequantises or computes on quantised numbers."""
    return re.search("[Qq]uant|^Q[A-Z]|Integer|NBits", operator) is not None


def quantizes_dynamically(graph: GraphProto) -> bool:
    """Whether the graph takes one activation scale for a whole batch."""
    return any(node.op_type.startswith("DynamicQuantize") for node in all_nodes(graph))


def is_coarse(graph: GraphProto) -> bool:
    """Whether it computes in half precision, or has quantised weights, which onnxruntime may multiply as integers."""
    return any(node.op_type == "DequantizeLinear" for node in graph.node) or bool(first_narrow_node(graph, graph.node))


def stored_precision(graph: GraphProto) -> str | None:
    """The half precision that some of the graph's weights are stored in, if any are."""
    tensors = [*graph.initializer, *(attribute.t for node in graph.node for attribute in node.attribute)]
    half = next((tensor.data_type for tensor in tensors if tensor.data_type in _HALF_TYPES and tensor.dims), None)
    return half and TensorProto.DataType.Name(half).lower()


def first_narrow_node(graph: GraphProto, nodes: Sequence[NodeProto]) -> NodeProto | None:
    """A node among these that works in half precision, or in float32 where the input is float64.

    Weights that are only stored in half precision, and widened before they are used, do not count.
    """
    stored = {tensor.name: tensor.data_type for tensor in graph.initializer}
    inputs = {value.name: value.type.tensor_type.elem_type for value in graph.input if value.name not in stored}
    is_double = TensorProto.DOUBLE in inputs.values()
    narrow = (*_HALF_TYPES, TensorProto.FLOAT) if is_double else _HALF_TYPES
    half = {name for name, kind in stored.items() if kind in _HALF_TYPES}
    for node in nodes:
        takes_half = any(inputs.get(name) in _HALF_TYPES for name in node.input)
        casts = node.op_type == "Cast" and attributes_of(node)["to"] in narrow
        if takes_half or casts or (is_double and node.op_type in _ALWAYS_FLOAT32):
            return node
        if any(attribute.t.data_type in _HALF_TYPES for attribute in node.attribute):
            half.update(node.output)
    return first_to_compute_with(nodes, half)


def first_to_compute_with(nodes: Sequence[NodeProto], values: Iterable[str]) -> NodeProto | None:
    """The first node that computes with these values, or with copies of them, before they are cast to another type."""
    copies = set(values)
    for node in nodes:
        if copies.intersection(node.input) and node.op_type not in ("Cast", "Shape"):
            if node.op_type not in _COPYING:
                return node
            copies.update(node.output)
    return None


def zero_padded_max_pools(graph: GraphProto) -> Iterator[NodeProto]:
    """Each max pool whose input is padded with zeros by a `Pad`, and may be negative."""
    made_by, stored, unchanging = producers(graph), stored_tensors(graph), ("Cast", "Dropout", "Identity", "Transpose")
    for pool in (node for node in graph.node if node.op_type == "MaxPool"):
        pad = made_by.get(before(made_by, pool.input[0], unchanging))
        if pad is not None and pad.op_type == "Pad":
            source, attributes = made_by.get(before(made_by, pad.input[0], unchanging)), attributes_of(pad)
            values = [numpy_helper.to_array(stored[name]).item() for name in pad.input[2:3] if name in stored]
            is_zero = attributes.get("mode", b"constant") == b"constant" and not any([*values, attributes.get("value")])
            if is_zero and (source is None or source.op_type != "Relu"):
                yield pool


def reads(node: NodeProto) -> list[str]:
    """The node's inputs, and all that its branches and loop bodies take from around them."""
    bodies = [attribute.g for attribute in node.attribute if attribute.HasField("g")]
    inner = [name for body in bodies for step in body.node for name in reads(step)]
    return [name for name in (*node.input, *inner, *(value.name for body in bodies for value in body.output)) if name]


def producers(graph: GraphProto) -> dict[str, NodeProto]:
    """The node that computes each value."""
    return {name: node for node in graph.node for name in node.output if name}


def use_counts(graph: GraphProto) -> Counter[str]:
    """How often each value is read, by a node or as an output of the graph."""
    return Counter([*(name for node in graph.node for name in reads(node)), *(value.name for value in graph.output)])


def sort_nodes(graph: GraphProto) -> None:
    """Put each node after those that it reads. Some converters append theirs, and onnxruntime does not mind."""
    numbers = {name: number for number, node in enumerate(graph.node) for name in node.output if name}
    earlier = {n: [numbers[name] for name in reads(node) if name in numbers] for n, node in enumerate(graph.node)}
    if any(other >= number for number, others in earlier.items() for other in others):
        nodes = [graph.node[number] for number in TopologicalSorter(earlier).static_order()]
        graph.ClearField("node")
        graph.node.extend(nodes)


def needed_for(nodes: Sequence[NodeProto], outputs: Iterable[str]) -> list[NodeProto]:
    """The nodes that these values are computed by, in their order."""
    wanted, found = set(outputs), []
    for node in reversed(nodes):
        if wanted.intersection(node.output):
            wanted.update(reads(node))
            found.append(node)
    return found[::-1]


def depending_on(nodes: Sequence[NodeProto], sources: Iterable[str]) -> set[str]:
    """These values, and all that are computed from them."""
    found = set(sources)
    for node in nodes:
        if found.intersection(reads(node)):
            found.update(filter(None, node.output))
    return found


def before(made_by: dict[str, NodeProto], name: str, operators: Collection[str]) -> str:
    """The value that `name` comes from through a chain of these operators."""
    while (node := made_by.get(name)) and node.op_type in operators and node.input:
        name = node.input[0]
    return name


def stored_tensors(graph: GraphProto) -> dict[str, TensorProto]:
    """The initializers and the tensors of `Constant` nodes, by name."""
    constants = (node for node in graph.node if node.op_type == "Constant")
    written = {node.output[0]: each.t for node in constants for each in node.attribute if each.HasField("t")}
    return written | {tensor.name: tensor for tensor in graph.initializer}
