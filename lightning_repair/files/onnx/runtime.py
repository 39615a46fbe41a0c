"""Run an ONNX model in onnxruntime: the independent judge of what was read and of what is written."""

from collections.abc import Mapping, Sequence

import numpy as np
import onnxruntime
import torch
from onnx import GraphProto, ModelProto, helper
from torch import Tensor

from ...spec.batches import Batch, batch_size, take, tensors
from .reading import runnable
from .signature import Input

_NUMBERS_AT_ONCE = 2**21  # fourteen photos
_TOKEN_NUMBERS = 2**9  # a whole number is taken for a token, which a model turns into about this many


class Runtime:
    """Computes some values of a graph for a batch of any size."""

    def __init__(self, proto: ModelProto, inputs: Sequence[Input], outputs: Sequence[str]) -> None:
        self.session = open_session(runnable(proto), outputs)
        self.inputs, self.outputs, self.batch = inputs, list(outputs), inputs[0].batch

    def __call__(self, batch: Batch) -> list[np.ndarray]:
        """Each value with the batch first. One that has no such axis is flat."""
        numbers = sum(t[0].numel() * (_TOKEN_NUMBERS if t.dtype == torch.int64 else 1) for t in tensors(batch))
        size = self.batch or max(2, _NUMBERS_AT_ONCE // numbers)
        try:
            chunks = [self._run(take(batch, slice(n, n + size))) for n in range(0, batch_size(batch), size)]
            return [np.concatenate(parts) for parts in zip(*chunks, strict=True)]
        except Exception:  # onnxruntime's errors share no narrower base
            if self.batch is not None:
                raise
        self.batch = 1  # an export may declare a free batch size, and still have a 1 written into a reshape
        return self(batch)

    def _run(self, chunk: Batch) -> list[np.ndarray]:
        count, feed = batch_size(chunk), {}
        size = self.batch or count
        for entry, tensor in zip(self.inputs, in_order(self.inputs, chunk), strict=True):
            array = tensor.numpy(force=True).astype(entry.dtype)
            array = np.resize(array, (size, *array.shape[1:]))  # repeats inputs to fill a fixed batch
            feed[entry.name] = array if entry.has_batch_axis else array[0]
        values = self.session.run(self.outputs, feed)
        return [(value if value.shape[:1] == (size,) else value.reshape(size, -1))[:count] for value in values]


def open_session(proto: ModelProto, outputs: Sequence[str]) -> onnxruntime.InferenceSession:
    """A session that can give these values, whether or not the graph declares them as outputs."""
    options = onnxruntime.SessionOptions()
    options.log_severity_level = 4  # errors arrive as exceptions
    options.intra_op_num_threads = torch.get_num_threads()
    declared = {value.name for value in proto.graph.output}
    added = GraphProto(output=[helper.make_empty_tensor_value_info(name) for name in outputs if name not in declared])
    joined = proto.SerializeToString() + ModelProto(graph=added).SerializeToString()  # messages merge when joined
    return onnxruntime.InferenceSession(joined, options, providers=["CPUExecutionProvider"])


def in_order(inputs: Sequence[Input], batch: Batch) -> list[Tensor]:
    """One tensor for each of the graph's inputs."""
    return [batch[entry.name] for entry in inputs] if isinstance(batch, Mapping) else tensors(batch)


def as_tensor(array: np.ndarray) -> Tensor:
    """A copy, with half precision widened to float32."""
    return torch.from_numpy(np.array(array, dtype=np.float32 if "float16" in array.dtype.name else array.dtype))
