"""Rounds a weight matrix to its quantisation grid by GPTQ (Frantar et al., 2023).

Rounding each weight to the nearest step erases a change that is smaller than a step. GPTQ rounds one column at a time,
and moves the columns that are left to make up for the error, so that the layer's outputs change least.
"""

import torch
from torch import Tensor

_DAMPING = 1e-3  # the fraction of the mean squared input that is added to each one, to make the matrix invertible


def round_to_grid(weight: Tensor, moments: Tensor, step: Tensor, low: Tensor, high: Tensor) -> Tensor:
    """Multiples of `step` from `low` to `high`, which make `trace(E @ moments @ E.T)` small for the error `E`.

    `moments` is the second-moment matrix of the layer's inputs. A weight whose step is zero is not rounded.
    """
    diagonal = moments.diagonal()
    order = (diagonal * step.square().mean(0)).argsort(descending=True, stable=True)  # the coarsest columns first
    damped = moments + torch.diag(_DAMPING * (diagonal + diagonal.mean()) + torch.finfo(torch.float32).tiny)
    inverse = torch.cholesky_inverse(torch.linalg.cholesky(damped[order][:, order]))
    factor = torch.linalg.cholesky(inverse, upper=True)
    columns, step, low, high = (each.T[order] for each in (weight, step, low, high))
    for n, column in enumerate(columns):
        rounded = torch.where(step[n] > 0, (column / step[n]).round() * step[n], column).clamp(low[n], high[n])
        columns[n + 1 :].addr_(factor[n, n + 1 :], (rounded - column) / factor[n, n])
        columns[n] = rounded
    return columns[order.argsort()].T
