"""Turn an ONNX graph into a module whose layers can be repaired, and remember where each weight came from."""

import math
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import torch
from onnx import ModelProto, NodeProto, TensorProto, numpy_helper
from torch import Tensor, nn

from ...errors import RepairError
from ..limits import MAX_ARRAY_BYTES, check_size
from ..opening import explained, summarise
from .module import OnnxModule, Step, run_step
from .operators import Reshape, attributes_of, convert_node
from .reading import Signature, opset, runnable
from .runtime import Runtime, disagreement


@dataclass(frozen=True)
class Origin:
    """A parameter is `scale` times input number `slot` of the node that computes the value `node`."""

    node: str
    slot: int
    transposed: bool = False
    scale: float = 1.0


@dataclass(frozen=True)
class Conversion:
    module: OnnxModule
    origins: Mapping[str, Origin]  # by parameter name
    aliases: Mapping[str, str]  # from node names to layer names


@dataclass(frozen=True)
class _Converted:
    node: NodeProto
    module: nn.Module
    step: Step
    origins: Mapping[str, Origin] = field(default_factory=dict)


def convert(proto: ModelProto, signature: Signature, sample_shape: Sequence[int], path: str | Path) -> Conversion:
    """Convert `proto` for inputs of `sample_shape`, in batches of any size, and check it against onnxruntime."""
    check_size(f"A batch for '{path}'", 8 * (signature.batch or 5) * math.prod(sample_shape), MAX_ARRAY_BYTES)
    trial = _random_inputs(signature, (5, *sample_shape))
    way_out = (
        "Check the data's shape, or give model.input_shape." if None in signature.sample_shape else "Export again."
    )
    with explained(f"onnxruntime cannot run '{path}' on inputs of shape {tuple(sample_shape)}", way_out):
        runtime = Runtime(proto, signature)
        expected = runtime(trial)
    sizes = [runtime.batch] if runtime.batch else [2, 3]
    probes = [_random_inputs(signature, (size, *sample_shape)) for size in sizes]

    with torch.no_grad(), torch.random.fork_rng(devices=[]):
        with explained(f"'{path}' cannot be converted", "Repair the PyTorch model that it was exported from."):
            module, origins, aliases = _Converter(runnable(proto), signature, probes, path).assemble()
        is_half = any(tensor.data_type == TensorProto.FLOAT16 for tensor in proto.graph.initializer)
        tolerance = 2e-2 if is_half else 1e-3
        # Where batches fail, the last layer and a softmax after it may still take them, which keeps that layer plain.
        layers = [number for number, step in enumerate(module.steps) if f"{step.module}.weight" in origins]
        for unbatched in (0, *layers[-1:], len(module.steps)):
            module.unbatched_steps = unbatched
            try:
                difference = disagreement(module(trial), expected)
                cause = f"its outputs differ from onnxruntime's by {difference:.2g} of their size"
            except (RuntimeError, IndexError, ValueError) as error:
                difference, cause = math.inf, summarise(error)
            if difference <= tolerance:
                return Conversion(module, origins, aliases)
    raise RepairError(f"'{path}' does not convert faithfully ({cause}). Repair the PyTorch model behind it instead.")


def _random_inputs(signature: Signature, shape: tuple[int, ...]) -> Tensor:
    values = np.random.default_rng(0).random(shape)
    if signature.dtype.kind != "f":
        values = values * (256 if signature.dtype == np.uint8 else 2)  # 0 and 1 are valid in any table of tokens
    return _tensor(values.astype(signature.dtype))


def _tensor(array: np.ndarray) -> Tensor:
    return torch.from_numpy(np.array(array, dtype=np.float32 if array.dtype == np.float16 else array.dtype))


