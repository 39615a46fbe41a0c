"""Converts the nodes of an ONNX graph one by one, and records where in the file each weight came from."""

import re
from collections import ChainMap, Counter
from collections.abc import Mapping, Sequence
from contextlib import suppress

import numpy as np
import torch
from onnx import ModelProto, NodeProto, TensorProto, numpy_helper
from torch import Tensor, nn

from ...models.allclose import agree
from ...spec.batches import Batch, batch_size, take
from ..opening import summarise
from .classical import both_probabilities, convert_classical
from .graph import attributes_of, needed_for, producers, reads
from .module import ConvertedNode, NodeCall, OnnxModule, as_tensor, run_step
from .operators import AddScaled, Reshape, convert_node
from .prefix import Cut, RuntimePrefix
from .reading import opset
from .runtime import as_array, feed, in_order, open_session, run_node
from .signature import Signature
from .writing import Origin

_MERGING = ("Gemm", "MatMul", "Sigmoid")  # A later node may be merged into one of these, which is then run again.
_NODE_RTOL = 1e-4  # of a node's largest output, by which its conversion may differ from onnxruntime
SIGMOID_ATOL = 1e-6  # onnxruntime's sigmoid is off by up to this much, however small its value is.


class Unconvertible(Exception):
    """The error for a node that has no conversion. Its text follows the file's name in a message."""

    def __init__(self, node: NodeProto | None, cause: str) -> None:
        self.operator = node and node.op_type
        self.subject = described(node)
        super().__init__(f"uses {self.subject}, which is only supported before a layer of weights ({cause})")


def described(node: NodeProto | None) -> str:
    """What a message calls a node."""
    return f"the operator {node.op_type}" + f" in {node.name!r}" * bool(node.name) if node else "some step"


def _freed_after(nodes: Sequence[NodeProto]) -> list[set[str]]:
    """For each node, the values that can be freed after it. Keeping them all would take gigabytes."""
    last = {name: number for number, node in enumerate(nodes) for name in reads(node)}
    for node in nodes:
        if node.op_type in _MERGING:
            last |= {name: max(last[name], last.get(node.output[0], 0)) for name in reads(node)}
    freed: list[set[str]] = [set() for _ in nodes]
    for name, number in last.items():
        freed[number].add(name)
    return freed


