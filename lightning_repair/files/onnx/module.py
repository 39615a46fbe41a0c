"""The `nn.Module` that runs a converted graph.

It interprets a list of steps. onnx2torch's own container is not used, as it generates Python source from the names in
the file.
"""

import inspect
import re
from collections import ChainMap
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from onnx import NodeProto
from torch import Tensor, nn

from .runtime import widened
from .writing import Origin


@dataclass(frozen=True)
class NodeCall:
    """One step: the path of a submodule, and the names of the values that it takes and gives."""

    module: str
    inputs: tuple[str, ...]  # an empty name is an optional input that was left out
    outputs: tuple[str, ...]


@dataclass(frozen=True)
class ConvertedNode:
    """A node, or a part of one, as a module and the step that calls it."""

    node: NodeProto
    module: nn.Module
    step: NodeCall
    origins: Mapping[str, Origin] = field(default_factory=dict)


class OnnxModule(nn.Module):
    """A converted graph. Layers with weights keep the file's names, and the other steps are under `operators`."""

    source: Any
    """The `SourceFile` that it was converted from."""

    def __init__(self, input_names: Sequence[str], output_name: str) -> None:
        super().__init__()
        self.input_names, self.output_name = tuple(input_names), output_name
        self.sample_shape: tuple[int, ...] | None = None  # if there is one input
        self.steps: list[NodeCall] = []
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
        self.source.check(inputs, what)

    def file_runner(self) -> Callable[..., Tensor] | None:
        """`forward` in onnxruntime, with the present weights. None where the module can stand for the file."""
        return self.source.runner(self)

    def _run(self, values: dict[str, Tensor], start: int, stop: int) -> dict[str, Tensor]:
        """Run some of the steps, and return the values that are still needed afterwards."""
        constants = {name: getattr(self.constants, buffer) for name, buffer in self.constant_names.items()}
        last_use = {name: number for number, step in enumerate(self.steps) for name in step.inputs}
        last_use[self.output_name] = len(self.steps)
        for number, step in enumerate(self.steps[start:stop], start):
            values = values | run_step(self.get_submodule(step.module), step, ChainMap(values, constants))
            values = {name: value for name, value in values.items() if last_use.get(name, -1) > number}
        return values

    def add_constant(self, name: str, value: Tensor) -> None:
        if name not in self.constant_names:
            self.constant_names[name] = str(len(self.constant_names))
            self.constants.register_buffer(self.constant_names[name], value)

    def add_operator(self, module: nn.Module) -> str:
        self.operators.append(module)
        return f"operators.{len(self.operators) - 1}"

    def add_layer(self, wanted: str, layer: nn.Module) -> str:
        """Register `layer` under the free name nearest to `wanted`, where dots nest as in PyTorch."""
        *parents, leaf = [part for part in re.sub(r"[^\w./:-]", "_", wanted).split(".") if part] or ["layer"]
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
    return torch.from_numpy(widened(array))


def run_step(module: nn.Module, step: NodeCall, values: Mapping[str, Any]) -> dict[str, Any]:
    """The outputs of one step, by name."""
    if all(step.inputs):
        result = module(*(values[name] for name in step.inputs))
    else:
        keywords = inspect.signature(module.forward).parameters
        result = module(**{key: values[name] for key, name in zip(keywords, step.inputs, strict=False) if name})
    return dict(zip(step.outputs, result if isinstance(result, tuple | list) else [result], strict=False))
