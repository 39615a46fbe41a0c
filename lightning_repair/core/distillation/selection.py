"""The selection split of a distillation: held-out reference inputs, on which candidates are compared and measured."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ...errors import RepairError
from ...evaluation.metrics import Metrics, Share, Tally
from ...samples import Samples
from ...verification.evaluator import Evaluator
from ...verification.properties import Runners
from .divergence import PREVIOUS_WEIGHT, log_probabilities, logit_margins
from .reference import Readout, ReferenceBatch, outputs_of

_TEMPERATURE = 0.5  # The temperature is this fraction of the median logit margin.
_SHARPER = 4  # Candidates are compared at a temperature that is lower by this factor.
# The bonus for the label, in temperatures. Without it, a weaker previous model cost up to 0.6 points of accuracy on the
# letter task. It is less for models that are nearer than `_FAR_APART` in total variation.
_LABEL_BONUS, _FAR_APART = 0.6, 0.03
_ALIKE = 0.002  # A previous model that is nearer than this has nothing to teach, and only serves for the metrics.
_TOP_CLASSES = 64  # The temperature is at least the spread of this many top logits, or 1 if that is less.


@dataclass(frozen=True)
class Distance:
    """How far a model is from the teacher on the selection split."""

    cost: float = math.inf
    """A smooth measure, which tells candidates apart even where no prediction changes."""
    changed: float = math.inf
    """The fraction of the predictions that differ; for regression, the relative change in the outputs."""
    metrics: Metrics | None = None
    """What changed from the model in service."""


class SelectionSplit:
    """The outputs of the original model, and of the `previous` one, on the held-out batches."""

    def __init__(
        self, batches: Sequence[ReferenceBatch], readout: Readout, runners: Runners, previous: Runners | None
    ) -> None:
        self._batches, self._readout, self.previous = batches, readout, previous
        # The outputs of a multilabel or regression model make one prediction, unless their number varies.
        is_even = len({batch.real.shape[1] for batch in batches}) == 1
        self._is_whole = is_even and (readout.is_regression or readout.is_multilabel)
        self._real = self._by_prediction([batch.real for batch in batches])
        labels = [batch.labels for batch in batches if batch.labels is not None]
        self._labels = self._by_prediction(labels) if len(labels) == len(batches) else None
        self._baseline = self._teacher = own = self._logits(runners)
        if self._labels is not None and self._labels.max() >= own.shape[2]:
            raise RepairError(
                f"The reference data has the label {int(self._labels.max())}, but the model has {own.shape[2]} "
                "classes. Fix the labels, or pass the inputs alone."
            )
        self.median_margin, self.scale = self._scales(own)
        """Outputs are divided by `scale` before they are compared: a temperature, or each output's spread."""
        if previous is not None and self._labels is not None:
            self._baseline = self._logits(previous)
            if self._baseline.shape != own.shape:
                raise RepairError(
                    f"The previous model has {self._baseline[0].numel()} scores for each prediction, and the new one "
                    f"has {own[0].numel()}. Wrap the previous one so that it gives the same classes in the same order."
                )
            self._ratio = float(self.scale / self._scales(self._baseline)[1])
            apart = _total_variation(*((each / self.scale)[self._real] for each in (own, self._ratio * self._baseline)))
            self._bonus = _LABEL_BONUS * float(self.scale) * min(1.0, apart / _FAR_APART)
            if apart < _ALIKE:
                self.previous = None
            else:
                self._teacher = self.teacher(own, self._ratio * self._baseline, self._labels)

    def teacher(self, own: Tensor, previous: Tensor, labels: Tensor) -> Tensor:
        """Logits with fewer negative flips than the model's `own`, as in focal distillation (Yan et al., 2021).

        Where the previous model is right, they move toward its logits, and the label's gets a bonus.
        """
        own, labels = log_probabilities(own), labels.to(own.device)
        is_label = labels[..., None] == torch.arange(own.shape[-1], device=own.device)
        mixture = own.lerp(log_probabilities(previous), PREVIOUS_WEIGHT) + self._bonus * is_label
        return torch.where((previous.argmax(-1) == labels)[..., None], mixture, own)

    def previous_samples(self, batch: ReferenceBatch) -> Samples | None:
        """The previous model's logits, brought to the size of the new one's."""
        if self.previous is None:
            return None
        samples = self._readout.samples(batch, self.previous)
        return replace(samples, run=lambda parameters, inputs: self._ratio * samples.run(parameters, inputs))

    def distance(self, runners: Runners) -> Distance:
        logits = self._logits(runners)
        new, old = (logits / self.scale)[self._real], (self._teacher / self.scale)[self._real]
        if self._readout.is_regression:
            cost = float((new - old).nan_to_num(1e9, 1e9, 1e9).square().mean().sqrt())
            moved = float((logits - self._baseline).double().square().nanmean().sqrt())
            return Distance(cost, cost, Metrics(output_change=moved))
        changed = float((new.argmax(1) != old.argmax(1)).double().mean())
        return Distance(changed + _total_variation(_SHARPER * new, _SHARPER * old), changed, self._metrics(logits))

    def _metrics(self, logits: Tensor) -> Metrics:
        old, new = (Evaluator().predictions(each, -1) for each in (self._baseline, logits))
        changed = Share(int(((old != new) & self._real).any(1).sum()), int(self._real.any(1).sum()))
        if self._labels is None:
            return Metrics(changed=changed)
        asked = self._real & (self._labels >= 0)
        before, after = (((each == self._labels) | ~asked).all(1)[asked.any(1)] for each in (old, new))
        return Metrics(changed=changed, drawdown_set=Tally.of(before, after))

    def _logits(self, runners: Runners) -> Tensor:
        return self._by_prediction([outputs_of(self._readout.samples(batch, runners)).cpu() for batch in self._batches])

    def _by_prediction(self, values: list[Tensor]) -> Tensor:
        """Batches of `(inputs, elements, ...)` as `(predictions, elements, ...)`. A position is a prediction."""
        return torch.cat([each if self._is_whole else each.flatten(0, 1)[:, None] for each in values])

    def _scales(self, logits: Tensor) -> tuple[float, Tensor]:
        logits = logits[self._real.any(1)]
        if self._readout.is_regression:
            spread = logits.nan_to_num(0.0, 0.0, 0.0).std(0, correction=0)
            return 0.0, spread.clamp(min=1e-3 * float(spread.max())) if spread.any() else torch.ones(())
        top = logits.topk(min(logits.shape[2], _TOP_CLASSES)).values
        median, least = (float(each.nanmedian().nan_to_num(0.0, 0.0)) for each in (logit_margins(top), top.std(2)))
        return median, torch.tensor(max(_TEMPERATURE * median, min(1.0, least)) or 1.0)


def _total_variation(first: Tensor, second: Tensor) -> float:
    return float((first.softmax(1) - second.softmax(1)).abs().sum(1).nan_to_num(2.0).mean()) / 2
