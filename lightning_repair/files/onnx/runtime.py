"""Runs an ONNX model in onnxruntime, on NumPy arrays. PyTorch is not imported, so that a CI gate starts quickly."""

import os
import sys
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import onnxruntime
from onnx import GraphProto, ModelProto, NodeProto, helper, numpy_helper, parser

from ...errors import RepairError
from .graph import quantizes_dynamically
from .reading import runnable
from .signature import Input

Arrays = list[np.ndarray]
"""One array for each of a graph's inputs or outputs, batch first."""

_CHUNK_NUMBERS = 2**21  # input numbers in one call of a graph that treats its inputs separately: fourteen photos
_LARGEST_BATCH_NUMBERS = 2**24  # input numbers in one call when the batch itself is under test
_NUMBERS_PER_TOKEN = 2**9  # an int64 input is taken for a token, which a model turns into about this many numbers
TESTED_BATCH_SIZES = (None, 8, 2, 1)  # None is all inputs at once.
_COMPARED_ALONE = 32  # inputs that are run again alone, to see whether their batch made a difference


class NoBatchAxis(RepairError):
    """The error for a graph whose first axis does not count separate inputs."""

    def __init__(self) -> None:
        super().__init__(
            "The first axis of the ONNX model's input is not a batch of separate inputs. "
            "Export it in eval mode, with the batch first."
        )


