"""The file behind a converted module, which decides whether a proof about the module is one about the file.

A proof needs every operator to be one whose conversion is tested, and no rounding coarser than the module's. The
conversion is then compared with onnxruntime (differential testing): each node by itself on a random input, and the
whole graph, node by node, on inputs from the region that the proof is about.
"""

import copy
import hashlib
from bisect import bisect_left
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import torch
from onnx import ModelProto, NodeProto
from torch import Tensor

from ...core.patch import fingerprint
from ...errors import RepairError
from ...models.allclose import agree
from ...models.copying import isolated_eval_mode
from ...spec.batches import Batch
from . import graph
from .converter import SIGMOID_ATOL, Converter, Unconvertible, described
from .module import OnnxModule, as_tensor
from .prefix import cuts, reachable_cuts
from .runtime import Runtime, pools_ignore_zero_padding
from .signature import Signature
from .writing import Origin, with_weights

_FLAG = {0, 1}
_WINDOW = {"auto_pad": {b"NOTSET", b"VALID", b"SAME_UPPER", b"SAME_LOWER"}, "kernel_shape": ..., "pads": ...}
_WINDOW |= {"strides": ...}
_CONVOLUTION = _WINDOW | {"dilations": ..., "group": ...}
_REDUCTION = {"axes": ..., "keepdims": _FLAG, "noop_with_empty_axes": _FLAG}
_LINEAR_MODEL = {"coefficients": ..., "intercepts": ..., "post_transform": {b"NONE", b"SOFTMAX", b"LOGISTIC"}}
_COORDINATES = {b"half_pixel", b"half_pixel_symmetric", b"pytorch_half_pixel", b"align_corners", b"asymmetric"}

TESTED_OPERATORS: Mapping[str, Mapping[str, Any]] = {
    **{name: {} for name in ("Add", "Div", "MatMul", "Max", "Mean", "Min", "Mul", "Neg", "Sub", "Sum")},
    **{name: {} for name in ("Abs", "Exp", "GlobalAveragePool", "GlobalMaxPool", "Log", "PRelu", "Relu", "Sigmoid")},
    **{name: {} for name in ("ArrayFeatureExtractor", "Expand", "Identity", "Tanh", "Tile", "Where")},
    **{name: {"axis": ...} for name in ("Concat", "Flatten", "Gather", "GatherElements", "LogSoftmax", "Softmax")},
    **dict.fromkeys(("ReduceMax", "ReduceMean", "ReduceMin", "ReduceSum"), _REDUCTION),
    "AveragePool": _WINDOW | {"ceil_mode": _FLAG, "count_include_pad": _FLAG, "dilations": {1}},
    "BatchNormalization": {"epsilon": ..., "momentum": ..., "spatial": {1}, "training_mode": {0}},
    "Cast": {"to": ..., "saturate": ...},
    "Clip": {"min": ..., "max": ...},
    "Conv": _CONVOLUTION,
    "ConvTranspose": _CONVOLUTION | {"auto_pad": {b"NOTSET", b"VALID"}, "output_padding": ..., "output_shape": ...},
    "CumSum": {"exclusive": _FLAG, "reverse": _FLAG},
    "DepthToSpace": {"blocksize": ..., "mode": {b"CRD"}},
    "Dropout": {"ratio": ..., "seed": ...},
    "Einsum": {"equation": ...},
    "GatherND": {"batch_dims": {0}},
    "Gemm": {"alpha": ..., "beta": ..., "transA": _FLAG, "transB": _FLAG},
    "HardSigmoid": {"alpha": ..., "beta": ...},
    "LeakyRelu": {"alpha": ...},
    "LinearClassifier": _LINEAR_MODEL | {"classlabels_ints": ..., "classlabels_strings": ..., "multi_class": _FLAG},
    "LinearRegressor": _LINEAR_MODEL | {"post_transform": {b"NONE"}, "targets": ...},
    "MaxPool": _WINDOW | {"ceil_mode": _FLAG, "dilations": ..., "storage_order": {0}},
    "Normalizer": {"norm": {b"L1"}},
    "Pad": {"mode": {b"constant", b"edge", b"reflect"}, "pads": ..., "value": ...},
    "Reshape": {"allowzero": _FLAG},
    "Resize": {
        "mode": {b"nearest", b"linear", b"cubic"},
        "coordinate_transformation_mode": _COORDINATES | {b"tf_half_pixel_for_nn"},
        "nearest_mode": {b"round_prefer_floor", b"round_prefer_ceil", b"floor", b"ceil"},
        "keep_aspect_ratio_policy": {b"stretch"},
        **dict.fromkeys(("antialias", "exclude_outside"), _FLAG),
        **dict.fromkeys(("axes", "cubic_coeff_a", "extrapolation_value"), ...),
    },
    "Scaler": {"offset": ..., "scale": ...},
    "ScatterND": {"reduction": {b"none"}},
    "Slice": {"starts": ..., "ends": ..., "axes": ...},
    "Split": {"axis": ..., "split": ..., "num_outputs": ...},
    "Squeeze": {"axes": ...},
    "Transpose": {"perm": ...},
    "Unsqueeze": {"axes": ...},
}
"""The operators that a proof may pass through, with the values that each attribute may have; `...` allows any.

`tests/files/onnx/test_operators.py` compares each entry with onnxruntime, and fails if one has no test.
"""

