"""Runs a model file as it is deployed, and asks the library's `Evaluator` which examples it gets right."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor, nn

from ...core.patch import Patch
from ...errors import NOT_A_PROOF, RepairError
from ...files.classes import Classes
from ...files.data.examples import Examples
from ...files.models.model_file import ModelFile
from ...models.calling import call, main_output, to_model
from ...models.copying import exact_eval_mode, private_copy, working_copy
from ...models.runner import Runner
from ...report.summary import SetResults
from ...spec.batches import Batch, batch_size, map_tensors, take, tensors
from ...spec.requirements import DEFAULT_THRESHOLD
from ...verification.evaluator import Evaluator, check_returns_logits, scaled
from ...verification.verify import verify
from ..data.splits import joined
from ..settings import Settings
from .network import Network, at_threshold

_POINTS_INSIDE = 8  # sampled in each segment or polygon, to run in onnxruntime
_BATCH_VALUES = 1_250_000  # input values in a batch. That is eight photos, since a CPU is fastest on small activations.
_TOKEN_VALUES = 512  # A token counts as this many values, which is about the size of its embedding.
_LARGEST_BATCH = 256
_MARGIN_SAMPLE = 32
_PROBE_FACTORS = (1.0, -1.0, 1000.0, -1000.0)  # by which inputs are scaled to drive a logit out of [0, 1]


@dataclass(frozen=True, eq=False)
class FileEvaluator:
    """A model file, with or without a patch. Points of an unpatched ONNX file run in onnxruntime.

    The margin plays no part: a label only has to win strictly.
    """

    file: ModelFile
    settings: Settings
    example: Batch
    patch: Patch | None = None
    classes: Classes = field(default_factory=Classes)
    progress: Callable[[str], object] = lambda text: None
    in_torch: bool = False
    """Whether even an ONNX file runs as a PyTorch module."""
    keeps_relu: bool = False
    """Whether a trailing ReLU is part of what is repaired, as it is for a property."""
    cached_outputs: dict[Examples, Tensor] = field(default_factory=dict, init=False)
    """The flat outputs for each set of points that has been run."""
    _results: dict[Examples, SetResults] = field(default_factory=dict, init=False)

    @cached_property
    def network(self) -> Network:
        return Network.probe(self.file.module(self.example), self.example, self.settings, keep_relu=self.keeps_relu)

    @property
    def uses_onnxruntime(self) -> bool:
        return self.file.has_runtime and self.patch is None and not self.in_torch

    @cached_property
    def output_count(self) -> int:
        return self.outputs(self.example).shape[1] if self.uses_onnxruntime else self.network.outputs

    @cached_property
    def activation(self) -> str | None:
        """The output activation, under the `Evaluator`'s name for it."""
        if self.file.has_runtime:
            return self.file.activation
        return "relu" if self.network.ends_in_relu else self.network.activation

    @property
    def sums_to_one(self) -> bool:
        """Whether the outputs for the example are those of a softmax or a log-softmax, to the last digits."""
        outputs = self.outputs(self.example).double()
        totals = (outputs.sum(1), outputs.exp().sum(1))
        return self.activation != "sigmoid" and any(bool((total - 1).abs().max() < 1e-6) for total in totals)

    @cached_property
    def module(self) -> nn.Module:
        """The network with the patch, if there is one. It may be shared, so it must not be changed."""
        return self.network.module if self.patch is None else self.network.deployed(self.patch)

    @cached_property
    def model(self) -> nn.Module:
        """A copy of the model as it is deployed, on the trainer's device and in its precision."""
        return self.settings.trainer.precision_plugin.convert_module(private_copy(self.module)).to(self.settings.device)

    def check_returns_logits(self) -> None:
        """Refuse probabilities that come from no sigmoid. Taken for logits, they would always mean yes."""
        if self.activation in ("sigmoid", "relu"):
            return
        for factor in _PROBE_FACTORS if self.uses_onnxruntime else ():  # This usually saves converting the file.
            with suppress(RepairError):
                outputs = self.outputs(map_tensors(partial(scaled, factor), self.example))
                if outputs.max() > 1 or (outputs.min() < 0 and self.activation != "log_softmax" and outputs.max() > 0):
                    return
        with exact_eval_mode():
            check_returns_logits(Runner(working_copy(self.network.body), self.example))

    def results(self, examples: Examples) -> SetResults:
        """Which examples are right. For segments and polygons that is decided exactly."""
        if examples not in self._results:
            self._results[examples] = (self._on_points if examples.kind == "points" else self._on_polytopes)(examples)
        return self._results[examples]

    def sampled(self, examples: Examples) -> Tensor:
        """Which examples are right at their corners and at a few points inside."""
        return self._on_points(examples.sampled(_POINTS_INSIDE)).right.reshape(len(examples), -1).all(1)

    def require(self, sets: Sequence[Examples]) -> list[str]:
        """Run the cases that must pass in every way that the file may be served, and return notes on those ways.

        From then on, `results` has a case as right only if it is right in each, and otherwise shows the wrong answer.
        """
        points = [examples for examples in sets if examples.kind == "points"]
        runs = self._batched_runs(points) if self.uses_onnxruntime else self._rounded_runs(points)
        for examples, others in zip(points, runs, strict=True):
            outputs = self.outputs_of(examples)
            for other in others:
                outputs = outputs.where(~self._evaluate(examples, outputs).right[:, None], other.to(outputs))
            self._results[examples] = self._evaluate(examples, outputs)
        if self.file.has_runtime:
            return [NOT_A_PROOF] * (self.uses_onnxruntime and any(runs))
        return [f"The cases were also run in {self.file.precision}, the file's own precision."] * any(runs)

    def outputs_of(self, examples: Examples) -> Tensor:
        """The flat outputs for a set of points, which is run only once."""
        if examples not in self.cached_outputs:
            self.cached_outputs[examples] = self.outputs(examples.inputs, examples.source.name)
        return self.cached_outputs[examples]

    def outputs(self, inputs: Batch, name: str = "") -> Tensor:
        """The flat outputs of the deployed model. With a `name`, progress is shown."""
        return torch.cat([self._run(batch) for batch in self.batches(inputs, name)])

    def batches(self, inputs: Batch, name: str, *, is_alone: bool = False) -> Iterator[Batch]:
        values = sum(t[0].numel() * (1 if t.is_floating_point() else _TOKEN_VALUES) for t in tensors(inputs))
        size = 1 if is_alone else self.settings.batch_size or max(1, min(_LARGEST_BATCH, _BATCH_VALUES // values))
        for start in range(0, count := batch_size(inputs), size):
            if name:
                self.progress(f"'{name}', input {start + 1:,} of {count:,}")
            batch = take(inputs, slice(start, start + size))
            yield _without_spare_padding(batch) if is_alone or self.file.tokenizer is not None else batch

    def predictions(self, outputs: Tensor, meaning: str) -> Tensor:
        """The predicted class for each input or, for multilabel targets, a yes or no for each output."""
        evaluator, outputs = self._oriented(outputs)
        threshold: Any = self.settings.threshold or DEFAULT_THRESHOLD
        threshold = torch.tensor(threshold, dtype=torch.float64) if isinstance(threshold, list) else threshold
        return evaluator.predictions(outputs, 1 if meaning == "classes" else None, threshold)

    def logits(self, inputs: Batch) -> Tensor:
        """The scores before the output activation, of which the largest wins."""
        evaluator, outputs = self._oriented(self.outputs(inputs))
        return evaluator.scores(outputs)

    def median_logit_margin(self, examples: Examples) -> float:
        """The median difference between the best score and the next, on some of the examples."""
        scores = self.logits(examples.head(_MARGIN_SAMPLE))
        return float((scores.abs() if scores.shape[1] == 1 else -scores.topk(2).values.diff()).median())

    def _oriented(self, outputs: Tensor) -> tuple[Evaluator, Tensor]:
        """The outputs such that the largest wins, and their evaluator."""
        evaluator = Evaluator(self.activation)
        if not self.settings.smallest_wins:
            return evaluator, outputs
        return Evaluator(), -(evaluator.scores(outputs) if outputs.shape[1] == 1 else outputs)

    def _run(self, batch: Batch) -> Tensor:
        if self.uses_onnxruntime:
            return self.file.run(batch)
        model = self.model
        with exact_eval_mode(), self.settings.trainer.precision_plugin.forward_context():
            return _flat_outputs(model, batch)

    def _batched_runs(self, sets: Sequence[Examples]) -> list[list[Tensor]]:
        """For each set, its outputs in onnxruntime under each way of batching, if that makes a difference."""
        if (whole := joined(sets)) is None:
            return [self.file.batched_runs(examples.inputs) for examples in sets]
        runs = [run.split(list(map(len, sets))) for run in self.file.batched_runs(whole.inputs)]
        return [[run[index] for run in runs] for index in range(len(sets))]

    def _rounded_runs(self, sets: Sequence[Examples]) -> list[list[Tensor]]:
        """For each set, its outputs in the file's half precision, if it has one: alone and in batches."""
        module = self.module  # The file knows its formats only once its module has been built.
        exports = self.file.deploy if sets and (self.patch is None or self.patch.is_plain) else ()
        models = [export(private_copy(module)) for export in exports]

        @torch.no_grad()
        def run(model: Any, inputs: Batch, is_alone: bool) -> Tensor:
            return torch.cat([_flat_outputs(model, batch) for batch in self.batches(inputs, "", is_alone=is_alone)])

        return [[run(model, each.inputs, alone) for model in models for alone in (True, False)] for each in sets]

    def _on_polytopes(self, examples: Examples) -> SetResults:
        self.progress(f"the {examples.kind} in '{examples.source.name}'")
        scores = self.network.scores([examples])
        patched = scores if self.patch is None else self.patch.apply(scores)
        right = self.sampled(examples) if self.uses_onnxruntime else torch.ones(len(examples), dtype=torch.bool)
        report = verify(patched, self.network.specification([examples], 0.0))
        right[[*report.failing, *report.undecided]] = False
        return SetResults(right)

    def _on_points(self, examples: Examples) -> SetResults:
        return self._evaluate(examples, self.outputs_of(examples))

    def _evaluate(self, examples: Examples, outputs: Tensor) -> SetResults:
        evaluator, oriented = self._oriented(outputs)
        right = evaluator.evaluate(at_threshold(examples.requirement(0.0), self.settings), oriented).right.all(1)
        if examples.meaning == "classes":
            return SetResults(right, self.predictions(outputs, "classes"))
        rows = outputs if examples.meaning == "regression" else self.predictions(outputs, examples.meaning)
        return SetResults(right, texts=[examples.spell(row, self.classes) for row in rows])


def _flat_outputs(model: Any, batch: Batch) -> Tensor:
    result = call(model, to_model(model, batch)) if isinstance(model, nn.Module) else model(batch)
    return main_output(result).reshape(batch_size(batch), -1).cpu()


def _without_spare_padding(batch: Batch) -> Batch:
    """A file's texts are padded to its longest text, but a batch needs only the length of its own longest."""
    if not isinstance(batch, dict) or not (mask := batch.get("attention_mask", torch.zeros(1))).any():
        return batch
    length = int(mask.nonzero()[:, -1].max()) + 1
    return {name: values[:, :length] if values.shape == mask.shape else values for name, values in batch.items()}
