"""Which examples a model gets right. The margin plays no part: a label only has to win strictly."""

from dataclasses import dataclass, field
from functools import cached_property

import torch
from torch import Tensor
from torch.utils.data import DataLoader, TensorDataset

from ..core.patch import Patch
from ..core.verify import verify
from ..files.examples import Examples
from ..files.model_file import ModelFile
from ..files.onnx.file import OnnxFile
from ..models.calling import main_output
from ..plugin.module import RepairableModule
from ..report.summary import NO_WINNER, Verdicts
from .network import Network
from .settings import Settings, make_trainer

_POINTS_INSIDE = 8  # of each segment or polygon, for onnxruntime
_BATCH_VALUES = 1_250_000  # eight photos: a CPU is fastest on small activations
_LARGEST_BATCH = 256


@dataclass(frozen=True, eq=False)
class Judge:
    """Judges a model file, with or without a patch. An ONNX file's own word on points is onnxruntime's."""

    file: ModelFile
    settings: Settings
    example: Tensor
    patch: Patch | None = None
    _known: dict[Examples, Verdicts] = field(default_factory=dict, init=False)

    @cached_property
    def network(self) -> Network:
        module = self.file.module(self.example.shape[1:])
        return Network.probe(module, self.example, smallest_wins=self.settings.smallest_wins)

    @property
    def uses_onnxruntime(self) -> bool:
        return isinstance(self.file, OnnxFile) and self.patch is None

    @property
    def output_count(self) -> int:
        return self.outputs(self.example).shape[1] if self.uses_onnxruntime else self.network.outputs

    def verdicts(self, examples: Examples) -> Verdicts:
        """Exact for segments and polygons too."""
        if examples not in self._known:
            judge = self._on_points if examples.kind == "points" else self._on_polytopes
            self._known[examples] = judge(examples)
        return self._known[examples]

    def _on_polytopes(self, examples: Examples) -> Verdicts:
        scores = self.network.scores()
        served = scores if self.patch is None else self.patch.apply(scores)
        right = self.sampled(examples) if self.uses_onnxruntime else torch.ones(len(examples), dtype=torch.bool)
        right[list(verify(served, self.network.specification([examples], 0.0)).failing)] = False
        return Verdicts(right)

    def sampled(self, examples: Examples) -> Tensor:
        """Which examples are right at their corners and at a few points inside."""
        return self._on_points(examples.sampled(_POINTS_INSIDE)).right.reshape(len(examples), -1).all(1)

    def outputs(self, inputs: Tensor) -> Tensor:
        """What the deployed model returns, flat."""
        if isinstance(self.file, OnnxFile) and self.patch is None:
            return self.file.run(inputs)
        serve = "original" if self.patch is None else "repaired"
        wrapper = RepairableModule(self.network.body, patch=self.patch, serve=serve)
        dataset = TensorDataset(inputs.to(self.file.dtype), torch.zeros(len(inputs), dtype=torch.long))
        size = self.settings.batch_size or max(1, min(_LARGEST_BATCH, _BATCH_VALUES // inputs[0].numel()))
        results = make_trainer(self.settings.config).predict(wrapper, DataLoader(dataset, size))
        outputs = torch.cat([main_output(result).reshape(-1, self.network.outputs) for result in results or ()])
        return outputs.relu() if self.network.ends_in_relu else outputs

    def _on_points(self, examples: Examples) -> Verdicts:
        scores = self.outputs(examples.inputs).double()
        if scores.shape[1] == 1:  # class 1 is above the threshold, and class 0 at or below it
            source = self.file if isinstance(self.file, OnnxFile) else self.network
            threshold = 0.5 if source.ends_in_sigmoid else 0.0
            scores = torch.where(scores == threshold, -1.0, scores - threshold)
        scores = -scores if self.settings.smallest_wins else scores
        right = examples.requirement(0.0).bind(len(examples), scores.shape[1:]).right(scores)
        if scores.shape[1] == 1:
            scores = torch.cat([-scores, scores], 1)
        best = scores.topk(2)
        return Verdicts(right, torch.where(best.values[:, 0] > best.values[:, 1], best.indices[:, 0], NO_WINNER))
