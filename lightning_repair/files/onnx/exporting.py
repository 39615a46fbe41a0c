"""Export a module, decoupled or not, as an ordinary ONNX graph that needs none of this package to run."""

import io
import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout

import torch
from onnx import ModelProto
from torch import Tensor, nn

from ...errors import RepairError
from ...models.calling import main_output
from ...models.copying import private_copy
from ..opening import explained
from .reading import signature_of
from .tracing import trace_batched, trace_fixed

_OPSET = 18  # the oldest that PyTorch's exporter writes directly


def export_module(module: nn.Module, example: Tensor, *, like: ModelProto | None = None) -> ModelProto:
    """`module` with the input and output of `like`; by default they are `input` and `output`, for any batch size."""
    module = private_copy(module).cpu().requires_grad_(False)
    signature = None if like is None else signature_of(like, "the model")
    if like is not None and signature is not None and (len(like.graph.output) > 1 or None in signature.sample_shape):
        raise RepairError(
            "A decoupled repair cannot be written for a graph with several outputs or free sizes besides the batch. "
            "Use repair.plain=true, or the last layer."
        )
    fixed = signature.batch if signature else None
    sample = example[[0] * (fixed or 2)]
    unbatched = signature is not None and not signature.has_batch_axis
    output_shape = _declared_shape(like) if like is not None else None
    is_half = signature is not None and signature.dtype.name == "float16"

    def forward(inputs: Tensor) -> Tensor:
        inputs = inputs.float() if is_half else inputs
        outputs = main_output(module(inputs[None] if unbatched else inputs))
        outputs = outputs.half() if is_half else outputs
        return outputs if output_shape is None else outputs.reshape(output_shape)

    sample = sample[0] if unbatched else sample
    sample = sample.half() if is_half else sample
    with explained("The repaired model cannot be exported to ONNX", "Use a plain repair, or the last layer."), _quiet():
        graph = trace_fixed(forward, sample) if fixed else trace_batched(forward, sample)
        program = torch.onnx.export(
            graph,
            (sample,),
            input_names=[signature.input if signature else "input"],
            output_names=[signature.output if signature else "output"],
            dynamic_shapes=None if fixed else ({0: "batch"},),
            opset_version=_OPSET,
            dynamo=True,  # not the default before torch 2.9
            verbose=False,
        )
        assert program is not None
        proto = program.model_proto
    for node in proto.graph.node:
        del node.metadata_props[:]  # stack traces, with this machine's paths
    if like is not None:
        _declare_like(proto, like)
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
def _quiet() -> Iterator[None]:
    """The exporter reports its progress, and dumps whole graphs when it fails."""
    level = logging.root.manager.disable
    logging.disable(logging.CRITICAL)
    try:
        with warnings.catch_warnings(), redirect_stdout(io.StringIO()), redirect_stderr(io.StringIO()), torch.no_grad():
            warnings.simplefilter("ignore")
            yield
    finally:
        logging.disable(level)
