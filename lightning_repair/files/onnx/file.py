"""An ONNX file as a model to repair."""

from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from onnx import ModelProto
from torch import Tensor, nn

from ...errors import RepairError
from ...spec.batches import Batch, tensors
from ..classes import Classes
from ..models.model_file import InputSpec, ModelFile
from ..opening import explained
from ..scaling import Scaling
from .graph import all_nodes, before, is_quantized, producers
from .reading import read_proto
from .runtime import Runtime, as_tensor, in_order
from .signature import KEEP_VALUES, as_names, signature_of

if TYPE_CHECKING:
    from .converting import Conversion

_DECOUPLED_MARK = "lightning_repair.decoupled"
_USUAL_SIDE, _USUAL_LENGTH = 224, 16  # for a free size, when there is no data: of an image, and of a sequence


class OnnxFile(ModelFile):
    """`output` names the output that holds the scores, and `tokenizer` a folder or hub name for reading texts."""

    has_runtime = True
    settings = frozenset({"output", "tokenizer"})

    def __init__(self, path: str | Path, output: str | None = None, tokenizer: str | None = None) -> None:
        self.path, self.name = Path(path), Path(path).name
        self.proto = read_proto(path)
        signature = self.signature = signature_of(self.proto, path, output)
        inputs = {entry.name: InputSpec(entry.sample_shape, entry.torch_dtype) for entry in signature.inputs}
        self.dtype = signature.inputs[0].torch_dtype
        if len(inputs) > 1:
            self.inputs = inputs
        else:
            self.sample_shape = signature.inputs[0].sample_shape
        if names := signature.classes:
            self.classes = Classes.from_pairs([(name, n) for n, name in enumerate(names)], listed=len(names))
        if self.proto.producer_name == "skl2onnx" and signature.label is None:
            self.task = _scikit_learn_task(self.proto, signature.output)
        self.is_quantized = any(is_quantized(node.op_type) for node in all_nodes(self.proto.graph))
        self._facts: dict[str, str] = {}
        if tokenizer is not None:
            from ..tokenizing import BatchTokenizer

            tokens = self.tokenize = BatchTokenizer.for_inputs(tokenizer, inputs, self.name)
            tokens.check_padding(self.run, self.name)
            self._facts["Tokenizer"] = tokens.description
        self._conversion: Conversion | None = None
        self._converted_for: list[tuple[int, ...]] = []

    def module(self, example: Batch | None = None) -> nn.Module:
        return self.conversion(example).module

    def conversion(self, example: Batch | None = None) -> "Conversion":
        """With no example: the last conversion, or at first one for a usual image or sequence."""
        from .converting import convert  # checking points needs only onnxruntime, and starts sooner without this

        if self.is_decoupled:
            raise RepairError(
                f"'{self.path}' is a decoupled repair, which can be verified on points but not taken apart again. "
                "Give the original as model=, with the patch.safetensors of that repair as patch=."
            )
        if isinstance(example, tuple) and not tensors(example):  # SHAPE
            shapes, example = [tuple(example)], None
        elif example is not None:
            shapes = [tuple(tensor.shape[1:]) for tensor in in_order(self.signature.inputs, example)]
        else:
            stated = [spec.shape for spec in self.inputs.values()] or [self.sample_shape or ()]
            shapes = self._converted_for or [_filled(shape) for shape in stated]
        if self._conversion is None or (shapes != self._converted_for and not self.inputs):
            self._conversion = convert(self.proto, self.signature, shapes, example, self.path)
            self._converted_for = shapes
        return self._conversion

    def understood(self) -> dict[str, str]:
        signature = self.signature
        others = [
            value.name for value in self.proto.graph.output if value.name not in (signature.output, signature.label)
        ]
        decides = f", which decides {signature.label}" * (signature.label not in (None, signature.output))
        facts = {"Output": signature.output + decides}
        if others:
            facts["Other outputs"] = f"{', '.join(others)}: not checked, and a repair may change them"
        if self._conversion is not None and self._conversion.obstacle:
            facts["In onnxruntime"] = self._front()
        return facts | self._facts

    def layer_called(self, name: str) -> str:
        conversion = self.conversion()
        layers = conversion.aliases
        if name in layers or name in layers.values():
            return name if name in layers.values() else layers[name]
        is_node = any(name in (node.name, node.name.rpartition("/")[0].strip("/")) for node in self.proto.graph.node)
        if conversion.obstacle and (is_node or any(t.name == f"{name}.weight" for t in self.proto.graph.initializer)):
            raise RepairError(f"'{name}' cannot be repaired: onnxruntime runs {self._front()}. Choose a later layer.")
        return name

    def _front(self) -> str:
        conversion = self.conversion()
        first = next(iter(conversion.aliases.values()), "the output")
        return f"all before '{first}', as {conversion.obstacle} does not convert to PyTorch"

    def write(self, folder: Path, weights: Mapping[str, Tensor]) -> "OnnxFile":
        from .writing import with_weights

        proto = with_weights(self.proto, self.conversion().origins, weights)
        written = save_onnx(proto, folder, output=self.signature.output)
        written.tokenize = self.tokenize
        return written

    def run(self, inputs: Batch) -> Tensor:
        """The flat scores that onnxruntime gives. An output that names the winner has to agree with them."""
        with self._running(inputs):
            return self._scores(self._runtime(inputs))

    def batched_runs(self, inputs: Batch) -> list[Tensor]:
        with self._running(inputs):
            return [self._scores(values) for values in self._runtime.in_batches(inputs)]

    def _running(self, inputs: Batch) -> AbstractContextManager[None]:
        shapes = ", ".join(str(tuple(tensor.shape[1:])) for tensor in tensors(inputs))
        return explained(f"onnxruntime cannot run '{self.path}' on shape {shapes}", "Check the data.")

    def _scores(self, values: Sequence[np.ndarray]) -> Tensor:
        scores, *labels = (value.reshape(len(value), -1) for value in values)
        if labels and labels[0].shape[1] == 1:
            self._check_labels(scores, as_names(labels[0][:, 0].tolist()))
        return as_tensor(scores)

    def _check_labels(self, scores: np.ndarray, labels: Sequence[str]) -> None:
        if scores.shape[1] == 1 and len(self.signature.classes) == 2:
            scores = np.hstack([np.full_like(scores, 0.5 * self.ends_in_sigmoid), scores])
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
    def ends_in_sigmoid(self) -> bool:
        made_by = producers(self.proto.graph)
        node = made_by.get(before(made_by, self.signature.scores, KEEP_VALUES))
        return node is not None and node.op_type == "Sigmoid"


