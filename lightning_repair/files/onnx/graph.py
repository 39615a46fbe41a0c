"""Which values of an ONNX graph depend on which."""

import re
from collections.abc import Collection, Iterable, Iterator, Sequence
from graphlib import TopologicalSorter
from typing import Any

import numpy as np
from onnx import GraphProto, NodeProto, helper, numpy_helper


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


def reads(node: NodeProto) -> list[str]:
    """The node's inputs, and all that its branches and loop bodies take from around them."""
    bodies = [attribute.g for attribute in node.attribute if attribute.HasField("g")]
    inner = [name for body in bodies for step in body.node for name in reads(step)]
    return [name for name in (*node.input, *inner, *(value.name for body in bodies for value in body.output)) if name]


def producers(graph: GraphProto) -> dict[str, NodeProto]:
    return {name: node for node in graph.node for name in node.output if name}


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


def constant(graph: GraphProto, name: str) -> np.ndarray | None:
    """The value of an initializer or of a `Constant` node."""
    stored = [tensor for tensor in graph.initializer if tensor.name == name]
    written = [node for node in graph.node if node.op_type == "Constant" and name in node.output]
    stored += [attribute.t for node in written for attribute in node.attribute if attribute.HasField("t")]
    return numpy_helper.to_array(stored[0]) if stored else None
