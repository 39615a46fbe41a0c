"""The prefix of a graph that runs in onnxruntime, because it has an operator that does not convert to PyTorch.

It holds no layer that can be repaired and depends on none, so no gradient has to pass through it.
"""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any
from weakref import WeakValueDictionary

import torch
from onnx import ModelProto, NodeProto, helper
from torch import Tensor, nn

from .graph import depending_on, needed_for, reads
from .module import as_tensor
from .runtime import Runtime
from .signature import Input, Signature

_LAYERS = ("Conv", "ConvTranspose", "Gemm", "LinearClassifier", "LinearRegressor", "MatMul")
_RUNTIMES: WeakValueDictionary[int, Runtime] = WeakValueDictionary()


@dataclass(frozen=True)
class Cut:
    """A graph divided just before a layer. `nodes` follow that layer, and read `crossing` from the prefix."""

    layer: NodeProto
    nodes: list[NodeProto]
    crossing: tuple[str, ...]

    @property
    def operators(self) -> set[str]:
        return {node.op_type for node in self.nodes}


def cuts(proto: ModelProto, signature: Signature) -> list[Cut]:
    """A cut for each layer that has something before it, the earliest first."""
    nodes, given = needed_for(proto.graph.node, [signature.scores]), {entry.name for entry in signature.inputs}
    varying = depending_on(nodes, given)
    layers = [node for node in nodes if node.op_type in _LAYERS and sum(n in varying for n in node.input[:2]) == 1]
    found = []
    for number, layer in enumerate(layers):
        behind = depending_on(nodes, [name for later in layers[number:] for name in later.output])
        own = [node for node in nodes if behind.intersection(node.output) or varying.isdisjoint(node.output)]
        taken = dict.fromkeys(name for node in own for name in reads(node) if name in varying)
        if crossing := tuple(name for name in taken if name not in behind and name not in given):
            found.append(Cut(layer, needed_for(own, behind), crossing))
    return found


def later_cuts(remaining: Sequence[Cut], operator: str | None) -> Sequence[Cut]:
    """The cuts to go on with after a failure: those after the operator at fault, or else the later half."""
    if operator is None:
        return remaining[len(remaining) // 2 :]
    return [cut for cut in remaining[:-1] if operator not in cut.operators] + list(remaining[-1:])


def reachable_cuts(every: Sequence[Cut]) -> list[Cut]:
    """The few cuts that `later_cuts` can lead to, whichever operators fail."""
    found, starts = {}, [every]
    while starts:
        remaining = starts.pop()
        for operator in (None, "", *remaining[0].operators) if remaining else ():
            cut, *rest = later_cuts(remaining, operator)
            if id(cut) not in found:
                found[id(cut)] = cut
                starts.append(rest)
    return list(found.values())


class RuntimePrefix(nn.Module):
    """Computes the values that cross a cut from the graph's inputs. Its copies share one session."""

    digest: Tensor
    like: Tensor

    def __init__(self, proto: ModelProto, inputs: Sequence[Input], outputs: Sequence[str], dtype: torch.dtype) -> None:
        super().__init__()
        nodes = needed_for(proto.graph.node, outputs)
        used = {name for node in nodes for name in reads(node)} | {entry.name for entry in inputs}
        graph = helper.make_graph(
            nodes,
            "front",  # This name is part of the digest, and so of stored patches.
            [value for value in proto.graph.input if value.name in used],
            [helper.make_empty_tensor_value_info(name) for name in outputs],
            [tensor for tensor in proto.graph.initializer if tensor.name in used],
        )
        prefix = helper.make_model(graph, opset_imports=proto.opset_import, ir_version=proto.ir_version)
        self._shared = _SharedRuntime(Runtime(prefix, inputs, outputs))
        # A patch's fingerprint covers the state dict, and so through this the weights that onnxruntime holds.
        digest = hashlib.sha256(graph.SerializeToString()).digest()
        self.register_buffer("digest", torch.tensor(list(digest), dtype=torch.uint8))
        self.register_buffer("like", torch.zeros((), dtype=dtype), persistent=False)

    def forward(self, *inputs: Tensor) -> list[Tensor]:
        values = _in_onnxruntime([tensor.detach() for tensor in inputs], id(self._shared.runtime))
        return [value.to(self.like.dtype) if value.is_floating_point() else value for value in values]


class _SharedRuntime:
    """A runtime that copies of a module share, and that the custom operator below can find by a number."""

    def __init__(self, runtime: Runtime) -> None:
        self.runtime = _RUNTIMES[id(runtime)] = runtime

    def __deepcopy__(self, memo: Any) -> "_SharedRuntime":
        return self


# A custom operator appears in every trace. A plain call through NumPy would be recorded as a constant, and a proof
# about a segment or a box would then be wrong.
@torch.library.custom_op("lightning_repair::onnxruntime", mutates_args=())
def _in_onnxruntime(inputs: list[Tensor], runtime: int) -> list[Tensor]:
    return [as_tensor(value).to(inputs[0].device) for value in _RUNTIMES[runtime](tuple(inputs))]


@_in_onnxruntime.register_vmap
def _for_each(info: Any, axes: Any, inputs: list[Tensor], runtime: int) -> tuple[list[Tensor], list[int]]:
    """Under `vmap`, the mapped axis joins the batch."""
    stacked = [
        tensor.expand(info.batch_size, *tensor.shape) if axis is None else tensor.movedim(axis, 0)
        for tensor, axis in zip(inputs, axes[0], strict=True)
    ]
    values = _in_onnxruntime([tensor.flatten(0, 1) for tensor in stacked], runtime)
    return [value.unflatten(0, (info.batch_size, -1)) for value in values], [0] * len(values)
