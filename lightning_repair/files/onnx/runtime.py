"""Run an ONNX model in onnxruntime: the independent judge of what was read and of what is written."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np
import onnxruntime
import torch
from onnx import GraphProto, ModelProto, helper
from torch import Tensor

from ...errors import RepairError
from ...spec.batches import Batch, batch_size, take, tensors
from ..models.comparing import disagreement
from .reading import runnable
from .signature import Input

_NUMBERS_AT_ONCE = 2**21  # fourteen photos
_TOKEN_NUMBERS = 2**9  # a whole number is taken for a token, which a model turns into about this many


class Unbatched(RepairError):
    def __init__(self) -> None:
        super().__init__(
            "The first axis of the ONNX model's input is not a batch of separate inputs. "
            "Export it in eval mode, with the batch first."
        )


class Runtime:
    """Computes some values of a graph for a batch of any size. An input's values never depend on the other inputs."""

    def __init__(self, proto: ModelProto, inputs: Sequence[Input], outputs: Sequence[str]) -> None:
        self.session = open_session(runnable(proto), outputs)
        self.inputs, self.outputs, self.batch = inputs, list(outputs), inputs[0].batch
        if any(node.op_type.startswith("DynamicQuantize") for node in proto.graph.node):  # one scale for a whole batch
            self.batch = self.batch or 1
        self._is_settled = False

    def __call__(self, batch: Batch) -> list[np.ndarray]:
        """Each value with the batch first. One that has no such axis is flat."""
        if not self._is_settled:
            self._settle(take(batch, [0, -1]))
        numbers = sum(t[0].numel() * (_TOKEN_NUMBERS if t.dtype == torch.int64 else 1) for t in tensors(batch))
        size = self.batch or max(2, _NUMBERS_AT_ONCE // numbers)
        return self._joined(take(batch, slice(n, n + size)) for n in range(0, batch_size(batch), size))

    def _settle(self, pair: Batch) -> None:
        """Run two inputs together and apart. Where that makes a difference, a free batch size becomes 1."""
        if self.batch == 1:
            return
        try:
            apart = self._joined(take(pair, [n]) for n in (0, 1))
            together = [value[:2] for value in self._run(pair if self.batch else take(pair, [0, 1, 1]))]
        except Unbatched:
            raise
        except Exception:  # an export may declare a free batch size, and still have a 1 written into a reshape
            self._run(take(pair, [0]), self.batch or 1)  # raises if the inputs are at fault
            self.batch = self.batch or 1
            return
        for one, other in zip(apart, together, strict=True):
            if one.size != other.size:
                raise Unbatched
            if (
                one.dtype.kind == "f"
                and disagreement(as_tensor(one), as_tensor(other)) > np.finfo(one.dtype).eps ** 0.5
            ):
                if self.batch:
                    raise Unbatched
                self.batch = 1
        self._is_settled = any(not torch.equal(*tensor) for tensor in tensors(pair))

    def _joined(self, chunks: Iterable[Batch]) -> list[np.ndarray]:
        return [np.concatenate(parts) for parts in zip(*map(self._run, chunks), strict=True)]

    def _run(self, chunk: Batch, size: int | None = None) -> list[np.ndarray]:
        count, feed = batch_size(chunk), {}
        size = size or self.batch or max(2, count)  # a bare `squeeze()` would take away a batch of 1
        for entry, tensor in zip(self.inputs, in_order(self.inputs, chunk), strict=True):
            array = tensor.numpy(force=True).astype(entry.dtype)
            array = np.resize(array, (size, *array.shape[1:]))  # repeats inputs to fill a fixed batch
            feed[entry.name] = array if entry.has_batch_axis else array[0]
        values = self.session.run(self.outputs, feed)
        if any(value.size % size for value in values):
            raise Unbatched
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
