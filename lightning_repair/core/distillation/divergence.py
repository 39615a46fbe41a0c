"""The distillation loss: the Kullback-Leibler divergence of a student's class probabilities from a teacher's."""

import torch
from torch import Tensor
from torch.nn import functional

PREVIOUS_WEIGHT = 0.6
"""The previous model's weight in the teacher's logits, where it is right. It was tuned on letter and Adult."""

_MASKED = -1e30  # This stands for the logit of a class that is masked with -inf.


def as_classes(scores: Tensor) -> Tensor:
    """Yes-or-no scores as pairs of logits on a new last axis, with zero for "no"."""
    return functional.pad(scores[..., None], (1, 0))


def divergence(student: Tensor, teacher: Tensor) -> Tensor:
    """`KL(teacher ‖ student)` between the softmaxes of two tensors of logits, over their last axis."""
    target = log_probabilities(teacher.detach())
    return (target.exp() * (target - log_probabilities(student))).sum(-1)


def logit_margins(logits: Tensor) -> Tensor:
    """By how much the highest logit on the last axis beats the next."""
    top = logits.topk(2).values
    return top[..., 0] - top[..., 1]


def log_probabilities(logits: Tensor) -> Tensor:
    return logits.to(torch.promote_types(logits.dtype, torch.float32)).clamp(min=_MASKED).log_softmax(-1)
