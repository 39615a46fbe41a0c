"""A floating-point stand-in for a quantised file's last layer, on which the repair is solved."""

import numpy as np
import torch
from torch import Tensor, nn

from ...errors import RepairError
from ...spec.batches import Batch
from ..onnx.file import OnnxFile
from ..onnx.runtime import Runtime
from .gptq import round_to_grid
from .last_layer import LastLayer

_ACTIVATIONS = {"sigmoid": nn.Sigmoid(), "softmax": nn.Softmax(1), "log_softmax": nn.LogSoftmax(1)}
_WORTH_RESCALING = 4.0  # the factor by which larger scales must cut the squared error of the outputs


class DequantizedHead(nn.Module):
    """The last layer with nothing rounded. Its input is `(samples, positions, features)`, as `FeatureReader` gives."""

    gain: Tensor
    offset: Tensor

    def __init__(self, layer: LastLayer, *, negated: bool, activation: str | None) -> None:
        super().__init__()
        outputs, features = layer.weight.values.shape
        self.linear = nn.Linear(features, outputs, layer.bias is not None, device="meta").to_empty(device="cpu")
        self.load(grid_of(layer, "values"))
        for name in ("gain", "offset"):
            self.register_buffer(name, torch.from_numpy(getattr(layer, name) * (-1 if negated else 1)).float())
        self.pooled_range, self.activation = layer.pooled_range, _ACTIVATIONS.get(activation or "", nn.Identity())

    def forward(self, features: Tensor) -> Tensor:
        if features.shape[1] == 1 or self.pooled_range is None:
            values = self.linear(features.mean(1))
        else:
            values = self.linear(features).clamp(*self.pooled_range).mean(1)
        return self.activation(values * self.gain + self.offset)

    def matrix(self) -> Tensor:
        """The weight in float64, with the bias as a last column."""
        return torch.column_stack([parameter.detach().double() for parameter in self.linear.parameters()])

    def load(self, matrix: Tensor) -> None:
        for parameter, values in zip(self.linear.parameters(), matrix.split(self.linear.in_features, 1), strict=True):
            parameter.data = values.reshape(parameter.shape).float().contiguous()

    def rows(self, features: Tensor) -> Tensor:
        """What `matrix` multiplies, in float64: each sample's mean features, and a 1 for the bias."""
        return nn.functional.pad(features.mean(1).double(), (0, int(self.linear.bias is not None)), value=1.0)


class FeatureReader:
    """Gets the last layer's inputs from onnxruntime, so that no layer before it has to be converted."""

    def __init__(self, file: OnnxFile, layer: LastLayer) -> None:
        proto, name = layer.with_features()
        self._runtime, self._layer = Runtime(proto, file.signature.inputs, [name]), layer

    def __call__(self, inputs: Batch, *, in_batches: bool = False) -> Tensor:
        """With `in_batches`, features that depend on the batch are averaged over several ways to batch the inputs."""
        runs = [self._runtime(inputs), *(self._runtime.in_batches(inputs) if in_batches else ())]
        values, width = np.stack([run[0] for run in runs]).mean(0, np.float32), self._layer.weight.values.shape[1]
        if values[0].size != width and (self._layer.pooled_range is None or values.shape[1] != width):
            raise RepairError(
                "The last layer of the quantised file is applied at several positions of an input, and only a layer "
                "that gives one row of scores can be edited. Repair the floating-point model with deploy=."
            )
        return torch.from_numpy(values).reshape(len(values), width, -1).mT


def grid_of(layer: LastLayer, field: str) -> Tensor:
    """One field of the stored weight and bias, in the layout of `DequantizedHead.matrix`."""
    return torch.from_numpy(np.hstack([getattr(tensor, field) for tensor in layer.tensors]))


def rounded(layer: LastLayer, matrix: Tensor, moments: Tensor) -> tuple[LastLayer, Tensor]:
    """The values nearest to `matrix` that the file can hold, for inputs with these second moments.

    The layer that holds them has larger scales only if clipping the weights would cost far more than rounding does.
    """
    layers = layer, layer.widened_for(matrix.numpy())
    found = [round_to_grid(matrix, moments, *(grid_of(each, n) for n in ("step", "low", "high"))) for each in layers]
    clipped, widened = (((each - matrix) @ moments * (each - matrix)).sum() for each in found)
    choice = int(clipped > _WORTH_RESCALING * widened)
    return layers[choice], found[choice]
