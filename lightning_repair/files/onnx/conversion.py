"""Turns an ONNX graph into a module whose layers can be repaired, and checks it against onnxruntime.

As much as possible becomes PyTorch, since segments, polygons and boxes have to see every operator. Where that fails,
the graph is cut before a layer, and its prefix stays in onnxruntime.
"""

from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np
from onnx import ModelProto
from torch import Tensor

from ...errors import RepairError
from ...models.allclose import agree
from ...models.copying import isolated_eval_mode
from ...spec.batches import Batch, batch_size, concatenate, take
from ..opening import explained, summarise
from .converter import Converter, Unconvertible, described
from .graph import is_coarse, is_quantized
from .module import OnnxModule, as_tensor
from .prefix import Cut, cuts, later_cuts
from .reading import check_declared_sizes, runnable
from .runtime import Runtime, in_order
from .signature import Input, Signature
from .source import SourceFile

_TEST_SIZE = 5  # how many inputs a conversion is checked on when the file is loaded
_RTOL, _COARSE_RTOL = 1e-3, 2e-2  # of the largest output; the second is for half precision and quantised weights

TestBatch = tuple[Batch, Tensor]
"""Inputs, and onnxruntime's outputs for them."""


def convert(
    proto: ModelProto, signature: Signature, shapes: Sequence[tuple[int, ...]], example: Batch | None, path: str | Path
) -> OnnxModule:
    """Convert `proto` for batches of any size, given the shape of each input and perhaps some real ones."""
    check_declared_sizes(proto, dict(zip((entry.name for entry in signature.inputs), shapes, strict=True)), path)
    way_out = "Check the data's shape, or give model.input_shape." if signature.has_free_sizes else "Export it again."
    with explained(f"onnxruntime cannot run '{path}' on inputs of shape {', '.join(map(str, shapes))}", way_out):
        proto = runnable(proto)
        runtime = Runtime(proto, signature.inputs, [signature.scores])
        tests = _test_batches(runtime, shapes, example)
    sizes = [runtime.fixed_batch or 1] if runtime.fixed_batch or runtime.mixes_batch else [2, 3]
    del runtime
    probes = [take(tests[0][0], [number % _TEST_SIZE for number in range(size)]) for size in sizes]

    cut: Cut | None = None
    remaining: Sequence[Cut] = ()
    unconverted = None
    while True:
        converter = None
        try:
            with isolated_eval_mode():
                converter = Converter(proto, signature, probes, cut)
                module, origins, aliases = converter.assemble()
                _check(converter, module, tests)
            break
        except Unconvertible as failure:
            # Where only the outputs differ, other nodes of the same operator may be right, so no operator is to blame.
            operator = failure.node.op_type if failure.node and converter is None else None
            remaining = remaining if cut else cuts(proto, signature)
            if not remaining:
                raise RepairError(f"'{path}' {failure}. {_way_out(operator or '')}") from None
            unconverted = unconverted or described(failure.node)
            cut, *remaining = later_cuts(remaining, operator)
    module.sample_shape = shapes[0] if len(shapes) == 1 else None
    SourceFile(Path(path).name, proto, signature, probes, origins, aliases, unconverted).attach(module)
    return module


def _way_out(operator: str) -> str:
    if is_quantized(operator):
        return "In a quantised file, only the last layer can be repaired: on points, and with the command."
    if operator.startswith(("TreeEnsemble", "SVM")):
        return "Only linear models and neural networks can be repaired; mode=verify still checks points."
    return "Export it without the steps after its scores, or repair the PyTorch model that it was made from."


def _check(converter: Converter, module: OnnxModule, tests: Sequence[TestBatch]) -> None:
    """Compare the module with onnxruntime. Where that fails in batches, its first steps take one input at a time.

    The last layer and a softmax after it keep their batch if they can, so that this layer is still found to be affine.
    """
    rtol = _COARSE_RTOL if is_coarse(converter.proto.graph) else _RTOL
    indices = [index for index, (path, _) in enumerate(module.steps) if not path.startswith("operators.")]
    for unbatched in (0, *indices[-1:], len(module.steps)):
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
    raise Unconvertible(node, cause)


def _test_batches(runtime: Runtime, shapes: Sequence[tuple[int, ...]], example: Batch | None) -> list[TestBatch]:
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
