"""Find labels that are probably wrong, with a uniform label-noise model that is fitted by maximum likelihood.

A label is taken to follow `(1 - rate) · softmax(logits / temperature) + rate / classes`. A model's own errors become
rare as it grows confident, and wrong labels do not, so only these make the fitted rate positive.
"""

import torch
from torch import Tensor

_TEMPERATURES = [2 ** (step / 3) for step in range(-6, 10)]
_RATES = [0.0, *(0.5 * 0.7**step for step in range(18))]
_EVIDENCE = 10.0  # The log-likelihood that a positive rate must add before any label is doubted.
_PROBABILITY = 0.9  # The least posterior probability of noise at which a label is doubted.


def doubtful_labels(logits: Tensor, labels: Tensor) -> list[int]:
    """The indices of the doubtful labels, the most doubtful first. `logits` is `(samples, classes)`."""
    # The shapes below are (rates, temperatures, samples).
    rates = torch.tensor(_RATES, dtype=torch.float64)[:, None, None]
    own = torch.stack([(logits / each).log_softmax(1).gather(1, labels[:, None])[:, 0] for each in _TEMPERATURES])
    clean, noise = own.double() + (-rates).log1p(), (rates / logits.shape[1]).log()
    likelihoods = torch.logaddexp(clean, noise).sum(2)
    if not likelihoods.max() > likelihoods[0].max() + _EVIDENCE:
        return []
    rate, temperature = divmod(int(likelihoods.argmax()), len(_TEMPERATURES))
    log_odds = (noise[rate, 0] - clean[rate, temperature]).where(logits.argmax(1) != labels, -torch.inf)
    order = log_odds.argsort(descending=True, stable=True)
    return order[log_odds[order].sigmoid() > _PROBABILITY].tolist()
