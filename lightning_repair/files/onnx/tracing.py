"""Flatten a function to ATen operators, so that a forward-mode derivative inside it becomes ordinary arithmetic.

Symbolic tracing cannot follow such a derivative. So the function is traced at two batch sizes, and every integer
that differs between the two graphs is rewritten as a multiple of the batch size.
"""

import operator
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, fx
from torch._decomp import decomposition_table
from torch.fx.experimental.proxy_tensor import make_fx
from torch.utils import _pytree as pytree

aten = torch.ops.aten


def trace_fixed(function: Callable[[Tensor], Tensor], inputs: Tensor) -> fx.GraphModule:
    """The graph for exactly this shape."""
    # ONNX has none of PyTorch's operators for derivatives.
    derivatives: dict[Any, Any] = {op: rule for op, rule in decomposition_table.items() if "_backward" in str(op)}
    traced = make_fx(function, decomposition_table=derivatives, _error_on_data_dependent_ops=False)(inputs)
    _refuse_control_flow(traced.graph)
    for node in traced.graph.nodes:
        if node.target is aten._efficientzerotensor.default:
            node.target = aten.zeros.default
    for node in reversed(traced.graph.nodes):  # what only worked out shapes, which the trace holds as numbers
        if not node.users and (_reads_a_value(node) or not node.is_impure()):
            traced.graph.erase_node(node)
    traced.recompile()
    return traced.eval()


def _reads_a_value(node: fx.Node) -> bool:
    return torch.Tag.data_dependent_output in getattr(node.target, "tags", ())


def _refuse_control_flow(graph: fx.Graph) -> None:
    """A number that Python reads from a tensor is fixed in the trace. That is right for sizes, and wrong for data."""
    varying: set[fx.Node] = set()
    for node in graph.nodes:
        if node.op == "placeholder" or varying.intersection(node.all_input_nodes):
            if _reads_a_value(node):
                raise ValueError("its steps depend on the values in its input")
            varying.add(node)


def trace_batched(function: Callable[[Tensor], Tensor], inputs: Tensor) -> fx.GraphModule:
    """The graph for inputs like these, in batches of any size."""
    traced, other = (trace_fixed(function, inputs[[0] * size]) for size in (2, 3))
    nodes, twins = list(traced.graph.nodes), list(other.graph.nodes)
    if [node.target for node in nodes] != [node.target for node in twins]:
        raise ValueError("its steps depend on the batch size")
    with traced.graph.inserting_after(nodes[0]):
        size = traced.graph.call_function(aten.sym_size.int, (nodes[0], 0))

    def general(at_two: Any, at_three: Any) -> Any:
        if type(at_two) is not int or at_two == at_three:
            return at_two
        if 3 * at_two != 2 * at_three:
            raise ValueError("a size in it is no multiple of the batch size")
        return size if at_two == 2 else traced.graph.call_function(operator.mul, (size, at_two // 2))

    for node, twin in zip(nodes, twins, strict=True):
        with traced.graph.inserting_before(node):
            (leaves, layout), others = pytree.tree_flatten(node.args), pytree.tree_leaves(twin.args)
            node.args = pytree.tree_unflatten([general(*pair) for pair in zip(leaves, others, strict=True)], layout)
    traced.recompile()
    if not torch.allclose(traced(inputs[[0] * 3]), other(inputs[[0] * 3]), equal_nan=True):
        raise ValueError("its values depend on the batch size")
    return traced
