"""Writes repaired weights into the graph that they came from, and changes nothing else."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from onnx import ModelProto, NodeProto, TensorProto, helper, numpy_helper, shape_inference

from .graph import attributes_of, needed_for, producers, reads, stored_tensors, use_counts
from .runtime import as_array


@dataclass(frozen=True)
class Origin:
    """Where a parameter is in the file. It is `scale` times an input or an attribute of a node."""

    node: str  # the name of its first output
    key: int | str  # the input's index, or the attribute's name
    transposed: bool = False
    scale: float = 1.0
    mirrored: bool = False  # whether the file holds the parameter's negative, followed by the parameter itself
    readers: int = 1  # how many nodes read it for this layer; with more than that, the layer gets a copy


def with_weights(proto: ModelProto, weights: Iterable[tuple[Origin, Any]], *, widen: bool = False) -> ModelProto:
    """A copy of `proto` with these arrays or tensors, each rounded to the type that the file stores it in.

    With `widen`, a weight that the graph casts before use is stored in the type that it is cast to instead.
    """
    writer = _Writer(proto, widen)
    for origin, weight in weights:
        values = as_array(weight) if origin.scale == 1 else as_array(weight) / origin.scale
        values = np.concatenate([-values, values]) if origin.mirrored else values
        writer.store(origin, values.T if origin.transposed else values)
    writer.drop_replaced()
    return writer.proto


class _Writer:
    """Edits a copy of a model. A weight is overwritten where it is stored, unless other nodes read it too."""

    def __init__(self, original: ModelProto, widen: bool) -> None:
        self.passes_through = ("Identity",) if widen else ("Identity", "Cast")
        self.original, self.proto = original, ModelProto()
        self.proto.CopyFrom(original)
        graph = self.graph = self.proto.graph
        self.made_by, self.stored, self.uses = producers(graph), stored_tensors(graph), use_counts(graph)

    def store(self, origin: Origin, values: np.ndarray) -> None:
        node = self.made_by[origin.node]
        if isinstance(origin.key, str):
            next(each for each in node.attribute if each.name == origin.key).floats[:] = values.ravel()
            return
        name, stored, readers = node.input[origin.key], values, origin.readers
        while self.uses[name] == readers:
            if (tensor := self.stored.get(name)) is not None:
                dtype = helper.tensor_dtype_to_np_dtype(tensor.data_type)
                if dtype.kind in "iub" and stored.dtype.kind == "f":  # Whole numbers that the graph casts to floats.
                    break
                tensor.CopyFrom(numpy_helper.from_array(stored.astype(dtype).reshape(tensor.dims), tensor.name))
                return
            producer = self.made_by[name]
            if producer.op_type == "Transpose":
                stored = stored.transpose(np.argsort(attributes_of(producer).get("perm", range(stored.ndim)[::-1])))
            elif producer.op_type not in self.passes_through:
                break
            name, readers = producer.input[0], 1
        self._attach_own_copy(node, origin.key, values)

    def _attach_own_copy(self, node: NodeProto, index: int, values: np.ndarray) -> None:
        """Give the node an initializer of its own: its weight is computed, or shared with other nodes."""
        replaced = node.input[index]
        name = f"{replaced}_repaired"
        while name in self.uses or name in self.made_by or name in self.stored:
            name += "_"
        element = self._types.get(replaced) or self._types.get(node.output[0]) or TensorProto.FLOAT
        if values.dtype.kind != "f":
            element = helper.np_dtype_to_tensor_dtype(values.dtype)
        tensor = numpy_helper.from_array(values.astype(helper.tensor_dtype_to_np_dtype(element)), name)
        self.graph.initializer.append(tensor)
        if self.proto.ir_version < 4:  # these versions list every initializer as an input too
            self.graph.input.append(helper.make_tensor_value_info(name, element, values.shape))
        node.input[index], self.uses[name] = name, 1

    @cached_property
    def _types(self) -> dict[str, int]:
        graph = shape_inference.infer_shapes(self.original).graph
        inferred = {value.name: value.type.tensor_type.elem_type for value in (*graph.value_info, *graph.output)}
        return inferred | {name: tensor.data_type for name, tensor in self.stored.items()}

    def drop_replaced(self) -> None:
        """Remove the weights that were only read by layers which now have their own, and the nodes between."""
        graph, was_read = self.graph, {name for node in self.original.graph.node for name in reads(node)}
        ends = [name for node in graph.node for name in node.output if name not in was_read]
        ends += [value.name for value in graph.output]
        kept = needed_for(graph.node, ends)
        gone = was_read.difference(ends, *((*reads(node), *node.output) for node in kept))
        for entries in (graph.initializer, graph.input, graph.value_info, graph.node):
            for number in reversed(range(len(entries))):
                entry = entries[number]
                if gone.issuperset(entry.output if isinstance(entry, NodeProto) else [entry.name]):
                    del entries[number]