_OUTPUT_RTOL = 2e-4  # of the largest output; on the VNN-COMP networks the difference stays under 1e-5
_STRESS = 1.5  # the factor on the difference that a batch makes, when a repair is checked for deployment
_COMPARED_BY_NODE = 16  # inputs of a batch for which every intermediate value is compared


@dataclass(eq=False)
class SourceFile:
    """All copies of a converted module share this object. `probes` are the inputs that it was converted on."""

    name: str
    proto: ModelProto
    signature: Signature
    probes: Sequence[Batch]
    origins: Mapping[str, Origin]  # by parameter name
    aliases: Mapping[str, str]  # from node names to layer names
    unconverted: str | None
    """What a message calls the operator that keeps a prefix of the graph in onnxruntime, if there is one."""

    def attach(self, module: OnnxModule) -> None:
        """Make this the source of a module that has just been converted."""
        module.source_file, self._unbatched_steps = self, module.unbatched_steps
        self._operators = list(map(type, module.operators))
        self._digests = {name: _digest(module.get_parameter(name)) for name in self.origins}

    def __deepcopy__(self, memo: Any) -> Self:
        return self

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in ("_converter", "_runtime")}

    def check(self, inputs: Tensor, what: str) -> None:
        """Raise a `RepairError` unless a proof about `what`, which contain these inputs, would hold for the file."""
        if reason := self._objection or self._disagreement(inputs):
            raise RepairError(f"{what} cannot be proved for '{self.name}', because {reason}")

    def runner(self, module: OnnxModule) -> Callable[..., Tensor] | None:
        """`module.forward` in onnxruntime, if that rounds more coarsely, and only the module's weights have changed."""
        is_needed = graph.is_coarse(self.proto.graph) and list(map(type, module.operators)) == self._operators
        return self.in_runtime(module, widen=True) if is_needed else None

    def in_runtime(self, module: OnnxModule, *, widen: bool, batch_size: int | None = 1) -> Callable[..., Tensor]:
        """`module.forward` as the file computes it, once the module's present weights are written into it.

        Each input is run alone. With a larger `batch_size`, or None for all at once, the difference that such a batch
        makes is exaggerated and added, so that a repair which passes has slack for the batches that were not tried.
        """
        weights = {name: module.get_parameter(name) for name in self.origins}
        changed = [(self.origins[name], own) for name, own in weights.items() if _digest(own) != self._digests[name]]
        proto = with_weights(self.proto, changed, widen=widen)
        runtime = Runtime(proto, self.signature.inputs, [self.signature.scores])

        def forward(*inputs: Any, **named: Tensor) -> Tensor:
            alone = as_tensor(runtime(batch := module.by_name(inputs, named))[0])
            return alone if batch_size == 1 else alone.lerp(as_tensor(runtime.batched(batch, batch_size)[0]), _STRESS)

        return forward

    def earlier_names(self, module: OnnxModule, earlier: str) -> dict[str, str]:
        """The present name of each parameter of the conversion whose fingerprint is `earlier`.

        There are none unless both that conversion and `module` hold this file's own weights.
        """
        if not {earlier, fingerprint(module)} <= self._possible_conversions.keys():
            return {}
        names = {origin: name for name, origin in self.origins.items()}
        return {name: names[origin] for name, origin in self._possible_conversions[earlier].items() if origin in names}

    @cached_property
    def _possible_conversions(self) -> dict[str, dict[str, Origin]]:
        """The origins of each module that a release may have made of this file, by its fingerprint.

        Releases differ in which operators they convert, and so in where they cut the graph.
        """
        found = {}
        for cut in (None, *reachable_cuts(cuts(self.proto, self.signature))):
            with suppress(Unconvertible), isolated_eval_mode():
                module, origins, _ = Converter(self.proto, self.signature, self.probes, cut).assemble()
                found[fingerprint(module)] = origins
        return found

    @cached_property
    def _objection(self) -> str | None:
        """Why no proof can be about this file, whatever the inputs."""
        nodes = graph.needed_for(self.proto.graph.node, [self.signature.scores])
        if node := graph.first_narrow_node(self.proto.graph, nodes):
            return (
                f"{described(node)} rounds to a lower precision than the proof allows for, such as float16. "
                "Export the model in float32, or check sampled points."
            )
        if self.unconverted:
            return f"{self.unconverted} does not convert to PyTorch, and runs in onnxruntime. Check sampled points."
        integers = [entry.name for entry in self.signature.inputs if entry.dtype.kind != "f"]
        if node := graph.first_to_compute_with(nodes, integers):
            return (
                f"{described(node)} takes the input's integers, and a proof is about real numbers. "
                "Export the model with a cast to float32 as its first step, or check sampled points."
            )
        if (node := next(graph.zero_padded_max_pools(self.proto.graph), None)) and pools_ignore_zero_padding():
            return f"{described(node)} ignores its input's zero padding in this onnxruntime. Upgrade onnxruntime."
        # What is computed from constants and shapes alone is the same for all inputs, so one comparison settles it.
        nodes = [node for node in nodes if node.op_type != "Shape"]
        varying = graph.depending_on(nodes, [entry.name for entry in self.signature.inputs])
        for node in nodes:
            if varying.intersection(node.output) and (untested := _untested(node)) is not None:
                return (
                    f"{described(node)}{untested} is not among the piecewise-linear operators whose conversion is "
                    "tested against onnxruntime. Check sampled points."
                )
        return None

    def _disagreement(self, inputs: Tensor) -> str | None:
        """Where the conversion of the file's own weights differs from onnxruntime on these inputs."""
        try:
            with isolated_eval_mode():
                node = self._wrong_node(inputs.detach().to("cpu", self.signature.inputs[0].torch_dtype))
        except Unconvertible as failure:
            node = failure.node
        return node and (
            f"its PyTorch copy and onnxruntime disagree at {described(node)}. "
            "Check sampled points, or export the model without that operator."
        )

    def _wrong_node(self, inputs: Tensor) -> NodeProto | None:
        module = self._converter.assemble()[0]
        module.unbatched_steps = self._unbatched_steps
        actual, expected = module(inputs).flatten(1), as_tensor(self._runtime(inputs)[0]).flatten(1)
        worst = (actual - expected).abs().amax(1).argmax()[None]
        rows = torch.cat([worst, torch.linspace(0, len(inputs) - 1, _COMPARED_BY_NODE - 1).long()])
        if node := self._converter.first_wrong(inputs[rows]):
            return node
        has_sigmoid = any(each.op_type == "Sigmoid" for each in self.proto.graph.node)
        if agree(expected, actual, _OUTPUT_RTOL, SIGMOID_ATOL * has_sigmoid):
            return None
        # Where terms cancel, rounding is large beside the outputs. A run in float64 shows how large.
        exact = copy.deepcopy(module).double()(inputs.double()).flatten(1)
        noise = float((actual - exact).abs().nan_to_num(0, 0, 0).max())
        return None if agree(expected, actual, _OUTPUT_RTOL, 16 * noise) else self._first_fused(inputs[rows])

    def _first_fused(self, inputs: Tensor) -> NodeProto:
        """The first node whose value is wrong when onnxruntime is free to fuse all those before it."""
        steps = self._converter.comparable()
        number = bisect_left(steps, True, key=lambda step: self._converter.first_wrong(inputs, [step]) is not None)
        return steps[min(number, len(steps) - 1)].node

    @cached_property
    def _converter(self) -> Converter:
        """A second conversion, since a user may have changed the first."""
        return Converter(self.proto, self.signature, self.probes, tests_nodes=True)

    @cached_property
    def _runtime(self) -> Runtime:
        return Runtime(self.proto, self.signature.inputs, [self.signature.scores])


def _untested(node: NodeProto) -> str | None:
    """None for a tested node; else a phrase that names the attribute at fault, which is empty if the operator is."""
    if (tested := TESTED_OPERATORS.get(node.op_type)) is None:
        return ""
    for name, value in graph.attributes_of(node).items():
        allowed = tested.get(name, set())
        if allowed is not ... and not allowed.issuperset(value if isinstance(value, list) else [value]):
            return f" with {name}={value.decode(errors='replace') if isinstance(value, bytes) else value}"
    return None


def _digest(weight: Tensor) -> bytes:
    return hashlib.sha256(weight.detach().cpu().double().contiguous().numpy().data).digest()
