"""Which examples a model gets right. The margin plays no part: a label only has to win strictly."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cached_property

import torch
from torch import Tensor, nn

from ...core.patch import Patch
from ...files.classes import Classes
from ...files.data.examples import Examples
from ...files.models.model_file import ModelFile
from ...models.calling import call, main_output, to_model
from ...models.copying import exact_eval_mode, private_copy
from ...report.summary import NO_WINNER, SetResults
from ...spec.batches import Batch, batch_size, take, tensors
from ..settings import Settings
from .network import Network

_POINTS_INSIDE = 8  # of each segment or polygon, for onnxruntime
_BATCH_VALUES = 1_250_000  # eight photos: a CPU is fastest on small activations
_TOKEN_VALUES = 512  # about what a model turns one token into
_LARGEST_BATCH = 256


@dataclass(frozen=True, eq=False)
class FileEvaluator:
    """Judges a model file, with or without a patch. An ONNX file's own word on points is onnxruntime's."""

    file: ModelFile
    settings: Settings
    example: Batch
    patch: Patch | None = None
    classes: Classes = field(default_factory=Classes)
    progress: Callable[[str], object] = lambda text: None
    in_torch: bool = False
    """Whether even an ONNX file is run as a module."""
    keeps_relu: bool = False
    """Whether a trailing ReLU is part of what is repaired, as it is for a property."""
    known: dict[Examples, Tensor] = field(default_factory=dict, init=False)
    """The flat outputs for each set of points that has been run."""
    _results: dict[Examples, SetResults] = field(default_factory=dict, init=False)

    @cached_property
    def network(self) -> Network:
        module, smallest_wins = self.file.module(self.example), self.settings.smallest_wins
        return Network.probe(module, self.example, smallest_wins=smallest_wins, keep_relu=self.keeps_relu)

    @property
    def uses_onnxruntime(self) -> bool:
        return self.file.has_runtime and self.patch is None and not self.in_torch

    @property
    def output_count(self) -> int:
        return self.outputs(self.example).shape[1] if self.uses_onnxruntime else self.network.outputs

    @property
    def ends_in_sigmoid(self) -> bool:
        return (self.file if self.file.has_runtime else self.network).ends_in_sigmoid

    @property
    def sums_to_one(self) -> bool:
        """Whether the outputs for the example are those of a softmax or a log-softmax, to the last digits."""
        outputs = self.outputs(self.example).double()
        totals = (outputs.sum(1), outputs.exp().sum(1))
        return not self.ends_in_sigmoid and any(bool((total - 1).abs().max() < 1e-6) for total in totals)

    @cached_property
    def model(self) -> nn.Module:
        """A copy of the model as it is deployed, on the trainer's device and in its precision."""
        model = private_copy(self.network.module) if self.patch is None else self.network.deployed(self.patch)
        return self.settings.trainer.precision_plugin.convert_module(model).to(self.settings.device)

    def results(self, examples: Examples) -> SetResults:
        """Exact for segments and polygons too."""
        if examples not in self._results:
            evaluate = self._on_points if examples.kind == "points" else self._on_polytopes
            self._results[examples] = evaluate(examples)
        return self._results[examples]

    def sampled(self, examples: Examples) -> Tensor:
        """Which examples are right at their corners and at a few points inside."""
        return self._on_points(examples.sampled(_POINTS_INSIDE)).right.reshape(len(examples), -1).all(1)

    def outputs(self, inputs: Batch, name: str = "") -> Tensor:
        """What the deployed model returns, flat."""
        return torch.cat([self._run(chunk) for chunk in self.chunks(inputs, name)])

    def chunks(self, inputs: Batch, name: str) -> Iterator[Batch]:
        values = sum(t[0].numel() * (1 if t.is_floating_point() else _TOKEN_VALUES) for t in tensors(inputs))
        size = self.settings.batch_size or max(1, min(_LARGEST_BATCH, _BATCH_VALUES // values))
        for start in range(0, count := batch_size(inputs), size):
            if name:
                self.progress(f"'{name}', input {start + 1:,} of {count:,}")
            chunk = take(inputs, slice(start, start + size))
            yield chunk if self.file.tokenizer is None else _without_spare_padding(chunk)

    def _run(self, chunk: Batch) -> Tensor:
        if self.uses_onnxruntime:
            return self.file.run(chunk)
        model = self.model
        with exact_eval_mode(), self.settings.trainer.precision_plugin.forward_context():
            return main_output(call(model, to_model(model, chunk))).reshape(batch_size(chunk), -1).cpu()

    def _on_polytopes(self, examples: Examples) -> SetResults:
        from ...verification.verify import verify

        self.progress(f"the {examples.kind} in '{examples.source.name}'")
        scores = self.network.scores([examples])
        served = scores if self.patch is None else self.patch.apply(scores)
        right = self.sampled(examples) if self.uses_onnxruntime else torch.ones(len(examples), dtype=torch.bool)
        right[list(verify(served, self.network.specification([examples], 0.0)).failing)] = False
        return SetResults(right)

    def _on_points(self, examples: Examples) -> SetResults:
        if examples not in self.known:
            self.known[examples] = self.outputs(examples.inputs, examples.source.name)
        scores = self.known[examples].double()
        if examples.meaning == "multilabel" or (examples.meaning == "classes" and scores.shape[1] == 1):
            threshold = 0.5 if self.ends_in_sigmoid else 0.0  # yes is above it, and no at or below it
            scores = torch.where(scores == threshold, -1.0, scores - threshold)
        scores = -scores if self.settings.smallest_wins else scores
        right = examples.requirement(0.0).bind(len(examples), scores.shape[1:]).right(scores)
        right &= ~scores.isnan().any(1)
        if examples.meaning != "classes":
            rows = scores if examples.meaning == "regression" else scores > 0
            return SetResults(right, texts=[examples.spell(row, self.classes) for row in rows])
        best = (torch.cat([-scores, scores], 1) if scores.shape[1] == 1 else scores).topk(2)
        return SetResults(right, torch.where(best.values[:, 0] > best.values[:, 1], best.indices[:, 0], NO_WINNER))


def _without_spare_padding(chunk: Batch) -> Batch:
    """A file's texts are padded to its longest, and a chunk needs only the length of its own."""
    if not isinstance(chunk, dict) or not (mask := chunk.get("attention_mask", torch.zeros(1))).any():
        return chunk
    length = int(mask.nonzero()[:, -1].max()) + 1
    return {name: values[:, :length] if values.shape == mask.shape else values for name, values in chunk.items()}
