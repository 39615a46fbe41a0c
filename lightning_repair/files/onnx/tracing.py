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
    traced = make_fx(function, decomposition_table=derivatives)(inputs)
    for node in traced.graph.nodes:
        if node.target is aten._efficientzerotensor.default:
            node.target = aten.zeros.default
    for node in reversed(traced.graph.nodes):  # forward mode works out some shapes on the meta device
        if node.op == "call_function" and not node.users and not node.is_impure():
            traced.graph.erase_node(node)
    traced.recompile()
    return traced.eval()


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
    return traced
