"""The distillation loss: the Kullback-Leibler divergence of a student's class probabilities from a teacher's."""

import torch
from torch import Tensor
from torch.nn import functional

PREVIOUS_WEIGHT = 0.6
"""The previous model's part in the teacher's logits, where it is right."""

# In temperatures. Without it, a weaker previous model cost up to 0.6 points of accuracy. Both were tuned on the letter
# and Adult tasks of `experiments`.
_LABEL_BONUS = 0.6
_MASKED = -1e30  # stands for the logit of a class that is masked with -inf


def as_classes(scores: Tensor) -> Tensor:
    """Yes-or-no scores as pairs of logits on a new last axis, with zero for "no"."""
    return functional.pad(scores[..., None], (1, 0))


def divergence(student: Tensor, teacher: Tensor) -> Tensor:
    """`KL(teacher ‖ student)` between the softmaxes of two tensors of logits, over their last axis."""
    target = _log_probabilities(teacher.detach())
    return (target.exp() * (target - _log_probabilities(student))).sum(-1)


def with_previous(own: Tensor, previous: Tensor, labels: Tensor, temperature: float) -> Tensor:
    """A teacher for fewer negative flips, as in focal distillation (Yan et al., 2021).

    Where the previous model is right, the logits move toward its own, and the label's gets a bonus.
    """
    own, labels = _log_probabilities(own), labels.to(own.device)
    mixture = own.lerp(_log_probabilities(previous), PREVIOUS_WEIGHT)
    bonus = _LABEL_BONUS * temperature * (labels[..., None] == torch.arange(own.shape[-1], device=own.device))
    return torch.where((previous.argmax(-1) == labels)[..., None], mixture + bonus, own)


def logit_margins(logits: Tensor) -> Tensor:
    """By how much the highest logit on the last axis beats the next."""
    top = logits.topk(2).values
    return top[..., 0] - top[..., 1]


def _log_probabilities(logits: Tensor) -> Tensor:
    return logits.to(torch.promote_types(logits.dtype, torch.float32)).clamp(min=_MASKED).log_softmax(-1)
