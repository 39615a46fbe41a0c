"""The distillation loss: the Kullback-Leibler divergence of a student's class probabilities from a teacher's."""

import torch
from torch import Tensor
from torch.nn import functional

PREVIOUS_WEIGHT = 0.5
"""The previous model's part in the teacher's probabilities, where it is trusted."""

_MASKED = -1e30  # stands for the logit of a class that is masked with -inf


def as_classes(scores: Tensor) -> Tensor:
    """Yes-or-no scores as pairs of logits on a new last axis, with zero for "no"."""
    return functional.pad(scores[..., None], (1, 0))


def divergence(student: Tensor, teacher: Tensor) -> Tensor:
    """`KL(teacher ‖ student)` between the softmaxes of two tensors of logits, over their last axis."""
    target = _log_probabilities(teacher.detach())
    return (target.exp() * (target - _log_probabilities(student))).sum(-1)


def with_previous(own: Tensor, previous: Tensor, trusted: Tensor | float) -> Tensor:
    """The logits of a mixture of two models' probabilities. `trusted`, from 0 to 1, scales the previous one's part."""
    weight = PREVIOUS_WEIGHT * torch.as_tensor(trusted, dtype=torch.float32, device=own.device)[..., None]
    return torch.logaddexp(_log_probabilities(own) + (-weight).log1p(), _log_probabilities(previous) + weight.log())


def logit_margins(logits: Tensor) -> Tensor:
    """By how much the highest logit on the last axis beats the next."""
    top = logits.topk(2).values
    return top[..., 0] - top[..., 1]


def _log_probabilities(logits: Tensor) -> Tensor:
    return logits.to(torch.promote_types(logits.dtype, torch.float32)).clamp(min=_MASKED).log_softmax(-1)