def _scikit_learn_task(proto: ModelProto, output: str) -> str | None:
    """skl2onnx calls a regressor's output `variable`, and cuts each of several labels at a threshold."""
    if output == "variable":
        return "regression"
    made_by = producers(proto.graph)
    last = made_by.get(before(made_by, proto.graph.output[0].name, KEEP_VALUES))
    return "multilabel" if last is not None and last.op_type == "Binarizer" else None


def _filled(shape: Sequence[int | None]) -> tuple[int, ...]:
    """A free size that can only be an image's channels is 3."""
    if len(shape) != 3:
        return tuple(size or _USUAL_LENGTH for size in shape)
    channels = shape[0] or (_USUAL_SIDE if shape[2] in (1, 3) else 3)
    return (channels, *(size or _USUAL_SIDE for size in shape[1:]))


class ScaledOnnxFile(OnnxFile):
    """An export in the data's units, run on examples that were prepared for the network inside it."""

    scaling: Scaling

    def __init__(self, path: Path, scaling: Scaling) -> None:
        super().__init__(path)
        self.scaling = scaling

    def run(self, inputs: Batch) -> Tensor:
        return self.scaling.network_outputs(super().run(self.scaling.raw_inputs(tensors(inputs)[0])))


def save_onnx(proto: ModelProto, folder: Path, *, decoupled: bool = False, output: str | None = None) -> OnnxFile:
    if decoupled:
        proto.metadata_props.add(key=_DECOUPLED_MARK, value="true")
    path = folder / "repaired.onnx"
    path.write_bytes(proto.SerializeToString())
    return OnnxFile(path, output)
