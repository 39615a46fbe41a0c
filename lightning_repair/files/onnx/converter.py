"""Converts the nodes of an ONNX graph one by one, and records where in the file each weight came from."""

import re
from collections import ChainMap
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np
import torch
from onnx import ModelProto, NodeProto, TensorProto, numpy_helper
from torch import Tensor, nn

from ...models.allclose import agree
from ...spec.batches import Batch, batch_size, take
from ..opening import summarise
from .classical import both_probabilities, convert_classical
from .graph import attributes_of, needed_for, producers, reads, use_counts
from .module import ConvertedNode, NodeCall, OnnxModule, as_tensor
from .operators import Stateless, convert_node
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
        self.node = node
        super().__init__(f"uses {described(node)}, which is only supported before a layer of weights ({cause})")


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
    """Converts the nodes in order. Each is run on the `probes`, batches of inputs, so that every shape is known.

    With `tests_nodes`, each node is also compared with onnxruntime by itself, on a random input. That finds a wrong
    conversion even behind a ReLU that is off for all the inputs on which the whole graph is compared.
    """

    def __init__(
        self,
        proto: ModelProto,
        signature: Signature,
        probes: Sequence[Batch],
        cut: Cut | None = None,
        *,
        tests_nodes: bool = False,
    ) -> None:
        graph, names = proto.graph, tuple(entry.name for entry in signature.inputs)
        nodes = cut.nodes if cut else needed_for(graph.node, [signature.scores])
        self.proto, self.signature, self.version, self.tests_nodes = proto, signature, opset(proto), tests_nodes
        self.wanted = {signature.scores, *(name for node in nodes for name in reads(node))}
        self.dtype = torch.float64 if any(entry.dtype == np.float64 for entry in signature.inputs) else torch.float32
        self.probe_size = batch_size(probes[0])
        self.samples = [dict(zip(names, in_order(signature.inputs, probe), strict=True)) for probe in probes]
        self.uses, self.made_by = use_counts(graph), producers(graph)
        self.sources: dict[str, str] = {}  # for a constant computed from a weight, that weight's name
        self.converted: dict[str, ConvertedNode] = {}  # by first output, in order
        # PyTorch has no tensor of strings, so a node that takes one fails.
        stored = [t for t in graph.initializer if t.name in self.wanted and t.data_type != TensorProto.STRING]
        node = None
        try:
            self.constants = {tensor.name: as_tensor(numpy_helper.to_array(tensor)) for tensor in stored}
            if cut:
                prefix = RuntimePrefix(proto, signature.inputs, cut.crossing, self.dtype)
                self._record([ConvertedNode(cut.layer, prefix, NodeCall(names, cut.crossing))])
            for node, freed in zip(nodes, _freed_after(nodes), strict=True):
                self._add(node)
                self.samples = [{name: own[name] for name in own.keys() - freed} for own in self.samples]
        except Exception as error:  # onnx2torch raises every kind of error.
            raise Unconvertible(node, summarise(error)) from None

    def _add(self, node: NodeProto) -> None:
        if _is_random(node, self.constants):
            raise NotImplementedError("it is random")
        if node.op_type == "Constant":
            (value,) = attributes_of(node).values()
            tensor = as_tensor(numpy_helper.to_array(value)) if isinstance(value, TensorProto) else torch.tensor(value)
            self.constants[node.output[0]] = tensor
        elif all(name in self.constants for name in reads(node)):
            self._fold(node)
        elif node.domain == "ai.onnx.ml":
            self._record(convert_classical(node, self.constants, self.converted))
        else:
            pair = both_probabilities(node, self.constants, self.converted, self.samples[0])
            self._record(pair or self._with_bias(node) or self._linear(node) or self._general(node))
            if node.op_type == "Reshape":
                self.converted[node.output[0]] = self._with_known_shape(self.converted[node.output[0]])
        if self.wanted.intersection(node.output) - self.samples[0].keys() - self.constants.keys():
            raise NotImplementedError("not all of its outputs convert")

    def _record(self, steps: Sequence[ConvertedNode]) -> None:
        """Run these steps on the probes, and add them to the module."""
        for step in steps:
            for values in self.samples:
                values |= step.run(ChainMap(values, self.constants))
            self.converted[step.call.outputs[0]] = step

    def _fold(self, node: NodeProto) -> None:
        """Constant folding: compute a node whose inputs are all constant."""
        own: dict[str, Tensor] = {}
        with suppress(NotImplementedError):  # such as DequantizeLinear
            module, inputs = convert_node(node, self.version, self.constants, {}, self.dtype)
            own = NodeCall(inputs, tuple(node.output)).run(module.eval(), self.constants)
        exact = own
        if not own or node.op_type not in ("Cast", "Identity", "Transpose"):
            try:
                exact = self._in_onnxruntime(node, self.constants)
            except Exception:  # onnxruntime may refuse the node by itself, where half precision was widened.
                if not own:
                    raise
        # PyTorch's value is kept where it is right, since the fingerprints of stored patches cover its last digit.
        self.constants |= own if exact.keys() <= own.keys() and _all_agree(exact, own, 1e-6) else exact
        self.sources[node.output[0]] = self.sources.get(node.input[0], node.input[0])

    def _in_onnxruntime(self, node: NodeProto, values: Mapping[str, Tensor]) -> dict[str, Tensor]:
        arrays = run_node(node, {name: values[name].numpy() for name in reads(node)}, self.version)
        return {name: as_tensor(array) for name, array in arrays.items()}

    def _general(self, node: NodeProto) -> list[ConvertedNode]:
        """Any node as a module, with the origins of its weight and bias."""
        module, inputs = convert_node(node, self.version, self.constants, self.samples[0], self.dtype)
        attributes, steps = attributes_of(node), []
        call, strides = NodeCall(inputs, tuple(node.output)), tuple(attributes.get("strides", [1]))
        if attributes.get("auto_pad", b"").startswith(b"SAME") and max(strides) > 1:
            call = replace(call, only_for=self._only_for(node.input[0]), strides=strides)
        module.eval()
        if self.tests_nodes:
            self._test_alone(ConvertedNode(node, module, call))
        if isinstance(module, nn.Sequential) and list(module.parameters()):  # a convolution with uneven padding
            padded = (f"{node.output[0]} padded",)
            steps = [ConvertedNode(node, module[0], replace(call, outputs=padded))]
            module, call = module[1], NodeCall(padded, call.outputs)
        origins = {}
        for index, name in enumerate(("weight", "bias"), start=1):
            if isinstance(getattr(module, name, None), nn.Parameter):
                if index < len(node.input) and node.input[index]:
                    origins[name] = Origin(node.output[0], index)
                else:
                    setattr(module, name, None)  # The file has nowhere to store it.
        return [*steps, ConvertedNode(node, module, call, origins)]

    def _test_alone(self, step: ConvertedNode) -> None:
        values, first = self.constants | self.samples[0], step.node.input[0]
        if first not in self.constants and values[first].is_floating_point():
            values[first] = 4 * torch.randn(values[first].shape, generator=_seeded(), dtype=values[first].dtype)
        # The module leaves out casts between floating-point types, and onnxruntime wants them all alike.
        floats = {name: values[name].to(self.dtype) for name in reads(step.node) if values[name].is_floating_point()}
        if not _all_agree(self._in_onnxruntime(step.node, values | floats), step.run(values), _NODE_RTOL):
            raise ValueError("it differs from onnxruntime's")

    def _linear(self, node: NodeProto) -> list[ConvertedNode]:
        """A product with a constant matrix as an `nn.Linear`, or no steps for another node."""
        attributes, output = attributes_of(node), node.output[0]
        if node.op_type not in ("Gemm", "MatMul") or attributes.get("transA"):
            return []
        index = 0 if node.input[0] in self.constants and not self.signature.inputs[0].has_batch_axis else 1
        matrix = self.constants.get(node.input[index])
        if matrix is None or matrix.dim() != 2 or not matrix.is_floating_point():
            return []
        origin = Origin(output, index, index == 1 and not attributes.get("transB"), attributes.get("alpha", 1.0))
        weight = (matrix.T if origin.transposed else matrix) * origin.scale
        layer = nn.Linear(weight.shape[1], weight.shape[0], bias=False, device="meta")
        layer.weight = nn.Parameter(weight.contiguous())
        inputs, origins, beta = (node.input[1 - index],), {"weight": origin}, attributes.get("beta", 1.0)
        if len(node.input) > 2 and (addend := node.input[2]) and beta != 0:
            if not self._is_bias(addend, layer):
                product = f"{output} product"
                total = ConvertedNode(node, Stateless(torch.add, alpha=beta), NodeCall((product, addend), (output,)))
                return [ConvertedNode(node, layer, NodeCall(inputs, (product,)), origins), total]
            origins["bias"] = Origin(output, 2, scale=beta)
            layer.bias = nn.Parameter(self.constants[addend].flatten() * beta)
        return [ConvertedNode(node, layer, NodeCall(inputs, (output,)), origins)]

    def _is_bias(self, name: str, layer: nn.Linear) -> bool:
        value = self.constants.get(name)
        return value is not None and value.numel() == layer.out_features == (value.shape or [1])[-1]

    def _with_bias(self, node: NodeProto) -> list[ConvertedNode]:
        """If the node adds the bias of the linear layer before it, the step that replaces both."""
        if node.op_type != "Add":
            return []
        index = int(node.input[1] in self.constants)
        product, bias = node.input[1 - index], node.input[index]
        before = self.converted.get(product)
        if before is None or not isinstance(before.module, nn.Linear) or before.node.op_type not in _MERGING:
            return []
        if "bias" in before.origins or self.uses[product] > 1 or not self._is_bias(bias, before.module):
            return []
        if self.constants[bias].dim() > self.samples[0][product].dim():
            return []
        del self.converted[product]
        before.module.bias = nn.Parameter(self.constants[bias].flatten().clone())
        origins = {**before.origins, "bias": Origin(node.output[0], index)}
        return [replace(before, call=NodeCall(before.call.inputs, (node.output[0],)), origins=origins)]

    def _with_known_shape(self, reshape: ConvertedNode) -> ConvertedNode:
        """Replace a target shape, which may be computed or hold a fixed batch size, by one with a free batch axis."""
        source, target = reshape.node.input[0], reshape.node.output[0]
        if source in self.constants or not self.samples[0][target].is_floating_point():
            return reshape
        if len(self.signature.inputs) > 1 and self.signature.has_free_sizes:  # texts, whose lengths vary
            return reshape
        if all(values[source].shape == values[target].shape for values in self.samples):
            return ConvertedNode(reshape.node, nn.Identity(), NodeCall((source,), (target,)))
        shape, call = self._shape(target), NodeCall((source,), (target,), self._only_for(source))
        return (
            ConvertedNode(reshape.node, Stateless(torch.reshape, shape=shape), call)
            if shape.count(-1) == 1
            else reshape
        )

    def _shape(self, name: str) -> tuple[int, ...]:
        """The shape of a value, with -1 for each axis that grows with the batch."""
        first, last = self.samples[0][name].shape, self.samples[-1][name].shape
        if len(self.samples) == 1:
            return (-1, *first[1:])
        return tuple(size if size == other else -1 for size, other in zip(first, last, strict=True))

    def _only_for(self, name: str) -> tuple[int, ...]:
        return self._shape(name) if self.signature.has_free_sizes else ()

    def comparable(self) -> list[ConvertedNode]:
        """The steps whose outputs are values of the file's own graph."""
        return [step for name, step in self.converted.items() if name in self.made_by]

    def first_wrong(self, batch: Batch, steps: Sequence[ConvertedNode] | None = None) -> NodeProto | None:
        """The node of the first of these steps, by default all, whose value differs from onnxruntime's.

        Each value is replaced by onnxruntime's once it has been compared, so that rounding errors do not add up.
        """
        inputs, size = self.signature.inputs, self.probe_size
        names = [step.call.outputs[0] for step in steps or self.comparable()]
        session = open_session(self.proto, names)
        for start in range(0, count := batch_size(batch), size):
            chunk = in_order(inputs, take(batch, [number % count for number in range(start, start + size)]))
            arrays = session.run(names, feed(inputs, list(map(as_array, chunk)), size))
            expected = dict(zip(names, map(as_tensor, arrays), strict=True))
            values = ChainMap({entry.name: tensor for entry, tensor in zip(inputs, chunk, strict=True)}, self.constants)
            for name, step in self.converted.items():
                values.update(step.run(values))
                if name in expected:
                    own, exact = values[name], expected[name]
                    if not (_agree(exact, own) or _agree(exact, own, noise=_rounding_noise(step, values))):
                        return step.node
                    values[name] = exact.reshape(own.shape).to(own.dtype)
        return None

    def assemble(self) -> tuple[OnnxModule, dict[str, Origin], dict[str, str]]:
        """The module of the steps that the output still needs, its weights' origins, and its layers by node name."""
        wanted, needed = {self.signature.scores}, []
        for step in reversed(self.converted.values()):
            if wanted.intersection(step.call.outputs):
                wanted.update(step.call.inputs)
                needed.append(step)

        module = OnnxModule([entry.name for entry in self.signature.inputs], self.signature.scores)
        origins: dict[str, Origin] = {}
        aliases = {}
        for step in reversed(needed):
            path = module.add_step(step, self._layer_name(step) if step.origins else None, self.constants)
            if step.origins:
                origins |= {f"{path}.{parameter}": origin for parameter, origin in step.origins.items()}
                aliases[step.node.name or path] = path
        return module.eval(), origins, aliases

    def _layer_name(self, step: ConvertedNode) -> str:
        """The name that the layer had in PyTorch, where the file shows it; else its node's."""
        for kind, origin in step.origins.items():
            value = self.made_by[origin.node].input[origin.key] if isinstance(origin.key, int) else ""
            for name in (value, self.sources.get(value, "")):
                if name.endswith(f".{kind}") and self.uses[name] == 1:
                    return name.removesuffix(f".{kind}")
        return re.sub(f"[/_]{step.node.op_type}$", "", step.node.name).strip("/") or step.node.op_type


