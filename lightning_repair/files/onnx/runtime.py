"""Run an ONNX model in onnxruntime: the independent judge of what was read and of what is written."""

import numpy as np
import onnxruntime
import torch
from onnx import ModelProto
from torch import Tensor

from .reading import Signature, runnable

_NUMBERS_AT_ONCE = 2**21


class Runtime:
    """A callable from a batch of any size to `(n, outputs)` scores."""

    def __init__(self, proto: ModelProto, signature: Signature) -> None:
        options = onnxruntime.SessionOptions()
        options.log_severity_level = 4  # errors arrive as exceptions
        options.intra_op_num_threads = torch.get_num_threads()
        self.session = onnxruntime.InferenceSession(
            runnable(proto).SerializeToString(), options, providers=["CPUExecutionProvider"]
        )
        self.signature, self.batch = signature, signature.batch

    def __call__(self, inputs: Tensor) -> Tensor:
        size = self.batch or max(2, _NUMBERS_AT_ONCE // inputs[0].numel())
        try:
            return torch.cat([self._run(chunk) for chunk in inputs.split(size)])
        except Exception:  # onnxruntime's errors share no narrower base
            if self.batch is not None:
                raise
        self.batch = 1  # an export may declare a free batch size, and still have a 1 written into a reshape
        return self(inputs)

    def _run(self, chunk: Tensor) -> Tensor:
        batch = chunk.numpy(force=True).astype(self.signature.dtype)
        size = self.batch or len(batch)
        batch = np.resize(batch, (size, *batch.shape[1:]))  # repeats inputs to fill a fixed batch
        feed = batch if self.signature.has_batch_axis else batch[0]
        (scores,) = self.session.run([self.signature.output], {self.signature.input: feed})
        return torch.from_numpy(scores.reshape(size, -1)[: len(chunk)])


def disagreement(actual: Tensor, expected: Tensor) -> float:
    """The largest difference between two sets of outputs, as a share of the largest expected output."""
    actual, expected = actual.double().reshape(len(actual), -1), expected.double().reshape(len(expected), -1)
    if actual.shape != expected.shape or not torch.equal(actual.isfinite(), expected.isfinite()):
        return float("inf")
    actual, expected = actual.nan_to_num(0, 0, 0), expected.nan_to_num(0, 0, 0)
    return float((actual - expected).abs().max() / expected.abs().max().clamp(min=1e-6))
