"""An ONNX file as a model to check and to repair. Opening and running one does not import PyTorch."""

from __future__ import annotations

import copy
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from onnx import ModelProto

from ...errors import RepairError
from ..classes import Classes
from ..models.model_file import InputSpec, ModelFile
from ..opening import explained
from .graph import (
    all_nodes,
    attributes_of,
    before,
    first_narrow_node,
    is_quantized,
    producers,
    quantizes_dynamically,
    stored_precision,
)
from .reading import read_proto
from .runtime import TESTED_BATCH_SIZES, Runtime, in_order, widened
from .signature import KEEP_VALUES, as_names, signature_of
from .writing import with_weights

if TYPE_CHECKING:
    import torch
    from torch import Tensor, nn

    from ...spec.batches import Batch
    from ..quantized.last_layer import LastLayer
    from ..scaling import Scaling
    from .module import OnnxModule

_ACTIVATIONS = {"Sigmoid": "sigmoid", "Softmax": "softmax", "LogSoftmax": "log_softmax", "Relu": "relu"}
_DECOUPLED_MARK = "lightning_repair.decoupled"
_USUAL_SIDE, _USUAL_LENGTH = 224, 16  # for a free size, when there is no data: of an image, and of a sequence


class OnnxFile(ModelFile):
    """An ONNX model. `output` names the output with the scores, and `tokenizer` a folder or hub name for texts."""

    has_runtime = True
    settings = frozenset({"output", "tokenizer"})
    _widens = False  # whether weights that the graph casts from half precision are written as they are cast

    def __init__(self, path: str | Path, output: str | None = None, tokenizer: str | None = None) -> None:
        self.path, self.name = Path(path), Path(path).name
        self.proto = read_proto(path)
        signature = self.signature = signature_of(self.proto, path, output)
        if len(signature.inputs) == 1:
            self.sample_shape = signature.inputs[0].sample_shape
        if names := signature.classes:
            self.classes = Classes.from_pairs([(name, n) for n, name in enumerate(names)], listed=len(names))
        if self.proto.producer_name == "skl2onnx" and signature.label is None:
            self.task = _scikit_learn_task(self.proto, signature.output)
        self.is_quantized = any(is_quantized(node.op_type) for node in all_nodes(self.proto.graph))
        is_narrow = first_narrow_node(self.proto.graph, self.proto.graph.node) is not None
        self.precision = None if is_narrow else stored_precision(self.proto.graph)
        self._rounds = is_narrow or self.is_quantized
        self._facts: dict[str, str] = {}
        if tokenizer is not None:
            from ..tokenizing import BatchTokenizer

            tokens = self.tokenize = BatchTokenizer.for_inputs(tokenizer, self._input_specs(), self.name)
            tokens.check_padding(self.run, self.name)
            self._facts["Tokenizer"] = tokens.description
        self._module: OnnxModule | None = None
        self._converted_for: list[tuple[int, ...]] = []

    @cached_property
    def dtype(self) -> torch.dtype:
        return self.signature.inputs[0].torch_dtype

    @cached_property
    def inputs(self) -> Mapping[str, InputSpec]:
        return self._input_specs() if len(self.signature.inputs) > 1 else {}

    def _input_specs(self) -> dict[str, InputSpec]:
        return {entry.name: InputSpec(entry.sample_shape, entry.torch_dtype) for entry in self.signature.inputs}

    def module(self, example: Batch | None = None) -> OnnxModule:
        """The conversion for inputs like these. With none it is the last one, or one for a usual image or sequence."""
        from .conversion import convert

        if self.is_decoupled:
            raise RepairError(
                f"'{self.path}' is a decoupled repair, which can be verified on points but not taken apart again. "
                "Give the original as model=, with the patch.safetensors of that repair as patch=."
            )
        if example is not None:
            shapes = [tuple(tensor.shape[1:]) for tensor in in_order(self.signature.inputs, example)]
        else:
            declared = [spec.shape for spec in self.inputs.values()] or [self.sample_shape or ()]
            shapes = self._converted_for or [_with_usual_sizes(shape) for shape in declared]
        if self._module is None or (shapes != self._converted_for and not self.inputs):
            self._module = convert(self.proto, self.signature, shapes, example, self.path)
            self._converted_for = shapes
        return self._module

    def understood(self) -> dict[str, str]:
        signature = self.signature
        checked = signature.output, signature.label
        others = [value.name for value in self.proto.graph.output if value.name not in checked]
        decides = f", which decides {signature.label}" * (signature.label not in (None, signature.output))
        facts = {"Output": signature.output + decides}
        if others:
            facts["Other outputs"] = f"{', '.join(others)}: not checked, and a repair may change them"
        if self._module is not None and self._module.source_file.unconverted:
            facts["In onnxruntime"] = self._prefix()
        return facts | self._facts

    def layer_called(self, name: str) -> str:
        source, graph = self.module().source_file, self.proto.graph
        if name in source.aliases.values():
            return name
        if name in source.aliases:
            return source.aliases[name]
        is_node = any(name in (node.name, node.name.rpartition("/")[0].strip("/")) for node in graph.node)
        if source.unconverted and (is_node or any(tensor.name == f"{name}.weight" for tensor in graph.initializer)):
            raise RepairError(f"'{name}' cannot be repaired: onnxruntime runs {self._prefix()}. Choose a later layer.")
        return name

    @cached_property
    def quantized_layer(self) -> LastLayer | None:
        """The last layer, if its weights are integers that `repair_quantized` can edit."""
        from ..quantized.last_layer import find_last_layer

        return find_last_layer(self.proto, self.signature) if self.is_quantized else None

    def repairs_in_runtime(self, layer: str | Sequence[str] | None) -> bool:
        names = [layer] if layer is None or isinstance(layer, str) else layer
        return (last := self.quantized_layer) is not None and {None, "auto", *last.names}.issuperset(names)

    def layers(self) -> dict[str, int]:
        try:
            return super().layers()
        except RepairError:
            if (last := self.quantized_layer) is None:
                raise
            return {last.names[0]: sum(tensor.values.size for tensor in last.tensors)}

    def _prefix(self) -> str:
        source = self.module().source_file
        first = next(iter(source.aliases.values()), "the output")
        return f"all before '{first}', as {source.unconverted} does not convert to PyTorch"

    def write(self, folder: Path, weights: Mapping[str, Tensor]) -> OnnxFile:
        changes = [(self.module().source_file.origins[name], weight) for name, weight in weights.items()]
        proto = with_weights(self.proto, changes, widen=self._widens)
        written = save_onnx(proto, folder, output=self.signature.output)
        written.tokenize = self.tokenize
        return written

    def with_proto(self, proto: ModelProto) -> Self:
        """This file with other weights, in memory."""
        other = copy.copy(self)
        other.proto, other._module = proto, None
        for name in ("_runtime", "quantized_layer"):
            vars(other).pop(name, None)
        return other

    def widened(self) -> OnnxFile:
        wide = copy.copy(self)
        wide.precision, wide._widens = None, True
        return wide

    @property
    def deploy(self) -> Sequence[Callable[[nn.Module], Callable[..., Any]]]:  # type: ignore[override]
        sizes: dict[str, int | None] = {"onnxruntime": 1} if self._rounds or self.precision else {}
        if quantizes_dynamically(self.proto.graph):
            sizes = {f"batches_of_{size or 'all'}": size for size in TESTED_BATCH_SIZES[:-1]}
        exports = [lambda module, size=size: self._deployed(module, size) for size in sizes.values()]
        for export, name in zip(exports, sizes, strict=True):
            export.__name__ = name  # Messages call the format by it.
        return exports

    def _deployed(self, module: nn.Module, batch_size: int | None) -> Callable[..., Tensor]:
        """A copy of `module` that is the file that `write` would make of it."""
        from ...models.copying import private_copy

        outer = private_copy(module)
        converted: Any = next(each for each in outer.modules() if hasattr(each, "file_runner"))
        converted.forward = converted.source_file.in_runtime(converted, widen=self._widens, batch_size=batch_size)
        return outer

    def run(self, inputs: Any) -> Any:
        """The flat scores that onnxruntime gives each input alone: an array for arrays, and a tensor for tensors."""
        with self._running(inputs):
            return self._scores(self._runtime(inputs), inputs)

    def batched_runs(self, inputs: Any) -> list[Any]:
        with self._running(inputs):
            return [self._scores(values, inputs) for values in self._runtime.in_batches(inputs)]

    def _running(self, inputs: Any) -> AbstractContextManager[None]:
        arrays = inputs.values() if isinstance(inputs, Mapping) else in_order(self.signature.inputs, inputs)
        shapes = ", ".join(str(tuple(array.shape[1:])) for array in arrays)
        return explained(f"onnxruntime cannot run '{self.path}' on shape {shapes}", "Check the data.")

    def _scores(self, values: Sequence[np.ndarray], inputs: Any) -> Any:
        """The flat scores, as the kind of array that the inputs are. An output that names the winner must agree."""
        scores, *labels = (value.reshape(len(value), -1) for value in values)
        if labels and labels[0].shape[1] == 1:
            self._check_labels(scores, as_names(labels[0][:, 0].tolist()))
        if isinstance(in_order(self.signature.inputs, inputs)[0], np.ndarray):
            return widened(scores)
        import torch

        return torch.from_numpy(widened(scores))

    def _check_labels(self, scores: np.ndarray, labels: Sequence[str]) -> None:
        if scores.shape[1] == 1 and len(self.signature.classes) == 2:
            scores = np.hstack([np.full_like(scores, 0.5 * (self.activation == "sigmoid")), scores])
        classes = self.signature.classes or as_names(range(scores.shape[1]))
        if len(classes) == scores.shape[1]:
            is_clear = (scores == scores.max(1, keepdims=True)).sum(1) == 1
            if any(labels[row] != classes[scores[row].argmax()] for row in is_clear.nonzero()[0]):
                raise RepairError(
                    f"In '{self.path}', '{self.signature.label}' is not the class with the largest score in "
                    f"'{self.signature.output}', so those scores prove nothing about it. Export the scores behind it."
                )

    @cached_property
    def _runtime(self) -> Runtime:
        signature = self.signature
        return Runtime(self.proto, signature.inputs, [signature.scores, *filter(None, [signature.label])])

    @property
    def is_decoupled(self) -> bool:
        return any(entry.key == _DECOUPLED_MARK for entry in self.proto.metadata_props)

    @property
    def activation(self) -> str | None:
        made_by, rounding = producers(self.proto.graph), ("QuantizeLinear", "DequantizeLinear")
        node = made_by.get(before(made_by, self.signature.scores, (*KEEP_VALUES, *rounding)))
        if node is not None and attributes_of(node).get("post_transform") == b"SOFTMAX":
            return "softmax"
        return None if node is None else _ACTIVATIONS.get(node.op_type.removeprefix("QLinear"))