def _is_random(node: NodeProto, constants: Mapping[str, Tensor]) -> bool:
    if node.op_type == "Dropout":  # Its further inputs are the ratio, and whether it is in training mode.
        return any(node.input[2:]) and all(constants.get(name, True) for name in node.input[1:])
    return node.op_type.startswith(("Bernoulli", "Multinomial", "Random"))


def _seeded() -> torch.Generator:
    return torch.Generator().manual_seed(0)


def _all_agree(expected: Mapping[str, Tensor], actual: Mapping[str, Tensor], rtol: float) -> bool:
    """Whether the values that both have are of one shape, and close."""
    pairs = [(expected[name], actual[name]) for name in expected.keys() & actual.keys()]
    return all(one.shape == other.shape and _agree(one, other, rtol) for one, other in pairs)


def _agree(expected: Tensor, actual: Tensor, rtol: float = _NODE_RTOL, noise: float = 0.0) -> bool:
    """Whether two values are close. Axes of length one do not count, since a module may add a batch axis."""
    expected, actual = expected.squeeze(), actual.squeeze()
    return expected.shape == actual.shape and (not expected.numel() or agree(expected, actual, rtol, noise))


def _rounding_noise(step: ConvertedNode, values: Mapping[str, Tensor]) -> float:
    """How far a step's output moves when the last digits of its inputs do. Where terms cancel, that is far."""
    if step.node.op_type == "Sigmoid":
        return SIGMOID_ATOL
    generator, name = _seeded(), step.call.outputs[0]
    floats = {key: values[key] for key in step.call.inputs if key and values[key].is_floating_point()}
    moved = {key: value * (1 + 1e-5 * torch.randn(value.shape, generator=generator)) for key, value in floats.items()}
    output = step.run({**values, **moved})[name]
    is_comparable = output.shape == values[name].shape and output.is_floating_point()
    return float((output - values[name]).abs().nan_to_num(0, 0, 0).max()) if is_comparable else 0.0
