"""Exports a module, decoupled or not, as an ordinary ONNX graph that needs none of this package to run."""

import io
import logging
import operator
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from pathlib import Path
from typing import Any

import numpy as np
import torch
from onnx import ModelProto
from torch import Tensor, fx, nn
from torch._decomp import decomposition_table
from torch.fx.experimental.proxy_tensor import make_fx
from torch.utils import _pytree as pytree

from ...errors import RepairError
from ...models.calling import main_output
from ...models.copying import private_copy
from ...spec.batches import Batch, tensors
from ..models.model_file import ModelFile
from ..opening import explained
from .file import OnnxFile, ScaledOnnxFile, save_onnx
from .signature import Input

aten = torch.ops.aten

_OPSET = 18  # the oldest that PyTorch's exporter writes directly
_STAY_PLAIN = "Use repair.plain=true, or the last layer."


def export(source: ModelFile, repaired: nn.Module, example: Batch, folder: Path, *, decoupled: bool) -> OnnxFile:
    """Write `repaired.onnx`, which takes what the user's data holds, and read it back."""
    if isinstance(example, Mapping):
        if decoupled:
            raise RepairError(f"A decoupled repair cannot be written for a model with several inputs. {_STAY_PLAIN}")
        return save_onnx(_export_named(repaired, example), folder)
    inputs = tensors(example)[0].to(source.dtype)
    if isinstance(source, OnnxFile):
        if source.module().source_file.unconverted:
            raise RepairError(f"A decoupled repair cannot be written for a graph that converts in part. {_STAY_PLAIN}")
        return save_onnx(export_module(repaired, inputs, like=source), folder, decoupled=decoupled)
    if source.scaling is None:
        return save_onnx(export_module(repaired, inputs), folder, decoupled=decoupled)
    graph = export_module(source.scaling.around(repaired), source.scaling.raw_inputs(inputs).to(source.dtype))
    return ScaledOnnxFile(save_onnx(graph, folder, decoupled=decoupled).path, source.scaling)


def export_module(module: nn.Module, example: Tensor, *, like: OnnxFile | None = None) -> ModelProto:
    """`module` with the input and output of `like`; by default they are `input` and `output`, for any batch size."""
    module = private_copy(module).cpu().requires_grad_(False)
    entry, output, shape = Input("input", np.dtype(np.float32), (None, *example.shape[1:])), "output", None
    if like:
        signature = like.signature
        if len(like.proto.graph.output) > 1 or signature.output != signature.scores or signature.has_free_sizes:
            raise RepairError(
                "A decoupled repair cannot be written for a graph with outputs besides the scores, or free sizes "
                f"besides the batch. {_STAY_PLAIN}"
            )
        entry, output, shape = signature.inputs[0], signature.output, _declared_shape(like.proto)
    is_half = entry.dtype == np.float16

    def forward(inputs: Tensor) -> Tensor:
        inputs = inputs.float() if is_half else inputs
        outputs = main_output(module(inputs if entry.has_batch_axis else inputs[None]))
        outputs = outputs.half() if is_half else outputs
        return outputs if shape is None else outputs.reshape(shape)

    sample = example[[0] * (entry.batch or 2)] if entry.has_batch_axis else example[0]
    sample = sample.half() if is_half else sample
    with _exporting():
        graph = _trace_fixed(forward, sample) if entry.batch else _trace_batched(forward, sample)
        proto = _to_onnx(graph, {entry.name: sample}, output, None if entry.batch else ({0: "batch"},))
    if like:
        _declare_like(proto, like.proto)
    return proto


def _export_named(module: nn.Module, example: Mapping[str, Tensor]) -> ModelProto:
    """A model that takes texts by name, as a graph for any batch size and any length."""
    sample = {name: values[[0, 0]] for name, values in example.items()}
    axes = tuple(dict(enumerate(("batch", "length")[: values.ndim])) for values in sample.values())
    with _exporting():
        return _to_onnx(_ByName(private_copy(module).cpu(), list(sample)).eval(), sample, "output", (axes,))


