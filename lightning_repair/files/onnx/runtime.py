"""Runs an ONNX model in onnxruntime, which is the independent check of what was read and of what is written."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import onnxruntime
import torch
from onnx import GraphProto, ModelProto, helper
from torch import Tensor

from ...errors import RepairError
from ...models.allclose import agree
from ...spec.batches import Batch, batch_size, take, tensors
from .graph import all_nodes
from .reading import runnable
from .signature import Input

_CHUNK_NUMBERS = 2**21  # input numbers in one call of a graph that treats its inputs separately: fourteen photos
_LARGEST_BATCH_NUMBERS = 2**24  # input numbers in one call when the batch itself is under test
_NUMBERS_PER_TOKEN = 2**9  # an int64 input is taken for a token, which a model turns into about this many numbers
_TESTED_BATCH_SIZES = (8, 2, 1)  # besides all inputs at once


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
        self.mixes_batch = quantizes_dynamically(proto)
        """Whether an input's values depend on the rest of its batch. The first call may find that they do."""
        self._is_probed = False

    def __call__(self, batch: Batch) -> list[np.ndarray]:
        """Each value, batch first, as every input gets it when it is run alone. A value with no batch axis is flat."""
        if not self._is_probed:
            self._probe(take(batch, [0, -1]))
        size = 1 if self.mixes_batch else self.fixed_batch or max(2, _CHUNK_NUMBERS // _numbers_per_input(batch))
        return _joined([self._run(take(batch, slice(n, n + size))) for n in range(0, batch_size(batch), size)])

    def in_batches(self, batch: Batch) -> Iterator[list[np.ndarray]]:
        """The values for each of several ways to batch the inputs, or nothing where batching makes no difference.

        The ways are all inputs at once, and random small batches in which texts are padded only to their longest.
        """
        if not self._is_probed:
            self._probe(take(batch, [0, -1]))
        if not self.mixes_batch:
            return
        count, generator = batch_size(batch), np.random.default_rng(0)
        largest = self.fixed_batch or max(2, _LARGEST_BATCH_NUMBERS // _numbers_per_input(batch))
        yield (whole := _joined([self._run(take(batch, slice(n, n + largest))) for n in range(0, count, largest)]))
        for size in (size for size in _TESTED_BATCH_SIZES if size <= largest):
            order = generator.permutation(count)
            runs = [self._run(self._trimmed(take(batch, order[n : n + size].tolist()))) for n in range(0, count, size)]
            if all(run[0].shape[1:] == whole[0].shape[1:] for run in runs):  # a value for each token is cut short
                yield [values[order.argsort()] for values in _joined(runs)]

    def _trimmed(self, batch: Batch) -> Batch:
        """A batch of texts without the padding that all of them have, if the graph takes any length."""
        mask = batch.get("attention_mask") if isinstance(batch, dict) else None
        if mask is None or not mask.any() or any(entry.sample_shape != (None,) for entry in self.inputs):
            return batch
        used = mask.nonzero()[:, 1]
        return {entry.name: batch[entry.name][:, used.min() : used.max() + 1] for entry in self.inputs}  # type: ignore[call-overload]

    def _probe(self, pair: Batch) -> None:
        """Run two inputs together and apart, to see whether the graph takes a batch and whether it mixes one."""
        if self.fixed_batch == 1:
            return
        try:
            apart = _joined([self._run(take(pair, [n])) for n in (0, 1)])
            together = [value[:2] for value in self._run(pair if self.fixed_batch else take(pair, [0, 1, 1]))]
        except NoBatchAxis:
            raise
        except Exception:  # an export may declare a free batch size, and still have a 1 written into a reshape
            self._run(take(pair, [0]), self.fixed_batch or 1)  # raises if the inputs are at fault
            self.fixed_batch = self.fixed_batch or 1
            return
        for one, other in zip(apart, together, strict=True):
            if one.size != other.size:
                raise NoBatchAxis
            if one.dtype.kind == "f" and not self.mixes_batch:
                rtol = float(np.finfo(one.dtype).eps) ** 0.5
                self.mixes_batch = not agree(as_tensor(other).flatten(), as_tensor(one).flatten(), rtol, 1e-6 * rtol)
                if self.mixes_batch and self.fixed_batch:
                    raise NoBatchAxis
        self._is_probed = any(not torch.equal(*tensor) for tensor in tensors(pair))

    def _run(self, chunk: Batch, size: int | None = None) -> list[np.ndarray]:
        count, feed = batch_size(chunk), {}
        # A bare `squeeze()` would take away a batch of 1, but a graph that mixes its batch must see the input alone.
        size = size or self.fixed_batch or (count if self.mixes_batch else max(2, count))
        for entry, tensor in zip(self.inputs, in_order(self.inputs, chunk), strict=True):
            array = tensor.numpy(force=True).astype(entry.dtype)
            array = np.resize(array, (size, *array.shape[1:]))  # repeats inputs to fill a fixed batch
            feed[entry.name] = array if entry.has_batch_axis else array[0]
        values = self.session.run(self.outputs, feed)
        if any(value.size % size for value in values):
            raise NoBatchAxis
        return [(value if value.shape[:1] == (size,) else value.reshape(size, -1))[:count] for value in values]


def quantizes_dynamically(proto: ModelProto) -> bool:
    """Whether the graph takes one activation scale for a whole batch."""
    return any(node.op_type.startswith("DynamicQuantize") for node in all_nodes(proto.graph))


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


def _numbers_per_input(batch: Batch) -> int:
    return sum(t[0].numel() * (_NUMBERS_PER_TOKEN if t.dtype == torch.int64 else 1) for t in tensors(batch))


def _joined(runs: Sequence[Sequence[np.ndarray]]) -> list[np.ndarray]:
    return [np.concatenate(parts) for parts in zip(*runs, strict=True)]
