"""The inputs of an ONNX model, the output that holds its scores, and the classes that it calls them by."""

import re
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from onnx import GraphProto, ModelProto, TensorProto, ValueInfoProto, helper, numpy_helper

from ...errors import RepairError
from ..models.model_file import check_input
from ..opening import explained
from .graph import RESHAPES, attributes_of, before, needed_for, producers, stored_tensors

if TYPE_CHECKING:
    import torch

FLOATS = (TensorProto.FLOAT, TensorProto.DOUBLE, TensorProto.FLOAT16)
KEEP_VALUES = ("Cast", *RESHAPES)
_KEEP_ORDER = (*KEEP_VALUES, "LogSoftmax", "Normalizer", "Sigmoid", "Softmax")
_NAMES_SCORES = re.compile(r"(output_)?(logits?|prob(s|a|ability|abilities)?|scores?)", re.IGNORECASE)


@dataclass(frozen=True)
class Input:
    """One input of a graph. A dimension of `None` is free."""

    name: str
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

    @property
    def torch_dtype(self) -> "torch.dtype":
        """The type that the converted module takes."""
        import torch

        return torch.float32 if self.dtype == np.float16 else torch.from_numpy(np.zeros(0, self.dtype)).dtype


@dataclass(frozen=True)
class Signature:
    """What a model takes, and which of its outputs are repaired and checked."""

    inputs: tuple[Input, ...]
    output: str
    """The graph's output that is repaired."""
    scores: str
    """The tensor behind it: the output itself, or what a `ZipMap` or an `ArgMax` makes it from."""
    label: str | None = None
    """An output that names the winning class."""
    classes: tuple[str, ...] = ()
    """What the model calls its scores, in their order."""

    @property
    def has_free_sizes(self) -> bool:
        return any(None in entry.sample_shape for entry in self.inputs)


def signature_of(proto: ModelProto, path: str | Path, output: str | None = None) -> Signature:
    graph = proto.graph
    weights = {tensor.name for tensor in graph.initializer}
    inputs = tuple(_input(value, path) for value in graph.input if value.name not in weights)
    if len({entry.batch for entry in inputs}) != 1:
        shapes = ", ".join(f"{entry.name} {entry.dimensions}" for entry in inputs).replace("None", "any")
        raise RepairError(f"The inputs of '{path}' share no batch axis ({shapes}). Export it with the batch first.")
    with explained(f"'{path}' is not a whole ONNX model", "Export or copy it again."):
        labels = list(_labels(graph))
        offered = dict(_scores(graph))
        if not offered or (len(labels) == 1 and _are_columns(graph, offered, labels[0][1])):
            offered = {label: scores for label, scores, _ in labels}
        chosen = _choose_output(graph, offered, output, path)
        made_by = producers(graph)
        source = before(made_by, offered[chosen], _KEEP_ORDER)
        own = [entry for entry in labels if len(offered) == 1 or before(made_by, entry[1], _KEEP_ORDER) == source]
        label, _, classes = own[0] if own else (None, "", ())
        if (node := made_by.get(before(made_by, chosen, ("Identity",)))) and node.op_type == "ZipMap":
            classes = _class_labels(attributes_of(node))
    return Signature(inputs, chosen, offered[chosen], label, classes)


def _input(value: ValueInfoProto, path: str | Path) -> Input:
    dimensions = tuple(size.dim_value if size.dim_value > 0 else None for size in value.type.tensor_type.shape.dim)
    if not dimensions:
        raise RepairError(f"'{path}' does not state the shape of its input '{value.name}'. Export it with one.")
    check_input(f"'{path}'", dimensions)
    way_out = "Export the part of the model that takes numbers."
    with explained(f"The input '{value.name}' of '{path}' does not take numbers", way_out):
        entry = Input(value.name, helper.tensor_dtype_to_np_dtype(value.type.tensor_type.elem_type), dimensions)
        if entry.dtype.kind not in "biuf":
            raise TypeError(f"its type is {TensorProto.DataType.Name(value.type.tensor_type.elem_type)}")
    return entry


def _scores(graph: GraphProto) -> Iterator[tuple[str, str]]:
    """Each output of floating-point numbers, with the tensor that holds them."""
    made_by = producers(graph)
    for value in graph.output:
        node = made_by.get(before(made_by, value.name, ("Identity",)))
        if node is not None and node.op_type == "ZipMap":
            yield value.name, node.input[0]
        elif value.type.tensor_type.elem_type in FLOATS:
            yield value.name, value.name


def _labels(graph: GraphProto) -> Iterator[tuple[str, str, tuple[str, ...]]]:
    """Each output that names the class with the largest score, with those scores and the classes, if it lists any."""
    made_by = producers(graph)
    for value in graph.output:
        classes: tuple[str, ...] = ()
        node = made_by.get(name := before(made_by, value.name, KEEP_VALUES))
        if node and node.op_type.endswith("Classifier") and name == node.output[0]:
            yield value.name, node.output[1], _class_labels(attributes_of(node))
        if node and node.op_type in ("ArrayFeatureExtractor", "Gather"):
            if (table := stored_tensors(graph).get(node.input[0])) is None or len(table.dims) != 1:
                continue
            classes = as_names(numpy_helper.to_array(table).tolist())
            node = made_by.get(before(made_by, node.input[1], KEEP_VALUES))
        if node and node.op_type == "ArgMax" and value.type.tensor_type.elem_type not in FLOATS:
            yield value.name, node.input[0], classes


def _are_columns(graph: GraphProto, outputs: Collection[str], scores: str) -> bool:
    """Whether each class's score is an output of its own, as with skl2onnx's `zipmap="columns"`."""
    made_by = producers(graph)
    sources = {before(made_by, name, (*_KEEP_ORDER, "Slice")) for name in (*outputs, scores)}
    return len(sources) == 1 and len({before(made_by, name, _KEEP_ORDER) for name in outputs}) > 1


def _class_labels(attributes: dict[str, list[bytes | int]]) -> tuple[str, ...]:
    return next((as_names(value) for key, value in attributes.items() if key.startswith("classlabels") and value), ())


def as_names(labels: Iterable[bytes | str | int]) -> tuple[str, ...]:
    texts = (label.decode(errors="replace") if isinstance(label, bytes) else label for label in labels)
    return tuple(text if isinstance(text, str) else str(int(text)) for text in texts)


def _choose_output(graph: GraphProto, offered: dict[str, str], output: str | None, path: str | Path) -> str:
    """The output that holds the scores, or an error that asks for it.

    Outputs that differ only by a softmax or the like count as one. Those that `logits` is computed from do not count.
    """
    if not offered:
        raise RepairError(f"'{path}' has no output of floating-point scores. Export it with them.")
    if output is not None:
        if output not in offered:
            raise RepairError(f"'{path}' has no scores called '{output}'. Give model.output= {' or '.join(offered)}.")
        return output
    made_by = producers(graph)
    sources = {name: before(made_by, scores, _KEEP_ORDER) for name, scores in offered.items()}
    if len(set(sources.values())) == 1:
        return next(iter(offered))
    named = [name for name in offered if _NAMES_SCORES.fullmatch(name)]
    if len({sources[name] for name in named}) == 1:
        on_the_way = {name for node in needed_for(graph.node, [offered[named[0]]]) for name in node.output}
        if on_the_way.issuperset(sources.values()):
            return named[0]
    raise RepairError(
        f"'{path}' has several outputs: {', '.join(offered)}. "
        f"Say which output holds the scores, as in model.output={(named or list(offered))[-1]}."
    )