class _Converter:
    """Converts the nodes in order, running each on the probes, so that every shape is known."""

    def __init__(self, proto: ModelProto, signature: Signature, probes: list[Tensor], path: str | Path) -> None:
        self.signature, self.version, self.path = signature, opset(proto), path
        self.constants = {tensor.name: _tensor(numpy_helper.to_array(tensor)) for tensor in proto.graph.initializer}
        self.dtype = torch.float64 if signature.dtype == np.float64 else torch.float32
        self.samples = [{signature.input: probe} for probe in probes]
        self.uses = Counter(name for node in proto.graph.node for name in node.input)
        self.uses.update(value.name for value in proto.graph.output)
        self.nodes = {name: node for node in proto.graph.node for name in node.output}
        self.sources: dict[str, str] = {}  # for a constant computed from a weight, that weight's name
        self.converted: dict[str, _Converted] = {}  # by first output, in order

        wanted, nodes = {signature.output}, []
        for node in reversed(proto.graph.node):
            if wanted.intersection(node.output):
                wanted.update(name for name in node.input if name)
                nodes.append(node)
        for node in reversed(nodes):
            with explained(
                f"'{path}' uses the operator {node.op_type}{f' in {node.name!r}' if node.name else ''}, "
                "which is not supported here",
                "Repair the PyTorch model that it was exported from.",
            ):
                self._add(node)

    def _add(self, node: NodeProto) -> None:
        if node.op_type == "Constant":
            (value,) = attributes_of(node).values()
            is_tensor = isinstance(value, TensorProto)
            self.constants[node.output[0]] = _tensor(numpy_helper.to_array(value)) if is_tensor else torch.tensor(value)
            return
        if self._add_bias(node):
            return
        varies = any(name and name not in self.constants for name in node.input)
        converted = (self._linear(node) if varies else None) or self._general(node)
        if not varies:
            self.constants |= run_step(converted.module, converted.step, self.constants)
            self.sources[node.output[0]] = self.sources.get(node.input[0], node.input[0])
            return
        self._run(converted)
        if any(name and self.uses[name] and name not in self.samples[0] for name in node.output):
            raise NotImplementedError("only its first output is")
        if node.op_type == "Reshape":
            converted = self._with_known_shape(converted)
        self.converted[node.output[0]] = converted

    def _run(self, converted: _Converted) -> None:
        for values in self.samples:
            values |= run_step(converted.module, converted.step, self.constants | values)

    def _general(self, node: NodeProto) -> _Converted:
        module, inputs = convert_node(node, self.version, self.constants, self.samples[0], self.dtype)
        if isinstance(module, nn.Sequential) and list(module.parameters()):  # uneven padding, then a convolution
            padding = _Converted(node, module[0], Step("", inputs, (f"{node.output[0]} padded",)))
            self._run(padding)
            self.converted[padding.step.outputs[0]] = padding
            module, inputs = module[1], padding.step.outputs
        origins = {}
        for slot, name in enumerate(("weight", "bias"), start=1):
            if isinstance(getattr(module, name, None), nn.Parameter):
                if slot < len(node.input) and node.input[slot]:
                    origins[name] = Origin(node.output[0], slot)
                else:
                    setattr(module, name, None)  # the file has no place for it
        return _Converted(node, module.eval(), Step("", inputs, tuple(node.output)), origins)

    def _linear(self, node: NodeProto) -> _Converted | None:
        """A product with a constant matrix, as an `nn.Linear`."""
        attributes = attributes_of(node)
        if node.op_type not in ("Gemm", "MatMul") or attributes.get("transA"):
            return None
        slot = 0 if node.input[0] in self.constants and not self.signature.has_batch_axis else 1
        matrix = self.constants.get(node.input[slot])
        if matrix is None or matrix.dim() != 2 or not matrix.is_floating_point():
            return None
        origin = Origin(node.output[0], slot, slot == 1 and not attributes.get("transB"), attributes.get("alpha", 1.0))
        weight = (matrix.T if origin.transposed else matrix) * origin.scale
        layer = nn.Linear(weight.shape[1], weight.shape[0], bias=False, device="meta")
        layer.weight = nn.Parameter(weight.contiguous())
        origins = {"weight": origin}
        if len(node.input) > 2 and node.input[2] and attributes.get("beta", 1.0) != 0:
            if not self._is_bias(node.input[2], layer):
                return self._split_gemm(node)
            origins["bias"] = Origin(node.output[0], 2, scale=attributes.get("beta", 1.0))
            layer.bias = nn.Parameter(self.constants[node.input[2]].flatten() * origins["bias"].scale)
        return _Converted(node, layer, Step("", (node.input[1 - slot],), (node.output[0],)), origins)

    def _split_gemm(self, node: NodeProto) -> _Converted:
        """Split a Gemm whose third input is no bias into a layer and a sum."""
        product = NodeProto()
        product.CopyFrom(node)
        del product.input[2]
        layer = self._linear(product)
        assert layer is not None
        step = Step("", layer.step.inputs, (f"{node.output[0]} product",))
        self.converted[step.outputs[0]] = _Converted(node, layer.module, step, layer.origins)
        self._run(self.converted[step.outputs[0]])
        total = Step("", (step.outputs[0], node.input[2]), (node.output[0],))
        return _Converted(node, _AddScaled(attributes_of(node).get("beta", 1.0)), total)

    def _is_bias(self, name: str, layer: nn.Linear) -> bool:
        value = self.constants.get(name)
        return value is not None and value.numel() == layer.out_features == (value.shape or [1])[-1]

    def _add_bias(self, node: NodeProto) -> bool:
        """Fold an `Add` into the linear layer before it, if it is that layer's bias."""
        if node.op_type != "Add":
            return False
        slot = int(node.input[1] in self.constants)
        product, bias = node.input[1 - slot], node.input[slot]
        before = self.converted.get(product)
        if before is None or not isinstance(before.module, nn.Linear) or "bias" in before.origins:
            return False
        if self.uses[product] > 1 or not self._is_bias(bias, before.module):
            return False
        if self.constants[bias].dim() > self.samples[0][product].dim():
            return False
        before.module.bias = nn.Parameter(self.constants[bias].flatten().clone())
        step = Step("", before.step.inputs, (node.output[0],))
        origins = {**before.origins, "bias": Origin(node.output[0], slot)}
        del self.converted[product]
        self.converted[node.output[0]] = _Converted(before.node, before.module, step, origins)
        self._run(self.converted[node.output[0]])
        return True

    def _with_known_shape(self, reshape: _Converted) -> _Converted:
        """Replace a target shape, which may be computed or hold a fixed batch size, by one with a free batch axis."""
        source, target = reshape.node.input[0], reshape.node.output[0]
        step = Step("", (source,), (target,))
        if source in self.constants or not self.samples[0][target].is_floating_point():
            return reshape
        if all(values[source].shape == values[target].shape for values in self.samples):
            return _Converted(reshape.node, nn.Identity(), step)
        first, last = self.samples[0][target].shape, self.samples[-1][target].shape
        shape = [size if size == other else -1 for size, other in zip(first, last, strict=True)]
        if len(self.samples) == 1:
            shape[:1] = [-1]
        return _Converted(reshape.node, Reshape(shape), step) if shape.count(-1) == 1 else reshape

    def assemble(self) -> tuple[OnnxModule, dict[str, Origin], dict[str, str]]:
        """The module of the steps that the output still needs, its weights' origins, and its layers' other names."""
        wanted, needed = {self.signature.output}, []
        for converted in reversed(self.converted.values()):
            if wanted.intersection(converted.step.outputs):
                wanted.update(converted.step.inputs)
                needed.append(converted)

        module = OnnxModule(self.signature.input, self.signature.output)
        origins: dict[str, Origin] = {}
        aliases = {}
        for converted in reversed(needed):
            if converted.origins:
                name = module.add_layer(self._layer_name(converted), converted.module)
                origins |= {f"{name}.{parameter}": origin for parameter, origin in converted.origins.items()}
                aliases[converted.node.name or name] = name
            else:
                name = module.add_operator(converted.module)
            for value in converted.step.inputs:
                if value in self.constants:
                    module.add_constant(value, self.constants[value])
            module.steps.append(Step(name, converted.step.inputs, converted.step.outputs))
        return module.eval(), origins, aliases

    def _layer_name(self, converted: _Converted) -> str:
        """The name that the layer had in PyTorch, where the file shows it; else its node's."""
        node = converted.node
        for kind, origin in converted.origins.items():
            value = self.nodes[origin.node].input[origin.slot]
            for name in (value, self.sources.get(value, "")):
                if name.endswith(f".{kind}") and self.uses[name] == 1:
                    return name.removesuffix(f".{kind}")
        return re.sub(f"[/_]{node.op_type}$", "", node.name).strip("/") or node.op_type


class _AddScaled(nn.Module):
    def __init__(self, scale: float) -> None:
        super().__init__()
        self.scale = scale

    def forward(self, x: Tensor, y: Tensor) -> Tensor:
        return x + self.scale * y