class Runtime:
    """An onnxruntime session that computes some values of a graph for a batch of any size."""

    def __init__(self, proto: ModelProto, inputs: Sequence[Input], outputs: Sequence[str]) -> None:
        self.session = open_session(runnable(proto), outputs)
        self.inputs, self.outputs = inputs, list(outputs)
        self.fixed_batch = inputs[0].batch
        self.mixes_batch = quantizes_dynamically(proto.graph)
        """Whether an input's values depend on the rest of its batch. A call may find that they do."""
        self._is_probed = False
        self._mask: int | None = None  # which input is the attention mask, if padding can be cut off

    def __call__(self, batch: Any) -> Arrays:
        """Each value, batch first, as every input gets it when it is run alone. A value with no batch axis is flat."""
        arrays = self._probed(batch)
        if self.mixes_batch:
            return self._in_chunks(arrays, 1, trim=True)
        return self._in_chunks(arrays, self.fixed_batch or max(2, _CHUNK_NUMBERS // _numbers_per_input(arrays)))

    def batched(self, batch: Any, size: int | None) -> Arrays:
        """The values when the inputs are run in random batches of this size, or else in as few batches as possible.

        Texts are padded to the longest of their random batch, except that batches of one keep all their padding.
        """
        arrays = self._probed(batch)
        largest = self.fixed_batch or max(2, _LARGEST_BATCH_NUMBERS // _numbers_per_input(arrays))
        if size is None:
            return self._in_chunks(arrays, largest)
        order = np.random.default_rng(size).permutation(len(arrays[0]))
        return _take(self._in_chunks(_take(arrays, order), min(size, largest), trim=size > 1), order.argsort())

    def in_batches(self, batch: Any) -> list[Arrays]:
        """The values for each of the tested batch sizes, or nothing where batching makes no difference."""
        arrays = self._probed(batch)
        if self.fixed_batch == 1 and self._mask is None:
            return []
        if not self.mixes_batch:
            rows = np.random.default_rng(0).permutation(len(arrays[0]))[:_COMPARED_ALONE]
            self.mixes_batch = _differ(self._in_chunks(_take(arrays, rows), 1), _take(self.batched(arrays, None), rows))
        return [self.batched(arrays, size) for size in TESTED_BATCH_SIZES if self.mixes_batch]

    def _in_chunks(self, arrays: Arrays, size: int, *, trim: bool = False) -> Arrays:
        chunks = (_take(arrays, slice(start, start + size)) for start in range(0, len(arrays[0]), size))
        runs = [self._run(self._without_padding(chunk) if trim else chunk) for chunk in chunks]
        return [np.concatenate(values) for values in zip(*runs, strict=True)]

    def _without_padding(self, texts: Arrays) -> Arrays:
        """The texts, padded only to their longest. Padding changes the scales of dynamic quantisation."""
        if self._mask is None or not len(used := texts[self._mask].nonzero()[1]):
            return texts
        return [array[:, used.min() : used.max() + 1] for array in texts]

    def _probed(self, batch: Any) -> Arrays:
        """The batch as arrays. The first calls also find out how the graph treats batches and padding."""
        arrays = [as_array(values) for values in in_order(self.inputs, batch)]
        if not self._is_probed:
            pair = _take(arrays, [0, -1])
            if self.fixed_batch != 1:
                self._probe_batches(pair)
            self._probe_padding(_take(pair, [0]))
            self._is_probed = any(not np.array_equal(*array) for array in pair)
        return arrays

    def _probe_batches(self, pair: Arrays) -> None:
        """Run two inputs together and apart, to see whether the graph takes a batch and whether it mixes one."""
        try:
            apart = self._in_chunks(pair, 1)
            together = _take(self._run(pair if self.fixed_batch else _take(pair, [0, 1, 1])), slice(2))
        except NoBatchAxis:
            raise
        except Exception:  # An export may declare a free batch size, and still have a 1 written into a reshape.
            self._run(_take(pair, [0]), self.fixed_batch or 1)  # This raises if the inputs are at fault.
            self.fixed_batch = self.fixed_batch or 1
            return
        if any(one.size != other.size for one, other in zip(apart, together, strict=True)):
            raise NoBatchAxis
        if not self.mixes_batch and _differ(apart, together):
            if self.fixed_batch:
                raise NoBatchAxis
            self.mixes_batch = True

    def _probe_padding(self, text: Arrays) -> None:
        """Padding can be cut off if the graph takes texts of any length, and gives no value for each token."""
        names = [entry.name for entry in self.inputs]
        if "attention_mask" in names and all(entry.sample_shape == (None,) for entry in self.inputs):
            other_length = text[0].shape[1] - 1 or 2
            try:
                runs = self._run(text), self._run([np.tile(array, 2)[:, :other_length] for array in text])
            except Exception:  # The length is written into the graph after all.
                return
            if all(one.shape == other.shape for one, other in zip(*runs, strict=True)):
                self._mask = names.index("attention_mask")

    def _run(self, chunk: Arrays, size: int | None = None) -> Arrays:
        count = len(chunk[0])
        # A bare `squeeze()` would take away a batch of 1, but a graph that mixes its batch must see the input alone.
        size = size or self.fixed_batch or (count if self.mixes_batch else max(2, count))
        values = self.session.run(self.outputs, feed(self.inputs, chunk, size))
        if any(value.size % size for value in values):
            raise NoBatchAxis
        return [(value if value.shape[:1] == (size,) else value.reshape(size, -1))[:count] for value in values]


def feed(inputs: Sequence[Input], arrays: Arrays, size: int) -> dict[str, np.ndarray]:
    """The arguments of one call of a session. The inputs are repeated to fill a batch of this size."""
    filled = [np.resize(array, (size, *array.shape[1:])) for array in arrays]
    pairs = zip(inputs, filled, strict=True)
    return {entry.name: (array if entry.has_batch_axis else array[0]).astype(entry.dtype) for entry, array in pairs}


def open_session(proto: ModelProto, outputs: Sequence[str]) -> onnxruntime.InferenceSession:
    """A session that can give these values, whether or not the graph declares them as outputs."""
    options = onnxruntime.SessionOptions()
    options.log_severity_level = 4  # Errors arrive as exceptions.
    if "torch" in sys.modules:
        options.intra_op_num_threads = sys.modules["torch"].get_num_threads()
    elif (threads := os.environ.get("OMP_NUM_THREADS", "")).isdecimal():
        options.intra_op_num_threads = int(threads)
    declared = {value.name for value in proto.graph.output}
    added = GraphProto(output=[helper.make_empty_tensor_value_info(name) for name in outputs if name not in declared])
    joined = proto.SerializeToString() + ModelProto(graph=added).SerializeToString()  # Messages merge when joined.
    return onnxruntime.InferenceSession(joined, options, providers=["CPUExecutionProvider"])


def run_node(node: NodeProto, values: Mapping[str, np.ndarray], version: int) -> dict[str, np.ndarray]:
    """The outputs of one node of this operator set, given the values that it reads."""
    stored = [numpy_helper.from_array(value, name) for name, value in values.items()]
    opsets, outputs = [helper.make_opsetid("", version)], list(filter(None, node.output))
    model = helper.make_model_gen_version(helper.make_graph([node], "node", [], [], stored), opset_imports=opsets)
    model.ir_version = max(model.ir_version, 4)  # Older versions want every initializer to be an input too.
    if node.domain not in ("", "ai.onnx"):
        model.opset_import.append(helper.make_opsetid(node.domain, 1))
    return dict(zip(outputs, open_session(model, outputs).run(outputs, {}), strict=True))


def pools_ignore_zero_padding() -> bool:
    """Whether this onnxruntime, as 1.24 does, merges a `Pad` into a `MaxPool`, which then ignores the zeros."""
    model = parser.parse_model(
        '<ir_version: 8, opset_import: ["" : 10]> test (float[1, 1, 1] x) => (float[1, 1, 1] y) '
        "{ padded = Pad <pads = [0, 0, 1, 0, 0, 0]> (x) y = MaxPool <kernel_shape = [2]> (padded) }"
    )
    return open_session(model, ["y"]).run(None, {"x": -np.ones((1, 1, 1), np.float32)})[0].item() < 0


def in_order(inputs: Sequence[Input], batch: Any) -> list[Any]:
    """One array or tensor for each of the graph's inputs, from a single one, a sequence or a dict by name."""
    if isinstance(batch, Mapping):
        return [batch[entry.name] for entry in inputs]
    return list(batch) if isinstance(batch, tuple | list) else [batch]


def as_array(values: Any) -> np.ndarray:
    """An array, or a tensor on any device, as an array."""
    return values if isinstance(values, np.ndarray) else values.numpy(force=True)


def widened(array: np.ndarray) -> np.ndarray:
    """A copy, in which half precision has become float32."""
    return np.array(array, dtype=np.float32 if "float16" in array.dtype.name else array.dtype)


def _take(arrays: Arrays, index: Any) -> Arrays:
    return [array[index] for array in arrays]


def _differ(first: Arrays, second: Arrays) -> bool:
    """Whether two runs gave floating-point values that differ in more than the last half of their digits."""
    for one, other in zip(first, second, strict=True):
        if one.dtype.kind == "f":
            # Large values that come out the same are masks, which say nothing of the size of the rest.
            size = np.abs(one[np.isfinite(one) & ((one != other.reshape(one.shape)) | (np.abs(one) < 5e3))])
            atol = float(np.finfo(one.dtype).eps) ** 0.5 * (1e-6 + float(size.max(initial=0)))
            if not np.allclose(one.ravel(), other.ravel(), rtol=0, atol=atol, equal_nan=True):
                return True
    return False


def _numbers_per_input(arrays: Arrays) -> int:
    return sum(array[0].size * (_NUMBERS_PER_TOKEN if array.dtype == np.int64 else 1) for array in arrays)