class _ByName(nn.Module):
    def __init__(self, model: nn.Module, names: list[str]) -> None:
        super().__init__()
        self.model, self.names = model, names

    def forward(self, *inputs: Tensor) -> Tensor:
        return main_output(self.model(**dict(zip(self.names, inputs, strict=True))))


def _to_onnx(module: nn.Module, inputs: Mapping[str, Tensor], output: str, free_axes: Any) -> ModelProto:
    program = torch.onnx.export(
        module,
        tuple(inputs.values()),
        input_names=list(inputs),
        output_names=[output],
        dynamic_shapes=free_axes,
        opset_version=_OPSET,
        dynamo=True,  # not the default before torch 2.9
        verbose=False,
    )
    assert program is not None
    proto = program.model_proto
    for node in proto.graph.node:
        del node.metadata_props[:]  # stack traces, with local paths
    return proto


def _declared_shape(like: ModelProto) -> list[int] | None:
    sizes = [size.dim_value or -1 for size in like.graph.output[0].type.tensor_type.shape.dim]
    return sizes if sizes and sizes.count(-1) <= 1 else None


def _declare_like(proto: ModelProto, like: ModelProto) -> None:
    """Keep the original's names for free axes, and its metadata."""
    proto.graph.input[0].CopyFrom(next(value for value in like.graph.input if value.name == proto.graph.input[0].name))
    proto.graph.output[0].CopyFrom(like.graph.output[0])
    del proto.graph.value_info[:]
    proto.metadata_props.extend(like.metadata_props)


@contextmanager
def _exporting() -> Iterator[None]:
    """Silence the exporter, which reports its progress and dumps whole graphs when it fails."""
    level = logging.root.manager.disable
    logging.disable(logging.CRITICAL)
    try:
        with (
            explained("The repaired model cannot be exported to ONNX", "Use a plain repair, or the last layer."),
            warnings.catch_warnings(),
            redirect_stdout(io.StringIO()),
            redirect_stderr(io.StringIO()),
            torch.no_grad(),
        ):
            warnings.simplefilter("ignore")
            yield
    finally:
        logging.disable(level)


def _trace_fixed(function: Callable[[Tensor], Tensor], inputs: Tensor) -> fx.GraphModule:
    """The ATen graph of a function for exactly this shape, in which a forward-mode derivative is plain arithmetic."""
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


def _trace_batched(function: Callable[[Tensor], Tensor], inputs: Tensor) -> fx.GraphModule:
    """The ATen graph for inputs like these, in batches of any size.

    Symbolic tracing cannot follow a forward-mode derivative. So the function is traced at two batch sizes, and every
    integer that differs between the two graphs is rewritten as a multiple of the batch size.
    """
    traced, other = (_trace_fixed(function, inputs[[0] * size]) for size in (2, 3))
    nodes, others = list(traced.graph.nodes), list(other.graph.nodes)
    if [node.target for node in nodes] != [node.target for node in others]:
        raise ValueError("its steps depend on the batch size")
    with traced.graph.inserting_after(nodes[0]):
        size = traced.graph.call_function(aten.sym_size.int, (nodes[0], 0))

    def general(at_two: Any, at_three: Any) -> Any:
        if type(at_two) is not int or at_two == at_three:
            return at_two
        if 3 * at_two != 2 * at_three:
            raise ValueError("a size in it is no multiple of the batch size")
        return size if at_two == 2 else traced.graph.call_function(operator.mul, (size, at_two // 2))

    for node, larger in zip(nodes, others, strict=True):
        with traced.graph.inserting_before(node):
            (leaves, layout), at_three = pytree.tree_flatten(node.args), pytree.tree_leaves(larger.args)
            node.args = pytree.tree_unflatten([general(*pair) for pair in zip(leaves, at_three, strict=True)], layout)
    traced.recompile()
    if not torch.allclose(traced(inputs[[0] * 3]), other(inputs[[0] * 3]), equal_nan=True):
        raise ValueError("its values depend on the batch size")
    return traced