class Converter:
    """Converts the nodes in order. Each is run on the `probes`, batches of inputs, so that every shape is known."""

    def __init__(self, proto: ModelProto, signature: Signature, probes: Sequence[Batch], cut: Cut | None) -> None:
        graph, names = proto.graph, tuple(entry.name for entry in signature.inputs)
        nodes = cut.nodes if cut else needed_for(graph.node, [signature.scores])
        self.proto, self.signature, self.version = proto, signature, opset(proto)
        self.wanted = {signature.scores, *(name for node in nodes for name in reads(node))}
        self.dtype = torch.float64 if any(entry.dtype == np.float64 for entry in signature.inputs) else torch.float32
        self.probe_size = batch_size(probes[0])
        self.samples = [dict(zip(names, in_order(signature.inputs, probe), strict=True)) for probe in probes]
        self.uses = Counter(name for node in graph.node for name in reads(node))
        self.uses.update(value.name for value in graph.output)
        self.nodes = producers(graph)
        self.sources: dict[str, str] = {}  # for a constant computed from a weight, that weight's name
        self.converted: dict[str, ConvertedNode] = {}  # by first output, in order
        # PyTorch has no tensor of strings, so a node that takes one fails.
        stored = [t for t in graph.initializer if t.name in self.wanted and t.data_type != TensorProto.STRING]
        node = None
        try:
            self.constants = {tensor.name: as_tensor(numpy_helper.to_array(tensor)) for tensor in stored}
            if cut:
                prefix = RuntimePrefix(proto, signature.inputs, cut.crossing, self.dtype)
                self._record(ConvertedNode(cut.layer, prefix, NodeCall("", names, cut.crossing)))
            for node, freed in zip(nodes, _freed_after(nodes), strict=True):
                self._add(node)
                self.samples = [{name: own[name] for name in own.keys() - freed} for own in self.samples]
        except Exception as error:  # onnx2torch raises every kind of error.
            raise Unconvertible(node, summarise(error)) from None

    def _add(self, node: NodeProto) -> None:
        if node.op_type == "Constant":
            (value,) = attributes_of(node).values()
            is_tensor = isinstance(value, TensorProto)
            self.constants[node.output[0]] = (
                as_tensor(numpy_helper.to_array(value)) if is_tensor else torch.tensor(value)
            )
        elif all(name in self.constants for name in reads(node)):
            self._fold(node)
        elif node.domain == "ai.onnx.ml":
            self._record(*convert_classical(node, self.constants, self.converted))
        elif not self._add_bias(node):
            pair = both_probabilities(node, self.constants, self.converted, self.samples[0])
            self._record(pair or self._linear(node) or self._general(node))
            if node.op_type == "Reshape":
                self.converted[node.output[0]] = self._with_known_shape(self.converted[node.output[0]])
        if self.wanted.intersection(node.output) - self.samples[0].keys() - self.constants.keys():
            raise NotImplementedError("not all of its outputs convert")

    def _record(self, *steps: ConvertedNode) -> None:
        """Run these steps on the probes, and add them to the module."""
        for converted in steps:
            for values in self.samples:
                values |= run_step(converted.module, converted.step, ChainMap(values, self.constants))
            self.converted[converted.step.outputs[0]] = converted

    def _fold(self, node: NodeProto) -> None:
        """Constant folding: compute a node whose inputs are all constant."""
        if node.op_type.startswith("Random"):
            raise NotImplementedError("it is random")
        given = {name: self.constants[name].numpy() for name in reads(node)}
        own: dict[str, Tensor] = {}
        with suppress(NotImplementedError):  # such as DequantizeLinear
            converted = self._general(node)
            own = run_step(converted.module, converted.step, self.constants)
        exact = own
        if not own or node.op_type not in ("Cast", "Identity", "Transpose"):
            try:
                exact = {name: as_tensor(value) for name, value in run_node(node, given, self.version).items()}
            except Exception:  # onnxruntime may refuse the node by itself, where half precision was widened.
                if not own:
                    raise
        # PyTorch's value is kept where it is right, since the fingerprints of stored patches cover its last digit.
        is_right = all(name in own and _agree(value, own[name], 1e-6) for name, value in exact.items())
        self.constants |= own if is_right else exact
        self.sources[node.output[0]] = self.sources.get(node.input[0], node.input[0])

    def _general(self, node: NodeProto) -> ConvertedNode:
        """Any node as a module, with the origins of its weight and bias."""
        module, inputs = convert_node(node, self.version, self.constants, self.samples[0], self.dtype)
        if isinstance(module, nn.Sequential) and list(module.parameters()):  # a convolution with uneven padding
            padding = ConvertedNode(node, module[0], NodeCall("", inputs, (f"{node.output[0]} padded",)))
            self._record(padding)
            module, inputs = module[1], padding.step.outputs
        origins = {}
        for slot, name in enumerate(("weight", "bias"), start=1):
            if isinstance(getattr(module, name, None), nn.Parameter):
                if slot < len(node.input) and node.input[slot]:
                    origins[name] = Origin(node.output[0], slot)
                else:
                    setattr(module, name, None)  # The file has nowhere to store it.
        return ConvertedNode(node, module.eval(), NodeCall("", inputs, tuple(node.output)), origins)

    def _linear(self, node: NodeProto) -> ConvertedNode | None:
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
        return ConvertedNode(node, layer, NodeCall("", (node.input[1 - slot],), (node.output[0],)), origins)

    def _split_gemm(self, node: NodeProto) -> ConvertedNode:
        """Split a Gemm whose third input is no bias into a layer and a sum."""
        product = NodeProto()
        product.CopyFrom(node)
        del product.input[2]
        layer = self._linear(product)
        assert layer is not None
        step = NodeCall("", layer.step.inputs, (f"{node.output[0]} product",))
        self._record(ConvertedNode(node, layer.module, step, layer.origins))
        total = NodeCall("", (step.outputs[0], node.input[2]), (node.output[0],))
        return ConvertedNode(node, AddScaled(attributes_of(node).get("beta", 1.0)), total)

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
        if before.node.op_type not in _MERGING:
            return False
        if self.uses[product] > 1 or not self._is_bias(bias, before.module):
            return False
        if self.constants[bias].dim() > self.samples[0][product].dim():
            return False
        before.module.bias = nn.Parameter(self.constants[bias].flatten().clone())
        step = NodeCall("", before.step.inputs, (node.output[0],))
        origins = {**before.origins, "bias": Origin(node.output[0], slot)}
        del self.converted[product]
        self._record(ConvertedNode(before.node, before.module, step, origins))
        return True

    def _with_known_shape(self, reshape: ConvertedNode) -> ConvertedNode:
        """Replace a target shape, which may be computed or hold a fixed batch size, by one with a free batch axis."""
        source, target = reshape.node.input[0], reshape.node.output[0]
        step = NodeCall("", (source,), (target,))
        if source in self.constants or not self.samples[0][target].is_floating_point():
            return reshape
        if len(self.signature.inputs) > 1 and self.signature.has_free_sizes:  # texts, whose lengths vary
            return reshape
        if all(values[source].shape == values[target].shape for values in self.samples):
            return ConvertedNode(reshape.node, nn.Identity(), step)
        first, last = self.samples[0][target].shape, self.samples[-1][target].shape
        shape = [size if size == other else -1 for size, other in zip(first, last, strict=True)]
        if len(self.samples) == 1:
            shape[:1] = [-1]
        return ConvertedNode(reshape.node, Reshape(shape), step) if shape.count(-1) == 1 else reshape

    def comparable(self) -> list[ConvertedNode]:
        """The steps whose outputs are values of the file's own graph."""
        return [each for each in self.converted.values() if each.step.outputs[0] in self.nodes]

    def first_wrong(self, batch: Batch, steps: Sequence[ConvertedNode] | None = None) -> NodeProto | None:
        """The node of the first of these steps, by default all, whose value differs from onnxruntime's.

        Each value is replaced by onnxruntime's once it has been compared, so that rounding errors do not add up.
        """
        inputs, size = self.signature.inputs, self.probe_size
        names = [each.step.outputs[0] for each in steps or self.comparable()]
        session = open_session(self.proto, names)
        for start in range(0, count := batch_size(batch), size):
            chunk = in_order(inputs, take(batch, [number % count for number in range(start, start + size)]))
            arrays = session.run(names, feed(inputs, list(map(as_array, chunk)), size))
            expected = dict(zip(names, map(as_tensor, arrays), strict=True))
            values = ChainMap({entry.name: tensor for entry, tensor in zip(inputs, chunk, strict=True)}, self.constants)
            for name, converted in self.converted.items():
                values.update(run_step(converted.module, converted.step, values))
                if name in expected:
                    own, exact = values[name], expected[name]
                    if not (_agree(exact, own) or _agree(exact, own, noise=_rounding_noise(converted, values))):
                        return converted.node
                    values[name] = exact.reshape(own.shape).to(own.dtype)
        return None

    def assemble(self) -> tuple[OnnxModule, dict[str, Origin], dict[str, str]]:
        """The module of the steps that the output still needs, its weights' origins, and its layers' other names."""
        wanted, needed = {self.signature.scores}, []
        for converted in reversed(self.converted.values()):
            if wanted.intersection(converted.step.outputs):
                wanted.update(converted.step.inputs)
                needed.append(converted)

        module = OnnxModule([entry.name for entry in self.signature.inputs], self.signature.scores)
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
            module.steps.append(NodeCall(name, converted.step.inputs, converted.step.outputs))
        return module.eval(), origins, aliases

    def _layer_name(self, converted: ConvertedNode) -> str:
        """The name that the layer had in PyTorch, where the file shows it; else its node's."""
        node = converted.node
        for kind, origin in converted.origins.items():
            value = self.nodes[origin.node].input[origin.slot] if isinstance(origin.slot, int) else ""
            for name in (value, self.sources.get(value, "")):
                if name.endswith(f".{kind}") and self.uses[name] == 1:
                    return name.removesuffix(f".{kind}")
        return re.sub(f"[/_]{node.op_type}$", "", node.name).strip("/") or node.op_type


def _agree(expected: Tensor, actual: Tensor, rtol: float = _NODE_RTOL, noise: float = 0.0) -> bool:
    """Whether two values are close. Axes of length one do not count, since a module may add a batch axis."""
    expected, actual = expected.squeeze(), actual.squeeze()
    return expected.shape == actual.shape and (not expected.numel() or agree(expected, actual, rtol, noise))


def _rounding_noise(converted: ConvertedNode, values: Mapping[str, Tensor]) -> float:
    """How far a step's output moves when the last digits of its inputs do. Where terms cancel, that is far."""
    if converted.node.op_type == "Sigmoid":
        return SIGMOID_ATOL
    generator, name = torch.Generator().manual_seed(0), converted.step.outputs[0]
    moved = {key: values[key] for key in converted.step.inputs if key}
    for key, value in moved.items():
        if value.is_floating_point():
            moved[key] = value * (1 + 1e-5 * torch.randn(value.shape, generator=generator))
    output = run_step(converted.module, converted.step, moved)[name]
    is_comparable = output.shape == values[name].shape and output.is_floating_point()
    return float((output - values[name]).abs().nan_to_num(0, 0, 0).max()) if is_comparable else 0.0
