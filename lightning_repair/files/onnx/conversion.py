"""Turns an ONNX graph into a module whose layers can be repaired, and checks it against onnxruntime.

As much as possible becomes PyTorch, since segments, polygons and boxes have to see every operator. Where that fails,
the graph is cut before a layer, and its prefix stays in onnxruntime.
"""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from onnx import ModelProto
from torch import Tensor

from ...errors import RepairError
from ...models.allclose import agree
from ...spec.batches import Batch, batch_size, concatenate, take
from ..opening import explained, summarise
from .converter import Converter, Unconvertible
from .graph import is_coarse, is_quantized, needed_for
from .module import OnnxModule, as_tensor
from .prefix import Cut, cuts
from .reading import check_declared_sizes, runnable
from .runtime import Runtime, in_order
from .signature import Input, Signature
from .source import SourceFile
from .writing import Origin

_TEST_SIZE = 5  # how many inputs a conversion is checked on when the file is loaded
_RTOL, _COARSE_RTOL = 1e-3, 2e-2  # of the largest output; the second is for half precision and quantised weights

TestBatch = tuple[Batch, Tensor]
"""Inputs, and onnxruntime's outputs for them."""


@dataclass(frozen=True)
class Conversion:
    """A converted module, and what ties it to its file."""

    module: OnnxModule
    origins: Mapping[str, Origin]  # by parameter name
    aliases: Mapping[str, str]  # from node names to layer names
    unconverted: str | None = None
    """What a message calls the operator that keeps a prefix of the graph in onnxruntime, if there is one."""


def convert(
    proto: ModelProto, signature: Signature, shapes: Sequence[Sequence[int]], example: Batch | None, path: str | Path
) -> Conversion:
    """Convert `proto` for batches of any size, given the shape of each input and perhaps some real ones."""
    check_declared_sizes(
        proto, {entry.name: shape for entry, shape in zip(signature.inputs, shapes, strict=True)}, path
    )
    has_free = signature.has_free_sizes
    way_out = "Check the data's shape, or give model.input_shape." if has_free else "Export it again."
    described = ", ".join(str(tuple(shape)) for shape in shapes)
    with explained(f"onnxruntime cannot run '{path}' on inputs of shape {described}", way_out):
        proto = runnable(proto)
        runtime = Runtime(proto, signature.inputs, [signature.scores])
        tests = _test_batches(runtime, shapes, example)
    sizes = [runtime.fixed_batch or 1] if runtime.fixed_batch or runtime.mixes_batch else [2, 3]
    del runtime
    probes = [take(tests[0][0], [number % _TEST_SIZE for number in range(size)]) for size in sizes]

    cut: Cut | None = None
    remaining: list[Cut] | None = None
    failures: list[Unconvertible] = []
    while True:
        try:
            with torch.no_grad(), torch.random.fork_rng(devices=[]), torch.device("cpu"):
                converter = Converter(proto, signature, probes, cut)
                conversion = Conversion(*converter.assemble(), failures[0].subject if failures else None)
                _check(converter, conversion, tests)
            conversion.module.sample_shape = tuple(shapes[0]) if len(shapes) == 1 else None
            source = SourceFile(Path(path).name, proto, signature, probes, conversion.origins, conversion.unconverted)
            source.attach(conversion.module)
            return conversion
        except Unconvertible as failure:
            failures.append(failure.with_traceback(None))
        if remaining is None:
            remaining = cuts(needed_for(proto.graph.node, [signature.scores]), signature.inputs)
        if not remaining:
            raise RepairError(f"'{path}' {failures[-1]}. {_way_out(failures[-1].operator or '')}")
        # Take the earliest cut after all operators that have failed. If none is to blame, go halfway to the last cut.
        failed = {each.operator for each in failures if isinstance(each.operator, str)}
        clear = next((n for n, each in enumerate(remaining) if not each.has(failed)), len(remaining) - 1)
        cut, *remaining = remaining[clear if failures[-1].operator else max(clear, len(remaining) // 2) :]


def _way_out(operator: str) -> str:
    if is_quantized(operator):
        return "In a quantised file, only the last layer can be repaired: on points, and with the command."
    if operator.startswith(("TreeEnsemble", "SVM")):
        return "Only linear models and neural networks can be repaired; mode=verify still checks points."
    return "Export it without the steps after its scores, or repair the PyTorch model that it was made from."


def _check(converter: Converter, conversion: Conversion, tests: Sequence[TestBatch]) -> None:
    """Compare the module with onnxruntime. Where that fails in batches, its first steps take one input at a time.

    The last layer and a softmax after it keep their batch if they can, so that this layer is still found to be affine.
    """
    module, rtol = conversion.module, _COARSE_RTOL if is_coarse(converter.proto.graph) else _RTOL
    layers = [number for number, step in enumerate(module.steps) if f"{step.module}.weight" in conversion.origins]
    for unbatched in (0, *layers[-1:], len(module.steps)):
        module.unbatched_steps, cause = unbatched, "its outputs differ from onnxruntime's"
        try:
            pairs = ((expected.reshape(len(expected), -1), module(inputs).flatten(1)) for inputs, expected in tests)
            if all(one.shape == other.shape and agree(one, other, rtol, 1e-6 * rtol) for one, other in pairs):
                return
        except Exception as error:  # onnx2torch's modules and onnxruntime raise every kind of error.
            cause = summarise(error)
    node = None
    with suppress(Exception):
        node = converter.first_wrong(tests[0][0])
    failure = Unconvertible(node, cause)
    failure.operator = None  # Other nodes of that operator may be right, so the search for a cut does not avoid it.
    raise failure


def _test_batches(runtime: Runtime, shapes: Sequence[Sequence[int]], example: Batch | None) -> list[TestBatch]:
    """Real inputs mixed with random ones, if the graph takes those. Named inputs are also tried at another length."""

    def with_outputs(batch: Batch) -> TestBatch:
        named = batch if len(runtime.inputs) > 1 else in_order(runtime.inputs, batch)[0]
        return named, as_tensor(runtime(batch)[0])

    generator = np.random.default_rng(0)
    inputs = list(zip(runtime.inputs, shapes, strict=True))
    random = {entry.name: _random(generator, entry, (_TEST_SIZE, *shape)) for entry, shape in inputs}
    if example is None:
        tests = [with_outputs(random)]
    else:
        given = zip(runtime.inputs, in_order(runtime.inputs, example), strict=True)
        real = {entry.name: tensor.to("cpu", entry.torch_dtype) for entry, tensor in given}
        repeated = take(real, [number % batch_size(real) for number in range(_TEST_SIZE)])
        try:
            tests = [with_outputs(concatenate([take(repeated, slice(2)), take(random, slice(2, None))]))]
        except Exception:  # such as an encoder that meets an unknown category
            tests = [with_outputs(repeated)]
    if isinstance(first := tests[0][0], dict) and any(None in entry.sample_shape for entry in runtime.inputs):
        with suppress(Exception):  # the graph itself may not take other sizes
            tests.append(with_outputs({entry.name: _shortened(entry, first[entry.name]) for entry in runtime.inputs}))
    return tests


def _shortened(entry: Input, batch: Tensor) -> Tensor:
    return batch[(slice(None), *(slice(None if size else -1) for size in entry.sample_shape))]


def _random(generator: np.random.Generator, entry: Input, shape: tuple[int, ...]) -> Tensor:
    values = generator.random(shape, np.float32)
    if entry.dtype.kind != "f":
        values = np.floor(values * (256 if entry.dtype == np.uint8 else 2))  # 0 and 1 are valid in any table of tokens
    return as_tensor(values.astype(entry.dtype))
