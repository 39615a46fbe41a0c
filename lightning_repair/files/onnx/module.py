"""The `nn.Module` that runs a converted graph.

It interprets a list of steps. onnx2torch's own container is not used, as it generates Python source from the names in
the file.
"""

import re
from collections import ChainMap
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from onnx import NodeProto
from torch import Tensor, nn

from ...errors import RepairError
from .runtime import widened
from .writing import Origin


@dataclass(frozen=True)
class NodeCall:
    """The names of the values that a module takes and gives. An empty name is an optional input that was left out."""

    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    only_for: tuple[int, ...] = ()
    """The shape of the first input, if the module is wrong for any other. A -1 stands for any size."""
    strides: tuple[int, ...] = ()
    """The last axes of that input may differ from `only_for` by multiples of these, as they are then padded alike."""

    def run(self, module: nn.Module, values: Mapping[str, Any]) -> dict[str, Any]:
        """The module's outputs, by name."""
        shape = values[self.inputs[0]].shape if self.only_for else ()
        differences = [0 if own == -1 else size - own for own, size in zip(self.only_for, shape, strict=True)]
        for axis, stride in enumerate(self.strides if differences else (), -len(self.strides)):
            differences[axis] %= stride
        if any(differences):
            raise RepairError(
                "The ONNX file was converted for inputs of another size than these, and its padding or reshaping "
                "depends on that size. Give load_model the input_shape of these inputs."
            )
        result = module(*(values[name] if name else None for name in self.inputs))
        return dict(zip(self.outputs, result if isinstance(result, tuple | list) else [result], strict=False))


@dataclass(frozen=True)
class ConvertedNode:
    """A node, or one step of it, as a module. `origins` says where the file holds each of the module's parameters."""

    node: NodeProto
    module: nn.Module
    call: NodeCall
    origins: Mapping[str, Origin] = field(default_factory=dict)

    def run(self, values: Mapping[str, Any]) -> dict[str, Any]:
        return self.call.run(self.module, values)


class OnnxModule(nn.Module):
    """A converted graph. Layers with weights keep the file's names, and the other steps are under `operators`."""

    source_file: Any
    """The `SourceFile` that it was converted from."""

    def __init__(self, input_names: Sequence[str], output_name: str) -> None:
        super().__init__()
        self.input_names, self.output_name = tuple(input_names), output_name
        self.sample_shape: tuple[int, ...] | None = None  # if there is one input
        self.steps: list[tuple[str, NodeCall]] = []  # each with the path of its submodule
        self.operators = nn.ModuleList()
        self.constants = nn.Module()
        self.constant_names: dict[str, str] = {}
        self.unbatched_steps = 0  # how many of the first steps only make sense for a batch of 1

    def forward(self, /, *inputs: Any, **named: Tensor) -> Tensor:
        """Takes the graph's inputs in their order, by their names, or as one dict."""
        values = self.by_name(inputs, named)
        count, split = len(values[self.input_names[0]]), self.unbatched_steps
        if split:
            rows = zip(*(value.split(1) for value in values.values()), strict=True)
            singles = [self._run(dict(zip(values, row, strict=True)), 0, split) for row in rows]
            values = {name: torch.cat([torch.atleast_1d(own[name]) for own in singles]) for name in singles[0]}
        output = self._run(values, split, len(self.steps))[self.output_name]
        has_batch_axis = output.dim() > 1 and output.shape[0] == count
        return output if has_batch_axis else output.reshape(count, -1)

    def by_name(self, inputs: Sequence[Any], named: dict[str, Tensor]) -> dict[str, Tensor]:
        """The arguments of `forward`, under the names of the graph's inputs."""
        is_dict = len(inputs) == 1 and isinstance(inputs[0], Mapping)
        values = dict(inputs[0]) if is_dict else dict(zip(self.input_names, inputs, strict=False)) | named
        if values.keys() != set(self.input_names):
            raise TypeError(f"the graph takes {', '.join(self.input_names)}")
        return values

    def check_conversion(self, inputs: Tensor, what: str) -> None:
        """Raise a `RepairError` unless a proof about `what`, which contain these inputs, would hold for the file."""
        self.source_file.check(inputs, what)

    def file_runner(self) -> Callable[..., Tensor] | None:
        """`forward` in onnxruntime, with the present weights. None where the module can stand for the file."""
        return self.source_file.runner(self)

    def earlier_names(self, fingerprint: str) -> dict[str, str]:
        """For a patch from a release that converted less of the file: the present name of each of its parameters."""
        return self.source_file.earlier_names(self, fingerprint)

    def _run(self, values: dict[str, Tensor], start: int, stop: int) -> dict[str, Tensor]:
        """Run some of the steps, and return the values that are still needed afterwards."""
        constants = {name: getattr(self.constants, buffer) for name, buffer in self.constant_names.items()}
        last_use = {name: number for number, (_, call) in enumerate(self.steps) for name in call.inputs}
        last_use[self.output_name] = len(self.steps)
        for number, (path, call) in enumerate(self.steps[start:stop], start):
            values = values | call.run(self.get_submodule(path), ChainMap(values, constants))
            values = {name: value for name, value in values.items() if last_use.get(name, -1) > number}
        return values

    def add_step(self, converted: ConvertedNode, layer_name: str | None, constants: Mapping[str, Tensor]) -> str:
        """Append a step with the constants that it reads, and return the path of its module."""
        if layer_name is None:
            path = f"operators.{len(self.operators)}"
            self.operators.append(converted.module)
        else:
            path = self._add_layer(layer_name, converted.module)
        for name in converted.call.inputs:
            if name in constants and name not in self.constant_names:
                self.constant_names[name] = str(len(self.constant_names))
                self.constants.register_buffer(self.constant_names[name], constants[name])
        self.steps.append((path, converted.call))
        return path

    def _add_layer(self, wanted: str, layer: nn.Module) -> str:
        """Register `layer` under the free name nearest to `wanted`, where dots nest as in PyTorch."""
        *parents, leaf = [name for name in re.sub(r"[^\w./:-]", "_", wanted).split(".") if name] or ["layer"]
        parent: nn.Module = self
        path = []
        for prefix in parents:
            while hasattr(parent, prefix) and not isinstance(getattr(parent, prefix), _Namespace):
                prefix += "_"
            if not hasattr(parent, prefix):
                parent.add_module(prefix, _Namespace())
            parent = parent.get_submodule(prefix)
            path.append(prefix)
        name, copies = leaf, 1
        while hasattr(parent, name):
            copies += 1
            name = f"{leaf}_{copies}"
        parent.add_module(name, layer)
        return ".".join([*path, name])


class _Namespace(nn.Module):
    """Holds the layers whose names share a prefix."""


def as_tensor(array: np.ndarray) -> Tensor:
    """A copy on the CPU, in which half precision has become float32."""
    tensor = torch.from_numpy(widened(array))
    return tensor if array.size else tensor.new_empty(array.shape)  # A fingerprint cannot read NumPy's strides of 0.
