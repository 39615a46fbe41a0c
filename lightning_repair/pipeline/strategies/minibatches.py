"""Captured samples as fixed minibatches, and a model that runs on them with other weights than its own."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from ...models.calling import call, to_model
from ...models.copying import private_copy
from ...spec.batches import Batch
from ..buffers import Sample, group_by_shape, joined_labels
from ..captured import GroupLoss
from ..config import output_of
from ..feature_cache import Head
from ..run import RepairRun

_LOSS_GROUPS = 12  # A loss is measured on about this many minibatches or more, which gives it a standard error.


@dataclass(frozen=True, eq=False)
class Minibatch:
    """Samples of one shape, joined, with the validation loss on them."""

    inputs: Batch
    labels: Tensor
    loss: GroupLoss


@dataclass(frozen=True)
class Scores:
    """One model's results on some minibatches, on the CPU."""

    margins: Tensor
    """The logit margin of each labelled element. It is positive where the element is right."""
    elements: Tensor
    """The number of those elements in each sample."""
    classes: Tensor
    class_margins: Tensor
    """Each class label, and its margin. Every yes and every no of a multilabel task is a class."""
    losses: list[dict[str, float]]
    sizes: list[int]
    """The loss of each head on each minibatch, and the number of samples in that minibatch."""

    @property
    def mean_losses(self) -> dict[str, float]:
        totals: dict[str, float] = defaultdict(float)
        for losses, size in zip(self.losses, self.sizes, strict=True):
            for head, value in losses.items():
                totals[head] += value * size / sum(self.sizes)
        return totals


class Student:
    """A private copy of the run's whole model or of its head, whose parameters can be replaced by any tensors."""

    def __init__(self, run: RepairRun, model: nn.Module) -> None:
        self.task, self._run, self._evaluator = run.context.evaluator.task, run, run.context.evaluator
        self.model = private_copy(model)
        self.start = {name: parameter.detach() for name, parameter in self.model.named_parameters()}
        names = {id(parameter): name for name, parameter in self.model.named_parameters()}
        self._uses = [
            (module._parameters, key, names[id(parameter)])
            for module in self.model.modules()
            for key, parameter in module._parameters.items()
            if parameter is not None
        ]

    def use(self, weights: Mapping[str, Tensor]) -> None:
        """Run with these weights from now on, and with the starting values of all others."""
        for parameters, key, name in self._uses:
            parameters[key] = weights.get(name, self.start[name]).to(self.start[name].dtype)  # type: ignore[assignment]

    def use_change(self, deltas: Mapping[str, Tensor]) -> None:
        """Run with the weights that a patch with these changes would give."""
        self.use({name: self.start[name] + delta.to(self.start[name]) for name, delta in deltas.items()})

    def minibatches(self, samples: Sequence[Sample], size: int) -> list[Minibatch]:
        """The samples go in the order of their hashes, which is random, but is the same for every loader's order."""
        groups = group_by_shape(sorted(samples, key=lambda sample: sample.order))
        counts = [-(-len(group) // size) for group in groups]
        chunks = (group[first::count] for group, count in zip(groups, counts, strict=True) for first in range(count))
        inputs, loss_on = self._evaluator.inputs, self._run.captured.loss_on
        return [Minibatch(inputs(self.model, each), joined_labels(each), loss_on(each)) for each in chunks]

    def for_scoring(self, samples: Sequence[Sample]) -> list[Minibatch]:
        """Enough minibatches to give the loss a standard error, and none larger than validation's."""
        return self.minibatches(samples, min(self._run.captured.batch_size, -(-len(samples) // _LOSS_GROUPS)))

    def outputs(self, batch: Minibatch) -> Tensor:
        result = call(self.model, to_model(self.model, batch.inputs))
        return output_of(result, len(batch.labels))

    def losses(self, batch: Minibatch, outputs: Tensor) -> dict[str, Tensor]:
        """The module's loss for each head. A change to the last layer alone cannot affect the other heads."""
        if isinstance(self.model, Head):
            return batch.loss(outputs, self._run.context.original, other_heads=False)
        return batch.loss(outputs, self.model)

    def margins(self, outputs: Tensor, labels: Tensor, *, per_output: bool) -> Tensor:
        return self.task.assess(outputs, labels, self._evaluator.hooks, per_output=per_output)[1]

    def score(self, batches: Sequence[Minibatch]) -> Scores:
        columns, losses = [], []
        # Outputs for positions are large, and may differ in shape. Others are evaluated together, which is faster.
        is_uneven = self.task.has_positions or len({batch.labels.shape[1:] for batch in batches}) > 1
        for group in ([batch] for batch in batches) if is_uneven else [batches]:
            outputs = [self.outputs(batch) for batch in group]
            losses += [{head: float(loss) for head, loss in each.items()} for each in map(self.losses, group, outputs)]
            columns.append(self._columns(torch.cat(outputs), torch.cat([batch.labels for batch in group])))
        margins, elements, classes, class_margins = map(torch.cat, zip(*columns, strict=True))
        return Scores(margins, elements, classes, class_margins, losses, [len(batch.labels) for batch in batches])

    def _columns(self, outputs: Tensor, labels: Tensor) -> tuple[Tensor, ...]:
        task, margins = self.task, self.margins(outputs, labels, per_output=False)
        by_class = self.margins(outputs, labels, per_output=True) if task.kind == "multilabel" else margins
        labelled, counted = task.labelled_mask(labels), task.labelled_mask(labels, per_output=True)
        return margins[labelled], labelled.sum(1), task.classes(labels)[counted], by_class[counted]