def _scikit_learn_task(proto: ModelProto, output: str) -> str | None:
    """The task of a skl2onnx file: a regressor's output is called `variable`, and multilabel ends in a threshold."""
    if output == "variable":
        return "regression"
    made_by = producers(proto.graph)
    last = made_by.get(before(made_by, proto.graph.output[0].name, KEEP_VALUES))
    return "multilabel" if last is not None and last.op_type == "Binarizer" else None


def _with_usual_sizes(shape: Sequence[int | None]) -> tuple[int, ...]:
    """A shape with usual values for its free sizes. One that can only be an image's channels becomes 3."""
    if len(shape) != 3:
        return tuple(size or _USUAL_LENGTH for size in shape)
    channels = shape[0] or (_USUAL_SIDE if shape[2] in (1, 3) else 3)
    return (channels, *(size or _USUAL_SIDE for size in shape[1:]))


class ScaledOnnxFile(OnnxFile):
    """An export that takes the data's own units. `run` takes and gives those of the network inside it."""

    scaling: Scaling

    def __init__(self, path: Path, scaling: Scaling) -> None:
        super().__init__(path)
        self.scaling = scaling

    def run(self, inputs: Any) -> Any:
        return self.scaling.network_outputs(super().run(self.scaling.raw_inputs(inputs)))

    def batched_runs(self, inputs: Any) -> list[Any]:
        return []


def save_onnx(proto: ModelProto, folder: Path, *, decoupled: bool = False, output: str | None = None) -> OnnxFile:
    if decoupled:
        proto.metadata_props.add(key=_DECOUPLED_MARK, value="true")
    path = folder / "repaired.onnx"
    path.write_bytes(proto.SerializeToString())
    return OnnxFile(path, output)
