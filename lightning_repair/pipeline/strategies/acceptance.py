"""The acceptance rule: a one-sided paired test of smoothed accuracy on the selection split, and its vetoes.

The constants were tuned on the letter task and on digit classifiers with seed 0.
"""

import math
from collections.abc import Collection
from dataclasses import dataclass
from typing import Self

import torch
from scipy.special import stdtrit
from torch import Tensor

from ..captured import MAIN_HEAD
from .minibatches import Scores

_SMOOTHING = 0.2  # An element within about this fraction of the median logit margin counts as partly right.
_NEGATIVE_WEIGHT = 1.5  # A change for the worse counts this many times as much as one for the better.
_STANDARD_ERRORS = 1.5  # A gain must be larger than this many standard errors.
_RARE = 1 / 3  # A class is rare if it has less than this fraction of the samples of an average class.
_RECALL_TOLERANCE = 0.04  # The smoothed recall that a rare class may lose.
_LOSS_RTOL = 1e-6  # A loss that rises by less than this fraction has only been rounded differently.


@dataclass(frozen=True)
class Estimate:
    """A mean, with its cluster-robust standard error and the number of clusters."""

    mean: float
    standard_error: float
    groups: int

    @classmethod
    def of(cls, values: Tensor, counts: Tensor) -> Self:
        """The mean of values that come in independent groups of these sizes, as the positions of a sample do."""
        groups = len(counts)
        sums = torch.repeat_interleave(counts).bincount(values.double(), minlength=groups)
        mean = float(sums.sum()) / len(values)
        if groups < 2:
            return cls(mean, math.inf, 1)
        return cls(mean, float((sums - mean * counts).norm()) / len(values) / math.sqrt(1 - 1 / groups), groups)

    @classmethod
    def of_loss(cls, before: Scores, after: Scores, heads: Collection[str]) -> Self:
        """The rise in the summed loss of these heads. Each minibatch is a group."""
        old, new = ([sum(each.get(head, 0.0) for head in heads) for each in side.losses] for side in (before, after))
        sizes = torch.tensor(before.sizes)
        return cls.of((torch.tensor(new) - torch.tensor(old)).repeat_interleave(sizes), sizes)

    @property
    def half_width(self) -> float:
        """Half the width of Student's 95% confidence interval."""
        return float(stdtrit(max(1, self.groups - 1), 0.975)) * self.standard_error


@dataclass(frozen=True)
class CandidateTest:
    """A candidate beside the unchanged model, which has a gain of zero."""

    gain: float
    is_significant: bool
    veto: str | None
    """What the candidate makes worse, if that rules it out."""

    @classmethod
    def of(cls, before: Scores, after: Scores) -> Self:
        changes = _smoothed(after.margins) - _smoothed(before.margins)
        gain = Estimate.of(changes.where(changes > 0, _NEGATIVE_WEIGHT * changes), before.elements)
        wins = bool((after.margins > 0).sum() > (before.margins > 0).sum())
        return cls(gain.mean, wins and gain.mean > _STANDARD_ERRORS * gain.standard_error, veto(before, after))

    @property
    def is_accepted(self) -> bool:
        return self.is_significant and self.veto is None


def _smoothed(margins: Tensor) -> Tensor:
    """How nearly right each element is. That is less noisy than a count, and does not change when logits are scaled."""
    finite = margins[margins.isfinite()]
    return (margins / (_SMOOTHING * (float(finite.abs().median()) if len(finite) else 0.0) or 1.0)).sigmoid()


def veto(before: Scores, after: Scores, *, allowed_rise: float = 0.0) -> str | None:
    """What gets worse, of the module's loss for each head and the recall of each rare class.

    `allowed_rise` is the fraction by which a loss may rise, for a change that has another purpose.
    """
    for head, loss in before.mean_losses.items():
        rise = Estimate.of_loss(before, after, [head])
        # A loss can hang on a few samples, so one that changes at all must fall by a standard error.
        uncertainty = rise.standard_error if rise.groups > 1 and not allowed_rise else 0.0
        if math.isfinite(loss) and not rise.mean + uncertainty <= (allowed_rise or _LOSS_RTOL) * abs(loss):
            return "the validation loss" if head == MAIN_HEAD else f"the validation loss of {head}"
    return f"the {harm}" if (harm := rare_class_harm(before, after)) else None


def rare_class_harm(before: Scores, after: Scores) -> str | None:
    """What a rare class loses, if anything: its recall, or only its margin relative to the median sample's."""
    _, classes, counts = before.classes.unique(return_inverse=True, return_counts=True)
    if not (rare := counts < _RARE * counts.double().mean()).any():
        return None
    old, new = before.class_margins, after.class_margins
    # The smoothed recall shows a rare class sliding towards the boundary before any of its few samples has crossed it.
    measures = {
        "recall": (old > 0).float() - (new > 0).float(),
        "relative margin": _smoothed(old) - _smoothed(new) - _RECALL_TOLERANCE,
    }
    for name, lost in measures.items():
        total, squares = (classes.bincount(values.double())[rare] for values in (lost, lost.square()))
        # Of m rare classes, the unluckiest loses about sqrt(2 ln m) standard errors by chance. For m = 1, that is 0.
        if (total > (2 * math.log(len(total)) * squares).sqrt()).any():
            return f"{name} of a rare class"
    return None
